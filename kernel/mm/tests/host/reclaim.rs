//! Zones, watermarks, reclaim and running out.

use std::iter;
use std::sync::Mutex;

use quarry_mm::arena::Arena;
use quarry_mm::hosted::Hosted;
use quarry_mm::page::{Demand, MAX_SHRINKERS, Pages, Pressure, Remainder, Shrinker};
use quarry_mm::{AllocError, AllocFlags, Order, Zone};

use crate::support::*;

/// A kernel's own cache of pages, which it gives up only when a request is about to fail.
struct PageCache {
    held: Mutex<Vec<Pages<'static, Hosted>>>,
    calls: Mutex<Vec<Pressure>>,
}

impl PageCache {
    const fn new() -> Self {
        Self { held: Mutex::new(Vec::new()), calls: Mutex::new(Vec::new()) }
    }

    fn take_calls(&self) -> Vec<Pressure> {
        std::mem::take(&mut self.calls.lock().unwrap())
    }
}

impl Shrinker for PageCache {
    fn shrink(&self, demand: Demand) -> Remainder {
        self.calls.lock().unwrap().push(demand.pressure);
        assert!(pages().reclaim(demand.pressure).is_err(), "reclaim must not nest");
        if demand.pressure == Pressure::Critical {
            self.held.lock().unwrap().clear();
        }
        Remainder::Nothing
    }
}

#[test]
fn ordinary_requests_stop_at_min_and_atomic_ones_take_the_reserve() {
    run(with_mib(16), || {
        let marks = zone(Zone::Dma).marks;
        assert!(0 < marks.min && marks.min < marks.low && marks.low < marks.high);
        let _held = hoard(KERNEL);
        assert_eq!(pages().free_frames(), marks.min);
        assert!(hoard(AllocFlags::ANY_CONTEXT).is_empty());
        assert!(machine().interrupt(|| hoard(KERNEL)).is_empty());
        assert_eq!(machine().interrupt(|| hoard(AllocFlags::ANY_CONTEXT)).len(), marks.min);
        assert_eq!(hoard(AllocFlags::ATOMIC).len(), marks.min);
    });
}

#[test]
fn a_frame_returned_to_the_reserve_is_not_left_for_ordinary_requests() {
    run(with_mib(16), || {
        let _held = hoard(KERNEL);
        drop(page(AllocFlags::ATOMIC));
        let mut reserve = hoard(AllocFlags::ATOMIC);
        reserve.pop();
        assert!(pages().alloc(Order::MIN, AllocFlags::NO_RETRY).is_err());
        assert!(reserve.iter_mut().all(|page| page.resize(2, KERNEL).is_err()));
    });
}

#[test]
fn fallback_goes_downwards_and_leaves_the_low_zones_their_protection() {
    run(with_ram(&[0..32 * MIB, 4 * GIB..4 * GIB + 32 * MIB]), || {
        let held = hoard(KERNEL);
        let zones: Vec<_> = held.iter().map(|page| zone_of(page.frame())).collect();
        let first_in = |zone| zones.iter().position(|&other| other == zone).unwrap();
        let normal = zone(Zone::Normal);
        assert!(first_in(Zone::Dma32) + normal.marks.low + 100 > normal.managed_frames);
        assert!(first_in(Zone::Dma) > first_in(Zone::Dma32) + 3000);

        let _reserve = hoard(AllocFlags::ATOMIC);
        let kept = |low| zone(low).protection(Zone::Normal);
        assert_eq!(kept(Zone::Dma32), normal.managed_frames / 256);
        assert!(kept(Zone::Dma) > kept(Zone::Dma32));
        for (low, flag) in [(Zone::Dma, AllocFlags::DMA), (Zone::Dma32, AllocFlags::DMA32)] {
            assert_eq!(zone(low).free_frames, kept(low));
            assert_eq!(zone_of(page(flag | AllocFlags::ATOMIC).frame()), low);
        }
    });
}

#[test]
fn background_reclaim_is_asked_for_under_low_and_goes_on_until_high() {
    static CACHE: PageCache = PageCache::new();
    run(with_mib(16), || {
        pages().register_shrinker(&CACHE).unwrap();
        let balance = || pages().balance().map(|_| CACHE.take_calls()).unwrap();
        let (marks, mut held) = (zone(Zone::Dma).marks, Vec::new());
        assert_eq!(balance(), [Pressure::Routine]);
        while machine().low_memory_calls() == 0 {
            held.push(page(KERNEL));
        }
        assert_eq!(pages().free_frames(), marks.low - 1);
        assert_eq!(CACHE.take_calls(), [], "a request that min allows does not reclaim");
        held.truncate(held.len() - (marks.high - marks.low));
        assert_eq!([balance(), balance()], [[Pressure::Low]; 2]);
        held.clear();
        assert_eq!([balance(), balance()], [[Pressure::Low], [Pressure::Routine]]);
    });
}

