//! A zone: its buddy, and the watermarks that decide which requests may take from it.
//!
//! ```text
//! free frames
//!      ^
//!      |
//! high +- background reclaim stops here, and frees go to the CPUs' lists again
//! low  +- going under this starts background reclaim, and frees go straight to the buddy
//! min  +- an ordinary request reclaims rather than go under this
//!      |  the reserve, for atomic requests
//!    0 +-
//! ```
//!
//! A request that could have used a higher zone must also leave this zone's *protection* free, on top of
//! the watermark. That keeps some low memory for the devices that can use no other.

mod cpu_lists;
mod search;

use core::ops::{DerefMut, Range};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

use cpu_lists::HIGH_BATCHES;
pub(super) use cpu_lists::{CpuLists, ListOrder, MOST_DRAIN_STEPS};

use crate::base::instrumentation::Instrumentation;
use crate::base::sync::{Locked, SpinLock};
use crate::buddy::Buddy;
use crate::ext::compaction::ScanCursors;
use crate::frame::{FrameRef, FrameTable, Run, Tag};
use crate::{AllocFlags, Frame, NodeId, Order, Platform, Usage, Zone};

/// A lower zone protects one frame for every this many in the zones above it. It is Linux's
/// `lowmem_reserve_ratio`: a terabyte above protects all of DMA32, and a gigabyte protects 4 MiB of DMA.
const PROTECTION_RATIO: usize = 256;

/// Three levels of free frames in a zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Watermarks {
    /// Only atomic requests go under this.
    pub min: usize,
    /// Going under this starts background reclaim.
    pub low: usize,
    /// Reaching this ends background reclaim.
    pub high: usize,
}

/// Selects one of a zone's [`Watermarks`], or zero.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Watermark {
    /// Only an atomic request goes down to this.
    Zero,
    Min,
    Low,
    High,
}

impl Watermark {
    /// The lowest watermark that a request may go down to.
    pub(super) fn lowest_for<P: Platform>(flags: AllocFlags) -> Self {
        if flags.is_atomic::<P>() { Self::Zero } else { Self::Min }
    }
}

/// One zone of one node: Linux's `struct zone`.
///
/// The watermarks and counts are atomic so that a request can skip a zone that has too few free frames
/// without taking its lock.
#[repr(C)]
pub(crate) struct ZoneState<P: Platform> {
    /// The most blocks that a CPU's list may hold, by [`ListOrder`]. They are zero while `is_short`
    /// is set.
    list_limits: [AtomicU8; ListOrder::COUNT],
    /// The blocks that a list takes from the buddy or returns to it at a time.
    batch_blocks: [AtomicU8; ListOrder::COUNT],
    /// Whether the zone is *short* of free frames. It is set under the low watermark and cleared at
    /// the high one. Meanwhile frees skip the CPUs' lists. On a list, the frames would be hidden
    /// from other CPUs, and any request could take them past the reserve.
    is_short: AtomicBool,
    pub(crate) zone: Zone,
    pub(crate) node: NodeId,
    /// Each CPU's lists of this zone's blocks.
    pub(super) cpu_lists: &'static [CpuLists],
    table: &'static FrameTable,
    instrumentation: &'static Instrumentation<P>,
    managed_frames: AtomicUsize,
    /// The free frames at each [`Watermark`].
    watermarks: [AtomicUsize; 4],
    /// The frames that are protected from a request, by the highest zone that it may use.
    protection: [AtomicUsize; Zone::COUNT],
    /// The frames of RAM in the zone, including those that hold the allocator's own tables.
    pub(super) present_frames: AtomicUsize,
    /// The numbers of the first frame of that RAM, and of the frame after its last.
    pub(super) bounds: [AtomicUsize; 2],
    /// This field and those after it change often. Its alignment keeps them out of the cache lines of the
    /// fields above, which every free reads.
    buddy: SpinLock<Buddy<P>, P>,
    /// A copy of the buddy's count, which changes only under its lock.
    free_frames: AtomicUsize,
    /// The number of the frame at which the next [search] starts.
    search_cursor: AtomicUsize,
    pub(crate) compaction: ScanCursors,
}

