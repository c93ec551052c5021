//! The cost of single calls: the median, the 99.9th percentile and the worst.
//!
//! Each layer starts cold, with everything reclaimed, and does three rounds of allocating a batch
//! and freeing it. So the figures include refills, new slabs, splits and merges, the first use of a
//! section, and shootdowns, but not running out of memory. A call that a timer tick interrupted is
//! not counted, and the cost of reading the counter is subtracted.

use alloc::vec::Vec;
use core::hint::black_box;

use quarry_kernel::base::{cpu, cycles};
use quarry_kernel::memory::HEAP;
use quarry_kernel::sched::timer;
use quarry_mm::arena::Arena;
use quarry_mm::page::Pressure;
use quarry_mm::{AllocError, AllocFlags, Order};

use crate::loops::{OBJECT_BYTES, report};
use crate::slots::{self, Slots};
use crate::workloads::{AREA_BYTES, new_cache};

const ROUNDS: usize = 3;
const KERNEL: AllocFlags = AllocFlags::KERNEL;

struct Samples(Vec<u32>);

impl Samples {
    /// Room for every sample, so that recording one allocates nothing.
    fn new(batch: usize) -> Self {
        Self(Vec::with_capacity(ROUNDS * batch))
    }

    #[inline(always)]
    fn time<R>(&mut self, call: impl FnOnce() -> R) -> R {
        let ticks = timer::ticks(cpu::id());
        let start = black_box(cycles());
        let result = black_box(call());
        let cost = cycles() - start;
        if ticks == timer::ticks(cpu::id()) {
            self.0.push(cost as u32);
        }
        result
    }

    fn report(mut self, name: &str, call: &str) {
        let mut idle = Self::new(1);
        (0..ROUNDS).for_each(|_| idle.time(|| ()));
        let overhead = idle.0.into_iter().min().unwrap_or(0);
        self.0.sort_unstable();
        for (label, thousandths) in [("median", 500), ("p99.9", 999), ("worst", 1000)] {
            let cost = self.0[(self.0.len() - 1) * thousandths / 1000].saturating_sub(overhead);
            report(format_args!("{name}-{call}-{label}"), cost.into(), 1);
        }
    }
}

fn start_cold() {
    HEAP.pages().reclaim(Pressure::Critical).expect("a task can wait");
}

#[inline(never)]
fn layer<T>(name: &str, batch: usize, alloc: impl Fn() -> Result<T, AllocError>, free: impl Fn(T)) {
    let (mut allocs, mut frees, mut slots) =
        (Samples::new(batch), Samples::new(batch), Slots::new());
    start_cold();
    for _ in 0..ROUNDS {
        for index in 0..batch {
            slots.put(index, allocs.time(&alloc).expect("there is memory for the batch"));
        }
        for index in 0..batch {
            // SAFETY: the loop above filled it.
            let thing = unsafe { slots.take(index) };
            frees.time(|| free(thing));
        }
    }
    allocs.report(name, "alloc");
    frees.report(name, "free");
}

fn arena() {
    let (arena, mut allocs) = (Arena::new(HEAP.arenas()), Samples::new(slots::CAPACITY));
    let mut claim = arena.claim().expect("the arena is new");
    start_cold();
    for _ in 0..ROUNDS {
        claim.scope(|scope| {
            for _ in 0..slots::CAPACITY {
                let layout = core::alloc::Layout::new::<[u64; OBJECT_BYTES / 8]>();
                allocs.time(|| scope.alloc_layout(layout)).expect("there is memory for the batch");
            }
        });
    }
    allocs.report("arena", "alloc");
}

pub fn run() {
    let (pages, cache) = (HEAP.pages(), new_cache());
    let vmem = HEAP.vmem().expect("the kernel has vmalloc");
    // SAFETY: each object is the cache's, and is freed once.
    layer("cache", slots::CAPACITY, || cache.alloc(KERNEL), |object| unsafe { cache.free(object) });
    let bytes = black_box(OBJECT_BYTES);
    // SAFETY: each pointer is the heap's, and is freed once.
    layer(
        "kmalloc",
        slots::CAPACITY,
        || HEAP.alloc(bytes, KERNEL),
        |pointer| unsafe { HEAP.free(pointer) },
    );
    layer("page", slots::CAPACITY, || pages.alloc(Order::MIN, KERNEL), drop);
    layer("vmalloc", 2048, || vmem.alloc(AREA_BYTES, "bench", KERNEL), drop);
    arena();
}
