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
use crate::buddy::Buddy;
use crate::frame::{FrameRef, Joins, Run, Tag};
use crate::{Frame, Order, Platform, Usage};

/// The most blocks and extents that a bounded search looks at. It covers any small heap, and keeps
/// a handler's request quick on a large one.
const MAX_SEARCH_STEPS: usize = 1024;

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
        let cursor = Frame::new(self.hot.search_cursor.load(Relaxed));
        let first = [cursor..Frame::new(usize::MAX), Frame::new(0)..cursor].into_iter().find_map(
            |starts| {
                let mut steps = if is_bounded { MAX_SEARCH_STEPS } else { usize::MAX };
                self.spans().find_map(|span| {
                    let end = span
                        .end
                        .min(Frame::new(starts.end.number().saturating_add(shape.frames - 1)));
                    self.search_span(
                        span.start.max(starts.start)..end,
                        shape,
                        floor,
                        usage,
                        &mut steps,
                    )
                })
            },
        )?;
        self.hot.search_cursor.store(first.frame.number() + shape.frames, Relaxed);
        Some(first)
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
        let extent_end =
            |start: Frame| Frame::new(start.number().saturating_add(Order::MAX.frames()));
        let mut previous = None::<FrameRef>;
        for extent in pieces(span.clone(), extent_end) {
            let has_enough = || self.can_spare(span.end - extent.start, floor);
            // An extent is no longer than a section, so every section that it touches holds one of its ends.
            let ends = [extent.start, Frame::new(extent.end.number() - 1)];
            let runs = ends.map(|end| self.table.run_holding(end));
            let is_online = ends.iter().all(|&end| self.table.lookup(end).is_some());
            if !is_online && span.end - span.start > 1 && has_enough() {
                runs.into_iter().flatten().for_each(|run| self.online_up_to(run, extent.end));
            }
            let taken = self.with_buddy(|buddy| {
                has_enough().then_some(())?;
                for (run, end) in runs.into_iter().zip(ends) {
                    buddy.ensure_online(run?, end);
                }
                buddy.alloc_span(extent.clone())?;
                let first = self.table.lookup(extent.start)?;
                let joins = previous.map_or(Joins::empty(), |_| Joins::PREVIOUS);
                first.set_joined_tag(Tag::new(usage, extent.end - extent.start), joins);
                previous
                    .inspect(|last| last.set_joined_tag(last.tag(), last.joins() | Joins::NEXT));
                Some(first)
            });
            if taken.is_none() {
                let first = previous.and(self.table.lookup(span.start))?;
                for extent in self.table.chain(first) {
                    // SAFETY: the extent was taken above, and nobody else has seen it.
                    unsafe { self.free_to_buddy(extent, extent.tag().frames()) };
                }
                return None;
            }
            previous = taken;
        }
        previous.and(self.table.lookup(span.start))
    }

    /// Brings the sections of `run` below `end` online, lowest first. If higher sections came online first,
    /// the buddy would later have to step over all of them with interrupts masked.
    fn online_up_to(&self, run: &'static Run, end: Frame) {
        let step = |buddy: &mut Buddy<P>| {
            (run.first_offline.get() < end).then(|| buddy.online_next_in(run))?
        };
        while self.with_buddy(step).is_some() {}
    }
}
