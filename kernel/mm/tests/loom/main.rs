//! loom models of the allocators' real code: `cargo xtask test --loom`.
//!
//! loom schedules at every lock and masked section, and checks each use of a CPU's own data and the
//! task lock's memory ordering. It does not see the plain atomics, such as counters and tags.

#![cfg(loom)]

mod compact;
mod machine;
mod objects;

use std::collections::BTreeSet;
use std::ptr::NonNull;
use std::sync::{Arc, Mutex};

use machine::{Modelled, caches, check, check_on_two_nodes, interrupt, on_cpu, spawn};
use quarry_mm::cache::{Cache, CacheSpec, RawCache};
use quarry_mm::page::Pressure;
use quarry_mm::{AllocFlags, Order};

/// Large enough that magazines hold two, so that a few calls reach every layer.
const BYTES: usize = 512;

type Shared = Arc<RawCache<Modelled>>;

/// An object that holds its own address, and checks that when it is dropped.
struct Object(Shared, NonNull<usize>);

// SAFETY: any CPU may free an object.
unsafe impl Send for Object {}

impl Drop for Object {
    fn drop(&mut self) {
        // SAFETY: the object is this value's.
        unsafe {
            assert_eq!(self.1.replace(0), self.1.addr().get(), "an object had two owners");
            self.0.free(self.1.cast());
        }
    }
}

fn create(name: &str) -> Shared {
    Arc::new(caches().create(CacheSpec::new(name, BYTES, 8)).unwrap())
}

fn take(cache: &Shared, count: usize) -> Vec<Object> {
    let one = |_| {
        let object = cache.alloc(AllocFlags::KERNEL).unwrap().cast::<usize>();
        // SAFETY: the object is new.
        unsafe { object.write(object.addr().get()) };
        Object(cache.clone(), object)
    };
    (0..count).map(one).collect()
}

fn destroy(cache: Shared) {
    Arc::into_inner(cache).unwrap().destroy().unwrap();
}

fn reclaim(pressure: Pressure) {
    caches().pages().reclaim(pressure).unwrap();
}

/// Runs `mine` on CPU 0 and `theirs` on CPU 1 at once. Exactly `live` objects must then be in use.
fn race<A, B: Send + 'static>(
    live: usize,
    mine: impl FnOnce() -> A,
    theirs: impl FnOnce() -> B + Send + 'static,
) -> (A, B) {
    let other = spawn(1, theirs);
    let results = (mine(), other.join().unwrap());
    assert_eq!(caches().audit().unwrap().live, live);
    results
}

/// A cache with `magazines` full ones in its depot, and none on any CPU but the first.
fn stocked(magazines: usize) -> Shared {
    let cache = create("stocked");
    drop(take(&cache, 2 * (magazines + 2)));
    assert_eq!(cache.stats().depot.full, magazines);
    cache
}

#[test]
fn depot_gives_its_last_magazine_to_one_cpu() {
    check(|| {
        let cache = stocked(1);
        let (loaded, theirs) = (take(&cache, 4), cache.clone());
        drop(race(6, || take(&cache, 1), move || take(&theirs, 1)));
        assert_eq!(cache.stats().cpus.from_depot, 1);
        drop(loaded);
        destroy(cache);
    });
}

#[test]
fn depot_contention_makes_magazines_grow_sooner() {
    static BURSTS_UNTIL_GROWTH: Mutex<BTreeSet<(u64, usize)>> = Mutex::new(BTreeSet::new());
    check(|| {
        let cache = stocked(2);
        let (loaded, theirs) = (take(&cache, 4), cache.clone());
        let raced = race(6, || take(&cache, 1), move || take(&theirs, 1));
        let depot = cache.stats().depot;
        let bursts = (0..).find(|_| {
            drop(take(&cache, 6));
            cache.stats().depot.magazine_rounds > depot.magazine_rounds
        });
        BURSTS_UNTIL_GROWTH.lock().unwrap().insert((depot.contended, bursts.unwrap()));
        drop((loaded, raced));
        destroy(cache);
    });
    let seen = Vec::from_iter(BURSTS_UNTIL_GROWTH.lock().unwrap().clone());
    assert!(matches!(seen[..], [(0, calm), (1, contended)] if contended < calm), "{seen:?}");
}

#[test]
fn depot_is_filled_and_emptied_at_once() {
    check(|| {
        let cache = stocked(1);
        let (surplus, theirs) = (on_cpu(1, || take(&cache, 5)), cache.clone());
        drop(take(&cache, 1));
        drop(race(3, || drop(surplus), move || take(&theirs, 3)));
        destroy(cache);
    });
}

#[test]
fn depot_is_trimmed_during_an_exchange() {
    check(|| {
        let cache = stocked(2);
        let theirs = cache.clone();
        drop(race(1, || reclaim(Pressure::Low), move || take(&theirs, 1)));
        destroy(cache);
    });
}

