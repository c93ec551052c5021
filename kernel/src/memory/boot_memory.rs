//! Taking back the memory that only the boot needed.
//!
//! - **The bootloader's leftovers.** It reserves all that it allocated, needed or not. But the kernel
//!   reaches such memory only through the page tables, so a frame that they do not use is spare.
//! - **Tables that map nothing real.** The bootloader maps up to the firmware's last region, and one
//!   reserved range just under 1 TiB costs 4 MiB of them. Cutting the direct map makes them spare too.
//! - **The ACPI tables**, where the firmware marks them reclaimable. All that is wanted of them has
//!   been copied.
//! - **The page in which the other CPUs started.**
//!
//! UEFI's boot services are not here: the bootloader already calls their memory usable.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bootloader_api::info::MemoryRegion;
use bootloader_api::info::MemoryRegionKind::{Bootloader, UnknownBios, UnknownUefi};
use quarry_mm::PAGE_BYTES;

use super::{firmware_map, pages, paging};
use crate::base::layout;
use crate::base::text::Bytes;

const PAGE: u64 = PAGE_BYTES as u64;

static TAKEN_BACK: AtomicUsize = AtomicUsize::new(0);

/// How many frames of boot memory the page allocator has been given since it started.
pub fn frames_taken_back() -> usize {
    TAKEN_BACK.load(Relaxed)
}

fn is_for_boot(region: &MemoryRegion) -> bool {
    matches!(region.kind, Bootloader | UnknownBios(3) | UnknownUefi(9))
}

fn may_be_ram(region: &MemoryRegion) -> bool {
    !matches!(region.kind, UnknownBios(2) | UnknownUefi(0))
}

/// Gives the page allocator what the boot has finished with. Other CPUs may be allocating.
///
/// # Safety
/// Call it once, when the ACPI tables have been read and no CPU will start in `startup_page` again.
pub(crate) unsafe fn take_back(startup_page: Option<u64>) {
    let map = firmware_map();
    let ram_end = map.iter().filter(|region| may_be_ram(region)).map(|region| region.end).max();
    // SAFETY: beyond that lies no RAM, and no register that anybody has asked for.
    unsafe { paging::end_direct_map_at(layout::shorten_direct_map(ram_end.unwrap_or(0))) };

    // A firmware's regions can overlap, and then the other one's word counts.
    let others = map.iter().filter(|region| !is_for_boot(region));
    let mut kept: Vec<_> = others.map(|region| region.start..region.end).collect();
    paging::for_each_loader_frame(&mut |frame| match kept.last_mut() {
        Some(last) if last.end == frame => last.end += PAGE,
        _ => kept.push(frame..frame + PAGE),
    });
    kept.sort_unstable_by_key(|range| range.start);

    let give = |addresses: Range<u64>| {
        // Frame 0 is never used.
        let whole = addresses.start.max(1).next_multiple_of(PAGE)..addresses.end & !(PAGE - 1);
        if whole.is_empty() {
            return;
        }
        // SAFETY: it is RAM, so it is in the direct map, and nothing uses it, as argued above.
        match unsafe { pages().add_memory(whole.clone()) } {
            Ok(_) => _ = TAKEN_BACK.fetch_add(((whole.end - whole.start) / PAGE) as usize, Relaxed),
            Err(error) => log::warn!("cannot take back boot memory at {whole:#x?}: {error}"),
        }
    };
    startup_page.inspect(|&page| give(page..page + PAGE));
    let mut start = 0;
    for region in map.iter().filter(|region| is_for_boot(region)) {
        start = region.start.max(start);
        for range in kept.iter().take_while(|range| range.start < region.end) {
            give(start..range.start);
            start = range.end.max(start);
        }
        give(start..region.end);
        start = region.end.max(start);
    }
    log::info!("boot memory taken back: {}", Bytes::of_frames(frames_taken_back()));
}
