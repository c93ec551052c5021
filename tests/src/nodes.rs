//! Machines with several nodes: `--numa N`, or any shape through `--qemu-args`.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ptr::NonNull;

use quarry_kernel::base::cpu;
use quarry_kernel::demo::{shell, stress};
use quarry_kernel::memory::{HEAP, Hoard, caches, pages, vmem};
use quarry_kernel::{println, task};
use quarry_mm::cache::CacheSpec;
use quarry_mm::cache::debug::DebugFlags;
use quarry_mm::{AllocFlags, NodeId, Order};

use crate::support::{Stamped, is_drainable, last_cpu, on_all_cpus, scaled, with_cache};

cases![
    every_layer_is_local_on_every_cpu,
    every_cpu_has_its_stacks_nearby,
    objects_freed_far_away_go_home,
    a_full_node_falls_back_to_the_nearest,
    one_call_site_is_one_leak_on_any_node,
    the_reports_fit_the_stack,
    stress_is_local.timeout(120),
];

fn has_nodes() -> bool {
    pages().topology().nodes().len() > 1
}

fn node_of<T>(value: *const T) -> NodeId {
    HEAP.node_of(NonNull::new(value.cast_mut()).unwrap().cast()).unwrap()
}

fn with_memory() -> impl Iterator<Item = NodeId> {
    pages().topology().nodes().filter(|&node| pages().node_stats(node).managed_frames > 0)
}

fn every_layer_is_local_on_every_cpu() {
    require!(has_nodes(), "it needs several nodes");
    for cpu in cpu::online() {
        let body = move || {
            let (near, distance) =
                (pages().local_node(), |to| pages().topology().distance(cpu::node_of(cpu), to));
            assert_eq!(with_memory().map(distance).min(), Some(distance(near)));
            let page = pages().alloc(Order::MIN, AllocFlags::KERNEL).unwrap();
            let blocks = [100, 30_000, 70_000, 1 << 20].map(Vec::<u8>::with_capacity);
            let in_arena =
                task::with_arena(|arena| node_of(arena.root().alloc(0).unwrap())).unwrap();
            let others = [node_of(page.as_ptr().as_ptr()), node_of(&raw const page), in_arena];
            assert_eq!(
                (blocks.map(|block| node_of(block.as_ptr())), others),
                ([near; 4], [near; 3])
            );
        };
        task::Builder::new("local").pin(cpu).spawn(body).unwrap().join().unwrap();
    }
}

fn every_cpu_has_its_stacks_nearby() {
    require!(has_nodes(), "it needs several nodes");
    let stacks = vmem().areas().filter(|area| area.purpose == "scheduler-stack");
    let mut stacks: Vec<_> =
        stacks.map(|area| node_of(area.addresses.start as *const u8)).collect();
    // The boot CPU keeps the bootloader's.
    let others = cpu::online().skip(1);
    let mut wanted: Vec<_> = others.map(|cpu| task::on_cpu(cpu, || pages().local_node())).collect();
    stacks.sort_unstable();
    wanted.sort_unstable();
    assert_eq!(stacks, wanted);
}

fn objects_freed_far_away_go_home() {
    require!(has_nodes(), "it needs several nodes");
    with_cache(64, |cache| {
        for home in with_memory() {
            let flags = AllocFlags::THIS_NODE.on_node(home);
            let objects: Vec<_> =
                (0..2000).map(|at| Stamped::new(cache, at, flags).unwrap()).collect();
            assert!(objects.iter().all(|it| node_of(it.object.as_ptr()) == home));
            task::on_cpu(last_cpu(), || drop(objects));
        }
        on_all_cpus(|_| {
            let (objects, boxed) = (Stamped::many(cache, 500), Box::new(0));
            let nodes = objects.iter().map(|it| node_of(it.object.as_ptr()));
            assert!(nodes.chain([node_of(&*boxed)]).all(|node| node == pages().local_node()));
        });
    });
}

fn a_full_node_falls_back_to_the_nearest() {
    require!(with_memory().count() > 1 && is_drainable(), "it needs two small nodes with memory");
    task::on_cpu(last_cpu(), || {
        let near = pages().local_node();
        let distance = |to| pages().topology().distance(near, to);
        let nearest = with_memory().filter(|&node| node != near).map(distance).min();
        with_cache(64, |cache| {
            let full = Hoard::take_all(AllocFlags::THIS_NODE);
            let foreign = pages().node_stats(near).foreign;
            let page = pages().alloc(Order::MIN, AllocFlags::KERNEL).unwrap();
            let object = Stamped::new(cache, 0, AllocFlags::KERNEL).unwrap();
            for node in [node_of(page.as_ptr().as_ptr()), node_of(object.object.as_ptr())] {
                assert_eq!(Some(distance(node)), nearest);
            }
            assert!(pages().node_stats(near).foreign > foreign);
            drop((full, object));
            assert_eq!(node_of(Stamped::many(cache, 1)[0].object.as_ptr()), near);
        });
    });
}

/// The first objects come from the caller's node, and the rest from another once that one is full.
fn one_call_site_is_one_leak_on_any_node() {
    require!(with_memory().count() > 1 && is_drainable(), "it needs two small nodes with memory");
    const OBJECTS: usize = 200;
    let spec = CacheSpec::new("tracked", 64, 8).debug_exactly(DebugFlags::TRACK);
    let (cache, mark) = (caches().create(spec).unwrap(), caches().leak_mark());
    task::on_cpu(last_cpu(), || {
        let (mut objects, mut full) = (Vec::with_capacity(OBJECTS), Hoard::default());
        // Hidden from the optimiser, which could unroll the loop into several call sites.
        while core::hint::black_box(objects.len()) < OBJECTS {
            objects.push(cache.alloc(AllocFlags::KERNEL).unwrap());
            if core::hint::black_box(objects.len()) == 1 {
                full.take_more(AllocFlags::THIS_NODE);
            }
        }
        assert_ne!(HEAP.node_of(objects[0]), HEAP.node_of(objects[OBJECTS - 1]));
        drop(full);
        let mut sites = [None; 8];
        caches().leaks(mark, &mut sites).unwrap();
        let ours = sites.iter().flatten().filter(|leak| leak.cache == "tracked");
        assert_eq!(Vec::from_iter(ours.map(|leak| leak.objects)), [OBJECTS]);
        // SAFETY: they are ours.
        unsafe { cache.free_bulk(&objects) };
    });
    cache.destroy().unwrap();
}

/// They add up each node's figures, which takes the most stack in an unoptimised build.
fn the_reports_fit_the_stack() {
    require!(has_nodes(), "it needs several nodes");
    shell::execute("slabtop; explain slabtop 100; slabinfo; cache task; meminfo; audit").unwrap();
}

fn stress_is_local() {
    require!(has_nodes(), "it needs several nodes");
    let mut options = stress::Options::default();
    options.operations = scaled(100_000);
    let report = stress::run(options).unwrap();
    println!("{report}");
    for tally in [report.tasks, report.handlers] {
        assert!(tally.placed > 0 && tally.remote * 100 <= tally.placed);
    }
    let is_spread = cpu::online().any(|cpu| cpu::node_of(cpu) != cpu::node_of(cpu::BOOT));
    assert!(!is_spread || report.tasks.far_frees > 0);
}