#[test]
fn only_requests_that_may_wait_call_the_shrinkers() {
    static CACHE: PageCache = PageCache::new();
    run(with_mib(8), || {
        *CACHE.held.lock().unwrap() = hoard(KERNEL);
        let id = pages().register_shrinker(&CACHE).unwrap();
        machine().take_out_of_memory_report();
        let block = |flags| pages().alloc(order(8), flags).map(drop);
        assert_eq!(block(AllocFlags::NO_RETRY), Err(AllocError::OutOfMemory));
        assert_eq!(machine().take_out_of_memory_report(), None);
        assert_eq!(block(AllocFlags::ATOMIC), Err(AllocError::OutOfMemory));
        assert_eq!(machine().interrupt(|| block(KERNEL)), Err(AllocError::OutOfMemory));
        assert_eq!(CACHE.take_calls(), []);
        assert_eq!(block(KERNEL), Ok(()));
        assert_eq!(CACHE.take_calls(), [Pressure::Critical]);

        pages().unregister_shrinker(id);
        reclaim(Pressure::Critical);
        assert_eq!(CACHE.take_calls(), []);
    });
}

#[test]
fn too_many_shrinkers_is_an_error() {
    static CACHE: PageCache = PageCache::new();
    run(with_mib(8), || {
        let accepted = iter::from_fn(|| pages().register_shrinker(&CACHE).ok()).count();
        assert_eq!(accepted, MAX_SHRINKERS - 4);
    });
}

#[test]
fn one_cpu_gets_everything_after_the_others_have_filled_their_caches() {
    run(with_mib(16).cpus(4), || {
        let arena = Arena::new(heap().arenas());
        arena.claim().unwrap().root().alloc(0).unwrap();
        let everything = hoard(KERNEL).len();
        for cpu in 1..4 {
            enter(cpu);
            let objects = (1..3000).map(|bytes| Held::kmalloc(bytes, KERNEL).unwrap());
            drop(objects.collect::<Vec<_>>());
            drop(vmem().alloc(100_000, "test", KERNEL).unwrap());
            arena.claim().unwrap().scope(|scope| scope.alloc([0u8; 50_000]).map(drop)).unwrap();
        }
        assert!(hoard(AllocFlags::NO_RETRY).len() < everything - 200, "too little was cached");
        enter(0);
        assert_eq!(hoard(KERNEL).len(), everything);
    });
}

#[test]
fn a_handler_drains_its_own_cpus_lists_before_it_fails() {
    run(with_mib(16), || {
        drop([1, 2, 3].map(|size| pages().alloc(order(size), AllocFlags::MOVABLE)));
        let free = pages().free_frames();
        assert!(zone(Zone::Dma).cpu_list_frames > 0);
        assert_eq!(machine().interrupt(|| hoard(AllocFlags::ATOMIC)).len(), free);
    });
}

#[test]
fn with_almost_no_frames_objects_come_and_go_in_bulk() {
    run(with_mib(4), || {
        let mut held = hoard(KERNEL);
        for spare in 0..12 {
            let objects: Vec<_> = iter::from_fn(|| Held::kmalloc(64, KERNEL).ok()).collect();
            assert!(objects.len() + 64 >= spare * 64, "{} from {spare} frames", objects.len());
            let _reserve = hoard(AllocFlags::ATOMIC);
            drop(objects);
            audit();
            held.pop();
        }
    });
}

#[test]
fn the_out_of_memory_report_says_why() {
    run(with_mib(32), || {
        let report = |order, flags| {
            let failures = pages().stats().failures;
            assert_eq!(pages().alloc(order, flags).err(), Some(AllocError::OutOfMemory));
            assert_eq!(pages().stats().failures, failures + 1);
            machine().take_out_of_memory_report().unwrap()
        };
        let dma = hoard(AllocFlags::DMA);
        let (text, min) = (report(Order::MIN, AllocFlags::DMA), zone(Zone::Dma).marks.min);
        let lines: Vec<_> = text.lines().collect();
        assert_eq!(lines[0], "out of memory: wanted 1 frame in a row, flags DMA");
        assert!(lines[1].ends_with(&format!("{min} must stay free for more urgent requests")));
        assert!(lines[2].contains("DMA32") && lines[2].ends_with("the flags rule it out"));
        drop(dma);

        let _held = fragment();
        let text = report(order(5), KERNEL);
        assert!(text.contains("32 frames in a row") && text.ends_with("the largest block has 1"));
    });
}

