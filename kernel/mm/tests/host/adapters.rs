//! The bridges to the x86_64 and bootloader_api crates.

use bootloader_api::BootInfo;
use bootloader_api::info::{MemoryRegion, MemoryRegionKind};
use quarry_mm::heap::StaticHeap;
use quarry_mm::hosted::Hosted;
use quarry_mm::memmap::{MapError, Ram};
use quarry_mm::page::PageAllocator;
use quarry_mm::{FaultKind, Platform, SingleCpu, Usage};
use x86_64::PhysAddr;
use x86_64::structures::paging::{
    FrameAllocator, FrameDeallocator, PhysFrame, Size1GiB, Size2MiB, Size4KiB,
};

use crate::support::*;

#[test]
fn the_x86_64_crate_gets_frames_of_all_three_sizes() {
    run_unchecked(with_mib(2048 + 64), || {
        let (mut frames, in_use) = (pages(), || pages().census().frames(Usage::Pages));
        let huge: PhysFrame<Size1GiB> = frames.allocate_frame().unwrap();
        assert_eq!(FrameAllocator::<Size1GiB>::allocate_frame(&mut frames), None);
        let large: PhysFrame<Size2MiB> = frames.allocate_frame().unwrap();
        let small: PhysFrame<Size4KiB> = frames.allocate_frame().unwrap();
        assert_eq!(in_use(), (1 << 18) + 512 + 1);
        let first = PhysFrame::<Size4KiB>::containing_address(large.start_address());
        // SAFETY: nothing uses the frames.
        unsafe {
            frames.deallocate_frame(huge);
            frames.deallocate_frame(small);
            PhysFrame::range(first, first + 512).for_each(|part| frames.deallocate_frame(part));
        }
        assert_eq!((in_use(), audit().frames.frames(Usage::Pages)), (0, 0));
        assert_no_fault();
    });
}

#[test]
fn boot_info_gives_the_usable_regions_and_the_direct_map() {
    let region = |start, end, kind| MemoryRegion { start, end, kind };
    let regions = vec![
        region(0, 4 * MIB, MemoryRegionKind::Usable),
        region(MIB, 2 * MIB, MemoryRegionKind::Bootloader),
        region(4 * MIB, 8 * MIB, MemoryRegionKind::UnknownUefi(7)),
    ];
    let mut boot = BootInfo::new(keep(regions).as_mut_slice().into());
    assert_eq!(Ram::from_boot_info(&boot).err(), Some(MapError::NotMapped));
    // SAFETY: the machine is used only here, by one thread.
    unsafe {
        let machine = with_mib(8).build_bare().unwrap();
        boot.physical_memory_offset = Some(Hosted::direct_map().addr() as u64).into();
        let pages =
            PageAllocator::<SingleCpu>::start(&Ram::from_boot_info(&boot).unwrap()).unwrap();
        assert_eq!(pages.stats().usable_frames, 768);
        assert_eq!(pages.address_of(quarry_mm::Frame::new(0)), Hosted::direct_map());
        machine.destroy();
    }
}

#[test]
fn a_heap_that_does_not_know_its_physical_addresses_gives_no_frames() {
    // SAFETY: it is a static, and one thread uses it.
    static IN_ARRAY: StaticHeap<{ 1 << 20 }> = unsafe { StaticHeap::new() };
    let region = keep(vec![0u8; 1 << 20]);
    let ram = Ram::at(region.as_mut_ptr(), region.len()).unwrap();
    // SAFETY: the region is the allocator's for ever, and one thread uses it.
    let in_region = unsafe { PageAllocator::<SingleCpu>::start(&ram) }.unwrap();
    for mut frames in [IN_ARRAY.heap().pages(), in_region] {
        let free = frames.free_frames();
        assert_eq!(FrameAllocator::<Size4KiB>::allocate_frame(&mut frames), None);
        assert_eq!(frames.free_frames(), free);
    }
}

/// `CleanUp` frees every empty page table, including those that the loader made.
#[test]
fn a_frame_that_was_never_managed_is_left_alone_but_a_double_free_is_reported() {
    run(with_ram(&[0..4 * MIB, 5 * MIB..8 * MIB]), || {
        let mut frames = pages();
        let own: PhysFrame<Size4KiB> = frames.allocate_frame().unwrap();
        let loaders = PhysFrame::<Size4KiB>::containing_address(PhysAddr::new(4 * MIB + 4096));
        // SAFETY: nothing uses the frames.
        [loaders, own].into_iter().for_each(|frame| unsafe { frames.deallocate_frame(frame) });
        assert_no_fault();
        // SAFETY: the second free is refused.
        unsafe { frames.deallocate_frame(own) };
        assert_eq!(the_fault().kind, FaultKind::DoubleFree);
    });
}
