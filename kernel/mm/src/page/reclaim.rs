//! Getting memory back from the caches above.
//!
//! Idle memory costs nothing to give up, while what a kernel's shrinker drops must be made again. So
//! a request first has the allocators' own layers and the CPUs' lists emptied. Only then does it ask
//! the kernel's shrinkers, one at a time and for no more than it needs, and it stops as soon as it is
//! served.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::PageAllocator;
use super::cpu_lists::MOST_DRAINS;
use crate::base::sync::Masked;
use crate::reclaim::{
    Demand, Pressure, ReclaimGuard, Remainder, RetryPolicy, Shrinker, ShrinkerId, TooManyShrinkers,
};
use crate::{AllocFlags, CannotWait, Event, Platform};

impl<P: Platform> PageAllocator<P> {
    /// Has `shrinker` called whenever memory is reclaimed.
    pub fn register_shrinker(
        &self,
        shrinker: &'static dyn Shrinker,
    ) -> Result<ShrinkerId, TooManyShrinkers> {
        self.reclaimer().register(shrinker)
    }

    /// Removes a shrinker. A round of reclaim that has already begun may still call it.
    pub fn unregister_shrinker(&self, id: ShrinkerId) {
        self.reclaimer().unregister(id);
    }

    /// Asks every shrinker for all that `pressure` calls for, and at [`Pressure::Critical`] drains
    /// every CPU's lists as well. Returns how many frames the buddy gained meanwhile.
    ///
    /// A caller that cannot wait gets back only what needs no waiting: the allocators' idle memory, apart
    /// from what other CPUs have cached. The call fails inside a shrinker, or if the caller would have to
    /// wait for another task's reclaim and cannot.
    pub fn reclaim(&self, pressure: Pressure) -> Result<usize, CannotWait> {
        self.sweep(pressure, &|| if pressure == Pressure::Routine { 0 } else { usize::MAX })
    }

    /// The background task's work. Call it after [`Platform::memory_low`], and about once a
    /// second otherwise. Returns how many frames the buddy gained.
    pub fn balance(&self) -> Result<usize, CannotWait> {
        let low = self.state.low.swap(false, Relaxed);
        let shortfall = || if low { self.shortfall(AllocFlags::KERNEL) } else { 0 };
        let gained = self.sweep(if low { Pressure::Low } else { Pressure::Routine }, &shortfall);
        if shortfall() > 0 {
            self.state.low.store(true, Relaxed);
        }
        gained
    }

    /// Whether `task` is in the middle of reclaim, an audit or a purge. It then holds a lock that leaves
    /// interrupts on, so it must not be ended.
    pub fn is_walked_by(&self, task: u64) -> bool {
        self.reclaimer().is_locked_by(task)
    }

    /// Asks each shrinker for what a node that is low needs, then for what is still `wanted`, and then
    /// the layers.
    fn sweep(&self, pressure: Pressure, wanted: &dyn Fn() -> usize) -> Result<usize, CannotWait> {
        if !P::can_wait() {
            return self.reclaim_without_waiting(pressure);
        }
        let (before, reclaimer) = (self.begin_round(pressure)?, self.reclaimer());
        if let Some(nodes) = self.nodes().filter(|_| pressure == Pressure::Low) {
            for node in nodes.take_low() {
                for shrinker in reclaimer.kernel_shrinkers(AllocFlags::KERNEL) {
                    let frames = self.shortfall(AllocFlags::THIS_NODE.on_node(node));
                    reclaimer.call(shrinker, Demand { pressure, frames, node: Some(node) })?;
                }
            }
        }
        for shrinker in reclaimer.kernel_shrinkers(AllocFlags::KERNEL) {
            reclaimer.call(shrinker, Demand { pressure, frames: wanted(), node: None })?;
        }
        self.empty_layers(pressure, &mut reclaimer.lock()?);
        Ok(self.free_in_zones().saturating_sub(before))
    }

