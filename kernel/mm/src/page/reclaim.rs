//! Reclaim that the kernel asks for, and the steps that it shares with the slow path of a request.

use core::sync::atomic::Ordering::Relaxed;

use super::PageAllocator;
use super::zone::Watermark;
use crate::base::sync::Masked;
use crate::reclaim::{Demand, Pressure, ReclaimGuard, Shrinker, ShrinkerId, TooManyShrinkers};
use crate::{AllocFlags, CannotWait, Event, Platform};

impl<P: Platform> PageAllocator<P> {
    /// Has `shrinker` called whenever memory is reclaimed.
    pub fn register_shrinker(
        &self,
        shrinker: &'static dyn Shrinker,
    ) -> Result<ShrinkerId, TooManyShrinkers> {
        self.reclaimer.register(shrinker)
    }

    /// Removes a shrinker. A round of reclaim that has already begun may still call it.
    pub fn unregister_shrinker(&self, id: ShrinkerId) {
        self.reclaimer.unregister(id);
    }

    /// Asks every shrinker for all that `pressure` calls for, and at [`Pressure::Critical`] drains
    /// every CPU's lists as well. Returns how many frames the buddies gained meanwhile.
    ///
    /// A caller that cannot wait gets back only what needs no waiting: the allocators' idle memory, apart
    /// from what other CPUs have cached. The call fails inside a shrinker, and if it would have to wait
    /// for another task's reclaim and cannot.
    pub fn reclaim(&self, pressure: Pressure) -> Result<usize, CannotWait> {
        self.reclaim_once(pressure, &|| if pressure == Pressure::Routine { 0 } else { usize::MAX })
    }

    /// Does the work of a background task, like Linux's `kswapd`. Call it after [`Platform::memory_low`], and
    /// about once a second otherwise. Returns how many frames the buddies gained. It works with interrupts
    /// off as [`reclaim`](Self::reclaim) does.
    pub fn balance(&self) -> Result<usize, CannotWait> {
        let is_low = self.is_low.swap(false, Relaxed);
        let needed = || if is_low { self.frames_below_high(AllocFlags::KERNEL) } else { 0 };
        let gained =
            self.reclaim_once(if is_low { Pressure::Low } else { Pressure::Routine }, &needed);
        if needed() > 0 {
            self.is_low.store(true, Relaxed);
        }
        gained
    }

    /// Whether `task` is in the middle of reclaim, compaction, an audit or a purge of vmalloc's areas. It
    /// then holds a lock that leaves interrupts on, so the kernel must not end it.
    pub fn is_locked_by(&self, task: u64) -> bool {
        self.reclaimer.is_locked_by(task)
    }

    /// Calls each of the kernel's shrinkers for the frames that are still `needed`, and then frees the
    /// allocators' idle memory, which includes whatever those shrinkers freed.
    fn reclaim_once(
        &self,
        pressure: Pressure,
        needed: &dyn Fn() -> usize,
    ) -> Result<usize, CannotWait> {
        if !P::can_wait() {
            return self.reclaim_without_waiting(pressure);
        }
        let free_before = self.begin_reclaim(pressure)?;
        let call_shrinkers = |node, needed: &dyn Fn() -> usize| {
            self.reclaimer.kernel_shrinkers(AllocFlags::KERNEL).try_for_each(|shrinker| {
                self.reclaimer.call(shrinker, Demand { pressure, frames: needed(), node }).map(drop)
            })
        };
        // One node can be low for the requests that insist on it, while the machine has plenty.
        for node in self.nodes.all().iter().filter(|_| pressure == Pressure::Low) {
            if node.is_low.swap(false, Relaxed) {
                let only_there = AllocFlags::THIS_NODE.on_node(node.id());
                call_shrinkers(Some(node.id()), &|| self.frames_below_high(only_there))?;
            }
        }
        call_shrinkers(None, needed)?;
        self.free_idle_memory(pressure, &mut self.reclaimer.lock()?);
        Ok(self.nodes.frames_in_buddies().saturating_sub(free_before))
    }

    /// Calls the builtin shrinkers with interrupts masked, and then drains this CPU's lists. Returns how
    /// many frames the buddies gained.
    pub(super) fn reclaim_without_waiting(&self, pressure: Pressure) -> Result<usize, CannotWait> {
        let (free_before, masked) = (self.nodes.frames_in_buddies(), Masked::<P>::new());
        self.reclaimer.shrink_builtin(pressure, &mut self.reclaimer.lock_masked()?);
        drop(masked);
        if pressure != Pressure::Routine {
            self.nodes.drain_this_cpu();
        }
        Ok(self.nodes.frames_in_buddies().saturating_sub(free_before))
    }

    /// Checks that the caller may reclaim, counts the round, and returns the frames in the buddies.
    pub(super) fn begin_reclaim(&self, pressure: Pressure) -> Result<usize, CannotWait> {
        if !self.reclaimer.can_reclaim() {
            return Err(CannotWait);
        }
        if pressure == Pressure::Critical {
            self.reclaims.fetch_add(1, Relaxed);
            self.trace(|| Event::Reclaim);
        }
        Ok(self.nodes.frames_in_buddies())
    }

    /// Has the allocators' own layers free their idle memory. That puts frames on the CPUs' lists, so it then
    /// drains the lists of as many CPUs as `pressure` allows it to interrupt.
    pub(crate) fn free_idle_memory(&self, pressure: Pressure, guard: &mut ReclaimGuard<'_>) {
        self.reclaimer.shrink_builtin(pressure, guard);
        match pressure {
            Pressure::Routine => {}
            Pressure::Low => self.nodes.drain_this_cpu(),
            Pressure::Critical => self.nodes.drain_every_cpu(),
        }
    }

    /// Records that a request with `flags` went under the low watermarks, and tells the kernel.
    pub(super) fn wake_background_reclaim(&self, flags: AllocFlags) {
        if let Some(node) = self.nodes.required(flags) {
            self.nodes.get(node).is_low.store(true, Relaxed);
        }
        self.is_low.store(true, Relaxed);
        P::memory_low();
    }

    /// The fewest frames that would lift some zone that `flags` allow above its high watermark.
    pub(super) fn frames_below_high(&self, flags: AllocFlags) -> usize {
        let zones = self.nodes.zones_for(flags);
        let missing = zones.map(|zone| {
            (zone.floor(Watermark::High, flags) + 1).saturating_sub(zone.free_frames())
        });
        missing.min().unwrap_or(0)
    }
}
