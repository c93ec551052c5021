//! Machines with several nodes.

use std::alloc::{GlobalAlloc, Layout};
use std::iter;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Mutex;

use quarry_mm::arena::Arena;
use quarry_mm::cache::debug::DebugRules;
use quarry_mm::cache::{Cache, CacheSpec, ConstructedCache};
use quarry_mm::hosted::{Hosted, MachineBuilder};
use quarry_mm::page::{Demand, Pages, Pressure, Remainder, Shrinker};
use quarry_mm::{
    AllocError, AllocFlags, CpuId, Event, FailPoint, FaultKind, Frame, NodeId, PAGE_BYTES,
    Topology, TopologyError, Usage, report,
};

use crate::failure::sweep;
use crate::support::*;

const STRICT: AllocFlags = AllocFlags::THIS_NODE;
/// Above 4 GiB, so that each node has one zone.
const BASE: u64 = 4 * GIB;
/// A size class, a medium block, whole pages and a vmalloc area.
const HEAP_SIZES: [usize; 5] = [100, 9000, 30_000, 512 << 10, (4 << 20) + 1];

fn node(index: usize) -> NodeId {
    NodeId::new(index)
}

fn on(index: usize) -> AllocFlags {
    KERNEL.on_node(node(index))
}

fn topology(ranges: impl IntoIterator<Item = (usize, Range<u64>)>) -> Topology {
    let mut topology = Topology::new();
    ranges.into_iter().for_each(|(index, range)| topology.add_memory(node(index), range).unwrap());
    topology
}

/// Nodes with so many MiB each, in a line, and a CPU on each of `cpus`.
pub fn in_line(mebibytes: &[u64], cpus: &[usize]) -> MachineBuilder {
    let start = |index| BASE + mebibytes[..index].iter().sum::<u64>() * MIB;
    let indices = 0..mebibytes.len();
    let mut topology = topology(indices.clone().map(|it| (it, start(it)..start(it + 1))));
    for (from, to) in indices.clone().flat_map(|from| indices.clone().map(move |to| (from, to))) {
        topology.set_distance(node(from), node(to), 10 + 5 * from.abs_diff(to) as u8).unwrap();
    }
    let cpus = Vec::from_iter(cpus.iter().copied().map(node));
    with_ram_at(BASE..start(mebibytes.len())).nodes(&topology, &cpus)
}

fn two() -> MachineBuilder {
    in_line(&[12, 12], &[0, 1])
}

fn node_of(start: NonNull<u8>) -> usize {
    heap().node_of(start).unwrap().index()
}

/// The nodes that `starts` are on, in order, without repeats.
fn visited(starts: impl IntoIterator<Item = NonNull<u8>>) -> Vec<usize> {
    let mut nodes = Vec::from_iter(starts.into_iter().map(node_of));
    nodes.dedup();
    nodes
}

/// The frames that are in use on each of two nodes, once nothing is cached.
fn in_use() -> [usize; 2] {
    reclaim(Pressure::Critical);
    [0, 1].map(|it| pages().node_stats(node(it))).map(|it| it.managed_frames - it.free_frames)
}

#[test]
fn a_topology_takes_ranges_in_any_order_and_refuses_what_cannot_be() {
    let mut nodes = topology([(1, 0x5000..0x6000), (0, 0x2000..0x3800), (1, 0x3800..0x5000)]);
    assert_eq!(
        Vec::from_iter(nodes.ranges()),
        [(0x2000..0x3800, node(0)), (0x3800..0x6000, node(1))]
    );
    assert_eq!([0, 3, 4, 99].map(|it| nodes.node_of(Frame::new(it)).index()), [0, 0, 1, 1]);
    assert_eq!(nodes.unlisted_bytes(0x1000..0x8000), 0x3000);
    assert_eq!(nodes.add_memory(node(0), 0..0x4000), Err(TopologyError::Overlap(0x3800)));
    assert_eq!(nodes.add_memory(node(64), 0..1), Err(TopologyError::TooManyNodes));
    assert_eq!((nodes.nodes().len(), nodes.ranges().count()), (2, 2));
    let mut full = topology((0..256).map(|it| (it % 2, it as u64 * MIB..(it as u64 + 1) * MIB)));
    assert_eq!(full.add_memory(node(0), GIB..2 * GIB), Err(TopologyError::TooManyRanges));
    assert_eq!((on(5).on_node(node(2)) & !AllocFlags::ZERO).node(), Some(node(2)));
}

