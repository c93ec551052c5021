//! Named caches: the model, merging, destroying, statistics and the typed API.

use std::mem::MaybeUninit;
use std::sync::Arc;

use quarry_mm::cache::{Cache, CacheSpec, CreateError, MAX_ALIGN, MAX_OBJECT_BYTES, Object};
use quarry_mm::hosted::Hosted;
use quarry_mm::page::Pressure;
use quarry_mm::{AllocError, AllocFlags, Mobility, Usage, Zone};

use crate::support::*;

#[test]
fn random_use_matches_the_model() {
    let mut rng = seeded();
    for rules in ["-", "FZPU"] {
        run(debugged(rules).cpus(3), || {
            let sizes = [1, 2, 3, 8, 100, 100, 128, 700, 5000, 40_000];
            let all = sizes.map(|bytes| TestCache::new(CacheSpec::new("model", bytes, 1)));
            let (mut held, mut ledger) = (sizes.map(|_| Vec::new()), Ledger::default());
            for step in 0..24_000 {
                if rng.u8(..16) == 0 {
                    enter(rng.usize(..3));
                }
                let index = rng.usize(..sizes.len());
                let (cache, held) = (&all[index], &mut held[index]);
                let count = if cache.bytes < 1000 { any_size(&mut rng, 6) } else { 1 };
                match (rng.u16(..400), filling(&mut rng, step, 3000)) {
                    (0, _) => cache.shrink(),
                    (1, _) => drop(reclaim([Pressure::Routine, Pressure::Low][rng.usize(..2)])),
                    (2..20, true) => {
                        let flags = if rng.bool() { AllocFlags::ZERO } else { KERNEL };
                        let mut room = vec![MaybeUninit::uninit(); count];
                        for &mut start in cache.alloc_bulk(&mut room, flags).unwrap() {
                            // SAFETY: the object is new.
                            held.push(unsafe {
                                Held::adopt(start, cache.bytes, flags, Some(cache))
                            });
                            ledger.add(held.last().unwrap().span());
                        }
                    }
                    (2..20, false) => {
                        let tail = held.drain(held.len().saturating_sub(count)..);
                        let objects: Vec<_> = tail.map(Held::into_raw).collect();
                        objects.iter().for_each(|object| ledger.remove(object.addr().get()));
                        // SAFETY: they are this cache's, and ours.
                        unsafe { cache.free_bulk(&objects) };
                    }
                    (choice, true) => {
                        let flags = if choice < 60 { AllocFlags::ZERO } else { KERNEL };
                        held.push(cache.try_hold(flags).unwrap());
                        ledger.add(held.last().unwrap().span());
                    }
                    (_, false) => {
                        take_any(&mut rng, held).inspect(|object| ledger.remove(object.address()));
                    }
                }
                if step % 20 == 0 {
                    assert_eq!(cache.stats().live, held.len());
                }
                if step % 1000 == 0 {
                    audit();
                }
            }
            assert_eq!(audit().objects.live, held.iter().map(Vec::len).sum());
        });
    }
}

#[test]
fn a_bad_name_size_or_alignment_is_an_error() {
    run(with_mib(8), || {
        let error = |name, bytes, align| caches().create(CacheSpec::new(name, bytes, align)).err();
        for name in ["", "two words", "line\n", &"x".repeat(48)] {
            assert_eq!(
                caches().create(CacheSpec::new(name, 8, 8)).err(),
                Some(CreateError::BadName)
            );
        }
        for bytes in [0, MAX_OBJECT_BYTES + 1, usize::MAX] {
            assert_eq!(error("bad", bytes, 8), Some(CreateError::BadSize));
        }
        for align in [0, 3, 2 * MAX_ALIGN] {
            assert_eq!(error("bad", 8, align), Some(CreateError::BadAlign));
        }
    });
}

#[test]
fn compatible_caches_merge_and_others_do_not() {
    run(with_mib(32), || {
        let spec = |name| CacheSpec::new(name, 200, 8);
        let host = TestCache::new(spec("host"));
        let alias_of = |spec| TestCache::new(spec).stats().alias_of.map(|name| name.to_string());
        assert_eq!(alias_of(CacheSpec::new("padded", 196, 8)).unwrap(), "host");
        assert_eq!(alias_of(CacheSpec::new("class", 60, 16)).unwrap(), "kmalloc-64");
        assert_eq!(alias_of(spec("alone").never_merge()), None);
        assert_eq!(alias_of(spec("low").memory(AllocFlags::DMA)), None);
        assert_eq!(
            alias_of(spec("checked").debug(quarry_mm::cache::debug::DebugFlags::POISON)),
            None
        );
        let _loose = TestCache::new(CacheSpec::new("loose", 208, 1));
        assert_eq!(alias_of(CacheSpec::new("strict", 208, 16)), None);

        let guest = TestCache::new(spec("guest"));
        let (mine, _theirs) = (host.hold_many(2), guest.hold_many(3));
        let stats = guest.stats();
        assert_eq!((stats.live, stats.live_with_aliases, stats.slabs.slabs), (3, 5, 1));
        drop(mine);
        drop(host);
        assert_eq!((guest.stats().alias_of, caches().find("host")), (None, None));
        let _more = guest.hold_many(100);
        assert_eq!(audit().objects.live, 103);
    });
}

#[test]
fn destroying_is_refused_with_the_count_of_live_objects() {
    run(with_mib(8).cpus(2), || {
        let cache = caches().create(CacheSpec::new("busy", 200, 8)).unwrap();
        let objects = [(); 3].map(|()| cache.alloc(KERNEL).unwrap());
        let refusal = cache.destroy().unwrap_err();
        assert_eq!(refusal.to_string(), "cannot destroy cache busy: 3 objects still in use");
        enter(1);
        // SAFETY: they are this cache's, and ours.
        unsafe { refusal.cache.free_bulk(&objects) };
        enter(0);
        machine().interrupt(|| refusal.cache.destroy()).unwrap();
        assert_eq!((caches().find("busy"), audit().objects.cached), (None, 0));
    });
}

