//! Compaction: turning scattered free frames into large free ranges, by moving the frames between them.
//!
//! # The problem
//!
//! One frame in use keeps a whole block from merging, so a request for several frames can fail while much
//! memory is free. Some frames can be moved, if their owner registers a [`Mover`] that updates every
//! reference to them.
//!
//! # The two scans
//!
//! As in Linux, two scans work towards each other in each zone. One goes up, looking for a range of the wanted
//! shape in which every frame is free or movable. The other goes down, looking for *holes*, which are free
//! frames to move those into:
//!
//! ```text
//! before   | m . m m | m X . m | . m m . | m . m . |     m movable   X unmovable   . free
//!            ->                                 <-
//! after    | . . . . | m X . m | . m m m | m m m m |
//! ```
//!
//! So a frame seldom moves twice. Each scan goes on from where it last stopped, and wraps round at the end of
//! the zone. A frame never leaves its zone or its node. A free block that is as large as the one wanted is
//! never broken up to make another.
//!
//! # Locks
//!
//! Compaction runs under the reclaim lock, so only one task compacts at a time. It holds no spin lock while
//! it calls a mover.
//!
//! # Rejected: a reverse map
//!
//! Linux finds every mapping of a page itself. That needs knowledge of page tables, which this crate does
//! not have. So the owner does it, and the allocator keeps only a [`Label`] that leads back to the owner.

mod evacuate;
mod mover;

use core::fmt;
use core::ops::Range;
use core::sync::atomic::AtomicUsize;

pub use evacuate::CompactionStats;
use evacuate::{Outcome, Pass, frames_in_smaller_blocks};
pub use mover::{Label, MAX_MOVERS, Move, Mover, MoverId};

use crate::base::sync::SpinLock;
use crate::base::units::Shape;
use crate::page::PageAllocator;
use crate::page::zone::{Watermark, ZoneState};
use crate::reclaim::{Pressure, ReclaimGuard};
use crate::{AllocFlags, CannotWait, Frame, Order, Platform};

/// The most pageblocks that background compaction looks at in each zone, in one call. That takes a few
/// thousand loads, as a rule.
const BACKGROUND_PAGEBLOCKS: usize = 64;

/// Background compaction backs off exponentially after it fails to empty a block, since the owners may go on
/// refusing. It skips at most this many calls.
const MAX_BACKOFF: usize = 64;

const PAGEBLOCK: Shape =
    Shape { frames: Order::PAGEBLOCK.frames(), align: Order::PAGEBLOCK.frames(), offset: 0 };

/// Why a mover could not be registered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MoverError {
    /// [`MAX_MOVERS`] are registered already.
    TooMany,
}

impl fmt::Display for MoverError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{MAX_MOVERS} movers are registered already")
    }
}

impl core::error::Error for MoverError {}

/// The frame numbers at which a zone's two scans stopped. They change only under the reclaim lock.
pub(crate) struct ScanCursors {
    /// The scan for ranges to empty goes on upwards from here.
    next_range: AtomicUsize,
    /// The scan for holes goes on downwards from here.
    last_hole: AtomicUsize,
}

impl ScanCursors {
    pub(crate) const fn new() -> Self {
        Self { next_range: AtomicUsize::new(0), last_hole: AtomicUsize::new(usize::MAX) }
    }
}

/// The registered movers of one page allocator, and the state of its compaction.
pub(crate) struct Compactor<P: Platform>(SpinLock<State<P>, P>);

struct State<P: Platform> {
    /// The allocator, once a mover has been registered. Movers are given frames that borrow it for ever.
    pages: Option<&'static PageAllocator<P>>,
    movers: [Option<&'static dyn Mover<P>>; MAX_MOVERS],
    /// Whether requests and the background task compact.
    is_automatic: bool,
    /// How many more calls background compaction will skip, and how many it skipped after the last failure.
    calls_to_skip: usize,
    backoff: usize,
    stats: CompactionStats,
}

impl<P: Platform> Compactor<P> {
    pub(crate) fn new() -> Self {
        Self(SpinLock::new(State {
            pages: None,
            movers: [None; MAX_MOVERS],
            is_automatic: true,
            calls_to_skip: 0,
            backoff: 0,
            stats: CompactionStats::default(),
        }))
    }

    /// Empties ranges of `shape` in the zones that `flags` allow, until `retry` succeeds. Returns whether it
    /// did. This is the slow path's only call into compaction.
    pub(crate) fn compact_for(
        &self,
        shape: Shape,
        flags: AllocFlags,
        retry: &mut dyn FnMut() -> bool,
        guard: &ReclaimGuard<'_>,
    ) -> bool {
        // Any free frame would have served a request for one frame with no alignment.
        let can_help = shape.frames > 1 || shape.align > 1;
        let is_wanted = can_help && !flags.contains(AllocFlags::NO_RETRY);
        let Some(pages) = self.if_automatic().filter(|_| is_wanted) else { return false };
        pages.nodes.zones_for(flags).any(|zone| {
            // Compaction frees nothing, so it cannot help where too little is free.
            let has_enough = || zone.can_spare(shape.frames, zone.floor(Watermark::Min, flags));
            let mut is_served = false;
            let mut goes_on = |outcome| {
                is_served = outcome == Outcome::Emptied && retry();
                !is_served && has_enough()
            };
            if has_enough() {
                self.run_pass(zone, guard, |pass| pass.scan(shape, &mut goes_on));
            }
            is_served
        })
    }

    /// The allocator, if it has a mover and automatic compaction is on.
    fn if_automatic(&self) -> Option<&'static PageAllocator<P>> {
        let state = self.0.lock();
        state.pages.filter(|_| state.is_automatic)
    }

