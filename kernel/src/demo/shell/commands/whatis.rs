//! `whatis`: from an address down through every layer that has a claim on it.

use core::fmt;

use quarry_mm::cache::ObjectState;
use quarry_mm::page::Extent;
use quarry_mm::vmem::AreaState;
use quarry_mm::{Frame, PAGE_BYTES, Usage};

use super::hand::Ledger;
use super::{Args, Error, check_cancelled, nodes, spaces};
use crate::base::layout::{self, DIRECT_MAP_START, SPACE_ADDRESSES, VMALLOC_START};
use crate::base::text::Bytes;
use crate::memory::{self, HEAP, caches, pages, space, vmem};
use crate::println;

const DIRECT_MAP: usize = DIRECT_MAP_START as usize;
/// A number below this is taken for a physical address: the kernel maps nothing down there.
const PHYSICAL_END: usize = VMALLOC_START - DIRECT_MAP;

fn row(layer: &str, text: impl fmt::Display) {
    println!("  {layer:<8}{text}");
}

pub(super) fn run(args: &mut Args) -> Result<(), Error> {
    let word = args.word("ADDRESS")?;
    let frame = (word == "frame").then(|| args.number("the frame's number")).transpose()?;
    args.finish()?;
    let ledger = &Ledger::open()?;
    if let Some(frame) = frame {
        let address = frame.checked_mul(PAGE_BYTES).filter(|&address| address < PHYSICAL_END);
        return describe(ledger, address.ok_or(Error::new("no frame has so high a number"))?);
    }
    // In decimal, a number that `alloc` or `pages` has given out means that allocation.
    let decimal = word.parse::<usize>().ok().filter(|&number| number > 0);
    if word == "all" || word.contains('-') || decimal.is_some_and(|it| it < ledger.next_number()) {
        let numbers = ledger.select(word)?;
        ledger.last()?;
        return ledger.among(&numbers).try_for_each(|holding| {
            check_cancelled().and_then(|()| describe(ledger, holding.addresses().start))
        });
    }
    if let Some(number @ ..PAGE_BYTES) = decimal {
        println!("no allocation has the number {number}, so it is taken as an address");
    }
    let last = (word == "last").then(|| ledger.latest_address());
    describe(ledger, last.unwrap_or_else(|| Args::new(word).number("ADDRESS"))?)
}

fn describe(ledger: &Ledger, given: usize) -> Result<(), Error> {
    let address = if given < PHYSICAL_END { DIRECT_MAP + given } else { given };
    if (DIRECT_MAP..VMALLOC_START).contains(&address) {
        println!("{address:#x} is physical address {:#x}, in the direct map", address - DIRECT_MAP);
        let frame = Frame::containing((address - DIRECT_MAP) as u64);
        match describe_frame(frame) {
            Some(Usage::Slab) => describe_object(address)?,
            Some(Usage::Heap) => describe_medium_block(address),
            _ => space::mappings_of(frame).for_each(|page| row("page", spaces::describe(page))),
        }
    } else if SPACE_ADDRESSES.contains(&address) {
        println!("{address:#x} is in the range of address spaces");
        let pages =
            space::mappings_at(address).inspect(|&page| row("page", spaces::describe(page)));
        if pages.count() == 0 {
            row("state", "no space has a frame there");
        }
    } else if vmem().contains(address) {
        println!("{address:#x} is in the vmalloc range");
        describe_area(address);
    } else {
        println!("{address:#x} is in {}; no allocator has it", layout::region_name(address));
    }
    if let Some(holding) = ledger.holding_at(address) {
        row("held", format_args!("by hand, as number {}", holding.number));
    }
    Ok(())
}

fn describe_area(address: usize) {
    let Some(area) = vmem().area_at(address) else { return row("state", "unused, and not mapped") };
    let (start, size) = (area.addresses.start, Bytes::of(area.addresses.len()));
    row("area", format_args!("{size} at {start:#x}, for: {}", area.purpose));
    row(
        "state",
        match area.state {
            _ if address < start => "the guard below it, which is never mapped",
            AreaState::Mapped => "in use",
            _ => "freed and unmapped",
        },
    );
    if let Some(frame) = vmem().translate(address) {
        describe_frame(frame);
    }
}

