//! High-water trimming: emptying the depots before memory is short.
//!
//! A *pass* empties the depots of every cache, and the magazines of whichever CPU comes to that cache
//! first. It then releases the empty slabs. One starts in two cases, and a steady workload meets
//! neither:
//!
//! - Memory in use has reached a new peak. Idle memory in one cache should be released before
//!   another cache takes more pages.
//! - Memory in use has fallen far below its high point. What the caches have kept is then scattered
//!   over all the memory that was in use, and would break up every long run of free frames.
//!
//! A pass is divided into *steps*, each of which frees up to one magazine or finishes one cache. A
//! cache's slow path takes only one step, and a step never waits, so it can run in any context.
//! Caches that have a destructor or debugging checks are left to reclaim.

use core::sync::atomic::Ordering::Relaxed;

use super::state::{Caches, Trimmer};
use crate::Platform;
use crate::reclaim::Pressure;

/// No pass starts until this many frames are in use.
const MIN_FRAMES: usize = 128;

/// A new peak raises the threshold to one part in this many above that peak. So a workload that has
/// stopped growing soon causes no more passes.
const MARGIN_SHARE: usize = 8;

/// Below this peak, idle memory is a large part of what is in use, so the margin is narrower. That
/// lowers the peak of the sample Linux trace from 1.54 to 1.49 times its live bytes.
const SMALL_PEAK_FRAMES: usize = 1024;
const SMALL_MARGIN_SHARE: usize = 32;

/// Just under the threshold, the frames in use are counted each time one part in this many is taken.
const COUNT_SHARE: usize = 128;

/// A fall is to one part in this many of the high point.
const FALL_SHARE: usize = 4;

/// The most steps that are taken before the medium blocks grow, by a request that can wait, and by
/// one that cannot. The first is usually enough for a whole pass.
const STEPS_WITH_WAITING: usize = 1 << 14;
const STEPS_WITHOUT_WAITING: usize = 4;

impl<P: Platform> Trimmer<P> {
    /// Starts a pass if memory in use is over the threshold. The caller is about to take about
    /// `frames` more. It takes no lock.
    pub(super) fn start_at_peak(&self, caches: &Caches<P>, frames: usize) {
        let subtract = |left: usize| left.checked_sub(frames);
        // Counting the frames in use reads every CPU's page lists, so it is done only when the callers
        // may have taken enough to reach the threshold.
        if self.frames_until_count.fetch_update(Relaxed, Relaxed, subtract).is_ok() {
            return;
        }
        let threshold = self.threshold.load(Relaxed).max(MIN_FRAMES);
        let in_use = caches.pages.managed_frames().saturating_sub(caches.pages.free_frames());
        let until_next = threshold.saturating_sub(in_use).max(threshold / COUNT_SHARE);
        self.frames_until_count.store(until_next, Relaxed);
        self.high_point.fetch_max(in_use, Relaxed);
        if in_use > threshold && !self.is_running.load(Relaxed) {
            let share = if in_use < SMALL_PEAK_FRAMES { SMALL_MARGIN_SHARE } else { MARGIN_SHARE };
            self.threshold.store(in_use + in_use / share, Relaxed);
            self.is_running.store(true, Relaxed);
        }
    }

    /// Trims before the medium blocks take `frames` more. Only they need long runs of free frames, so only
    /// this function looks for a fall, and drains this CPU's page lists when a pass ends. That takes
    /// too long for an atomic request, which does not call it.
    pub(crate) fn before_medium_growth(&self, caches: &Caches<P>, frames: usize) {
        let pages = caches.pages;
        // This counts the CPUs' page lists as in use, which is quicker than adding them up.
        let in_use = pages.managed_frames().saturating_sub(pages.nodes.frames_in_buddies());
        let take_steps = || {
            let steps = if P::can_wait() { STEPS_WITH_WAITING } else { STEPS_WITHOUT_WAITING };
            let taken = (0..steps).take_while(|_| self.step(caches, usize::MAX)).count();
            if taken > 0 && !self.is_running.load(Relaxed) {
                pages.nodes.drain_this_cpu();
            }
        };
        self.start_at_peak(caches, frames);
        take_steps();
        let high_point = self.high_point.fetch_max(in_use, Relaxed);
        if P::can_wait() && in_use.max(MIN_FRAMES) < high_point / FALL_SHARE {
            self.high_point.store(in_use, Relaxed);
            self.is_running.store(true, Relaxed);
            take_steps();
        }
    }

    /// Takes one step of the pass, if one is running, and frees at most `objects` from each depot of
    /// one cache. Returns whether it did.
    #[inline]
    pub(super) fn step(&self, caches: &Caches<P>, objects: usize) -> bool {
        self.is_running.load(Relaxed) && self.try_step(caches, objects).is_some()
    }

    #[cold]
    fn try_step(&self, caches: &Caches<P>, objects: usize) -> Option<()> {
        let mut position = self.position.try_lock()?;
        // Another CPU may have finished the pass since the caller looked.
        (self.is_running.load(Relaxed) && !caches.pages.is_instrumented()).then_some(())?;
        // `position` keeps interrupts masked, so another CPU's request may spin until this step ends.
        let reclaim = caches.pages.reclaimer().try_lock_masked()?;
        let Some(cache) = caches.iter_after(&reclaim, position.0).next() else {
            caches.internal_pools().for_each(|pool| pool.shrink());
            self.is_running.store(false, Relaxed);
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
