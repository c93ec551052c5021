//! Giving the labs their memory, and making their heap the global allocator.

use core::alloc::{GlobalAlloc, Layout};
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrayvec::ArrayVec;
use kit::{CPUS, MAX_REGIONS, Order, PAGE_BYTES, Region};
use quarry_kernel::base::cpu;
use quarry_kernel::boot::bootloader_api::info::{MemoryRegion, MemoryRegionKind};
use spin::Once;

use crate::kmalloc::Heap;

struct Shares {
    /// The firmware's map, with all but the heap's share marked as reserved.
    map: ArrayVec<Region, MAX_REGIONS>,
    /// Memory for the layers that are measured on their own.
    spare: Range<u64>,
}

static SHARES: Once<Shares> = Once::new();
static HEAP: Once<Heap> = Once::new();

/// How many allocations each CPU has made: in tasks, and in interrupt handlers.
pub static ALLOCATIONS: [[AtomicUsize; 2]; CPUS] =
    [const { [const { AtomicUsize::new(0) }; 2] }; _];

/// Takes half of the largest region away from Quarry: a quarter for the heap, and a quarter spare.
pub fn share_out(regions: &mut [MemoryRegion]) {
    let is_usable = |region: &MemoryRegion| region.kind == MemoryRegionKind::Usable;
    let all = regions.iter().map(|r| Region { start: r.start, end: r.end, usable: is_usable(r) });
    let mut map = ArrayVec::from_iter(all.take(MAX_REGIONS));

    let usable = regions.iter_mut().filter(|region| is_usable(region));
    let largest = usable.max_by_key(|region| region.end - region.start).expect("there is RAM");
    // The bootloader may list the last page of a ramdisk as usable, at the start of a region.
    let (start, quarter) = (largest.start + PAGE_BYTES as u64, (largest.end - largest.start) / 4);
    if quarter < Order::MAX.bytes() as u64 * 2 || map.remaining_capacity() < 2 {
        // Nothing can be printed yet. `shares` says what is wrong.
        return;
    }
    let [middle, end] =
        [1, 2].map(|n| (start + n * quarter).next_multiple_of(Order::MAX.bytes() as u64));
    largest.start = end;
    map.push(Region { start: 0, end: start, usable: false });
    map.push(Region { start: middle, end: u64::MAX, usable: false });
    SHARES.call_once(|| Shares { map, spare: middle..end });
}

fn shares() -> &'static Shares {
    SHARES.get().expect("the labs need 32 MiB in one piece, in a map of at most 254 regions")
}

/// Physical addresses, aligned to the largest block, that neither heap has.
pub fn spare() -> Range<u64> {
    shares().spare.clone()
}

/// The heap. It is made on first use, by when a panic in it can be printed.
pub fn heap() -> &'static Heap {
    // SAFETY: what this map leaves usable is not in the one that Quarry was given.
    HEAP.call_once(|| unsafe { Heap::new(&shares().map) }.expect("`Heap::new` returned None"))
}

struct Counted;

#[global_allocator]
static GLOBAL: Counted = Counted;

// SAFETY: every call is passed on unchanged.
unsafe impl GlobalAlloc for Counted {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let counts = ALLOCATIONS.get(cpu::id().index()).expect("the labs are for at most 4 CPUs");
        counts[usize::from(cpu::in_handler())].fetch_add(1, Relaxed);
        // SAFETY: the same contract.
        unsafe { heap().alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the same contract.
        unsafe { heap().dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the same contract.
        unsafe { heap().realloc(block, layout, new_size) }
    }
}
