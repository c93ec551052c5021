//! Trace events: the steps that the allocators report to [`Platform::trace`](crate::Platform::trace)
//! while tracing is on.

use super::moves::MoveAnswer;
use crate::{CpuId, Frame, Mobility, Name, NodeId, Order, Usage};

/// One step taken by an allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's sentence explains its fields")]
pub enum Event {
    /// The 4 MiB at `frame` got their descriptors and joined the free lists.
    SectionOnline { frame: Frame },
    /// The pageblocks of the free block at `frame` changed mobility.
    Steal { frame: Frame, order: Order, from: Mobility, to: Mobility },
    /// A free block of order `from` was halved down to `to`; each upper half stayed on a free list.
    Split { frame: Frame, from: Order, to: Order },
    /// A block was taken off the buddy allocator's free lists.
    BuddyTake { frame: Frame, order: Order },
    /// A block was returned to the buddy allocator. Any `Merge` events follow this one.
    BuddyGive { frame: Frame, order: Order },
    /// The block at `frame` merged with its free buddy, both of `order`.
    Merge { frame: Frame, order: Order },
    /// This CPU's empty list was refilled from the buddy.
    CpuListRefill { order: Order, blocks: usize },
    /// This CPU's list gave blocks back to the buddy.
    CpuListDrain { order: Order, blocks: usize },
    /// A block came off this CPU's list.
    CpuListTake { frame: Frame, order: Order },
    /// A block went onto this CPU's list.
    CpuListGive { frame: Frame, order: Order },
    /// Frames were handed to their user.
    PagesAllocated { frame: Frame, frames: usize, usage: Usage },
    /// Frames were handed back.
    PagesFreed { frame: Frame, frames: usize, usage: Usage },
    /// The object cache called `cache` took `step`.
    Cache { cache: Name, step: CacheStep },
    /// vmalloc mapped an area.
    AreaMapped { address: usize, pages: usize },
    /// vmalloc unmapped an area.
    AreaUnmapped { address: usize, pages: usize },
    /// One TLB shootdown made the addresses of this many freed vmalloc areas reusable.
    Shootdown { areas: usize },
    /// An arena had no room in its chunk, and began to use another of `bytes`.
    ArenaGrew { bytes: usize },
    /// Reclaim began: the shrinkers are being asked for memory.
    Reclaim,
    /// A medium block of `bytes` was cut from a free block. The rest of that block is now
    /// `free_below` bytes before it, `headroom` after it, and `free_above` after that.
    MediumTake {
        address: usize,
        bytes: usize,
        free_below: usize,
        headroom: usize,
        free_above: usize,
    },
    /// A medium block of `bytes` is being freed. It merges with its `headroom`, and with the free
    /// blocks of `free_below` and `free_above` bytes on either side. Each is zero if there is none.
    MediumGive {
        address: usize,
        bytes: usize,
        free_below: usize,
        headroom: usize,
        free_above: usize,
    },
    /// `bytes` of pages at `address` were added to the spans of medium blocks. `joins` says whether
    /// they touch a span below, and one above. They are now in the free block at `free_address`.
    SpanGrew {
        address: usize,
        bytes: usize,
        joins: [bool; 2],
        free_address: usize,
        free_bytes: usize,
    },
    /// `bytes` of pages at `address` were cut out of the free medium block at `free_address`, and
    /// are going back to the page allocator.
    SpanShrank { address: usize, bytes: usize, free_address: usize, free_bytes: usize },
    /// The node that a request wanted had too little free memory, and another node served it.
    OtherNode { wanted: NodeId, got: NodeId },
    /// Compaction began to empty the block at `frame`. It has to move `frames` frames.
    Vacating { frame: Frame, order: Order, frames: usize },
    /// A frame was copied, and its owner now uses the copy.
    Moved { from: Frame, to: Frame },
    /// A frame's owner would not have it moved, or no longer had it.
    MoveRefused { frame: Frame },
    /// Compaction finished with the block at `frame`. `is_free` says whether it was emptied.
    Vacated { frame: Frame, order: Order, is_free: bool },
}

/// One step taken by an object cache, always on the running CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's sentence explains its fields")]
pub enum CacheStep {
    /// An object came out of the loaded magazine, leaving `rounds`.
    Pop { object: usize, rounds: usize },
    /// An object went into the loaded magazine, making `rounds`.
    Push { object: usize, rounds: usize },
    /// The loaded magazine had no object.
    MagazineEmpty,
    /// The loaded magazine had no room.
    MagazineFull,
    /// The loaded and previous magazines changed places.
    Swap,
    /// Swaps were frequent, so `rounds` objects moved from the previous magazine to the loaded one.
    Share { rounds: usize },
    /// An object of another node came out of the remote magazine, leaving `rounds`.
    RemotePop { object: usize, rounds: usize },
    /// An object of another node went into the remote magazine, making `rounds`.
    RemotePush { object: usize, rounds: usize },
    /// The remote magazine had no object.
    RemoteEmpty,
    /// The remote magazine had no room.
    RemoteFull,
    /// The depot of `node` supplied a magazine of `rounds` objects.
    DepotTake { node: Option<NodeId>, rounds: usize },
    /// The depot of `node` received a magazine of `rounds` objects.
    DepotGive { node: Option<NodeId>, rounds: usize },
    /// A magazine of `cpu` went to the depot of `node`, and was not replaced. The loaded one goes
    /// first, then the previous one, then the remote one. With objects of several nodes, it has no node.
    Unload { cpu: CpuId, node: Option<NodeId>, rounds: usize },
    /// A magazine of `rounds` objects left the depot of `node`, to be emptied into the slabs.
    DepotTrim { node: Option<NodeId>, rounds: usize },
    /// The depot had no full magazine.
    DepotEmpty,
    /// An empty magazine with room for `rounds` was allocated.
    NewMagazine { rounds: usize },
    /// An empty magazine with room for `capacity` became the loaded one, or the remote one. The
    /// magazine that was loaded is now the previous one.
    LoadEmpty { is_remote: bool, capacity: usize },
    /// The last `rounds` objects that this CPU took from slabs went into its loaded magazine, or its
    /// remote one, which was empty and has room for `capacity`. The first of them is on top.
    Refill { is_remote: bool, capacity: usize, rounds: usize },
    /// Objects were taken from the slab at `frame`.
    SlabTake { frame: Frame, objects: usize },
    /// Objects were returned to the slab at `frame`.
    SlabGive { frame: Frame, objects: usize },
    /// No slab had a free object.
    SlabsFull,
    /// A slab of `objects` was made.
    NewSlab { frame: Frame, frames: usize, objects: usize },
    /// The objects of the next `NewSlab` lie `stride` bytes apart, starting at `first_object`.
    Layout { first_object: usize, stride: usize },
    /// Names one object of the next `GraceOver` or run of `SlabGive`s. They are named in order.
    Member { object: usize },
    /// An empty slab is going back to the page allocator.
    SlabReleased { frame: Frame, frames: usize },
    /// A freed object went into this CPU's open magazine to wait for its readers, making `rounds`.
    Defer { object: usize, rounds: usize },
    /// There was no magazine, so a freed object waits for its readers by itself.
    DeferLoose { object: usize },
    /// A grace period began, for a batch of `objects`.
    GraceBegins { objects: usize },
    /// No reader can see these `objects` any more. They are dropped and freed next.
    GraceOver { objects: usize },
    /// The slab at `frame`, which has `objects` allocated objects, is about to be emptied.
    Evacuate { frame: Frame, objects: usize },
    /// The cache's owner was asked to move an object.
    Move { old: usize, new: usize, answer: MoveAnswer },
}
