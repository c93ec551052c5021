//! A zone: its buddy, and the marks that decide who may draw on it.

use core::sync::atomic::AtomicBool;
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
const MAX_BATCH_FRAMES: usize = 64;

pub(super) struct ZoneState<P: Platform> {
    pub(super) buddy: SpinLock<Buddy<P>, P>,
    pub(super) managed_frames: usize,
    pub(super) marks: Watermarks,
    /// The frames held back from a request, by the highest zone it may use.
    pub(super) protection: [usize; Zone::COUNT],
    pub(super) batch_frames: usize,
    /// Set under the low watermark and cleared at the high one. Meanwhile frees skip the CPUs'
    /// lists, where the last frames would hide, and whence anyone could take the reserve.
    short: AtomicBool,
}

impl<P: Platform> ZoneState<P> {
    /// # Safety
    ///
    /// As for [`Buddy::new`].
    pub(super) unsafe fn new(
        table: &'static FrameTable,
        watch: &'static Watch<P>,
        zone: Zone,
        managed: &[usize; Zone::COUNT],
        cpus: usize,
    ) -> Self {
        let (own, total) = (managed[zone as usize], managed.iter().sum::<usize>());
        // The bursts that the reserve must absorb grow far more slowly than memory, so it follows
        // the square root, as in Linux: 0.7 MiB of 32 MiB, 4 MiB of 1 GiB, 128 MiB of 1 TiB.
        let reserve = (2 * total.isqrt()).min(total / 16);
        let min = (reserve as u64 * own as u64 / total as u64) as usize;
        let above = |top: Zone| {
            managed.iter().take(top as usize + 1).skip(zone as usize + 1).sum::<usize>()
        };
        Self {
            // SAFETY: by the contract.
            buddy: SpinLock::new(unsafe { Buddy::new(table, watch, zone) }),
            managed_frames: own,
            marks: Watermarks { min, low: min + min / 4, high: min + min / 2 },
            protection: Zone::ALL.map(|top| above(top) / PROTECTION_RATIO),
            // Small zones get small batches, so that all the CPUs' lists stay a small part of them.
            batch_frames: (own / (256 * cpus)).clamp(1, MAX_BATCH_FRAMES),
            short: AtomicBool::new(false),
        }
    }

    /// The free frames that must remain after a request that may use zones up to `top`.
    #[inline]
    pub(super) fn floor(&self, depth: Depth, top: Zone) -> usize {
        self.protection[top as usize]
            + match depth {
                Depth::Low => self.marks.low,
                Depth::Min => self.marks.min,
                Depth::Reserve => 0,
            }
    }

    #[inline]
    pub(super) fn is_short(&self) -> bool {
        self.short.load(Relaxed)
    }

    /// Runs `work` on the locked buddy, then notes where that left the zone.
    #[inline]
    pub(super) fn with_buddy<R>(&self, work: impl FnOnce(&mut Buddy<P>) -> R) -> R {
        let mut buddy = self.buddy.lock();
        let result = work(&mut buddy);
        let mark = if self.is_short() { self.marks.high } else { self.marks.low };
        // Written only on a change, since every CPU reads this line on every free.
        if (buddy.free_frames() < mark) != self.is_short() {
            self.short.store(!self.is_short(), Relaxed);
        }
        result
    }
}
