//! Asking for particular frames: one by number, or the ones that follow a run.

use core::ops::Range;

use super::alloc::public_usage;
use super::{PageAllocator, Pages};
use crate::frame::{FrameRef, Tag};
use crate::{
    AllocError, AllocFlags, Event, FailPoint, Frame, Order, PAGE_BYTES, Platform, Usage, Zone,
};

impl<P: Platform> PageAllocator<P> {
    /// Allocates the very frame `frame`, if it is on a free list. It never reclaims, so a frame
    /// on some CPU's own list counts as taken.
    pub fn alloc_at(&self, frame: Frame, flags: AllocFlags) -> Result<Pages<'_, P>, AllocError> {
        if Zone::of(frame) > flags.highest_zone() {
            return Err(AllocError::BadFlags);
        }
        if frame.number() == usize::MAX {
            return Err(AllocError::OutOfMemory);
        }
        self.annex(frame, frame..frame + 1, flags, public_usage(flags))?;
        // SAFETY: the extent is new.
        Ok(unsafe { Pages::from_raw(self, frame, 1) })
    }

    /// Makes the extent at `first` `frames` long without moving it.
    ///
    /// # Safety
    ///
    /// The extent is the caller's, and frames cut off it are not used again.
    pub(crate) unsafe fn resize(
        &self,
        first: FrameRef,
        frames: usize,
        flags: AllocFlags,
    ) -> Result<(), AllocError> {
        let (old, usage) = (first.tag().frames(), first.tag().usage().unwrap_or(Usage::Pages));
        if !(1..=Order::MAX.frames()).contains(&frames) {
            return Err(AllocError::BadSize);
        }
        if frames > old {
            return self.annex(first.frame, first.frame + old..first.frame + frames, flags, usage);
        }
        if frames < old {
            let tail = first.frame + frames..first.frame + old;
            self.trace(|| Event::PagesFreed { frame: tail.start, frames: old - frames, usage });
            // SAFETY: the caller has given up the tail.
            unsafe { self.poison(tail.clone()) };
            self.zone(Zone::of(first.frame)).with_buddy(|buddy| {
                first.set_tag(Tag::new(usage, frames));
                // SAFETY: as above.
                unsafe { buddy.free_span(tail) };
            });
        }
        Ok(())
    }

    /// Takes the frames of `span`, which become the end of the extent at `first`.
    fn annex(
        &self,
        first: Frame,
        span: Range<Frame>,
        flags: AllocFlags,
        usage: Usage,
    ) -> Result<(), AllocError> {
        self.watch.inject(FailPoint::Page)?;
        let (zone, frames) = (Zone::of(first), span.end - span.start);
        let floor =
            self.zone(zone).floor(Self::deepest(flags), flags.highest_zone().min(self.top_zone));
        let taken = self.zone(zone).with_buddy(|buddy| {
            if span.end > zone.span().end || buddy.free_frames() < floor + frames {
                return None;
            }
            // The span is no longer than a section, so its ends are in all that it touches.
            buddy.ensure_online(span.start);
            buddy.ensure_online(span.start + (frames - 1));
            buddy.alloc_span(span.clone())?;
            let first = self.table.lookup(first)?;
            first.set_tag(Tag::new(usage, span.end - first.frame));
            Some(first)
        });
        let first = taken.ok_or(AllocError::OutOfMemory)?;
        if !self.poison_is_intact(span.clone()) {
            self.zone(zone).with_buddy(|_| {
                first.set_tag(Tag::new(usage, span.start - first.frame));
                if let Some(damaged) = self.table.lookup(span.start) {
                    damaged.set_tag(Tag::new(Usage::SetAside, frames));
                }
            });
            return Err(AllocError::OutOfMemory);
        }
        self.trace(|| Event::PagesAllocated { frame: span.start, frames, usage });
        if flags.contains(AllocFlags::ZERO) {
            // SAFETY: the frames are ours.
            unsafe { self.address_of(span.start).write_bytes(0, frames * PAGE_BYTES) };
        }
        Ok(())
    }
}
