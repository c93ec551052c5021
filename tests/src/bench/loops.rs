//! The loops that are measured. The course's kernel runs them too, on a learner's allocators.

use core::fmt::Display;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use quarry_kernel::base::cycles;
use quarry_kernel::machine::power::Status;
use quarry_kernel::machine::{cmdline, runner};
use quarry_kernel::println;
use quarry_mm::AllocError;

use crate::slots::Slots;

pub const PAIRS: usize = 131_072;
pub const OBJECT_BYTES: usize = 64;
const REPEATS: usize = 5;

static NAMES_MATCHED: AtomicUsize = AtomicUsize::new(0);

/// Sends the runner `total / count`, to one decimal place.
pub fn report(name: impl Display, total: u64, count: usize) {
    let tenths = total * 10 / count as u64;
    runner::send(format_args!("bench {name} {}.{}", tenths / 10, tenths % 10));
}

/// `quarry.bench=NAME,NAME` runs only those workloads: with debugging on, all of them take long.
pub fn is_wanted(name: &str) -> bool {
    let Some(names) = cmdline::get().value("quarry.bench") else { return true };
    let matches = names.split(',').filter(|&chosen| chosen == name).count();
    NAMES_MATCHED.fetch_add(matches, Relaxed);
    matches > 0
}

/// How a run ends once every workload has had its turn. It fails if `quarry.bench` has a name that
/// was no workload's.
pub fn status() -> Status {
    let Some(names) = cmdline::get().value("quarry.bench") else { return Status::Success };
    if NAMES_MATCHED.load(Relaxed) == names.split(',').count() {
        return Status::Success;
    }
    println!("error in the kernel command line: quarry.bench={names} names an unknown workload");
    Status::Failure
}

/// Reports the cheapest of several runs of `work`, which does `count` operations.
#[inline(never)]
pub fn measure(name: &str, count: usize, mut work: impl FnMut()) {
    if !is_wanted(name) {
        return;
    }
    let mut once = || {
        let start = cycles();
        work();
        cycles() - start
    };
    report(name, (0..REPEATS).map(|_| once()).min().unwrap_or(0), count);
}

#[inline(always)]
pub fn granted<T>(result: Result<T, AllocError>) -> T {
    result.unwrap_or_else(|_| panic!("the benchmark ran out of memory"))
}

/// Allocates `DEPTH` things, frees them oldest first, and repeats until it has done `pairs`.
#[inline(always)]
pub fn batch<const DEPTH: usize, T>(
    name: &str,
    pairs: usize,
    alloc: impl Fn() -> Result<T, AllocError> + Copy,
    free: impl Fn(T) + Copy,
) {
    measure(name, pairs, move || {
        let (mut slots, alloc, free) = (Slots::new(), alloc, free);
        for _ in 0..pairs / DEPTH {
            for index in 0..DEPTH {
                slots.put(index, granted(alloc()));
            }
            for index in 0..DEPTH {
                // SAFETY: the loop above filled it.
                free(unsafe { slots.take(index) });
            }
        }
    });
}

/// Replaces a random one of 4,096 live objects by one of 8 to 2,055 bytes.
#[inline(always)]
pub fn kmalloc_random<T>(alloc: impl Fn(usize) -> Result<T, AllocError>, free: impl Fn(T)) {
    const LIVE: usize = 4096;
    let (mut slots, mut state) = (Slots::new(), 88_172_645_463_325_252_u64);
    (0..LIVE).for_each(|index| slots.put(index, granted(alloc(OBJECT_BYTES))));
    drop(slots);
    measure("kmalloc-random", PAIRS, || {
        let (mut slots, mut x) = (Slots::new(), state);
        for _ in 0..PAIRS {
            x ^= x << 13;
            x ^= x >> 7;
            x ^= x << 17;
            let (index, bytes) =
                (x as usize % LIVE, 8 + ((x >> 12 & 2047) >> (x >> 24 & 7)) as usize);
            // SAFETY: the slot holds a heap allocation, and is refilled at once.
            free(unsafe { slots.take(index) });
            slots.put(index, granted(alloc(bytes)));
        }
        state = x;
    });
    let mut slots = Slots::new();
    // SAFETY: each slot holds a heap allocation.
    (0..LIVE).for_each(|index| free(unsafe { slots.take(index) }));
}