#[test]
fn every_layer_is_local_unless_a_node_is_named() {
    for rules in ["-", "FZPU", "G,test"] {
        run(two().debug(DebugRules::parse(rules).unwrap()), || {
            let cache = TestCache::of(200);
            for (cpu, flags, wanted) in [
                (0, KERNEL, 0),
                (1, KERNEL, 1),
                (0, on(1), 1),
                (1, on(0) | STRICT, 0),
                (1, on(9), 1),
            ] {
                enter(cpu);
                let zeroed = flags | AllocFlags::ZERO;
                let mut held = Vec::from(HEAP_SIZES.map(|it| Held::kmalloc(it, zeroed).unwrap()));
                held.extend((0..50).map(|_| cache.try_hold(flags).unwrap()));
                let runs = [
                    page(flags),
                    pages().alloc_direct(3, flags).unwrap(),
                    pages().alloc_contiguous(1025, 1, flags).unwrap(),
                ];
                let starts =
                    held.iter().map(|it| it.start).chain(runs.iter().map(|it| it.as_ptr()));
                assert_eq!(visited(starts), [wanted], "{rules}: CPU {cpu}, {flags:?}");
                drop((held, runs));
                reclaim(Pressure::Critical);
            }
            let arena = Arena::new(heap().arenas());
            let start = arena.claim().unwrap().root().alloc_layout(Layout::new::<u8>());
            assert_eq!(node_of(start.unwrap()), 1);
        });
    }
}

#[test]
fn a_request_that_insists_on_a_missing_node_fails() {
    run(two(), || {
        let (cache, flags) = (TestCache::of(200), on(9) | STRICT);
        // These leave free memory in the magazines, in the medium blocks and on the CPU's lists.
        drop((
            cache.try_hold(KERNEL),
            HEAP_SIZES.map(|it| Held::kmalloc(it, KERNEL)),
            page(KERNEL),
        ));
        assert!(cache.try_hold(flags).is_err());
        assert!(pages().alloc_direct(1, flags).is_err());
        assert!(pages().alloc_contiguous(1025, 1, flags).is_err());
        for bytes in HEAP_SIZES {
            assert!(Held::kmalloc(bytes, flags).is_err(), "{bytes} bytes");
        }
    });
}

#[test]
fn requests_fall_back_by_distance_and_all_memory_can_be_had() {
    run(in_line(&[2, 2, 2, 2], &[2]), || {
        let (cache, free) = (TestCache::of(1024), pages().free_frames());
        let check = |starts: Vec<NonNull<u8>>, frames: usize| {
            // What is left of a nearer node may still suit a later request.
            let (mut nodes, mut seen) = (visited(starts), [false; 4]);
            nodes.retain(|&node| !std::mem::replace(&mut seen[node], true));
            assert_eq!(nodes, [2, 3, 1, 0]);
            assert!(frames > free * 8 / 10, "only {frames} of {free}");
        };
        let held = hoard(KERNEL);
        check(held.iter().map(|it| it.as_ptr()).collect(), held.len());
        assert!(machine().take_out_of_memory_report().unwrap().contains("\n  node 3 Normal: "));
        let [own, next] = [2, 3].map(|it| pages().node_stats(node(it)));
        assert!(own.foreign > 1000 && next.misses > 400 && next.local == 0, "{own:?} {next:?}");
        drop(held);
        for bytes in [1024, 30_000] {
            settle();
            let take = || {
                if bytes == 1024 { cache.try_hold(KERNEL) } else { Held::kmalloc(bytes, KERNEL) }
            };
            let held = Vec::from_iter(iter::from_fn(|| take().ok()));
            // What is left of a node can still serve vmalloc.
            let direct = held.iter().filter(|it| !vmem().contains(it.address()));
            check(direct.map(|it| it.start).collect(), held.len() * bytes / PAGE_BYTES);
        }
    });
}

