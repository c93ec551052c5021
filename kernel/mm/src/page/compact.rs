//! Compaction: turning scattered free frames into large blocks, by moving the frames between them.
//!
//! As in Linux, two searches work towards each other in each zone. One goes up, looking for a block
//! in which every frame is free or [movable](super::Mover). The other goes down, looking for holes
//! to move those frames into:
//!
//! ```text
//! before   | m . m m | m X . m | . m m . | m . m . |     m movable   X fixed   . free
//!            ->                                 <-
//! after    | . . . . | m X . m | . m m m | m m m m |
//! ```
//!
//! So a frame seldom moves twice. Each search goes on from where it last stopped, and wraps round at
//! the end of the zone. A frame never leaves its zone or its node, and a free block as large as the one wanted is
//! never broken up to make another.
//!
//! It runs under the walk lock, like reclaim. The rest of the allocator reaches it only through a
//! pointer that [`register_mover`](PageAllocator::register_mover) sets, so a kernel with no mover
//! links none of it.

use core::alloc::Layout;
use core::fmt;
use core::ops::Range;
use core::ptr::NonNull;

use super::movable::{MAX_MOVERS, Mover, MoverId};
use super::vacate::{CompactionStats, Holes, Job};
use super::zone::{Depth, ZoneState};
use super::{PageAllocator, Pressure};
use crate::base::sync::SpinLock;
use crate::reclaim::ReclaimGuard;
use crate::{AllocFlags, CannotWait, Frame, Mobility, Order, Platform, Zone};

/// The pageblocks that one gentle turn looks at in each zone: a few thousand loads, as a rule.
const GENTLE_LOOKS: usize = 64;

/// Gentle turns are sat out after a block could not be emptied, since its owners may go on refusing.
/// The rest doubles with each failure in a row, up to this.
const LONGEST_REST: usize = 64;

/// Why a mover could not be registered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MoverError {
    /// [`MAX_MOVERS`] are registered already.
    TooMany,
    /// There is no memory for compaction's own state.
    OutOfMemory,
}

impl fmt::Display for MoverError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooMany => write!(f, "{MAX_MOVERS} movers are registered already"),
            Self::OutOfMemory => f.write_str("out of memory"),
        }
    }
}

impl core::error::Error for MoverError {}

type IsServed<'a> = &'a mut dyn FnMut() -> bool;

pub(super) struct Compactor<P: Platform> {
    pages: &'static PageAllocator<P>,
    /// Always [`Self::serve`].
    serve: fn(&Self, usize, AllocFlags, usize, IsServed, &ReclaimGuard) -> bool,
    state: SpinLock<State<P>, P>,
}

struct State<P: Platform> {
    movers: [Option<&'static dyn Mover<P>>; MAX_MOVERS],
    is_automatic: bool,
    turns_to_rest: usize,
    last_rest: usize,
    stats: CompactionStats,
    /// Where each zone's searches stopped: that for blocks, and that for holes.
    places: &'static mut [(Frame, Frame)],
}

/// The two ends of any zone.
const ENDS: (Frame, Frame) = (Frame::new(0), Frame::new(usize::MAX));

impl<P: Platform> PageAllocator<P> {
    /// Registers an owner of movable frames, for good. From then on a request for several frames
    /// that may wait compacts before it asks any shrinker, and again as they free memory.
    pub fn register_mover(
        &'static self,
        mover: &'static dyn Mover<P>,
    ) -> Result<MoverId, MoverError> {
        let new = || Compactor::new(self).ok_or(MoverError::OutOfMemory);
        let compactor = self.compactor().map_or_else(new, Ok)?;
        // Of two that were made at once, the first stays.
        let compactor = self.state.compactor.call_once(|| compactor);
        let movers = &mut compactor.state.lock().movers;
        let index = movers.iter().position(Option::is_none).ok_or(MoverError::TooMany)?;
        movers[index] = Some(mover);
        Ok(MoverId(index))
    }