#[test]
fn cross_cpu_free_empties_the_slab_that_another_cpu_draws_on() {
    check(|| {
        let cache = create("crossing");
        let (last, theirs) = (take(&cache, 1), cache.clone());
        let free_to_slab = move || {
            drop(last);
            interrupt(|| theirs.shrink());
        };
        drop(race(2, || take(&cache, 2), free_to_slab));
        destroy(cache);
    });
}

#[test]
fn cross_cpu_frees_reach_one_slab_together() {
    check(|| {
        let cache = create("crossing");
        let free_to_slab = |objects: Vec<Object>| {
            let cache = cache.clone();
            move || interrupt(|| (drop(objects), cache.shrink()))
        };
        race(0, free_to_slab(on_cpu(1, || take(&cache, 1))), free_to_slab(take(&cache, 1)));
        assert_eq!(cache.stats().slabs.slabs, 0);
        destroy(cache);
    });
}

#[test]
fn drain_meets_a_cpu_that_is_using_its_magazines() {
    check(|| {
        let cache = create("drained");
        let (held, theirs) = (on_cpu(1, || take(&cache, 3)), cache.clone());
        let free_then_take = move || (drop(held), take(&theirs, 1));
        drop(race(1, || cache.shrink(), free_then_take));
        destroy(cache);
    });
}

#[test]
fn drain_meets_a_cpu_that_is_using_its_page_lists() {
    check(|| {
        let page = || caches().pages().alloc(Order::MIN, AllocFlags::KERNEL).unwrap();
        let (first, second) = (page(), page());
        let free_then_take = move || (drop(first), page(), drop(second)).1;
        let (mine, theirs) = race(0, || (reclaim(Pressure::Critical), page()).1, free_then_take);
        assert_ne!(mine.frame(), theirs.frame());
    });
}

#[test]
fn destroy_meets_reclaim() {
    check(|| {
        let cache = stocked(1);
        race(0, || reclaim(Pressure::Low), move || destroy(cache));
    });
}

#[test]
fn destroy_of_a_host_meets_its_aliass_user() {
    check(|| {
        let (host, alias) = (create("host"), create("alias"));
        drop(take(&host, 1));
        let theirs = alias.clone();
        drop(race(1, move || destroy(host), move || take(&theirs, 1)));
        destroy(alias);
    });
}

#[test]
fn destroy_meets_a_new_cache_that_would_merge_with_it() {
    check(|| {
        let old = create("old");
        let ((), new) = race(0, move || destroy(old), || create("new"));
        drop(take(&new, 1));
        destroy(new);
    });
}

#[test]
fn first_use_from_two_cpus_makes_one_cache() {
    check(|| {
        let cache = Arc::new(Cache::<[u8; BYTES], Modelled>::new(caches, "lazy"));
        let theirs = cache.clone();
        let id = |cache: &Cache<_, _>| cache.raw().unwrap().stats().id;
        let (mine, theirs) = race(0, || id(&cache), move || id(&theirs));
        assert_eq!((mine, caches().audit().unwrap().caches), (theirs, 1));
    });
}

fn node_of<T>(object: *const T) -> usize {
    caches().pages().node_at(object.addr()).unwrap().index()
}

#[test]
fn objects_go_home_while_their_node_takes_more() {
    check_on_two_nodes(5, || {
        let cache = create("travelling");
        let travellers = take(&cache, 5);
        let (mine, ()) = race(2, || take(&cache, 2), move || drop(travellers));
        let theirs = on_cpu(1, || take(&cache, 1));
        assert!(mine.iter().all(|it| node_of(it.1.as_ptr()) == 0));
        assert_eq!(node_of(theirs[0].1.as_ptr()), 1);
        drop((mine, theirs));
        destroy(cache);
    });
}

#[test]
fn two_nodes_make_one_cache_and_the_losers_branches_go() {
    check_on_two_nodes(2, || {
        let cache = Arc::new(Cache::<[u8; BYTES], Modelled>::new(caches, "lazy"));
        let node_used_by = |cache: Arc<Cache<_, _>>| {
            move || {
                // loom cannot see the atomic that publishes a cache, but sees the lock that this takes.
                cache.raw().unwrap().stats();
                node_of(&*cache.alloc([0; BYTES], AllocFlags::KERNEL).unwrap())
            }
        };
        assert_eq!(race(0, node_used_by(cache.clone()), node_used_by(cache.clone())), (0, 1));
        assert_eq!(caches().audit().unwrap().caches, 1);
    });
}

#[test]
fn two_cpus_with_interrupts_off_both_reclaim() {
    check(|| {
        let masked_reclaim = || interrupt(|| caches().pages().reclaim(Pressure::Low)).is_ok();
        assert_eq!(race(0, masked_reclaim, masked_reclaim), (true, true));
    });
}
