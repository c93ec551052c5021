//! The memory that the kernel takes back once it runs.

use alloc::vec::Vec;
use core::ops::Range;

use bootloader_api::info::MemoryRegionKind::{self, Bootloader, UnknownBios, UnknownUefi, Usable};
use quarry_kernel::base::layout::direct_map;
use quarry_kernel::base::probe;
use quarry_kernel::demo::shell;
use quarry_kernel::entry::smp;
use quarry_kernel::memory::{self, HEAP, pages, reclaim, vmem};
use quarry_kernel::{boot, println};
use quarry_mm::{AllocFlags, Frame, PAGE_BYTES};

use crate::support::*;

cases![
    only_boot_data_and_acpi_tables_are_taken_back,
    what_was_taken_back_can_be_overwritten,
    the_direct_map_ends_with_the_ram,
];

/// Each frame that the firmware does not call usable and the allocator manages, and what it was.
fn taken_back() -> impl Iterator<Item = (Frame, MemoryRegionKind)> {
    let others = memory::firmware_map().iter().filter(|region| region.kind != Usable);
    others.flat_map(|region| {
        let (start, end) = (region.start as usize, region.end as usize);
        let overlap = move |run: Range<Frame>| {
            run.start.number().max(start / PAGE_BYTES)
                ..run.end.number().min(end.div_ceil(PAGE_BYTES))
        };
        pages().runs().flat_map(overlap).map(|number| (Frame::new(number), region.kind))
    })
}

fn startup_page() -> Frame {
    Frame::containing(smp::find_startup_page(memory::firmware_map()).unwrap())
}

fn only_boot_data_and_acpi_tables_are_taken_back() {
    let is_acpi = |kind| matches!(kind, UnknownBios(3) | UnknownUefi(9));
    let acpi = taken_back().filter(|&(_, kind)| is_acpi(kind)).count();
    let loader = taken_back().filter(|&(_, kind)| kind == Bootloader).count();
    println!("{loader} frames from the bootloader, {acpi} of ACPI tables");
    assert_eq!(taken_back().count(), acpi + loader);
    assert_eq!(memory::frames_taken_back(), acpi + loader + 1);
    assert!(loader > 0 && pages().extent_at(startup_page()).is_some());
    assert_eq!(acpi > 0, memory::firmware_map().iter().any(|region| is_acpi(region.kind)));
}

/// The kernel does not read them, or it would fail; nor write them, or the pattern would change.
fn what_was_taken_back_can_be_overwritten() {
    const PATTERN: u8 = 0xcd;
    let frames = || taken_back().map(|(frame, _)| frame).chain([startup_page()]);
    let mut held = Vec::with_capacity(frames().count());
    // On a large machine, the low zones are kept for the requests that name them.
    let take = |frame| {
        let zones = [AllocFlags::KERNEL, AllocFlags::DMA32, AllocFlags::DMA];
        let at_once = zones.map(|zone| zone | AllocFlags::NO_RETRY);
        at_once.into_iter().find_map(|flags| pages().alloc_range_at(frame..frame + 1, flags).ok())
    };
    reclaim::paused(|| {
        reclaim_everything();
        held.extend(frames().filter_map(take));
    });
    println!("{} of {} frames were free", held.len(), frames().count());
    assert!(!held.is_empty());
    // SAFETY: the frames are ours.
    let contents = || held.iter().map(|page| unsafe { bytes_at(page.as_ptr(), PAGE_BYTES) });
    contents().for_each(|bytes| bytes.fill(PATTERN));

    // The purge empties every TLB, so each CPU then has to walk the page tables afresh.
    drop(vmem().alloc(PAGE_BYTES, "test", AllocFlags::KERNEL).unwrap());
    vmem().purge().unwrap();
    on_all_cpus(|_| {
        let ramdisk = boot::ramdisk().expect("the runner gives test boots a ramdisk");
        assert!(ramdisk.iter().enumerate().all(|(index, &byte)| byte == (index % 251) as u8));
        for run in pages().runs() {
            let last = direct_map(run.end.address() - PAGE_BYTES as u64);
            assert!(probe::read_word(last.addr().get()).is_some());
        }
    });
    ["memmap", "meminfo", "tasks"].into_iter().for_each(|line| shell::execute(line).unwrap());
    HEAP.audit().unwrap();
    assert!(contents().all(|bytes| bytes.iter().all(|&byte| byte == PATTERN)));
}

fn the_direct_map_ends_with_the_ram() {
    let ram_end = pages().runs().last().unwrap().end.address();
    let beyond = ram_end.next_multiple_of(1 << 30).max(4 << 30);
    on_all_cpus(|_| {
        for address in [beyond, beyond.next_multiple_of(512 << 30)] {
            assert_eq!(probe::read_word(direct_map(address).addr().get()), None);
        }
    });
}
