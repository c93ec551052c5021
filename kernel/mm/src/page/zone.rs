//! A zone: its buddy, and the marks that decide who may draw on it.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

use crate::base::sync::SpinLock;
use crate::base::watch::Watch;
use crate::buddy::Buddy;
use crate::frame::FrameTable;
use crate::{Frame, Order, Platform, Zone};

/// Three levels of free frames in a zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Watermarks {
    /// Only atomic requests go under this.
    pub min: usize,
    /// Going under this starts background reclaim.
    pub low: usize,
    /// Reaching this ends it.
    pub high: usize,
}

/// How deep into a zone one attempt may go.
#[derive(Clone, Copy)]
pub(super) enum Depth {
    Low,
    Min,
    Reserve,
}

/// For each frame that a request could have had from higher zones, a lower zone holds back one in
/// this many. It is Linux's ratio: a terabyte above shields all of DMA32, a gigabyte 4 MiB of DMA.
const PROTECTION_RATIO: usize = 256;

/// The most blocks moved to or from a CPU's list under one hold of the zone's lock: enough to make
/// the lock's cost vanish, and few enough that interrupts are not masked for long.
pub(super) const MAX_BATCH_BLOCKS: usize = 64;

/// A list is drained when it holds this many batches, so that a CPU which allocates and frees in
/// bursts of a few batches never reaches the zone.
pub(super) const HIGH_BATCHES: usize = 3;

/// One of the orders that CPUs keep lists of.
#[derive(Clone, Copy)]
pub(super) enum Listed {
    Order0,
    Order1,
    Order2,
    Order3,
    Pageblock,
}

impl Listed {
    pub(super) const COUNT: usize = 5;

    #[inline]
    pub(super) fn nth(index: usize) -> Self {
        [Self::Order0, Self::Order1, Self::Order2, Self::Order3, Self::Pageblock][index]
    }

    #[inline]
    pub(super) fn of(frames: usize) -> Option<Self> {
        Some(match frames {
            1 => Self::Order0,
            2 => Self::Order1,
            4 => Self::Order2,
            8 => Self::Order3,
            512 => Self::Pageblock,
            _ => return None,
        })
    }

    /// A run that has grown in place or been split can have a block's length without its alignment.
    #[inline]
    pub(super) fn starting_at(first: Frame, frames: usize) -> Option<Self> {
        Self::of(frames).filter(|_| first.number() & (frames - 1) == 0)
    }

    #[inline]
    pub(super) fn index(self) -> usize {
        self as usize
    }

    #[inline]
    pub(super) fn order(self) -> Order {
        Order::new(self.index())
            .filter(|_| !matches!(self, Self::Pageblock))
            .unwrap_or(Order::PAGEBLOCK)
    }

    /// The blocks in a batch, if it may be up to `frames`. Larger blocks strand more, so fewer are kept.
    fn batch_blocks(self, frames: usize) -> usize {
        let blocks = frames.max(1) >> self.order().index();
        match self {
            Self::Order0 => blocks.min(MAX_BATCH_BLOCKS),
            // A batch of one would save no visit to the zone.
            Self::Pageblock if blocks < 2 => 0,
            Self::Pageblock => blocks.min(MAX_BATCH_BLOCKS / 8),
            _ => blocks.min(MAX_BATCH_BLOCKS / 2),
        }
    }
}

/// The atomics change only under the buddy's lock. They are atomic so that a request can pass over
/// a zone that has nothing for it without taking that lock.
#[repr(C)]
pub(super) struct ZoneState<P: Platform> {
    /// The blocks that a CPU's list may hold, by [`Listed`] order. They are zero while the zone is short.
    list_limits: [AtomicU8; Listed::COUNT],
    batch_blocks: [AtomicU8; Listed::COUNT],
    /// Set under the low watermark and cleared at the high one. Meanwhile frees skip the CPUs' lists,
    /// where other CPUs could not find the frames, and any request could take them from the reserve.
    is_short: AtomicBool,
    pub(super) managed_frames: AtomicUsize,
    min: AtomicUsize,
    low: AtomicUsize,
    /// The frames held back from a request, by the highest zone it may use.
    protection: [AtomicUsize; Zone::COUNT],
    busy: Busy<P>,
}

/// What changes often. It has cache lines of its own, since every free reads the rest.
#[repr(align(64))]
struct Busy<P: Platform> {
    buddy: SpinLock<Buddy<P>, P>,
    /// A copy of the buddy's count.
    free_frames: AtomicUsize,
}