impl<P: Platform> ZoneState<P> {
    /// A zone with no memory.
    pub(super) fn new(
        zone: Zone,
        node: NodeId,
        cpu_lists: &'static [CpuLists],
        table: &'static FrameTable,
        instrumentation: &'static Instrumentation<P>,
    ) -> Self {
        Self {
            list_limits: Default::default(),
            batch_blocks: Default::default(),
            is_short: AtomicBool::new(false),
            zone,
            node,
            cpu_lists,
            table,
            instrumentation,
            managed_frames: AtomicUsize::new(0),
            watermarks: Default::default(),
            protection: Default::default(),
            present_frames: AtomicUsize::new(0),
            bounds: [AtomicUsize::new(usize::MAX), AtomicUsize::new(0)],
            buddy: SpinLock::new(Buddy::new(table, instrumentation)),
            free_frames: AtomicUsize::new(0),
            search_cursor: AtomicUsize::new(0),
            compaction: ScanCursors::new(),
        }
    }

    /// Records that the zone has the RAM of `span`, for its statistics.
    pub(super) fn add_present(&self, span: Range<Frame>) {
        self.present_frames.fetch_add(span.end - span.start, Relaxed);
        self.bounds[0].fetch_min(span.start.number(), Relaxed);
        self.bounds[1].fetch_max(span.end.number(), Relaxed);
    }

    /// Makes `run` part of this zone and frees its frames. `link` is called first, under the zone's lock.
    /// Returns the number of frames.
    ///
    /// # Safety
    ///
    /// The run lies in this zone, is unused, and has not been added before. Once `link` has returned, the run
    /// is in the frame table.
    pub(super) unsafe fn add_run(&'static self, run: &'static Run, link: impl FnOnce()) -> usize {
        run.zone_state.set(core::ptr::from_ref(self).cast());
        let mut buddy = self.lock();
        link();
        // SAFETY: by the contract.
        unsafe { buddy.add_run(run) };
        let frames = run.span().end - run.span().start;
        self.managed_frames.fetch_add(frames, Relaxed);
        frames
    }

    /// Computes the watermarks, protection and batch sizes. `above` are the higher zones of the same node,
    /// and `total` is the managed frames of the whole machine.
    pub(super) fn set_watermarks(&self, above: &[Self], total: usize) {
        let own = self.managed_frames();
        // The bursts that the reserve must absorb grow far more slowly than memory, so it follows
        // the square root, as in Linux: 1 MiB of 64 MiB, 4 MiB of 1 GiB, 128 MiB of 1 TiB.
        // A small machine spares only a 64th, or the few frames that one request needs.
        let reserve = (2 * total.isqrt()).min(total / 64).max((total / 16).min(4));
        let min = (reserve as u64 * own as u64 / total.max(1) as u64) as usize;
        // Small zones get small batches, so that all the CPUs' lists together stay a small part of them.
        let batch_frames = own / 256 / self.cpu_lists.len().max(1);
        let _locked = self.lock();
        for (mark, frames) in self.watermarks.iter().zip([0, min, min + min / 4, min + min / 2]) {
            mark.store(frames, Relaxed);
        }
        let mut frames_above = 0;
        for higher in above {
            frames_above += higher.managed_frames();
            self.protection[higher.zone as usize].store(frames_above / PROTECTION_RATIO, Relaxed);
        }
        for (blocks, order) in self.batch_blocks.iter().zip(ListOrder::ALL) {
            blocks.store(order.batch_blocks(batch_frames) as u8, Relaxed);
        }
        self.set_short(false);
    }

    #[inline]
    pub(super) fn managed_frames(&self) -> usize {
        self.managed_frames.load(Relaxed)
    }

    #[inline]
    pub(super) fn has_memory(&self) -> bool {
        self.managed_frames() > 0
    }

    /// The frames in the buddy. Those on the CPUs' lists do not count.
    #[inline]
    pub(crate) fn free_frames(&self) -> usize {
        self.free_frames.load(Relaxed)
    }

    #[inline]
    pub(crate) fn watermark(&self, mark: Watermark) -> usize {
        self.watermarks[mark as usize].load(Relaxed)
    }

    /// The frames that are protected from a request that may use zones up to `highest`.
    #[inline]
    pub(super) fn protection(&self, highest: Zone) -> usize {
        self.protection[highest as usize].load(Relaxed)
    }

    /// The frames that must stay free after a request with `flags` that may go down to `mark`.
    #[inline]
    pub(crate) fn floor(&self, mark: Watermark, flags: AllocFlags) -> usize {
        self.watermark(mark) + self.protection(flags.highest_zone())
    }

