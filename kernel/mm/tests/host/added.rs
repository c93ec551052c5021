//! Memory added after the start.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use quarry_mm::memmap::MapError;
use quarry_mm::page::AddError;
use quarry_mm::{AllocFlags, Event, Frame, Order, PAGE_BYTES, Usage, Zone};

use crate::support::*;

const PAGE: u64 = PAGE_BYTES as u64;

fn add(addresses: Range<u64>) -> Result<usize, AddError> {
    // SAFETY: each test's machine has memory there, and adds it once.
    unsafe { pages().add_memory(addresses) }
}

#[test]
fn pieces_in_any_order_are_each_handed_out_once_and_merge_again() {
    let mut rng = seeded();
    run_on(with_mib(48), ram(21 * MIB + PAGE..24 * MIB), || {
        let mut pieces = Vec::new();
        for mut rest in [PAGE..21 * MIB + PAGE, 24 * MIB..48 * MIB] {
            while !rest.is_empty() {
                let end = rest.end.min(rest.start + any_size(&mut rng, 9) as u64 * PAGE);
                pieces.push(std::mem::replace(&mut rest.start, end)..end);
            }
        }
        rng.shuffle(&mut pieces);
        let (mut held, mut managed) = (Vec::new(), pages().managed_frames());
        for piece in pieces {
            managed += add(piece).unwrap();
            let flags = [KERNEL, AllocFlags::MOVABLE, AllocFlags::RECLAIMABLE][rng.usize(..3)];
            held.extend(pages().alloc_exact(any_size(&mut rng, 7), flags));
            if rng.bool() {
                take_any(&mut rng, &mut held);
            }
            assert_eq!(audit().frames.total(), managed);
        }
        drop(held);
        settle();
        assert_eq!(pages().stats().usable_frames, 48 * 256 - 1);
        assert!(pages().alloc(Order::PAGEBLOCK, KERNEL).is_ok(), "no piece is a whole pageblock");
        let free = pages().free_frames();
        let all = [hoard(AllocFlags::ATOMIC), hoard(AllocFlags::ATOMIC | AllocFlags::DMA)];
        // SAFETY: the pages are ours.
        all.iter()
            .flatten()
            .for_each(|page| unsafe { page.as_ptr().write_bytes(0xff, PAGE_BYTES) });
        assert_eq!(
            all.iter().flatten().map(|page| page.frame()).collect::<BTreeSet<_>>().len(),
            free
        );
    });
}

#[test]
fn single_frames_cost_no_frame_each_and_merge_into_a_block() {
    run_on(with_mib(8), ram(0..2 * MIB), || {
        let start = Frame::containing(4 * MIB);
        for frame in (0..256).rev().map(|index| start + index) {
            assert_eq!(add(frame.address()..frame.address() + PAGE), Ok(1));
        }
        let extent = pages().extent_at(start + 100).unwrap();
        assert_eq!((extent.first, extent.frames, extent.usage), (start, 256, Usage::Free));
        // Each is a run, with a descriptor and a free map of its own: about 600 bytes.
        let metadata = audit().frames.frames(Usage::Metadata);
        assert!(metadata <= 256 / 5, "{metadata} frames");
    });
}

#[test]
fn a_terabyte_far_above_a_tiny_heap_serves_everything_from_a_new_zone() {
    let far = 8192 * GIB..9216 * GIB;
    run_on(with_ram(&[0..MIB, far.clone()]), ram(0..64 * 1024), || {
        let mut early = allocator_api2::vec::Vec::<u8, _>::with_capacity_in(100, heap());
        early.push(1);
        assert!(audit().objects.caches < 5, "a tiny heap makes only the classes that it uses");
        assert!(add(far.clone()).unwrap() > (1 << 28) / 100 * 99);
        let normal = zone(Zone::Normal);
        assert!(normal.marks.min > 30_000 && normal.offline_frames + 1024 > normal.managed_frames);

        let objects: Vec<_> =
            (1..2000).map(|step| Held::kmalloc(step * 13, KERNEL).unwrap()).collect();
        assert_eq!(caches().stats().filter(|cache| !cache.internal).count(), 48);
        let (page, events) = traced(|| page(KERNEL));
        assert!(far.contains(&page.frame().address()));
        assert!(events.iter().any(|event| matches!(event, Event::CpuListTake { .. })));
        let last = Frame::containing(far.end - 1);
        assert_eq!(alloc_at(last, AllocFlags::ZERO).unwrap().frame(), last);
        drop((early, objects));
        assert_eq!(settle().1.objects.live, 0);
    });
}

#[test]
fn memory_added_after_it_ran_out_describes_itself() {
    run_on(with_mib(40), ram(32 * MIB..33 * MIB), || {
        let _held = hoard(AllocFlags::ATOMIC);
        let (before, added) = (pages().managed_frames(), add(0..20 * MIB).unwrap());
        assert!((5000..5119).contains(&added), "{added}");
        assert_eq!(zone_of(page(AllocFlags::DMA).frame()), Zone::Dma);
        assert_eq!(pages().managed_frames(), before + added);
    });
}