#[test]
fn a_full_node_is_passed_over_quietly_and_used_again_at_once() {
    run(two(), || {
        let cache = TestCache::of(64);
        let full = hoard(STRICT);
        assert_eq!(visited(full.iter().map(|it| it.as_ptr())), [0]);
        assert_eq!(cache.try_hold(STRICT).err(), Some(AllocError::OutOfMemory));
        assert_eq!(Held::kmalloc(30_000, STRICT).err(), Some(AllocError::OutOfMemory));
        assert!(machine().take_out_of_memory_report().unwrap().contains("the flags rule it out"));

        let calm = || (pages().stats().reclaims, machine().low_memory_calls());
        let before = calm();
        let (far, events) = traced(|| cache.hold_many(100));
        assert!(events.contains(&Event::OtherNode { wanted: node(0), got: node(1) }));
        assert_eq!((visited(far.iter().map(|it| it.start)), calm()), (vec![1], before));
        drop((far, full));
        assert_eq!(visited(cache.hold_many(100).iter().map(|it| it.start)), [0]);
    });
}

#[test]
fn memory_that_idles_on_any_node_is_reclaimed_for_any_other() {
    run(two(), || {
        let (idle, needy) = (TestCache::of(2048), TestCache::of(4096));
        let spare = Vec::from_iter((0..20).map(|_| idle.try_hold(on(1)).unwrap()));
        let _all = hoard(KERNEL);
        drop(spare);
        machine().take_out_of_memory_report();
        assert_eq!(node_of(needy.hold().start), 1);
        assert_eq!(machine().take_out_of_memory_report(), None);
        assert!(machine().interrupt(|| needy.try_hold(AllocFlags::ATOMIC).is_ok()));
    });
}

#[test]
fn what_is_freed_on_another_node_goes_home() {
    run(two(), || {
        let (cache, layout) = (TestCache::of(64), Layout::new::<[u64; 8]>());
        for _ in 0..3 {
            enter(0);
            let (objects, frames) =
                (cache.hold_many(2000), Vec::from_iter((0..300).map(|_| page(KERNEL))));
            let blocks = [64, 30_000].map(|it| Held::kmalloc(it, KERNEL).unwrap());
            // SAFETY: the layout is not empty.
            let boxed = unsafe { GlobalAlloc::alloc(heap(), layout) };
            enter(1);
            drop((objects, frames, blocks));
            // SAFETY: it came from there.
            unsafe { heap().dealloc(boxed, layout) };
            let mine = [
                cache.hold(),
                Held::kmalloc(64, KERNEL).unwrap(),
                Held::kmalloc(30_000, KERNEL).unwrap(),
            ];
            assert_eq!(visited(mine.iter().map(|it| it.start).chain([page(KERNEL).as_ptr()])), [1]);
        }
        let id = cache.stats().id;
        let [(depot, slabs), (away, _)] =
            [0, 1].map(|it| caches().node_stats(id, node(it)).unwrap());
        let from_depot = caches().cpu_stats(id, CpuId::new(0)).unwrap().from_depot;
        assert!(from_depot > 0 && depot.objects > 1500 && away.objects == 0);
        assert!(slabs.capacity < 2500, "the objects were not used again: {slabs:?}");
    });
}

#[test]
fn metadata_is_on_the_node_that_it_serves() {
    run(in_line(&[64, 192], &[0, 1]), || {
        for (index, frames) in [(0, 64 << 8), (1, 192 << 8)] {
            let tables = frames - pages().node_stats(node(index)).managed_frames;
            assert!((frames / 128..frames / 110).contains(&tables), "node {index} has {tables}");
        }

        // A cache's state is on the node where it was created.
        let before = in_use();
        enter(1);
        let many = Vec::from_iter((0..100).map(|_| TestCache::of(8)));
        assert!(in_use()[1] - before[1] >= 10 && in_use()[0] == before[0]);

        let (cache, used) = (&many[0], || pages().census().frames(Usage::Slab));
        let magazines_on = |index| {
            let slabs = pages().extents().filter(|it| it.usage == Usage::Slab);
            let slabs = slabs.filter(|it| pages().topology().node_of(it.first) == node(index));
            let name = |frame| caches().slab_at(frame).unwrap().unwrap().cache.to_string();
            slabs.filter(|it| name(it.first).starts_with("magazine")).count()
        };
        let before = used();
        enter(1);
        drop(cache.hold_many(5000));
        assert!(used() > before && magazines_on(0) == 0 && magazines_on(1) > 0);
    });
}

