//! Failing the Nth request, for every N.

use std::mem::MaybeUninit;

use quarry_mm::FailPoint::{self, Page, Slab};
use quarry_mm::arena::Arena;
use quarry_mm::cache::{Cache, CacheSpec, ReservePool};
use quarry_mm::hosted::Hosted;
use quarry_mm::{AllocError, PAGE_BYTES};

use crate::support::*;

/// Runs `work`, which frees what it allocates, once for each request it makes at `point`. After
/// each run the audit must be clean and the machine as it was. Returns how many runs ended in an
/// error, and how many found another way.
pub fn sweep(point: FailPoint, work: impl Fn() -> Result<(), AllocError>) -> (usize, usize) {
    let (before, mut errors, mut survivals) = (settle(), 0, 0);
    loop {
        let nth = errors + survivals + 1;
        let (result, failed) = caches().with_failure(point, nth, &work).unwrap();
        audit();
        assert_eq!(settle(), before, "after failing {point:?} request {nth}");
        match (result, failed) {
            (Ok(()), false) => break,
            (Ok(()), true) => survivals += 1,
            (Err(AllocError::OutOfMemory), true) => errors += 1,
            other => panic!("{point:?} request {nth}: {other:?}"),
        }
    }
    println!("{point:?}: {errors} errors, {survivals} survived");
    (errors, survivals)
}

#[test]
fn cache_creation() {
    run(with_mib(2), || {
        let create = || {
            let mut made = Vec::new();
            let result = (0..40).try_for_each(|size| {
                caches()
                    .create(CacheSpec::new("swept", 8 << (size % 8), 8))
                    .map(|cache| made.push(cache))
            });
            made.into_iter().for_each(|cache| cache.destroy().unwrap());
            Ok(result?)
        };
        assert_eq!(sweep(Slab, create), (40, 0));
        assert_ne!(sweep(Page, create), (0, 0));
        let lazy = || Cache::<u64, Hosted>::new(caches, "lazy").alloc(0, KERNEL).map(drop);
        assert_eq!(sweep(Slab, lazy).0, 2);
        let reserve = || Ok(ReservePool::<[u8; 2048], _>::new(caches(), "reserve", 9).map(drop)?);
        assert_eq!(sweep(Slab, reserve).0, 10);
        assert!(sweep(Page, reserve).0 >= 5);
    });
}

#[test]
fn vmalloc() {
    run(with_mib(2), || {
        let one = || vmem().alloc(70 * PAGE_BYTES, "swept", KERNEL).map(drop);
        assert_eq!(sweep(Page, one), (70, 0));
        let many = || {
            (0..60)
                .map(|_| vmem().alloc(1, "swept", KERNEL))
                .collect::<Result<Vec<_>, _>>()
                .map(drop)
        };
        assert_eq!(sweep(Slab, many), (60, 0));
        assert!(sweep(Page, many).0 > 60);
    });
}

#[test]
fn arena_growth() {
    run(with_mib(2), || {
        let grow = || {
            let arena = Arena::new(heap().arenas());
            arena.claim().unwrap().scope(|scope| {
                for bytes in [5000, 3000, 9000, 30_000, 100_000, 60_000] {
                    let before = arena.stats();
                    let result = scope.alloc_slice_with(bytes, |_| 0u8);
                    result.inspect_err(|_| assert_eq!(arena.stats(), before))?;
                }
                Ok(())
            })
        };
        assert!(sweep(FailPoint::Arena, grow).0 >= 6);
        let (errors, survivals) = sweep(Page, grow);
        assert!(errors >= 2 && survivals >= 2, "a smaller chunk is the second plan");
    });
}

#[test]
fn magazine_growth() {
    run(with_mib(2), || {
        let cache = TestCache::of(128);
        let first = cache.stats().depot.magazine_rounds;
        let churn = || {
            let held = (0..120).map(|_| cache.try_hold(KERNEL)).collect::<Result<Vec<_>, _>>()?;
            drop(held);
            assert!(cache.stats().depot.magazine_rounds > first);
            Ok(())
        };
        let (errors, survivals) = sweep(Slab, churn);
        assert!(errors == 120 && survivals > 5, "a cache works without a new magazine");
        let (errors, survivals) = sweep(Page, churn);
        assert!(errors >= 4 && survivals >= 2);
    });
}

#[test]
fn bulk_allocation_is_all_or_nothing() {
    for rules in ["-", "FZPU", "G,test"] {
        run(debugged(rules).memory(2 * MIB), || {
            let cache = TestCache::of(1024);
            let bulk = || {
                let mut room = [MaybeUninit::uninit(); 12];
                // SAFETY: the objects are new.
                cache
                    .alloc_bulk(&mut room, KERNEL)
                    .map(|objects| unsafe { cache.free_bulk(objects) })
            };
            assert!(sweep(Slab, bulk).0 >= 12);
            assert_ne!(sweep(Page, bulk), (0, 0));
        });
    }
}

#[test]
fn a_large_kmalloc_survives_through_vmalloc() {
    run(with_mib(2), || {
        let (failed, survived) = sweep(Page, || Held::kmalloc(100_000, KERNEL).map(drop));
        assert!(failed == 0 && survived > 0, "{failed} failed, and {survived} survived");
    });
}

#[test]
fn other_tasks_requests_do_not_count() {
    run(with_mib(2), || {
        let machine = machine();
        let other = move || {
            machine.enter(quarry_mm::CpuId::new(0));
            drop(page(KERNEL));
        };
        let (result, failed) =
            caches().with_failure(Page, 1, || std::thread::spawn(other).join()).unwrap();
        assert!(result.is_ok() && !failed);
    });
}
