//! Trace events: the steps that the allocators report to [`Platform::trace`](crate::Platform::trace)
//! while tracing is on.

use core::fmt;

use super::moves::MoveAnswer;
use crate::{CpuId, Frame, Mobility, Name, NodeId, Order, Usage};

/// One step taken by an allocator. It displays as a sentence.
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
    /// magazine that was loaded is now the previous one. This is a detail.
    LoadEmpty { is_remote: bool, capacity: usize },
    /// The last `rounds` objects that this CPU took from slabs went into its loaded magazine, or its
    /// remote one, which was empty and has room for `capacity`. This is a detail.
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

/// A count with its noun: `1 frame`, `2 frames`.
pub(crate) struct Count(pub(crate) usize, pub(crate) &'static str);

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}{}", self.0, self.1, if self.0 == 1 { "" } else { "s" })
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::SectionOnline { frame } => {
                write!(f, "buddy: first use of the 4 MiB at frame {frame}")
            }
            Self::Steal { frame, order, from, to } => {
                write!(
                    f,
                    "buddy: {to} takes over the order {order} block at frame {frame} from {from}"
                )
            }
            Self::Split { frame, from, to } => {
                write!(f, "buddy: order {from} at frame {frame} split into ")?;
                for order in (to.index()..from.index()).rev() {
                    f.write_str(match order {
                        _ if order + 1 == from.index() => "",
                        _ if order == to.index() => " and ",
                        _ => ", ",
                    })?;
                    write!(f, "{order}")?;
                }
                let stay = if from.index() == to.index() + 1 { "stays" } else { "stay" };
                write!(f, ", which {stay} free, and the order {to} wanted")
            }
            Self::BuddyTake { frame, order } => {
                write!(f, "buddy: gave out order {order} at frame {frame}")
            }
            Self::BuddyGive { frame, order } => {
                write!(f, "buddy: got back order {order} at frame {frame}")
            }
            Self::Merge { frame, order } => {
                let (buddy, next) = (frame.buddy(order), order.index() + 1);
                write!(
                    f,
                    "buddy: order {order} at frame {frame} merged with its buddy {buddy} into order {next}"
                )
            }
            Self::CpuListRefill { order, blocks } => {
                write!(
                    f,
                    "pages: this CPU's order {order} list was empty; refilled with {}",
                    Count(blocks, "block")
                )
            }
            Self::CpuListDrain { order, blocks } => {
                write!(
                    f,
                    "pages: this CPU's order {order} list returned {} to the buddy",
                    Count(blocks, "block")
                )
            }
            Self::CpuListTake { frame, order } => {
                write!(f, "pages: frame {frame} came off this CPU's order {order} list")
            }
            Self::CpuListGive { frame, order } => {
                write!(f, "pages: frame {frame} went onto this CPU's order {order} list")
            }
            Self::PagesAllocated { frame, frames, usage } => {
                write!(f, "pages: allocated {} at {frame} ({usage})", Count(frames, "frame"))
            }
            Self::PagesFreed { frame, frames, usage } => {
                write!(f, "pages: freeing {} at {frame} ({usage})", Count(frames, "frame"))
            }
            Self::Cache { cache, step } => write!(f, "{cache}: {step}"),
            Self::AreaMapped { address, pages } => {
                write!(f, "vmalloc: mapped {} at {address:#x}", Count(pages, "page"))
            }
            Self::AreaUnmapped { address, pages } => {
                write!(f, "vmalloc: unmapped {} at {address:#x}", Count(pages, "page"))
            }
            Self::Shootdown { areas } => {
                write!(
                    f,
                    "vmalloc: one TLB shootdown freed the addresses of {}",
                    Count(areas, "area")
                )
            }
            Self::ArenaGrew { bytes } => write!(f, "arena: moved on to a chunk of {bytes} bytes"),
            Self::MediumTake { address, bytes, free_below, headroom, free_above } => {
                let whole = free_below + bytes + headroom + free_above;
                write!(f, "heap: cut {bytes} bytes at {address:#x} from a free {whole}")
            }
            Self::MediumGive { address, bytes, free_below, headroom, free_above } => {
                let whole = free_below + bytes + headroom + free_above;
                write!(f, "heap: freed {bytes} bytes at {address:#x}, making a free {whole}")
            }
            Self::SpanGrew { address, bytes, joins, .. } => {
                let outcome = match joins {
                    [false, false] => "start a new span",
                    [true, true] => "join two spans",
                    _ => "make a span grow",
                };
                write!(f, "heap: {bytes} bytes of pages at {address:#x} {outcome}")
            }
            Self::SpanShrank { address, bytes, .. } => {
                write!(f, "heap: a span gives back {bytes} bytes of pages at {address:#x}")
            }
            Self::OtherNode { wanted, got } => {
                write!(f, "nodes: node {wanted} had nothing to spare, so this came from node {got}")
            }
            Self::Vacating { frame, order, frames } => {
                let frames = Count(frames, "frame");
                write!(f, "compact: order {order} at frame {frame} has {frames} to move")
            }
            Self::Moved { from, to } => write!(f, "compact: moved frame {from} to {to}"),
            Self::MoveRefused { frame } => write!(f, "compact: the owner of frame {frame} refused"),
            Self::Vacated { frame, order, is_free } => {
                let outcome = if is_free { "is free" } else { "could not be emptied" };
                write!(f, "compact: order {order} at frame {frame} {outcome}")
            }
            Self::Reclaim => f.write_str("pages: asking every cache to give memory back"),
        }
    }
}

