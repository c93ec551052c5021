//! A caller's code may unwind wherever the allocators run it. `run` shows that nothing is lost.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use quarry_mm::cache::{Cache, Constructed, ConstructedCache, ReservePool};
use quarry_mm::hosted::Hosted;
use quarry_mm::page::{Demand, Pressure, Remainder, Shrinker};
use quarry_mm::{AllocError, AllocFlags, FailPoint};

use crate::support::*;

thread_local! {
    /// The calls to `tick` until one unwinds, and the `Touchy` values that exist.
    static FUSE: Cell<usize> = const { Cell::new(0) };
    static ALIVE: Cell<usize> = const { Cell::new(0) };
}

fn tick() {
    if FUSE.replace(FUSE.get().saturating_sub(1)) == 1 {
        resume_unwind(Box::new(()));
    }
}

#[track_caller]
fn unwinds_at<R>(nth: usize, work: impl FnOnce() -> R) {
    FUSE.set(nth);
    assert!(catch_unwind(AssertUnwindSafe(work)).is_err());
}

/// Its constructor and destructor both tick.
#[repr(align(512))]
struct Touchy;

fn touchy(_: AllocFlags) -> Result<Touchy, AllocError> {
    tick();
    ALIVE.set(ALIVE.get() + 1);
    Ok(Touchy)
}

impl Drop for Touchy {
    fn drop(&mut self) {
        ALIVE.set(ALIVE.get() - 1);
        tick();
    }
}

struct Ticking;

impl Shrinker for Ticking {
    fn shrink(&self, _: Demand) -> Remainder {
        tick();
        Remainder::Nothing
    }
}

fn in_every_mode(test: impl Fn(ConstructedCache<Touchy, Hosted>)) {
    for rules in ["-", "FZPU,touchy", "G,touchy"] {
        run(debugged(rules), || {
            test(ConstructedCache::new(caches, "touchy", touchy));
            settle();
            assert_eq!(ALIVE.get(), 0, "each value is dropped once");
        });
    }
}

#[test]
fn a_constructor_unwinds() {
    in_every_mode(|cache| {
        unwinds_at(1, || cache.alloc(KERNEL));
        let raw = cache.raw().unwrap();
        unwinds_at(5, || raw.alloc_bulk(&mut [MaybeUninit::uninit(); 9], KERNEL).is_ok());
        assert_eq!(raw.stats().live, 0);
    });
}

#[test]
fn a_destructor_unwinds_in_a_free_in_reclaim_or_in_the_drop_of_its_cache() {
    in_every_mode(|cache| {
        // More than the depot has room for, so that the last frees destruct.
        let hold = |count| (0..count).map(|_| cache.alloc(KERNEL).unwrap()).collect::<Vec<_>>();
        let held = hold(1500);
        unwinds_at(2, || drop(held));
        let raw: Vec<_> =
            hold(3000).into_iter().map(|object| Constructed::into_raw(object).cast()).collect();
        // SAFETY: they are the cache's, and constructed.
        unwinds_at(2, || unsafe { cache.raw().unwrap().free_bulk(&raw) });
        assert_eq!(cache.raw().unwrap().stats().live, 0);
        // Guarded objects are never kept constructed.
        if ALIVE.get() > 0 {
            unwinds_at(2, || reclaim(Pressure::Critical));
            drop(hold(20));
            unwinds_at(2, || drop(cache));
        }
    });
}

#[test]
fn the_drop_of_a_handles_value_unwinds() {
    run(with_mib(8), || {
        let cache = Cache::<Touchy, Hosted>::new(caches, "typed");
        let object = cache.alloc(touchy(KERNEL).unwrap(), KERNEL).unwrap();
        unwinds_at(1, || drop(object));
        let pool = ReservePool::new(caches(), "reserve", 1).unwrap();
        let object = pool.alloc(touchy(KERNEL).unwrap()).ok().unwrap();
        unwinds_at(1, || drop(object));
    });
}

#[test]
fn a_shrinker_or_the_work_under_failure_injection_unwinds() {
    run(with_mib(8), || {
        pages().register_shrinker(&Ticking).unwrap();
        unwinds_at(1, || reclaim(Pressure::Low));
        unwinds_at(1, || caches().with_failure(FailPoint::Page, 1, tick));
        drop(page(KERNEL));
    });
}

#[test]
fn a_shrinker_unwinds_while_vmalloc_gathers_pages() {
    run(with_mib(8), || {
        pages().register_shrinker(&Ticking).unwrap();
        let mut held = hoard(KERNEL);
        held.truncate(held.len() - 150);
        unwinds_at(1, || vmem().alloc(2 << 20, "test", KERNEL).is_ok());
    });
}
