//! The page allocator: physical frames, from NUMA nodes, zones and per-CPU lists over the buddy system.
//!
//! This layer needs nothing above it:
//!
//! ```
//! use quarry_mm::page::PageAllocator;
//! use quarry_mm::{AllocFlags, Order};
//! # use quarry_mm::hosted::{Hosted as MyKernel, Machine};
//! # let ram = unsafe { Machine::builder().build_bare() }.unwrap().map().ram();
//!
//! // SAFETY: nothing else uses the frames of `ram`.
//! let pages = unsafe { PageAllocator::<MyKernel>::start(&ram) }?;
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
//!
//! # The problem
//!
//! A single buddy system under one lock could hand out frames. But four things are missing from it:
//!
//! - Memory is quicker to reach from some CPUs than from others. So each NUMA *node* has its own
//!   free lists.
//! - Some devices reach only low addresses. So a node's memory is divided into [zones](crate::Zone), each
//!   with its own buddy, and a request uses the highest zone that it can.
//! - CPUs should not wait for each other. So each CPU has its own *lists* of free blocks for each zone,
//!   which are refilled and drained in batches.
//! - An interrupt handler cannot wait for memory to be freed. So each zone has [`Watermarks`], which start
//!   reclaim early and keep a reserve.
//!
//! # The data
//!
//! ```text
//! PageAllocator
//!  |- FrameTable                 frame or address -> descriptor -> run -> zone
//!  |- Reclaimer                  the shrinkers and the reclaim lock
//!  `- Nodes
//!      |- Node 0                 a machine without NUMA has only this one
//!      |   |- zonelist           every node's zones, in the order in which its CPUs try them
//!      |   |- ZoneState DMA
//!      |   |- ZoneState DMA32
//!      |   `- ZoneState Normal
//!      |       |- watermarks     min < low < high
//!      |       |- CpuLists[cpu]  [mobility][order 0, 1, 2, 3, 9] -> stack of free blocks
//!      |       `- Buddy          under the zone's spin lock
//!      `- Node 1 ...
//! ```
//!
//! A `Run` is a range of RAM from the memory map, whereas a *run of pages* is one allocation.
//!
//! # The states of a frame
//!
//! An *offline* frame is free, but its descriptor has not been written yet.
//!
//! ```text
//! offline --first needed--> free in the buddy --refill--> on a CPU's list --alloc--> in use
//!                             ^   ^   |       <--drain---                 <--free---  ^ |
//!                             |   |   `------- a size that has no CPU list ----------'  |
//!                             |   `----------- the same, or the zone is short ----------'
//!                        add_memory
//! ```
//!
//! # An allocation
//!
//! The file `alloc.rs` has these steps in order, and `zone/` has the work within one zone. A request
//! goes only as far as it must:
//!
//! 1. It pops a block from this CPU's list for the highest zone of the CPU's node.
//!    This *hit* takes no lock.
//! 2. It tries each zone that it may use, nearest node first and highest zone first, as long as the zone
//!    stays above its low watermark. A small block comes through this CPU's list, which is refilled.
//! 3. It asks the kernel to start background reclaim, and tries the zones again down to their min
//!    watermarks. An [`ATOMIC`](AllocFlags::ATOMIC) request may go below min.
//! 4. It reclaims. The allocators free their idle memory, the CPUs' lists are drained, movable frames are
//!    compacted, and the kernel's [`Shrinker`]s are called. It tries the zones after each of those.
//!    A request that cannot wait only frees the idle memory that needs no other CPU and no
//!    destructor.
//! 5. It reports that memory has run out, and returns an error.
//!
//! # A free
//!
//! The file `free.rs` has this path. One atomic exchange on the first frame's descriptor checks the free.
//! The block then goes onto this CPU's list for the block's own zone, even if that zone is on another node.
//! So frames of different nodes never mix, and those freed remotely go back to their zone in batches.
//!
//! # Locks
//!
//! The [crate's documentation](crate#lock-order) gives the lock order. No code holds two zones' locks
//! at once.
//!
//! # Rejected: reclaim before using another node
//!
//! Linux's `zone_reclaim_mode` can empty the local caches to avoid remote memory. Remote memory is slower
//! by a small factor, while rebuilding a cache can take a disk read. So every node is used down to its low
//! watermark before anything is reclaimed.

mod alloc;
mod error;
mod free;
mod init;
mod inspect;
pub(crate) mod nodes;
mod owned;
mod reclaim;
mod resize;
pub(crate) mod zone;

use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

pub use error::{AddError, InitError};
pub use inspect::{Extent, FrameCensus, NodeStats, PageStats, ZoneStats};
pub use owned::Pages;
pub use zone::Watermarks;

