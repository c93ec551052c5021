//! Giving a cache its [`Helpers`], and looking at them.

use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{AcqRel, Acquire};

use super::care::{Helpers, Release};
use super::state::CacheState;
use super::{CacheId, CacheRef, Caches, DeferredStats, MoveStats};
use crate::base::sync::SpinLock;
use crate::reclaim::ReclaimGuard;
use crate::{AllocError, AllocFlags, Platform};

impl<'a, P: Platform> CacheRef<'a, P> {
    pub(super) fn helpers(self) -> Option<&'a Helpers<P>> {
        // SAFETY: they are freed with the cache.
        unsafe { self.helpers.load(Acquire).as_ref() }
    }

    /// The cache's helpers, which are first made if need be. They start a place meant for a cache's
    /// state and slots, and the rest of that is left for a [`Release`].
    pub(super) fn hire(self) -> Result<NonNull<Helpers<P>>, AllocError> {
        const { assert!(size_of::<Helpers<P>>() <= size_of::<CacheState<P>>()) };
        if let Some(helpers) = NonNull::new(self.helpers.load(Acquire)) {
            return Ok(helpers);
        }
        let place = self.registry.states.alloc(AllocFlags::KERNEL)?.cast::<Helpers<P>>();
        // SAFETY: the place is new.
        unsafe {
            place.write(Helpers {
                releaser: spin::Once::new(),
                moving: SpinLock::new(<_>::default()),
            })
        };
        let raced = self.helpers.compare_exchange(ptr::null_mut(), place.as_ptr(), AcqRel, Acquire);
        let Some(winner) = raced.err().and_then(NonNull::new) else { return Ok(place) };
        // SAFETY: nobody has seen it.
        unsafe { self.registry.states.free(place.cast()) };
        Ok(winner)
    }

    pub(super) fn releaser(self) -> Option<&'a dyn Release<P>> {
        self.helpers()?.releaser.get().copied()
    }

    /// The releaser of the cache that this one is, or is a branch of.
    pub(super) fn front_releaser<'w>(
        self,
        walk: &'w ReclaimGuard<'_>,
    ) -> Option<&'w dyn Release<P>> {
        let mut fronts = self.registry.walk(walk).filter(|it| it.parts().any(|it| it.0 == self.0));
        fronts.find_map(CacheRef::releaser)
    }
}

impl<P: Platform> Caches<P> {
    /// The deferred frees of a [`DeferredCache`](super::DeferredCache). `None` for any other.
    pub fn deferred_stats(&self, cache: CacheId) -> Option<DeferredStats> {
        Some(self.index.lock().get(cache)?.releaser()?.stats())
    }

    /// All that a cache's [mover](super::RawCache::set_mover) has answered, if it has one.
    pub fn move_stats(&self, cache: CacheId) -> Option<MoveStats> {
        let index = self.index.lock();
        let moving = index.get(cache)?.helpers()?.moving.lock();
        moving.mover.map(|_| moving.totals)
    }
}
