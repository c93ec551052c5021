//! The sentences with which `explain` and the view describe quarry-mm's events.

use core::fmt;

use quarry_mm::{CacheStep, Event};

/// Describes `event`. The sentence for a cache's event leaves out the cache's name.
pub(super) fn write(event: &Event, f: &mut fmt::Formatter) -> fmt::Result {
    match *event {
        Event::SectionOnline { frame } => {
            write!(f, "buddy: first use of the 4 MiB at frame {frame}")
        }
        Event::Steal { frame, order, from, to } => {
            write!(f, "buddy: {to} takes over the order {order} block at frame {frame} from {from}")
        }
        Event::Split { frame, from, to } => {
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
        Event::BuddyTake { frame, order } => {
            write!(f, "buddy: gave out order {order} at frame {frame}")
        }
        Event::BuddyGive { frame, order } => {
            write!(f, "buddy: got back order {order} at frame {frame}")
        }
        Event::Merge { frame, order } => {
            let (buddy, next) = (frame.buddy(order), order.index() + 1);
            write!(
                f,
                "buddy: order {order} at frame {frame} merged with its buddy {buddy} into order {next}"
            )
        }
        Event::CpuListRefill { order, blocks } => {
            write!(
                f,
                "pages: this CPU's order {order} list was empty; refilled with {}",
                Count(blocks, "block")
            )
        }
        Event::CpuListDrain { order, blocks } => {
            write!(
                f,
                "pages: this CPU's order {order} list returned {} to the buddy",
                Count(blocks, "block")
            )
        }
        Event::CpuListTake { frame, order } => {
            write!(f, "pages: frame {frame} came off this CPU's order {order} list")
        }
        Event::CpuListGive { frame, order } => {
            write!(f, "pages: frame {frame} went onto this CPU's order {order} list")
        }
        Event::PagesAllocated { frame, frames, usage } => {
            write!(f, "pages: allocated {} at {frame} ({usage})", Count(frames, "frame"))
        }
        Event::PagesFreed { frame, frames, usage } => {
            write!(f, "pages: freeing {} at {frame} ({usage})", Count(frames, "frame"))
        }
        Event::Cache { step, .. } => write_cache_step(step, f),
        Event::AreaMapped { address, pages } => {
            write!(f, "vmalloc: mapped {} at {address:#x}", Count(pages, "page"))
        }
        Event::AreaUnmapped { address, pages } => {
            write!(f, "vmalloc: unmapped {} at {address:#x}", Count(pages, "page"))
        }
        Event::Shootdown { areas } => {
            write!(f, "vmalloc: one TLB shootdown freed the addresses of {}", Count(areas, "area"))
        }
        Event::ArenaGrew { bytes } => write!(f, "arena: moved on to a chunk of {bytes} bytes"),
        Event::MediumTake { address, bytes, free_below, headroom, free_above } => {
            let whole = free_below + bytes + headroom + free_above;
            write!(f, "heap: cut {bytes} bytes at {address:#x} from a free {whole}")
        }
        Event::MediumGive { address, bytes, free_below, headroom, free_above } => {
            let whole = free_below + bytes + headroom + free_above;
            write!(f, "heap: freed {bytes} bytes at {address:#x}, making a free {whole}")
        }
        Event::SpanGrew { address, bytes, joins, .. } => {
            let outcome = match joins {
                [false, false] => "start a new span",
                [true, true] => "join two spans",
                _ => "make a span grow",
            };
            write!(f, "heap: {bytes} bytes of pages at {address:#x} {outcome}")
        }
        Event::SpanShrank { address, bytes, .. } => {
            write!(f, "heap: a span gives back {bytes} bytes of pages at {address:#x}")
        }
        Event::OtherNode { wanted, got } => {
            write!(f, "nodes: node {wanted} had nothing to spare, so this came from node {got}")
        }
        Event::Vacating { frame, order, frames } => {
            let frames = Count(frames, "frame");
            write!(f, "compact: order {order} at frame {frame} has {frames} to move")
        }
        Event::Moved { from, to } => write!(f, "compact: moved frame {from} to {to}"),
        Event::MoveRefused { frame } => write!(f, "compact: the owner of frame {frame} refused"),
        Event::Vacated { frame, order, is_free } => {
            let outcome = if is_free { "is free" } else { "could not be emptied" };
            write!(f, "compact: order {order} at frame {frame} {outcome}")
        }
        Event::Reclaim => f.write_str("pages: asking every cache to give memory back"),
        _ => write!(f, "{event:?}"),
    }
}

fn write_cache_step(step: CacheStep, f: &mut fmt::Formatter) -> fmt::Result {
    match step {
        CacheStep::Pop { object, rounds } => {
            write!(f, "took {object:#x} from the loaded magazine, leaving {rounds}")
        }
        CacheStep::Push { object, rounds } => {
            write!(f, "put {object:#x} in the loaded magazine, making {rounds}")
        }
        CacheStep::MagazineEmpty => f.write_str("magazine empty"),
        CacheStep::MagazineFull => f.write_str("no room in the loaded magazine"),
        CacheStep::Swap => f.write_str("swapped the loaded and previous magazines"),
        CacheStep::Share { rounds } => {
            write!(f, "moved {rounds} from the previous magazine to the loaded one")
        }
        CacheStep::DepotTake { rounds, .. } => {
            write!(f, "loaded a magazine of {rounds} from the depot")
        }
        CacheStep::DepotGive { rounds, .. } => {
            write!(f, "left a magazine of {rounds} at the depot")
        }
        CacheStep::Unload { rounds, .. } => {
            write!(f, "unloaded a magazine of {rounds} into the depot")
        }
        CacheStep::DepotTrim { rounds, .. } => {
            write!(f, "the depot gives up a magazine of {rounds}")
        }
        CacheStep::DepotEmpty => f.write_str("depot empty"),
        CacheStep::NewMagazine { rounds } => write!(f, "made a magazine with room for {rounds}"),
        CacheStep::LoadEmpty { is_remote, capacity } => {
            let place = if is_remote { "remote" } else { "loaded" };
            write!(f, "an empty magazine with room for {capacity} becomes the {place} one")
        }
        CacheStep::Refill { rounds, .. } => write!(f, "refilled a magazine with {rounds}"),
        CacheStep::SlabTake { frame, objects } => {
            write!(f, "took {} from the slab at frame {frame}", Count(objects, "object"))
        }
        CacheStep::SlabGive { frame, objects } => {
            write!(f, "returned {} to the slab at frame {frame}", Count(objects, "object"))
        }
        CacheStep::SlabsFull => f.write_str("no slab has a free object"),
        CacheStep::NewSlab { frame, frames, objects } => {
            write!(
                f,
                "new slab at frame {frame}: {} in {}",
                Count(objects, "object"),
                Count(frames, "frame")
            )
        }
        CacheStep::Layout { first_object, stride } => {
            write!(f, "objects will lie {stride} bytes apart, from {first_object:#x}")
        }
        CacheStep::Member { object } => write!(f, "the next step is about {object:#x}"),
        CacheStep::RemotePop { object, rounds } => {
            write!(f, "took {object:#x} from the remote magazine, leaving {rounds}")
        }
        CacheStep::RemotePush { object, rounds } => {
            write!(f, "put {object:#x} in the remote magazine, making {rounds}")
        }
        CacheStep::RemoteEmpty => f.write_str("remote magazine empty"),
        CacheStep::RemoteFull => f.write_str("no room in the remote magazine"),
        CacheStep::SlabReleased { frame, .. } => {
            write!(f, "the slab at frame {frame} is empty and is released")
        }
        CacheStep::Defer { object, rounds } => {
            write!(f, "{object:#x} waits for its readers in the open magazine, making {rounds}")
        }
        CacheStep::DeferLoose { object } => {
            write!(f, "no magazine, so {object:#x} waits for its readers by itself")
        }
        CacheStep::GraceBegins { objects } => {
            write!(f, "a grace period begins for {}", Count(objects, "object"))
        }
        CacheStep::GraceOver { objects } => {
            write!(f, "the grace period is over: releasing {}", Count(objects, "object"))
        }
        CacheStep::Evacuate { frame, objects } => {
            write!(f, "emptying the slab at frame {frame} of {}", Count(objects, "object"))
        }
        CacheStep::Move { old, new, answer } => write!(f, "move {old:#x} to {new:#x}? {answer}"),
        _ => write!(f, "{step:?}"),
    }
}

/// A count with its noun: `1 frame`, `2 frames`.
struct Count(usize, &'static str);

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}{}", self.0, self.1, if self.0 == 1 { "" } else { "s" })
    }
}
