//! The kernel that `cargo xtask bench masking` boots.
//!
//! It fills the machine with caches, areas, arenas and tasks, `quarry.scale` times the usual number
//! of each. Then it does everything that could walk over them, and takes them away again. After
//! each phase it reports the longest section that had interrupts masked, and where that ended.

#![no_std]
#![no_main]

extern crate alloc;

use alloc::boxed::Box;
use alloc::format;
use alloc::vec::Vec;
use core::alloc::Layout;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use core::time::Duration;

use quarry_kernel::base::time::Instant;
use quarry_kernel::base::{cpu, meter};
use quarry_kernel::demo::shell;
use quarry_kernel::machine::power::Status;
use quarry_kernel::machine::{cmdline, runner};
use quarry_kernel::memory::{HEAP, Hoard, Kernel, caches, pages, vmem};
use quarry_kernel::print;
use quarry_kernel::task::{self, Builder, JoinHandle, Signal};
use quarry_mm::arena::Arena;
use quarry_mm::cache::debug::DebugFlags;
use quarry_mm::cache::{CacheSpec, RawCache};
use quarry_mm::{AllocFlags, Order, PAGE_BYTES};

const KERNEL: AllocFlags = AllocFlags::KERNEL;

// The usual size. Ten times the tasks must stay under the kernel's limit.
const CACHES: usize = 300;
const OBJECTS_IN_LARGE_CACHE: usize = 20_000;
const PAGES: usize = 4000;
const AREAS: usize = 1000;
const LARGE_AREA_BYTES: usize = 8 << 20;
const ARENAS: usize = 1000;
const LARGE_ARENA_PAGES: usize = 1000;
const TASKS: usize = 90;

fn phase<R>(name: &str, work: impl FnOnce() -> R) -> R {
    meter::take_longest();
    let result = work();
    let (instructions, place) = meter::take_longest().expect("every phase masks interrupts");
    print!("longest in {name}:\n{place}");
    runner::send(format_args!("bench {name} {instructions}"));
    result
}

fn commands(name: &str, line: &str) {
    phase(name, || shell::execute(line).expect("the commands succeed"));
}

/// A cache with every other object freed, so that it has partial slabs, magazines and a depot.
struct Stocked(RawCache<Kernel>, Vec<NonNull<u8>>);

impl Stocked {
    /// By turns, caches share slabs with others, have their own, and track their objects.
    fn new(index: usize, objects: usize) -> Self {
        let name = format!("stocked-{index}");
        let spec = CacheSpec::new(&name, 24 + index % 7 * 40, 8);
        let specs = [spec, spec.never_merge(), spec.debug_exactly(DebugFlags::STANDARD)];
        let cache = caches().create(specs[index % 3]).unwrap();
        let mut kept = Vec::from_iter((0..objects).map(|_| cache.alloc(KERNEL).unwrap()));
        for object in thin_out(&mut kept) {
            // SAFETY: it is the cache's, and has left the list.
            unsafe { cache.free(object) };
        }
        Self(cache, kept)
    }

    fn destroy(self) {
        // SAFETY: they are the cache's, and are freed once.
        self.1.into_iter().for_each(|object| unsafe { self.0.free(object) });
        self.0.destroy().unwrap();
    }
}

/// Takes out every other item.
fn thin_out<T>(items: &mut Vec<T>) -> Vec<T> {
    let mut is_taken = false;
    let by_turns = |_: &mut T| {
        is_taken = !is_taken;
        is_taken
    };
    items.extract_if(.., by_turns).collect()
}

/// An arena that keeps one page in use, and has had `pages` more.
fn used_arena(pages: usize) -> Box<Arena<Kernel>> {
    let (arena, page) = (Box::new(Arena::new(HEAP.arenas())), Layout::new::<[u8; PAGE_BYTES]>());
    let mut claim = arena.claim().unwrap();
    claim.root().alloc_layout(page).unwrap();
    claim.scope(|scope| (0..pages).for_each(|_| _ = scope.alloc_layout(page).unwrap()));
    drop(claim);
    arena
}

