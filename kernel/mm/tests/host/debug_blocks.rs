//! Debugging beyond the size classes: checked blocks, owners of pages, validation, and the shortest port.

use std::alloc::{GlobalAlloc, Layout};
use std::collections::BTreeSet;
use std::ptr::NonNull;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{iter, thread};

use quarry_mm::cache::debug::{DebugRules, LeakKind, LeakMark, backtrace};
use quarry_mm::cache::{Cache, Object};
use quarry_mm::heap::{HeapConfig, StaticHeap};
use quarry_mm::hosted::Hosted;
use quarry_mm::interrupts::Auto;
use quarry_mm::page::InitError;
use quarry_mm::{AllocFlags, FailPoint, Fault, FaultKind, PAGE_BYTES, Reporter, SingleCpu};

use crate::support::*;

/// A medium block, a run and an area.
const SIZES: [usize; 3] = [70_000, 300_000, 5_000_000];

fn poke(start: NonNull<u8>, offset: isize) {
    // SAFETY: these tests stay inside memory that the allocators keep for their patterns.
    unsafe { start.offset(offset).write(0x42) };
}

fn free(start: NonNull<u8>) {
    // SAFETY: a debugged heap refuses whatever it should not be given.
    unsafe { heap().free(start) };
}

#[track_caller]
fn assert_fault(kind: FaultKind, start: NonNull<u8>, offset: isize) -> Fault {
    let fault = the_fault();
    assert_eq!((fault.kind, fault.address, fault.offset), (kind, start.addr().get(), offset));
    fault
}

fn leaks_since(mark: LeakMark) -> Vec<(LeakKind, usize)> {
    let mut out = [None; 16];
    let summary = caches().leaks(mark, &mut out).unwrap();
    let leaks = Vec::from_iter(out.iter().flatten().map(|leak| (leak.kind, leak.bytes)));
    assert_eq!((summary.bytes, summary.unrecorded), (leaks.iter().map(|it| it.1).sum(), 0));
    leaks
}

#[test]
fn each_mistake_is_caught_in_each_kind_of_block() {
    for bytes in SIZES {
        run_unchecked(debugged("FZPU"), || {
            for (kind, offset) in
                [(FaultKind::Overflow, bytes as isize), (FaultKind::Underflow, -1)]
            {
                let (start, line) = (heap().alloc(bytes, KERNEL).unwrap(), line!());
                poke(start, offset);
                free(start);
                let site = assert_fault(kind, start, offset).allocated.unwrap();
                assert_eq!(site.location.unwrap().line(), line);
            }
            let start = heap().alloc(bytes, KERNEL).unwrap();
            assert_eq!(heap().medium_block_at(start.addr().get()).is_some(), bytes == SIZES[0]);
            free(start.map_addr(|address| address.saturating_add(8)));
            assert_fault(FaultKind::InteriorPointer, start, 8);
            free(start);
            free(start);
            assert!(assert_fault(FaultKind::DoubleFree, start, 0).freed.is_some());
            poke(start, 20_000);
            settle();
            assert!(assert_fault(FaultKind::UseAfterFree, start, 20_000).freed.is_some());
        });
    }
}

#[test]
fn a_rule_for_a_large_class_holds_when_most_of_memory_is_in_use() {
    run_unchecked(debugged("FZPU,kmalloc-8192"), || {
        let most = pages().managed_frames() * PAGE_BYTES * 3 / 5 / 200_000;
        let _most = Vec::from_iter((0..most).map(|_| Held::kmalloc(200_000, KERNEL).unwrap()));
        let start = heap().alloc(8000, KERNEL).unwrap();
        poke(start, 8000);
        free(start);
        assert_fault(FaultKind::Overflow, start, 8000);
    });
}

#[test]
fn page_poisoning_keeps_medium_blocks_and_poisons_them() {
    run_unchecked(with_mib(16), || {
        pages().start_poisoning();
        let start = heap().alloc(SIZES[0], KERNEL).unwrap();
        assert_eq!(audit().medium_blocks, 1);
        free(start);
        poke(start, 5);
        settle();
        assert_fault(FaultKind::UseAfterFree, start, 5);
    });
}

#[test]
fn a_large_allocation_gets_guard_pages() {
    run(debugged("G"), || {
        let held = Held::kmalloc(SIZES[0], KERNEL).unwrap();
        let fault = caches().explain_page_fault(held.span().end).unwrap();
        assert_eq!((fault.kind, fault.bytes), (FaultKind::Overflow, SIZES[0]));
        let start = held.start;
        drop(held);
        free(start);
        assert!(assert_fault(FaultKind::DoubleFree, start, 0).freed.is_some());
    });
}

