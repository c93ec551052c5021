//! Dropping caches, and what they give back to a caller that cannot wait.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use quarry_mm::cache::{CacheSpec, ConstructedCache, DeferredCache, Published};
use quarry_mm::hosted::Hosted;
use quarry_mm::{AllocFlags, Usage};

use crate::support::*;

#[test]
fn a_dropped_raw_cache_is_destroyed_in_any_context() {
    run(with_mib(4).cpus(2), || {
        for round in 0..3000 {
            let cache = caches().create(CacheSpec::new("brief", 64 + round % 100, 8)).unwrap();
            for cpu in [1, 0] {
                enter(cpu);
                let objects = [(); 3].map(|()| cache.alloc(KERNEL).unwrap());
                // SAFETY: they are that cache's.
                unsafe { cache.free_bulk(&objects) };
            }
            if round % 2 == 0 {
                drop(cache)
            } else {
                machine().interrupt(|| drop(cache))
            }
            assert_eq!(caches().find("brief"), None);
        }
    });
}

#[test]
fn a_dropped_cache_stays_for_its_objects_in_use() {
    run_unchecked(with_mib(4), || {
        let cache = caches().create(CacheSpec::new("kept", 200, 8)).unwrap();
        // SAFETY: the object is new, and is never freed.
        let held = unsafe { Held::adopt(cache.alloc(KERNEL).unwrap(), 200, KERNEL, None) };
        drop(cache);
        drop(hoard(AllocFlags::ZERO));
        assert_eq!((settle().1.objects.live, caches().find("kept").unwrap().live), (1, 1));
        held.into_raw();
    });
}

#[test]
fn a_deferred_cache_is_destroyed_even_if_a_value_panics_while_it_is_dropped() {
    static DROPS: AtomicUsize = AtomicUsize::new(0);
    struct Value(usize);
    impl Drop for Value {
        fn drop(&mut self) {
            DROPS.fetch_add(1, Relaxed);
            if self.0 == 150 {
                resume_unwind(Box::new(()));
            }
        }
    }
    run(with_mib(8).cpus(2), || {
        let cache = DeferredCache::new(caches(), CacheSpec::of::<Value>("panicking")).unwrap();
        let places = Vec::from_iter((0..300).map(|_| Published::new(&cache)));
        places.iter().enumerate().for_each(|(at, place)| place.set(Value(at), KERNEL).unwrap());
        drop(places);
        assert!(catch_unwind(AssertUnwindSafe(|| drop(cache))).is_err());
        settle();
        assert_eq!((DROPS.load(Relaxed), caches().find("panicking")), (300, None));
    });
}

#[test]
fn a_request_that_cannot_wait_gets_idle_objects_back_but_runs_no_destructor() {
    static DROPS: AtomicUsize = AtomicUsize::new(0);
    struct Counted;
    impl Drop for Counted {
        fn drop(&mut self) {
            DROPS.fetch_add(1, Relaxed);
        }
    }
    run(with_mib(8), || {
        let constructed = ConstructedCache::<_, Hosted>::new(caches, "counted", |_| Ok(Counted));
        let deferred = DeferredCache::new(caches(), CacheSpec::of::<[u8; 900]>("plain")).unwrap();
        let plain = TestCache::of(512);
        drop((constructed.alloc(KERNEL), plain.hold_many(500)));
        let places = Vec::from_iter((0..100).map(|_| Published::new(&deferred)));
        places.iter().for_each(|place| place.set([0; 900], KERNEL).unwrap());
        drop(places);

        let before = pages().census().frames(Usage::Slab);
        let _all = machine().interrupt(|| hoard(AllocFlags::ATOMIC));
        assert!(pages().census().frames(Usage::Slab) < before);
        assert_eq!((plain.stats().slabs.slabs, deferred.raw().stats().slabs.slabs), (0, 0));
        assert_eq!((DROPS.load(Relaxed), constructed.raw().unwrap().stats().cached()), (0, 1));
    });
}
