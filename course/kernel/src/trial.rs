//! Real work for the heap, from every CPU's tasks and timer handler at once.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;

use quarry_kernel::base::cpu;
use quarry_kernel::base::sync::IrqLock;
use quarry_kernel::demo::stress;
use quarry_kernel::sched::timer;
use quarry_kernel::{println, task};

use crate::global::ALLOCATIONS;

/// The work goes on until every CPU has made this many allocations in tasks, and in handlers.
const ENOUGH: [usize; 2] = [20_000, 1_000];
const TICK: Duration = Duration::from_micros(400);

/// A vector that counts up from its first element, and the CPU that made it.
type Parcel = (Vec<usize>, cpu::CpuId);

static SHELVES: [IrqLock<Option<Parcel>>; 61] = [const { IrqLock::new(None) }; _];
static TURN: AtomicUsize = AtomicUsize::new(0);
static REMOTE_FREES: AtomicUsize = AtomicUsize::new(0);

/// Grows a vector, leaves it on a shelf, and checks and frees the one that was there.
fn swap_parcel() {
    let turn = TURN.fetch_add(1, Relaxed);
    let mut words = Vec::new();
    (0..=(turn % 701) >> (turn % 8)).for_each(|index| words.push(turn + index));
    let Some((old, maker)) = SHELVES[turn % SHELVES.len()].lock().replace((words, cpu::id()))
    else {
        return;
    };
    let is_intact = old.iter().enumerate().all(|(index, &word)| word == old[0].wrapping_add(index));
    assert!(is_intact, "a Vec at {:p} changed while it was in use", old.as_ptr());
    REMOTE_FREES.fetch_add(usize::from(maker != cpu::id()), Relaxed);
}

/// Fills a map with enough boxes to overflow the magazines and the depot, and checks them.
fn fill_map(salt: usize) {
    let map = BTreeMap::from_iter((0..600).map(|key| (key, Box::new([key ^ salt; 5]))));
    for (key, value) in map {
        assert!(*value == [key ^ salt; 5], "a Box at {value:p} changed while it was in use");
    }
}

pub fn run() {
    let counts =
        || ALLOCATIONS[..cpu::count()].iter().map(|n| n.each_ref().map(|n| n.load(Relaxed)));
    let work = |index| {
        while counts().any(|counts| counts[0] < ENOUGH[0] || counts[1] < ENOUGH[1]) {
            fill_map(index << 32);
            (0..100).for_each(|_| swap_parcel());
        }
    };
    let in_handler = || (0..4).for_each(|_| swap_parcel());
    timer::with_hook(TICK, in_handler, || task::parallel("labs", cpu::count() + 2, work))
        .expect("the tasks start");

    // Quarry's own stress test adds odd sizes and alignments.
    let mut options = stress::Options::default();
    options.operations = 40_000;
    if let Err(error) = stress::run(options) {
        panic!("{error}");
    }

    for (cpu, [tasks, handlers]) in counts().enumerate() {
        println!(
            "course: CPU {cpu} made {tasks} allocations in tasks and {handlers} in interrupt handlers."
        );
    }
    println!(
        "course: {} vectors were freed on another CPU. No block was damaged.",
        REMOTE_FREES.load(Relaxed)
    );
}
