//! Trimming the caches when the memory in use turns, without waiting for a shortage.
//!
//! At a new *peak*, what lies idle in one cache is better used before another takes more. After an
//! *ebb*, what the caches have kept is strewn over all the memory that was in use, and would break up
//! every long run. A workload that has settled meets neither, and so pays nothing.

use core::sync::atomic::Ordering::Relaxed;

use super::{CacheRef, Caches};
use crate::page::Pressure;
use crate::{AllocFlags, PAGE_BYTES, Platform};

/// The next peak is at least one part in this many above what a trim leaves in use.
const HEADROOM_SHARE: usize = 64;

/// And it is one part in this many above the last, so that the trimming comes to an end.
const LEAST_RISE_SHARE: usize = 256;

/// Under this, there is too little to gain.
const LEAST_BYTES: usize = 512 * 1024;

/// An ebb is a fall to one part in this many.
const EBB_SHARE: usize = 4;

impl<P: Platform> Caches<P> {
    /// Called before the heap takes more pages. At a peak or after an ebb, it empties the depots and
    /// this CPU's magazines. It waits for nobody, and runs no destructor.
    #[inline(never)]
    pub(crate) fn trim_at_turn(&self, flags: AllocFlags) {
        let Self { peak_bytes, high_bytes, .. } = self;
        let (peak, high) = (peak_bytes.load(Relaxed).max(LEAST_BYTES), high_bytes.load(Relaxed));
        // This counts the CPUs' lists as in use, which is quicker than adding them up.
        let taken = self.pages.taken_from_zones() * PAGE_BYTES;
        if taken > high {
            high_bytes.store(taken, Relaxed);
        }
        if flags.contains(AllocFlags::ATOMIC) || !P::can_wait() || self.pages.is_watched() {
            return;
        }
        let is_ebb = taken.max(LEAST_BYTES) < high / EBB_SHARE;
        let is_peak = taken > peak && self.pages.frames_in_use() * PAGE_BYTES > peak;
        if !(is_ebb || is_peak) {
            return;
        }
        let Some(walk) = self.pages.reclaimer().try_lock() else { return };
        let is_plain =
            |cache: &CacheRef<'_, P>| cache.lifecycle.is_none() && cache.debugger.is_none();
        for cache in self.walk(&walk).filter(is_plain) {
            cache.magazines().unload_this_cpu();
            cache.trim(Pressure::Low);
        }
        self.shrink_internal_pools();
        let left = self.pages.frames_in_use() * PAGE_BYTES;
        if is_ebb {
            while self.pages.drain_this_cpu() {}
            high_bytes.store(left, Relaxed);
        } else {
            let next =
                left.saturating_add(left / HEADROOM_SHARE).max(peak + peak / LEAST_RISE_SHARE);
            peak_bytes.store(next, Relaxed);
        }
    }
}
