//! Allocating frames: the hit on this CPU's list, and then the slow path from the zones to reclaim to the
//! out-of-memory report. The functions are in the order in which a request reaches them.
//!
//! A request that finds every zone under its min watermark goes on in one of three ways:
//!
//! | the request | what `alloc_under_pressure` does |
//! |---|---|
//! | has `NO_RETRY` | fails at once |
//! | can wait | `reclaim_and_retry`: frees every CPU's idle memory, compacts, calls the kernel's shrinkers |
//! | is atomic, or cannot wait | drains this CPU's lists, then calls `reclaim_without_waiting` once |
//!
//! An atomic request first uses the reserve under the min watermark.

use core::alloc::Layout;
use core::sync::atomic::Ordering::Relaxed;

use super::PageAllocator;
use super::owned::Pages;
use super::zone::{ListOrder, Watermark, ZoneState};
use crate::base::instrumentation::Modes;
use crate::base::units::Shape;
use crate::frame::{FrameRef, Tag};
use crate::reclaim::{Demand, Pressure, ReclaimGuard, Remainder, RetryPolicy};
use crate::{
    AllocError, AllocFlags, CannotWait, Event, FailPoint, Frame, Order, PAGE_BYTES, Platform, Usage,
};

/// One request, as the slow path sees it.
struct Request {
    shape: Shape,
    flags: AllocFlags,
    usage: Usage,
    /// The order of the buddy block that can serve it, if any can.
    order: Option<Order>,
    /// The kind of CPU list that can serve it, if any can. The shape is then a whole block.
    list: Option<ListOrder>,
}

impl Request {
    #[inline]
    fn new(shape: Shape, flags: AllocFlags, usage: Usage) -> Result<Self, AllocError> {
        if shape.frames == 0 || !shape.align.is_power_of_two() {
            return Err(AllocError::BadSize);
        }
        let order = shape.order();
        let list = ListOrder::of(shape.frames).filter(|list| order == Some(list.order()));
        Ok(Self { shape, flags, usage, order, list })
    }

    /// A request for 1 to 1024 `frames`, aligned like the smallest block that holds them.
    #[inline]
    fn extent(frames: usize, flags: AllocFlags, usage: Usage) -> Result<Self, AllocError> {
        let align = Order::holding(frames).ok_or(AllocError::BadSize)?.frames();
        Self::new(Shape { frames, align, offset: 0 }, flags, usage)
    }
}

/// The entry points.
impl<P: Platform> PageAllocator<P> {
    /// Allocates a block of 2<sup>`order`</sup> frames, aligned to its size.
    #[inline(always)] // As for `alloc_extent`.
    pub fn alloc(&self, order: Order, flags: AllocFlags) -> Result<Pages<'_, P>, AllocError> {
        let first = self.alloc_extent(order.frames(), flags, flags.usage())?;
        // SAFETY: the frames are new.
        Ok(unsafe { Pages::from_raw(self, first.frame, order.frames()) })
    }

    /// Allocates exactly `frames` consecutive frames, from 1 to 1024, aligned like the smallest
    /// block that holds them. The rest of that block stays free. For more frames, see
    /// [`alloc_contiguous`](Self::alloc_contiguous).
    pub fn alloc_exact(
        &self,
        frames: usize,
        flags: AllocFlags,
    ) -> Result<Pages<'_, P>, AllocError> {
        let first = self.alloc_extent(frames, flags, flags.usage())?;
        // SAFETY: the frames are new.
        Ok(unsafe { Pages::from_raw(self, first.frame, frames) })
    }

    /// As [`alloc_exact`](Self::alloc_exact), but straight from the buddy and never from this CPU's list.
    pub fn alloc_direct(
        &self,
        frames: usize,
        flags: AllocFlags,
    ) -> Result<Pages<'_, P>, AllocError> {
        let request = Request::extent(frames, flags, flags.usage())?;
        let first = self.alloc_slow(&Request { list: None, ..request });
        // SAFETY: the frames are new.
        Ok(unsafe { Pages::from_raw(self, first.ok_or(AllocError::OutOfMemory)?.frame, frames) })
    }

    /// Allocates any number of consecutive `frames`, of which the first is a multiple of
    /// `align_frames`, a power of two. For a 1 GiB page, both are 262,144.
    ///
    /// If the buddy has no suitable block, this searches for adjacent free frames, in time that can grow with
    /// the zone. Ask for large runs early, because one unmovable frame in the way is enough to prevent one. A
    /// run lies within one zone of one node.
    pub fn alloc_contiguous(
        &self,
        frames: usize,
        align_frames: usize,
        flags: AllocFlags,
    ) -> Result<Pages<'_, P>, AllocError> {
        let shape = Shape { frames, align: align_frames, offset: 0 };
        let first = self.alloc_slow(&Request::new(shape, flags, flags.usage())?);
        // SAFETY: the frames are new.
        Ok(unsafe { Pages::from_raw(self, first.ok_or(AllocError::OutOfMemory)?.frame, frames) })
    }

    /// Allocates frames for another layer, at a *virtual* address that is aligned as `layout` asks.
    pub(crate) fn alloc_layout(
        &self,
        layout: Layout,
        flags: AllocFlags,
        usage: Usage,
    ) -> Result<FrameRef, AllocError> {
        self.alloc_slow(&Request::new(self.shape_of(layout), flags, usage)?)
            .ok_or(AllocError::OutOfMemory)
    }

    /// Whether a buddy block can serve `layout`, so that it may be had without a search.
    pub(crate) fn fits_a_block(&self, layout: Layout) -> bool {
        self.shape_of(layout).order().is_some()
    }

    fn shape_of(&self, layout: Layout) -> Shape {
        Shape {
            frames: layout.size().div_ceil(PAGE_BYTES),
            align: layout.align().div_ceil(PAGE_BYTES),
            offset: self.aligned_offset(0, layout.align()) / PAGE_BYTES,
        }
    }
}

