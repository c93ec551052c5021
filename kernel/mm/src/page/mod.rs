//! The page allocator: zones, watermarks, per-CPU lists and reclaim, over the buddy system.
//!
//! A request goes only as far down this list as it must:
//!
//! 1. **This CPU's list** for its zone, order and mobility. No lock.
//! 2. **A zone above its low watermark**, from the highest the flags allow downwards. A lower zone
//!    keeps an extra margin against requests that could have been served higher up.
//! 3. **A zone above its min watermark**, after asking the kernel to start background reclaim.
//!    [`ATOMIC`](AllocFlags::ATOMIC) requests ignore min: what lies under it is their reserve.
//! 4. **Reclaim**, if the caller can wait: every [`Shrinker`] and every CPU's lists give back
//!    what they hold, and the zones are tried again.
//! 5. An error, and an out-of-memory report.
//!
//! This layer needs nothing above it:
//!
//! ```
//! use quarry_mm::page::PageAllocator;
//! use quarry_mm::{AllocFlags, Order};
//! # use quarry_mm::hosted::{Hosted as MyKernel, Machine};
//! # let map = unsafe { Machine::builder().build_bare() }.unwrap().map();
//!
//! // SAFETY: nothing else uses the frames of `map`.
//! let pages = unsafe { PageAllocator::<MyKernel>::new(map) }?;
//! let before = pages.free_frames();
//!
//! let block = pages.alloc(Order::PAGEBLOCK, AllocFlags::ZERO)?;
//! assert_eq!(block.frame().number() % 512, 0);
//! let run = pages.alloc_exact(5, AllocFlags::KERNEL)?;
//! assert_eq!(pages.free_frames(), before - 512 - 5);
//!
//! drop((block, run));
//! assert_eq!(pages.free_frames(), before);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod alloc;
mod audit;
mod cpu_lists;
mod direct;
mod exact;
mod free;
mod init;
mod layers;
mod owned;
mod poison;
mod reclaim;
mod shortage;
mod stats;
mod zone;

use core::sync::atomic::{AtomicBool, AtomicUsize};

pub use audit::FrameCensus;
pub use init::InitError;
pub(crate) use layers::Walk;
pub use owned::Pages;
pub use reclaim::{MAX_SHRINKERS, Pressure, Shrinker, ShrinkerId, TooManyShrinkers};
pub use stats::{Extent, PageStats, ZoneStats};
pub use zone::Watermarks;

#[cfg(doc)]
use crate::AllocFlags;
use crate::base::sync::{SpinLock, TaskLock};
use crate::base::watch::Watch;
use crate::frame::FrameTable;
use crate::{Frame, Platform, Zone};

/// Hands out physical frames.
pub struct PageAllocator<P: Platform> {
    table: &'static FrameTable,
    watch: &'static Watch<P>,
    zones: [zone::ZoneState<P>; Zone::COUNT],
    /// The highest zone that has memory.
    top_zone: Zone,
    cpus: &'static [cpu_lists::CpuLists],
    shrinkers: SpinLock<reclaim::Shrinkers, P>,
    /// Held through reclaim, audits and the destruction of caches, which all walk the same lists
    /// with interrupts on.
    walk_lock: TaskLock,
    /// A request found every zone under its low watermark, and none has reached high since.
    low: AtomicBool,
    poison_epoch: AtomicUsize,
    reclaims: AtomicUsize,
    failures: AtomicUsize,
    usable_frames: usize,
}

impl<P: Platform> PageAllocator<P> {
    /// Where `frame` is in the platform's direct map.
    #[inline]
    pub fn address_of(&self, frame: Frame) -> *mut u8 {
        self.table.address_of(frame)
    }

    /// The managed frame that holds `address`, if it is in the direct map.
    pub fn frame_of(&self, address: *const u8) -> Option<Frame> {
        let frame = self.table.frame_at(address.addr());
        self.table.runs_in(frame..frame + 1).next().map(|_| frame)
    }

    /// How many CPUs there are lists for.
    pub fn cpu_count(&self) -> usize {
        self.cpus.len()
    }

    /// How many frames can be allocated, in all.
    #[inline]
    pub fn managed_frames(&self) -> usize {
        self.zones.iter().map(|zone| zone.managed_frames).sum()
    }

    #[cfg(test)]
    pub(crate) fn table(&self) -> &FrameTable {
        self.table
    }

    #[inline]
    fn zone(&self, zone: Zone) -> &zone::ZoneState<P> {
        &self.zones[zone as usize]
    }
}
