//! Destroying caches.
//!
//! That takes every CPU's help, which a handler cannot wait for, and the walk lock, which a
//! destructor running inside reclaim already holds. Yet a [`Cache`](super::Cache) can be dropped in
//! either. So a cache is first *doomed*, which works anywhere, and is then *buried* by the next
//! task that holds the walk lock: its own, as a rule, or else reclaim or an audit.

use core::ptr::NonNull;

use scopeguard::ScopeGuard;

use super::state::CacheState;
use super::{CacheRef, Caches, RawCache};
use crate::Platform;
use crate::reclaim::ReclaimGuard;

impl<P: Platform> RawCache<P> {
    /// Destroys the cache as soon as that can be done. If objects are still in use then, their
    /// handles were leaked, and the cache stays for their sake.
    pub(super) fn discard(self) {
        let registry = self.get().registry;
        registry.doom(self);
        if let Ok(mut walk) = registry.pages.reclaimer().lock() {
            registry.bury(&mut walk);
        }
    }
}

impl<P: Platform> Caches<P> {
    pub(super) fn doom(&self, cache: RawCache<P>) {
        // SAFETY: a cache has one handle, so it is doomed once. It lives until it is buried.
        unsafe { self.index.lock().doomed.push(cache.0) };
    }

    /// Destroys the doomed caches, and those that their objects' destructors doom.
    pub(crate) fn bury(&self, walk: &mut ReclaimGuard<'_>) {
        let next = || self.index.lock().doomed.pop().map(RawCache);
        while let Some(cache) = next() {
            if cache.get().live() > 0 {
                continue;
            }
            // If a destructor unwinds, the next burial finishes the job.
            let cache = scopeguard::guard(cache, |cache| self.doom(cache));
            cache.get().drain();
            self.remove(walk, ScopeGuard::into_inner(cache));
        }
    }

    /// Removes a drained cache, and with the last user of a pool, the pool.
    fn remove(&self, _: &mut ReclaimGuard<'_>, cache: RawCache<P>) {
        let (cache, owner) = (cache.get(), cache.get().pool_owner());
        let mut index = self.index.lock();
        index.by_id.remove(cache.id());
        cache.branches().inspect(|branches| index.doom_branches(branches));
        if cache != owner {
            index.by_seat.remove(cache.seat);
        }
        let pool_is_unused = index.eldest(owner.seat).is_none();
        if pool_is_unused {
            index.by_seat.remove(owner.seat);
        }
        drop(index);
        let (alias, owner) = (Some(cache.0).filter(|_| cache != owner), owner.0);
        for state in alias.into_iter().chain(pool_is_unused.then_some(owner)) {
            // SAFETY: it is out of the index, its handle is consumed, and we hold the walk.
            unsafe { self.free_state(state) };
        }
    }

    /// # Safety
    ///
    /// The cache is in no index, and nothing uses it or its objects again.
    unsafe fn free_state(&self, state: NonNull<CacheState<P>>) {
        // SAFETY: by the contract.
        let cache = unsafe { CacheRef::new(state) };
        // SAFETY: by the contract.
        unsafe { cache.own_pool.discard() };
        // Someone who holds the index's lock may have found the pool through one of its slabs.
        drop(self.index.lock());
        if let Some((supplies, branches)) = self.supplies().zip(cache.branches()) {
            // SAFETY: by the contract, and that is where the list came from.
            unsafe { supplies.lists.free(NonNull::from(branches).cast()) };
        }
        if let Some(helpers) = cache.helpers() {
            // SAFETY: by the contract, and that is where they came from.
            unsafe { self.states.free(NonNull::from(helpers).cast()) };
        }
        // SAFETY: by the contract.
        unsafe { self.states_for(&cache).free(state.cast()) };
    }
}