/// The hit.
impl<P: Platform> PageAllocator<P> {
    /// Allocates an extent of 1 to 1024 `frames`, aligned like the smallest block that holds it. It pops a
    /// block from this CPU's list for the highest zone of its node if it can, and otherwise takes the slow path.
    #[inline(always)] // With a call here and in `free`, an allocation and its free take a fifth longer.
    pub(crate) fn alloc_extent(
        &self,
        frames: usize,
        flags: AllocFlags,
        usage: Usage,
    ) -> Result<FrameRef, AllocError> {
        let pop = |order| self.zone_for_hit(flags)?.pop_hit(order, flags.mobility());
        let Some(descriptor) = ListOrder::of(frames).and_then(pop) else {
            let request = Request::extent(frames, flags, usage)?;
            return self.alloc_slow(&request).ok_or(AllocError::OutOfMemory);
        };
        // SAFETY: only this table's descriptors are on the lists.
        let first = unsafe { self.table.resolve(descriptor) };
        first.set_tag(Tag::new(usage, frames));
        // SAFETY: the frames are new.
        unsafe { self.zero_if_asked(first.frame, frames, flags) };
        Ok(first)
    }

    /// Fills `out` with single frames from this CPU's list, in one hit, for as long as the list has any.
    /// Returns how many it took. It does not zero them.
    #[inline]
    #[cfg(feature = "vmalloc")]
    pub(crate) fn alloc_bulk(&self, out: &mut [Frame], flags: AllocFlags, usage: Usage) -> usize {
        self.zone_for_hit(flags).map_or(0, |zone| zone.pop_bulk(out, flags.mobility(), usage))
    }

    /// The highest zone of the running CPU's node, if `flags` allow it. There is none while any
    /// instrumentation is on, since only the slow path traces, poisons and injects failures.
    #[inline]
    fn zone_for_hit(&self, flags: AllocFlags) -> Option<&ZoneState<P>> {
        self.nodes.local_zone(flags).filter(|_| !self.instrumentation.has_any(Modes::all()))
    }
}

/// The slow path.
impl<P: Platform> PageAllocator<P> {
    /// Serves a request that the hit did not: Linux's `__alloc_pages`.
    #[inline(never)]
    fn alloc_slow(&self, request: &Request) -> Option<FrameRef> {
        self.inject(FailPoint::Page).ok()?;
        let Request { shape, flags, .. } = *request;
        let found = self.try_zones(request, Watermark::Low);
        let mut first = found.or_else(|| self.alloc_under_pressure(request))?;
        let wanted = self.nodes.wanted(flags);
        self.nodes.count_request(self.zone_of(first.run), wanted);
        if first.node_id() != wanted {
            self.trace(|| Event::OtherNode { wanted, got: first.node_id() });
        }
        // This loops only if poisoning shows that the frames were written to while free.
        while !self.finish_alloc(first, shape.frames, flags) {
            first = self.alloc_under_pressure(request)?;
        }
        Some(first)
    }