    /// Calls the builtin shrinkers with interrupts masked, then drains this CPU's lists. Returns how many
    /// frames the buddy gained.
    pub(crate) fn reclaim_without_waiting(&self, pressure: Pressure) -> Result<usize, CannotWait> {
        let (before, _masked) = (self.free_in_zones(), Masked::<P>::new());
        self.reclaimer().shrink_builtin(pressure, &mut self.reclaimer().lock_masked()?);
        self.drain_lists(pressure.min(Pressure::Low));
        Ok(self.free_in_zones().saturating_sub(before))
    }

    /// Reclaims for a request of `frames`, until it `is_served` or nothing more can be had. It
    /// compacts too, unless `flags` have `NO_RETRY`.
    pub(crate) fn reclaim_until(
        &self,
        frames: usize,
        flags: AllocFlags,
        is_served: &mut dyn FnMut() -> bool,
    ) -> Result<(), CannotWait> {
        let (pressure, node) = (Pressure::Critical, self.nodes().and_then(|it| it.only(flags)));
        let reclaimer = self.reclaimer();
        // Another task may have reclaimed enough while this one waited for the lock, so try first.
        let mut drain_and_retry = |round| {
            let mut guard = reclaimer.lock()?;
            Ok(is_served() || {
                self.empty_layers(pressure, &mut guard);
                is_served() || self.compact_for(frames, flags, round, is_served, &guard)
            })
        };
        let mut policy =
            RetryPolicy::new(frames.saturating_add(self.shortfall(flags)), self.managed_frames());
        let mut round = 0;
        loop {
            let (before, mut remainder) = (self.begin_round(pressure)?, Remainder::Nothing);
            if drain_and_retry(round)? {
                return Ok(());
            }
            for shrinker in reclaimer.kernel_shrinkers(flags) {
                let demand = Demand { pressure, frames: policy.demand_frames(), node };
                if reclaimer.call(shrinker, demand)? == Remainder::More {
                    remainder = Remainder::More;
                }
                if drain_and_retry(round)? {
                    return Ok(());
                }
            }
            if !policy.should_retry(remainder, self.free_in_zones().saturating_sub(before)) {
                break;
            }
            round += 1;
        }
        // Compaction may have skipped the last round.
        if round > 2 { drain_and_retry(0).map(drop) } else { Ok(()) }
    }

    /// Checks that the caller may reclaim, and returns the free frames.
    fn begin_round(&self, pressure: Pressure) -> Result<usize, CannotWait> {
        if !self.reclaimer().can_reclaim() {
            return Err(CannotWait);
        }
        if pressure == Pressure::Critical {
            self.state.reclaims.fetch_add(1, Relaxed);
            self.trace(|| Event::Reclaim);
        }
        Ok(self.free_in_zones())
    }

    /// Has the layers give back their idle memory, and passes it on from the CPUs' lists.
    pub(super) fn empty_layers(&self, pressure: Pressure, guard: &mut ReclaimGuard<'_>) {
        self.reclaimer().shrink_builtin(pressure, guard);
        self.drain_lists(pressure);
    }

    /// Empties the lists of as many CPUs as `pressure` allows to be disturbed.
    pub(super) fn drain_lists(&self, pressure: Pressure) {
        for _ in 0..MOST_DRAINS * self.node_count() {
            let more = AtomicBool::new(false);
            let drain = || {
                if self.drain_this_cpu() {
                    more.store(true, Relaxed);
                }
            };
            match pressure {
                Pressure::Routine => {}
                Pressure::Low => drain(),
                Pressure::Critical => P::on_each_cpu(&drain),
            }
            if !more.into_inner() {
                break;
            }
        }
    }

    /// The frames that the buddies hold.
    pub(super) fn free_in_zones(&self) -> usize {
        self.all_zones().map(|zone| zone.free_frames()).sum()
    }

    /// The fewest frames that would lift some zone that `flags` allow above its high watermark.
    fn shortfall(&self, flags: AllocFlags) -> usize {
        let top = self.best_zone(flags);
        let zones = self.zones_for(flags).filter(|zone| zone.has_memory());
        let short = zones.map(|zone| {
            (zone.marks().high + zone.protection(top) + 1).saturating_sub(zone.free_frames())
        });
        short.min().unwrap_or(0)
    }
}
