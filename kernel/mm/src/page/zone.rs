//! A zone: its buddy, and the marks that decide who may draw on it.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::base::sync::SpinLock;
use crate::base::watch::Watch;
use crate::buddy::Buddy;
use crate::frame::FrameTable;
use crate::{Platform, Zone};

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

/// The most frames moved to or from a CPU's list under one hold of the zone's lock: enough to make
/// the lock's cost vanish, and few enough that interrupts are not masked for long.
pub(super) const MAX_BATCH_FRAMES: usize = 64;

/// The atomics change only under the buddy's lock. They are atomic so that a request can pass over
/// a zone that has nothing for it without taking that lock.
#[repr(C)]
pub(super) struct ZoneState<P: Platform> {
    /// `batch_frames`, or zero from when the zone falls under its low watermark until it is back at
    /// the high one. Meanwhile frees skip the CPUs' lists, where the last frames would hide, and
    /// whence anyone could take the reserve.
    list_frames: AtomicUsize,
    batch_frames: AtomicUsize,
    pub(super) managed_frames: AtomicUsize,
    min: AtomicUsize,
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
            list_frames: AtomicUsize::new(0),
            batch_frames: AtomicUsize::new(0),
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
        let batch_frames = (own / 256 / cpus.max(1)).clamp(1, MAX_BATCH_FRAMES);
        self.with_buddy(|_| {
            self.min.store((reserve as u64 * own as u64 / total.max(1) as u64) as usize, Relaxed);
            let mut above = 0;
            for (protection, frames) in self.protection.iter().zip(managed).skip(zone as usize + 1)
            {
                above += frames;
                protection.store(above / PROTECTION_RATIO, Relaxed);
            }
            self.batch_frames.store(batch_frames, Relaxed);
            self.list_frames.store(batch_frames, Relaxed);
        });
    }

    #[inline]
    pub(super) fn marks(&self) -> Watermarks {
        let min = self.min.load(Relaxed);
        Watermarks { min, low: min + min / 4, high: min + min / 2 }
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
                Depth::Low => self.marks().low,
                Depth::Min => self.marks().min,
                Depth::Reserve => 0,
            }
    }

    #[inline]
    pub(super) fn free_frames(&self) -> usize {
        self.busy.free_frames.load(Relaxed)
    }

    #[inline]
    pub(super) fn batch_frames(&self) -> usize {
        self.batch_frames.load(Relaxed)
    }

    /// The largest block that may go onto a CPU's list now.
    #[inline]
    pub(super) fn list_frames(&self) -> usize {
        self.list_frames.load(Relaxed)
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
        match self.list_frames() {
            0 if free_frames >= self.marks().high => {
                self.list_frames.store(self.batch_frames(), Relaxed)
            }
            1.. if free_frames < self.marks().low => self.list_frames.store(0, Relaxed),
            _ => {}
        }
    }
}
