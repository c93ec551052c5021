//! Deferred frees.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Barrier};
use std::{iter, ptr, thread};

use quarry_mm::cache::{CacheSpec, DeferredCache, MoveRequest, ObjectState, Published};
use quarry_mm::hosted::{Hosted, MachineBuilder};
use quarry_mm::page::Pressure;
use quarry_mm::{
    AllocFlags, CacheStep, CpuId, Event, FailPoint, FaultKind, NodeId, Platform, Topology,
};

use crate::support::*;

type Drops = Arc<AtomicUsize>;

/// Spoils its stamp when it is dropped, and counts that.
#[repr(C)]
struct Value {
    slot: usize,
    stamp: [usize; 4],
    drops: Drops,
}

impl Value {
    fn new(stamp: usize, drops: &Drops) -> Self {
        Self { slot: 0, stamp: [stamp; 4], drops: drops.clone() }
    }

    fn stamp(&self) -> usize {
        // SAFETY: it is our own field.
        let stamp = unsafe { ptr::read_volatile(&self.stamp) };
        assert_eq!(stamp, [stamp[0]; 4], "read after it was dropped");
        stamp[0]
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        self.stamp();
        // SAFETY: it is our own field.
        unsafe { ptr::write_volatile(&mut self.stamp, [0, 1, 2, 3]) };
        self.drops.fetch_add(1, SeqCst);
    }
}

fn cache_of<T: Send + Sync + 'static>() -> DeferredCache<T, Hosted> {
    DeferredCache::new(caches(), CacheSpec::of::<T>("test")).unwrap()
}

/// A CPU on each, and 8 MiB on each but the last, which has the rest.
pub fn on_three_nodes(builder: MachineBuilder) -> MachineBuilder {
    let (nodes, mut topology) = ([0, 1, 2].map(NodeId::new), Topology::new());
    for (node, memory) in nodes.into_iter().zip([0..8 * MIB, 8 * MIB..16 * MIB, 16 * MIB..GIB]) {
        topology.add_memory(node, memory).unwrap();
    }
    builder.nodes(&topology, &nodes)
}

fn filled<'c>(
    cache: &'c DeferredCache<Value, Hosted>,
    count: usize,
    drops: &Drops,
) -> Vec<Published<'c, Value, Hosted>> {
    let one = |slot| {
        let (place, mut value) = (Published::new(cache), Value::new(slot, drops));
        value.slot = slot;
        place.set(value, KERNEL).map(|()| place).unwrap()
    };
    (0..count).map(one).collect()
}

/// Runs `body` while a task on the last of three CPUs is in the middle of reading `place`.
fn while_read(place: &Published<'_, Value, Hosted>, body: impl FnOnce()) {
    let (machine, meet) = (machine(), Barrier::new(2));
    thread::scope(|tasks| {
        tasks.spawn(|| {
            machine.enter(CpuId::new(2));
            place.read(|value| {
                let before = value.unwrap().stamp();
                _ = (meet.wait(), meet.wait());
                assert_eq!(value.unwrap().stamp(), before);
            })
        });
        meet.wait();
        let _end = scopeguard::guard((), |()| _ = meet.wait());
        body();
    })
}

#[test]
fn nothing_is_dropped_or_reused_under_a_reader() {
    let [plain, padded, guarded] = ["-", "FZPU", "G,test"].map(|rules| debugged(rules).cpus(3));
    for machine in [plain, padded, guarded, on_three_nodes(with_mib(24))] {
        run(machine, || {
            let (cache, drops) = (cache_of(), Drops::default());
            let place = filled(&cache, 1, &drops).remove(0);
            while_read(&place, || {
                (1..=500).for_each(|stamp| place.set(Value::new(stamp, &drops), KERNEL).unwrap());
                reclaim(Pressure::Routine);
                reclaim(Pressure::Low);
                assert_eq!((cache.collect(), drops.load(SeqCst)), (0, 0));
                assert_eq!(cache.stats().waiting, 500);
            });
            assert_eq!(audit().objects.deferred, 500);
            assert_eq!((cache.collect(), drops.load(SeqCst)), (500, 500));
            assert_eq!(place.read(|value| value.unwrap().stamp()), 500);
        });
    }
}