    /// Makes as many free pageblocks as can be made, in every zone, and returns how many.
    pub fn compact(&self) -> Result<usize, CannotWait> {
        let mut walk = self.reclaimer().lock()?;
        self.empty_layers(Pressure::Critical, &mut walk);
        Ok(self.in_each_zone(&walk, |job| {
            (job.next_block, job.last_hole) = ENDS;
            make_blocks(job, Order::PAGEBLOCK, Effort::ALL)
        }))
    }

    /// The background task's share: call it after [`balance`](Self::balance). In each zone that has
    /// most of its free memory in pieces, it tries to empty one pageblock. Returns how many it did.
    pub fn compact_gently(&self) -> Result<usize, CannotWait> {
        let Some(compactor) = self.compactor().filter(|_| self.is_compacting()) else {
            return Ok(0);
        };
        let (walk, mut state) = (self.reclaimer().lock()?, compactor.state.lock());
        if state.turns_to_rest > 0 {
            state.turns_to_rest -= 1;
            return Ok(0);
        }
        let abandoned = state.stats.abandoned;
        drop(state);
        let made = self.in_each_zone(&walk, |job| {
            let (free, order) = (job.zone.free_frames(), Order::PAGEBLOCK);
            if free < job.zone.marks().high + order.frames() || 2 * in_pieces(job, order) <= free {
                return 0;
            }
            make_blocks(job, order, Effort { looks: GENTLE_LOOKS, tries: 1, blocks: 1 })
        });
        let state = &mut *compactor.state.lock();
        let has_failed = state.stats.abandoned > abandoned;
        state.last_rest = if has_failed { (2 * state.last_rest).clamp(1, LONGEST_REST) } else { 0 };
        state.turns_to_rest = state.last_rest;
        Ok(made)
    }

    /// Moves everything out of the block of `order` that holds `frame`, and says whether that left it
    /// free. Another CPU may take it at once.
    pub fn vacate(&self, frame: Frame, order: Order) -> Result<bool, CannotWait> {
        let (walk, first) = (self.reclaimer().lock()?, frame.align_down(order));
        let (Some(compactor), Some(run)) = (self.compactor(), self.table.run_holding(first)) else {
            return Ok(false);
        };
        // Free frames on a CPU's list would be in the way.
        if order > Order::MIN {
            self.drain_lists(Pressure::Critical);
        }
        let holes = Holes { smaller_than: usize::MAX, outside: first..first + order.frames() };
        Ok(compactor
            .in_zone(compactor.pages.zone_of(run), &walk, |job| job.vacate(first, order, &holes)))
    }

    /// Stops requests and [`compact_gently`](Self::compact_gently) from compacting, once a mover is
    /// registered. [`compact`](Self::compact) and [`vacate`](Self::vacate) still work.
    pub fn stop_compacting(&self) {
        self.compactor().inspect(|compactor| compactor.state.lock().is_automatic = false);
    }

    /// Undoes [`stop_compacting`](Self::stop_compacting).
    pub fn start_compacting(&self) {
        self.compactor().inspect(|compactor| compactor.state.lock().is_automatic = true);
    }

    /// Whether requests compact before they fail.
    pub fn is_compacting(&self) -> bool {
        self.compactor().is_some_and(|compactor| compactor.state.lock().is_automatic)
    }

    /// What compaction has done so far.
    pub fn compaction_stats(&self) -> CompactionStats {
        self.compactor().map(|compactor| compactor.state.lock().stats).unwrap_or_default()
    }

    /// Compacts for a request of `frames` until it `is_served`, and says whether it is. `turn` is
    /// how often the shrinkers have been asked for it, or zero if this is its last chance.
    #[inline]
    pub(super) fn compact_for(
        &self,
        frames: usize,
        flags: AllocFlags,
        turn: usize,
        is_served: IsServed,
        walk: &ReclaimGuard,
    ) -> bool {
        self.compactor().is_some_and(|it| (it.serve)(it, frames, flags, turn, is_served, walk))
    }