    /// Tries each zone that the request may use, nearest node first and highest zone first, and takes a block
    /// from the first one that stays above `mark`: Linux's `get_page_from_freelist`. A zone that has too
    /// few free frames is skipped without taking its lock.
    #[inline(always)] // Returning the frame through memory slows every request that has no CPU list.
    fn try_zones(&self, request: &Request, mark: Watermark) -> Option<FrameRef> {
        let Request { shape, flags, usage, order, list } = *request;
        let Some(order) = order else { return self.search_zones(request, mark) };
        // A refill takes a whole batch, which a zone under its low watermark cannot spare.
        let list = list.filter(|_| mark == Watermark::Low);
        for zone in self.nodes.zones_for(flags) {
            let mut found = match list {
                Some(order) if zone.batch_blocks(order) > 0 => zone.pop_or_refill(order, flags),
                _ => None,
            };
            if found.is_none() {
                found = zone.alloc_from_buddy(order, shape.frames, flags, mark);
            }
            if let Some(first) = found {
                first.set_tag(Tag::new(usage, shape.frames));
                return found;
            }
        }
        // A search cannot do better if the shape is exactly a block, and `ATOMIC` and `NO_RETRY`
        // requests skip it because it is slow. A block from under the low watermark is also better
        // than a search.
        let is_hurried = flags.intersects(AllocFlags::NO_RETRY | AllocFlags::ATOMIC);
        let should_search = shape.frames != shape.align && !is_hurried && mark != Watermark::Low;
        should_search.then(|| self.search_zones(request, mark))?
    }

    /// Searches each zone for adjacent free frames that are not a buddy block.
    #[cold]
    fn search_zones(&self, request: &Request, mark: Watermark) -> Option<FrameRef> {
        let Request { shape, flags, usage, .. } = *request;
        self.nodes
            .zones_for(flags)
            .find_map(|zone| zone.search(shape, zone.floor(mark, flags), usage))
    }

    /// Serves a request that no zone could serve from above its low watermark: Linux's
    /// `__alloc_pages_slowpath`.
    #[cold]
    fn alloc_under_pressure(&self, request: &Request) -> Option<FrameRef> {
        let Request { shape, flags, .. } = *request;
        self.wake_background_reclaim(flags);
        let mark = Watermark::lowest_for::<P>(flags);
        let mut found = None;
        let retry: &mut dyn FnMut() -> bool = &mut || {
            found = self.try_zones(request, mark);
            found.is_some()
        };
        if retry() || flags.contains(AllocFlags::NO_RETRY) {
            return found;
        }

        // A request that no zone could ever serve must not empty every cache in the machine.
        if self.nodes.zones_for(flags).any(|zone| zone.managed_frames() >= shape.frames) {
            let can_wait = mark != Watermark::Zero && P::can_wait();
            // If the platform cannot tell tasks apart, a reclaim lock that a preempted task holds
            // looks like the caller's own, and waiting for it fails. So the caller first tries the
            // reclaim that does not wait.
            let is_served =
                (!can_wait || !P::HAS_TASK_NUMBERS) && self.retry_without_waiting(retry);
            if !is_served && can_wait && self.reclaim_and_retry(shape, flags, retry).is_err() {
                self.retry_without_waiting(retry);
            }
        }

        if found.is_none() {
            self.failures.fetch_add(1, Relaxed);
            P::out_of_memory(&self.out_of_memory_report(shape.frames, flags));
        }
        found
    }

    /// Takes back the memory that needs no waiting, and returns whether `retry` then succeeds. This CPU's
    /// lists are the cheapest, and after them comes whatever the allocators' own layers can free.
    fn retry_without_waiting(&self, retry: &mut dyn FnMut() -> bool) -> bool {
        self.nodes.drain_this_cpu();
        retry() || self.reclaim_without_waiting(Pressure::Critical).is_ok() && retry()
    }

