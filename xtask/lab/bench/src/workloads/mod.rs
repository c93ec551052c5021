//! The work that the heaps are timed on. Each workload gives back all that it takes.

pub mod crew;
mod script;
mod threads;

use std::alloc::GlobalAlloc;
use std::hint::black_box;
use std::time::{Duration, Instant};

pub use script::Script;

use crate::actions::{Actions, LEAST_LIVE};
use crate::client::{Block, Client, with_client};
use crate::random::{Random, Sizes};

/// The operations in one pass of a workload that has no natural length.
const PASS: usize = 4096;

/// The objects alive during a random workload.
const LIVE: usize = 4096;

/// The rows of talc's random actions, each with its cap on a new object's bytes.
const ACTIONS: [(&str, usize); 5] = [
    ("actions-200", 200),
    ("actions-1000", 1000),
    ("actions-3000", 3000),
    ("actions-10000", 10_000),
    ("actions-30000", 30_000),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    Pair,
    ShortBatch,
    LongBatch,
    SmallRandom,
    KmallocRandom,
    Lifetimes,
    Realloc,
    TwoThreadsAged,
    ProducerConsumer,
    Trace,
    Actions { name: &'static str, cap_bytes: usize },
}

impl Workload {
    pub fn all() -> impl Iterator<Item = Self> {
        let others = [
            Self::Pair,
            Self::ShortBatch,
            Self::LongBatch,
            Self::SmallRandom,
            Self::KmallocRandom,
            Self::TwoThreadsAged,
            Self::ProducerConsumer,
            Self::Lifetimes,
            Self::Realloc,
            Self::Trace,
        ];
        let actions = ACTIONS.map(|(name, cap_bytes)| Self::Actions { name, cap_bytes });
        others.into_iter().chain(actions)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Pair => "pair",
            Self::ShortBatch => "batch-512",
            Self::LongBatch => "batch-65536",
            Self::SmallRandom => "small-random",
            Self::KmallocRandom => "kmalloc-random",
            Self::Lifetimes => "mixed-lifetimes",
            Self::Realloc => "realloc-growth",
            Self::TwoThreadsAged => "two-threads-aged",
            Self::ProducerConsumer => "producer-consumer",
            Self::Trace => "trace",
            Self::Actions { name, .. } => name,
        }
    }

    /// The operations in a pass: pairs of an allocation and a free, or else reallocations or actions.
    pub fn operations(self, script: &Script) -> usize {
        match self {
            Self::LongBatch => 65_536,
            Self::TwoThreadsAged => 2 * PASS,
            Self::Trace => script.allocations(),
            _ => PASS,
        }
    }

    /// The time that `passes` take, without setting up or clearing away.
    pub fn time<A: GlobalAlloc + Sync>(self, heap: &A, script: &Script, passes: usize) -> Duration {
        let operations = passes * self.operations(script);
        with_client(heap, |heap| match self {
            Self::Pair => pairs(heap, operations),
            Self::ShortBatch => batches(heap, 512, operations),
            Self::LongBatch => batches(heap, 65_536, operations),
            Self::SmallRandom => small_random(heap, &mut |time| time(operations)),
            Self::KmallocRandom => kmalloc_random(heap, &mut |time| time(operations)),
            Self::Lifetimes => lifetimes(heap, &mut |time| time(operations)),
            Self::Realloc => growth(heap, operations),
            Self::TwoThreadsAged => threads::side_by_side(heap, operations),
            Self::ProducerConsumer => threads::producer_and_consumer(heap, operations),
            Self::Trace => script.time(heap, passes),
            Self::Actions { cap_bytes, .. } => random_actions(heap, cap_bytes, operations),
        })
    }
}

/// The time that `count` calls of `step` take.
#[inline(always)]
pub fn repeat(count: usize, mut step: impl FnMut()) -> Duration {
    let start = Instant::now();
    for _ in 0..count {
        step();
    }
    start.elapsed()
}

fn pairs(heap: &Client<'_, impl GlobalAlloc>, pairs: usize) -> Duration {
    let bytes = black_box(64);
    repeat(pairs, || heap.free(heap.alloc(bytes)))
}

/// Takes `depth` objects of 64 bytes, and frees them oldest first.
fn batches(heap: &Client<'_, impl GlobalAlloc>, depth: usize, pairs: usize) -> Duration {
    let (bytes, mut batch) = (black_box(64), empty_slots(depth));
    repeat(pairs / depth, || {
        batch.iter_mut().for_each(|slot| *slot = Some(heap.alloc(bytes)));
        batch.iter_mut().for_each(|slot| heap.clear(slot));
    })
}

/// Given a function that times any number of pairs, calls it as it pleases.
type Driver<'a> = &'a mut dyn FnMut(&mut dyn FnMut(usize) -> Duration) -> Duration;