use self::nodes::Nodes;
use self::zone::{Watermark, ZoneState};
use crate::base::instrumentation::{Instrumentation, Modes};
use crate::base::sync::SpinLock;
use crate::ext::compaction::Compactor;
#[cfg(feature = "compaction")]
pub use crate::ext::compaction::{
    CompactionStats, Label, MAX_MOVERS, Move, Mover, MoverError, MoverId,
};
use crate::ext::debug::{self, PageDebug};
pub use crate::ext::shared::SharedPages;
use crate::frame::{AddressIndex, Descriptor, FrameRef, FrameTable, Run};
use crate::reclaim::Reclaimer;
pub use crate::reclaim::{
    Demand, MAX_SHRINKERS, Pressure, Remainder, Shrinker, ShrinkerId, TooManyShrinkers,
};
use crate::{
    AllocError, AllocFlags, Event, FailPoint, Frame, NodeId, Platform, Topology, ZoneLimits,
};

/// Hands out physical frames.
// The fields that every request reads come first, away from those that the slow path writes.
#[repr(C)]
pub struct PageAllocator<P: Platform> {
    pub(crate) table: FrameTable,
    /// The switches for tracing, poisoning and failure injection, which every layer shares.
    pub(crate) instrumentation: Instrumentation<P>,
    managed_frames: AtomicUsize,
    pub(crate) nodes: Nodes<P>,
    reclaimer: Reclaimer<P>,
    pub(crate) compactor: Compactor<P>,
    pub(crate) debug: PageDebug<P>,
    /// Held while a run is linked into the frame table and the watermarks are recomputed.
    add_lock: SpinLock<(), P>,
    /// Set when a request finds every zone under its low watermark, until some zone is above high again.
    is_low: AtomicBool,
    /// The rounds of reclaim at [`Pressure::Critical`].
    reclaims: AtomicUsize,
    /// The requests that ended in an out-of-memory report.
    failures: AtomicUsize,
    /// The frames of the medium blocks, and of the size classes that are larger than a page.
    pub(crate) large_heap_frames: AtomicUsize,
}

/// Addresses, sizes and nodes.
impl<P: Platform> PageAllocator<P> {
    /// Where `frame` is in the direct map.
    #[inline]
    pub fn address_of(&self, frame: Frame) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.table.map.address_of(frame))
    }

    /// The managed frame that holds `address`, if it is in the direct map.
    pub fn frame_of(&self, address: *const u8) -> Option<Frame> {
        let frame = self.table.map.frame_at(address.addr());
        self.table.run_holding(frame).map(|_| frame)
    }

    /// Whether frame numbers are physical, so that they may be given to page tables and devices. They are
    /// not in a heap that was started with [`Ram::at`](crate::memmap::Ram::at).
    pub fn has_physical_frames(&self) -> bool {
        self.table.map.is_physical
    }

    /// Where the zones end.
    pub fn zone_limits(&self) -> ZoneLimits {
        self.table.map.zones
    }

    /// How many CPUs there are lists for.
    pub fn cpu_count(&self) -> usize {
        self.nodes.get(NodeId::FIRST).zones[0].cpu_lists.len()
    }

    /// How many frames can be allocated, in all.
    #[inline]
    pub fn managed_frames(&self) -> usize {
        self.managed_frames.load(Relaxed)
    }

    /// The machine's nodes.
    pub fn topology(&self) -> &'static Topology {
        self.table.map.topology.unwrap_or(&const { Topology::new() })
    }

    /// The running CPU's node or, if that has no memory, the nearest node that has.
    pub fn local_node(&self) -> NodeId {
        self.nodes.wanted(AllocFlags::KERNEL)
    }

    /// The node of the frame that holds `address`, if that frame is in use and in the direct map.
    #[inline]
    pub fn node_at(&self, address: usize) -> Option<NodeId> {
        self.frame_holding(address).map(FrameRef::node_id)
    }

    /// The zone in which `frame` lies, whether or not it is managed.
    fn zone_holding(&self, frame: Frame) -> &'static ZoneState<P> {
        let map = &self.table.map;
        &self.nodes.get(map.node_of(frame)).zones[map.zones.zone_of(frame) as usize]
    }

    /// The zone of one of this allocator's runs.
    #[inline]
    pub(crate) fn zone_of(&self, run: &Run) -> &'static ZoneState<P> {
        // SAFETY: each run is given its zone before any of its frames is free, and zones are never freed.
        unsafe { &*run.zone_state.get().cast() }
    }
}

/// What the layers above use to choose a node, to find their frames again, and to share the switches.
impl<P: Platform> PageAllocator<P> {
    /// The shrinkers and the reclaim lock.
    #[inline]
    pub(crate) fn reclaimer(&self) -> &Reclaimer<P> {
        &self.reclaimer
    }

    #[inline]
    pub(crate) fn node_count(&self) -> usize {
        self.nodes.all().len()
    }

    /// The node that a request would like best: the nearest that has memory, unless it insists on one.
    #[inline]
    pub(crate) fn wanted_node(&self, flags: AllocFlags) -> NodeId {
        self.nodes.wanted(flags)
    }

