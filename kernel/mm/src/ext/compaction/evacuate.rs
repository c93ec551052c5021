//! One pass of compaction over one zone: finding ranges to empty, and moving their frames into holes.
//!
//! A range is emptied one aligned block at a time. The block's free frames are *isolated* first, which
//! means that compaction allocates them, so that nothing new is put there meanwhile. Each frame whose
//! contents have been moved is isolated too. At the end they are all freed together, and merge.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::mover::{Label, MAX_MOVERS, Move, Mover, MoverId};
use crate::base::list::Stack;
use crate::base::units::Shape;
use crate::frame::Descriptor;
use crate::page::zone::{Watermark, ZoneState};
use crate::page::{PageAllocator, Pages};
use crate::{AllocFlags, Event, Frame, Order, Platform, Zone};

/// The frames that a mover is asked about at once. Each batch may cost the mover two TLB shootdowns, and
/// each entry takes 72 bytes of stack.
const BATCH: usize = 32;

/// What compaction has done since boot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CompactionStats {
    /// The blocks that it has emptied.
    pub blocks: usize,
    /// The blocks that it began on and could not empty.
    pub abandoned: usize,
    /// The frames that it has moved.
    pub moved: usize,
    /// The frames that their owners refused to move, or no longer had.
    pub refused: usize,
}

/// What a frame was when it was looked at. No lock is taken to look, so it may have changed since.
enum FrameState {
    /// Part of this free block.
    Free(Range<Frame>),
    Movable(Label),
    Unmovable,
}

/// What a scan did with one range.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    /// The range was free already, or held an unmovable frame.
    Skipped,
    Emptied,
    /// Some frame could not be moved after all.
    Abandoned,
}

/// The parts of a block that compaction has isolated so far. Dropping it frees them.
struct Isolated<P: Platform> {
    pages: &'static PageAllocator<P>,
    parts: Stack<Descriptor>,
    frames: usize,
}

impl<P: Platform> Isolated<P> {
    fn add(&mut self, part: Pages<'static, P>) {
        self.frames += part.frames();
        let first = part.frame_ref(0);
        part.into_raw();
        // SAFETY: the frames are ours, and are on no list.
        unsafe { self.parts.push(first.descriptor_ptr()) };
    }
}

impl<P: Platform> Drop for Isolated<P> {
    fn drop(&mut self) {
        while let Some(descriptor) = self.parts.pop() {
            // SAFETY: `add` took over the extent. It goes to the buddy because on a CPU's list it would not merge.
            unsafe { self.pages.free_to_buddy(self.pages.resolve(descriptor)) };
        }
    }
}

/// Compaction at work in one zone, under the reclaim lock: Linux's `compact_control`.
pub(super) struct Pass<P: Platform> {
    pub(super) pages: &'static PageAllocator<P>,
    pub(super) zone: &'static ZoneState<P>,
    pub(super) movers: [Option<&'static dyn Mover<P>>; MAX_MOVERS],
    pub(super) stats: CompactionStats,
    /// Free blocks of this order or larger are not broken up for holes.
    pub(super) kept_order: Option<Order>,
    /// The range that is being emptied, which supplies no holes.
    pub(super) range: Range<Frame>,
}

impl<P: Platform> Pass<P> {
    /// Makes both scans start again from the ends of the zone.
    pub(super) fn restart_scans(&self) {
        self.zone.compaction.next_range.store(0, Relaxed);
        self.zone.compaction.last_hole.store(usize::MAX, Relaxed);
    }

    /// Goes once round the zone, and tries to empty each range of `shape` that holds no unmovable frame. It
    /// stops when `goes_on` returns false for a range's outcome, or when too few holes are left.
    pub(super) fn scan(&mut self, shape: Shape, goes_on: &mut dyn FnMut(Outcome) -> bool) {
        self.kept_order = shape.order();
        let (zone, cursor) = (self.zone, &self.zone.compaction.next_range);
        // A range's own free frames, and the holes for its other frames, add up to its length.
        let has_holes = || {
            zone.can_spare(shape.frames, zone.watermark(Watermark::Min))
                && frames_in_smaller_blocks(zone, shape) >= shape.frames
        };
        if !has_holes() {
            return;
        }
        for span in zone.spans_from(Frame::new(cursor.load(Relaxed)), shape.frames) {
            // No frame from the start of the range up to `checked_until` is unmovable.
            let (mut from, mut checked_until) = (span.start, span.start);
            while let Some(range) = shape.lowest_from(from).filter(|range| range.end <= span.end) {
                let checked = self.count_movable(checked_until.max(range.start)..range.end);
                checked_until = checked.err().unwrap_or(range.end);
                let outcome;
                (outcome, from) = match checked {
                    Ok(_) => self.evacuate_range(range),
                    Err(unmovable) => (Outcome::Skipped, unmovable + 1),
                };
                cursor.store(from.number(), Relaxed);
                if !goes_on(outcome) || outcome != Outcome::Skipped && !has_holes() {
                    return;
                }
            }
        }
    }

