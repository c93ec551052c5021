//! One node's slabs, sorted by how full they are.
//!
//! Allocation always takes from the fullest slab that has a free object. The nearly empty slabs
//! then get no new objects, so they become empty and can go back to the page allocator. Four lists
//! of partly full slabs come close enough to a complete sort, and every operation on them is O(1).

use core::ptr::NonNull;

use super::freelist::Slab;
use crate::base::marked::MarkedList;
use crate::frame::Descriptor;

const PARTIAL_LISTS: usize = 4;

/// The list that a slab belongs on: empty, one of the partly full ones, or full.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Fullness(usize);

impl Fullness {
    pub(crate) const EMPTY: Self = Self(0);
    pub(crate) const FULL: Self = Self(PARTIAL_LISTS + 1);

    /// Every list, from the emptiest to the fullest.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (Self::EMPTY.0..=Self::FULL.0).map(Self)
    }

    #[inline]
    pub(crate) fn of(slab: &Slab) -> Self {
        match slab.in_use {
            0 => Self::EMPTY,
            in_use => {
                Self(1 + ((in_use * PARTIAL_LISTS) as u32 / slab.shape.objects as u32) as usize)
            }
        }
    }
}

/// The lists, and the totals of the slabs on them.
#[derive(Default)]
pub(crate) struct SlabLists {
    lists: [MarkedList<Descriptor>; PARTIAL_LISTS + 2],
    pub(crate) frames: usize,
    /// The objects that the slabs have room for.
    pub(crate) capacity: usize,
    /// The objects that have been taken from the slabs.
    pub(crate) in_use: usize,
    /// The objects that were on corrupt free lists. They are not counted in `in_use`.
    pub(crate) lost: usize,
}

impl SlabLists {
    /// The first frame of the slab to allocate from.
    #[inline]
    pub(super) fn fullest_with_room(&self) -> Option<NonNull<Descriptor>> {
        self.lists[..Fullness::FULL.0].iter().rev().find_map(|list| list.first())
    }

    #[inline]
    pub(crate) fn get(&mut self, fullness: Fullness) -> &mut MarkedList<Descriptor> {
        &mut self.lists[fullness.0]
    }

    /// Saves a new slab, and puts it on its list.
    ///
    /// # Safety
    ///
    /// The slab is on no list.
    pub(super) unsafe fn add(&mut self, slab: &Slab) {
        slab.store();
        // SAFETY: by the contract.
        unsafe { self.get(Fullness::of(slab)).push(slab.first.descriptor_ptr()) };
        self.frames += slab.shape.frames;
        self.capacity += slab.shape.objects;
        self.in_use += slab.in_use;
    }

    /// # Safety
    ///
    /// The slab is on one of these lists, and has not changed since it was saved.
    pub(super) unsafe fn remove(&mut self, slab: &Slab) {
        // SAFETY: by the contract.
        unsafe { self.get(Fullness::of(slab)).remove(slab.first.descriptor_ptr()) };
        self.frames -= slab.shape.frames;
        self.capacity -= slab.shape.objects;
    }

    /// Saves a slab that has changed, and moves it to the list where it now belongs.
    ///
    /// # Safety
    ///
    /// The slab is on `old_list`.
    #[inline]
    pub(crate) unsafe fn update(&mut self, slab: &Slab, old_list: Fullness) {
        slab.store();
        let new_list = Fullness::of(slab);
        if new_list != old_list {
            // SAFETY: by the contract.
            unsafe {
                self.get(old_list).remove(slab.first.descriptor_ptr());
                self.get(new_list).push(slab.first.descriptor_ptr());
            }
        }
    }
}