#[test]
fn nodes_may_lack_memory_or_cpus() {
    run(in_line(&[0, 8, 8, 0, 0], &[0, 4]), || {
        let cache = TestCache::of(64);
        for (cpu, flags, wanted) in [(0, KERNEL, 1), (1, STRICT, 2), (0, on(3), 2), (0, on(2), 2)] {
            enter(cpu);
            let held = [cache.try_hold(flags).unwrap(), Held::kmalloc(30_000, flags).unwrap()];
            assert_eq!(visited([held[0].start, held[1].start, page(flags).as_ptr()]), [wanted]);
        }
        let reclaims = pages().stats().reclaims;
        assert!(cache.try_hold(on(3) | STRICT).is_err());
        assert_eq!((pages().local_node(), pages().stats().reclaims), (node(1), reclaims));
    });
}

#[test]
fn interleaved_ranges_never_share_a_block() {
    let mut rng = seeded();
    // The borders fall anywhere, several to a pageblock, and across the end of a zone.
    let step = |&at: &u64| Some(at + any_size(&mut rng, 21) as u64 + 40_000);
    let borders = Vec::from_iter(iter::successors(Some(8 * MIB), step).take(120));
    let nodes = topology(borders.windows(2).enumerate().map(|(at, it)| (at % 3, it[0]..it[1])));
    run(with_ram_at(8 * MIB..borders[119]).nodes(&nodes, &[0, 1, 2].map(node)), || {
        let mut held = Vec::new();
        for step in 0..6000 {
            enter(rng.usize(..3));
            if !filling(&mut rng, step, 1500) {
                drop(take_any(&mut rng, &mut held));
                continue;
            }
            let mobility = [KERNEL, AllocFlags::MOVABLE, AllocFlags::RECLAIMABLE][rng.usize(..3)];
            let (wanted, frames) = (rng.usize(..3), any_size(&mut rng, 6));
            let flags = on(wanted) | STRICT | AllocFlags::NO_RETRY | mobility;
            let Ok(mut run) = pages().alloc_contiguous(frames, 1, flags) else { continue };
            _ = run.resize(frames + rng.usize(..20), KERNEL);
            assert!((0..run.frames()).all(|it| nodes.node_of(run.frame() + it) == node(wanted)));
            held.push(run);
        }
        audit();
    });
}

#[test]
fn memory_that_is_added_joins_its_node() {
    let nodes = topology([(0, 0..40 * MIB), (1, 40 * MIB..64 * MIB)]);
    run_on(with_mib(64).nodes(&nodes, &[node(1)]), ram(16 * MIB..32 * MIB), || {
        assert_eq!(node_of(Held::kmalloc(64, KERNEL).unwrap().start), 0);
        // SAFETY: the machine has that memory, and the heap has not been given it.
        unsafe { pages().add_memory(32 * MIB..64 * MIB) }.unwrap();
        let frames = pages().node_stats(node(1)).managed_frames;
        assert!((6000..6144).contains(&frames), "its descriptors are elsewhere: {frames}");
        assert_eq!(node_of(Held::kmalloc(64, KERNEL).unwrap().start), 1);
        assert_eq!(alloc_at(Frame::containing(39 * MIB), STRICT).err(), Some(AllocError::BadFlags));
    });
}

#[test]
fn realloc_stays_unless_another_node_is_named() {
    run(two(), || {
        for bytes in [100, 30_000, 512 << 10] {
            let start = Held::kmalloc(bytes, on(1)).unwrap().into_raw();
            // SAFETY: each pointer is the heap's, and only the latest is used.
            unsafe {
                assert_eq!(heap().realloc(start, bytes - 1, KERNEL), Ok(start));
                let moved = heap().realloc(start, bytes - 1, on(0)).unwrap();
                assert_eq!(node_of(moved), 0);
                enter(1);
                let moved = heap().realloc(moved, bytes - 1, STRICT).unwrap();
                assert_eq!(node_of(moved), 1);
                heap().free(moved);
                enter(0);
            }
        }
    });
}

#[test]
fn zeroing_covers_the_whole_object() {
    run(two(), || {
        drop(Held::kmalloc(112, KERNEL));
        let start = heap().alloc(100, AllocFlags::ZERO).unwrap();
        // SAFETY: it is the heap's, and its class has that many bytes.
        drop(unsafe { Held::adopt(start, 112, AllocFlags::ZERO, None) });
    });
}

