//! Medium blocks: the heap's tier between size classes and pages.

use std::alloc::{GlobalAlloc, Layout};
use std::thread;

use quarry_mm::page::Pressure;
use quarry_mm::{AllocError, AllocFlags, CpuId, Event, FailPoint, FaultKind, PAGE_BYTES, Usage};

use crate::support::*;

fn block(bytes: usize) -> Held<'static> {
    Held::kmalloc(bytes, KERNEL).unwrap()
}

fn heap_frames() -> usize {
    audit().frames.frames(Usage::Heap)
}

/// Resizes, and checks that the contents were kept. On failure, `held` is as it was.
fn resize(held: &mut Held<'static>, bytes: usize) -> Result<(), AllocError> {
    // SAFETY: the allocation is ours, and on success the old `Held` is forgotten.
    unsafe {
        let start = heap().realloc(held.start, bytes, KERNEL)?;
        assert!(is_filled(start, bytes.min(held.bytes), held.tag));
        std::mem::forget(std::mem::replace(held, Held::adopt(start, bytes, KERNEL, None)));
    }
    Ok(())
}

#[test]
fn random_blocks_never_overlap_through_resizing_reclaim_and_running_out() {
    let mut rng = seeded();
    for kibibytes in [200, 2048, 8192] {
        run(with_ram_at(MIB..MIB + kibibytes * 1024).vmalloc_window(0), || {
            let (mut held, mut ledger) = (Vec::<Held<'_>>::new(), Ledger::default());
            for step in 0..4000 {
                let bytes = any_size(&mut rng, 18);
                let new = if filling(&mut rng, step, 400) {
                    let layout = Layout::from_size_align(bytes, 1 << rng.u32(..12)).unwrap();
                    let flags = if rng.bool() { AllocFlags::ZERO } else { KERNEL };
                    let Ok(start) = heap().alloc_layout(layout, flags) else { continue };
                    assert!(start.addr().get().is_multiple_of(layout.align()));
                    // SAFETY: the allocation is new.
                    unsafe { Held::adopt(start, bytes, flags, None) }
                } else {
                    let Some(mut old) = take_any(&mut rng, &mut held) else { continue };
                    ledger.remove(old.address());
                    if rng.bool() {
                        continue;
                    }
                    _ = resize(&mut old, bytes);
                    old
                };
                ledger.add(new.span());
                held.push(new);
                if step % 100 == 0 {
                    reclaim([Pressure::Routine, Pressure::Critical][rng.usize(..2)]);
                    audit();
                }
            }
        });
    }
}

#[test]
fn blocks_lie_end_to_end_and_a_free_merges_with_both_neighbours() {
    run(with_mib(32), || {
        drop([(); 2].map(|()| block(250_000)));
        let [first, second, third, _last] = [(); 4].map(|()| block(70_000));
        let address = first.address();
        assert_eq!([second.address(), third.address()], [address + 70_016, address + 140_032]);
        assert_eq!(audit().medium_blocks, 4);
        drop((first, third));
        let ((), events) = traced(|| drop(second));
        assert!(matches!(
            events[..],
            [Event::MediumGive {
                bytes: 70_016,
                free_below: 70_016,
                headroom: 0,
                free_above: 70_016,
                ..
            }]
        ));
        assert_eq!(block(210_000).address(), address);
    });
}

#[test]
fn events_say_where_a_span_grew_and_on_which_side_a_block_merged() {
    run(with_mib(32), || {
        let (large, events) = traced(|| block(250_000));
        let [
            ..,
            Event::SpanGrew { address, bytes, joins, .. },
            Event::MediumTake { free_above, .. },
        ] = events[..]
        else {
            panic!("{events:?}")
        };
        assert_eq!((address + 16, joins), (large.address(), [false, false]));
        assert_eq!(250_016 + free_above + 16, bytes, "the span ends with a header");
        drop((block(250_000), large));

        let [first, second, third, _last] = [(); 4].map(|()| block(70_000));
        let neighbours = [second, third, first].map(|block| match traced(|| drop(block)).1[..] {
            [Event::MediumGive { free_below, free_above, .. }] => (free_below, free_above),
            ref events => panic!("{events:?}"),
        });
        assert_eq!(neighbours, [(0, 0), (70_016, 0), (0, 140_032)]);
    });
}

#[test]
fn a_vector_that_doubles_moves_to_a_block_once_and_then_grows_in_place() {
    [3000, 4096].into_iter().for_each(doubles_with_one_move);
}

fn doubles_with_one_move(first_bytes: usize) {
    run(with_mib(32), || {
        drop(block(250_000));
        let mut layout = Layout::from_size_align(first_bytes, 8).unwrap();
        // SAFETY: each call has the allocation's own layout.
        unsafe {
            let (mut start, mut moves) = (GlobalAlloc::alloc(heap(), layout), 0);
            while layout.size() < 100_000 {
                let grown = GlobalAlloc::realloc(heap(), start, layout, 2 * layout.size());
                moves += usize::from(grown != start);
                (start, layout) = (grown, Layout::from_size_align(2 * layout.size(), 8).unwrap());
            }
            assert_eq!(moves, 1);
            heap().dealloc(start, layout);
        }
    });
}

/// Blocks that have just moved, to grow by a step to `bytes`.
fn grown(count: usize, bytes: usize) -> Vec<Held<'static>> {
    let mut held = Vec::from_iter((0..count).map(|_| block(bytes.next_power_of_two() / 2)));
    held.iter_mut().for_each(|held| resize(held, bytes).unwrap());
    held
}