#[test]
fn a_cache_takes_its_slabs_from_the_memory_it_names() {
    run(with_mib(32), || {
        let flags = AllocFlags::DMA | AllocFlags::RECLAIMABLE;
        let low = TestCache::new(CacheSpec::new("low", 64, 8).memory(flags));
        let object = low.try_hold(AllocFlags::DMA).unwrap();
        let slab = pages().extent_at(pages().frame_of(object.start.as_ptr()).unwrap()).unwrap();
        assert_eq!((zone_of(slab.first), slab.usage), (Zone::Dma, Usage::Slab));
        assert_eq!(slab.mobility, Mobility::Reclaimable);
        let anywhere = TestCache::of(64);
        drop(anywhere.hold_many(3));
        assert_eq!(anywhere.alloc(AllocFlags::DMA), Err(AllocError::BadFlags));
    });
}

#[test]
fn statistics_count_each_layer_the_peak_and_the_waste() {
    run(with_mib(32).cpus(2), || {
        let cache = TestCache::of(100);
        drop(cache.hold_many(300));
        let cold = cache.stats();
        assert_eq!((cold.cpus.allocations(), cold.cpus.from_depot), (300, 0));
        assert!(cold.cpus.from_slab > 0 && cold.depot.exchanges == cold.depot.full as u64);
        assert!((300..400).contains(&cold.peak) && cold.cached() == cold.slabs.taken);

        let held = cache.hold_many(250);
        let warm = cache.stats();
        assert_eq!((warm.cpus.allocations(), warm.cpus.from_slab), (550, cold.cpus.from_slab));
        assert_eq!(warm.cpus.from_previous, 1);
        assert_eq!(warm.cpus.from_depot, warm.depot.exchanges - cold.depot.exchanges);
        assert_eq!((warm.live, warm.peak), (250, cold.peak));
        assert_eq!(warm.waste_bytes(), warm.slabs.frames * 4096 - 250 * 100);
        let on = |cpu| caches().cpu_stats(warm.id, quarry_mm::CpuId::new(cpu));
        assert_eq!((on(0), on(1).unwrap().allocations(), on(2)), (Some(warm.cpus), 0, None));
        drop(held);
        cache.shrink();
        assert_eq!((cache.stats().slabs.frames, cache.stats().peak), (0, cold.peak));
    });
}

#[test]
fn a_typed_handle_owns_its_value() {
    run(with_mib(8), || {
        let (cache, value) = (Cache::<Arc<u8>, Hosted>::new(caches, "typed"), Arc::new(7));
        assert_eq!(caches().find("typed"), None, "it is made on first use");
        let [dropped, moved, raw] = [(); 3].map(|()| cache.alloc(value.clone(), KERNEL).unwrap());
        let counts = || (Arc::strong_count(&value) - 1, cache.raw().unwrap().stats().live);
        assert_eq!((**dropped, counts()), (7, (3, 3)));
        drop(dropped);
        let _moved = Object::into_inner(moved);
        assert_eq!(counts(), (2, 1));
        // SAFETY: it is this cache's, and has no other owner.
        drop(unsafe { cache.from_raw(Object::into_raw(raw)) });
        assert_eq!(counts(), (1, 0));
        assert_eq!(cache.alloc(value.clone(), AllocFlags::DMA).err(), Some(AllocError::BadFlags));
        assert_eq!(counts(), (1, 0));
    });
}

#[test]
fn empty_and_overaligned_types_work() {
    #[repr(align(512))]
    struct Sector(u8);
    run(with_mib(8), || {
        let sectors = Cache::<Sector, Hosted>::from_spec(caches, CacheSpec::new("sector", 1, 1));
        for sector in [1, 2, 3].map(|byte| sectors.alloc(Sector(byte), KERNEL).unwrap()) {
            assert!((&raw const sector.0).addr().is_multiple_of(512));
        }
        assert!(Cache::<(), Hosted>::new(caches, "unit").alloc((), KERNEL).is_ok());
        let unnamed = Cache::<u8, Hosted>::new(caches, "");
        assert_eq!(unnamed.alloc(0, KERNEL).err(), Some(AllocError::BadName));
    });
}

#[test]
fn the_caches_that_share_a_pool_are_few_however_many_there_are() {
    run(with_mib(16), || {
        let all = Vec::from_iter((0..200).map(|_| TestCache::new(CacheSpec::new("same", 408, 8))));
        let mut users = std::collections::BTreeMap::<_, usize>::new();
        all.iter().for_each(|cache| *users.entry(cache.stats().primary).or_default() += 1);
        // Finding an object visits every user of its pool.
        assert!(users.into_values().eq([32, 32, 32, 32, 32, 32, 8]));
    });
}

#[test]
#[should_panic(expected = "only a raw cache can have a `Lifecycle`")]
fn a_typed_cache_refuses_a_lifecycle() {
    // SAFETY: neither function does anything.
    let lifecycle = unsafe { quarry_mm::cache::Lifecycle::new(|_, _, _| Ok(()), |_, _| (), &()) };
    Cache::<u64, Hosted>::from_spec(caches, CacheSpec::of::<u64>("typed").lifecycle(lifecycle));
}

#[test]
#[should_panic(expected = "a cache has no node of its own")]
fn a_spec_refuses_a_node() {
    _ = CacheSpec::of::<u64>("placed").memory(KERNEL.on_node(quarry_mm::NodeId::FIRST));
}
