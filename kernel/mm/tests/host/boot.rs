//! Starting on awkward maps, from a few pages to a terabyte.

use std::collections::BTreeSet;
use std::ptr::NonNull;

use quarry_mm::heap::HeapConfig;
use quarry_mm::hosted::{Hosted, Machine};
use quarry_mm::memmap::{MemoryMap, Region};
use quarry_mm::page::{InitError, PageAllocator};
use quarry_mm::{AllocError, AllocFlags, Event, Frame, Order, PAGE_BYTES, Usage, Zone};

use crate::support::*;

fn metadata_bytes() -> usize {
    let stats = pages().stats();
    (stats.usable_frames - stats.managed_frames) * PAGE_BYTES
}

#[test]
fn draining_a_ragged_map_gives_each_frame_once_and_spares_the_ramdisk() {
    let mut rng = seeded();
    for holes in [0, 3, 300] {
        let ramdisk = 0x50_0123..0x50_0123 + 70_001;
        let mut regions = vec![Region::usable(0..20 * MIB), Region::reserved(ramdisk.clone())];
        regions.extend((0..holes).map(|_| {
            let start = rng.u64(MIB..20 * MIB);
            Region::reserved(start..start + rng.u64(1..20_000))
        }));
        let map = MemoryMap::new(regions).unwrap();
        run(Machine::builder().map(&map), || {
            let offset = ramdisk.start as usize;
            let disk =
                NonNull::new(pages().address_of(Frame::new(0)).wrapping_add(offset)).unwrap();
            // SAFETY: the machine has memory there, which the map withholds.
            unsafe { disk.write_bytes(7, 70_001) };

            let (free, held) = (pages().free_frames(), hoard(AllocFlags::ATOMIC));
            let dma = hoard(AllocFlags::ATOMIC | AllocFlags::DMA);
            let mut seen = BTreeSet::new();
            for page in held.iter().chain(&dma) {
                assert!(seen.insert(page.frame()), "{page:?} was given twice");
                // SAFETY: the page is ours.
                unsafe { page.as_ptr().write_bytes(0xff, PAGE_BYTES) };
            }
            let in_map: usize = map.runs().map(|run| seen.range(run).count()).sum();
            assert_eq!((seen.len(), in_map, pages().free_frames()), (free, free, 0));
            assert!(!seen.contains(&Frame::new(0)));
            // SAFETY: as above.
            assert!(unsafe { is_filled(disk, 70_001, 7) });
            assert_eq!(pages().alloc(Order::MIN, KERNEL).err(), Some(AllocError::OutOfMemory));
            audit();
        });
    }
}

#[test]
fn an_empty_zone_is_left_out_and_the_totals_add_up() {
    run(with_mib(32), || {
        let zones: Vec<_> = pages().zones().collect();
        assert_eq!(
            zones.iter().map(|zone| zone.zone).collect::<Vec<_>>(),
            [Zone::Dma, Zone::Dma32]
        );
        assert_eq!(zones[0].managed_frames + zones[1].managed_frames, audit().frames.total());
        assert_eq!(pages().stats().usable_frames, 8192);
        assert_eq!(
            pages().extents().map(|extent| extent.frames).sum::<usize>(),
            audit().frames.total()
        );
    });
    run(with_ram(&[4 * GIB..4 * GIB + MIB, 5 * GIB..5 * GIB + MIB]), || {
        assert_eq!(
            pages().alloc(Order::MIN, AllocFlags::DMA32).err(),
            Some(AllocError::OutOfMemory)
        );
        assert_eq!(zone_of(page(KERNEL).frame()), Zone::Normal);
    });
}

