//! Bad frees of objects that a cache refuses with no debugging turned on.

use std::ptr::NonNull;

use quarry_mm::cache::{CacheSpec, ConstructedCache, DeferredCache};
use quarry_mm::hosted::Hosted;
use quarry_mm::{AllocFlags, FaultKind};

use crate::nodes::in_line;
use crate::support::*;

/// Sizes with short links, with magazines of every size, and with no magazines.
const SIZES: [usize; 7] = [1, 2, 7, 8, 64, 4096, 40_000];

/// Frees `object` again, and checks that this is refused and that nothing changes.
#[track_caller]
fn second_free_is_refused(cache: &TestCache, object: NonNull<u8>) {
    let live = cache.stats().live;
    // SAFETY: the cache refuses it.
    unsafe { cache.free(object) };
    // A slab that has been released leaves no trace of its objects.
    let kinds = [FaultKind::DoubleFree, FaultKind::ForeignPointer];
    assert!(kinds[..1 + usize::from(cache.bytes >= 4096)].contains(&the_fault().kind));
    assert_eq!(cache.stats().live, live);
}

#[test]
fn two_frees_in_a_row_are_refused_wherever_the_first_one_went() {
    // The first free fills a magazine, swaps, visits the depot, or is of another node's object.
    for (bytes, cpu) in SIZES.into_iter().flat_map(|bytes| [(bytes, 0), (bytes, 1)]) {
        run(in_line(&[16, 16], &[0, 1]), || {
            let cache = TestCache::of(bytes);
            let mut held = cache.hold_many(200);
            enter(cpu);
            for object in held.drain(1..).map(Held::into_raw) {
                // SAFETY: it is the cache's.
                unsafe { cache.free(object) };
                second_free_is_refused(&cache, object);
            }
        });
    }
}

#[test]
fn two_frees_in_a_row_are_refused_if_only_the_second_finds_a_magazine() {
    run(with_mib(4), || {
        let cache = TestCache::of(64);
        let (_kept, object) = (cache.hold(), cache.hold().into_raw());
        settle();
        let all = hoard(AllocFlags::ATOMIC);
        // SAFETY: it is the cache's.
        unsafe { cache.free(object) };
        assert_eq!(cache.stats().cached(), 0, "it should have gone to its slab");
        drop(all);
        second_free_is_refused(&cache, object);
    });
}

#[test]
fn two_frees_in_a_row_are_refused_by_the_heap_and_by_constructed_and_deferred_caches() {
    run(with_mib(8), || {
        let constructed = ConstructedCache::<u64, Hosted>::new(caches, "constructed", |_| Ok(7));
        let deferred = DeferredCache::new(caches(), CacheSpec::of::<u64>("deferred")).unwrap();
        let raw = constructed.raw().unwrap();
        // Enough for the deferred frees to fill magazines.
        let values = Vec::from_iter((0..20).map(|value| deferred.alloc(value, KERNEL).unwrap()));
        for value in values {
            let (block, object) = (heap().alloc(64, KERNEL).unwrap(), raw.alloc(KERNEL).unwrap());
            // SAFETY: each first free is right, and each second one is refused.
            let frees: [&dyn Fn(); 3] = unsafe {
                [&|| heap().free(block), &|| raw.free(object), &|| deferred.free_deferred(value)]
            };
            for free in frees {
                (0..2).for_each(|_| free());
                assert_eq!(the_fault().kind, FaultKind::DoubleFree);
            }
            assert_eq!(*constructed.alloc(KERNEL).unwrap(), 7);
        }
    });
}

#[cfg(debug_assertions)]
#[test]
fn with_debug_assertions_a_double_free_is_refused_wherever_the_object_is() {
    for bytes in &SIZES[..6] {
        run(with_mib(32).cpus(2), || {
            let cache = TestCache::of(*bytes);
            // Every other object stays in use, so that no slab is released.
            let pairs = Vec::from_iter((0..300).map(|_| (cache.hold(), cache.hold())));
            let (_kept, freed): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
            let addresses = Vec::from_iter(freed.iter().map(|held| held.start));
            drop(freed);
            enter(1);
            addresses.iter().for_each(|&object| second_free_is_refused(&cache, object));
            if *bytes < 4096 {
                cache.shrink();
                addresses.iter().for_each(|&object| second_free_is_refused(&cache, object));
            }
        });
    }
}

#[cfg(debug_assertions)]
#[test]
fn with_debug_assertions_a_pointer_that_is_no_object_of_the_cache_is_refused() {
    run(with_mib(8), || {
        let (cache, other) = (TestCache::of(64), TestCache::of(64));
        let (own, theirs, frame) = (cache.hold(), other.hold(), page(KERNEL));
        let at = |offset| own.start.map_addr(|start| start.saturating_add(offset));
        for (pointer, kind) in [
            (theirs.start, FaultKind::WrongCache),
            (at(8), FaultKind::InteriorPointer),
            (frame.as_ptr(), FaultKind::ForeignPointer),
            (NonNull::from(&0), FaultKind::ForeignPointer),
            // This object has never been allocated.
            (at(40 * 64), FaultKind::DoubleFree),
        ] {
            // SAFETY: the cache refuses each.
            unsafe { cache.free(pointer) };
            assert_eq!(the_fault().kind, kind);
            // SAFETY: as above.
            unsafe { cache.free_bulk(&[pointer]) };
            assert_eq!(the_fault().kind, kind);
        }
    });
}

#[test]
#[should_panic(expected = "memory bug: double free")]
fn a_report_that_no_test_claims_fails_the_test() {
    run_unchecked(with_mib(8), || {
        let block = heap().alloc(64, KERNEL).unwrap();
        // SAFETY: the heap refuses the second.
        (0..2).for_each(|_| unsafe { heap().free(block) });
    });
}

#[test]
fn a_report_that_is_never_claimed_fails_the_process() {
    const IS_CHILD: &str = "QUARRY_TEST_LEAVES_A_REPORT";
    if std::env::var_os(IS_CHILD).is_some() {
        // SAFETY: this thread stays on the machine, and the heap refuses the second free.
        unsafe {
            let heap = with_mib(8).build().unwrap().heap();
            let block = heap.alloc(64, KERNEL).unwrap();
            return (0..2).for_each(|_| heap.free(block));
        }
    }
    let mut child = std::process::Command::new(std::env::current_exe().unwrap());
    let output = child.arg("is_never_claimed").env(IS_CHILD, "1").output().unwrap();
    assert_eq!(output.status.code(), Some(101));
    assert!(String::from_utf8_lossy(&output.stderr).contains("memory bug: double free"));
}
