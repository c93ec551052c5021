//! Object caches, where it matters which CPU does what.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use quarry_kernel::base::cpu;
use quarry_kernel::base::sync::IrqLock;
use quarry_kernel::memory::{Kernel, caches, pages, reclaim, vmem};
use quarry_kernel::task;
use quarry_mm::cache::{Cache, CacheSpec, ConstructedCache, MAX_MAGAZINE_BYTES, RawCache};
use quarry_mm::page::Pressure;
use quarry_mm::{AllocError, AllocFlags};

use crate::support::*;

cases![
    a_freed_object_stays_with_the_cpu_that_freed_it,
    typed_objects_cross_cpus_and_drop_once,
    a_producer_and_a_consumer_hold_bounded_memory,
    magazines_grow_with_traffic_and_shrink_under_pressure,
    an_idle_depot_is_trimmed_in_the_background,
    shrinking_reaches_every_cpu,
    destroy_counts_live_objects_and_not_cached_ones,
    caches_come_and_go_during_reclaim,
    racing_first_uses_make_one_cache,
    bulk_calls_cross_cpus,
    objects_stay_constructed_across_cpus,
    a_spawn_reuses_a_constructed_task,
];

/// Objects behind guard pages bypass the slabs and the magazines.
fn has_magazines() -> bool {
    with_cache(64, |cache| Stamped::many(cache, 1).len() == cache.stats().slabs.slabs)
}

fn a_freed_object_stays_with_the_cpu_that_freed_it() {
    require!(cpu::count() > 1 && has_magazines(), "needs two CPUs, and magazines");
    with_cache(64, |cache| {
        // An object of another node would go home instead.
        let flags = AllocFlags::KERNEL.on_node(quarry_kernel::memory::pages().local_node());
        let take = || Stamped::new(cache, 1, flags).unwrap();
        let first = task::on_cpu(cpu::BOOT, take);
        let address = first.object;
        task::on_cpu(last_cpu(), || drop(first));
        assert_ne!(task::on_cpu(cpu::BOOT, take).object, address);
        task::on_cpu(last_cpu(), || assert_eq!(take().object, address));
        let stats = caches().cpu_stats(cache.stats().id, last_cpu()).unwrap();
        assert_eq!((stats.from_loaded, stats.allocations()), (1, 1));
    });
}

fn typed_objects_cross_cpus_and_drop_once() {
    struct Counted<'a>(usize, &'a AtomicUsize);
    impl Drop for Counted<'_> {
        fn drop(&mut self) {
            self.1.fetch_add(self.0, SeqCst);
        }
    }
    let sum = AtomicUsize::new(0);
    let cache = Cache::<Counted, Kernel>::new(caches, "counted");
    let shelf = IrqLock::new(None);
    on_all_cpus(|_| {
        for value in 1..=100 {
            let object = cache.alloc(Counted(value, &sum), AllocFlags::KERNEL).unwrap();
            let _somebody_elses = shelf.lock().replace(object);
        }
    });
    drop(shelf);
    assert_eq!(sum.load(SeqCst), 5050 * cpu::count());
    assert_eq!(cache.raw().unwrap().stats().live, 0);
}

/// Every object is allocated on one CPU and freed on the other, so full magazines must flow back.
fn a_producer_and_a_consumer_hold_bounded_memory() {
    const IN_FLIGHT: usize = scaled(1000);
    const BYTES: usize = 128;
    require!(has_magazines(), "needs magazines");
    with_cache(BYTES, |cache| {
        let queue = IrqLock::new(VecDeque::with_capacity(IN_FLIGHT));
        let produce = |stamp| {
            while queue.lock().len() == IN_FLIGHT {
                task::yield_now();
            }
            let object = Stamped::new(cache, stamp, AllocFlags::KERNEL).unwrap();
            queue.lock().push_back(object);
        };
        let consume = |stamp| loop {
            let next = queue.lock().pop_front();
            match next {
                Some(object) => break assert_eq!(object.stamp, stamp),
                None => task::yield_now(),
            }
        };
        let work = |role| match role {
            0 => task::on_cpu(cpu::BOOT, || (0..scaled(50_000)).for_each(produce)),
            _ => task::on_cpu(last_cpu(), || (0..scaled(50_000)).for_each(consume)),
        };
        reclaim::paused(|| task::parallel("pipe", 2, work).unwrap());
        let peak = cache.stats().peak;
        assert!(peak <= 2 * IN_FLIGHT + 2 * MAX_MAGAZINE_BYTES / BYTES, "{peak} objects at once");
    });
}

fn churn(cache: &RawCache<Kernel>) {
    (0..scaled(20)).for_each(|_| drop(Stamped::many(cache, 500)));
}

fn magazines_grow_with_traffic_and_shrink_under_pressure() {
    require!(has_magazines(), "needs magazines");
    with_cache(64, |cache| {
        let rounds = || cache.stats().depot.magazine_rounds;
        let at_first = rounds();
        reclaim::paused(|| {
            churn(cache);
            let grown = rounds();
            assert!(grown > at_first && 2 * grown * 64 <= MAX_MAGAZINE_BYTES);
            pages().reclaim(Pressure::Critical).unwrap();
            assert!(rounds() < grown);
        });
    });
}

