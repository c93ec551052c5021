//! Reclaim that takes only what it needs, and all that can be had.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, mpsc};
use std::thread;

use quarry_mm::cache::{Cache, Constructed, ConstructedCache, ReservePool};
use quarry_mm::hosted::Hosted;
use quarry_mm::page::{Demand, Pressure, Remainder, Shrinker};
use quarry_mm::vmem::VmBlock;
use quarry_mm::{AllocError, AllocFlags, CpuId};

use crate::support::*;

/// A kernel's cache of things that are a frame each. It drops as many as it is asked for.
struct Lru<T> {
    held: Mutex<Vec<T>>,
    asked: Mutex<Vec<usize>>,
    is_file_system: bool,
}

impl<T: Send> Lru<T> {
    fn register(held: Vec<T>, is_file_system: bool) -> &'static Self {
        let lru = keep(Self { held: Mutex::new(held), asked: Mutex::default(), is_file_system });
        pages().register_shrinker(lru).unwrap();
        lru
    }

    fn len(&self) -> usize {
        self.held.lock().unwrap().len()
    }

    fn asked(&self) -> Vec<usize> {
        self.asked.lock().unwrap().clone()
    }
}

impl<T: Send> Shrinker for Lru<T> {
    fn shrink(&self, demand: Demand) -> Remainder {
        self.asked.lock().unwrap().push(demand.frames);
        let mut held = self.held.lock().unwrap();
        let kept = held.len().saturating_sub(demand.frames);
        held.truncate(kept);
        if kept > 0 { Remainder::More } else { Remainder::Nothing }
    }

    fn is_file_system(&self) -> bool {
        self.is_file_system
    }
}

#[test]
fn a_request_takes_what_it_needs_from_the_newest_shrinker_and_stops() {
    run(with_mib(16), || {
        let mut objects: Vec<_> = std::iter::from_fn(|| Held::kmalloc(4096, KERNEL).ok()).collect();
        let _rest = hoard(KERNEL);
        let older = Lru::register(objects.split_off(2000), false);
        let newer = Lru::register(objects, false);
        let _page = page(KERNEL);
        assert!(matches!(newer.asked()[..], [frames @ 1..100] if newer.len() == 2000 - frames));
        assert_eq!(older.asked(), []);
    });
}

#[test]
fn idle_memory_goes_before_anything_that_a_shrinker_holds() {
    run(with_mib(16), || {
        let lru = Lru::register(vec![page(KERNEL)], false);
        drop((0..200).map(|_| Held::kmalloc(1000, KERNEL).unwrap()).collect::<Vec<_>>());
        let (_held, _page) = (hoard(AllocFlags::NO_RETRY), page(KERNEL));
        assert_eq!(lru.asked(), []);
    });
}

#[test]
fn the_demand_doubles_until_what_was_freed_lies_together() {
    let mut rng = seeded();
    run(with_mib(16), || {
        let mut held = hoard(AllocFlags::ATOMIC);
        rng.shuffle(&mut held);
        let lru = Lru::register(held, false);
        assert!(pages().alloc(order(6), KERNEL).is_ok());
        let asked = lru.asked();
        assert!(
            asked.len() > 2 && asked.windows(2).all(|pair| pair[1] == 2 * pair[0]),
            "{asked:?}"
        );
    });
}

#[test]
fn background_reclaim_asks_for_the_way_back_to_the_high_watermark() {
    run(with_mib(16), || {
        let lru = Lru::register(hoard(KERNEL), false);
        let (before, marks) = (lru.len(), pages().zones().next().unwrap().marks);
        (0..2).for_each(|_| _ = pages().balance().unwrap());
        assert_eq!(lru.asked(), [marks.high + 1 - marks.min, 0]);
        assert_eq!(before - lru.len(), lru.asked()[0]);
    });
}

#[test]
fn a_file_system_allocates_under_its_own_lock_while_another_task_waits_in_its_shrinker() {
    run(with_mib(8).cpus(2), || {
        let (machine, mut held) = (machine(), hoard(KERNEL));
        let other = Lru::register(held.split_off(1000), false);
        let files = Lru::register(held, true);
        let locked = files.held.lock().unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                machine.enter(CpuId::new(1));
                drop(page(KERNEL));
            });
            while files.asked().is_empty() {
                thread::yield_now();
            }
            let objects: Vec<_> =
                std::iter::from_fn(|| Held::kmalloc(2048, AllocFlags::NO_FS).ok()).collect();
            assert!(objects.len() > 1500);
            assert_eq!((files.asked().len(), other.len()), (1, 0));
            drop(locked);
        });
    });
}

