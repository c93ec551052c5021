//! Giving the caches' idle memory back.

use core::sync::atomic::Ordering::Relaxed;

use super::index::{QUICK_GROUP, on_each_cpu};
use super::{CacheRef, Caches};
use crate::Platform;
use crate::page::{Demand, Pressure, Remainder, Shrinker};
use crate::reclaim::ReclaimGuard;

/// The caches' builtin shrinker.
pub(super) struct CacheShrinker<P: Platform>(pub(super) &'static Caches<P>);

impl<P: Platform> Shrinker for CacheShrinker<P> {
    fn shrink(&self, demand: Demand) -> Remainder {
        // SAFETY: this is a builtin shrinker.
        self.0
            .give_back(demand.pressure, &mut *unsafe { self.0.pages.reclaimer().assume_locked() });
        Remainder::Nothing
    }
}

impl<P: Platform> Caches<P> {
    fn give_back(&self, pressure: Pressure, walk: &mut ReclaimGuard<'_>) {
        if !P::can_wait() {
            for cache in self.walk(walk).filter(|cache| cache.lifecycle.is_none()) {
                if pressure == Pressure::Critical {
                    cache.magazines().unload_this_cpu();
                }
                cache.trim(pressure);
            }
            return self.shrink_internal_pools();
        }
        let tidy_named = self.index.lock().tidy_named;
        tidy_named.inspect(|tidy| tidy(self, pressure, walk));
        if pressure == Pressure::Critical {
            on_each_cpu::<P, QUICK_GROUP>(self.walk(walk), |cache| {
                cache.magazines().unload_this_cpu()
            });
        }
        self.walk(walk).for_each(|cache| cache.trim(pressure));
        self.guards.shrink(self, pressure);
        self.shrink_internal_pools();
    }
}

impl<P: Platform> Caches<P> {
    /// The part of reclaim that size classes never need: destroying caches and running destructors.
    /// It comes first, since destructors free objects of other caches.
    ///
    /// Those may have destructors too, to any depth. So this goes round for as long as the
    /// constructed objects keep getting fewer, which cannot be for ever.
    pub(super) fn tidy_named(&self, pressure: Pressure, walk: &mut ReclaimGuard<'_>) {
        self.bury(walk);
        let (mut fewest, mut ask_every_cpu) = (self.constructed_objects(walk), true);
        while pressure == Pressure::Critical && fewest > 0 {
            if ask_every_cpu {
                on_each_cpu::<P, QUICK_GROUP>(self.constructed(walk), |cache| {
                    cache.magazines().unload_this_cpu()
                });
            }
            self.constructed(walk).for_each(CacheRef::drain_this_cpu);
            self.bury(walk);
            let left = self.constructed_objects(walk);
            if left >= fewest && ask_every_cpu {
                return;
            }
            // What destructors free lands on this CPU, unless the task has moved meanwhile.
            (ask_every_cpu, fewest) = (left >= fewest, fewest.min(left));
        }
    }

    fn constructed<'w>(
        &'w self,
        walk: &'w ReclaimGuard<'_>,
    ) -> impl Iterator<Item = CacheRef<'w, P>> {
        self.walk(walk).filter(|cache| cache.lifecycle.is_some())
    }

    fn constructed_objects(&self, walk: &ReclaimGuard<'_>) -> usize {
        self.constructed(walk).map(|cache| cache.taken.load(Relaxed)).sum()
    }
}

impl<P: Platform> CacheRef<'_, P> {
    /// Flushes as much of the depot as `pressure` calls for, then releases the empty slabs.
    pub(super) fn trim(self, pressure: Pressure) {
        let step = |step| {
            self.magazines().trace_node();
            self.magazines().trace(step);
        };
        self.depot.trim(pressure, self.lifecycle.is_some(), step, |objects| {
            // SAFETY: they are this cache's free objects, and the depot has let go of them.
            unsafe { self.flush(objects) };
        });
        self.pool().shrink();
    }

    /// Returns every free object to the slabs. Other CPUs' are reached only if the caller can wait.
    pub(super) fn drain(self) {
        if P::can_wait() {
            P::on_each_cpu(&|| self.magazines().unload_this_cpu());
        }
        self.drain_this_cpu();
    }

    /// Empties this CPU's magazines and the depot, and again if destructors have refilled them.
    fn drain_this_cpu(self) {
        loop {
            let before = self.taken.load(Relaxed);
            self.magazines().unload_this_cpu();
            self.trim(Pressure::Critical);
            if self.lifecycle.is_none() || self.taken.load(Relaxed) >= before {
                return;
            }
        }
    }
}
