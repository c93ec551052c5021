//! Guard-page mode. Simulated guards do not fault, so this checks the page tables and the reports.

use quarry_mm::cache::CacheSpec;
use quarry_mm::cache::debug::DebugFlags;
use quarry_mm::vmem::AreaState;
use quarry_mm::{AllocFlags, FaultKind, PAGE_BYTES};

use crate::support::*;

/// What touching `address` would be reported as. It must be unmapped.
fn touch(address: usize) -> (FaultKind, isize) {
    assert_eq!(vmem().translate(address), None);
    let fault = caches().explain_page_fault(address).unwrap();
    assert_eq!(fault.freed.is_some(), fault.kind == FaultKind::UseAfterFree);
    assert!(fault.allocated.is_some() && fault.cache.is_some());
    (fault.kind, fault.offset)
}

#[test]
fn an_object_ends_at_an_unmapped_page_and_is_unmapped_when_freed() {
    run(debugged("G,test"), || {
        for bytes in [1, 100, PAGE_BYTES, 9000] {
            let cache = TestCache::of(bytes);
            let (object, _next) = (cache.hold(), cache.hold());
            let (span, shootdowns) = (object.span(), vmem().stats().shootdowns);
            assert_eq!(touch(span.end), (FaultKind::Overflow, bytes as isize));
            assert_eq!(cache.stats().live, 2);
            drop(object);
            assert_eq!(vmem().stats().shootdowns, shootdowns + 1, "other CPUs must fault too");
            assert_eq!(touch(span.start), (FaultKind::UseAfterFree, 0));
        }
        let cache = TestCache::of(PAGE_BYTES);
        let pair = cache.hold_many(2);
        assert_eq!(touch(pair[1].address() - 1), (FaultKind::Underflow, -1));
        assert!(caches().explain_page_fault(8).is_none());
    });
}

#[test]
fn what_the_guard_cannot_see_is_found_at_the_free() {
    run(debugged("G,kmalloc-*"), || {
        for (offset, kind) in [(61, FaultKind::Overflow), (-1, FaultKind::Underflow)] {
            let object = heap().alloc(60, KERNEL).unwrap();
            // SAFETY: the byte is in the object's page.
            unsafe {
                object.offset(offset).write(0);
                heap().free(object);
            }
            let fault = the_fault();
            assert_eq!((fault.kind, fault.offset, fault.bytes), (kind, offset, 60));
        }
    });
}

#[test]
fn bad_frees_are_refused() {
    run(debugged("G"), || {
        let (cache, other) = (TestCache::of(40), TestCache::of(40));
        let (live, stale) = (cache.hold(), cache.hold().start);
        let mistakes = [
            (&cache, stale, FaultKind::DoubleFree),
            (&cache, live.start.map_addr(|address| address | 1), FaultKind::InteriorPointer),
            (&other, live.start, FaultKind::WrongCache),
        ];
        for (cache, pointer, kind) in mistakes {
            // SAFETY: a guarded cache refuses whatever it should not be given.
            unsafe { cache.free(pointer) };
            assert_eq!(the_fault().kind, kind);
        }
        let stale = Held::kmalloc(8, KERNEL).unwrap().start;
        // SAFETY: as above.
        unsafe { heap().free(stale) };
        assert_eq!(the_fault().kind, FaultKind::DoubleFree);
    });
}

#[test]
fn quarantine_is_long_but_bounded() {
    run(debugged("G,test"), || {
        let cache = TestCache::of(40);
        let first = cache.hold().address();
        (0..500).for_each(|_| assert_ne!(cache.hold().address(), first));
        assert_eq!(vmem().area_at(first).unwrap().state, AreaState::Unmapped);
        (0..2000).for_each(|_| drop(cache.hold()));
        assert!(audit().objects.internal < 3000);
    });
}

#[test]
fn a_rule_for_guard_pages_gives_a_devices_cache_padding() {
    run(debugged("G"), || {
        let device = TestCache::new(CacheSpec::new("device", 8, 8).memory(AllocFlags::DMA));
        assert_eq!(device.stats().debug, DebugFlags::STANDARD);
    });
}
