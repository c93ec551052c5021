//! The audit, which accounts for every object.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use super::lookup::MagazinePlace;
use crate::base::error::{FOUND_AND_COUNTED, ensure, ensure_equal};
use crate::base::sync::SpinLock;
use crate::cache::state::{CacheRef, Caches, on_each_cpu};
use crate::magazine::Magazine;
use crate::reclaim::ReclaimGuard;
use crate::{AuditError, NodeId, Platform, Usage};

/// How many caches' magazines a CPU counts in one cross-CPU call.
const CACHES_PER_CALL: usize = 8;

/// Where the objects of all caches are.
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
    /// As with [the page audit](crate::page::PageAllocator::audit), nothing else should be
    /// allocating or freeing.
    pub fn audit(&self) -> Result<ObjectCensus, AuditError> {
        let mut reclaim = self.pages.reclaimer().lock_to_inspect()?;
        self.destroy_pending(&mut reclaim);
        self.audit_locked(&reclaim, self.pages.audit_locked(&reclaim)?.frames(Usage::Slab))
    }

    /// `slab_frames` is how many frames the page audit found to be tagged as slabs.
    pub(crate) fn audit_locked(
        &self,
        reclaim: &ReclaimGuard<'_>,
        slab_frames: usize,
    ) -> Result<ObjectCensus, AuditError> {
        let (mut census, mut frames) = (ObjectCensus::default(), 0);
        let (mut states, mut deferred_magazines, mut undamaged) = (0, 0, 0);
        for pool in self.internal_pools() {
            let slabs = pool.audit()?;
            (frames, census.internal) = (frames + slabs.frames, census.internal + slabs.taken);
            census.free += slabs.capacity - slabs.taken - slabs.lost;
        }
        for cache in self.iter(reclaim) {
            let (slabs, name) = (cache.own_pool.audit()?, *cache.name());
            let users =
                self.iter_merged(reclaim, cache).filter(|it| !it.checks().uses_guard_pages());
            ensure_equal(
                (users.map(|user| user.taken.load(Relaxed)).sum(), slabs.taken),
                &["with its caches", "out of its slabs"],
                "the objects out of a pool are with its caches",
            )
            .map_err(|error| error.in_cache(name))?;
            let (magazines, deferred) =
                cache.audit_deferred(reclaim).map_err(|error| error.in_cache(name))?;
            let set_aside = cache.set_aside.load(Relaxed);
            frames += slabs.frames;
            states += 1 + usize::from(cache.deferred.is_used());
            deferred_magazines += magazines;
            undamaged += cache.taken.load(Relaxed).saturating_sub(set_aside);
            census.caches += usize::from(self.index.lock().get(cache.id()).is_some());
            census.live += cache.live();
            census.deferred += deferred;
            census.free += slabs.capacity - slabs.taken - slabs.lost;
            census.set_aside += slabs.lost + set_aside;
        }
        let labels = &["frames in pools", "tagged as slabs"];
        ensure_equal((frames, slab_frames), labels, "every slab is in a pool")?;
        let allocated = self.states.stats().taken;
        ensure_equal((states, allocated), &["listed", "allocated"], "every cache is listed")?;

        let (magazines, cached) = self.audit_magazines(reclaim)?;
        let allocated = self.magazines.pools().iter().map(|pool| pool.stats().taken).sum();
        ensure_equal(
            (magazines + deferred_magazines, allocated),
            &["found", "allocated"],
            "every magazine is on a CPU or in a depot",
        )?;
        ensure_equal(
            (census.live + cached, undamaged),
            &["in use or in magazines", "taken from slabs"],
            "every object taken is in use or in one magazine",
        )?;
        Ok(ObjectCensus { cached, ..census })
    }

    /// Checks every magazine, and returns how many there are and how many objects they hold.
    fn audit_magazines(&self, reclaim: &ReclaimGuard<'_>) -> Result<(usize, usize), AuditError> {
        let (totals, verdict) = (SpinLock::<_, P>::new((0, 0)), SpinLock::<_, P>::new(Ok(())));
        let count = |magazine: &Magazine| {
            let mut totals = totals.lock();
            *totals = (totals.0 + 1, totals.1 + magazine.rounds().len());
        };
        for (cache, depot) in
            self.iter(reclaim).flat_map(|it| it.depots.iter().map(move |depot| (it, depot)))
        {
            let audit =
                |it: &Magazine| cache.audit_rounds(it.rounds(), depot.node).map(|()| count(it));
            depot.audit(reclaim, audit).map_err(|error| error.in_cache(*cache.name()))?;
        }
        on_each_cpu::<P, CACHES_PER_CALL>(self.iter(reclaim), |cache| {
            cache.for_each_cpu_magazine(|_, magazine| count(magazine));
        });
        // Checking each object is slow, so each cross-CPU call does that for only one cache.
        let with_objects = self.iter(reclaim).filter(|cache| cache.cpu_totals().cached() > 0);
        on_each_cpu::<P, 1>(with_objects, |cache| {
            let local = cache.with_magazines(|_, magazines| magazines.node);
            cache.for_each_cpu_magazine(|place, magazine| {
                let node = Some(local).filter(|_| !matches!(place, MagazinePlace::Remote(_)));
                if let Err(error) = cache.audit_rounds(magazine.rounds(), node) {
                    *verdict.lock() = Err(error.in_cache(*cache.name()));
                }
            });
        });
        let verdict = *verdict.lock();
        verdict.map(|()| *totals.lock())
    }
}

impl<P: Platform> CacheRef<'_, P> {
    /// Checks the deferred frees, and returns how many magazines and objects they are.
    fn audit_deferred(self, reclaim: &ReclaimGuard<'_>) -> Result<(usize, usize), AuditError> {
        let (mut verdict, mut found) = (Ok(()), 0);
        let magazines = self.deferred.for_each_batch(reclaim, &mut |objects| {
            found += objects.len();
            if verdict.is_ok() && !self.checks().uses_guard_pages() {
                verdict = self.audit_rounds(objects, None);
            }
        });
        verdict?;
        let counted = self.deferred.waiting();
        ensure_equal((found, counted), FOUND_AND_COUNTED, "a cache counts its deferred objects")?;
        ensure(found <= self.live(), "a deferred object is not free yet")?;
        Ok((magazines, found))
    }

    /// Checks the objects of one magazine, which must all be on `node` if that is given.
    fn audit_rounds(self, rounds: &[NonNull<u8>], node: Option<NodeId>) -> Result<(), AuditError> {
        let mut sorted = [NonNull::dangling(); Magazine::MAX_ROUNDS];
        let sorted = &mut sorted[..rounds.len()];
        sorted.copy_from_slice(rounds);
        sorted.sort_unstable();
        sorted.iter().enumerate().try_for_each(|(index, &object)| {
            let position = self.pool().position_of(object.addr().get());
            let is_ours = position.is_some_and(|at| at.offset == 0 && at.slab_in_use > 0);
            let is_on_node = node.is_none_or(|node| node == self.node_of(object));
            ensure(is_ours, "a magazine holds only its own cache's objects")
                .and(ensure(
                    sorted.get(index + 1) != Some(&object),
                    "a magazine holds no object twice",
                ))
                .and(ensure(is_on_node, "only a remote magazine holds objects of other nodes"))
                .map_err(|error| error.at_address(object.addr().get()))
        })
    }
}
