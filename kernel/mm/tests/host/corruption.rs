//! Damage to caches that are not being debugged: what the free lists and the audit notice.

use std::ptr::NonNull;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use quarry_mm::{FaultKind, PAGE_BYTES, Usage};

use quarry_mm::cache::MagazineInfo;

use crate::support::*;

/// Fills a slab of `cache`, and puts every third object on its free list.
fn perforate(cache: &TestCache) -> (Vec<Held<'_>>, Vec<NonNull<u8>>) {
    let mut all = cache.hold_many(cache.stats().slabs.objects_per_slab);
    let freed: Vec<_> =
        all.extract_if(.., |object| object.address() / cache.bytes % 3 == 1).collect();
    let stale = freed.iter().map(|object| object.start).collect();
    drop(freed);
    cache.shrink();
    (all, stale)
}

#[test]
fn an_overwritten_wide_link_is_reported_and_not_followed() {
    for bytes in [8, 13, 256] {
        run(with_mib(8), || {
            let cache = TestCache::of(bytes);
            let (live, stale) = perforate(&cache);
            let victim = stale[stale.len() / 2];
            // SAFETY: the slab is still there. A pointer to a live object is the classic forgery.
            unsafe { victim.cast().write_unaligned(live[0].start) };
            assert_eq!(heap().audit().unwrap_err().rule, "a free list's links are sound");

            let fresh = cache.hold_many(2 * stale.len());
            let fault = the_fault();
            assert_eq!(
                (fault.kind, fault.address),
                (FaultKind::CorruptFreePointer, victim.addr().get())
            );
            assert_eq!((fault.cache, fault.bytes), (Some(cache.name()), bytes));
            let mut ledger = Ledger::default();
            live.iter().chain(&fresh).for_each(|object| ledger.add(object.span()));
            assert!(audit().objects.set_aside > 0);
        });
    }
}

#[test]
fn a_link_copied_from_another_object_is_caught() {
    run(with_mib(8), || {
        let cache = TestCache::of(64);
        let (_live, stale) = perforate(&cache);
        // SAFETY: the slab is still there.
        unsafe { stale[3].copy_to(stale[9], 8) };
        drop(cache.hold_many(stale.len()));
        assert_eq!(the_fault().address, stale[9].addr().get());
    });
}

#[test]
fn a_two_byte_link_that_leaves_the_slab_is_reported() {
    for bytes in 2..8 {
        run(with_mib(8), || {
            let cache = TestCache::of(bytes);
            let (_live, stale) = perforate(&cache);
            let link = stale[10].cast::<u16>();
            // SAFETY: the slab is still there. Whatever the key, this bit is beyond any index.
            unsafe { link.write_unaligned(link.read_unaligned() ^ 0x4000) };
            assert!(heap().audit().is_err());
            drop(cache.hold_many(stale.len()));
            let fault = the_fault();
            assert_eq!(
                (fault.kind, fault.address),
                (FaultKind::CorruptFreePointer, link.addr().get())
            );
        });
    }
}

/// A short link has few or no bits to spare, so some garbage passes for an index.
#[test]
fn garbage_in_short_links_never_leads_outside_the_slabs() {
    let mut rng = seeded();
    for bytes in [1, 1, 1, 2, 3, 7] {
        run_unchecked(with_mib(8), || {
            let cache = TestCache::of(bytes);
            let (live, stale) = perforate(&cache);
            for object in stale {
                // SAFETY: the slab is still there.
                (0..bytes).for_each(|offset| unsafe { object.add(offset).write(rng.u8(..)) });
            }
            assert!(heap().audit().is_err());
            for _ in 0..2 * PAGE_BYTES {
                let object = cache.alloc(KERNEL).unwrap().as_ptr();
                let extent = pages().extent_at(pages().frame_of(object).unwrap()).unwrap();
                assert!(
                    extent.usage == Usage::Slab && object.addr() % PAGE_BYTES + bytes <= PAGE_BYTES
                );
            }
            let faults = machine().take_faults();
            assert!(faults.iter().all(|fault| fault.kind == FaultKind::CorruptFreePointer));
            assert!(bytes == 1 || faults.len() == 1);
            live.into_iter().for_each(std::mem::forget);
            std::mem::forget(cache);
        });
    }
}