#[test]
fn metadata_follows_the_ram_and_not_the_last_entry_or_the_holes() {
    let check = || {
        let stats = pages().stats();
        assert!(stats.descriptor_bytes <= 32);
        // The maps of free blocks add six bits a frame.
        let most = (32 * 8 + 6) * stats.usable_frames / 8 + 64 * 1024;
        assert!(metadata_bytes() <= most, "{}", metadata_bytes());
    };
    let far = Region::reserved(1024 * GIB..1025 * GIB);
    run(Machine::builder().map(&MemoryMap::new([Region::usable(0..GIB), far]).unwrap()), check);
    run(with_ram(&[0..32 * MIB, 8 * GIB..8 * GIB + 32 * MIB]), check);
}

#[test]
fn ram_above_the_pci_hole_holds_data_and_no_block_spans_the_hole() {
    let hole = 3 * GIB - 5 * PAGE_BYTES as u64..4 * GIB;
    for above in [0, GIB, 2 * GIB] {
        run(with_ram(&[0..hole.start, hole.end..hole.end + above]), || {
            let block = page(KERNEL);
            assert_eq!(block.frame().address() >= hole.end, above > 0);
            assert_eq!(Held::kmalloc(5000, KERNEL).unwrap().bytes, 5000);
            for extent in pages().extents() {
                let end = (extent.first + extent.frames).address();
                assert!(end <= hole.start || extent.first.address() >= hole.end, "{extent:?}");
            }
            let mut last = alloc_at(Frame::containing(hole.start - 1), KERNEL).unwrap();
            assert_eq!(last.resize(2, KERNEL), Err(AllocError::OutOfMemory));
        });
    }
}

#[test]
fn a_terabyte_starts_with_almost_no_descriptor_written() {
    run_unchecked(with_ram(&[0..3 * GIB, 4 * GIB..1025 * GIB]), || {
        let online = || pages().zones().map(|zone| zone.managed_frames - zone.offline_frames).sum();
        let at_boot: usize = online();
        assert!(at_boot <= 4 * Order::MAX.frames(), "{at_boot} frames are online");
        assert_eq!(pages().stats().usable_frames, 1 << 28);
        assert!(metadata_bytes() < 33 << 28);

        let highest = Frame::containing(1025 * GIB - 1);
        assert_eq!(pages().extent_at(highest).unwrap().usage, Usage::Free);
        let (top, events) = traced(|| alloc_at(highest, AllocFlags::ZERO).unwrap());
        assert_eq!(events[0], Event::SectionOnline { frame: highest.align_down(Order::MAX) });
        assert_eq!((top.frame(), online()), (highest, at_boot + Order::MAX.frames()));
        // SAFETY: the page is ours.
        unsafe { top.as_ptr().write_bytes(1, PAGE_BYTES) };
        assert_eq!(audit().frames.frames(Usage::Pages), 1);
    });
}

#[test]
fn too_little_memory_is_an_error_at_every_size() {
    let started: Vec<bool> = (0..48)
        .map(|frames| {
            // SAFETY: the machine is used only here.
            let built = unsafe { Machine::builder().memory(frames * PAGE_BYTES as u64).build() };
            // SAFETY: as above.
            built.map(|machine| unsafe { machine.destroy() }).is_ok()
        })
        .collect();
    assert!(started.is_sorted() && !started[0] && started[47], "{started:?}");
}

#[test]
fn a_heap_fails_before_it_starts_and_starts_once() {
    // SAFETY: the machine is used only here, and only the one start that succeeds takes its memory.
    unsafe {
        let machine = with_mib(4).build_bare().unwrap();
        let nothing = MemoryMap::new([]).unwrap();
        assert_eq!(
            PageAllocator::<Hosted>::start(&nothing.ram()).err(),
            Some(InitError::TooLittleMemory)
        );
        assert_eq!(heap().alloc(8, KERNEL), Err(AllocError::OutOfMemory));
        assert_eq!(heap().start(&machine.map().ram(), HeapConfig::new()), Ok(()));
        assert_eq!(
            heap().start(&machine.map().ram(), HeapConfig::new()),
            Err(InitError::AlreadyStarted)
        );
        machine.destroy();
    }
}
