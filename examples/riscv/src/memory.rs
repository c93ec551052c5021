//! Finding memory in the device tree, and handing it to the heap.

use alloc::vec::Vec;
use core::ops::Range;

use fdt::Fdt;
use fdt::node::FdtNode;
use quarry_mm::ZoneLimits;
use quarry_mm::heap::{Heap, HeapConfig};
use quarry_mm::memmap::{MAX_ADDRESS, Ram, Region};

use crate::platform::Riscv;

#[global_allocator]
pub static HEAP: Heap<Riscv> = Heap::new();

/// What the heap starts with. A real kernel would give it everything; this one wants to see it run
/// short, and then to add the rest while it is in use.
const FIRST_BYTES: u64 = 2 << 20;

/// Where QEMU's RAM starts. The firmware and then the kernel's image are there.
const RAM_START: u64 = 0x8000_0000;

/// Starts the heap, and returns the usable addresses that it was not given.
///
/// # Safety
///
/// `tree` describes this machine and lies at `address`. Nothing else is using the heap.
pub unsafe fn start(tree: &Fdt, address: usize) -> Vec<Range<u64>> {
    unsafe extern "C" {
        static IMAGE_END: u8;
    }
    let image_end = (&raw const IMAGE_END).addr() as u64;
    let in_use = [RAM_START..image_end, span(address, tree.total_size())];
    let all_but = |withheld| {
        regions(tree).chain(in_use.clone().into_iter().chain([withheld]).map(Region::reserved))
    };
    let boundary = (image_end + FIRST_BYTES).next_multiple_of(4096);

    let ram = Ram::new(|| all_but(boundary..MAX_ADDRESS)).expect("the tree is sound");
    // SAFETY: all that is in use has been reserved, and all RAM is in the direct map.
    unsafe { HEAP.start(&ram.zones(ZoneLimits::NONE), HeapConfig::new()) }.expect("there is RAM");

    let (ram, mut rest) =
        (Ram::new(|| all_but(0..boundary)).expect("the tree is sound"), Vec::new());
    ram.for_each_run(|run| rest.push(run.start.address()..run.end.address()));
    rest
}

/// The tree's RAM, and what it reserves in either of its two ways.
fn regions<'a>(tree: &'a Fdt<'a>) -> impl Iterator<Item = Region> {
    let is_ram = |node: &FdtNode| {
        node.property("device_type").and_then(|kind| kind.as_str()) == Some("memory")
    };
    let ram = tree.all_nodes().filter(is_ram).flat_map(spans);
    let nodes = tree.find_node("/reserved-memory").into_iter().flat_map(FdtNode::children);
    let listed = tree.memory_reservations().map(|it| span(it.address().addr(), it.size()));
    ram.map(Region::usable).chain(nodes.flat_map(spans).chain(listed).map(Region::reserved))
}

fn spans<'a>(node: FdtNode<'_, 'a>) -> impl Iterator<Item = Range<u64>> + use<'a> {
    let places = node.reg().into_iter().flatten();
    places.map(|place| span(place.starting_address.addr(), place.size.unwrap_or(0)))
}

fn span(start: usize, bytes: usize) -> Range<u64> {
    start as u64..start as u64 + bytes as u64
}
