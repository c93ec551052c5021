//! Finding and taking consecutive free frames that are not a buddy block.
//!
//! The buddy finds only its own blocks, which have at most 4 MiB and are aligned to their size. Anything
//! else is found by a search along the zone for adjacent free blocks. The search takes no lock, so what it
//! finds is only a candidate, which is then taken under the lock if it is still free.
//!
//! Each search starts where the last one succeeded, and wraps round at the end of the zone. Otherwise
//! filling memory with runs would take quadratic time. A free to the buddy moves that cursor back, so that
//! the lowest memory is reused first.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::ZoneState;
use crate::base::units::{Shape, pieces};
use crate::frame::{FrameRef, Tag};
use crate::{Frame, Order, Platform, Usage};

/// The most blocks and extents that a bounded search looks at. It covers any small heap, and keeps
/// a handler's request quick on a large one.
const MAX_SEARCH_STEPS: usize = 2048;

impl<P: Platform> ZoneState<P> {
    /// Takes free frames of `shape` from anywhere in the zone, if that leaves `floor` frames free.
    pub(in crate::page) fn search(
        &self,
        shape: Shape,
        floor: usize,
        usage: Usage,
    ) -> Option<FrameRef> {
        // A caller that cannot wait searches briefly, unless only a search could ever serve it.
        let is_bounded = !P::can_wait() && shape.order().is_some();
        let cursor = Frame::new(self.search_cursor.load(Relaxed));
        let mut steps = if is_bounded { MAX_SEARCH_STEPS } else { usize::MAX };
        for span in self.spans_from(cursor, shape.frames) {
            if let Some(first) = self.search_span(span, shape, floor, usage, &mut steps) {
                self.search_cursor.store(first.frame.number() + shape.frames, Relaxed);
                return Some(first);
            }
        }
        None
    }

    /// Takes `frames` for the allocator's own tables, from the lowest free frames of the oldest run that has
    /// any. Tables for added memory thus collect in one place, and do not split that memory up.
    pub(in crate::page) fn search_oldest_runs(
        &self,
        frames: usize,
        floor: usize,
    ) -> Option<FrameRef> {
        let shape = Shape { frames, align: 1, offset: 0 };
        let mut runs =
            self.table.runs_by_age().filter(|run| (run.zone, run.node) == (self.zone, self.node));
        runs.find_map(|run| {
            self.search_span(run.span(), shape, floor, Usage::Metadata, &mut { MAX_SEARCH_STEPS })
        })
    }

    /// Takes the lowest free frames of `shape` within `span`, whose frames are all in this zone. Each block or
    /// extent that it looks at uses up one of `steps`.
    fn search_span(
        &self,
        span: Range<Frame>,
        shape: Shape,
        floor: usize,
        usage: Usage,
        steps: &mut usize,
    ) -> Option<FrameRef> {
        // The frames from the start of the candidate up to `free_until` were free when they were looked at.
        let (mut from, mut free_until) = (span.start, span.start);
        while self.can_spare(shape.frames, floor) {
            let candidate =
                shape.lowest_from(from).filter(|candidate| candidate.end <= span.end)?;
            let next = free_until.max(candidate.start);
            *steps = steps.checked_sub(1)?;
            if next >= candidate.end {
                if let found @ Some(_) = self.take_span(candidate.clone(), floor, usage) {
                    return found;
                }
                (from, free_until) = (candidate.start + 1, candidate.start);
            } else if let Some(free) = self.table.free_span_holding(next) {
                free_until = free.end;
            } else {
                from = next + self.table.lookup(next).map_or(0, |used| used.tag().frames()).max(1);
            }
        }
        None
    }

    /// Takes every frame of `span`, which lies in this zone, or none of them. At least `floor` frames must stay
    /// free. The zone is locked for one extent at a time.
    pub(in crate::page) fn take_span(
        &self,
        span: Range<Frame>,
        floor: usize,
        usage: Usage,
    ) -> Option<FrameRef> {
        let mut last = None::<FrameRef>;
        for piece in pieces(span.clone(), |start| start.saturating_add(Order::MAX.frames())) {
            let floor = floor.saturating_add(span.end - piece.end);
            let Some(extent) = self.take_extent(piece, floor, usage, last) else {
                for extent in self.table.chain(last.and(self.table.lookup(span.start))?) {
                    // SAFETY: the extent was taken above, and nobody else has seen it.
                    unsafe { self.free_to_buddy(extent, extent.tag().frames()) };
                }
                return None;
            };
            last = Some(extent);
        }
        last.and(self.table.lookup(span.start))
    }

    /// As [`take_span`](Self::take_span), for 1 to 1024 frames. They are joined to `previous`, the extent
    /// just below them, if one is given.
    fn take_extent(
        &self,
        span: Range<Frame>,
        floor: usize,
        usage: Usage,
        previous: Option<FrameRef>,
    ) -> Option<FrameRef> {
        let frames = Some(span.end - span.start).filter(|&frames| self.can_spare(frames, floor))?;
        // An extent is no longer than a section, so every section that it touches holds one of its ends.
        for end in [span.start, span.start + (frames - 1)] {
            let (run, is_offline) =
                (self.table.run_holding(end)?, || self.table.lookup(end).is_none());
            // The sections below a long run come online first. Otherwise the buddy would later have to step
            // over all of the run's sections with interrupts masked.
            while frames > 1 && is_offline() && self.lock().online_next_in(run).is_some() {}
            if is_offline() {
                self.lock().ensure_online(run, end);
            }
        }
        let mut buddy = self.lock();
        self.can_spare(frames, floor).then(|| buddy.alloc_span(span.clone()))??;
        let first = self.table.lookup(span.start)?;
        first.set_tag(Tag::new(usage, frames));
        // SAFETY: both extents are the caller's, and the zone is locked.
        previous.inspect(|previous| unsafe { previous.join(first) });
        Some(first)
    }
}
