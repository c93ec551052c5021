//! Deferred frees and moving objects, and the task table that uses both.

use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use core::time::Duration;

use quarry_kernel::base::cpu;
use quarry_kernel::demo::shell;
use quarry_kernel::machine::cmdline;
use quarry_kernel::memory::{Hoard, Kernel, caches, reclaim};
use quarry_kernel::sched::timer;
use quarry_kernel::task;
use quarry_mm::cache::debug::DebugFlags;
use quarry_mm::cache::{CacheSpec, CacheStats, DeferredCache, Published};
use quarry_mm::{AllocFlags, FailPoint};

use crate::support::*;

cases![
    a_reader_on_another_cpu_holds_a_free_up,
    handlers_free_with_no_memory,
    the_background_releases_what_an_idle_cpu_left,
    tasks_are_looked_up_while_they_come_go_and_move.timeout(120),
    a_task_can_be_joined_with_no_magazine,
    a_tenth_of_many_objects_is_packed.timeout(120),
    a_request_gets_the_frames_of_sparse_slabs,
    the_background_packs_sparse_slabs,
    the_commands_name_mistakes,
];

fn cache_of<T: Send + Sync + 'static>() -> DeferredCache<T, Kernel> {
    DeferredCache::new(caches(), CacheSpec::of::<T>("test")).unwrap()
}

fn run(line: &str) {
    shell::execute(line).unwrap();
}

fn stats(name: &str) -> CacheStats {
    caches().find(name).unwrap()
}

fn is_packed(name: &str) -> bool {
    let CacheStats { live, slabs, .. } = stats(name);
    5 * slabs.frames <= 6 * live.div_ceil(slabs.objects_per_slab) * slabs.frames_per_slab
}

/// Whether a cache of this name gets slabs, which one between guard pages does not.
fn has_slabs(name: &str) -> bool {
    let cache = caches().create(CacheSpec::new(name, 8, 8)).unwrap();
    let debug = cache.stats().debug;
    cache.destroy().unwrap();
    !debug.contains(DebugFlags::GUARD_PAGES)
}

fn has_background() -> bool {
    !cmdline::get().is_on("no_background_reclaim")
}

fn a_reader_on_another_cpu_holds_a_free_up() {
    require!(cpu::count() > 1, "needs two CPUs");
    let cache = cache_of();
    let (place, stage) = (Published::new(&cache), AtomicUsize::new(0));
    let spin_until = |wanted| while stage.load(SeqCst) != wanted {};
    place.set([0u64; 8], AllocFlags::KERNEL).unwrap();
    let read = || {
        spin_until(1);
        place.read(|value| {
            stage.store(2, SeqCst);
            spin_until(3);
            // SAFETY: it is a reference.
            assert_eq!(unsafe { core::ptr::read_volatile(value.unwrap()) }, [0; 8]);
        })
    };
    // It makes no cross-CPU call, which the reader could not answer.
    let write = || {
        stage.store(1, SeqCst);
        spin_until(2);
        (1..=300).for_each(|round| place.set([round; 8], AllocFlags::ATOMIC).unwrap());
        assert_eq!(cache.collect(), 0);
        stage.store(3, SeqCst);
        assert_eq!(cache.hurry(), Ok(300));
    };
    let work = |index| match index {
        0 => task::on_cpu(cpu::BOOT, write),
        _ => task::on_cpu(last_cpu(), read),
    };
    reclaim::paused(|| task::parallel("racer", 2, work).unwrap());
}

fn handlers_free_with_no_memory() {
    require!(is_drainable(), "needs at most 512 MiB");
    const COUNT: usize = 1000;
    let (cache, next) = (cache_of(), AtomicUsize::new(0));
    let places: Vec<_> = (0..COUNT).map(|_| Published::new(&cache)).collect();
    places.iter().for_each(|place| place.set([7u64; 8], AllocFlags::KERNEL).unwrap());
    let free_some =
        || places.iter().skip(next.fetch_add(50, SeqCst)).take(50).for_each(Published::clear);
    reclaim::paused(|| {
        without_memory(|_| {
            let period = Duration::from_millis(1);
            timer::with_hook(period, free_some, || wait_until(|| next.load(SeqCst) >= COUNT));
            assert!(cache.stats().waiting == COUNT && cache.stats().loose > 0);
            drop(Hoard::take_all(AllocFlags::KERNEL));
            assert_eq!((cache.stats().waiting, cache.raw().stats().slabs.slabs), (0, 0));
        })
    });
}

fn the_background_releases_what_an_idle_cpu_left() {
    require!(has_background(), "needs background reclaim");
    let cache = cache_of();
    task::on_cpu(last_cpu(), || Published::new(&cache).set(7u64, AllocFlags::KERNEL).unwrap());
    task::on_cpu(cpu::BOOT, || wait_until(|| cache.stats().released == 1));
}