#[test]
fn bad_ranges_are_refused_and_change_nothing() {
    run_on(with_mib(8), ram(MIB..4 * MIB), || {
        let before = settle();
        let first = pages().runs().next().unwrap().start;
        assert_eq!(add(0..2 * MIB), Err(AddError::Overlaps(first)));
        assert_eq!(add(4 * MIB - PAGE..5 * MIB), Err(AddError::Overlaps(Frame::new(1023))));
        assert_eq!(add(5 * MIB + 1..5 * MIB + PAGE + 7), Err(AddError::TooSmall));
        assert_eq!(add(0..PAGE), Err(AddError::TooSmall));
        assert_eq!(
            add(Range { start: 9, end: 8 }),
            Err(AddError::BadRange(MapError::Backwards(9)))
        );
        assert_eq!(add(GIB..u64::MAX), Err(AddError::BadRange(MapError::TooHigh(u64::MAX))));
        assert_eq!(settle(), before);
    });
}

#[test]
fn two_cpus_add_while_two_others_allocate() {
    let seed = seeded().u64(..);
    run_on(with_mib(64).cpus(4), ram(30 * MIB..32 * MIB), || {
        let (machine, done, before) = (machine(), AtomicBool::new(false), pages().managed_frames());
        let added: usize = thread::scope(|scope| {
            for cpu in 0..2 {
                let done = &done;
                scope.spawn(move || {
                    machine.enter(quarry_mm::CpuId::new(cpu));
                    let (mut rng, mut held) =
                        (fastrand::Rng::with_seed(seed + cpu as u64), Vec::new());
                    while !done.load(Relaxed) {
                        held.extend(Held::kmalloc(any_size(&mut rng, 16), AllocFlags::NO_RETRY));
                        while held.len() > 400 {
                            take_any(&mut rng, &mut held);
                        }
                    }
                });
            }
            let adders = [2, 3].map(|cpu| {
                scope.spawn(move || {
                    machine.enter(quarry_mm::CpuId::new(cpu));
                    let step = 40 * PAGE;
                    let starts = (0..192)
                        .map(|index| index * step)
                        .chain((0..192).map(|index| 32 * MIB + index * step));
                    let mine = starts.skip(cpu - 2).step_by(2).inspect(|_| thread::yield_now());
                    mine.map(|start| add(start..start + step).unwrap()).sum::<usize>()
                })
            });
            let added = adders.map(|adder| adder.join());
            done.store(true, Relaxed);
            added.into_iter().map(Result::unwrap).sum()
        });
        assert_eq!(audit().frames.total(), before + added);
    });
}

#[test]
fn added_memory_gives_a_page_of_1_gib() {
    run_on(with_ram(&[0..4 * MIB, 7 * GIB - 64 * MIB..8 * GIB]), ram(0..4 * MIB), || {
        add(7 * GIB - 64 * MIB..8 * GIB).unwrap();
        let huge = pages().alloc_contiguous(1 << 18, 1 << 18, KERNEL).unwrap();
        assert_eq!(huge.frame().address(), 7 * GIB);
    });
}

#[test]
fn adjacent_pieces_serve_one_long_run_in_whichever_order_they_are_added() {
    for (piece, is_descending) in [(MIB, false), (MIB, true), (MIB / 4, false), (2 * MIB, true)] {
        let mut starts = Vec::from_iter((32 * MIB..48 * MIB).step_by(piece as usize));
        if is_descending {
            starts.reverse();
        }
        run_on(with_mib(48), ram(starts[0]..starts[0] + piece), || {
            starts[1..].iter().for_each(|&start| _ = add(start..start + piece).unwrap());
            let run = pages().alloc_contiguous(14 * 256, 1, KERNEL);
            assert!(run.is_ok(), "pieces of {piece} bytes, descending: {is_descending}");
        });
    }
}

/// In a debug build, `FrameTable::link` also asserts the order of the stores that this depends on.
#[test]
fn a_search_never_takes_part_of_a_new_run_for_an_offline_section() {
    run_on(with_mib(256).cpus(2), ram(0..2 * MIB), || {
        let (machine, done, before) =
            (machine(), &AtomicBool::new(false), pages().managed_frames());
        let mut added = 0;
        thread::scope(|scope| {
            scope.spawn(move || {
                machine.enter(quarry_mm::CpuId::new(1));
                while !done.load(Relaxed) {
                    drop(pages().alloc_contiguous(1, 2048, AllocFlags::NO_RETRY));
                    let longest = pages().extents().map(|extent| extent.frames).max();
                    assert!(longest <= Some(512), "no run has a whole section");
                }
            });
            let _stop = scopeguard::guard((), |()| done.store(true, Relaxed));
            for start in (1..64).map(|section| section * 4 * MIB) {
                added += add(start..start + 8 * PAGE).unwrap();
                thread::yield_now();
            }
        });
        assert_eq!(audit().frames.total(), before + added);
    });
}

#[test]
fn a_zone_counts_its_holes_as_spanned_and_its_tables_as_present() {
    run_on(with_mib(64), ram(20 * MIB..24 * MIB), || {
        let counts = || (zone(Zone::Dma32).spanned_frames, zone(Zone::Dma32).present_frames);
        assert_eq!(counts(), (1024, 1024));
        assert!(zone(Zone::Dma32).managed_frames < 1024);
        add(40 * MIB..42 * MIB).unwrap();
        add(17 * MIB..18 * MIB).unwrap();
        assert_eq!(counts(), (25 * 256, 7 * 256));
    });
}
