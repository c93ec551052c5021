//! How objects are laid out in slabs, and which slab serves.

use std::collections::BTreeSet;

use quarry_mm::cache::{CacheSpec, MAX_ALIGN, MAX_OBJECT_BYTES};
use quarry_mm::{CACHE_LINE_BYTES, Frame, PAGE_BYTES};

use crate::support::*;

fn frame_of(object: &Held<'_>) -> Frame {
    pages().frame_of(object.start.as_ptr()).unwrap()
}

#[test]
fn any_size_works_with_any_alignment() {
    let mut rng = seeded();
    for rules in ["-", "FZPU"] {
        run(debugged(rules).memory(64 * MIB), || {
            for align in (0..=MAX_ALIGN.ilog2()).map(|shift| 1 << shift) {
                for bytes in [1, any_size(&mut rng, 12), any_size(&mut rng, 19), MAX_OBJECT_BYTES] {
                    let cache = TestCache::new(CacheSpec::new("any", bytes, align));
                    let mut ledger = Ledger::default();
                    for object in &cache.hold_many(cache.stats().slabs.objects_per_slab + 1) {
                        assert!(object.address().is_multiple_of(align), "{bytes} at {align}");
                        ledger.add(object.span());
                    }
                }
            }
        });
    }
}

#[test]
fn cache_line_alignment_is_given_on_request() {
    run(with_mib(8), || {
        let cache = TestCache::new(CacheSpec::new("lined", 70, 2).cache_line_aligned());
        assert!(cache.hold_many(99).iter().all(|object| object.address() % CACHE_LINE_BYTES == 0));
    });
}

#[test]
fn slabs_start_their_objects_at_different_colours() {
    run(with_mib(32), || {
        let cache = TestCache::of(1592);
        let slabs = cache.stats().slabs;
        assert!(slabs.colours >= 4, "{slabs:?}");
        // The first slabs are single frames.
        let _first = cache.hold_many(2 * slabs.objects_per_slab);
        let held = cache.hold_many(8 * slabs.colours * slabs.objects_per_slab);
        let slab_bytes = slabs.frames_per_slab * PAGE_BYTES;
        let starts: BTreeSet<_> =
            held.iter().map(|object| object.address() % slab_bytes % 1592).collect();
        assert!(starts.into_iter().eq((0..slabs.colours).map(|colour| colour * CACHE_LINE_BYTES)));
    });
}

#[test]
fn the_fullest_partial_slab_serves_first() {
    run(with_mib(32), || {
        let cache = TestCache::of(128);
        let mut held = cache.hold_many(4 * 32);
        held.sort_by_key(Held::address);
        let slabs: Vec<_> = held.iter().step_by(32).map(frame_of).collect();
        let mut places = 0..;
        held.retain(|_| {
            places.next().is_some_and(|place| place % 32 < [12, 28, 2, 20][place / 32])
        });
        cache.shrink();

        let refills = cache.hold_many(4 + 12 + 20 + 1);
        let mut served: Vec<_> = refills.iter().map(frame_of).collect();
        let mut seen = BTreeSet::new();
        served.retain(|&slab| seen.insert(slab));
        assert_eq!(served[..3], [slabs[1], slabs[3], slabs[0]]);
    });
}

#[test]
fn empty_slabs_go_back_without_being_asked_for() {
    run(with_mib(8), || {
        let (cache, before) = (TestCache::of(256), pages().free_frames());
        drop(cache.hold_many(16_000));
        assert_eq!(cache.stats().slabs.empty_slabs, 1, "one is kept against the next burst");
        assert!(before - pages().free_frames() < 100);
        // Objects too large for magazines are too large to keep an empty slab for.
        let large = TestCache::of(100_000);
        drop(large.hold());
        assert_eq!(large.stats().slabs.frames, 0);
    });
}

#[test]
fn fragmentation_gets_smaller_slabs_and_no_failure() {
    run(with_mib(8), || {
        let cache = TestCache::of(1500);
        assert!(cache.stats().slabs.frames_per_slab > 1);
        let mut held = cache.hold_many(50);
        let _pages = fragment();
        machine().take_out_of_memory_report();
        held.extend(cache.hold_many(500));
        assert_eq!(machine().take_out_of_memory_report(), None);
        seeded().shuffle(&mut held);
        audit();
    });
}

#[test]
fn a_million_tiny_objects_cost_at_most_two_percent_over_their_payload() {
    const COUNT: usize = 1_000_000;
    for bytes in 1..=7 {
        run_unchecked(with_mib(32), || {
            // Before the cache exists, so that its own state and magazines count too.
            let before = pages().free_frames();
            let cache = caches().create(CacheSpec::new("tiny", bytes, 1)).unwrap();
            (0..COUNT).for_each(|_| assert!(cache.alloc(KERNEL).is_ok()));
            let frames = before - pages().free_frames();
            let (cost, payload) =
                (frames * (PAGE_BYTES + pages().stats().descriptor_bytes), COUNT * bytes);
            let percent = 100.0 * (cost - payload) as f64 / payload as f64;
            println!("{bytes}-byte objects: {frames} frames, {percent:.2}% over the payload");
            assert!(percent <= 2.0);
            assert_eq!(audit().objects.live, COUNT);
        });
    }
}

#[test]
fn a_full_slab_gives_out_again_exactly_what_it_got_back() {
    let mut rng = seeded();
    for bytes in [1, 2, 7, 8] {
        run(with_mib(8), || {
            let cache = TestCache::of(bytes);
            let mut held = cache.hold_many(cache.stats().slabs.objects_per_slab);
            rng.shuffle(&mut held);
            let freed: BTreeSet<_> = held.drain(..300).map(|object| object.address()).collect();
            cache.shrink();
            assert_eq!(freed, cache.hold_many(300).iter().map(Held::address).collect());
        });
    }
}

#[test]
fn a_cache_that_is_little_used_takes_no_large_slab() {
    run(with_mib(32), || {
        let cache = TestCache::of(1592);
        assert!(cache.stats().slabs.frames_per_slab > 1);
        let _held = cache.hold();
        assert_eq!(cache.stats().slabs.frames, 1);
    });
}
