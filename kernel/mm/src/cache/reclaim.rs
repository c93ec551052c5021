//! Giving the caches' idle memory back to the page allocator.
//!
//! A slab can be released only when all of its objects are on its free list, and to the slab, an
//! object in a magazine is still in use. So reclaim moves free objects down, in this order:
//!
//! ```text
//!                     unload             trim               release
//! CPUs' magazines  ----------->  depot  ------>  slabs  ---------------->  page allocator
//! ```
//!
//! | pressure | unloads | trims the depots by |
//! |---|---|---|
//! | routine | nothing | the magazines that were not needed since the last trim |
//! | low | nothing | everything |
//! | critical | every CPU's magazines, by a cross-CPU call | everything |
//! | critical, for a caller that cannot wait | this CPU's magazines | everything, but runs no destructor |
//!
//! Each CPU unloads its own magazines, since nothing else may touch them. It only hands them to the
//! depot, because a cross-CPU call runs in an interrupt handler, where destructors should not run.
//!
//! The page allocator reaches this file through [`CacheShrinker`]. For a caller that cannot wait, it
//! calls that with interrupts masked. A cache that has a destructor then keeps its magazines, and
//! releases only the slabs that are empty already.

use core::sync::atomic::Ordering::Relaxed;

use super::state::{CacheRef, CacheShrinker, Caches, on_each_cpu};
use crate::base::sync::Masked;
use crate::ext::debug::Quarantine;
use crate::magazine::{CpuMagazines, FastPath};
use crate::reclaim::{Demand, Pressure, ReclaimGuard, Remainder, Shrinker};
use crate::slab::Pool;
use crate::{CacheStep, CpuId, Platform};

/// How many caches a CPU unloads in one cross-CPU call.
const UNLOADS_PER_CALL: usize = 64;

impl<P: Platform> Shrinker for CacheShrinker<P> {
    fn shrink(&self, Demand { pressure, .. }: Demand) -> Remainder {
        let caches = self.0;
        // SAFETY: reclaim calls a builtin shrinker with the lock held.
        let reclaim = &mut *unsafe { caches.pages.reclaimer().assume_locked() };
        if caches.pages.reclaimer().holder_can_wait() {
            caches.run_destructors(pressure, reclaim);
            if pressure == Pressure::Critical {
                on_each_cpu::<P, UNLOADS_PER_CALL>(caches.iter(reclaim), CacheRef::unload_this_cpu);
                caches.debug.empty_quarantines(Quarantine::GuardedObjects);
            }
            caches.iter(reclaim).for_each(|cache| cache.trim(pressure));
        } else {
            if pressure == Pressure::Critical {
                caches.debug.empty_quarantines(Quarantine::ContiguousBlocks);
            }
            for cache in caches.iter(reclaim) {
                cache.deferred.release_without_dropping(cache);
                cache.trim_without_destructors(pressure);
            }
        }
        caches.internal_pools().for_each(Pool::shrink);
        Remainder::Nothing
    }
}

impl<P: Platform> Caches<P> {
    /// The part of reclaim that runs the kernel's own code: it destroys dropped caches, drops values
    /// whose deferred free is due, and at critical pressure destructs the free constructed objects.
    ///
    /// It comes first, because that code frees other objects. Those may have destructors too, to
    /// any depth, so at critical pressure it repeats for as long as it makes progress.
    fn run_destructors(&self, pressure: Pressure, reclaim: &mut ReclaimGuard<'_>) {
        let is_constructed = |cache: &CacheRef<'_, P>| cache.lifecycle.is_some();
        // The constructed objects, and all the objects of caches that defer frees.
        let count = |reclaim: &ReclaimGuard<'_>| {
            self.iter(reclaim).fold((0, 0), |(constructed, deferrable), cache| {
                let taken = cache.taken.load(Relaxed);
                let constructed = constructed + taken * usize::from(is_constructed(&cache));
                (constructed, deferrable + taken * usize::from(cache.deferred.is_used()))
            })
        };
        self.destroy_pending(reclaim);
        // Other CPUs go on freeing meanwhile. The loop still ends, because each round but the last
        // two lowers one of these numbers.
        let (mut fewest_constructed, mut releases_left) = count(reclaim);
        let mut ask_every_cpu = true;
        while fewest_constructed > 0 || releases_left > 0 {
            let release = |cache: CacheRef<'_, P>| cache.deferred.release(cache, pressure);
            let released = self.iter(reclaim).map(release).sum::<usize>().min(releases_left);
            if pressure == Pressure::Critical {
                let constructed = || self.iter(reclaim).filter(is_constructed);
                if ask_every_cpu {
                    on_each_cpu::<P, UNLOADS_PER_CALL>(constructed(), CacheRef::unload_this_cpu);
                }
                constructed().for_each(CacheRef::drain_this_cpu);
            }
            self.destroy_pending(reclaim);

            let constructed = count(reclaim).0;
            let made_progress = released > 0 || constructed < fewest_constructed;
            if pressure != Pressure::Critical || ask_every_cpu && !made_progress {
                return;
            }
            // What a destructor frees is in this CPU's magazines, unless the task has moved since.
            // So the cross-CPU call is repeated only after a round that made no progress.
            ask_every_cpu = !made_progress;
            fewest_constructed = fewest_constructed.min(constructed);
            releases_left -= released;
        }
    }
}