#[test]
fn buffers_that_grow_in_turn_stay_in_place_up_to_four_times_their_size() {
    run(with_mib(32), || {
        let mut held = grown(20, 5000);
        let addresses = Vec::from_iter(held.iter().map(Held::address));
        for bytes in [5001, 7500, 11_000, 20_000] {
            held.iter_mut().for_each(|held| resize(held, bytes).unwrap());
            assert_eq!(audit().medium_blocks, 20);
        }
        assert!(held.iter().map(Held::address).eq(addresses));
    });
}

#[test]
fn what_grows_into_its_headroom_is_zeroed_on_request_from_any_cpu() {
    run(with_mib(32).cpus(2), || {
        let start = grown(1, 5000).remove(0).into_raw();
        machine().enter(CpuId::new(1));
        // SAFETY: the block is ours, and is freed once.
        unsafe {
            let old = heap().usable_size(start);
            assert_eq!(heap().realloc(start, 9000, AllocFlags::ZERO), Ok(start));
            assert!(is_filled(start.add(old), 9000 - old, 0));
            heap().free(start);
        }
        machine().enter(CpuId::new(0));
    });
}

#[test]
fn headroom_goes_to_reclaim_and_to_a_handler_that_finds_no_pages() {
    run(with_mib(64), || {
        let _held = grown(8, 30_000);
        assert!(heap_frames() * PAGE_BYTES > 8 * 120_000);
        reclaim(Pressure::Critical);
        assert!(heap_frames() * PAGE_BYTES < 8 * 40_000, "{}", heap_frames());
    });
    run(with_mib(64).vmalloc_window(0), || {
        let _held = grown(8, 30_000);
        let _rest = hoard(AllocFlags::ATOMIC | AllocFlags::NO_RETRY);
        let blocks = std::iter::from_fn(|| Held::kmalloc(85_000, AllocFlags::ATOMIC).ok());
        assert!(blocks.collect::<Vec<_>>().len() >= 8);
    });
}

#[test]
fn each_cpu_cuts_from_its_own_spans_until_there_are_no_pages() {
    run(with_mib(32).cpus(2).vmalloc_window(0), || {
        drop(block(250_000));
        let first = block(70_000);
        machine().enter(CpuId::new(1));
        let second = block(200_000);
        assert_ne!(second.address(), first.address() + 70_016);
        let _rest = hoard(AllocFlags::ATOMIC | AllocFlags::NO_RETRY);
        let failures = pages().stats().failures;
        let third = Held::kmalloc(191_000, AllocFlags::ATOMIC).unwrap();
        assert_eq!(third.address(), first.address() + 70_016);
        assert_eq!(pages().stats().failures, failures);
        machine().enter(CpuId::new(0));
    });
}

#[test]
fn reclaim_takes_the_whole_pages_from_between_blocks_in_use() {
    run(with_mib(32), || {
        let mut held: Vec<_> = (0..100).map(|_| block(200_000)).collect();
        held.iter_mut().for_each(|held| resize(held, 100).unwrap());
        reclaim(Pressure::Critical);
        assert!((100..=200).contains(&heap_frames()), "{}", heap_frames());
    });
}