/// A task that waits for its signal. Some are pinned, and some have a deadline.
fn waiter(index: usize) -> (&'static Signal, JoinHandle<()>) {
    let signal = &*Box::leak(Box::new(Signal::new()));
    let builder = Builder::new(format_args!("waiter-{index}"));
    let builder = if index.is_multiple_of(3) { builder.pin(cpu::BOOT) } else { builder };
    let wait = move || match index % 2 {
        0 => signal.wait(),
        _ => signal.wait_until(Instant::now() + Duration::from_secs(1 << 20)),
    };
    (signal, builder.spawn(wait).unwrap())
}

fn main() -> Status {
    let scale: usize = cmdline::get().value("quarry.scale").map_or(1, |it| it.parse().unwrap());
    // This phase runs in the first task, which is also the first to be joined. So no spawn or join
    // falls in it, whose sections would hide the scheduler's shorter ones.
    let (finished, all_finished) = (AtomicUsize::new(0), Signal::new());
    let busy = |index| {
        if index == 0 {
            return phase("schedule", || all_finished.wait());
        }
        task::sleep(Duration::from_millis(index as u64 % 2 * 50));
        task::on_cpu(cpu::BOOT, task::yield_now);
        if finished.fetch_add(1, SeqCst) + 1 == TASKS * scale {
            all_finished.raise();
        }
    };
    task::parallel("busy", TASKS * scale + 1, busy).unwrap();
    let stocked = phase("create-caches", || {
        let objects = |index| if index < 3 { OBJECTS_IN_LARGE_CACHE * scale } else { 20 };
        Vec::from_iter((0..CACHES * scale).map(|index| Stocked::new(index, objects(index))))
    });
    let singles = phase("pages", || {
        let take = |_| pages().alloc(Order::MIN, KERNEL).unwrap();
        let mut singles = Vec::from_iter((0..PAGES * scale).map(take));
        drop(thin_out(&mut singles));
        singles
    });
    let areas = phase("vmalloc", || {
        let map = |bytes| vmem().alloc(bytes, "masking", KERNEL).unwrap();
        let mut areas = Vec::from_iter((0..2 * AREAS * scale).map(|_| map(PAGE_BYTES)));
        drop(thin_out(&mut areas));
        areas.push(map(LARGE_AREA_BYTES * scale));
        areas
    });
    let arenas = phase("arenas", || {
        let pages = |index| if index == 0 { LARGE_ARENA_PAGES * scale } else { 2 };
        Vec::from_iter((0..ARENAS * scale).map(|index| used_arena(pages(index))))
    });
    let waiters = phase("spawn", || {
        let waiters = Vec::from_iter((0..TASKS * scale).map(waiter));
        task::sleep(Duration::from_millis(200));
        waiters
    });

    commands("page-listings", "memmap; meminfo; buddyinfo; zoneinfo; pagetypeinfo; vmallocinfo");
    commands("cache-listings", "slabinfo; slabtop; slabtop 100000; cache stocked-0");
    commands("task-listings", "tasks; cpus; dmesg");
    for (name, address) in [("whatis-object", stocked[0].1[0]), ("whatis-area", areas[0].as_ptr())]
    {
        commands(name, &format!("whatis {address:p}"));
    }
    commands("dump", "dump alloc 64; explain free all");
    commands("audit", "audit");
    commands("leaks", "leaks all");
    phase("background-reclaim", || (0..3).for_each(|_| _ = pages().balance().unwrap()));
    commands("reclaim", "shrink");
    commands("bug-reports", "bug all; bug unleak");
    commands("stress", "stress 20000");
    phase("out-of-memory", || drop(Hoard::take_all(KERNEL)));

    phase("wake-and-join", || {
        waiters.iter().for_each(|(signal, _)| signal.raise());
        drop(waiters);
    });
    phase("drop-arenas", || drop(arenas));
    phase("destroy-caches", || stocked.into_iter().for_each(Stocked::destroy));
    phase("unmap-and-purge", || {
        drop((areas, singles));
        vmem().purge().unwrap();
    });
    commands("last-reclaim", "shrink; audit");
    Status::Success
}

quarry_kernel::entry!(main);