    #[inline]
    fn compactor(&self) -> Option<&'static Compactor<P>> {
        self.state.compactor.get().copied()
    }

    fn in_each_zone(&self, walk: &ReclaimGuard, work: impl Fn(&mut Job<P>) -> usize) -> usize {
        let Some(compactor) = self.compactor() else { return 0 };
        compactor.pages.all_zones().map(|zone| compactor.in_zone(zone, walk, &work)).sum()
    }
}

impl<P: Platform> Compactor<P> {
    fn new(pages: &'static PageAllocator<P>) -> Option<&'static Self> {
        let zones = pages.all_zones().count();
        let layout = Layout::array::<(Frame, Frame)>(zones).ok()?;
        let places = pages.permanent_bytes(layout, AllocFlags::KERNEL).ok()?.cast();
        // SAFETY: the room is new, lasts for ever, and is written before it is borrowed.
        let places = unsafe {
            (0..zones).for_each(|zone| places.add(zone).write(ENDS));
            NonNull::slice_from_raw_parts(places, zones).as_mut()
        };
        let stats = CompactionStats::default();
        let state = State {
            movers: [None; MAX_MOVERS],
            is_automatic: true,
            turns_to_rest: 0,
            last_rest: 0,
            stats,
            places,
        };
        let this = Self { pages, serve: Self::serve, state: SpinLock::new(state) };
        Some(pages.permanent().ok()?.write(this))
    }

    /// Gives `work` a job in `zone`. The job has copies of the state, since no spin lock may be held
    /// meanwhile; the walk lock keeps others from changing it.
    fn in_zone<R>(
        &self,
        zone: &'static ZoneState<P>,
        _: &ReclaimGuard,
        work: impl FnOnce(&mut Job<P>) -> R,
    ) -> R {
        let index = zone.node.index() * Zone::COUNT + zone.zone as usize;
        let state = self.state.lock();
        let (State { movers, stats, .. }, (next_block, last_hole)) = (&*state, state.places[index]);
        let mut job =
            Job { pages: self.pages, zone, movers: *movers, stats: *stats, next_block, last_hole };
        drop(state);
        let result = work(&mut job);
        let state = &mut *self.state.lock();
        (state.stats, state.places[index]) = (job.stats, (job.next_block, job.last_hole));
        result
    }

    /// The body of [`PageAllocator::compact_for`].
    fn serve(
        &self,
        frames: usize,
        flags: AllocFlags,
        turn: usize,
        is_served: IsServed,
        walk: &ReclaimGuard,
    ) -> bool {
        // A search may cover the whole zone, and there may be a turn for each frame in it.
        let is_due = turn == 0 || turn.is_power_of_two();
        if frames == 1
            || !is_due
            || flags.contains(AllocFlags::NO_RETRY)
            || !self.pages.is_compacting()
        {
            return false;
        }
        let top = self.pages.best_zone(flags);
        self.pages.zones_for(flags).any(|zone| {
            // Compaction frees nothing, so it cannot help where too little is free.
            let has_enough = || zone.free_frames() >= zone.floor(Depth::Min, top) + frames;
            self.in_zone(zone, walk, |job| match Order::holding(frames) {
                Some(order) => serve_block(job, order, &has_enough, is_served),
                None => serve_run(job, frames, &has_enough, is_served),
            })
        })
    }
}

/// When to stop: after looking at, beginning on, or emptying this many blocks.
struct Effort {
    looks: usize,
    tries: usize,
    blocks: usize,
}

impl Effort {
    const ALL: Self = Self { looks: usize::MAX, tries: usize::MAX, blocks: usize::MAX };
}

/// Goes once round the zone from where the last search stopped, emptying blocks of `order`. Returns how many.
fn make_blocks<P: Platform>(job: &mut Job<P>, order: Order, effort: Effort) -> usize {
    let (zone, mut tries, mut made) = (job.zone, 0, 0);
    // The block's own free frames, and the holes for its others, add up to a block's worth.
    let has_room = |job: &Job<P>| {
        in_pieces(job, order).min(zone.free_frames().saturating_sub(zone.marks().min))
            >= order.frames()
    };
    if !has_room(job) {
        return 0;
    }
    let lap = blocks_in(job, job.next_block..ENDS.1, order).chain(blocks_in(
        job,
        ENDS.0..job.next_block,
        order,
    ));
    for block in lap.take(effort.looks) {
        job.next_block = block.end;
        if job.cost(block.clone()).is_some_and(|frames| frames > 0) {
            let (first, smaller_than) = (block.start, order.frames());
            made += usize::from(job.vacate(first, order, &Holes { smaller_than, outside: block }));
            tries += 1;
            if made == effort.blocks || tries == effort.tries || !has_room(job) {
                break;
            }
        }
    }
    made
}

fn serve_block<P: Platform>(
    job: &mut Job<P>,
    least: Order,
    has_enough: &dyn Fn() -> bool,
    is_served: IsServed,
) -> bool {
    // It takes more than one turn only if another CPU gets the block first, or if the request wants
    // more alignment than its size shows. That is why it asks for an order that the zone lacks.
    while has_enough() {
        let lacking = Order::all().rev().take_while(|&order| free_blocks(job, order) == 0).last();
        let Some(order) = lacking.map(|order| order.max(least)) else { break };
        if make_blocks(job, order, Effort { blocks: 1, ..Effort::ALL }) == 0 {
            break;
        }
        if is_served() {
            return true;
        }
    }
    false
}

/// For more than the largest block: slides a window up the zone, and empties it wherever that can be
/// done. Only the request knows which of those places is aligned well enough.
fn serve_run<P: Platform>(
    job: &mut Job<P>,
    frames: usize,
    has_enough: &dyn Fn() -> bool,
    is_served: IsServed,
) -> bool {
    let (order, mut movable) = (Order::PAGEBLOCK, ENDS.0..ENDS.0);
    let mut emptied_until = ENDS.0;
    job.last_hole = ENDS.1;
    for block in blocks_in(job, ENDS.0..ENDS.1, order).take_while(|_| has_enough()) {
        if job.cost(block.clone()).is_none() {
            continue;
        }
        movable = if movable.end == block.start { movable.start } else { block.start }..block.end;
        if movable.end - movable.start < frames {
            continue;
        }
        let window = Frame::new(movable.end.number() - frames).align_down(order)..movable.end;
        let mut unemptied = blocks_in(job, window.start.max(emptied_until)..window.end, order);
        let holes = Holes { smaller_than: usize::MAX, outside: window };
        match unemptied.find(|block| !job.vacate(block.start, order, &holes)) {
            Some(stuck) => movable.start = stuck.end,
            None if is_served() => return true,
            None => emptied_until = movable.end,
        }
    }
    false
}

/// The aligned blocks of `order` that start in the zone's part of `span`, lowest first.
fn blocks_in<P: Platform>(
    job: &Job<P>,
    span: Range<Frame>,
    order: Order,
) -> impl Iterator<Item = Range<Frame>> + use<P> {
    job.runs().flat_map(move |run| {
        let first = run.start.max(span.start).min(run.end).number();
        let starts = first.next_multiple_of(order.frames())..run.end.min(span.end).number();
        starts.step_by(order.frames()).map(Frame::new).map(move |at| at..at + order.frames())
    })
}

fn free_blocks<P: Platform>(job: &Job<P>, order: Order) -> usize {
    job.zone.with_buddy(|buddy| Mobility::all().map(|kind| buddy.free_blocks(kind, order)).sum())
}

/// The zone's free frames that are in blocks smaller than `order`.
fn in_pieces<P: Platform>(job: &Job<P>, order: Order) -> usize {
    let smaller = Order::all().take(order.index());
    smaller.map(|order| free_blocks(job, order) * order.frames()).sum()
}
