//! Magazines and the depot.

use quarry_mm::AllocFlags;
use quarry_mm::cache::MAX_MAGAZINE_BYTES;
use quarry_mm::page::Pressure;

use crate::support::*;

fn rounds(cache: &TestCache) -> usize {
    cache.stats().depot.magazine_rounds
}

#[test]
fn the_object_freed_last_is_allocated_next() {
    run(with_mib(8), || {
        let cache = TestCache::of(64);
        let mut held = cache.hold_many(40);
        while let Some(object) = held.pop() {
            let address = object.address();
            drop(object);
            assert_eq!(cache.hold().address(), address);
        }
    });
}

#[test]
fn wavering_at_any_depth_does_not_keep_visiting_the_depot() {
    run(with_mib(8), || {
        let cache = TestCache::of(64);
        let mut held = cache.hold_many(60);
        while held.pop().is_some() {
            let waver = || drop(cache.hold_many(3));
            waver();
            let before = cache.stats();
            (0..10).for_each(|_| waver());
            assert_eq!(cache.stats().depot.exchanges, before.depot.exchanges);
            assert_eq!(cache.stats().cpus.from_slab, before.cpus.from_slab);
        }
    });
}

#[test]
fn magazines_start_small_grow_with_traffic_and_shrink_under_pressure() {
    run(with_mib(32), || {
        let cache = TestCache::of(64);
        let first = rounds(&cache);
        (0..1000).for_each(|_| drop(cache.hold()));
        assert!(first <= 8 && rounds(&cache) == first, "hits are not traffic");

        (0..20).for_each(|_| drop(cache.hold_many(2000)));
        let (grown, cpus) = (rounds(&cache), cache.stats().cpus);
        assert!(grown > 100 && cpus.loaded + cpus.previous > 100, "{grown} rounds, {cpus:?}");
        reclaim(Pressure::Routine);
        assert_eq!(rounds(&cache), grown);
        reclaim(Pressure::Low);
        assert!((first + 1..grown).contains(&rounds(&cache)));
        assert_eq!((cache.stats().depot.objects, cache.stats().cpus), (0, cpus));
        reclaim(Pressure::Critical);
        assert_eq!((rounds(&cache), cache.stats().cached()), (first, 0));
    });
}

#[test]
fn light_traffic_between_trims_never_adds_up_to_growth() {
    run(with_mib(8), || {
        let cache = TestCache::of(64);
        let first = rounds(&cache);
        for _ in 0..100 {
            drop(cache.hold_many(4 * first));
            reclaim(Pressure::Routine);
        }
        assert_eq!(rounds(&cache), first);
    });
}

#[test]
fn a_cpu_never_holds_more_than_the_bound_in_bytes() {
    run(with_mib(512), || {
        for bytes in [8, 300, 1000, 4096, 20_000, 32_768, 131_072, 131_073] {
            let (cache, mut most) = (TestCache::of(bytes), 0);
            for _ in 0..12 {
                for object in cache.hold_many(400.min(8_000_000 / bytes)) {
                    drop(object);
                    let cpus = cache.stats().cpus;
                    most = most.max((cpus.loaded + cpus.previous) * bytes);
                }
            }
            assert!(most <= MAX_MAGAZINE_BYTES, "{most} bytes of {bytes}");
            assert_eq!(most > 0, 2 * bytes <= MAX_MAGAZINE_BYTES);
        }
    });
}

#[test]
fn the_depot_trims_what_its_working_set_did_not_use() {
    run(with_mib(64), || {
        let cache = TestCache::of(64);
        let in_depot = || cache.stats().depot.objects;
        drop(cache.hold_many(5000));
        let burst = in_depot();
        reclaim(Pressure::Routine);
        assert_eq!(in_depot(), burst, "it has not been idle for a whole interval yet");

        drop(cache.hold_many(1000));
        reclaim(Pressure::Routine);
        assert!((600..1200).contains(&in_depot()), "{} of {burst} are left", in_depot());
        reclaim(Pressure::Routine);
        assert_eq!((in_depot(), cache.stats().depot.empty), (0, 0));

        drop(cache.hold_many(2000));
        let _held = cache.hold_many(2000);
        assert!(cache.stats().depot.empty > 0);
        (0..2).for_each(|_| _ = reclaim(Pressure::Routine));
        assert_eq!(cache.stats().depot.empty, 0);
    });
}