fn an_idle_depot_is_trimmed_in_the_background() {
    require!(has_magazines(), "needs magazines");
    with_cache(64, |cache| {
        let reclaims = pages().stats().reclaims;
        reclaim::paused(|| {
            churn(cache);
            assert!(cache.stats().depot.objects > 0);
        });
        wait_until(|| cache.stats().depot.objects == 0);
        assert_eq!(pages().stats().reclaims, reclaims);
    });
}

fn shrinking_reaches_every_cpu() {
    require!(has_magazines(), "needs magazines");
    with_cache(256, |cache| {
        on_all_cpus(|_| drop(Stamped::many(cache, 30)));
        let id = cache.stats().id;
        let holds_some = |cpu| {
            caches().cpu_stats(id, cpu).is_some_and(|stats| stats.loaded + stats.previous > 0)
        };
        assert!(cpu::online().all(holds_some));
        cache.shrink();
        assert_eq!((cache.stats().cached(), cache.stats().slabs.slabs), (0, 0));
    });
}

fn destroy_counts_live_objects_and_not_cached_ones() {
    let cache = caches().create(CacheSpec::new("doomed", 48, 8)).unwrap();
    on_all_cpus(|_| drop(Stamped::many(&cache, 30)));
    let live =
        task::on_cpu(last_cpu(), || [(); 3].map(|()| cache.alloc(AllocFlags::KERNEL).unwrap()));
    let refusal = cache.destroy().unwrap_err();
    assert_eq!(refusal.live, 3);
    // SAFETY: they are this cache's, and are freed once.
    unsafe { refusal.cache.free_bulk(&live) };
    refusal.cache.destroy().unwrap();
    assert!(caches().find("doomed").is_none());
}

/// The caches are all alike, so each may inherit slabs from one that is being destroyed.
fn caches_come_and_go_during_reclaim() {
    let work = |index| {
        for _ in 0..scaled(40).div_ceil(cpu::count()) {
            if index == 0 {
                reclaim_everything();
            }
            let cache = caches().create(CacheSpec::new("fleeting", 328, 8)).unwrap();
            let objects = Stamped::many(&cache, 50);
            task::yield_now();
            drop(objects);
            cache.destroy().unwrap();
        }
    };
    task::parallel("creator", 4, work).unwrap();
}

fn racing_first_uses_make_one_cache() {
    let cache = Cache::<usize, Kernel>::new(caches, "raced");
    on_all_cpus(|cpu| {
        assert_eq!(*cache.alloc(cpu.index(), AllocFlags::KERNEL).unwrap(), cpu.index())
    });
    assert_eq!(caches().stats().filter(|cache| cache.name == "raced").count(), 1);
}

fn bulk_calls_cross_cpus() {
    with_cache(40, |cache| {
        let mut room = [MaybeUninit::uninit(); 300];
        let objects =
            task::on_cpu(cpu::BOOT, || cache.alloc_bulk(&mut room, AllocFlags::KERNEL)).unwrap();
        objects.sort_unstable();
        assert!(objects.windows(2).all(|pair| pair[0].addr().get() + 40 <= pair[1].addr().get()));
        assert_eq!(cache.stats().live, 300);
        // SAFETY: they are this cache's, and are freed once.
        task::on_cpu(last_cpu(), || unsafe { cache.free_bulk(objects) });
    });
}

fn objects_stay_constructed_across_cpus() {
    static BUILT: AtomicUsize = AtomicUsize::new(0);
    require!(has_magazines(), "needs magazines");
    let construct = |_| -> Result<Vec<u8>, AllocError> {
        BUILT.fetch_add(1, SeqCst);
        Ok(alloc::vec![9; 100])
    };
    BUILT.store(0, SeqCst);
    let cache = ConstructedCache::<_, Kernel>::new(caches, "buffer", construct);
    reclaim::paused(|| {
        on_all_cpus(|_| {
            for _ in 0..100 {
                assert_eq!(**cache.alloc(AllocFlags::KERNEL).unwrap(), [9; 100]);
            }
        });
    });
    assert_eq!(BUILT.load(SeqCst), cpu::count(), "one for each CPU");
    // The harness would find the vectors, had destroying the cache not run the destructors.
}

fn a_spawn_reuses_a_constructed_task() {
    require!(has_magazines(), "needs magazines");
    let stack_address = || {
        let local = 0u8;
        (&raw const local).addr()
    };
    let spawn = || task::spawn("brief", stack_address).unwrap().join().unwrap();
    reclaim::paused(|| {
        task::on_cpu(last_cpu(), || {
            let (first, areas) = (spawn(), vmem().stats());
            assert!((0..50).all(|_| spawn() == first));
            assert_eq!(vmem().stats(), areas, "no stack was mapped or unmapped");
        });
    });
}
