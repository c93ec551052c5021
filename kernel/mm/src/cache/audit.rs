//! Accounting for every object.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use super::index::{QUICK_GROUP, on_each_cpu};
use super::{CacheRef, Caches};
use crate::base::error::{FOUND_AND_COUNTED, ensure, ensure_equal};
use crate::base::sync::SpinLock;
use crate::magazine::Magazine;
use crate::reclaim::ReclaimGuard;
use crate::{AuditError, Platform, Usage};

/// What the objects of all caches are doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectCensus {
    /// The caches that exist.
    pub caches: usize,
    /// Their objects in use.
    pub live: usize,
    /// Those of them that have been freed, and wait until no reader can see them.
    pub deferred: usize,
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
        let mut walk = self.pages.reclaimer().lock()?;
        self.bury(&mut walk);
        self.audit_locked(&walk, self.pages.audit_locked(&walk)?.frames(Usage::Slab))
    }

    pub(crate) fn audit_locked(
        &self,
        walk: &ReclaimGuard<'_>,
        slab_frames: usize,
    ) -> Result<ObjectCensus, AuditError> {
        let (mut census, mut frames) = (ObjectCensus::default(), 0);
        let (mut helpers, mut deferring_magazines) = (0, 0);
        let nodes = self.supplies().into_iter().flat_map(|supplies| supplies.all());
        for pool in
            self.internal_pools().chain(self.supplies().into_iter().flat_map(|it| it.pools()))
        {
            let slabs = pool.audit()?;
            (frames, census.internal) = (frames + slabs.frames, census.internal + slabs.taken);
            census.free += slabs.capacity - slabs.taken - slabs.lost;
        }
        for cache in self.walk(walk) {
            let slabs = cache.own_pool.audit()?;
            let users = (cache.pool_owner() == cache).then(|| Self::family(walk, cache));
            let in_slabs = users.into_iter().flatten().filter(|user| user.is_in_slabs());
            ensure_equal(
                (in_slabs.map(|user| user.taken.load(Relaxed)).sum(), slabs.taken),
                &["with its caches", "out of its slabs"],
                "the objects out of a pool are with its caches",
            )
            .map_err(|error| error.in_cache(*cache.name()))?;
            frames += slabs.frames;
            let is_listed = self.index.lock().get(cache.id()).is_some() && !cache.is_branch();
            census.caches += usize::from(is_listed);
            census.live += cache.own_live();
            census.free += slabs.capacity - slabs.taken - slabs.lost;
            census.set_aside += slabs.lost + cache.set_aside.load(Relaxed);
            helpers += usize::from(cache.helpers().is_some());
            let (magazines, objects) =
                cache.audit_deferred(walk).map_err(|error| error.in_cache(*cache.name()))?;
            deferring_magazines += magazines;
            census.deferred += objects;
        }
        ensure_equal(
            (frames, slab_frames),
            &["frames in pools", "tagged as slabs"],
            "every slab is in a pool",
        )?;
        let states = nodes.clone().map(|node| &node.states).chain([&self.states]);
        let (listed, states) =
            (self.walk(walk).count() + helpers, states.map(|pool| pool.stats().taken).sum());
        ensure_equal((listed, states), &["listed", "allocated"], "every cache is listed")?;

        let (magazines, cached) = self.audit_magazines(walk)?;
        let pools = nodes.map(|node| node.magazines).chain([self.magazines]);
        let allocated = pools.flat_map(|pools| pools.pools()).map(|pool| pool.stats().taken).sum();
        ensure_equal(
            (magazines + deferring_magazines, allocated),
            &["found", "allocated"],
            "every magazine is on a CPU or in a depot",
        )?;
        let sound = |cache: CacheRef<'_, P>| {
            cache.taken.load(Relaxed).saturating_sub(cache.set_aside.load(Relaxed))
        };
        ensure_equal(
            (census.live + cached, self.walk(walk).map(sound).sum()),
            &["in use or in magazines", "taken from slabs"],
            "every object taken is in use or in one magazine",
        )?;
        Ok(ObjectCensus { cached, ..census })
    }

    /// Checks every magazine, and returns how many there are and how many objects they hold.
    fn audit_magazines(&self, walk: &ReclaimGuard<'_>) -> Result<(usize, usize), AuditError> {
        let (tally, verdict) = (SpinLock::<_, P>::new((0, 0)), SpinLock::<_, P>::new(Ok(())));
        let count = |magazine: &Magazine| {
            let mut tally = tally.lock();
            *tally = (tally.0 + 1, tally.1 + magazine.rounds().len());
        };
        for cache in self.walk(walk) {
            let audit = |magazine: &Magazine| {
                cache.audit_rounds(magazine.rounds()).map(|()| count(magazine))
            };
            cache.depot.audit(walk, audit).map_err(|error| error.in_cache(*cache.name()))?;
        }
        on_each_cpu::<P, { QUICK_GROUP / 8 }>(self.walk(walk), |cache| {
            cache.magazines().inspect_this_cpu(cache.gate(), count)
        });
        // Checking each object is slow, so that is done for one cache at a time.
        let stocked =
            |cache: &CacheRef<'_, P>| cache.cpu_totals().loaded + cache.cpu_totals().previous > 0;
        on_each_cpu::<P, 1>(self.walk(walk).filter(stocked), |cache| {
            cache.magazines().inspect_this_cpu(cache.gate(), |magazine| {
                if let Err(error) = cache.audit_rounds(magazine.rounds()) {
                    *verdict.lock() = Err(error.in_cache(*cache.name()));
                }
            })
        });
        let verdict = *verdict.lock();
        verdict.map(|()| *tally.lock())
    }
}

impl<P: Platform> CacheRef<'_, P> {
    /// Checks the deferred frees, and returns how many magazines and objects they are.
    fn audit_deferred(self, walk: &ReclaimGuard<'_>) -> Result<(usize, usize), AuditError> {
        let Some(releaser) = self.releaser() else { return Ok((0, 0)) };
        let (mut verdict, mut found) = (Ok(()), 0);
        let magazines = releaser.inspect(walk, &mut |objects| {
            found += objects.len();
            if verdict.is_ok() && self.is_in_slabs() {
                verdict = self.audit_rounds(objects);
            }
        });
        verdict?;
        let counted = releaser.stats().waiting;
        ensure_equal((found, counted), FOUND_AND_COUNTED, "a cache counts its deferred objects")?;
        ensure(found <= self.live(), "a deferred object is not free yet")?;
        Ok((magazines, found))
    }

    fn audit_rounds(self, rounds: &[NonNull<u8>]) -> Result<(), AuditError> {
        let mut addresses = [0; Magazine::MAX_ROUNDS];
        let addresses = &mut addresses[..rounds.len()];
        addresses.iter_mut().zip(rounds).for_each(|(place, round)| *place = round.addr().get());
        addresses.sort_unstable();
        addresses.iter().enumerate().try_for_each(|(index, &address)| {
            let place = self.parts().find_map(|part| part.pool().place_of(address));
            let is_ours = place.is_some_and(|place| place.offset == 0 && place.slab_in_use > 0);
            ensure(is_ours, "a magazine holds only its own cache's objects")
                .and(ensure(
                    addresses.get(index + 1) != Some(&address),
                    "a magazine holds no object twice",
                ))
                .map_err(|error| error.at_address(address))
        })
    }
}