#[test]
fn the_audit_finds_a_double_free_and_a_stranger_in_a_magazine() {
    // The cache refuses such frees, so the test overwrites the top round of a magazine instead.
    let broken = |forge: fn(NonNull<u8>) -> NonNull<u8>, rule: &str| {
        run_unchecked(with_mib(8), || {
            let (cache, rounds) = (TestCache::of(64), AtomicPtr::default());
            drop(cache.hold_many(4));
            // SAFETY: the visitor only looks. The magazine stays loaded, and is not used again.
            unsafe {
                let find = |it: MagazineInfo<'_>| {
                    if it.cache == "test" && it.rounds.len() > 1 {
                        rounds.store(it.rounds.as_ptr().cast_mut(), Relaxed);
                    }
                };
                caches().for_each_magazine(find).unwrap();
                rounds.load(Relaxed).add(1).write(forge(rounds.load(Relaxed).read()));
            }
            let error = heap().audit().unwrap_err();
            assert_eq!((error.rule, error.cache), (rule, Some(cache.name())));
            std::mem::forget(cache);
        });
    };
    broken(|below| below, "a magazine holds no object twice");
    let stranger = "a magazine holds only its own cache's objects";
    broken(|below| below.map_addr(|address| address | 8), stranger);
    broken(|_| heap().alloc(64, KERNEL).unwrap(), stranger);
}

#[test]
fn a_slab_refuses_what_cannot_be_an_object_in_use() {
    run(with_mib(8), || {
        let cache = TestCache::of(64);
        let (live, other) = (cache.hold_many(2), Held::kmalloc(64, KERNEL).unwrap());
        cache.shrink();
        let _pages = (hoard(KERNEL), hoard(quarry_mm::AllocFlags::ATOMIC));
        let mistakes = [
            (live[0].start.map_addr(|address| address | 8), FaultKind::InteriorPointer),
            (other.start, FaultKind::WrongCache),
        ];
        for (pointer, kind) in mistakes {
            // SAFETY: it reaches the slab, which checks, before anything is allocated.
            unsafe { cache.free(pointer) };
            cache.shrink();
            assert_eq!(the_fault().kind, kind);
        }
        let last = cache.hold().into_raw();
        cache.shrink();
        // SAFETY: as above.
        unsafe { cache.free_bulk(&[last; 2]) };
        cache.shrink();
        assert_eq!((the_fault().kind, cache.stats().live), (FaultKind::DoubleFree, 2));
    });
}

#[test]
fn a_link_forged_with_the_key_is_caught_at_the_slabs_end_and_in_a_loop() {
    // Objects 5 and then 9 of 64 are freed, so the link in 9 says 5.
    for forged in [64, 9] {
        run(with_mib(8), || {
            let cache = TestCache::of(64);
            let mut live = cache.hold_many(64);
            live.sort_by_key(Held::address);
            let link = live[9].start.cast::<u64>();
            for index in [5, 8] {
                live.remove(index);
                cache.shrink();
            }
            // SAFETY: the slab is still there.
            unsafe { link.write(link.read() ^ 5 ^ forged) };
            assert_ne!(cache.hold().address(), link.addr().get());
            assert_eq!(the_fault().address, link.addr().get());
        });
    }
}

#[test]
fn the_same_link_in_the_same_place_looks_different_in_another_cache() {
    run(with_mib(8), || {
        let [first, second] = [(); 2].map(|()| {
            settle();
            let cache = TestCache::of(64);
            let (_live, stale) = perforate(&cache);
            // SAFETY: the slab is still there.
            (stale[0], unsafe { stale[0].cast::<u64>().read() })
        });
        assert!(first.0 == second.0 && first.1 != second.1, "{first:x?} {second:x?}");
    });
}

#[test]
fn an_empty_slab_refuses_any_free() {
    run(with_mib(8), || {
        let cache = TestCache::of(64);
        let objects = [(); 2].map(|()| cache.hold().into_raw());
        cache.shrink();
        let _pages = (hoard(KERNEL), hoard(quarry_mm::AllocFlags::ATOMIC));
        // SAFETY: with no memory for a magazine, each free goes to the slab, which checks.
        unsafe { cache.free_bulk(&[objects[0], objects[1], objects[0]]) };
        assert_eq!(the_fault().kind, FaultKind::DoubleFree);
    });
}