#[test]
fn what_was_freed_mostly_goes_back_without_reclaim() {
    run(with_mib(64), || {
        drop((0..400).map(|_| block(100_000)).collect::<Vec<_>>());
        assert!(heap_frames() * PAGE_BYTES < 3 << 20, "{}", heap_frames());
    });
}

/// The mean share of `bytes` that is live when a request first fails, in talc's heap-efficiency benchmark.
fn share_in_use_when_full(bytes: u64, rounds: usize) -> f64 {
    let (mut rng, mut used) = (seeded(), 0);
    run(with_ram_at(64 * MIB..64 * MIB + bytes).vmalloc_window(0), || {
        let layout = |bytes| Layout::from_size_align(bytes, 8).unwrap();
        for _ in 0..rounds {
            let mut live = Vec::<(*mut u8, usize)>::new();
            // SAFETY: each call has the allocation's own layout, and no size is zero.
            unsafe {
                loop {
                    let (cap, index) = (rng.usize(16..10_000), rng.usize(..live.len().max(1)));
                    let (small, large) = (rng.usize(4..cap), rng.usize(1..100_000));
                    match (rng.u8(..10), live.get(index).copied()) {
                        (0, Some((start, old))) => {
                            live.swap_remove(index);
                            heap().dealloc(start, layout(old));
                        }
                        (1..5, Some((start, old))) => {
                            match GlobalAlloc::realloc(heap(), start, layout(old), large) {
                                moved if moved.is_null() => break,
                                moved => live[index] = (moved, large),
                            }
                        }
                        _ => match GlobalAlloc::alloc(heap(), layout(small)) {
                            start if start.is_null() => break,
                            start => live.push((start, small)),
                        },
                    }
                }
                used += live.iter().map(|(_, bytes)| bytes).sum::<usize>();
                live.into_iter().for_each(|(start, bytes)| heap().dealloc(start, layout(bytes)));
            }
        }
    });
    used as f64 / rounds as f64 / bytes as f64
}

#[test]
fn a_heap_is_mostly_in_use_when_it_runs_out_round_after_round() {
    for (mebibytes, rounds, least) in [(2, 40, 0.84), (32, 4, 0.90)] {
        let share = share_in_use_when_full(mebibytes * MIB, rounds);
        assert!(share > least, "{share} of {mebibytes} MiB");
    }
}

#[test]
fn a_large_class_makes_slabs_until_large_allocations_take_more_than_is_free() {
    run(with_mib(32), || {
        let is_medium = |held: &Held<'_>| heap().medium_block_at(held.address()).is_some();
        let [first, _second] = [(); 2].map(|()| block(40_000));
        assert!(!is_medium(&first));
        let others = Vec::from_iter((0..29).map(|_| block(MIB as usize)));
        assert!(!Vec::from_iter((0..8).map(|_| block(50_000))).iter().any(is_medium));
        drop(others);
        let half = Vec::from_iter((0..90).map(|_| block(200_000)));
        let later = Vec::from_iter((0..8).map(|_| block(40_000)));
        assert!(is_medium(&later[7]));
        drop(first);
        assert!(!is_medium(&block(40_000)), "a free object is still used");
        drop(half);
        assert!(!Vec::from_iter((0..8).map(|_| block(60_000))).iter().any(is_medium));
    });
}

#[test]
fn a_block_that_shrinks_moves_to_a_better_fit_only_when_memory_is_short() {
    for is_short in [false, true] {
        run(with_ram_at(4 * MIB..6 * MIB), || {
            drop(block(250_000));
            let [hole, _between, large, _above] = [6000, 6000, 100_000, 6000].map(block);
            let _half = is_short.then(|| [200_000; 6].map(block));
            let (hole, large) = ({ hole }.address(), large.into_raw().as_ptr());
            let [old, new] =
                [100_000, 5900].map(|bytes| Layout::from_size_align(bytes, 8).unwrap());
            // SAFETY: each call has the allocation's own layout.
            unsafe {
                let shrunk = GlobalAlloc::realloc(heap(), large, old, new.size());
                assert_eq!(shrunk.addr(), if is_short { hole } else { large.addr() });
                heap().dealloc(shrunk, new);
            }
        });
    }
}

