//! Counting the basic blocks that a lab runs. The count is the grader's only clock: it measures
//! costs, finds hangs and limits searches, and it is the same on every run.

use std::cell::Cell;
use std::ptr;

use crate::race::schedule;
use crate::trial::fail;

/// Copying this many bytes counts as one block, as it is about one turn of `memcpy`'s loop.
const BYTES_PER_BLOCK: usize = 32;

struct Meter {
    blocks: Cell<u64>,
    /// How many blocks one call may run, and the count at which the running call has done so.
    call_limit: Cell<u64>,
    deadline: Cell<u64>,
    /// A hash of the blocks that have run since [`take_path`].
    path: Cell<u64>,
    /// A block has been covered if its guard holds this number.
    generation: Cell<u32>,
    newly_covered: Cell<bool>,
}

thread_local! {
    static METER: Meter = const {
        Meter {
            blocks: Cell::new(0),
            call_limit: Cell::new(0),
            deadline: Cell::new(u64::MAX),
            path: Cell::new(0),
            generation: Cell::new(0),
            newly_covered: Cell::new(false),
        }
    };
}

/// Counts a block. `guard` is a variable that the compiler has set aside for that block.
#[inline]
pub fn enter_block(guard: &mut u32) {
    METER.with(|meter| {
        meter.blocks.update(|blocks| blocks + 1);
        let block = ptr::from_mut(guard).addr() as u64;
        meter.path.update(|path| (path.rotate_left(5) ^ block).wrapping_mul(0x517c_c1b7_2722_0a95));
        if *guard != meter.generation.get() {
            *guard = meter.generation.get();
            meter.newly_covered.set(true);
        }
        if meter.blocks.get() > meter.deadline.get() {
            hang();
        }
    });
}

/// Ends the trial, as the running call will not return.
#[cold]
pub fn hang() -> ! {
    schedule::require_not_spinning();
    let advice = "Look for a loop that makes no progress, or a list that leads back to itself.";
    fail(
        "hang",
        0..0,
        format_args!("The last call ran millions of basic blocks and did not return. {advice}"),
    )
}

/// Counts a copy or a fill.
#[inline]
pub fn copy(bytes: usize) {
    METER.with(|meter| meter.blocks.update(|blocks| blocks + (bytes / BYTES_PER_BLOCK) as u64));
}

/// How many blocks this thread has run.
pub fn blocks() -> u64 {
    METER.with(|meter| meter.blocks.get())
}

/// Lets each call run `blocks` more before it is taken to hang.
pub fn allow(blocks: u64) {
    METER.with(|meter| meter.call_limit.update(|limit| limit + blocks));
}

/// Runs one call of the learner's code, which may not take for ever.
pub fn learner<R>(code: impl FnOnce() -> R) -> R {
    METER.with(|meter| meter.deadline.set(meter.blocks.get() + meter.call_limit.get()));
    code()
}

/// A number that identifies the blocks that have run since the last call of this function.
pub fn take_path() -> u64 {
    METER.with(|meter| meter.path.take())
}

/// Makes every block count as one that has never run.
pub fn forget_coverage() {
    METER.with(|meter| meter.generation.update(|generation| generation + 1));
}

/// Runs `code`, and says whether it ran a block for the first time.
pub fn covers_more(code: impl FnOnce()) -> bool {
    METER.with(|meter| meter.newly_covered.set(false));
    code();
    METER.with(|meter| meter.newly_covered.get())
}