impl<P: Platform> ZoneState<P> {
    pub(super) fn new(table: &'static FrameTable, watch: &'static Watch<P>) -> Self {
        Self {
            list_limits: Default::default(),
            batch_blocks: Default::default(),
            is_short: AtomicBool::new(false),
            low: AtomicUsize::new(0),
            managed_frames: AtomicUsize::new(0),
            min: AtomicUsize::new(0),
            protection: [const { AtomicUsize::new(0) }; Zone::COUNT],
            busy: Busy {
                buddy: SpinLock::new(Buddy::new(table, watch)),
                free_frames: AtomicUsize::new(0),
            },
        }
    }

    /// Sets the marks of `zone`, which is this one, given the frames that each zone has.
    pub(super) fn tune(&self, zone: Zone, managed: &[usize; Zone::COUNT], cpus: usize) {
        let (own, total) = (managed[zone as usize], managed.iter().sum::<usize>());
        // The bursts that the reserve must absorb grow far more slowly than memory, so it follows
        // the square root, as in Linux: 0.7 MiB of 32 MiB, 4 MiB of 1 GiB, 128 MiB of 1 TiB.
        let reserve = (2 * total.isqrt()).min(total / 16);
        // Small zones get small batches, so that all the CPUs' lists stay a small part of them.
        let batch_frames = own / 256 / cpus.max(1);
        self.with_buddy(|_| {
            let min = (reserve as u64 * own as u64 / total.max(1) as u64) as usize;
            self.min.store(min, Relaxed);
            self.low.store(min + min / 4, Relaxed);
            let mut above = 0;
            for (protection, frames) in self.protection.iter().zip(managed).skip(zone as usize + 1)
            {
                above += frames;
                protection.store(above / PROTECTION_RATIO, Relaxed);
            }
            for (index, blocks) in self.batch_blocks.iter().enumerate() {
                blocks.store(Listed::nth(index).batch_blocks(batch_frames) as u8, Relaxed);
            }
            self.set_short(false);
        });
    }

    #[inline]
    pub(super) fn marks(&self) -> Watermarks {
        let min = self.min.load(Relaxed);
        Watermarks { min, low: self.low.load(Relaxed), high: min + min / 2 }
    }

    #[inline]
    pub(super) fn protection(&self, top: Zone) -> usize {
        self.protection[top as usize].load(Relaxed)
    }

    /// The free frames that must remain after a request that may use zones up to `top`.
    #[inline]
    pub(super) fn floor(&self, depth: Depth, top: Zone) -> usize {
        self.protection(top)
            + match depth {
                Depth::Low => self.low.load(Relaxed),
                Depth::Min => self.min.load(Relaxed),
                Depth::Reserve => 0,
            }
    }

    #[inline]
    pub(super) fn free_frames(&self) -> usize {
        self.busy.free_frames.load(Relaxed)
    }

    #[inline]
    pub(super) fn batch_blocks(&self, listed: Listed) -> usize {
        self.batch_blocks[listed.index()].load(Relaxed).into()
    }

    #[inline]
    pub(super) fn list_limit(&self, listed: Listed) -> usize {
        self.list_limits[listed.index()].load(Relaxed).into()
    }

    /// Runs `work` on the locked buddy, then notes where that left the zone.
    #[inline]
    pub(super) fn with_buddy<R>(&self, work: impl FnOnce(&mut Buddy<P>) -> R) -> R {
        let mut buddy = self.busy.buddy.lock();
        let result = work(&mut buddy);
        self.note(buddy.free_frames());
        result
    }

    #[inline]
    fn note(&self, free_frames: usize) {
        self.busy.free_frames.store(free_frames, Relaxed);
        // Written only on a change, since every CPU reads this line on every free.
        let is_short = self.is_short.load(Relaxed);
        let mark = if is_short { self.marks().high } else { self.low.load(Relaxed) };
        if (free_frames < mark) != is_short {
            self.set_short(!is_short);
        }
    }

    #[cold]
    fn set_short(&self, is_short: bool) {
        self.is_short.store(is_short, Relaxed);
        for (limit, batch) in self.list_limits.iter().zip(&self.batch_blocks) {
            limit.store(
                if is_short { 0 } else { HIGH_BATCHES as u8 * batch.load(Relaxed) },
                Relaxed,
            );
        }
    }
}