    /// Whether taking `frames` would leave at least `floor` free. It takes no lock.
    #[inline]
    pub(crate) fn can_spare(&self, frames: usize, floor: usize) -> bool {
        self.free_frames() >= floor.saturating_add(frames)
    }

    /// The runs of this zone, lowest first.
    pub(super) fn runs(&self) -> impl Iterator<Item = &'static Run> + use<P> {
        let this = (self.zone, self.node);
        self.table.runs().filter(move |run| (run.zone, run.node) == this)
    }

    /// The managed frames of this zone, lowest first, with adjacent runs merged.
    pub(crate) fn spans(&self) -> impl Iterator<Item = Range<Frame>> + use<P> {
        let mut runs = self.runs().map(Run::span).peekable();
        core::iter::from_fn(move || {
            let mut span = runs.next()?;
            while let Some(next) = runs.next_if(|next| next.start == span.end) {
                span.end = next.end;
            }
            Some(span)
        })
    }

    /// The spans in which `frames` consecutive frames may lie, for a search that goes once round the zone:
    /// first those where they start at `cursor` or above, and then the rest. Some may be empty.
    pub(crate) fn spans_from(
        &self,
        cursor: Frame,
        frames: usize,
    ) -> impl Iterator<Item = Range<Frame>> {
        let halves = [cursor..Frame::MAX, Frame::new(0)..cursor.saturating_add(frames - 1)];
        halves.into_iter().flat_map(|half| {
            self.spans().map(move |span| span.start.max(half.start)..span.end.min(half.end))
        })
    }

    /// Takes a block of `order` from the buddy, keeps its first `frames`, and frees the rest. It fails if that
    /// would leave the zone under `mark`.
    #[inline]
    pub(super) fn alloc_from_buddy(
        &self,
        order: Order,
        frames: usize,
        flags: AllocFlags,
        mark: Watermark,
    ) -> Option<FrameRef> {
        let floor = self.floor(mark, flags);
        let mut buddy = self.can_spare(frames, floor).then(|| self.lock())?;
        // Another CPU may have taken frames before the lock was taken.
        if buddy.free_frames() < floor + frames {
            return None;
        }
        let (block, _) = buddy.alloc(order, order, flags.mobility())?;
        if frames < order.frames() {
            block.set_tag(Tag::new(Usage::CpuList, frames));
            // SAFETY: the rest of the block has just left the buddy, and nobody else has it.
            unsafe { buddy.free_span(block.end()..block.frame + order.frames()) };
        }
        Some(block)
    }

    /// Gives an extent to the buddy, where it merges with its free neighbours.
    ///
    /// # Safety
    ///
    /// The extent is in this zone and belongs to the caller. It is on no list, and is not used again.
    #[inline]
    pub(super) unsafe fn free_to_buddy(&self, first: FrameRef, frames: usize) {
        let mut buddy = self.lock();
        if first.frame.number() < self.search_cursor.load(Relaxed) {
            self.search_cursor.store(first.frame.number(), Relaxed);
        }
        // SAFETY: by the contract.
        unsafe { buddy.free_extent(first, frames) };
    }

    /// Locks the zone, and gives its buddy. Unlocking updates what depends on the number of free frames.
    #[inline]
    pub(crate) fn lock(&self) -> impl DerefMut<Target = Locked<'_, Buddy<P>, P>> {
        scopeguard::guard(self.buddy.lock(), |buddy| self.set_free_frames(buddy.free_frames()))
    }

    #[inline]
    fn set_free_frames(&self, free_frames: usize) {
        self.free_frames.store(free_frames, Relaxed);
        // `is_short` is written only when it changes, since every CPU reads its cache line on every free.
        let is_short = self.is_short.load(Relaxed);
        let mark = if is_short { Watermark::High } else { Watermark::Low };
        if (free_frames < self.watermark(mark)) != is_short {
            self.set_short(!is_short);
        }
    }

    #[cold]
    fn set_short(&self, is_short: bool) {
        self.is_short.store(is_short, Relaxed);
        let batches = if is_short { 0 } else { HIGH_BATCHES as u8 };
        for (limit, batch) in self.list_limits.iter().zip(&self.batch_blocks) {
            limit.store(batches * batch.load(Relaxed), Relaxed);
        }
    }
}
