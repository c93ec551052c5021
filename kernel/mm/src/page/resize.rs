//! Allocating particular frames, and resizing or splitting an allocation in place.

use core::ops::Range;
use core::ptr;

use super::PageAllocator;
use super::owned::Pages;
use super::zone::Watermark;
use crate::frame::FrameRef;
use crate::{AllocError, AllocFlags, FailPoint, Frame, Platform, Usage};

impl<P: Platform> PageAllocator<P> {
    /// Allocates all of `frames`, which lie in one zone of one node, or none of them.
    ///
    /// A free frame may be on a CPU's list. So before the request fails, it drains every CPU's lists, or
    /// only this CPU's if it cannot wait. With [`NO_RETRY`](AllocFlags::NO_RETRY) it drains none.
    pub fn alloc_range_at(
        &self,
        frames: Range<Frame>,
        flags: AllocFlags,
    ) -> Result<Pages<'_, P>, AllocError> {
        if frames.is_empty() {
            return Err(AllocError::BadSize);
        }
        let zone = self.zone_holding(frames.start);
        let is_wrong_node = self.nodes.required(flags).is_some_and(|node| node != zone.node);
        if is_wrong_node || zone.zone > flags.highest_zone() {
            return Err(AllocError::BadFlags);
        }
        self.inject(FailPoint::Page)?;
        let take = || self.take_range(frames.clone(), flags, flags.usage());
        let first = take().or_else(|error| {
            if flags.contains(AllocFlags::NO_RETRY) {
                return Err(error);
            }
            if P::can_wait() && !flags.contains(AllocFlags::ATOMIC) {
                self.nodes.drain_every_cpu();
            } else {
                self.nodes.drain_this_cpu();
            }
            take()
        })?;
        // SAFETY: the frames are new.
        Ok(unsafe { Pages::from_raw(self, first.frame, frames.end - frames.start) })
    }

    /// Allocates the frames of `span` for any layer, if they are all in the buddy of one zone.
    pub(crate) fn alloc_range(
        &self,
        span: Range<Frame>,
        flags: AllocFlags,
        usage: Usage,
    ) -> Result<FrameRef, AllocError> {
        self.inject(FailPoint::Page)?;
        self.take_range(span, flags, usage)
    }

    fn take_range(
        &self,
        span: Range<Frame>,
        flags: AllocFlags,
        usage: Usage,
    ) -> Result<FrameRef, AllocError> {
        let (zone, frames) = (self.zone_holding(span.start), span.end - span.start);
        let floor = zone.floor(Watermark::lowest_for::<P>(flags), flags);
        let is_in_zone = span.end <= self.table.map.border_above(span.start);
        let taken = is_in_zone.then(|| zone.take_span(span, floor, usage)).flatten();
        let first = taken.filter(|&first| self.finish_alloc(first, frames, flags));
        let first = first.ok_or(AllocError::OutOfMemory)?;
        if zone.free_frames() < zone.watermark(Watermark::Low) {
            self.wake_background_reclaim(flags);
        }
        Ok(first)
    }

    /// Makes the allocation at `first` `frames` long, without moving it.
    ///
    /// # Safety
    ///
    /// The allocation belongs to the caller, and frames that are cut off it are not used again.
    pub(crate) unsafe fn resize(
        &self,
        first: FrameRef,
        frames: usize,
        flags: AllocFlags,
    ) -> Result<(), AllocError> {
        if frames == 0 {
            return Err(AllocError::BadSize);
        }
        let end = first.frame.saturating_add(frames);
        let last = self.table.chain(first).last().unwrap_or(first);
        if end > last.end() {
            let added = self.alloc_beside(last, last.end()..end, flags)?;
            let _locked = self.zone_of(last.run).lock();
            // SAFETY: both belong to the caller, and the zone is locked.
            unsafe { last.join(added) };
        // SAFETY: by the contract.
        } else if let Some(rest) = unsafe { self.split(first, frames) } {
            // SAFETY: the caller has given up the rest. It skips this CPU's list, so that the allocation
            // can grow back over it.
            unsafe { self.free_to_buddy(rest) };
        }
        Ok(())
    }

    /// Adds the `frames` just below `first` to the start of its allocation, and returns the new first frame.
    ///
    /// # Safety
    ///
    /// The allocation that starts at `first` belongs to the caller.
    pub(crate) unsafe fn grow_down(
        &self,
        first: FrameRef,
        frames: usize,
        flags: AllocFlags,
    ) -> Result<FrameRef, AllocError> {
        let start = first.frame.number().checked_sub(frames).ok_or(AllocError::OutOfMemory)?;
        let added = self.alloc_beside(first, Frame::new(start)..first.frame, flags)?;
        let last = self.table.chain(added).last().unwrap_or(added);
        let _locked = self.zone_of(first.run).lock();
        // SAFETY: both belong to the caller, and the zone is locked.
        unsafe { last.join(first) };
        Ok(added)
    }

    /// Allocates `span` with the usage of `extent`, if both are in the same zone.
    fn alloc_beside(
        &self,
        extent: FrameRef,
        span: Range<Frame>,
        flags: AllocFlags,
    ) -> Result<FrameRef, AllocError> {
        if !ptr::eq(self.zone_holding(span.start), self.zone_of(extent.run)) {
            return Err(AllocError::OutOfMemory);
        }
        self.alloc_range(span, flags, extent.tag().usage().unwrap_or(Usage::Pages))
    }

    /// Ends the allocation at `first` after `frames`. Returns the rest, if there is any, as an allocation of
    /// its own.
    ///
    /// # Safety
    ///
    /// The allocation belongs to the caller, and `frames` is not zero.
    pub(super) unsafe fn split(&self, first: FrameRef, frames: usize) -> Option<FrameRef> {
        let at = first.frame + frames;
        let extent = self.table.chain(first).find(|extent| extent.end() >= at)?;
        let _locked = self.zone_of(first.run).lock();
        // SAFETY: by the contract, and the zone is locked.
        unsafe { self.table.cut(extent, at) }
    }
}