#[test]
fn a_cache_is_listed_once_with_the_sum_of_its_nodes() {
    run(two(), || {
        let before = (caches().stats().count(), audit().objects.caches);
        let [first, alias] =
            ["first", "alias"].map(|it| caches().create(CacheSpec::new(it, 264, 8)).unwrap());
        assert_eq!(
            (caches().stats().count(), audit().objects.caches),
            (before.0 + 2, before.1 + 2)
        );
        let objects = [on(0), on(1), on(1)].map(|flags| alias.alloc(flags).unwrap());
        let stats = alias.stats();
        assert_eq!((stats.live, stats.slabs.slabs, stats.alias_of), (3, 2, Some(first.name())));
        assert_eq!((first.stats().live, first.stats().live_with_aliases), (0, 3));
        assert_eq!(caches().node_stats(stats.id, node(1)).unwrap().1.slabs, 1);
        assert_eq!(caches().object_at(objects[1].addr().get()).unwrap().unwrap().cache, "first");
        first.destroy().unwrap();
        let refused = alias.destroy().unwrap_err();
        assert_eq!((refused.live, refused.cache.stats().live_with_aliases), (3, 3));
        // SAFETY: they are that cache's.
        unsafe { refused.cache.free_bulk(&objects) };
        refused.cache.destroy().unwrap();
    });
}

#[test]
fn a_constructor_allocates_on_its_objects_node() {
    run(two(), || {
        let cache =
            ConstructedCache::<_, Hosted>::new(caches, "stacks", |flags| Held::kmalloc(64, flags));
        for index in [1, 0, 1] {
            assert_eq!(node_of(cache.alloc(on(index)).unwrap().start), index);
        }
    });
}

#[test]
fn a_double_free_on_another_node_is_caught() {
    run(two().debug(DebugRules::parse("FZPU").unwrap()), || {
        let cache = TestCache::of(64);
        let object = cache.hold().into_raw();
        for cpu in [0, 1] {
            enter(cpu);
            // SAFETY: the cache is being debugged, so it refuses the second.
            unsafe { cache.free(object) };
        }
        assert_eq!(the_fault().kind, FaultKind::DoubleFree);
    });
}

#[test]
fn an_injected_failure_is_not_hidden_by_another_node_and_loses_nothing() {
    run(in_line(&[2, 2, 2], &[1]), || {
        let lazy = || Cache::<u64, Hosted>::new(caches, "lazy").alloc(0, KERNEL).map(drop);
        // The cache and the object. It works without its magazine.
        assert_eq!(sweep(FailPoint::Slab, lazy).0, 2);
        assert!(sweep(FailPoint::Page, lazy).0 > 0);
    });
}

#[test]
fn reports_have_a_place_for_each_node() {
    let nodes = topology([(0, 0..32 * MIB), (2, 32 * MIB..64 * MIB)]);
    run(with_mib(64).nodes(&nodes, &[node(0)]), || {
        let zones = ["Node 0, zone      DMA", "Node 0, zone    DMA32", "Node 2, zone    DMA32"];
        for text in [report::buddyinfo(pages()).to_string(), report::zoneinfo(pages()).to_string()]
        {
            assert!(text.lines().filter(|it| it.starts_with("Node")).map(|it| &it[..21]).eq(zones));
        }
        let before = pages().node_stats(node(2));
        drop([page(on(2)), page(on(1) | AllocFlags::DMA32), page(on(2) | AllocFlags::DMA)]);
        let after = pages().node_stats(node(2));
        assert_eq!((after.hits - before.hits, after.foreign - before.foreign), (2, 1));
        let text = report::numastat(pages()).to_string();
        let heading = "                           node0           node1           node2\n";
        assert!(text.starts_with(heading) && text.lines().count() == 7, "{text}");
        assert!(text.contains(&format!("\nnuma_miss       {:16}{:16}{:16}\n", 1, 0, 0)), "{text}");
    });
}

#[test]
fn a_cache_that_cannot_be_made_leaves_nothing_even_before_reclaim() {
    run(in_line(&[2, 2, 2], &[1]), || {
        let internal = || caches().find("cache").unwrap().live;
        let before = internal();
        let create = || caches().create(CacheSpec::new("brief", 64, 8)).is_err();
        assert_eq!(caches().with_failure(FailPoint::Slab, 1, create), Ok((true, true)));
        assert_eq!(internal(), before);
    });
}

#[test]
fn a_constructor_that_fails_runs_once_with_its_callers_flags() {
    static SEEN: Mutex<Vec<AllocFlags>> = Mutex::new(Vec::new());
    run(two(), || {
        let cache = ConstructedCache::<u64, Hosted>::new(caches, "refusing", |flags| {
            SEEN.lock().unwrap().push(flags);
            Err(AllocError::OutOfMemory)
        });
        assert!(cache.alloc(AllocFlags::NO_FS).is_err());
        assert_eq!(*SEEN.lock().unwrap(), [AllocFlags::NO_FS.on_node(node(0))]);
    });
}