    /// Frees memory in rounds until `retry` succeeds or the [`RetryPolicy`] gives up: Linux's *direct
    /// reclaim*. It fails at once if the caller cannot wait, or is itself a shrinker. `Ok` means
    /// only that reclaim ran, and not that `retry` succeeded.
    pub(crate) fn reclaim_and_retry(
        &self,
        shape: Shape,
        flags: AllocFlags,
        retry: &mut dyn FnMut() -> bool,
    ) -> Result<(), CannotWait> {
        let (pressure, node) = (Pressure::Critical, self.nodes.required(flags));
        let demand_frames = shape.frames.saturating_add(self.frames_below_high(flags));
        let mut policy = RetryPolicy::new(demand_frames, self.managed_frames());
        let mut round = 0_usize;
        loop {
            // Compaction may scan a whole zone, and there may be a round for each frame in it. So it runs
            // only in rounds 0, 1, 2, 4, 8 and so on, and once more at the end.
            let compact_for = (round == 0 || round.is_power_of_two()).then_some((shape, flags));
            let (free_before, mut remainder) = (self.begin_reclaim(pressure)?, Remainder::Nothing);
            // Idle memory costs nothing to free, so it goes before anything that the kernel must rebuild.
            if self.drain_and_retry(compact_for, retry, self.reclaimer.lock()?) {
                return Ok(());
            }
            for shrinker in self.reclaimer.kernel_shrinkers(flags) {
                let demand = Demand { pressure, frames: policy.demand_frames(), node };
                if self.reclaimer.call(shrinker, demand)? == Remainder::More {
                    remainder = Remainder::More;
                }
                // What the shrinker freed is still in magazines and on the CPUs' lists.
                if self.drain_and_retry(compact_for, retry, self.reclaimer.lock()?) {
                    return Ok(());
                }
            }
            let gained = self.nodes.frames_in_buddies().saturating_sub(free_before);
            if !policy.should_retry(remainder, gained) {
                if compact_for.is_none() {
                    self.drain_and_retry(Some((shape, flags)), retry, self.reclaimer.lock()?);
                }
                return Ok(());
            }
            round += 1;
        }
    }

    /// Calls the builtin shrinkers and drains every CPU's lists, which moves all idle memory back
    /// to the buddy allocators. It then compacts for a request if one is given. Returns true as
    /// soon as `retry` does.
    fn drain_and_retry(
        &self,
        compact_for: Option<(Shape, AllocFlags)>,
        retry: &mut dyn FnMut() -> bool,
        mut guard: ReclaimGuard<'_>,
    ) -> bool {
        // Another task may have reclaimed enough while this one waited for the lock.
        if retry() {
            return true;
        }
        self.free_idle_memory(Pressure::Critical, &mut guard);
        retry()
            || compact_for.is_some_and(|(shape, flags)| {
                self.compactor.compact_for(shape, flags, retry, &guard)
            })
    }

    /// Prepares `frames` that have just left the free lists for their new owner. Returns false if poisoning
    /// shows that they were written to while free. They are then never used again.
    #[inline]
    pub(super) fn finish_alloc(&self, first: FrameRef, frames: usize, flags: AllocFlags) -> bool {
        if self.instrumentation.has_any(Modes::all()) && !self.check_and_trace(first, frames) {
            return false;
        }
        // SAFETY: the frames are new.
        unsafe { self.zero_if_asked(first.frame, frames, flags) };
        true
    }

    /// Checks the poison of new `frames`, records their owner and traces them, if those are switched on.
    #[cold]
    fn check_and_trace(&self, first: FrameRef, frames: usize) -> bool {
        // SAFETY: the frames are new.
        if unsafe { !self.check_poison(first) } {
            return false;
        }
        let (frame, usage) = (first.frame, first.tag().usage().unwrap_or(Usage::Pages));
        self.track_alloc(frame..frame + frames, usage);
        self.trace(|| Event::PagesAllocated { frame, frames, usage });
        true
    }

    /// # Safety
    ///
    /// The `frames` from `first` belong to the caller.
    #[inline]
    unsafe fn zero_if_asked(&self, first: Frame, frames: usize, flags: AllocFlags) {
        if flags.contains(AllocFlags::ZERO) {
            // SAFETY: by the contract.
            unsafe { self.address_of(first).write_bytes(0, frames * PAGE_BYTES) };
        }
    }
}