    /// Empties `range`. Also returns the lowest frame at which the next range may start.
    pub(super) fn evacuate_range(&mut self, range: Range<Frame>) -> (Outcome, Frame) {
        self.range = range.clone();
        let (mut next, blocks_before) = (range.start, self.stats.blocks);
        while next < range.end {
            let order = Order::largest_at(next, range.end - next);
            if let Err(stuck) = self.evacuate_block(next, order) {
                return (Outcome::Abandoned, stuck + 1);
            }
            next = next + order.frames();
        }
        (if self.stats.blocks == blocks_before { Outcome::Skipped } else { Outcome::Emptied }, next)
    }

    /// Makes the block of `order` at `frame` free. If it cannot, the error is a frame that is in the way, or
    /// else the block's last frame.
    fn evacuate_block(&mut self, frame: Frame, order: Order) -> Result<(), Frame> {
        let block = frame..frame + order.frames();
        let frames = self.count_movable(block.clone())?;
        if frames == 0 {
            return Ok(());
        }
        self.pages.trace(|| Event::Vacating { frame, order, frames });
        let mut isolated = Isolated { pages: self.pages, parts: Stack::default(), frames: 0 };
        self.isolate_free_frames(block.clone(), &mut isolated);
        let mut movers = self.movers.into_iter().flatten().enumerate();
        let moved = movers.try_for_each(|(id, mover)| {
            self.move_frames(block.clone(), (MoverId(id), mover), &mut isolated)
        });
        // Owners may have freed some frames themselves meanwhile.
        self.isolate_free_frames(block.clone(), &mut isolated);
        let is_free = isolated.frames == order.frames();
        drop(isolated);
        *(if is_free { &mut self.stats.blocks } else { &mut self.stats.abandoned }) += 1;
        self.pages.trace(|| Event::Vacated { frame, order, is_free });
        if is_free { Ok(()) } else { moved.and(Err(frame + (order.frames() - 1))) }
    }

    fn isolate_free_frames(&self, block: Range<Frame>, isolated: &mut Isolated<P>) {
        for (frame, state) in self.contents(block.clone()) {
            let FrameState::Free(free) = state else { continue };
            if let Some(part) = self.take(frame..free.end.min(block.end)) {
                isolated.add(part);
            }
        }
    }

    /// Moves one owner's frames out of `block`, a batch at a time. It gives up after a batch in which any frame
    /// had to stay, and returns the last such frame.
    fn move_frames(
        &mut self,
        mut block: Range<Frame>,
        (id, mover): (MoverId, &dyn Mover<P>),
        isolated: &mut Isolated<P>,
    ) -> Result<(), Frame> {
        let pages = self.pages;
        loop {
            let blank = |_| Move::new(block.start, Label { mover: id, key: 0 });
            let mut batch: [Move<P>; BATCH] = core::array::from_fn(blank);
            let owned = self.contents(block.clone()).filter_map(|(frame, state)| match state {
                FrameState::Movable(label) if label.mover == id => Some(Move::new(frame, label)),
                _ => None,
            });
            let count = batch.iter_mut().zip(owned).map(|(entry, it)| *entry = it).count();
            let moves = &mut batch[..count];
            let Some(last) = moves.last() else { return Ok(()) };
            block.start = last.frame() + 1;

            mover.freeze(moves);
            moves.iter_mut().try_for_each(|it| it.copy(|| self.take_hole()));
            mover.repoint(moves);

            let mut stuck = None;
            for it in moves {
                let from = it.frame();
                match it.new.take().map(|new| new.into_unique()) {
                    // The owner kept no handle to the copy.
                    Some(Ok(unused)) => unused.free_direct(),
                    Some(Err(new)) => {
                        self.stats.moved += 1;
                        pages.trace(|| Event::Moved { from, to: new.frame() });
                    }
                    None => {}
                }
                match it.old.take().map(|old| old.into_unique()) {
                    Some(Ok(old)) => isolated.add(old),
                    // Someone still has a handle to the old frame.
                    Some(Err(_)) => stuck = Some(from),
                    None => {
                        stuck = Some(from);
                        self.stats.refused += 1;
                        pages.trace(|| Event::MoveRefused { frame: from });
                    }
                }
            }
            stuck.map_or(Ok(()), Err)?;
        }
    }