/// Replaces a random one of the live objects. One copy of this code serves one thread and two, so
/// that their times can be compared.
#[inline(never)]
fn kmalloc_random(heap: &Client<'_, impl GlobalAlloc>, driver: Driver<'_>) -> Duration {
    churn(heap, driver, |bits| (bits % LIVE, Sizes::Kmalloc.bytes(bits)))
}

fn small_random(heap: &Client<'_, impl GlobalAlloc>, driver: Driver<'_>) -> Duration {
    churn(heap, driver, |bits| (bits % LIVE, Sizes::Small.bytes(bits)))
}

/// Seven objects in eight die within about 64 operations; the eighth lasts 500 times as long.
fn lifetimes(heap: &Client<'_, impl GlobalAlloc>, driver: Driver<'_>) -> Duration {
    let slot = |bits: usize| bits % if bits >> 61 == 0 { LIVE } else { 64 };
    churn(heap, driver, |bits| (slot(bits), Sizes::Mixed.bytes(bits)))
}

/// `choose` turns random bits into a slot and a size.
#[inline(always)]
fn churn(
    heap: &Client<'_, impl GlobalAlloc>,
    driver: Driver<'_>,
    choose: impl Fn(usize) -> (usize, usize),
) -> Duration {
    let (mut seeds, mut slots) = (Random::new(Random::SEED), empty_slots(LIVE));
    slots.iter_mut().for_each(|slot| heap.replace(slot, choose(seeds.bits()).1));
    let mut time_pairs = |pairs| {
        let (mut random, slots) = (seeds.fork(), &mut slots[..LIVE]);
        repeat(pairs, || {
            let (slot, bytes) = choose(random.bits());
            heap.replace(&mut slots[slot], bytes);
        })
    };
    // A heap that has only been filled is tidier than one in use.
    time_pairs(2 * LIVE);
    let time = driver(&mut time_pairs);
    slots.iter_mut().for_each(|slot| heap.clear(slot));
    time
}

/// Grows 64 buffers in turn by half, 16 times over: from 24 bytes to 15 KiB.
fn growth(heap: &Client<'_, impl GlobalAlloc>, reallocations: usize) -> Duration {
    let mut buffers = empty_slots(64);
    repeat(reallocations / (64 * 16), || {
        buffers.iter_mut().for_each(|slot| heap.replace(slot, 24));
        for _ in 0..16 {
            buffers.iter_mut().flatten().for_each(|buffer| heap.grow(buffer));
        }
        buffers.iter_mut().for_each(|slot| heap.clear(slot));
    })
}

fn random_actions(heap: &Client<'_, impl GlobalAlloc>, cap_bytes: usize, count: usize) -> Duration {
    let mut actions = Actions::new(heap);
    let mut act = || actions.steady(cap_bytes).expect("the heap is too small for the workload");
    // By the end of this, the objects that first filled the heap have been replaced.
    repeat(16 * LEAST_LIVE, &mut act);
    let time = repeat(count, act);
    actions.clear();
    time
}

pub fn empty_slots<'a>(count: usize) -> Vec<Option<Block<'a>>> {
    (0..count).map(|_| None).collect()
}

#[cfg(test)]
mod tests {
    use std::alloc::{Layout, System};
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    #[derive(Default)]
    struct Counting {
        calls: AtomicUsize,
        live_bytes: AtomicUsize,
    }

    // SAFETY: every call is passed on to the system's allocator.
    unsafe impl GlobalAlloc for Counting {
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            self.calls.fetch_add(1, Relaxed);
            self.live_bytes.fetch_add(layout.size(), Relaxed);
            // SAFETY: the caller keeps the same contract.
            unsafe { System.alloc(layout) }
        }

        unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
            self.live_bytes.fetch_sub(layout.size(), Relaxed);
            // SAFETY: the caller keeps the same contract.
            unsafe { System.dealloc(block, layout) }
        }
    }

    #[test]
    fn a_pass_does_the_operations_it_is_credited_with_and_leaks_nothing() {
        let script = Script::sample().unwrap();
        for workload in Workload::all() {
            let [one, two] = [1, 2].map(|passes| {
                let heap = Counting::default();
                workload.time(&heap, &script, passes);
                assert_eq!(heap.live_bytes.into_inner(), 0, "{workload:?}");
                heap.calls.into_inner()
            });
            if let Workload::Actions { .. } = workload {
                // Four actions in seven ask for memory.
                assert!((two - one).abs_diff(PASS * 4 / 7) < PASS / 40, "{workload:?}");
                continue;
            }
            let first_allocations = if workload == Workload::Realloc { PASS / 16 } else { 0 };
            assert_eq!(two - one - first_allocations, workload.operations(&script), "{workload:?}");
        }
    }
}