#[test]
fn a_request_that_cannot_wait_trims_a_few_magazines_at_a_time() {
    run(with_mib(256), || {
        let burst = |(bytes, count)| drop(Vec::from_iter((0..count).map(|_| block(bytes))));
        let _in_use = block(16 * MIB as usize);
        for _ in 0..4 {
            [(64, 5000), (512, 500), (1024, 500)].into_iter().for_each(burst);
        }
        let cached = || caches().stats().map(|cache| cache.cached()).sum::<usize>();
        let mut held = Vec::new();
        assert!(cached() > 4000);
        for _ in 0..100 {
            let before = cached();
            held.push(machine().interrupt(|| block(200_000)));
            assert!(before - cached() <= 512, "{before} fell to {}", cached());
        }
        assert_eq!(caches().find("kmalloc-1024").unwrap().slabs.frames, 0);
    });
}

#[test]
fn a_shrink_in_a_full_heap_neither_reclaims_nor_reports() {
    for bytes in [8192, 9000, 65_536] {
        run(with_ram_at(4 * MIB..6 * MIB).vmalloc_window(0), || {
            let [_below, hole, _between, large] = [100, 70_000, 100, 150_000].map(block);
            let (_rest, large) = (fill(1000, 8), large.into_raw().as_ptr());
            drop(hole);
            let [old, new] = [150_000, bytes].map(|it| Layout::from_size_align(it, 8).unwrap());
            let before = pages().stats();
            // SAFETY: each call has the allocation's own layout.
            unsafe { heap().dealloc(GlobalAlloc::realloc(heap(), large, old, bytes), new) };
            let after = pages().stats();
            assert_eq!((after.failures, after.reclaims), (before.failures, before.reclaims));
        });
    }
}

#[test]
fn headroom_never_comes_from_the_reserve() {
    run(with_mib(64).vmalloc_window(0), || {
        let small = block(4000).into_raw();
        let (_rest, before) = (hoard(KERNEL), pages().free_frames());
        // SAFETY: the allocation is ours, and is freed once.
        unsafe {
            let grown = heap().realloc(small, 8000, AllocFlags::ATOMIC).unwrap();
            assert!(before - pages().free_frames() <= 2);
            heap().free(grown);
        }
    });
}

#[test]
fn the_first_block_of_a_tiny_heap_takes_one_page() {
    for kibibytes in [256, 400, 1024] {
        run(with_ram_at(MIB..MIB + kibibytes * 1024).vmalloc_window(0), || {
            let _held = block(100);
            assert_eq!(heap_frames(), 1, "of {kibibytes} KiB");
        });
    }
}

#[test]
fn with_no_pages_to_be_had_nothing_changes() {
    run(with_mib(8).vmalloc_window(0), || {
        let mut held = block(70_000);
        let _rest = hoard(AllocFlags::ATOMIC);
        let before = settle();
        assert_eq!(Held::kmalloc(70_000, KERNEL).err(), Some(AllocError::OutOfMemory));
        assert_eq!(resize(&mut held, 140_000), Err(AllocError::OutOfMemory));
        assert_eq!(settle(), before);
    });
    run(with_mib(8), || {
        for nth in 1..4 {
            _ = caches().with_failure(FailPoint::Page, nth, || Held::kmalloc(170_000, KERNEL));
            audit();
        }
    });
}

#[test]
fn a_double_free_an_interior_pointer_and_an_overflow_are_refused() {
    run(with_mib(32), || {
        drop([(); 2].map(|()| block(250_000)));
        let [_below, freed, held, _above] = [(); 4].map(|()| block(70_000));
        let freed = freed.into_raw();
        // SAFETY: the first free is right. The others are mistakes that the heap refuses, and the
        // header that is overwritten is put back.
        unsafe {
            heap().free(freed);
            heap().free(freed);
            assert_eq!(the_fault().kind, FaultKind::DoubleFree);
            for offset in [1, 16, 8192] {
                heap().free(held.start.add(offset));
                assert_eq!(the_fault().kind, FaultKind::InteriorPointer);
            }
            let header = held.start.add(70_000).cast::<[usize; 2]>();
            let sound = header.replace([usize::MAX; 2]);
            heap().free(held.start);
            assert_eq!(the_fault().kind, FaultKind::Overflow);
            assert!(heap().audit().unwrap_err().to_string().contains("header is intact"));
            header.write(sound);
        }
    });
}

