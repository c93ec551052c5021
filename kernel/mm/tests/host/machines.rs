//! Machines unlike a PC: other zones, other direct maps, and hardly any memory.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::NonNull;
use std::thread;

use quarry_mm::arena::Arena;
use quarry_mm::cache::CacheSpec;
use quarry_mm::cache::debug::DebugFlags;
use quarry_mm::heap::{Heap, HeapConfig, StaticHeap};
use quarry_mm::hosted::Hosted;
use quarry_mm::memmap::{MAX_ADDRESS, MapError, MemoryMap, Ram, Region};
use quarry_mm::page::{InitError, PageAllocator, Pressure};
use quarry_mm::{
    AllocError, AllocFlags, Event, Frame, Interrupts, Order, PAGE_BYTES, Platform, SingleCpu, Zone,
    ZoneLimits,
};

use crate::support::*;

/// Uses every layer of `heap`, with alignments up to 2<sup>`align_bits`</sup>.
fn exercise<P: Platform>(heap: &Heap<P>, size_bits: u32, align_bits: u32) {
    let (mut rng, mut held) = (seeded(), Vec::new());
    for step in 0..3000 {
        if step < 2500 && filling(&mut rng, step, 100) {
            let layout =
                Layout::from_size_align(any_size(&mut rng, size_bits), 1 << rng.u32(..=align_bits))
                    .unwrap();
            let Ok(start) = heap.alloc_layout(layout, KERNEL) else { continue };
            assert_eq!(start.addr().get() % layout.align(), 0, "{layout:?}");
            // SAFETY: the allocation is new.
            unsafe { start.write_bytes(step as u8, layout.size()) };
            held.push((start, layout, step as u8));
        } else if let Some((start, layout, tag)) = take_any(&mut rng, &mut held) {
            // SAFETY: it is ours, and is freed once.
            unsafe {
                assert!(is_filled(start, layout.size(), tag));
                heap.dealloc(start.as_ptr(), layout);
            }
        }
    }
    let arena = Arena::new(heap.arenas());
    assert_eq!(
        arena.claim().unwrap().scope(|scope| scope.alloc([7u8; 999]).map(|bytes| bytes[998])),
        Ok(7)
    );
    drop(arena);
    heap.pages().reclaim(Pressure::Critical).unwrap();
    assert_eq!(heap.audit().unwrap().objects.live, 0);
}

/// The platform's direct map is the constant null here. Built with LTO, a heap that derives its
/// pointers from that is compiled to nothing.
#[test]
fn an_identity_map_works_by_either_way_of_starting() {
    for by_map in [true, false] {
        let mut memory = vec![0u8; 16 << 20];
        let start = memory.as_mut_ptr().expose_provenance() as u64;
        let regions = || [Region::usable(start..start + (16 << 20))];
        let heap = Box::new(Heap::<SingleCpu>::new());
        // SAFETY: the memory is the heap's for as long as that is used, by this thread alone.
        let started = unsafe {
            match by_map {
                true => heap.start(&MemoryMap::new(regions()).unwrap().ram(), HeapConfig::new()),
                false => heap.start(&Ram::new(regions).unwrap(), HeapConfig::new()),
            }
        };
        started.unwrap();
        exercise(&heap, 18, 14);
        let page = heap.pages().alloc(Order::MIN, AllocFlags::ZERO).unwrap();
        assert_eq!(page.frame().address(), page.as_ptr().addr().get() as u64);
    }
}

#[test]
fn a_direct_map_that_is_only_page_aligned_still_gives_every_alignment() {
    for skew in [1, 2, 5, 512].map(|pages| pages * PAGE_BYTES) {
        // SAFETY: the machine is used only here, and has room for the skew.
        unsafe {
            let machine = with_mib(68).build_bare().unwrap();
            let at = |skew| ram(0..64 * MIB).mapped_at(Hosted::direct_map().addr() + skew);
            assert_eq!(
                heap().start(&at(8), HeapConfig::new()),
                Err(InitError::MisalignedDirectMap)
            );
            heap().start(&at(skew), HeapConfig::new()).unwrap();
            exercise(heap(), 15, 20);
            let huge = heap().alloc_layout(Layout::from_size_align(1, 8 << 20).unwrap(), KERNEL);
            assert_eq!(huge.unwrap().addr().get() % (8 << 20), 0);
            for (align, debug) in [(8192, DebugFlags::empty()), (65536, DebugFlags::STANDARD)] {
                let cache = TestCache::new(CacheSpec::new("aligned", 100, align).debug(debug));
                assert!(cache.hold_many(20).iter().all(|object| object.address() % align == 0));
            }
            assert_eq!(pages().alloc(Order::MAX, KERNEL).unwrap().frame().number() % 1024, 0);
            assert_no_fault();
            machine.destroy();
        }
    }
}

