//! Accounting for every object.

use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

use super::{CacheRef, Caches};
use crate::base::error::{ensure, ensure_equal};
use crate::base::sync::SpinLock;
use crate::magazine::Magazine;
use crate::page::Walk;
use crate::{AuditError, Platform, Usage};

/// What the objects of all caches are doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectCensus {
    /// The caches that exist.
    pub caches: usize,
    /// Their objects in use.
    pub live: usize,
    /// Their free objects in magazines.
    pub cached: usize,
    /// The free objects in slabs.
    pub free: usize,
    /// The objects that the allocators themselves use, such as magazines.
    pub internal: usize,
    /// The objects that were found damaged, or lost to a corrupt free list.
    pub set_aside: usize,
}

impl<P: Platform> Caches<P> {
    /// Audits the pages, then checks every slab, magazine and depot and accounts for each object.
    /// As with [the page audit](crate::page::PageAllocator::audit), the machine should be quiet.
    pub fn audit(&self) -> Result<ObjectCensus, AuditError> {
        let walk = self.pages.begin_walk()?;
        self.audit_locked(&walk, self.pages.audit_locked(&walk)?.frames(Usage::Slab))
    }

    pub(crate) fn audit_locked(
        &self,
        walk: &Walk<'_>,
        slab_frames: usize,
    ) -> Result<ObjectCensus, AuditError> {
        self.list.lock().audit()?;
        let (mut census, mut frames) = (ObjectCensus::default(), 0);
        for pool in self.internal_pools() {
            let slabs = pool.audit()?;
            (frames, census.internal) = (frames + slabs.frames, census.internal + slabs.taken);
            census.free += slabs.capacity - slabs.taken - slabs.lost;
        }
        for cache in self.walk(walk) {
            let slabs = cache.own_pool.audit()?;
            let users = self.walk(walk).filter(|user| ptr::eq(user.pool(), &cache.own_pool));
            let taken =
                users.filter(|user| user.is_in_slabs()).map(|user| user.taken.load(Relaxed));
            let named = |error: AuditError| error.in_cache(*cache.name());
            ensure_equal(taken.sum(), slabs.taken, "the objects out of a pool are with its caches")
                .map_err(named)?;
            cache.depot.audit().map_err(named)?;
            frames += slabs.frames;
            census.caches += usize::from(!cache.destroyed.load(Relaxed));
            census.live += cache.live();
            census.free += slabs.capacity - slabs.taken - slabs.lost;
            census.set_aside += slabs.lost + cache.set_aside.load(Relaxed);
        }
        ensure_equal(frames, slab_frames, "every slab is in a pool")?;
        ensure_equal(self.walk(walk).count(), self.states.stats().taken, "every cache is listed")?;

        let (magazines, cached) = self.audit_magazines(walk)?;
        let allocated = self.magazines.pools().iter().map(|pool| pool.stats().taken).sum();
        ensure_equal(magazines, allocated, "every magazine is on a CPU or in a depot")?;
        let taken: usize = self
            .walk(walk)
            .map(|cache| cache.taken.load(Relaxed) - cache.set_aside.load(Relaxed))
            .sum();
        ensure_equal(
            census.live + cached,
            taken,
            "every object taken is in use or in one magazine",
        )?;
        Ok(ObjectCensus { cached, ..census })
    }

    /// Checks every magazine, and returns how many there are and how many objects they hold.
    fn audit_magazines(&self, walk: &Walk<'_>) -> Result<(usize, usize), AuditError> {
        let tally = SpinLock::<Result<_, AuditError>, P>::new(Ok((0, 0)));
        let count = |cache: CacheRef<'_, P>, magazine: &Magazine| {
            let checked =
                cache.audit_magazine(magazine).map_err(|error| error.in_cache(*cache.name()));
            let mut tally = tally.lock();
            *tally = checked
                .and(*tally)
                .map(|(magazines, objects)| (magazines + 1, objects + magazine.rounds().len()));
        };
        self.walk(walk).for_each(|cache| cache.depot.for_each(|magazine| count(cache, magazine)));
        P::on_each_cpu(&|| {
            for cache in self.walk(walk) {
                cache.magazines().inspect_this_cpu(cache.gate(), |magazine| count(cache, magazine));
            }
        });
        *tally.lock()
    }
}

impl<P: Platform> CacheRef<'_, P> {
    fn audit_magazine(self, magazine: &Magazine) -> Result<(), AuditError> {
        let rounds = magazine.rounds();
        rounds.iter().enumerate().try_for_each(|(index, round)| {
            let place = self.pool().place_of(round.addr().get());
            let is_ours = place.is_some_and(|place| place.offset == 0 && place.slab_in_use > 0);
            ensure(is_ours, "a magazine holds only its own cache's objects")?;
            ensure(!rounds[..index].contains(round), "a magazine holds no object twice")
        })
    }
}
