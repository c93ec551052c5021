//! Where the allocators of [`quarry_mm`] meet this machine.
//!
//! [`HEAP`] holds every layer, and [`Kernel`] is the [`Platform`](quarry_mm::Platform) that they
//! run on. The rest is what a kernel has to add: page tables for vmalloc, a heap for the first
//! moments of boot, and a task that reclaims in the background.

mod boot_memory;
pub mod early;
pub mod faults;
mod global;
mod hoard;
mod holdings;
pub(crate) mod paging;
mod platform;
pub mod reclaim;
pub mod slab_debug;
pub mod space;
mod stack;
pub mod trace;

use alloc::vec::Vec;

use bootloader_api::info::{MemoryRegion, MemoryRegionKind};
use quarry_mm::PAGE_BYTES;
use quarry_mm::cache::Caches;
use quarry_mm::heap::{Heap, HeapConfig};
use quarry_mm::memmap::{MapError, MemoryMap, Region};
use quarry_mm::page::PageAllocator;
use quarry_mm::vmem::Vmem;
use spin::Once;

pub use self::boot_memory::frames_taken_back;
pub(crate) use self::boot_memory::take_back;
pub use self::hoard::Hoard;
pub use self::holdings::Holdings;
pub use self::platform::Kernel;
pub(crate) use self::stack::Stack;
use crate::base::text::Bytes;
use crate::machine::{cmdline, nodes};

/// Every allocator. `Box` and `Vec` come here too.
pub static HEAP: Heap<Kernel> = Heap::new();

static FIRMWARE_MAP: Once<Vec<MemoryRegion>> = Once::new();

/// The page allocator.
#[inline]
pub fn pages() -> &'static PageAllocator<Kernel> {
    HEAP.pages()
}

/// The object caches.
#[inline]
pub fn caches() -> &'static Caches<Kernel> {
    HEAP.caches()
}

/// vmalloc.
#[inline]
pub fn vmem() -> &'static Vmem<Kernel> {
    HEAP.vmem().expect("the heap was given a mapper")
}

/// The map that the bootloader handed over, sorted by address.
pub fn firmware_map() -> &'static [MemoryRegion] {
    FIRMWARE_MAP.get().map_or(&[], Vec::as_slice)
}

/// Gives the allocators all usable memory but `kept_page`, a physical address.
///
/// # Safety
/// Nothing uses the memory that `regions` call usable, and no other CPU is running.
pub(crate) unsafe fn init(regions: &[MemoryRegion], kept_page: Option<u64>) {
    let map = usable_memory(regions, kept_page).unwrap_or_else(|error| panic!("{error}"));
    FIRMWARE_MAP.call_once(|| {
        let mut sorted = regions.to_vec();
        sorted.sort_unstable_by_key(|region| region.start);
        sorted
    });

    let options = cmdline::get();
    let config = HeapConfig::new().mapper(&paging::PageTables).debug(slab_debug::rules());
    // SAFETY: the caller vouches for the frames, and nothing else maps in the vmalloc range.
    if let Err(error) = unsafe { HEAP.start(&map.ram(), config) } {
        panic!("cannot start the allocators: {error}");
    }
    if options.is_on("page_owner") {
        caches().track_pages();
    }
    if options.is_on("page_poison") {
        pages().start_poisoning();
    }
    if options.is_on("arena_poison") {
        HEAP.arenas().start_poisoning();
    }
    faults::init();
    space::init();
    for zone in pages().zones() {
        let size = Bytes::of_frames(zone.managed_frames);
        match nodes::topology() {
            Some(_) => log::info!("node {}, zone {}: {size}", zone.node, zone.zone),
            None => log::info!("zone {}: {size}", zone.zone),
        }
    }
}

fn usable_memory(regions: &[MemoryRegion], kept_page: Option<u64>) -> Result<MemoryMap, MapError> {
    let regions = regions.iter().map(|region| match region.kind {
        MemoryRegionKind::Usable => Region::usable(region.start..region.end),
        _ => Region::reserved(region.start..region.end),
    });
    let kept = kept_page.map(|page| Region::reserved(page..page + PAGE_BYTES as u64));
    MemoryMap::new(regions.chain(kept))
}