#[test]
fn a_burst_leaves_the_depot_a_small_share_of_memory() {
    run(with_mib(16), || {
        let cache = TestCache::of(512);
        drop(cache.hold_many(16_000));
        let depot = cache.stats().depot;
        assert!((1..=16 * MIB as usize / 64).contains(&(depot.objects * 512)), "{depot:?}");
        assert!(depot.empty <= 2, "{depot:?}");
    });
}

#[test]
fn a_producer_and_a_consumer_hold_bounded_memory() {
    run(with_mib(64).cpus(2), || {
        let (cache, before) = (TestCache::of(256), pages().free_frames());
        let relay = |batches| {
            for _ in 0..batches {
                enter(0);
                let batch = cache.hold_many(50);
                enter(1);
                drop(batch);
            }
            (before - pages().free_frames(), cache.stats().cpus.from_slab)
        };
        let (warm, later) = (relay(500), relay(2000));
        println!("100,000 objects later, {} frames are held against {}", later.0, warm.0);
        assert!(later.0 <= warm.0 + 2 && later.0 < 64);
        assert!(later.1 <= warm.1 + 2, "the depot carries the objects back");
    });
}

#[test]
fn freeing_needs_no_memory() {
    run(with_mib(8).cpus(2), || {
        let cache = TestCache::of(64);
        let mut held = cache.hold_many(640);
        let _pages = (hoard(KERNEL), hoard(AllocFlags::ATOMIC));
        enter(1);
        machine().interrupt(|| held.retain(|object| object.address() % 128 == 0));
        assert_eq!((cache.stats().cached(), cache.stats().live), (0, 320));
        assert_eq!(cache.hold_many(320).len(), 320);
    });
}

#[test]
fn a_count_that_wavers_around_one_magazine_stops_missing() {
    run(with_mib(32), || {
        let cache = TestCache::of(64);
        (0..10).for_each(|_| drop(cache.hold_many(2000)));
        let mut held = Vec::new();
        // Each depth in turn, so that some of them straddle the two magazines.
        for depth in 0..3 * rounds(&cache) {
            let before = cache.stats().cpus;
            (0..20).for_each(|_| drop(cache.hold_many(4)));
            let swaps = cache.stats().cpus.from_previous - before.from_previous;
            assert!(swaps <= 2, "{swaps} swaps at depth {depth}");
            held.push(cache.hold());
        }
    });
}

#[test]
fn magazines_of_every_capacity_fill_without_touching_their_neighbours() {
    run(with_mib(16), || {
        // These sizes have greatest magazines of one more than a size of magazine holds.
        for most in [6, 14, 30, 62] {
            let cache = TestCache::of(32 * 1024 / most);
            (0..20).for_each(|_| drop(cache.hold_many(8 * most)));
            assert_eq!(rounds(&cache), most);
            audit();
        }
    });
}

#[test]
fn a_refill_leaves_room_for_frees() {
    run(with_mib(8), || {
        let cache = TestCache::of(64);
        let _held = cache.hold_many(2);
        assert!((1..=rounds(&cache) / 2).contains(&cache.stats().cpus.loaded));
    });
}

#[test]
fn empty_magazines_that_were_needed_survive_a_trim() {
    run(with_mib(64), || {
        let cache = TestCache::of(64);
        (0..10).for_each(|_| drop(cache.hold_many(2000)));
        let held = cache.hold_many(2000);
        reclaim(Pressure::Routine);
        drop(held);
        let _held = cache.hold_many(2000);
        let needed = cache.stats().depot.empty;
        reclaim(Pressure::Routine);
        assert!(needed > 4 && cache.stats().depot.empty > needed / 2);
    });
}

#[test]
fn one_burst_of_frees_makes_room_for_another_cache() {
    run(with_mib(512), || {
        let (first, second) = (TestCache::of(1024), TestCache::of(1024));
        drop(first.hold_many(4000));
        let _held = second.hold_many(4000);
        assert!(first.stats().slabs.frames + second.stats().slabs.frames < 1100);
    });
}

#[test]
fn a_workload_that_has_settled_keeps_its_magazines() {
    run(with_mib(512), || {
        let caches = [TestCache::of(1024), TestCache::of(512)];
        let round = || caches.iter().for_each(|cache| drop(cache.hold_many(600)));
        let misses = || caches.iter().map(|cache| cache.stats().cpus.from_slab).sum::<u64>();
        (0..10).for_each(|_| round());
        let before = misses();
        (0..5).for_each(|_| round());
        assert_eq!(misses(), before);
    });
}

