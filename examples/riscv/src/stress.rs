//! Every hart, and its timer handler, swaps memory in and out of the same slots.
//!
//! So most memory is freed by a hart that did not allocate it. At first the slots want more than the
//! heap has, and harts reclaim from one another. Then they add the rest of RAM, piece by piece.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;
use quarry_mm::Platform;
use spin::Mutex;

use crate::hart::{self, MAX_HARTS};
use crate::item::{Item, Memory};
use crate::memory::HEAP;
use crate::platform::{Riscv, harts};
use crate::qemu::print_line;

/// Step `n` of hart `h` is seeded with `SEED + n * MAX_HARTS + h`.
const SEED: u64 = 0x5eed;

/// Each hart takes at least this many steps, and this many more in its timer handler.
const STEPS: usize = 10_000;
const TICKS: usize = 200;

/// Memory is added once this many requests have failed, in about this many pieces.
const FAILURES: usize = 40;
const PIECES: u64 = 24;
const STEPS_PER_PIECE: usize = 200;

static SLOTS: [Mutex<Option<Item>>; 256] = [const { Mutex::new(None) }; 256];

/// The memory that is still to be added.
static SPARE: Mutex<Vec<Range<u64>>> = Mutex::new(Vec::new());

/// How many harts have begun, have done their share, and have stopped.
static BEGUN: Count = Count::new();
static DONE: Count = Count::new();
static STOPPED: Count = Count::new();

static STEPS_OF: [Count; MAX_HARTS] = [const { Count::new() }; MAX_HARTS];
static TICKS_OF: [Count; MAX_HARTS] = [const { Count::new() }; MAX_HARTS];
static CROSSED: Count = Count::new();
static SPLIT: Count = Count::new();
static SHARED: Count = Count::new();
static FAILED: Count = Count::new();
static ADDED: Count = Count::new();

struct Count(AtomicUsize);

impl Count {
    const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    fn add(&self, more: usize) -> usize {
        self.0.fetch_add(more, SeqCst)
    }

    fn get(&self) -> usize {
        self.0.load(SeqCst)
    }

    fn is_every_hart(&self) -> bool {
        self.get() == Riscv::cpu_count()
    }
}

/// # Safety
///
/// The `spare` addresses are RAM that nothing uses, and they are whole frames.
pub unsafe fn prepare(spare: Vec<Range<u64>>) {
    let bytes: u64 = spare.iter().map(|run| run.end - run.start).sum();
    let piece = (bytes / PIECES).next_multiple_of(4096);
    let cut = |run: Range<u64>| {
        run.clone().step_by(piece as usize).map(move |start| start..run.end.min(start + piece))
    };
    let mut pieces = Vec::from_iter(spare.into_iter().flat_map(cut));
    Rng::with_seed(SEED).shuffle(&mut pieces);
    *SPARE.lock() = pieces;
}

/// This hart's part. It keeps going until every hart has done its share.
pub fn run() {
    BEGUN.add(1);
    hart::wait_until(|| BEGUN.is_every_hart());

    let (mut steps, ticks) = (0, &TICKS_OF[hart::id().index()]);
    while steps < STEPS || ticks.get() < TICKS || !SPARE.lock().is_empty() {
        step();
        steps += 1;
        if FAILED.get() >= FAILURES && (ADDED.get() == 0 || steps % STEPS_PER_PIECE == 0) {
            add_memory();
        }
    }
    DONE.add(1);
    while !DONE.is_every_hart() {
        step();
    }
    STOPPED.add(1);
}

/// The timer handler's part.
pub fn tick() {
    if BEGUN.is_every_hart() && !DONE.is_every_hart() && step() {
        TICKS_OF[hart::id().index()].add(1);
    }
}

/// Waits for the other harts, frees everything, and checks that each kind of step was taken.
pub fn finish() {
    hart::wait_until(|| STOPPED.is_every_hart());
    SLOTS.iter().filter_map(|slot| slot.lock().take()).for_each(|item| item.check());
    *SPARE.lock() = Vec::new();

    let total = |counts: &[Count]| harts().map(|hart| counts[hart.index()].get()).sum();
    print_line(format_args!("seed {SEED:#x}"));
    for (count, what) in [
        (total(&STEPS_OF), "steps"),
        (total(&TICKS_OF), "allocations in timer handlers"),
        (CROSSED.get(), "frees of another hart's memory"),
        (SPLIT.get(), "runs split"),
        (SHARED.get(), "handles cloned"),
        (FAILED.get(), "requests refused"),
        (ADDED.get(), "frames added meanwhile"),
    ] {
        print_line(format_args!("{count:9} {what}"));
        assert!(count > 0 || Riscv::cpu_count() == 1, "there were no {what}");
    }
}

/// Allocates an item and puts it in a slot. What was there is freed, or divided and put elsewhere.
/// Returns whether there was memory.
fn step() -> bool {
    let hart = hart::id().index();
    let random = &mut Rng::with_seed(SEED + (STEPS_OF[hart].add(1) * MAX_HARTS + hart) as u64);
    let new = Item::new(random);
    let had_memory = new.is_some();
    FAILED.add(usize::from(!had_memory));

    match swap(new, random) {
        Some(old) if random.u8(..3) == 0 => {
            let (first, second) = old.divide(random);
            match second.as_ref().map(|item| &item.memory) {
                Some(Memory::Run(_)) => _ = SPLIT.add(1),
                Some(Memory::Shared(_)) => _ = SHARED.add(1),
                _ => {}
            }
            free(swap(Some(first), random));
            free(swap(second, random));
        }
        old => free(old),
    }
    had_memory
}

/// A handler must not wait for the code that it interrupted, so a busy slot gives `item` back.
fn swap(mut item: Option<Item>, random: &mut Rng) -> Option<Item> {
    if let Some(mut slot) = SLOTS[random.usize(..SLOTS.len())].try_lock() {
        core::mem::swap(&mut *slot, &mut item);
    }
    item.inspect(Item::check)
}

fn free(item: Option<Item>) {
    CROSSED.add(usize::from(item.is_some_and(|item| item.maker != hart::id())));
}

fn add_memory() {
    let Some(piece) = SPARE.lock().pop() else { return };
    // SAFETY: by the contract of `prepare`, and each piece is taken once.
    ADDED.add(unsafe { HEAP.pages().add_memory(piece) }.expect("the memory is new"));
}
