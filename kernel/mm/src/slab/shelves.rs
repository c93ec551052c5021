//! A pool's slabs, sorted by how full they are.
//!
//! Allocation always draws on the fullest slab that has room. That starves the nearly empty ones,
//! so they drain and go back to the buddy. Four grades are close enough to a full sort, and O(1).

use core::ptr::NonNull;

use super::freelist::Slab;
use crate::base::marked::MarkedList;
use crate::frame::Descriptor;

const GRADES: usize = 4;

/// Which list a slab belongs on: empty, one of the grades of partial, or full.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Shelf(usize);

impl Shelf {
    pub(super) const EMPTY: Self = Self(0);
    const FULL: Self = Self(GRADES + 1);

    pub(super) fn all() -> impl Iterator<Item = Self> {
        (Self::EMPTY.0..=Self::FULL.0).map(Self)
    }

    #[inline]
    pub(super) fn of(slab: &Slab<'_>) -> Self {
        let passed =
            (1..=GRADES).filter(|grade| slab.in_use * GRADES >= grade * slab.shape.objects).count();
        if slab.in_use == 0 { Self::EMPTY } else { Self(1 + passed) }
    }
}

#[derive(Default)]
pub(super) struct Shelves {
    lists: [MarkedList<Descriptor>; GRADES + 2],
    pub(super) frames: usize,
    /// The objects that the slabs have room for.
    pub(super) capacity: usize,
    /// The objects that are out.
    pub(super) in_use: usize,
    /// The objects that were on corrupt free lists. They are not in `in_use`.
    pub(super) lost: usize,
}

impl Shelves {
    /// The fullest slab that is not full.
    #[inline]
    pub(super) fn best(&self) -> Option<NonNull<Descriptor>> {
        self.lists[..Shelf::FULL.0].iter().rev().find_map(|list| list.first())
    }

    pub(super) fn on(&mut self, shelf: Shelf) -> &mut MarkedList<Descriptor> {
        &mut self.lists[shelf.0]
    }

    /// # Safety
    ///
    /// The slab is on no list.
    pub(super) unsafe fn add(&mut self, slab: &Slab<'_>) {
        slab.store();
        // SAFETY: by the contract.
        unsafe { self.lists[Shelf::of(slab).0].push(slab.first.node()) };
        self.frames += slab.shape.frames;
        self.capacity += slab.shape.objects;
        self.in_use += slab.in_use;
    }

    /// # Safety
    ///
    /// The slab is here, and unchanged since it was shelved.
    pub(super) unsafe fn remove(&mut self, slab: &Slab<'_>) {
        // SAFETY: by the contract.
        unsafe { self.lists[Shelf::of(slab).0].remove(slab.first.node()) };
        self.frames -= slab.shape.frames;
        self.capacity -= slab.shape.objects;
    }

    /// Saves the slab's changes, and moves it to the list where it now belongs.
    ///
    /// # Safety
    ///
    /// The slab is on the shelf `was`.
    #[inline]
    pub(super) unsafe fn reshelve(&mut self, slab: &Slab<'_>, was: Shelf) {
        slab.store();
        let now = Shelf::of(slab);
        if now != was {
            // SAFETY: by the contract.
            unsafe {
                self.lists[was.0].remove(slab.first.node());
                self.lists[now.0].push(slab.first.node());
            }
        }
    }
}