    /// Runs `work` on `zone`, unless no mover is registered. The pass has a copy of the state, because no spin
    /// lock may be held meanwhile. The reclaim lock keeps other passes from changing the statistics.
    fn run_pass<R>(
        &self,
        zone: &'static ZoneState<P>,
        _: &ReclaimGuard<'_>,
        work: impl FnOnce(&mut Pass<P>) -> R,
    ) -> Option<R> {
        let state = self.0.lock();
        let (pages, movers, stats) = (state.pages?, state.movers, state.stats);
        drop(state);
        let mut pass =
            Pass { pages, zone, movers, stats, kept_order: None, range: Range::default() };
        let result = work(&mut pass);
        self.0.lock().stats = pass.stats;
        Some(result)
    }
}

/// Compaction, with the cargo feature `compaction`.
impl<P: Platform> PageAllocator<P> {
    /// Registers an owner of movable frames. It cannot be unregistered. From then on, a request for
    /// several frames that can wait compacts before it calls any of the kernel's shrinkers, and
    /// again as they free memory.
    pub fn register_mover(
        &'static self,
        mover: &'static dyn Mover<P>,
    ) -> Result<MoverId, MoverError> {
        let mut state = self.compactor.0.lock();
        let index = state.movers.iter().position(Option::is_none).ok_or(MoverError::TooMany)?;
        (state.pages, state.movers[index]) = (Some(self), Some(mover));
        Ok(MoverId(index))
    }

    /// Makes as many free pageblocks as can be made, in every zone, and returns how many.
    pub fn compact(&self) -> Result<usize, CannotWait> {
        let (mut guard, mut emptied) = (self.reclaimer().lock()?, 0);
        self.free_idle_memory(Pressure::Critical, &mut guard);
        for zone in self.nodes.zones() {
            self.compactor.run_pass(zone, &guard, |pass| {
                pass.restart_scans();
                pass.scan(PAGEBLOCK, &mut |outcome| {
                    emptied += usize::from(outcome == Outcome::Emptied);
                    true
                });
            });
        }
        Ok(emptied)
    }

    /// Does a background task's share of compaction. Call it after [`balance`](Self::balance). In each zone
    /// where most free memory is in smaller blocks, it tries to empty one pageblock. Returns how many it emptied.
    pub fn compact_gently(&self) -> Result<usize, CannotWait> {
        if !self.is_compacting() {
            return Ok(0);
        }
        let (guard, mut state) = (self.reclaimer().lock()?, self.compactor.0.lock());
        if state.calls_to_skip > 0 {
            state.calls_to_skip -= 1;
            return Ok(0);
        }
        drop(state);
        let (mut emptied, mut has_failed) = (0, false);
        for zone in self.nodes.zones() {
            let mut looked_at = 0;
            let mut goes_on = |outcome| {
                emptied += usize::from(outcome == Outcome::Emptied);
                has_failed |= outcome == Outcome::Abandoned;
                looked_at += 1;
                outcome == Outcome::Skipped && looked_at < BACKGROUND_PAGEBLOCKS
            };
            let is_fragmented = 2 * frames_in_smaller_blocks(zone, PAGEBLOCK) > zone.free_frames();
            if is_fragmented && zone.can_spare(PAGEBLOCK.frames, zone.watermark(Watermark::High)) {
                self.compactor.run_pass(zone, &guard, |pass| pass.scan(PAGEBLOCK, &mut goes_on));
            }
        }
        let mut state = self.compactor.0.lock();
        state.backoff = if has_failed { (2 * state.backoff).clamp(1, MAX_BACKOFF) } else { 0 };
        state.calls_to_skip = state.backoff;
        Ok(emptied)
    }

    /// Moves everything out of the block of `order` that holds `frame`, and returns whether that left the
    /// block free. Another CPU may allocate it at once.
    pub fn evacuate(&self, frame: Frame, order: Order) -> Result<bool, CannotWait> {
        let (guard, first) = (self.reclaimer().lock()?, frame.align_down(order));
        let Some(run) = self.table.run_holding(first) else { return Ok(false) };
        let (zone, block) = (self.zone_of(run), first..first + order.frames());
        if !zone.spans().any(|span| span.start <= block.start && block.end <= span.end) {
            return Ok(false);
        }
        // Free frames on a CPU's list cannot be moved.
        if order > Order::MIN {
            self.nodes.drain_every_cpu();
        }
        let evacuate = |pass: &mut Pass<P>| pass.evacuate_range(block).0 != Outcome::Abandoned;
        Ok(self.compactor.run_pass(zone, &guard, evacuate).unwrap_or(false))
    }

    /// Stops requests and [`compact_gently`](Self::compact_gently) from compacting.
    /// [`compact`](Self::compact) and [`evacuate`](Self::evacuate) still work.
    pub fn stop_compacting(&self) {
        self.compactor.0.lock().is_automatic = false;
    }

    /// Undoes [`stop_compacting`](Self::stop_compacting).
    pub fn start_compacting(&self) {
        self.compactor.0.lock().is_automatic = true;
    }

    /// Whether requests compact before they fail. They do not until a mover has been registered.
    pub fn is_compacting(&self) -> bool {
        self.compactor.if_automatic().is_some()
    }

    /// What compaction has done so far.
    pub fn compaction_stats(&self) -> CompactionStats {
        self.compactor.0.lock().stats
    }

    /// The label of `frame`, if it is movable at this moment.
    pub fn label_of(&self, frame: Frame) -> Option<Label> {
        Label::of(self.lookup(frame)?)
    }
}
