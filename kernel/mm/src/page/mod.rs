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
//!    [`Shrinker`] is asked, until the request can be served. If there is a [`Mover`], a request for
//!    several frames compacts between those steps.
//! 5. An error, and an out-of-memory report.
//!
//! With several nodes, each step tries the zones of the nearest node first.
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
mod compact;
mod contiguous;
mod cpu_lists;
mod direct;
mod exact;
mod extents;
mod free;
mod init;
mod layers;
mod lists;
mod movable;
mod nodes;
mod owned;
mod poison;
mod reclaim;
mod shared;
mod shortage;
mod stats;
mod vacate;
mod zone;

use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

pub use crate::reclaim::{
    Demand, MAX_SHRINKERS, Pressure, Remainder, Shrinker, ShrinkerId, TooManyShrinkers,
};
pub use add::AddError;
pub use compact::MoverError;
pub use extents::{Extent, FrameCensus};
pub use init::InitError;
pub use movable::{Label, MAX_MOVERS, Move, Mover, MoverId};
pub use nodes::NodeStats;
pub use owned::Pages;
pub use shared::SharedPages;
pub use stats::{PageStats, ZoneStats};
pub use vacate::CompactionStats;
pub use zone::Watermarks;

use self::zone::{ZoneState, Zones};
use crate::base::one_or_many;
use crate::base::sync::SpinLock;
use crate::base::watch::Watch;
use crate::frame::{FrameRef, FrameTable, Room, Run};
use crate::reclaim::Reclaimer;
use crate::{AllocFlags, Frame, Platform, Zone, ZoneLimits};

/// Hands out physical frames.
pub struct PageAllocator<P: Platform> {
    table: FrameTable,
    watch: Watch<P>,
    /// The highest [`Zone`] that has memory.
    top_zone: AtomicU8,
    managed_frames: AtomicUsize,
    /// Those of the first node.
    zones: Zones<P>,
    state: Seldom<P>,
}

/// What no ordinary request looks at.
struct Seldom<P: Platform> {
    reclaimer: Reclaimer<P>,
    /// What is left of the last frames taken for the allocators' own data. Its lock also covers
    /// linking a new run.
    room: SpinLock<Room, P>,
    poisoner: spin::Once<poison::Poisoner<P>>,
    poison_epoch: AtomicUsize,
    compactor: spin::Once<&'static compact::Compactor<P>>,
    /// A request found every zone under its low watermark, and none has reached high since.
    low: AtomicBool,
    is_physical: AtomicBool,
    reclaims: AtomicUsize,
    failures: AtomicUsize,
    usable_frames: AtomicUsize,
    nodes: Option<&'static nodes::Nodes<P>>,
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

    /// Whether frame numbers are physical, so that they may be given to page tables and devices. They are
    /// not in a heap that was started with [`Ram::at`](crate::memmap::Ram::at).
    pub fn has_physical_frames(&self) -> bool {
        self.state.is_physical.load(Relaxed)
    }

    /// Where the zones end.
    pub fn zone_limits(&self) -> ZoneLimits {
        self.table.placement.zones
    }

    /// How many CPUs there are lists for.
    pub fn cpu_count(&self) -> usize {
        self.zones[0].lists.len()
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

    /// Every zone, node by node.
    #[inline]
    fn all_zones(&self) -> impl Iterator<Item = &ZoneState<P>> + Clone {
        one_or_many::<P, _, _, _>(self.zones.iter(), self.nodes().map(|nodes| nodes.all_zones()))
    }

    /// The zones that `flags` allow, best first.
    #[inline]
    fn zones_for(&self, flags: AllocFlags) -> impl Iterator<Item = &ZoneState<P>> + Clone {
        let top = self.best_zone(flags);
        let many = self.nodes().map(|nodes| nodes.zones_for(flags, top));
        one_or_many::<P, _, _, _>(zone::down_from(&self.zones, top), many)
    }

    #[inline]
    fn zone_of(&self, run: &Run) -> &ZoneState<P> {
        // SAFETY: each of this allocator's runs was given its zone, which lives for ever.
        unsafe { &*run.home.get().cast() }
    }

    #[inline]
    fn zone_at(&self, at: FrameRef) -> &ZoneState<P> {
        self.zone_of(at.run)
    }

    /// The zone in which `frame` lies, whether or not it is managed.
    fn zone_holding(&self, frame: Frame) -> &ZoneState<P> {
        let zones = self.nodes().map_or(&self.zones, |it| it.zones(it.topology.node_of(frame)));
        &zones[self.zone_limits().zone_of(frame) as usize]
    }

    /// The first frame above `frame` that is in another zone, or on another node.
    fn border_above(&self, frame: Frame) -> Frame {
        let border = self.zone_limits().border_above(frame);
        self.nodes().map_or(border, |nodes| border.min(nodes.topology.border_above(frame)))
    }

    /// The runs of `zone`, lowest first.
    fn runs_of(&self, zone: &ZoneState<P>) -> impl Iterator<Item = &'static Run> {
        self.table.runs().filter(move |run| ptr::eq(self.zone_of(run), zone))
    }
}
