//! Isolating a sparse slab, and moving its objects out.
//!
//! The slab's free objects are simply allocated. That makes it full, so no new object goes into it,
//! and it cannot be released whatever is freed meanwhile. The pool needs no state for this.

use core::cell::Cell;
use core::iter;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use scopeguard::{ScopeGuard, guard};

use super::Mover;
use crate::base::marked;
use crate::cache::{CacheRef, MoveAnswer, MoveRequest, Source};
use crate::reclaim::ReclaimGuard;
use crate::slab::{Fullness, Pool, Slab};
use crate::{AllocFlags, CacheStep, Frame, NodeId, PAGE_BYTES, Platform};

/// Only large objects get slabs of several pages, so no slab has more slots than this.
const MAX_SLOTS: usize = PAGE_BYTES;
const WORD_BITS: usize = u64::BITS as usize;

/// The first frames of `pool`'s partly used slabs on `node`, starting with the emptiest list. A slab
/// that is put back goes in front of the walk, which therefore meets it at most once on a list.
pub(super) fn partial_slabs<'a, P: Platform>(
    pool: &'a Pool<P>,
    node: NodeId,
    _: &'a ReclaimGuard<'_>,
) -> impl Iterator<Item = Frame> + 'a {
    let partial = Fullness::all().filter(|&it| it != Fullness::EMPTY && it != Fullness::FULL);
    partial.flat_map(move |list| {
        // SAFETY: the slab is on the pool's lists, which are locked.
        let frame = |_: &_, first| unsafe { pool.load_slab(first) }.first.frame;
        marked::walk(pool.lists(node), move |lists| lists.get(list), frame)
    })
}

/// A slab that is being emptied. Dropping this frees the objects that it holds.
pub(super) struct IsolatedSlab<'p, P: Platform> {
    cache: CacheRef<'p, P>,
    /// It is used only to find the objects. Its counts are out of date.
    slab: Slab<'p>,
    /// A bit for each object that this value holds. At least one is set.
    held: [Cell<u64>; MAX_SLOTS / WORD_BITS],
}

impl<'p, P: Platform> IsolatedSlab<'p, P> {
    /// Isolates the slab at `frame`, if it is still partly in use and the other slabs of its node
    /// have room for its objects.
    pub(super) fn new(cache: &'p CacheRef<'p, P>, frame: Frame) -> Option<Self> {
        let pool = cache.pool();
        let (mut lists, mut slab) = pool.lock_slab(pool.pages.lookup(frame)?)?;
        let room = lists.capacity - lists.in_use - lists.lost;
        if slab.in_use == 0 || slab.is_full() || room < slab.shape.objects {
            return None;
        }
        let (old_list, objects) = (Fullness::of(&slab), slab.in_use);
        let held = [const { Cell::new(0) }; MAX_SLOTS / WORD_BITS];
        // A corrupt free list is left for the next allocation to report.
        while let Some(Ok(object)) = (!slab.is_full()).then(|| slab.pop()) {
            let (word, bit) = bit_of(&slab, object).expect("it came from this slab");
            held[word].set(held[word].get() | bit);
        }
        if slab.in_use == objects {
            return None;
        }
        lists.in_use += slab.in_use - objects;
        // SAFETY: the slab was found on that list.
        unsafe { lists.update(&slab, old_list) };
        pool.trace(CacheStep::Evacuate { frame, objects });
        pool.trace(CacheStep::SlabTake { frame, objects: slab.in_use - objects });
        Some(Self { cache: *cache, slab, held })
    }

    pub(super) fn frames(&self) -> usize {
        self.slab.shape.frames
    }

    /// The objects that it does not hold, which keep the slab from being released.
    pub(super) fn remaining(&self) -> impl Iterator<Item = NonNull<u8>> {
        let is_held = |(word, bit): (usize, u64)| self.held[word].get() & bit != 0;
        self.slab.objects().filter(move |&object| !bit_of(&self.slab, object).is_some_and(is_held))
    }

