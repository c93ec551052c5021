//! The way down, from a CPU's list to the out-of-memory report.

use core::sync::atomic::Ordering::Relaxed;

use super::zone::Depth;
use super::{PageAllocator, Pages, Pressure};
use crate::base::watch::Switches;
use crate::frame::{FrameRef, Tag};
use crate::{AllocError, AllocFlags, Event, FailPoint, Order, PAGE_BYTES, Platform, Usage, Zone};

/// Other CPUs may take what reclaim frees before the reclaimer can. It tries again while it is
/// freeing something, but not for ever: a request must end.
const RECLAIM_ROUNDS: usize = 4;

impl<P: Platform> PageAllocator<P> {
    /// Allocates a block of 2<sup>`order`</sup> frames, aligned to its size.
    #[inline(always)]
    pub fn alloc(&self, order: Order, flags: AllocFlags) -> Result<Pages<'_, P>, AllocError> {
        let first = self.take_inline(order.frames(), flags, public_usage(flags))?;
        // SAFETY: the extent is new.
        Ok(unsafe { Pages::from_raw(self, first.frame, order.frames()) })
    }

    /// Allocates exactly `frames` consecutive frames, from 1 to 1024, aligned like the smallest
    /// block that holds them. The rest of that block stays free.
    #[inline]
    pub fn alloc_exact(
        &self,
        frames: usize,
        flags: AllocFlags,
    ) -> Result<Pages<'_, P>, AllocError> {
        let first = self.take(frames, flags, public_usage(flags))?;
        // SAFETY: the extent is new.
        Ok(unsafe { Pages::from_raw(self, first.frame, frames) })
    }

    /// Allocates an extent for any layer.
    #[inline(never)]
    pub(crate) fn take(
        &self,
        frames: usize,
        flags: AllocFlags,
        usage: Usage,
    ) -> Result<FrameRef, AllocError> {
        self.take_inline(frames, flags, usage)
    }

    /// [`take`](Self::take) for a caller whose size is a constant, which folds half of it away.
    #[inline(always)]
    fn take_inline(
        &self,
        frames: usize,
        flags: AllocFlags,
        usage: Usage,
    ) -> Result<FrameRef, AllocError> {
        if !(1..=Order::MAX.frames()).contains(&frames) {
            return Err(AllocError::BadSize);
        }
        let found = if self.watch.any(Switches::all()) {
            self.watch_finding(frames, usage, || self.find(frames, flags))
        } else {
            self.find(frames, flags)
        };
        let first = found.ok_or(AllocError::OutOfMemory)?;
        first.set_tag(Tag::new(usage, frames));
        if flags.contains(AllocFlags::ZERO) {
            // SAFETY: the frames are ours.
            unsafe { self.address_of(first.frame).write_bytes(0, frames * PAGE_BYTES) };
        }
        Ok(first)
    }

    /// Adds failure injection, the poison check and the closing event to `find`.
    #[cold]
    pub(super) fn watch_finding(
        &self,
        frames: usize,
        usage: Usage,
        find: impl Fn() -> Option<FrameRef>,
    ) -> Option<FrameRef> {
        self.watch.inject(FailPoint::Page).ok()?;
        loop {
            let first = find()?;
            if self.poison_is_intact(first.frame..first.frame + frames) {
                self.trace(|| Event::PagesAllocated { frame: first.frame, frames, usage });
                return Some(first);
            }
            first.set_tag(Tag::new(Usage::SetAside, frames));
        }
    }

    #[inline(always)]
    fn find(&self, frames: usize, flags: AllocFlags) -> Option<FrameRef> {
        // A list does not check how much its zone has left, so only the best zone's is used.
        let zone = flags.highest_zone().min(self.top_zone);
        let listed = self.listed_order(zone, frames);
        listed
            .and_then(|order| self.pop_listed(zone, order, flags.mobility()))
            .or_else(|| self.find_in_zones(frames, flags))
    }

    #[inline(never)]
    pub(super) fn find_in_zones(&self, frames: usize, flags: AllocFlags) -> Option<FrameRef> {
        self.try_zones(frames, flags, Depth::Low)
            .or_else(|| self.find_under_pressure(frames, flags))
    }

    #[cold]
    fn find_under_pressure(&self, frames: usize, flags: AllocFlags) -> Option<FrameRef> {
        self.low.store(true, Relaxed);
        P::memory_low();
        let depth = Self::deepest(flags);
        let attempt = || self.try_zones(frames, flags, depth);
        if let found @ Some(_) = attempt() {
            return found;
        }
        if flags.contains(AllocFlags::NO_RETRY) {
            return None;
        }
        if let Depth::Min = depth
            && let Ok(walk) = self.begin_walk()
        {
            for _ in 0..RECLAIM_ROUNDS {
                // The first attempt gains from whoever held the lock before.
                if let found @ Some(_) = attempt() {
                    return found;
                }
                if self.reclaim_locked(&walk, Pressure::Critical) == 0 {
                    break;
                }
            }
        } else {
            // No other CPU can be asked, but this one's lists are within reach.
            self.drain_this_cpu();
        }
        attempt().or_else(|| {
            self.failures.fetch_add(1, Relaxed);
            P::out_of_memory(&self.out_of_memory_report(frames, flags));
            None
        })
    }

    /// How deep a request may go when the low watermark has turned it away.
    pub(super) fn deepest(flags: AllocFlags) -> Depth {
        let atomic = flags.contains(AllocFlags::ATOMIC)
            || flags.contains(AllocFlags::ANY_CONTEXT) && !P::can_wait();
        if atomic { Depth::Reserve } else { Depth::Min }
    }

    #[inline]
    fn try_zones(&self, frames: usize, flags: AllocFlags, depth: Depth) -> Option<FrameRef> {
        let (order, top) = (Order::holding(frames)?, flags.highest_zone().min(self.top_zone));
        self.zones[..=top as usize].iter().rev().find_map(|zone| {
            zone.with_buddy(|buddy| {
                if buddy.free_frames() < zone.floor(depth, top) + frames {
                    return None;
                }
                let block = buddy.alloc(order, flags.mobility())?;
                if frames < order.frames() {
                    block.set_tag(Tag::new(Usage::CpuList, frames));
                    // SAFETY: the tail of the block is nobody's.
                    unsafe { buddy.free_span(block.frame + frames..block.frame + order.frames()) };
                }
                Some(block)
            })
        })
    }

    /// Whether some zone could serve an ordinary request and stay above its high watermark.
    pub(super) fn is_comfortable(&self) -> bool {
        Zone::ALL.into_iter().map(|zone| self.zone(zone)).any(|zone| {
            zone.buddy.lock().free_frames()
                > zone.marks.high + zone.protection[self.top_zone as usize]
        })
    }
}

#[inline]
pub(super) fn public_usage(flags: AllocFlags) -> Usage {
    if flags.contains(AllocFlags::PAGE_TABLE) { Usage::PageTable } else { Usage::Pages }
}