#[test]
fn a_depot_keeps_only_as_many_objects_as_were_wanted_again() {
    run(with_mib(512), || {
        let cache = TestCache::of(1024);
        drop(cache.hold_many(4000));
        assert!(cache.stats().depot.objects <= 32);
        drop(cache.hold_many(1000));
        let kept = cache.stats().depot.objects;
        assert!(kept > 900, "{kept}");
        reclaim(Pressure::Low);
        drop(cache.hold_many(4000));
        assert!(cache.stats().depot.objects <= 32, "pressure lowers the limit again");
    });
}

#[test]
fn a_depot_never_keeps_more_than_its_share_of_memory() {
    run(with_mib(16), || {
        let cache = TestCache::of(1024);
        (0..4).for_each(|_| drop(cache.hold_many(4000)));
        assert!((900..=1024).contains(&cache.stats().depot.objects));
    });
}

#[test]
fn after_a_fall_the_caches_give_up_what_they_kept() {
    run(with_mib(64), || {
        let (cache, large) = (TestCache::of(1024), || Held::kmalloc(200_000, KERNEL).unwrap());
        let buffers: Vec<_> = (0..100).map(|_| large()).collect();
        (0..2).for_each(|_| drop(cache.hold_many(500)));
        drop(buffers);
        assert!(cache.stats().cached() >= 500);
        let _buffers: Vec<_> = (0..15).map(|_| large()).collect();
        assert_eq!(cache.stats().slabs.frames, 0);
    });
}

#[test]
fn a_fall_from_a_peak_of_small_objects_is_noticed() {
    run(with_mib(64), || {
        let cache = TestCache::of(1024);
        drop(cache.hold_many(30_000));
        assert!(cache.stats().cached() > 0);
        let _buffer = Held::kmalloc(200_000, KERNEL).unwrap();
        assert_eq!(cache.stats().slabs.frames, 0);
    });
}

#[test]
fn many_falls_do_not_turn_off_trimming_at_a_peak() {
    run(with_mib(64), || {
        let rise_and_fall = || {
            let pages = Vec::from_iter((0..4).map(|_| pages().alloc(order(10), KERNEL).unwrap()));
            // Reclaim leaves no span, so that each block needs new pages.
            for _held in [pages, Vec::new()] {
                drop(Held::kmalloc(200_000, KERNEL).unwrap());
                reclaim(Pressure::Low);
            }
        };
        (0..400).for_each(|_| rise_and_fall());
        let (idle, busy) = (TestCache::of(512), TestCache::of(2048));
        drop(idle.hold_many(100));
        let _held = busy.hold_many(14_000);
        assert_eq!(idle.stats().cached(), 0);
    });
}

#[test]
fn each_allocation_trims_only_a_few_objects_even_in_a_handler() {
    run(with_mib(512), || {
        let idle = Vec::from_iter((1..5).map(|step| TestCache::of(256 * step)));
        for _ in 0..8 {
            drop(Vec::from_iter(idle.iter().map(|cache| cache.hold_many(500))));
        }
        let cached = || Vec::from_iter(idle.iter().map(|cache| cache.stats().cached()));
        let (busy, mut held, mut before) = (TestCache::of(1024), Vec::new(), cached());
        let at_first = before.iter().sum::<usize>();
        for _ in 0..3000 {
            held.push(machine().interrupt(|| busy.hold()));
            let after = cached();
            let trimmed = before.iter().sum::<usize>() - after.iter().sum::<usize>();
            assert!(trimmed <= 32, "{before:?} to {after:?}");
            before = after;
        }
        assert!(at_first > 500 && before.iter().sum::<usize>() < at_first / 5, "{before:?}");
    });
}

#[test]
fn a_long_run_of_frees_does_not_raise_the_peak_by_its_magazines() {
    run(with_mib(512), || {
        let cache = TestCache::of(16);
        let mut held = cache.hold_many(200_000);
        let in_use = || pages().managed_frames() - pages().free_frames();
        let (full, mut peak) = (in_use(), 0);
        while !held.is_empty() {
            held.truncate(held.len() - 1000);
            peak = peak.max(in_use());
        }
        // A magazine for every object would take 400 frames.
        assert!(peak < full + 200, "{full} frames rose to {peak}");
    });
}