    /// Asks `mover` to move `old`, and frees the objects that its answer names. Returns the new object's
    /// slab and the answer, or `None` if there is nowhere to move it to.
    pub(super) fn move_object(
        &self,
        mover: Mover,
        old: NonNull<u8>,
    ) -> Option<(Frame, MoveAnswer)> {
        // SAFETY: it is called only on objects that are ours, or that an answer has given to us.
        let free = |object| unsafe { self.free(object) };
        let new = guard(self.alloc_destination(old)?, free);
        let new_slab = self.cache.pool().position_of(new.addr().get())?.slab;
        let answer = mover(&MoveRequest { old, new: *new });
        self.cache.trace(CacheStep::Move { old: old.addr().get(), new: new.addr().get(), answer });
        match answer {
            MoveAnswer::Yes => {
                ScopeGuard::into_inner(new);
                free(old);
            }
            MoveAnswer::DontNeed => free(old),
            MoveAnswer::No | MoveAnswer::Later | MoveAnswer::DontKnow => {}
        }
        Some((new_slab, answer))
    }

    /// Allocates the object that `old` may move to, from the fullest slab on its node. It uses no
    /// magazine and makes no slab.
    fn alloc_destination(&self, old: NonNull<u8>) -> Option<NonNull<u8>> {
        let cache = self.cache;
        let mut free_objects = iter::from_fn(|| cache.pool().alloc_on(cache.node_of(old)));
        // SAFETY: each object is free and ours. This value keeps the slab of `old` from being released.
        unsafe {
            // An object that was freed during the pass has put the isolated slab back in use.
            let new = free_objects.find(|&object| !self.hold(object))?;
            cache.taken.fetch_add(1, Relaxed);
            let is_ready =
                cache.prepare(new, Source::Slab, AllocFlags::NO_RETRY, cache.whole_object(None));
            is_ready.ok()?.then(|| cache.checks().copy_history(old, new)).map(|()| new)
        }
    }

    /// Frees an object of the cache without using a magazine.
    ///
    /// # Safety
    ///
    /// As for [`CacheRef::free`].
    unsafe fn free(&self, object: NonNull<u8>) {
        let (cache, checks) = (self.cache, self.cache.checks());
        // SAFETY: by the contract. The closure runs once the object has been destructed.
        unsafe {
            if cache.check_and_mark_free(object, None) && checks.on_free(cache, object, None) {
                cache.destruct(object, || match self.hold(object) {
                    true => {
                        checks.on_destruct(object);
                        cache.taken.fetch_sub(1, Relaxed);
                    }
                    false => cache.return_unconstructed(object),
                });
            }
        }
    }

    /// Takes `object` over if it is in this slab, and returns whether it is.
    ///
    /// # Safety
    ///
    /// If it is, then as for [`Pool::free`].
    unsafe fn hold(&self, object: NonNull<u8>) -> bool {
        let found = bit_of(&self.slab, object);
        found.inspect(|&(word, bit)| self.held[word].set(self.held[word].get() | bit)).is_some()
    }
}

/// The word and the bit that stand for `object`, if it is in `slab`.
fn bit_of(slab: &Slab<'_>, object: NonNull<u8>) -> Option<(usize, u64)> {
    let (index, _) = slab.index_of(object.addr().get())?;
    Some((index / WORD_BITS, 1 << (index % WORD_BITS)))
}

impl<P: Platform> Drop for IsolatedSlab<'_, P> {
    fn drop(&mut self) {
        for (word, bits) in self.held.iter().enumerate().filter(|(_, bits)| bits.get() != 0) {
            let held = (0..WORD_BITS).filter(|bit| bits.get() & 1 << bit != 0);
            let held = held.map(|bit| self.slab.object(word * WORD_BITS + bit));
            let mut batch = [NonNull::dangling(); WORD_BITS];
            let count = batch.iter_mut().zip(held).map(|(place, object)| *place = object).count();
            // SAFETY: this value holds them.
            unsafe { self.cache.pool().free_batch(&batch[..count]) };
        }
        self.cache.pool().shrink();
    }
}
