//! The table that turns a task's number back into its thread.
//!
//! Task 3005 is the fourth to have had slot 5, so a number finds its slot without a search.

use quarry_mm::handle::{Handle, HandleTable};

use super::thread::{Name, Thread};
use crate::base::sync::IrqLock;

/// The most tasks there can be at once. A round number, so that ids are easy to read.
pub const MAX_TASKS: usize = 1000;
const REMEMBERED: usize = 128;

static TABLE: IrqLock<HandleTable<&'static Thread, MAX_TASKS>> = IrqLock::new(HandleTable::new());
/// An object often outlives the task that allocated it, so the last few names to leave are kept,
/// with a count of all that have.
static DEPARTED: IrqLock<([(u64, Name); REMEMBERED], usize)> =
    IrqLock::new(([(0, Name::new_const()); REMEMBERED], 0));

fn handle(number: u64) -> Handle {
    let (before, slots) = (number.wrapping_sub(1), MAX_TASKS as u64);
    Handle::from_bits((before / slots) << u32::BITS | (before % slots))
}

/// Gives `thread` its number, unless the table is full. It must be removed before it is freed.
pub fn insert(thread: &'static Thread) -> Option<()> {
    let mut table = TABLE.lock();
    let handle = table.insert(thread).ok()?;
    let earlier = u64::from(handle.generation()) * MAX_TASKS as u64;
    thread.number.set(earlier + handle.index() as u64 + 1);
    Some(())
}

pub fn remove(thread: &Thread) {
    let (names, count) = &mut *DEPARTED.lock();
    names[*count % REMEMBERED] = (thread.number.get(), thread.name);
    *count += 1;
    TABLE.lock().remove(handle(thread.number.get()));
}

/// Calls `f` on the thread with this number, if there is one.
pub fn with_number<R>(number: u64, f: impl FnOnce(&Thread) -> R) -> Option<R> {
    let table = TABLE.lock();
    table.get(handle(number)).filter(|thread| thread.number.get() == number).map(|it| f(it))
}

/// Calls `f` on each thread in turn. No lock is held between them.
pub fn map<R>(f: fn(&Thread) -> R) -> impl Iterator<Item = R> {
    (0..MAX_TASKS).filter_map(move |slot| TABLE.lock().at(slot).map(|thread| f(thread)))
}

/// The name of the task with this number, unless it ended long ago.
pub fn name_of(number: u64) -> Option<Name> {
    let departed = || DEPARTED.lock().0.iter().find(|task| task.0 == number).map(|task| task.1);
    with_number(number, |thread| thread.name).or_else(departed).filter(|_| number != 0)
}