#[test]
fn leaks_lists_every_owner_with_the_largest_first() {
    use LeakKind::*;
    run(debugged("U"), || {
        caches().track_pages();
        let (_before, mark) = (page(KERNEL), caches().leak_mark());
        let held = [64, SIZES[0], SIZES[1], SIZES[2]].map(|it| Held::kmalloc(it, KERNEL).unwrap());
        let (area, block) = (vmem().alloc(9000, "test", KERNEL), pages().alloc(order(3), KERNEL));
        let heaps = [(Area, SIZES[2]), (Run, SIZES[1]), (MediumBlock, SIZES[0]), (Pages, 32_768)];
        assert_eq!(leaks_since(mark), [&heaps[..], &[(Area, 12_288), (Object, 64)]].concat());
        assert_eq!(leaks_since(LeakMark::default().until(mark)), [(Pages, PAGE_BYTES)]);
        drop((held, area, block));
        assert_eq!(leaks_since(mark), []);
    });
}

#[test]
fn a_page_keeps_its_owner_until_that_very_page_is_freed() {
    let mut rng = seeded();
    run(with_mib(16), || {
        caches().track_pages();
        let first = pages().alloc_contiguous(1100, 1, KERNEL).unwrap().into_raw();
        let mut frames = Vec::from_iter(0..1100);
        while let Some(index) = take_any(&mut rng, &mut frames) {
            // SAFETY: each frame is freed once.
            unsafe { pages().free_part(first + index, 1) }.unwrap();
            if frames.len() % 100 == 0 {
                let bytes: usize = leaks_since(LeakMark::default()).iter().map(|it| it.1).sum();
                assert_eq!(bytes, frames.len() * PAGE_BYTES);
            }
        }
    });
}

#[test]
fn validation_finds_each_damaged_pattern_once() {
    run(debugged("FZPU;G,kmalloc-16"), || {
        pages().start_poisoning();
        let finds = |kind, start, offset| {
            poke(start, offset);
            assert_eq!(caches().validate(), Ok(1));
            assert_fault(kind, start, offset);
            assert_eq!(caches().validate(), Ok(0));
        };
        for bytes in [13, 50, SIZES[0], SIZES[1]] {
            let start = heap().alloc(bytes, KERNEL).unwrap();
            finds(FaultKind::Overflow, start, bytes as isize);
            finds(FaultKind::Underflow, start, -1);
            free(start);
            if bytes != 13 {
                finds(FaultKind::UseAfterFree, start, 7);
            }
        }
        let freed_page = page(KERNEL).as_ptr();
        finds(FaultKind::UseAfterFree, freed_page, 99);
    });
}

#[test]
fn validation_finds_nothing_while_another_cpu_works() {
    run(debugged("FZP").memory(4 * MIB), || {
        let (machine, is_done) = (machine(), AtomicBool::new(false));
        pages().start_poisoning();
        thread::scope(|scope| {
            scope.spawn(|| {
                machine.enter(quarry_mm::CpuId::new(1));
                for bytes in [50, 60, 900, SIZES[0]].into_iter().cycle().take(4000) {
                    let start = Held::kmalloc(bytes, KERNEL).unwrap().into_raw();
                    // SAFETY: it is ours, and only the result is used.
                    free(unsafe { heap().realloc(start, bytes - 1, KERNEL) }.unwrap());
                }
                is_done.store(true, Relaxed);
            });
            while !is_done.load(Relaxed) {
                assert_eq!(caches().validate(), Ok(0));
            }
        });
    });
}

#[test]
fn a_request_for_pages_that_cannot_wait_empties_the_quarantine() {
    run(debugged("FZPU"), || {
        let block = heap().alloc(300_000, KERNEL).unwrap();
        let _rest = hoard(AllocFlags::ATOMIC);
        free(block);
        assert!(hoard(AllocFlags::ATOMIC).len() >= 300_000 / PAGE_BYTES);
    });
}

#[test]
fn a_quarantine_that_reclaim_has_emptied_has_its_whole_room_again() {
    run(debugged("FZPU"), || {
        let half_of_the_room = pages().managed_frames() * PAGE_BYTES / 32;
        let [early, kept, late] = [half_of_the_room - 100_000, 300_000, half_of_the_room]
            .map(|bytes| heap().alloc(bytes, KERNEL).unwrap());
        free(early);
        drop(hoard(AllocFlags::ATOMIC));
        // If `early` were still counted, `late` would push `kept` out of the quarantine.
        free(kept);
        free(late);
        free(kept);
        assert!(assert_fault(FaultKind::DoubleFree, kept, 0).freed.is_some());
    });
}