impl<P: Platform> CacheRef<'_, P> {
    /// Hands this CPU's magazines to the depots, however full they are.
    pub(crate) fn unload_this_cpu(self) {
        self.with_magazines(|_, magazines| self.unload(P::cpu(), magazines));
    }

    fn unload(self, cpu: CpuId, magazines: &mut CpuMagazines) {
        let local = self.depot(magazines.node);
        let remote = magazines.remote.take().map(|magazine| {
            let home = self.common_node(magazine.rounds());
            (home.map_or(&self.depots[self.depots.len() - 1], |node| self.depot(node)), magazine)
        });
        let locals = [magazines.loaded.take(), magazines.previous.take()].into_iter().flatten();
        for (depot, magazine) in locals.map(|magazine| (local, magazine)).chain(remote) {
            let step = CacheStep::Unload { cpu, node: depot.node, rounds: magazine.rounds().len() };
            depot.put(magazine, || self.trace(step));
        }
    }

    /// Returns as many of the depots' objects to the slabs as `pressure` calls for, and then
    /// releases the empty slabs.
    pub(crate) fn trim(self, pressure: Pressure) {
        self.trim_depots(pressure, None);
        self.pool().shrink();
    }

    /// Trims the depots, and returns whether that is finished. With a `step`, it stops at the first
    /// depot that has more to free than one magazine of that many objects.
    pub(super) fn trim_depots(self, pressure: Pressure, step: Option<usize>) -> bool {
        // SAFETY: they are this cache's free objects, and the depot has let go of them.
        let free = |objects: &[_]| unsafe { self.return_to_slabs(objects) };
        self.depots.iter().all(|depot| depot.trim(pressure, step, &self.own_pool, free))
    }

    /// As [`trim`](Self::trim), for a caller that may hold a lock which a destructor takes. At
    /// critical pressure it first unloads this CPU's magazines.
    fn trim_without_destructors(self, pressure: Pressure) {
        if self.lifecycle.is_some() {
            return self.pool().shrink();
        }
        if pressure == Pressure::Critical {
            self.unload_this_cpu();
        }
        self.trim(pressure);
    }

    /// Returns every free object to the slabs. Those in other CPUs' magazines are reached only if
    /// the caller can wait.
    pub(crate) fn drain(self) {
        if P::can_wait() {
            P::on_each_cpu(&|| self.unload_this_cpu());
        }
        self.drain_this_cpu();
    }

    /// Returns every free object to the slabs, with no cross-CPU call.
    ///
    /// # Safety
    ///
    /// No other CPU can use the cache: it has no handle, and the caller holds the reclaim lock.
    pub(super) unsafe fn drain_unshared(self) {
        for (index, cpu) in self.cpus.iter().enumerate() {
            let unload = |magazines: &mut _| self.unload(CpuId::new(index), magazines);
            // SAFETY: by the contract, no CPU is using the element.
            unsafe { cpu.with(&Masked::<P>::new(), FastPath::Disabled, unload) };
        }
        self.drain_this_cpu();
    }

    /// Empties this CPU's magazines and the depots, and again if destructors have refilled them.
    fn drain_this_cpu(self) {
        loop {
            let before = self.taken.load(Relaxed);
            self.unload_this_cpu();
            self.trim(Pressure::Critical);
            if self.lifecycle.is_none() || self.taken.load(Relaxed) >= before {
                return;
            }
        }
    }
}