/// A lookup that met a reused structure or a stale entry would find another task's name.
fn tasks_are_looked_up_while_they_come_go_and_move() {
    require!(has_slabs("task-entry"), "needs slabs");
    let (newest, found, stop) = (AtomicU64::new(0), AtomicUsize::new(0), AtomicBool::new(false));
    let look = || {
        let number = newest.load(SeqCst);
        assert!(task::name_of(number).is_none_or(|name| name.starts_with("crowd")));
        for info in task::list().filter(|info| info.name.starts_with("crowd")).take(8) {
            assert!(
                info.id.info().is_none_or(|again| (again.id, again.name) == (info.id, info.name))
            );
            found.fetch_add(1, SeqCst);
        }
    };
    let entries = stats("task-entry");
    let moved = || caches().move_stats(entries.id).unwrap().yes;
    let (before, mut rng) = (moved(), rng());
    let mut churn = || {
        let spawn = |index| task::Builder::new(format_args!("crowd/{index}")).spawn(|| ()).unwrap();
        let mut crowd: Vec<_> = (0..2 * entries.slabs.objects_per_slab + 10).map(spawn).collect();
        rng.shuffle(&mut crowd);
        while crowd.len() > 12 {
            newest.store(crowd.pop().unwrap().id().number(), SeqCst);
        }
        caches().pack().unwrap();
        assert!(crowd.iter().all(|task| task.id().info().unwrap().id == task.id()));
    };
    let churn = quarry_kernel::base::sync::IrqLock::new(Some(&mut churn));
    let work = |index| {
        let Some(churn) = churn.lock().take_if(|_| index == 0) else {
            while !stop.load(SeqCst) {
                look();
                task::yield_now();
            }
            return;
        };
        while moved() < before + 8 || found.load(SeqCst) < 100 {
            churn();
        }
        stop.store(true, SeqCst);
    };
    task::parallel("looker", 3, work).unwrap();
}

fn a_task_can_be_joined_with_no_magazine() {
    let id = stats("task-entry").id;
    let loose = || caches().deferred_stats(id).unwrap().loose;
    reclaim::paused(|| {
        let (handle, before) = (task::spawn("brief", || 7).unwrap(), loose());
        reclaim_everything();
        let outcome = caches().with_failure(FailPoint::Slab, 1, || handle.join()).unwrap();
        assert_eq!((outcome, loose()), ((Some(7), true), before + 1));
    });
}

fn a_tenth_of_many_objects_is_packed() {
    require!(has_slabs("scattered"), "needs slabs");
    let is_roomy = quarry_kernel::memory::pages().managed_frames() > 50_000;
    let is_quick = !cfg!(debug_assertions) && cmdline::get().value("slab_debug").is_none();
    reclaim::paused(|| {
        run(if is_roomy && is_quick {
            "scatter 1000000 --pin 100"
        } else {
            "scatter 20000 --pin 2"
        });
        assert!(!is_packed("scattered"));
        let moves = caches().pack().unwrap();
        assert!(is_packed("scattered") && moves.dont_know == 0, "{moves}");
        run("scatter; audit; scatter 0");
    });
}

fn a_request_gets_the_frames_of_sparse_slabs() {
    require!(has_slabs("scattered"), "needs slabs");
    require!(is_drainable(), "needs at most 512 MiB");
    reclaim::paused(|| {
        run("scatter 10000");
        without_memory(|_| assert!(is_packed("scattered")));
        run("scatter; scatter 0");
    });
}

fn the_background_packs_sparse_slabs() {
    require!(has_slabs("scattered"), "needs slabs");
    require!(has_background(), "needs background reclaim");
    let before = reclaim::paused(|| {
        run("scatter 10000");
        stats("scattered").slabs.frames
    });
    wait_until(|| stats("scattered").slabs.frames < before / 2);
    run("scatter; scatter 0");
}

fn the_commands_name_mistakes() {
    run("spawn; whatis last; explain spawn 2 --reading; cache task-entry");
    for (line, cause) in [
        ("spawn 0", "COUNT is from 1"),
        ("scatter 5 --keep 101", "PERCENT"),
        ("scatter 5 --bytes 12", "multiple of 8"),
        ("scatter 5 --bytes 0", "bytes"),
        ("scatter --pin 1", "unexpected"),
        ("scatter 100T", "out of memory"),
    ] {
        let error = shell::execute(line).unwrap_err();
        assert!(error.message().contains(cause), "`{line}` gave `{}`", error.message());
    }
    assert!(caches().find("scattered").is_none());
}
