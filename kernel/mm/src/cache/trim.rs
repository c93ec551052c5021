//! High-water trimming: emptying the depots before memory is short.
//!
//! A *pass* empties every cache's depots and releases its empty slabs. One starts in two cases, and a
//! steady workload meets neither:
//!
//! - Memory in use has reached a new peak. Idle memory in one cache should be released before
//!   another cache takes more pages.
//! - Memory in use has fallen far below its high point. What the caches have kept is then scattered
//!   over all the memory that was in use, and would break up every long free run.
//!
//! A pass is divided into *steps*, each of which frees up to one magazine or finishes one cache. A cache's
//! slow path takes only one step, and a step never waits, so it can run in any context. Caches that
//! have a destructor or debugging checks are left to reclaim.

use core::sync::atomic::Ordering::Relaxed;

use super::state::Caches;
use crate::reclaim::Pressure;
use crate::{AllocFlags, Platform};

/// No pass starts until this many frames are in use.
const MIN_FRAMES: usize = 128;

/// A new peak is one part in this many above what the last pass left in use.
const MARGIN_SHARE: usize = 64;

/// Each pass also raises the threshold by one part in this many, so that trimming comes to an end.
const RISE_SHARE: usize = 256;

/// A fall is to one part in this many of the high point.
const FALL_SHARE: usize = 4;

/// The most steps that a large request takes, if it can wait. It is enough for a whole pass.
const LARGE_REQUEST_STEPS: usize = 1 << 14;

impl<P: Platform> Caches<P> {
    /// Starts a pass if memory in use is over the threshold. It takes no lock.
    pub(super) fn start_trim_at_peak(&self) {
        // This counts the CPUs' page lists as in use, which is quicker than adding them up.
        let (trimmer, taken) = (&self.trimmer, self.pages.frames_outside_buddies());
        trimmer.high_point.fetch_max(taken, Relaxed);
        let threshold = trimmer.threshold.load(Relaxed).max(MIN_FRAMES);
        let may_start = taken > threshold && !trimmer.is_running.load(Relaxed);
        if may_start && self.pages.frames_in_use() > threshold {
            trimmer.is_running.store(true, Relaxed);
        }
    }

    /// Whether a free that needs a new magazine should start a pass. Keeping a small object takes up to
    /// as much memory again, so a long run of frees can set a peak. Only a new high point counts, so
    /// that a workload which repeats that run soon keeps its magazines.
    pub(super) fn is_above_high_point(&self) -> bool {
        self.pages.frames_outside_buddies() > self.trimmer.high_point.load(Relaxed)
    }

    /// Trims before the medium blocks take more pages. Only they need long free runs, so only this
    /// function looks for a fall. A caller that can wait finishes the pass.
    pub(crate) fn trim_at_high_water(&self, flags: AllocFlags) {
        let (trimmer, in_use) = (&self.trimmer, self.pages.frames_outside_buddies());
        let may_take_long = P::can_wait() && !flags.contains(AllocFlags::ATOMIC);
        let steps = if may_take_long { LARGE_REQUEST_STEPS } else { 1 };
        let finish_pass = || (0..steps).take_while(|_| self.trim_step(usize::MAX)).for_each(drop);
        self.start_trim_at_peak();
        finish_pass();
        if may_take_long && in_use.max(MIN_FRAMES) < trimmer.high_point.load(Relaxed) / FALL_SHARE {
            trimmer.high_point.store(in_use, Relaxed);
            trimmer.is_running.store(true, Relaxed);
            finish_pass();
            self.pages.nodes.drain_this_cpu();
        }
    }

    /// Takes one step of the pass, if one is running, and frees at most `objects` in it. Returns whether it did.
    #[inline]
    pub(super) fn trim_step(&self, objects: usize) -> bool {
        self.trimmer.is_running.load(Relaxed) && self.try_trim_step(objects).is_some()
    }

    #[cold]
    fn try_trim_step(&self, objects: usize) -> Option<()> {
        let trimmer = Some(&self.trimmer).filter(|_| !self.pages.is_instrumented())?;
        let mut position = trimmer.position.try_lock()?;
        // `position` keeps interrupts masked, so another CPU's request may spin until this step ends.
        let reclaim = self.pages.reclaimer().try_lock_masked()?;
        let Some(cache) = self.iter_after(&reclaim, position.0).next() else {
            self.internal_pools().for_each(|pool| pool.shrink());
            let old = trimmer.threshold.load(Relaxed).max(MIN_FRAMES);
            let left = self.pages.frames_in_use();
            let next = (left + left / MARGIN_SHARE).max(old + old.div_ceil(RISE_SHARE));
            trimmer.threshold.store(next, Relaxed);
            trimmer.is_running.store(false, Relaxed);
            *position = Default::default();
            return Some(());
        };
        if cache.lifecycle.is_none() && !cache.checks().is_enabled() {
            if !core::mem::replace(&mut position.1, true) {
                cache.unload_this_cpu();
            }
            if !cache.trim_depots(Pressure::Low, Some(objects)) {
                return Some(());
            }
            cache.pool().shrink();
        }
        *position = (cache.key, false);
        Some(())
    }
}
