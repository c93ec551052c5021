//! The buddy, the CPUs' lists, refused frees and poison.

use std::iter;

use quarry_mm::page::Pressure;
use quarry_mm::{
    AllocError, AllocFlags, CpuId, Event, FaultKind, Frame, Order, PAGE_BYTES, Usage, Zone,
};

use crate::support::*;

#[test]
fn five_pages_cost_five_and_bad_counts_are_errors() {
    run(with_mib(32), || {
        let before = pages().free_frames();
        let run = pages().alloc_exact(5, KERNEL).unwrap();
        assert_eq!(pages().free_frames(), before - 5);
        assert_eq!(pages().extent_at(run.frame() + 5).unwrap().usage, Usage::Free);
        for frames in [0, 1025, usize::MAX] {
            assert_eq!(pages().alloc_exact(frames, KERNEL).err(), Some(AllocError::BadSize));
        }
    });
}

#[test]
fn a_run_grows_up_to_its_neighbour_and_zeroes_only_what_is_new() {
    run(with_mib(32), || {
        let mut run = pages().alloc_exact(16, KERNEL).unwrap();
        // SAFETY: the pages are ours.
        unsafe { run.as_ptr().write_bytes(9, run.bytes()) };
        run.resize(3, KERNEL).unwrap();
        let _neighbour = alloc_at(run.frame() + 11, KERNEL).unwrap();
        assert_eq!(run.resize(12, KERNEL), Err(AllocError::OutOfMemory));
        assert_eq!(run.resize(0, KERNEL), Err(AllocError::BadSize));
        run.resize(11, AllocFlags::ZERO).unwrap();
        // SAFETY: as above.
        unsafe {
            assert!(is_filled(run.as_ptr(), 3 * PAGE_BYTES, 9));
            assert!(is_filled(run.as_ptr().add(3 * PAGE_BYTES), 8 * PAGE_BYTES, 0));
        }
    });
}

#[test]
fn zeroed_pages_are_zero_when_reused() {
    run(with_mib(32), || {
        for frames in [1, 4, 5, 64].into_iter().flat_map(|frames| [frames; 2]) {
            let run = pages().alloc_exact(frames, AllocFlags::ZERO).unwrap();
            // SAFETY: the pages are ours.
            unsafe {
                assert!(is_filled(run.as_ptr(), run.bytes(), 0));
                run.as_ptr().write_bytes(0xff, run.bytes());
            }
        }
    });
}

#[test]
fn merging_stops_at_the_top_order() {
    run(with_mib(32), || {
        let take = || iter::from_fn(|| pages().alloc(Order::MAX, KERNEL).ok()).collect::<Vec<_>>();
        let blocks = take();
        let (count, firsts) = (blocks.len(), blocks.iter().map(|block| block.frame()));
        assert!(firsts.clone().any(|low| firsts.clone().any(|high| high == low.buddy(Order::MAX))));
        let ((), events) = traced(|| drop(blocks));
        assert!(!events.iter().any(|event| matches!(event, Event::Merge { .. })));
        assert_eq!(take().len(), count);
    });
}

#[test]
fn the_steps_for_a_frame_are_level_from_a_thousand_frames_to_a_hundred_thousand() {
    let mut rng = seeded();
    for pattern in ["ascending", "alternate", "shuffled"] {
        let steps = [1_000, 100_000].map(|count| {
            let mut steps = 0;
            run(with_mib(512), || {
                caches().start_tracing().unwrap();
                let mut count_steps = || {
                    let taken = machine().take_events().len();
                    // At worst, a batch of 64 in which each block splits or merges all the way.
                    assert!(taken <= 64 * (Order::COUNT + 1), "{taken} steps in one call");
                    steps += taken;
                };
                let fresh = iter::repeat_with(|| page(KERNEL)).inspect(|_| count_steps());
                let mut held: Vec<_> = fresh.take(count).collect();
                match pattern {
                    "shuffled" => rng.shuffle(&mut held),
                    "alternate" => held.sort_by_cached_key(|page| page.frame().number() % 2),
                    _ => {}
                }
                held.into_iter().map(drop).for_each(|()| count_steps());
            });
            steps as f64 / count as f64
        });
        println!("{pattern}: {:.2} and {:.2} steps for each frame", steps[0], steps[1]);
        assert!(steps[1] < 1.15 * steps[0]);
    }
}

#[test]
fn with_every_other_frame_free_each_can_still_be_had() {
    run(with_mib(16), || {
        let _held = fragment();
        let free = pages().free_frames();
        assert!(pages().alloc(order(1), KERNEL).is_err());
        assert_eq!(hoard(AllocFlags::ATOMIC).len(), free);
    });
}

