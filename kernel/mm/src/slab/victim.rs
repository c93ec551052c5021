//! Holding a sparse slab still while its objects are moved out.
//!
//! The slab's free objects are simply allocated. That makes it full, so nothing new goes into it;
//! and it cannot be released, whatever is freed meanwhile. The pool needs no state for this.

use core::cell::Cell;
use core::ptr::NonNull;

use super::Pool;
use super::freelist::Slab;
use super::shelves::Shelf;
use crate::base::marked;
use crate::reclaim::ReclaimGuard;
use crate::{CacheStep, Frame, PAGE_BYTES, Platform};

/// Only large objects get slabs of several pages, so none has more slots than this.
const MAX_SLOTS: usize = PAGE_BYTES;
const WORD_BITS: usize = u64::BITS as usize;

/// A slab that is being emptied. Dropping this frees the objects that it holds.
pub(crate) struct Victim<'p, P: Platform> {
    pool: &'p Pool<P>,
    /// Only for where its objects are: its counts are stale.
    slab: Slab<'p>,
    /// A bit for each object that this value owns. At least one is set.
    held: [Cell<u64>; MAX_SLOTS / WORD_BITS],
}

impl<P: Platform> Pool<P> {
    /// The first frames of the slabs that are partly in use, the sparsest grade first. A slab that
    /// is put back goes in front of the walk, which therefore meets it at most once in a grade.
    pub(crate) fn partial_slabs<'w>(
        &'w self,
        _: &'w ReclaimGuard<'_>,
    ) -> impl Iterator<Item = Frame> + 'w {
        Shelf::all().skip(1).take(Shelf::all().count() - 2).flat_map(|shelf| {
            // SAFETY: it is on our shelves, which are locked.
            let frame = |_: &_, node| unsafe { self.slab_at(node) }.first.frame;
            marked::walk(&self.shelves, move |shelves| shelves.on(shelf), frame)
        })
    }

    /// Takes hold of the slab at `frame`, if that is still partly in use and the other slabs have
    /// room for its objects.
    pub(crate) fn victim_at(&self, frame: Frame) -> Option<Victim<'_, P>> {
        let mut shelves = self.shelves.lock();
        let mut slab = self.slab_around(self.pages.lookup(frame)?)?;
        let room = shelves.capacity - shelves.in_use - shelves.lost;
        if slab.in_use == 0 || slab.is_full() || room < slab.shape.objects {
            return None;
        }
        let (was, objects) = (Shelf::of(&slab), slab.in_use);
        let held = [const { Cell::new(0) }; MAX_SLOTS / WORD_BITS];
        // A corrupt free list is left for the next allocation to report.
        while let Some(Ok(object)) = (!slab.is_full()).then(|| slab.pop()) {
            let (word, bit) = place_of(&slab, object).expect("it came from this slab");
            held[word].set(held[word].get() | bit);
        }
        if slab.in_use == objects {
            return None;
        }
        shelves.in_use += slab.in_use - objects;
        // SAFETY: that is where it was found.
        unsafe { shelves.reshelve(&slab, was) };
        self.trace(CacheStep::Evacuate { frame, objects });
        self.trace(CacheStep::SlabTake { frame, objects: slab.in_use - objects });
        Some(Victim { pool: self, slab, held })
    }
}

/// Which bit of which word stands for `object`, if it is in `slab`.
fn place_of(slab: &Slab<'_>, object: NonNull<u8>) -> Option<(usize, u64)> {
    let (index, _) = slab.index_of(object.addr().get())?;
    Some((index / WORD_BITS, 1 << (index % WORD_BITS)))
}

impl<P: Platform> Victim<'_, P> {
    fn holds(&self, object: NonNull<u8>) -> bool {
        place_of(&self.slab, object).is_some_and(|(word, bit)| self.held[word].get() & bit != 0)
    }

    pub(crate) fn frames(&self) -> usize {
        self.slab.shape.frames
    }

    /// The objects that keep the slab from being released.
    pub(crate) fn occupants(&self) -> impl Iterator<Item = NonNull<u8>> {
        self.slab.objects().filter(|&object| !self.holds(object))
    }

    /// Takes `object` over, if it is in this slab. Returns whether it is.
    ///
    /// # Safety
    ///
    /// As for [`Pool::put`], if it is.
    pub(crate) unsafe fn keep(&self, object: NonNull<u8>) -> bool {
        let place = place_of(&self.slab, object);
        place.inspect(|&(word, bit)| self.held[word].set(self.held[word].get() | bit)).is_some()
    }
}

impl<P: Platform> Drop for Victim<'_, P> {
    fn drop(&mut self) {
        for (word, bits) in self.held.iter().enumerate().filter(|(_, bits)| bits.get() != 0) {
            let held = (0..WORD_BITS).filter(|bit| bits.get() & 1 << bit != 0);
            let held = held.map(|bit| self.slab.object(word * WORD_BITS + bit));
            let mut batch = [NonNull::dangling(); WORD_BITS];
            let count = batch.iter_mut().zip(held).map(|(place, object)| *place = object).count();
            // SAFETY: they are this value's.
            unsafe { self.pool.put(&batch[..count]) };
        }
        self.pool.shrink();
    }
}