    /// Takes the next hole going down the zone, and starts again from the top if there is none.
    fn take_hole(&self) -> Option<Pages<'static, P>> {
        let cursor = &self.zone.compaction.last_hole;
        let last = Frame::new(cursor.load(Relaxed));
        let halves = [Frame::new(0)..last, last..Frame::MAX];
        let hole = halves.into_iter().find_map(|half| self.take_highest_hole(half))?;
        cursor.store(hole.frame().number(), Relaxed);
        Some(hole)
    }

    fn take_highest_hole(&self, mut within: Range<Frame>) -> Option<Pages<'static, P>> {
        let kept_frames = self.kept_order.map_or(usize::MAX, Order::frames);
        while !within.is_empty() {
            let span = self.zone.spans().take_while(|span| span.start < within.end).last()?;
            within.end = within.end.min(span.end);
            while within.end > within.start.max(span.start) {
                let frame = Frame::new(within.end.number() - 1);
                within.end = match self.state_of(frame) {
                    _ if self.range.contains(&frame) => self.range.start,
                    FrameState::Free(free) if free.end - free.start >= kept_frames => free.start,
                    FrameState::Free(_) => {
                        let hole = self.take(frame..frame + 1);
                        // The scan goes on only if another CPU took this frame, and the zone has more to spare.
                        if hole.is_some()
                            || !self.zone.can_spare(1, self.zone.watermark(Watermark::Min))
                        {
                            return hole;
                        }
                        frame
                    }
                    _ => frame,
                };
            }
        }
        None
    }

    /// Allocates free `frames` of the zone. The zone's protection does not apply, because compaction frees as
    /// many frames as it takes.
    fn take(&self, frames: Range<Frame>) -> Option<Pages<'static, P>> {
        let flags = match self.zone.zone {
            Zone::Dma => AllocFlags::DMA,
            Zone::Dma32 => AllocFlags::DMA32,
            _ => AllocFlags::KERNEL,
        };
        self.pages.alloc_range_at(frames, flags | AllocFlags::NO_RETRY).ok()
    }

    /// The number of movable frames in `span`, or as the error its first unmovable frame.
    fn count_movable(&self, span: Range<Frame>) -> Result<usize, Frame> {
        self.contents(span).try_fold(0, |movable, (frame, state)| match state {
            FrameState::Free(_) => Ok(movable),
            FrameState::Movable(_) => Ok(movable + 1),
            FrameState::Unmovable => Err(frame),
        })
    }

    /// Each used frame and each free block of `span`, which is in the zone, with the frame where it was found.
    fn contents(&self, mut span: Range<Frame>) -> impl Iterator<Item = (Frame, FrameState)> {
        core::iter::from_fn(move || {
            let frame = Some(span.start).filter(|&frame| frame < span.end)?;
            let state = self.state_of(frame);
            span.start = if let FrameState::Free(free) = &state { free.end } else { frame + 1 };
            Some((frame, state))
        })
    }

    /// The state of `frame`, which is managed.
    fn state_of(&self, frame: Frame) -> FrameState {
        let free = || self.pages.table.free_span_holding(frame).map(FrameState::Free);
        let movable = self.pages.label_of(frame).map(FrameState::Movable);
        movable.or_else(free).unwrap_or(FrameState::Unmovable)
    }
}

/// The free frames of `zone` that are in blocks too small for `shape`.
pub(super) fn frames_in_smaller_blocks<P: Platform>(zone: &ZoneState<P>, shape: Shape) -> usize {
    let stats = zone.stats();
    stats.free_frames - shape.order().map_or(0, |order| stats.free_frames_from(order))
}