#[test]
fn a_nested_section_does_not_end_the_outer_one() {
    run(with_mib(2), || {
        let (cache, drops) = (cache_of(), Drops::default());
        let place = filled(&cache, 1, &drops).remove(0);
        place.read(|value| {
            place.clear();
            place.read(|inner| assert!(inner.is_none() && cache.collect() == 0));
            assert_eq!((cache.collect(), cache.hurry().ok()), (0, None));
            assert_eq!(value.unwrap().stamp(), 0);
        });
        assert_eq!(cache.hurry(), Ok(1));
    });
}

#[test]
fn a_reader_that_began_after_the_period_does_not_hold_it_up() {
    run(with_mib(2).cpus(3), || {
        let (cache, drops) = (cache_of(), Drops::default());
        let places = filled(&cache, 2, &drops);
        places[0].read(|_| (places[0].clear(), cache.collect()));
        while_read(&places[1], || assert_eq!(cache.collect(), 1));
    });
}

#[test]
fn whole_magazines_wait_and_then_join_the_depot() {
    run(with_mib(2), || {
        let (cache, drops) = (cache_of(), Drops::default());
        // A depot keeps as many objects as it has refused and then been asked for.
        drop(filled(&cache, 1000, &drops));
        cache.collect();
        let places = filled(&cache, 1000, &drops);
        let (released, events) = traced(|| {
            drop(places);
            cache.collect()
        });
        let count = |is: fn(&CacheStep) -> bool| {
            let ours = |it: &&Event| matches!(it, Event::Cache { cache, step } if *cache == "test" && is(step));
            events.iter().filter(ours).count()
        };
        assert_eq!((released, count(|step| matches!(step, CacheStep::Defer { .. }))), (1000, 1000));
        assert_eq!(count(|step| matches!(step, CacheStep::GraceBegins { objects: 1000 })), 1);
        assert!((8..100).contains(&count(|step| matches!(step, CacheStep::DepotGive { .. }))));
        assert!(count(|step| matches!(step, CacheStep::Push { .. })) < 125, "the last one's");
    });
}

#[test]
fn a_busy_cache_keeps_up_with_no_help() {
    run(with_mib(2), || {
        let (cache, drops) = (cache_of(), Drops::default());
        let place = Published::new(&cache);
        (0..50_000).for_each(|stamp| place.set(Value::new(stamp, &drops), KERNEL).unwrap());
        assert!(cache.raw().stats().peak < 500, "{:?}", cache.raw().stats());
    });
}

#[test]
fn a_handler_can_free_with_no_memory_at_all_and_a_request_gets_it_back() {
    run(with_mib(2).cpus(3), || {
        let (cache, drops) = (cache_of(), Drops::default());
        let places = filled(&cache, 2000, &drops);
        let mut all = hoard(KERNEL);
        all.extend(hoard(AllocFlags::ATOMIC));
        all.extend(hoard(AllocFlags::ATOMIC | AllocFlags::DMA));
        while_read(&places[7], || {
            machine().interrupt(|| places.iter().for_each(Published::clear));
            assert_eq!((cache.stats().loose, cache.collect()), (2000, 0));
        });
        assert_eq!(audit().objects.deferred, 2000);
        drop(page(KERNEL));
        assert_eq!(drops.load(SeqCst), 2000);
    });
}

#[test]
fn the_background_sweeps_up_after_a_cpu_that_never_runs_again() {
    run(with_mib(2).cpus(64), || {
        let (cache, drops) = (cache_of(), Drops::default());
        let place = filled(&cache, 1, &drops).remove(0);
        let address = place.read(|value| ptr::from_ref(value.unwrap()).addr());
        enter(63);
        drop(place);
        enter(0);
        let state = || caches().object_at(address).unwrap().unwrap().state;
        assert_eq!(state(), ObjectState::Deferred);
        pages().balance().unwrap();
        assert_eq!((drops.load(SeqCst), state()), (1, ObjectState::InMagazine(CpuId::new(0))));
    });
}