#[test]
fn three_cpus_cut_and_merge_blocks_while_a_fourth_reclaims() {
    let seed = seeded().u64(..);
    run(with_mib(16).cpus(4), || {
        let machine = machine();
        thread::scope(|scope| {
            let workers = [1, 2, 3].map(|cpu| {
                scope.spawn(move || {
                    machine.enter(CpuId::new(cpu));
                    let mut rng = fastrand::Rng::with_seed(seed.wrapping_add(cpu as u64));
                    let mut held = Vec::new();
                    for _ in 0..1500 {
                        held.extend(Held::kmalloc(rng.usize(21_000..130_000), KERNEL));
                        if let Some(old) = held.first_mut() {
                            _ = resize(old, rng.usize(1..120_000));
                        }
                        if held.len() > 20 {
                            take_any(&mut rng, &mut held);
                        }
                    }
                })
            });
            while !workers.iter().all(|worker| worker.is_finished()) {
                reclaim(Pressure::Critical);
                thread::yield_now();
            }
        });
    });
}

#[test]
fn any_address_leads_to_its_block_whether_that_is_free_or_not() {
    run(with_ram_at(MIB..17 * MIB), || {
        let mut blocks = Vec::from_iter((0..20).map(|index| block(70_000 + 1000 * index)));
        for held in &blocks {
            for address in [held.address() - 1, held.address(), held.address() + held.bytes - 1] {
                let found = heap().medium_block_at(address).unwrap();
                assert_eq!((found.address, found.is_free), (held.address(), false));
                assert!((held.bytes..held.bytes + 64).contains(&found.bytes));
            }
        }
        let before = heap().medium_stats();
        assert_eq!(before.frames, heap_frames());
        let freed = blocks.swap_remove(7).address();
        assert!(heap().medium_block_at(freed).unwrap().is_free);
        assert!(heap().medium_stats().free_bytes >= before.free_bytes + 77_000);

        for other in [block(64), block(MIB as usize)] {
            assert_eq!(heap().medium_block_at(other.address()), None);
        }
        assert_eq!([0, usize::MAX].map(|address| heap().medium_block_at(address)), [None; 2]);
    });
}

#[test]
fn a_handler_can_have_the_spare_pages_of_a_small_heap() {
    run(with_ram_at(MIB..MIB + 256 * 1024).vmalloc_window(0), || {
        let fits = |&frames: &usize| Held::kmalloc(frames * PAGE_BYTES, KERNEL).is_ok();
        let largest = [32, 16, 8].into_iter().find(fits).unwrap();
        drop(std::iter::from_fn(|| Held::kmalloc(1000, KERNEL).ok()).collect::<Vec<_>>());
        assert!(machine().interrupt(|| fits(&largest)));
    });
}

#[test]
fn every_idle_page_is_reclaimed_with_interrupts_off() {
    run(with_mib(32).vmalloc_window(0), || {
        let mut held: Vec<_> = (0..100).map(|_| block(70_000)).collect();
        held.iter_mut().for_each(|held| resize(held, 100).unwrap());
        assert!(heap_frames() > 400);
        machine().interrupt(|| drop(hoard(KERNEL)));
        assert!(heap_frames() <= 200, "{}", heap_frames());
    });
}

/// Takes every block of this size and alignment that the heap has.
fn fill(bytes: usize, align: usize) -> Vec<Held<'static>> {
    let layout = Layout::from_size_align(bytes, align).unwrap();
    let starts = std::iter::from_fn(|| heap().alloc_layout(layout, KERNEL).ok());
    // SAFETY: each allocation is new.
    starts.map(|start| unsafe { Held::adopt(start, bytes, KERNEL, None) }).collect()
}

#[test]
fn a_full_small_heap_reuses_every_aligned_block_that_is_freed() {
    for (bytes, align) in [(64, 64), (24, 32), (100, 256), (1000, 1024), (3000, 2048), (1000, 8)] {
        run(with_ram_at(MIB..MIB + 256 * 1024).vmalloc_window(0), || {
            let (mut aligned, _gaps) = (fill(bytes, align), fill(8, 8));
            let (before, mut is_kept) = (aligned.len(), [true, false].into_iter().cycle());
            aligned.retain(|_| is_kept.next().unwrap());
            let again = fill(bytes, align).len();
            assert!(again >= before - aligned.len(), "{again} of {bytes} bytes at {align}");
        });
    }
}

#[test]
fn small_aligned_blocks_get_nearly_every_aligned_address() {
    for (bytes, align) in [(24, 64), (48, 64), (96, 128), (224, 256)] {
        run(with_ram_at(MIB..2 * MIB).vmalloc_window(0), || {
            let used = fill(bytes, align).len() * align;
            assert!(used > (1 << 20) * 85 / 100, "{bytes} bytes at {align} cover only {used}");
        });
    }
}