#[test]
fn zones_end_where_the_kernel_says() {
    let limits = ZoneLimits::new(MIB + 4096, 9 * MIB + 5000);
    run_on(with_mib(16), ram(0..16 * MIB).zones(limits), || {
        assert_eq!((zone(Zone::Dma).managed_frames, zone(Zone::Dma32).managed_frames), (256, 2048));
        for (flags, end) in [(AllocFlags::DMA, 257), (AllocFlags::DMA32, 2305)] {
            let held = hoard(flags | AllocFlags::MOVABLE | AllocFlags::ATOMIC);
            assert_eq!(held.iter().map(|page| page.frame().number()).max(), Some(end - 1));
            audit();
        }
        settle();
        let mut last = alloc_at(Frame::new(256), AllocFlags::DMA).unwrap();
        assert_eq!(last.resize(2, KERNEL), Err(AllocError::OutOfMemory));
        assert_eq!(alloc_at(Frame::new(257), AllocFlags::DMA).err(), Some(AllocError::BadFlags));
        drop((last, hoard(KERNEL)));
    });
    run_on(with_mib(32), ram(0..32 * MIB).zones(ZoneLimits::NONE), || {
        assert_eq!(pages().zones().map(|stats| stats.zone).collect::<Vec<_>>(), [Zone::Normal]);
        assert_eq!(pages().alloc(Order::MIN, AllocFlags::DMA).err(), Some(AllocError::OutOfMemory));
        let _held = hoard(AllocFlags::ATOMIC);
        assert_eq!(pages().free_frames(), 0, "nothing is held back for devices");
    });
}

#[test]
fn a_lower_zone_is_served_from_the_cpus_lists_once_the_top_one_is_used_up() {
    run(with_ram(&[0..256 * MIB, 4 * GIB..4 * GIB + 32 * MIB]), || {
        let singles = std::iter::repeat_with(|| page(KERNEL));
        let _top: Vec<_> =
            singles.take_while(|page| zone_of(page.frame()) == Zone::Normal).collect();
        let ((), events) = traced(|| (0..1000).for_each(|_| drop(page(KERNEL))));
        let count = |is: fn(&Event) -> bool| events.iter().filter(|event| is(event)).count();
        assert_eq!(count(|event| matches!(event, Event::CpuListTake { .. })), 1000);
        assert_eq!(count(|event| matches!(event, Event::BuddyTake { .. })), 0);
    });
}

#[test]
fn ram_read_on_the_fly_has_the_frames_that_a_map_has() {
    let mut rng = seeded();
    for _ in 0..30 {
        let mut regions = vec![Region::usable(6 * MIB..7 * MIB)];
        regions.extend((0..rng.usize(..60)).map(|_| {
            let start = rng.u64(..5 * MIB / 512) * 512;
            [Region::usable, Region::usable, Region::reserved][rng.usize(..3)](
                start..start + rng.u64(..400) * 512,
            )
        }));
        let map = MemoryMap::new(regions.clone()).unwrap();
        // SAFETY: the machine is used only here, and the first allocator not after the second starts.
        unsafe {
            let machine = with_mib(8).build_bare().unwrap();
            let by_map: Vec<_> =
                PageAllocator::<Hosted>::start(&map.ram()).unwrap().runs().collect();
            let pages =
                PageAllocator::<Hosted>::start(&Ram::new(|| regions.clone()).unwrap()).unwrap();
            assert_eq!(
                (pages.runs().collect(), pages.stats().usable_frames),
                (by_map, map.usable_frames())
            );
            machine.destroy();
        }
    }
    let endless = Ram::new(|| std::iter::repeat(Region::usable(0..MIB)));
    assert_eq!(endless.err(), Some(MapError::TooManyRegions));
}