#[test]
fn an_object_freed_on_another_node_waits_and_then_goes_home() {
    run(on_three_nodes(with_mib(24)), || {
        let (cache, drops) = (cache_of(), Drops::default());
        enter(1);
        let place = filled(&cache, 1, &drops).remove(0);
        let address = place.read(|value| ptr::from_ref(value.unwrap()).addr());
        enter(2);
        place.clear();
        assert_eq!(caches().object_at(address).unwrap().unwrap().state, ObjectState::Deferred);
        assert_eq!(cache.collect(), 1);
        // It waits apart from this CPU's local objects.
        let stats = cache.raw().stats();
        assert_eq!((stats.live, stats.cached(), stats.cpus.remote), (0, 1, 1));
    });
}

#[test]
fn reclaim_waits_for_a_reader() {
    run(with_mib(2).cpus(3), || {
        let (cache, drops, machine) = (cache_of(), Drops::default(), machine());
        let place = filled(&cache, 1, &drops).remove(0);
        thread::scope(|tasks| {
            while_read(&place, || {
                place.clear();
                tasks.spawn(|| (machine.enter(CpuId::new(1)), reclaim(Pressure::Critical)));
                while cache.stats().periods == 0 {
                    thread::yield_now();
                }
                assert_eq!(drops.load(SeqCst), 0);
            })
        });
        assert_eq!(drops.load(SeqCst), 1);
    });
}