/// Returns what the frame is used for, if it is managed.
fn describe_frame(frame: Frame) -> Option<Usage> {
    let Some(Extent { first, frames, usage, mobility, .. }) = pages().extent_at(frame) else {
        let mut regions = memory::firmware_map().iter();
        match regions.find(|region| (region.start..region.end).contains(&frame.address())) {
            Some(region) if region.end < (frame + 1).address() => {
                row("state", "not managed: a region of the firmware's map ends inside this frame")
            }
            Some(region) if region.kind == bootloader_api::info::MemoryRegionKind::Usable => {
                row("state", "RAM that was kept back at boot, as for the frame descriptors")
            }
            Some(region) => row("state", format_args!("not managed: it is {:?}", region.kind)),
            None => row("state", "a hole: the firmware lists no memory there"),
        }
        return None;
    };
    if nodes::are_several() {
        row("node", pages().topology().node_of(frame));
    }
    row(
        "zone",
        format_args!(
            "{}, frame {frame}, in a pageblock for {mobility}",
            pages().zone_limits().zone_of(frame)
        ),
    );
    let shape = fmt::from_fn(|f| {
        if frames.is_power_of_two() && first.number().is_multiple_of(frames) {
            write!(f, "order {}", frames.ilog2())
        } else {
            write!(f, "a run of {frames} frames")
        }
    });
    let state = fmt::from_fn(|f| match usage {
        Usage::Free => f.write_str("free, on the buddy's list"),
        Usage::CpuList => f.write_str("free, on a CPU's own list"),
        Usage::Heap if HEAP.medium_block_at(pages().address_of(frame).addr()).is_some() => {
            f.write_str("in use (medium heap blocks)")
        }
        Usage::Heap => f.write_str("in use (large heap block)"),
        usage if pages().label_of(frame).is_some() => write!(f, "in use ({usage}), and movable"),
        usage => write!(f, "in use ({usage})"),
    });
    row("block", format_args!("{shape} ({}) at frame {first}: {state}", Bytes::of_frames(frames)));
    Some(usage)
}

fn describe_medium_block(address: usize) {
    let Some(block) = HEAP.medium_block_at(address) else { return };
    let (start, offset) = (block.address, address.wrapping_sub(block.address) as isize);
    let header = if offset < 0 { " (its header)" } else { "" };
    row("medium", format_args!("{} bytes at {start:#x}; offset {offset}{header}", block.bytes));
    row("state", if block.is_free { "free, and merged with any free neighbour" } else { "in use" });
}

fn describe_object(address: usize) -> Result<(), Error> {
    let frame = Frame::containing((address - DIRECT_MAP) as u64);
    let Some(slab) = caches().slab_at(frame).map_err(Error::new)? else { return Ok(()) };
    row("slab", format_args!("{} of its {} objects are out", slab.taken, slab.objects));
    let Some(object) = caches().object_at(address).map_err(Error::new)? else {
        row("cache", slab.cache);
        row("object", "none: this is slack at one end of the slab");
        return Ok(());
    };
    let primary = caches().primary_at(address).map_err(Error::new)?;
    let sharers = fmt::from_fn(|f| {
        let mut aliases =
            caches().stats().filter(|it| Some(it.primary) == primary && it.id != it.primary);
        aliases.try_for_each(|alias| write!(f, "; {} shares its slabs", alias.name))
    });
    row("cache", format_args!("{}, of {}-byte objects{sharers}", slab.cache, object.bytes));
    let (start, offset) = (object.address, address.wrapping_sub(object.address) as isize);
    let padding = if (0..object.bytes as isize).contains(&offset) { "" } else { " (padding)" };
    row("object", format_args!("index {}, at {start:#x}; offset {offset}{padding}", object.index));
    match object.state {
        ObjectState::InUse => row("state", "in use"),
        ObjectState::InMagazine(cpu) => row("state", format_args!("free, in CPU {cpu}'s magazine")),
        ObjectState::InDepot => row("state", "free, in a magazine in the depot"),
        ObjectState::Deferred => row("state", "freed, and waiting until no reader can see it"),
        ObjectState::InSlab => row("state", "free, on its slab's free list"),
        _ => row("state", "found damaged, and set aside"),
    }
    if let Some(site) = object.allocated {
        row("origin", format_args!("allocated {site}"));
    }
    Ok(())
}