    /// The nodes that have memory and that a request may use, nearest first.
    #[inline]
    pub(crate) fn allowed_nodes(&self, flags: AllocFlags) -> impl Iterator<Item = NodeId> + Clone {
        self.nodes.allowed(flags)
    }

    /// Whether `node` has enough free frames to serve a request and stay above the low watermark. It takes
    /// no lock.
    #[inline]
    pub(crate) fn node_has_room(&self, node: NodeId, frames: usize, flags: AllocFlags) -> bool {
        let mut zones =
            self.nodes.get(node).zones.iter().take(flags.highest_zone() as usize + 1).rev();
        zones.any(|zone| zone.can_spare(frames, zone.floor(Watermark::Low, flags)))
    }

    /// Whether the heap's large allocations take more memory than is free. How tightly they are packed then
    /// decides when memory runs out, so the heap prefers space to time. Under an eighth of memory they
    /// cannot waste much, so a machine that is full of page cache does not slow the heap down.
    pub(crate) fn should_pack(&self) -> bool {
        let large = self.large_heap_frames.load(Relaxed);
        large > self.managed_frames() / 8 && large > self.nodes.frames_in_buddies()
    }

    /// [`address_of`](Self::address_of) for a managed frame, whose address is never null.
    #[inline]
    pub(crate) fn pointer_to(&self, frame: Frame) -> NonNull<u8> {
        NonNull::new(self.address_of(frame)).unwrap_or(NonNull::dangling())
    }

    /// The least offset from `least` up at which a block aligned to `align` has a *virtual* address aligned
    /// to `align`. It is more than rounding up only if the direct map itself is less well aligned.
    pub(crate) fn aligned_offset(&self, least: usize, align: usize) -> usize {
        least + (self.table.map.direct_map.wrapping_add(least).wrapping_neg() & (align - 1))
    }

    /// `frame` with its descriptor, if it is managed and online.
    #[inline]
    pub(crate) fn lookup(&self, frame: Frame) -> Option<FrameRef> {
        self.table.lookup(frame)
    }

    /// The frame that holds `address`, with its descriptor.
    #[inline]
    pub(crate) fn frame_holding(&self, address: usize) -> Option<FrameRef> {
        self.table.lookup(self.table.map.frame_at(address))
    }

    /// Each frame of the extent that starts at `first`.
    #[inline]
    pub(crate) fn frames_of(&self, first: FrameRef) -> impl Iterator<Item = FrameRef> {
        self.table.frames_in(first.frame..first.end())
    }

    /// Each frame of the direct map's `addresses`, which are allocated.
    pub(crate) fn frames_at(&self, addresses: Range<usize>) -> impl Iterator<Item = FrameRef> {
        let frame_at = |address| self.table.map.frame_at(address);
        self.table.frames_in(frame_at(addresses.start)..frame_at(addresses.end - 1) + 1)
    }

    /// The length of the allocation that starts at `first`.
    pub(crate) fn frames_in_chain(&self, first: FrameRef) -> usize {
        self.table.chain(first).map(|extent| extent.tag().frames()).sum()
    }

    /// The frame that a descriptor describes.
    ///
    /// # Safety
    ///
    /// `descriptor` is that of one of this allocator's frames.
    #[inline]
    pub(crate) unsafe fn resolve(&self, descriptor: NonNull<Descriptor>) -> FrameRef {
        // SAFETY: the same contract.
        unsafe { self.table.resolve(descriptor) }
    }

    pub(crate) fn address_index(&self) -> AddressIndex {
        self.table.index
    }

    /// Passes an event to the platform, if tracing is on.
    #[inline]
    pub(crate) fn trace(&self, event: impl FnOnce() -> Event) {
        self.instrumentation.trace(event);
    }

    /// Counts one request at `point`, and fails if it is the one that was chosen to fail.
    #[inline]
    pub(crate) fn inject(&self, point: FailPoint) -> Result<(), AllocError> {
        self.instrumentation.inject(point)
    }

    /// Whether tracing or fault injection is on, so that every request must take the slow path.
    #[inline]
    pub(crate) fn is_instrumented(&self) -> bool {
        self.instrumentation.has_any(Modes::TRACE.union(Modes::INJECT))
    }

    #[inline]
    pub(crate) fn is_tracing(&self) -> bool {
        self.instrumentation.has_any(Modes::TRACE)
    }

    /// Whether pages are being poisoned or tracked.
    #[inline]
    pub(crate) fn is_debugging(&self) -> bool {
        debug::IS_BUILT
            && self.instrumentation.has_any(Modes::POISON_PAGES.union(Modes::PAGE_OWNER))
    }

    /// Whether freed pages are being filled with a pattern. That needs the cargo feature `debug`.
    pub fn is_poisoning(&self) -> bool {
        self.instrumentation.has_any(Modes::POISON_PAGES)
    }
}