impl fmt::Display for CacheStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Pop { object, rounds } => {
                write!(f, "took {object:#x} from the loaded magazine, leaving {rounds}")
            }
            Self::Push { object, rounds } => {
                write!(f, "put {object:#x} in the loaded magazine, making {rounds}")
            }
            Self::MagazineEmpty => f.write_str("magazine empty"),
            Self::MagazineFull => f.write_str("no room in the loaded magazine"),
            Self::Swap => f.write_str("swapped the loaded and previous magazines"),
            Self::Share { rounds } => {
                write!(f, "moved {rounds} from the previous magazine to the loaded one")
            }
            Self::DepotTake { rounds, .. } => {
                write!(f, "loaded a magazine of {rounds} from the depot")
            }
            Self::DepotGive { rounds, .. } => write!(f, "left a magazine of {rounds} at the depot"),
            Self::Unload { rounds, .. } => {
                write!(f, "unloaded a magazine of {rounds} into the depot")
            }
            Self::DepotTrim { rounds, .. } => {
                write!(f, "the depot gives up a magazine of {rounds}")
            }
            Self::DepotEmpty => f.write_str("depot empty"),
            Self::NewMagazine { rounds } => write!(f, "made a magazine with room for {rounds}"),
            Self::LoadEmpty { is_remote, capacity } => {
                let place = if is_remote { "remote" } else { "loaded" };
                write!(f, "an empty magazine with room for {capacity} becomes the {place} one")
            }
            Self::Refill { rounds, .. } => write!(f, "refilled a magazine with {rounds}"),
            Self::SlabTake { frame, objects } => {
                write!(f, "took {} from the slab at frame {frame}", Count(objects, "object"))
            }
            Self::SlabGive { frame, objects } => {
                write!(f, "returned {} to the slab at frame {frame}", Count(objects, "object"))
            }
            Self::SlabsFull => f.write_str("no slab has a free object"),
            Self::NewSlab { frame, frames, objects } => {
                write!(
                    f,
                    "new slab at frame {frame}: {} in {}",
                    Count(objects, "object"),
                    Count(frames, "frame")
                )
            }
            Self::Layout { first_object, stride } => {
                write!(f, "objects will lie {stride} bytes apart, from {first_object:#x}")
            }
            Self::Member { object } => write!(f, "the next step is about {object:#x}"),
            Self::RemotePop { object, rounds } => {
                write!(f, "took {object:#x} from the remote magazine, leaving {rounds}")
            }
            Self::RemotePush { object, rounds } => {
                write!(f, "put {object:#x} in the remote magazine, making {rounds}")
            }
            Self::RemoteEmpty => f.write_str("remote magazine empty"),
            Self::RemoteFull => f.write_str("no room in the remote magazine"),
            Self::SlabReleased { frame, .. } => {
                write!(f, "the slab at frame {frame} is empty and is released")
            }
            Self::Defer { object, rounds } => {
                write!(f, "{object:#x} waits for its readers in the open magazine, making {rounds}")
            }
            Self::DeferLoose { object } => {
                write!(f, "no magazine, so {object:#x} waits for its readers by itself")
            }
            Self::GraceBegins { objects } => {
                write!(f, "a grace period begins for {}", Count(objects, "object"))
            }
            Self::GraceOver { objects } => {
                write!(f, "the grace period is over: releasing {}", Count(objects, "object"))
            }
            Self::Evacuate { frame, objects } => {
                write!(f, "emptying the slab at frame {frame} of {}", Count(objects, "object"))
            }
            Self::Move { old, new, answer } => write!(f, "move {old:#x} to {new:#x}? {answer}"),
        }
    }
}