#[test]
fn shrinkers_are_asked_for_the_one_node_that_is_short() {
    struct ByNode(Mutex<[Vec<Pages<'static, Hosted>>; 2]>);
    impl Shrinker for ByNode {
        fn shrink(&self, demand: Demand) -> Remainder {
            for (index, held) in self.0.lock().unwrap().iter_mut().enumerate() {
                if demand.node.is_none_or(|only| only == node(index)) {
                    held.truncate(held.len().saturating_sub(demand.frames));
                }
            }
            Remainder::More
        }
    }
    run(two(), || {
        let held = [hoard(STRICT), (0..100).map(|_| page(on(1))).collect()];
        let shrinker = &*keep(ByNode(Mutex::new(held)));
        pages().register_shrinker(shrinker).unwrap();
        let is_above_high = || pages().zones().all(|zone| zone.free_frames >= zone.marks.high);
        let _reserve = machine().interrupt(|| hoard(STRICT | AllocFlags::ATOMIC));
        pages().balance().unwrap();
        assert!(is_above_high());
        let more = Vec::from_iter((0..500).map(|_| page(STRICT)));
        assert_eq!(visited(more.iter().map(|it| it.as_ptr())), [0]);
        let mut held = shrinker.0.lock().unwrap();
        assert!(held[0].len() > 1000 && held[1].len() == 100);
        *held = Default::default();
    });
}

#[test]
fn a_medium_block_is_found_where_no_aligned_block_is() {
    run(two().vmalloc_window(0), || {
        let mut held = hoard(KERNEL);
        held.retain(|page| page.frame().number().is_multiple_of(40));
        drop(Held::kmalloc(32 * PAGE_BYTES + 100, KERNEL).unwrap());
    });
}

#[test]
fn objects_of_many_nodes_that_one_cpu_frees_all_go_home() {
    run(in_line(&[4, 4, 4, 4], &[0]), || {
        let cache = TestCache::of(64);
        for count in [2, 3000] {
            drop(Vec::from_iter((0..count).map(|at| cache.try_hold(on(1 + at % 3)).unwrap())));
            audit();
            let held = [0, 1, 2, 3].map(|it| cache.try_hold(on(it) | STRICT).unwrap());
            assert_eq!(visited(held.iter().map(|it| it.start)), [0, 1, 2, 3]);
            assert_eq!(node_of(cache.hold().start), 0);
            drop(held);
            assert_eq!((settle().1.objects.cached, cache.stats().slabs.slabs), (0, 0));
        }
    });
}

#[test]
fn full_nodes_are_not_searched() {
    run(in_line(&[2; 8], &[0]), || {
        let cache = TestCache::of(64);
        let _full = Vec::from_iter((0..7).map(|it| hoard(on(it) | STRICT)));
        let (held, events) = traced(|| cache.hold_many(1000));
        assert_eq!(visited(held.iter().map(|it| it.start)), [7]);
        let is_search = |event: &&Event| {
            matches!(event, Event::Cache { step: quarry_mm::CacheStep::DepotEmpty, .. })
        };
        assert!(events.iter().filter(is_search).count() as u64 <= cache.stats().cpus.from_slab);
    });
}

#[test]
fn combining_flags_never_names_a_third_node() {
    for (a, b) in (0..64).flat_map(|a| (0..64).map(move |b| (a, b))) {
        let (left, right) = (on(a) | AllocFlags::ZERO, on(b) | STRICT);
        assert_eq!(left | right, on(b) | AllocFlags::ZERO | STRICT);
        assert_eq!([left & right, left - right, left & !right], [on(a), left, left]);
        assert_eq!(left.contains(on(b)), a == b);
    }
}

#[test]
fn a_request_that_is_served_from_a_cpus_list_is_counted() {
    run(two(), || {
        drop([page(KERNEL), page(on(1))]);
        let counts = || [0, 1].map(|it| pages().node_stats(node(it))).map(|it| (it.hits, it.local));
        let before = counts();
        (0..10).for_each(|_| drop([page(KERNEL), page(on(1))]));
        assert_eq!(
            counts(),
            [(before[0].0 + 10, before[0].1 + 10), (before[1].0 + 10, before[1].1)]
        );
    });
}