#[test]
fn a_chain_of_parked_objects_is_reclaimed_to_its_end_even_with_no_memory_left() {
    struct Even(Option<Constructed<'static, Odd, Hosted>>);
    struct Odd(
        Option<Constructed<'static, Even, Hosted>>,
        Option<Constructed<'static, Odd, Hosted>>,
    );
    static EVEN: ConstructedCache<Even, Hosted> =
        ConstructedCache::new(caches, "even", |_| Ok(Even(None)));
    static ODD: ConstructedCache<Odd, Hosted> =
        ConstructedCache::new(caches, "odd", |_| Ok(Odd(None, None)));
    run_unchecked(with_mib(8).cpus(2), || {
        drop((EVEN.alloc(KERNEL), ODD.alloc(KERNEL)));
        let mut head = None;
        for link in 0..12_000 {
            let mut odd = ODD.alloc(KERNEL).unwrap();
            if link % 100 == 0 {
                odd.0.insert(EVEN.alloc(KERNEL).unwrap()).0 = head.take();
            }
            odd.1 = head.take();
            head = Some(odd);
        }
        let _all = hoard(AllocFlags::ATOMIC);
        drop(head);
        enter(1);
        reclaim(Pressure::Critical);
        let objects = audit().objects;
        assert_eq!((objects.live, objects.cached), (0, 0));
        assert_eq!(ODD.raw().unwrap().stats().slabs.slabs, 0);
    });
}

#[test]
fn a_cache_dropped_where_it_cannot_wait_is_destroyed_by_the_next_reclaim() {
    fn used(_: AllocFlags) -> Result<Cache<u64, Hosted>, AllocError> {
        let cache = Cache::new(caches, "inner");
        cache.alloc(1, KERNEL)?;
        Ok(cache)
    }
    run(with_mib(16).cpus(2), || {
        let outer = ConstructedCache::<_, Hosted>::new(caches, "outer", used);
        drop([outer.alloc(KERNEL).unwrap(), outer.alloc(KERNEL).unwrap()]);
        drop(outer);
        assert_eq!(caches().find("inner"), None);

        let both = (used(KERNEL), ReservePool::<u64, _>::new(caches(), "reserve", 5));
        machine().interrupt(|| drop(both));
        reclaim(Pressure::Routine);
        assert_eq!((caches().find("inner"), caches().find("reserve")), (None, None));
    });
}

#[test]
fn running_out_of_addresses_reclaims_from_whoever_holds_them_idle() {
    static STACKS: ConstructedCache<VmBlock<'static, Hosted>, Hosted> =
        ConstructedCache::new(caches, "stack", |flags| vmem().alloc(1 << 20, "stack", flags));
    run_unchecked(with_mib(64).vmalloc_window(16 << 20), || {
        drop((0..12).map(|_| STACKS.alloc(KERNEL).unwrap()).collect::<Vec<_>>());
        let area = |flags| vmem().alloc(12 << 20, "test", flags);
        assert!(area(AllocFlags::NO_RETRY).is_err());
        let lru = Lru::register(vec![area(KERNEL).unwrap()], false);
        assert!(area(KERNEL).is_ok() && lru.len() == 0);
    });
}

#[test]
fn a_gap_that_the_quick_fit_passes_over_is_found() {
    run(with_mib(16).vmalloc_window(140 * 4096), || {
        // With their guards, the two gaps have 70 and 65 pages, and share a list.
        let [long, _one, short, _rest] =
            [69, 1, 64, 2].map(|pages| vmem().alloc(pages * 4096, "test", KERNEL).unwrap());
        for gap in [long, short] {
            drop(gap);
            vmem().purge().unwrap();
        }
        assert!(vmem().alloc(68 * 4096, "test", KERNEL).is_ok());
    });
}

#[test]
fn a_request_waits_for_a_purge_that_another_task_began() {
    static RELEASED: AtomicBool = AtomicBool::new(false);
    run(with_mib(64).cpus(3).vmalloc_window(16 << 20), || {
        (0..3).for_each(|_| drop(vmem().alloc(4 << 20, "old", KERNEL).unwrap()));
        let (machine, (masked, is_masked), turns) =
            (machine(), mpsc::channel(), AtomicUsize::new(0));
        thread::scope(|tasks| {
            tasks.spawn(|| {
                machine.enter(CpuId::new(2));
                // This CPU does not answer the shootdown until the request has had time to fail.
                machine.interrupt(|| {
                    masked.send(()).unwrap();
                    while !RELEASED.load(Relaxed) || turns.fetch_add(1, Relaxed) < 2000 {
                        thread::yield_now();
                    }
                });
            });
            is_masked.recv().unwrap();
            tasks.spawn(|| {
                machine.enter(CpuId::new(1));
                vmem().purge().unwrap();
            });
            while vmem().stats().stale_areas > 0 {
                thread::yield_now();
            }
            RELEASED.store(true, Relaxed);
            assert!(vmem().alloc(8 << 20, "new", AllocFlags::NO_RETRY).is_ok());
        });
    });
}

#[test]
fn a_shrinker_that_gives_one_object_at_a_time_is_asked_until_there_is_a_frame() {
    struct Slow(Mutex<Vec<Held<'static>>>);
    impl Shrinker for Slow {
        fn shrink(&self, _: Demand) -> Remainder {
            self.0.lock().unwrap().pop().map_or(Remainder::Nothing, |_| Remainder::More)
        }
    }
    run(with_mib(8), || {
        let objects = (0..5000).map(|_| Held::kmalloc(128, KERNEL).unwrap()).collect();
        let _rest = hoard(KERNEL);
        let slow = keep(Slow(Mutex::new(objects)));
        pages().register_shrinker(slow).unwrap();
        let _page = page(KERNEL);
        assert!(slow.0.lock().unwrap().drain(..).len() > 4000);
    });
}

#[test]
fn a_request_that_its_zone_could_never_serve_asks_no_shrinker() {
    run(with_mib(64), || {
        let lru = Lru::register(vec![page(KERNEL)], false);
        let refused = pages().alloc_contiguous(5000, 1, AllocFlags::DMA).err();
        assert_eq!((refused, lru.asked()), (Some(AllocError::OutOfMemory), vec![]));
    });
}