#[test]
fn one_reclaim_frees_a_long_list_without_recursing() {
    struct Node(Published<'static, Node, Hosted>);
    run_unchecked(with_mib(4), || {
        let cache = &*keep(cache_of::<Node>());
        let mut head = Published::new(cache);
        for _ in 0..20_000 {
            let next = std::mem::replace(&mut head, Published::new(cache));
            head.set(Node(next), KERNEL).unwrap();
        }
        assert!(head.read(|first| first.unwrap().0.read(|second| second.is_some())));
        drop(head);
        assert_eq!(settle().1.objects.live, 0);
    });
}

#[test]
fn a_cache_can_be_dropped_in_a_handler_with_objects_waiting() {
    run(with_mib(2), || {
        let (cache, drops) = (cache_of(), Drops::default());
        drop(filled(&cache, 100, &drops));
        machine().interrupt(|| drop(cache));
        assert_eq!(drops.load(SeqCst), 100);
    });
}

#[test]
fn a_drop_that_unwinds_loses_nothing() {
    struct Bomb(bool);
    impl Drop for Bomb {
        fn drop(&mut self) {
            assert!(!self.0, "on purpose");
        }
    }
    run(with_mib(2), || {
        let cache = cache_of();
        let place = Published::new(&cache);
        [false, true, false].into_iter().for_each(|it| place.set(Bomb(it), KERNEL).unwrap());
        place.clear();
        assert!(catch_unwind(AssertUnwindSafe(|| cache.collect())).is_err());
        assert_eq!(cache.raw().stats().live, 0);
    });
}

#[test]
fn debugging_refuses_a_second_free_before_the_value_is_dropped_twice() {
    for rules in ["FZPU,test", "G,test"] {
        run(debugged(rules), || {
            let (cache, drops) = (cache_of::<Value>(), Drops::default());
            let [a, b] =
                [1, 2].map(|stamp| cache.alloc(Value::new(stamp, &drops), KERNEL).unwrap());
            // SAFETY: the third free is the bug under test, and the checks refuse it.
            [a, b, a].into_iter().for_each(|object| unsafe { cache.free_deferred(object) });
            assert_eq!(the_fault().kind, FaultKind::DoubleFree, "{rules}");
            assert_eq!((cache.hurry(), drops.load(SeqCst)), (Ok(2), 2), "{rules}");
            // SAFETY: as above, now that the object has been released.
            unsafe { cache.free_deferred(b) };
            assert_eq!(
                (the_fault().kind, cache.hurry()),
                (FaultKind::DoubleFree, Ok(0)),
                "{rules}"
            );
        });
    }
}

#[test]
fn any_request_may_fail() {
    run(with_mib(2), || {
        let (before, mut loose) = (settle(), 0);
        for point in [FailPoint::Slab, FailPoint::Page] {
            for nth in 1.. {
                let (drops, mut made) = (Drops::default(), 0);
                let work = || {
                    let cache =
                        DeferredCache::new(caches(), CacheSpec::of::<Value>("test")).ok()?;
                    let (place, mut newest) = (Published::new(&cache), None);
                    for stamp in 0..20 {
                        made += 1;
                        newest = place
                            .set(Value::new(stamp, &drops), KERNEL)
                            .map_or(newest, |()| Some(stamp));
                        assert_eq!(place.read(|value| value.map(Value::stamp)), newest);
                    }
                    loose += cache.stats().loose;
                    Some(())
                };
                let (_, failed) = caches().with_failure(point, nth, work).unwrap();
                assert_eq!((drops.load(SeqCst), settle()), (made, before.clone()));
                if !failed {
                    break;
                }
            }
        }
        assert!(loose > 0);
    });
}

#[test]
fn readers_writers_reclaim_and_moves_all_at_once() {
    const SLOTS: usize = 400;
    for shape in [debugged("-").cpus(3), debugged("FZPU").cpus(3), on_three_nodes(with_mib(24))] {
        run(shape, || {
            let (cache, drops, machine) = (cache_of(), Drops::default(), machine());
            let (places, made) = (filled(&cache, SLOTS, &drops), AtomicUsize::new(SLOTS));
            // SAFETY: a mover may read the old object, and a value does not change while it is read.
            let mover = |request: &MoveRequest| unsafe {
                places[request.old.cast::<usize>().read_volatile() % SLOTS].relocate(request)
            };
            // SAFETY: it gives a place's own answer, and is removed below.
            unsafe { cache.raw().set_mover(&mover) }.unwrap();
            let (mut rng, stop) = (seeded(), AtomicBool::new(false));
            let work = |cpu, mut rng: fastrand::Rng| {
                machine.enter(CpuId::new(cpu));
                for slot in
                    iter::repeat_with(|| rng.usize(..SLOTS)).take_while(|_| !stop.load(SeqCst))
                {
                    places[slot].read(|old| {
                        let stamp = made.fetch_add(1, SeqCst) * SLOTS + slot;
                        let mut value = Value::new(stamp, &drops);
                        value.slot = slot;
                        match stamp / SLOTS % 4 {
                            0 => places[slot].set(value, AllocFlags::ATOMIC).unwrap(),
                            1 => places[slot].clear(),
                            _ => {}
                        }
                        assert!(old.is_none_or(|old| old.stamp() % SLOTS == slot));
                    });
                    thread::yield_now();
                }
            };
            thread::scope(|tasks| {
                for (cpu, rng) in [(1, rng.fork()), (2, rng.fork())] {
                    tasks.spawn(move || work(cpu, rng));
                }
                let _stop = scopeguard::guard((), |()| stop.store(true, SeqCst));
                let mut moved = 0;
                while moved < 300 || made.load(SeqCst) < 2000 {
                    // A crowd that comes and goes leaves holes.
                    let crowd = filled(&cache, 200, &Drops::default());
                    for slot in iter::repeat_with(|| rng.usize(..SLOTS)).take(50) {
                        let mut value =
                            Value::new(made.fetch_add(1, SeqCst) * SLOTS + slot, &drops);
                        value.slot = slot;
                        places[slot].set(value, KERNEL).unwrap();
                    }
                    drop(crowd);
                    moved += caches().pack().unwrap().yes;
                    reclaim(Pressure::Low);
                }
            });
            cache.raw().remove_mover().unwrap();
            drop(places);
            cache.collect();
            assert_eq!(drops.load(SeqCst), made.load(SeqCst));
        });
    }
}

#[test]
fn a_reader_that_unmasks_and_leaves_its_cpu_exposes_no_other() {
    run(with_mib(2).cpus(3), || {
        let (cache, drops, machine) = (cache_of(), Drops::default(), machine());
        let (place, meet) = (filled(&cache, 1, &drops).remove(0), Barrier::new(2));
        thread::scope(|tasks| {
            enter(2);
            cache.read(|| {
                // SAFETY: this is what dropping an outer lock's guard does. It is undone below.
                unsafe { Hosted::irq_restore(false) };
                enter(0);
                tasks.spawn(|| {
                    machine.enter(CpuId::new(2));
                    place.read(|_| (meet.wait(), meet.wait()))
                });
                meet.wait();
                Hosted::irq_save();
            });
            place.clear();
            let released = cache.collect();
            meet.wait();
            assert_eq!(released, 0);
        });
    });
}

#[test]
fn releasing_one_at_a_time_or_a_burst_takes_few_magazines() {
    for is_eager in [true, false] {
        run(with_mib(4), || {
            let (cache, drops) = (cache_of(), Drops::default());
            for place in filled(&cache, 20_000, &drops) {
                drop(place);
                _ = is_eager.then(|| cache.collect());
            }
            cache.collect();
            let depot = cache.raw().stats().depot;
            assert!(depot.full < 200 && depot.objects < 5000, "{depot:?}");
        });
    }
}

#[test]
fn a_handler_with_no_memory_gets_the_object_that_it_has_just_freed() {
    run(with_mib(2), || {
        let (cache, drops) = (cache_of(), Drops::default());
        let (places, more) = (filled(&cache, 2, &drops), Published::new(&cache));
        places[0].clear();
        let mut all: Vec<_> =
            iter::from_fn(|| pages().alloc(order(0), AllocFlags::ATOMIC).ok()).collect();
        all.extend(hoard(AllocFlags::ATOMIC | AllocFlags::DMA));
        let raw: Vec<_> = iter::from_fn(|| cache.raw().alloc(AllocFlags::ATOMIC).ok()).collect();
        assert_eq!((cache.stats().waiting, cache.stats().loose), (1, 0));
        machine().interrupt(|| more.set(Value::new(7, &drops), AllocFlags::ATOMIC)).unwrap();
        // SAFETY: they are ours.
        unsafe { cache.raw().free_bulk(&raw) };
    });
}

#[test]
fn a_dropped_cache_that_has_leaked_objects_asks_its_mover_nothing() {
    run_unchecked(with_mib(2), || {
        let cache = cache_of();
        let objects: Vec<_> = (0..2000).map(|index| cache.alloc(index, KERNEL).unwrap()).collect();
        for &object in objects.chunks(10).flat_map(|ten| &ten[1..]) {
            // SAFETY: nobody has seen it.
            unsafe { cache.free_deferred(object) };
        }
        // SAFETY: it lasts for ever, and never moves anything.
        unsafe { cache.raw().set_mover(&|_| quarry_mm::cache::MoveAnswer::No) }.unwrap();
        assert!(caches().pack().unwrap().no > 0);
        drop(cache);
        assert_eq!(caches().pack().unwrap().asked(), 0);
    });
}

#[test]
fn nothing_waits_for_its_own_read_section_on_the_default_single_cpu() {
    // SAFETY: it is a static, and only this thread uses it.
    static HEAP: quarry_mm::heap::StaticHeap<{ 1 << 20 }> =
        unsafe { quarry_mm::heap::StaticHeap::new() };
    let cache = DeferredCache::new(HEAP.heap().caches(), CacheSpec::of::<u64>("route")).unwrap();
    let place = Published::new(&cache);
    (0..2).for_each(|value| place.set(value, KERNEL).unwrap());
    place.read(|_| {
        assert!(
            HEAP.heap().alloc(1 << 19, KERNEL).and(HEAP.heap().alloc(1 << 19, KERNEL)).is_err()
        );
        assert!(cache.hurry().is_err());
    });
    assert_eq!(cache.hurry(), Ok(1));
}