#[test]
fn a_cpu_takes_and_returns_batches_of_each_small_order() {
    run(with_mib(128).cpus(2), || {
        let listed = |cpu| pages().cpu_list_frames(CpuId::new(cpu), Zone::Dma32);
        let batch = zone(Zone::Dma32).batch_frames;
        for order in Order::all().take(4) {
            reclaim(Pressure::Critical);
            let take = || pages().alloc(order, KERNEL).unwrap();
            let first = take();
            let whole_blocks = batch - batch % order.frames();
            assert_eq!((listed(0), listed(1)), (whole_blocks - order.frames(), 0));
            let frame = first.frame();
            drop(first);
            let (again, events) = traced(take);
            assert_eq!((again.frame(), events[0]), (frame, Event::CpuListTake { frame, order }));

            let held: Vec<_> = iter::repeat_with(take).take(10 * batch).collect();
            enter(1);
            let most = held.into_iter().map(drop).map(|()| listed(1)).max().unwrap();
            assert!((2 * batch..=4 * batch).contains(&most), "the list reached {most}");
            assert!(listed(1) >= batch, "a drain took the whole list");
            enter(0);
        }
    });
}

#[test]
fn bad_frees_are_refused_and_change_nothing() {
    run(with_mib(32), || {
        let refused = |frame: Frame, order: Order, kind: FaultKind| {
            let before = audit();
            // SAFETY: no block of that order is allocated there.
            assert_eq!(unsafe { pages().free(frame, order) }, Err(kind));
            let fault = the_fault();
            assert_eq!((fault.kind, audit()), (kind, before));
            assert_eq!(fault.noticed.location.unwrap().file(), file!());
        };
        for size in [order(1), order(6)] {
            let block = pages().alloc(size, KERNEL).unwrap().into_raw();
            refused(block, Order::MIN, FaultKind::WrongSize);
            refused(block, order(7), FaultKind::WrongSize);
            refused(block + 1, Order::MIN, FaultKind::InteriorPointer);
            // SAFETY: the block is ours.
            assert_eq!(unsafe { pages().free(block, size) }, Ok(()));
            refused(block, size, FaultKind::DoubleFree);
        }
        let object = Held::kmalloc(4096, KERNEL).unwrap();
        let slab = pages().frame_of(object.start.as_ptr()).unwrap();
        for frame in [slab, Frame::new(0), Frame::new(1 << 30), Frame::new(usize::MAX)] {
            refused(frame, Order::MIN, FaultKind::ForeignPointer);
        }
    });
}

#[test]
fn a_write_to_a_poisoned_page_is_reported_and_the_page_set_aside() {
    run_unchecked(with_mib(32), || {
        pages().start_poisoning();
        let (frame, start) = {
            let page = page(KERNEL);
            (page.frame(), page.as_ptr())
        };
        assert_eq!(page(KERNEL).frame(), frame);
        assert_no_fault();
        // SAFETY: the machine's memory stays mapped, and the allocator keeps nothing in free pages.
        unsafe { start.add(4001).write(0x42) };
        assert_ne!(page(KERNEL).frame(), frame);
        let fault = the_fault();
        assert_eq!((fault.kind, fault.offset), (FaultKind::UseAfterFree, 4001));
        assert_eq!(fault.address, start.addr().get());
        assert!(fault.to_string().contains("aa>42 aa"), "{fault}");
        assert_eq!(audit().frames.frames(Usage::SetAside), 1);
    });
}

#[test]
fn pages_used_while_poisoning_was_off_raise_no_alarm() {
    run(with_mib(32), || {
        for _ in 0..3 {
            pages().start_poisoning();
            drop(page(KERNEL));
            pages().stop_poisoning();
            drop(page(AllocFlags::ZERO));
        }
    });
}

#[test]
fn absurd_numbers_do_not_wrap_round() {
    run(with_mib(32), || {
        drop(page(KERNEL));
        let listed = |cpu| pages().cpu_list_frames(CpuId::new(cpu), Zone::Dma32);
        assert_eq!((listed(0) > 0, listed(usize::MAX / 2 + 1)), (true, 0));
        let report = pages().out_of_memory_report(usize::MAX, KERNEL).to_string();
        assert!(report.contains(&format!("wanted {} frames", usize::MAX)), "{report}");
    });
}

#[test]
fn a_run_grows_into_an_untouched_section_but_not_into_another_zone() {
    run(with_mib(64), || {
        let below = |address| alloc_at(Frame::containing(address - 1), KERNEL).unwrap();
        assert_eq!(below(16 * MIB).resize(2, KERNEL), Err(AllocError::OutOfMemory));
        let mut run = alloc_at(Frame::containing(48 * MIB - 8192), KERNEL).unwrap();
        assert_eq!(run.resize(10, KERNEL), Ok(()));
        audit();
    });
}

#[test]
fn the_tail_cut_from_a_run_is_poisoned_and_checked_when_it_grows_back() {
    run_unchecked(with_mib(32), || {
        pages().start_poisoning();
        let mut run = pages().alloc_exact(5, KERNEL).unwrap();
        run.resize(3, KERNEL).unwrap();
        // SAFETY: the machine's memory stays mapped, and the allocator keeps nothing in free pages.
        unsafe { run.as_ptr().add(4 * PAGE_BYTES).write(0x42) };
        assert_eq!(run.resize(5, KERNEL), Err(AllocError::OutOfMemory));
        assert_eq!(the_fault().kind, FaultKind::UseAfterFree);
        assert_eq!(audit().frames.frames(Usage::SetAside), 2);
    });
}
