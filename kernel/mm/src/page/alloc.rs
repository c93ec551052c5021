//! The way down, from a CPU's list to the out-of-memory report.

use core::sync::atomic::Ordering::Relaxed;

use super::zone::{Depth, ZoneState, down_from};
use super::{PageAllocator, Pages, Pressure};
use crate::base::watch::Switches;
use crate::frame::{FrameRef, Tag};
use crate::{AllocError, AllocFlags, Event, FailPoint, Order, PAGE_BYTES, Platform, Usage};

impl<P: Platform> PageAllocator<P> {
    /// Allocates a block of 2<sup>`order`</sup> frames, aligned to its size.
    #[inline(always)]
    pub fn alloc(&self, order: Order, flags: AllocFlags) -> Result<Pages<'_, P>, AllocError> {
        let first = self.take_inline(order.frames(), flags, public_usage(flags))?;
        // SAFETY: the extent is new.
        Ok(unsafe { Pages::from_raw(self, first.frame, order.frames()) })
    }

    /// Allocates exactly `frames` consecutive frames, from 1 to 1024, aligned like the smallest
    /// block that holds them. The rest of that block stays free. For more, see
    /// [`alloc_contiguous`](Self::alloc_contiguous).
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
        let first = match self.pop_hit(frames, flags) {
            Some(first) => first,
            None => self.take_missed(frames, flags, usage).ok_or(AllocError::OutOfMemory)?,
        };
        first.set_tag(Tag::new(usage, frames));
        // SAFETY: the frames are ours.
        unsafe { self.zero_if_asked(first, frames, flags) };
        Ok(first)
    }

    #[inline(never)]
    fn take_missed(&self, frames: usize, flags: AllocFlags, usage: Usage) -> Option<FrameRef> {
        if self.watch.any(Switches::NO_HIT) {
            return self.take_watched(frames, flags, usage);
        }
        self.find(frames, flags, down_from(&self.zones, self.best_zone(flags)))
    }

    /// For a request that is watched, or has nodes to choose from.
    #[cold]
    fn take_watched(&self, frames: usize, flags: AllocFlags, usage: Usage) -> Option<FrameRef> {
        if let found @ Some(_) = self.pop_nearby(frames, flags) {
            return found;
        }
        let flags = self.pin_node(flags);
        self.watch_finding(frames, flags, usage, &move || match self.nodes() {
            Some(nodes) => self.find(frames, flags, nodes.zones_for(flags, self.best_zone(flags))),
            None => self.find(frames, flags, down_from(&self.zones, self.best_zone(flags))),
        })
    }

    #[inline]
    fn find<'a>(
        &self,
        frames: usize,
        flags: AllocFlags,
        zones: impl Iterator<Item = &'a ZoneState<P>>,
    ) -> Option<FrameRef> {
        let top = self.best_zone(flags);
        for zone in zones {
            let listed = self.pop_or_refill(zone, top, frames, flags.mobility());
            if let found @ Some(_) =
                listed.or_else(|| self.take_from(zone, frames, flags, Depth::Low))
            {
                return found;
            }
        }
        self.find_under_pressure(frames, flags, &move |depth| {
            self.find_in_zones(frames, flags, depth)
        })
    }

    pub(super) fn find_in_zones(
        &self,
        frames: usize,
        flags: AllocFlags,
        depth: Depth,
    ) -> Option<FrameRef> {
        self.zones_for(flags).find_map(|zone| self.take_from(zone, frames, flags, depth))
    }

    /// Takes `frames` from the buddy of `zone`, if that leaves it no lower than `depth`.
    #[inline]
    fn take_from(
        &self,
        zone: &ZoneState<P>,
        frames: usize,
        flags: AllocFlags,
        depth: Depth,
    ) -> Option<FrameRef> {
        let order = Order::holding(frames)?;
        let needed = zone.floor(depth, self.best_zone(flags)) + frames;
        if zone.free_frames() < needed {
            return None;
        }
        zone.with_buddy(|buddy| {
            let block =
                (buddy.free_frames() >= needed).then(|| buddy.alloc(order, flags.mobility()))??;
            if frames < order.frames() {
                block.set_tag(Tag::new(Usage::CpuList, frames));
                // SAFETY: the tail of the block is nobody's.
                unsafe { buddy.free_span(block.frame + frames..block.frame + order.frames()) };
            }
            Some(block)
        })
    }

    /// Makes an `attempt` that failed at the low watermark again, deeper and then with reclaim.
    #[cold]
    pub(super) fn find_under_pressure(
        &self,
        frames: usize,
        flags: AllocFlags,
        attempt: &dyn Fn(Depth) -> Option<FrameRef>,
    ) -> Option<FrameRef> {
        if P::NUMA && flags.contains(AllocFlags::IF_PLENTY) {
            return None;
        }
        self.note_low(flags);
        let depth = Self::deepest(flags);
        let mut found = attempt(depth);
        if found.is_some() || flags.contains(AllocFlags::NO_RETRY) {
            return found;
        }
        let mut is_served = || {
            found = attempt(depth);
            found.is_some()
        };
        // A request that no zone could ever serve must not empty every cache in the machine.
        let is_hopeless =
            self.zones_for(flags).all(|zone| zone.managed_frames.load(Relaxed) < frames);
        if is_hopeless
            || matches!(depth, Depth::Reserve)
            || self.reclaim_until(frames, flags, &mut is_served).is_err()
        {
            // No other CPU can be asked, but this one's lists are within reach.
            while self.drain_this_cpu() && !is_served() {}
            if !is_hopeless && found.is_none() {
                found = attempt(depth).or_else(|| {
                    self.reclaim_without_waiting(Pressure::Critical).ok()?;
                    attempt(depth)
                });
            }
        }
        found.or_else(|| attempt(depth)).or_else(|| {
            self.state.failures.fetch_add(1, Relaxed);
            P::out_of_memory(&self.out_of_memory_report(frames, flags));
            None
        })
    }

    /// Asks for background reclaim.
    pub(super) fn note_low(&self, flags: AllocFlags) {
        self.nodes().inspect(|nodes| nodes.note_low(flags));
        self.state.low.store(true, Relaxed);
        P::memory_low();
    }

    /// How deep a request may go when the low watermark has turned it away.
    pub(super) fn deepest(flags: AllocFlags) -> Depth {
        let atomic = flags.contains(AllocFlags::ATOMIC)
            || flags.contains(AllocFlags::ANY_CONTEXT) && !P::can_wait();
        if atomic { Depth::Reserve } else { Depth::Min }
    }

    /// Adds failure injection, the poison check, the counts of nodes and the closing event to `find`.
    #[cold]
    pub(super) fn watch_finding(
        &self,
        frames: usize,
        flags: AllocFlags,
        usage: Usage,
        find: &dyn Fn() -> Option<FrameRef>,
    ) -> Option<FrameRef> {
        self.inject(FailPoint::Page).ok()?;
        loop {
            let first = find()?;
            if self.poison_is_intact(first.frame..first.frame + frames) {
                self.count_placement(first, flags);
                self.trace(|| Event::PagesAllocated { frame: first.frame, frames, usage });
                return Some(first);
            }
            self.set_aside(first);
        }
    }

    /// # Safety
    ///
    /// The `frames` from `first` are the caller's.
    #[inline]
    pub(super) unsafe fn zero_if_asked(&self, first: FrameRef, frames: usize, flags: AllocFlags) {
        if flags.contains(AllocFlags::ZERO) {
            // SAFETY: by the contract.
            unsafe { self.address_of(first.frame).write_bytes(0, frames * PAGE_BYTES) };
        }
    }
}

#[inline]
pub(super) fn public_usage(flags: AllocFlags) -> Usage {
    if flags.contains(AllocFlags::PAGE_TABLE) { Usage::PageTable } else { Usage::Pages }
}