#[test]
fn a_heap_request_of_any_size_can_be_made_to_fail() {
    for builder in [with_mib(2), with_mib(32), debugged("FZPU")] {
        run(builder, || {
            let fails = |work: &dyn Fn() -> *mut u8| {
                caches().with_failure(FailPoint::Slab, 1, || work().is_null()) == Ok((true, true))
            };
            let sizes = (3..23).flat_map(|log| [1 << log, (1 << log) + 8]);
            for bytes in sizes.filter(|&it| it < pages().managed_frames() * PAGE_BYTES / 4) {
                let layout = Layout::from_size_align(bytes, 8).unwrap();
                // SAFETY: the layout is not empty, and a failed `realloc` leaves the allocation as it was.
                unsafe {
                    let start = GlobalAlloc::alloc(heap(), layout);
                    assert!(fails(&|| GlobalAlloc::alloc(heap(), layout)), "{bytes}");
                    assert!(fails(&|| GlobalAlloc::realloc(heap(), start, layout, bytes + 1)));
                    heap().dealloc(start, layout);
                }
            }
        });
    }
}

#[test]
fn a_small_static_heap_is_checked_and_reports_where_it_is_told() {
    static REPORTS: Mutex<Vec<FaultKind>> = Mutex::new(Vec::new());
    struct Log;
    impl Reporter for Log {
        fn report(fault: &Fault) {
            REPORTS.lock().unwrap().push(fault.kind);
        }
    }
    // SAFETY: it is a static, and only this thread uses it.
    static HEAP: StaticHeap<{ 100 << 10 }, SingleCpu<Auto, Log>> = unsafe { StaticHeap::new() };
    HEAP.start(HeapConfig::new().debug(DebugRules::STANDARD)).unwrap();
    assert_eq!(HEAP.start(HeapConfig::new()), Err(InitError::AlreadyStarted));
    let (heap, caches) = (HEAP.heap(), HEAP.heap().caches());
    // SAFETY: each is freed once.
    let free = |start| unsafe { heap.free(start) };

    // The quarantine gives way to requests, even those that cannot wait.
    let count = || Vec::from_iter(iter::from_fn(|| heap.alloc(2000, AllocFlags::ATOMIC).ok()));
    for _ in 0..3 {
        let held = count();
        heap.pages().reclaim(quarry_mm::page::Pressure::Critical).unwrap();
        assert!(held.len() > 15 && count().is_empty(), "only {} were given at first", held.len());
        held.into_iter().for_each(free);
    }

    let [freed, kept] = [8, 24].map(|bytes| heap.alloc(bytes, KERNEL).unwrap());
    free(freed);
    poke(freed, 0);
    poke(kept, 24);
    assert_eq!(caches.validate(), Ok(2));
    let reports = REPORTS.lock().unwrap();
    assert!(reports.contains(&FaultKind::UseAfterFree) && reports.contains(&FaultKind::Overflow));
    let report = caches.leak_report(LeakMark::default()).to_string();
    assert!(
        report.starts_with("24 bytes in 1 medium block\n") && report.contains(file!()),
        "{report}"
    );
}

#[test]
fn a_walk_follows_the_records_and_ends_where_a_read_fails() {
    let (word, base) = (
        size_of::<usize>(),
        a_walk_follows_the_records_and_ends_where_a_read_fails as *const () as usize,
    );
    let stack = [0, 0, 4 * word, base + 11, 99 * word, base + 21];
    let calls = backtrace::walk(2 * word, |address| stack.get(address / word).copied());
    let start = backtrace::elf_address(base).unwrap();
    assert_eq!(Vec::from_iter(calls), [start + 10, start + 20]);
}

#[test]
fn a_typed_object_stands_where_a_box_did() {
    run(with_mib(4), || {
        let cache = Cache::<String, Hosted>::new(caches, "text");
        let [b, a] = ["b", "a"].map(|text| cache.alloc(text.to_owned(), KERNEL).unwrap());
        let copy = a.clone();
        assert!(copy == a && a < b && format!("{copy:p}") != format!("{a:p}"));
        assert_eq!((format!("{b:>2}"), cache.raw().unwrap().stats().live), (" b".to_owned(), 3));
        let clone = || Object::try_clone(&a, KERNEL).is_err();
        assert_eq!(caches().with_failure(FailPoint::Slab, 1, clone), Ok((true, true)));
        let set = BTreeSet::from([a, b, copy]);
        assert!(set.len() == 2 && set.contains(&String::from("b")));
    });
}