#[test]
fn a_static_heap_of_32_kib_starts_by_itself_on_a_small_stack() {
    // SAFETY: it is a static, and one thread uses it.
    static HEAP: StaticHeap<{ 32 * 1024 }> = unsafe { StaticHeap::new() };
    let grow_a_vec = || {
        let mut numbers = allocator_api2::vec::Vec::new_in(HEAP.heap());
        (0..1000u32).for_each(|number| numbers.push(number));
        numbers.iter().sum::<u32>()
    };
    assert_eq!(
        thread::Builder::new().stack_size(48 * 1024).spawn(grow_a_vec).unwrap().join().unwrap(),
        499_500
    );
    exercise(HEAP.heap(), 10, 6);
    // SAFETY: the layout is not empty.
    assert_eq!(NonNull::new(unsafe { HEAP.alloc(Layout::new::<[u8; 40_000]>()) }), None);
}

#[test]
fn a_single_cpu_masks_the_kernels_interrupts_and_leaves_them_as_they_were() {
    thread_local!(static FLAG: Cell<(bool, usize)> = const { Cell::new((true, 0)) });
    enum Flag {}
    // SAFETY: one thread uses the heap.
    unsafe impl Interrupts for Flag {
        fn are_enabled() -> bool {
            FLAG.get().0
        }

        fn disable() {
            FLAG.set((false, FLAG.get().1 + 1));
        }

        unsafe fn enable() {
            FLAG.set((true, FLAG.get().1));
        }
    }
    // SAFETY: as above, and it is a static.
    static HEAP: StaticHeap<{ 2 << 20 }, SingleCpu<Flag>> = unsafe { StaticHeap::new() };
    exercise(HEAP.heap(), 14, 12);
    assert!(matches!(FLAG.get(), (true, 1000..)));
    Flag::disable();
    assert!(HEAP.heap().alloc(5000, KERNEL).is_ok() && HEAP.heap().audit().is_ok());
    assert!(!Flag::are_enabled());
}

#[test]
fn a_heap_in_a_region_of_virtual_memory_works_at_any_alignment() {
    let mut memory = vec![0u8; 9 << 20];
    for offset in [0, 1, 4096 + 8] {
        let (heap, region) = (Box::new(Heap::<SingleCpu>::new()), &mut memory[offset..]);
        let ram = Ram::at(region.as_mut_ptr(), region.len()).unwrap();
        // SAFETY: the memory is the heap's for as long as that is used, by this thread alone.
        unsafe { heap.start(&ram, HeapConfig::new()) }.unwrap();
        exercise(&heap, 18, 16);
        let page = heap.pages().alloc(Order::MIN, KERNEL).unwrap();
        assert!(region.as_ptr_range().contains(&page.as_ptr().as_ptr().cast_const().cast()));
    }
}

#[test]
fn a_heap_may_be_moved_to_another_thread_before_it_starts() {
    let heap = Heap::<Hosted>::new();
    thread::spawn(move || assert!(heap.alloc(8, KERNEL).is_err())).join().unwrap();
}

#[test]
fn a_handler_gets_as_long_a_run_from_a_small_heap_as_a_task_does() {
    run(with_ram_at(16 * MIB..16 * MIB + 1500 * 1024).vmalloc_window(0), || {
        let fits = |&frames: &usize| Held::kmalloc(frames * PAGE_BYTES, KERNEL).is_ok();
        let longest = || (1..400).rev().find(fits).unwrap();
        assert!(longest() > 300);
        assert_eq!(machine().interrupt(longest), longest());
    });
}

#[test]
fn memory_at_the_top_of_52_bits_needs_no_large_table() {
    let far = MAX_ADDRESS - 8 * MIB - 4096..MAX_ADDRESS;
    // Nothing is mapped there, so the tables must fit in the low memory, and the far frames are not touched.
    let ram = Ram::new(|| [0..16 * MIB, far.clone()].map(Region::usable)).unwrap();
    // SAFETY: the machine is used only here.
    unsafe {
        let machine = with_mib(16).build_bare().unwrap();
        let pages = PageAllocator::<Hosted>::start(&ram.zones(ZoneLimits::NONE)).unwrap();
        assert!(pages.managed_frames() > 24 * 256 - 64, "{:?}", pages.stats());
        let run =
            pages.alloc_range_at(Frame::containing(far.start)..Frame::containing(far.end), KERNEL);
        assert_eq!(pages.audit().unwrap().in_use(), 2049);
        drop(run);
        assert_eq!(pages.audit().unwrap().in_use(), 0);
        machine.destroy();
    }
}