#[test]
fn shrinkers_that_share_an_address_are_told_apart() {
    static CALLED: Mutex<Vec<u8>> = Mutex::new(Vec::new());
    struct Empty<const NUMBER: u8>;
    impl<const NUMBER: u8> Shrinker for Empty<NUMBER> {
        fn shrink(&self, _: Demand) -> Remainder {
            CALLED.lock().unwrap().push(NUMBER);
            Remainder::Nothing
        }
    }
    run_unchecked(with_mib(8), || {
        let first = pages().register_shrinker(&Empty::<1>).unwrap();
        pages().register_shrinker(&Empty::<2>).unwrap();
        pages().unregister_shrinker(first);
        reclaim(Pressure::Low);
        assert_eq!(*CALLED.lock().unwrap(), [2]);
    });
}

#[test]
fn a_long_run_does_not_dip_under_min() {
    run(with_mib(16), || {
        let mut spare = pages().alloc(order(8), KERNEL).unwrap();
        let _held = (hoard(KERNEL), hoard(AllocFlags::ATOMIC));
        spare.resize(128, KERNEL).unwrap();
        assert!(zone(Zone::Dma).marks.min < 128 && pages().alloc(order(7), KERNEL).is_err());
    });
}

#[test]
fn frees_skip_the_cpus_lists_until_the_zone_is_back_at_high() {
    run(with_mib(16), || {
        let mut held = hoard(KERNEL);
        while zone(Zone::Dma).cpu_list_frames == 0 {
            held.pop();
        }
        assert_eq!(zone(Zone::Dma).free_frames, zone(Zone::Dma).marks.high);
    });
}

#[test]
fn what_a_shrinker_frees_to_the_heap_reaches_the_buddy_in_the_same_sweep() {
    struct Objects(Mutex<Vec<Held<'static>>>);
    impl Shrinker for Objects {
        fn shrink(&self, _: Demand) -> Remainder {
            self.0.lock().unwrap().clear();
            Remainder::Nothing
        }
    }
    static OBJECTS: Objects = Objects(Mutex::new(Vec::new()));
    run(with_mib(8), || {
        OBJECTS.0.lock().unwrap().extend((0..50).map(|_| Held::kmalloc(500, KERNEL).unwrap()));
        pages().register_shrinker(&OBJECTS).unwrap();
    });
}

#[test]
fn a_slab_may_come_from_the_atomic_reserve_but_a_magazine_never() {
    run(with_mib(8), || {
        let (cache, _pages) = (TestCache::of(4096), hoard(KERNEL));
        let reserve = pages().free_frames();
        assert_eq!(cache.alloc(KERNEL), Err(AllocError::OutOfMemory));
        let held: Vec<_> = iter::from_fn(|| cache.try_hold(AllocFlags::ATOMIC).ok()).collect();
        assert_eq!(held.len(), reserve);
    });
}

#[test]
fn an_object_in_another_cpus_magazine_is_found_though_no_page_comes_free() {
    run(with_mib(8).cpus(2), || {
        let cache = TestCache::of(128);
        let mut held = cache.hold_many(32);
        enter(1);
        held.pop();
        let _theirs = hoard(AllocFlags::ATOMIC | AllocFlags::NO_RETRY);
        enter(0);
        let _mine = hoard(AllocFlags::ATOMIC);
        assert_eq!((cache.stats().cached(), pages().free_frames()), (1, 0));
        assert!(cache.try_hold(KERNEL).is_ok());
    });
}

#[test]
fn a_request_with_interrupts_off_gets_idle_memory_back() {
    run(with_mib(16).vmalloc_window(0), || {
        let count_blocks = || {
            let block = || pages().alloc_exact(256, KERNEL).ok();
            std::iter::from_fn(block).collect::<Vec<_>>().len()
        };
        machine().interrupt(|| {
            let before = count_blocks();
            drop(std::iter::from_fn(|| Held::kmalloc(256, KERNEL).ok()).collect::<Vec<_>>());
            assert!(count_blocks() + 1 >= before && before >= 14, "{before}");
        });
    });
}

#[test]
fn a_request_that_cannot_wait_does_not_wait_for_a_task_that_is_reclaiming() {
    struct Interrupted;
    impl Shrinker for Interrupted {
        fn shrink(&self, _: Demand) -> Remainder {
            for cpu in [1, 0] {
                enter(cpu);
                assert!(machine().interrupt(|| pages().reclaim(Pressure::Critical)).is_err());
                assert!(machine().interrupt(|| pages().alloc(Order::MAX, KERNEL)).is_err());
            }
            Remainder::Nothing
        }
    }
    run(with_mib(6).cpus(2), || {
        let id = pages().register_shrinker(&Interrupted).unwrap();
        reclaim(Pressure::Critical);
        pages().unregister_shrinker(id);
        assert!(machine().interrupt(|| pages().reclaim(Pressure::Critical)).is_ok());
    });
}
