//! The page allocator: zones, watermarks, per-CPU lists and reclaim, over the buddy system.
//!
//! A request goes only as far down this list as it must:
//!
//! 1. **This CPU's list** for the best zone that the flags allow. No lock.
//! 2. **A zone above its low watermark**, from that one downwards, through this CPU's list for it if
//!    the block is small. A lower zone keeps an extra margin against requests that could have been
//!    served higher up.
//! 3. **A zone above its min watermark**, after asking the kernel to start background reclaim.
//!    [`ATOMIC`](AllocFlags::ATOMIC) requests ignore min: what lies under it is their reserve.
//! 4. **Reclaim**, if the caller can wait: the allocators give back their idle memory, and then each
//!    [`Shrinker`] is asked, until the request can be served.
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

mod add;
mod alloc;
mod audit;
mod chain;
mod contiguous;
mod cpu_lists;
mod direct;
mod exact;
mod extents;
mod free;
mod init;
mod layers;
mod owned;
mod poison;
mod reclaim;
mod shared;
mod shortage;
mod shrinker;
mod stats;
mod zone;

use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

pub use add::AddError;
pub use extents::{Extent, FrameCensus};
pub use init::InitError;
pub(crate) use layers::Walk;
pub use owned::Pages;
pub use shared::SharedPages;
pub(crate) use shrinker::Layer;
pub use shrinker::{
    Demand, MAX_SHRINKERS, Pressure, Remainder, Shrinker, ShrinkerId, TooManyShrinkers,
};
pub use stats::{PageStats, ZoneStats};
pub use zone::Watermarks;

use crate::base::sync::{SpinLock, TaskLock};
use crate::base::watch::Watch;
use crate::frame::{FrameTable, Room};
use crate::{AllocFlags, Frame, Platform, Zone, ZoneLimits};

/// Hands out physical frames.
pub struct PageAllocator<P: Platform> {
    table: FrameTable,
    watch: Watch<P>,
    cpus: &'static [cpu_lists::CpuLists],
    /// The highest [`Zone`] that has memory.
    top_zone: AtomicU8,
    managed_frames: AtomicUsize,
    zones: [zone::ZoneState<P>; Zone::COUNT],
    state: Seldom<P>,
}

/// What no ordinary request looks at.
struct Seldom<P: Platform> {
    shrinkers: SpinLock<shrinker::Shrinkers, P>,
    /// Held through reclaim, audits and the destruction of caches, which all walk the same lists
    /// with interrupts on.
    walk_lock: TaskLock<P>,
    /// Held while a file system's shrinker runs, in place of the walk lock.
    file_system_lock: TaskLock<P>,
    /// What is left of the last frames taken for the allocators' own data. Its lock also covers
    /// linking a new run.
    room: SpinLock<Room, P>,
    poisoner: spin::Once<poison::Poisoner<P>>,
    poison_epoch: AtomicUsize,
    /// A request found every zone under its low watermark, and none has reached high since.
    low: AtomicBool,
    reclaims: AtomicUsize,
    failures: AtomicUsize,
    usable_frames: AtomicUsize,
}

impl<P: Platform> PageAllocator<P> {
    /// Where `frame` is in the direct map.
    #[inline]
    pub fn address_of(&self, frame: Frame) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.table.placement.address_of(frame))
    }

    /// The managed frame that holds `address`, if it is in the direct map.
    pub fn frame_of(&self, address: *const u8) -> Option<Frame> {
        let frame = self.table.placement.frame_at(address.addr());
        self.table.run_holding(frame).map(|_| frame)
    }

    /// Where the zones end.
    pub fn zone_limits(&self) -> ZoneLimits {
        self.table.placement.zones
    }

    /// How many CPUs there are lists for.
    pub fn cpu_count(&self) -> usize {
        self.cpus.len()
    }

    /// How many frames can be allocated, in all.
    #[inline]
    pub fn managed_frames(&self) -> usize {
        self.managed_frames.load(Relaxed)
    }

    /// The highest zone that has memory and that `flags` allow.
    #[inline]
    fn best_zone(&self, flags: AllocFlags) -> Zone {
        // SAFETY: only a zone's number is ever stored there.
        let top = unsafe { core::mem::transmute::<u8, Zone>(self.top_zone.load(Relaxed)) };
        flags.highest_zone().min(top)
    }

    #[inline]
    fn zone(&self, zone: Zone) -> &zone::ZoneState<P> {
        &self.zones[zone as usize]
    }
}
