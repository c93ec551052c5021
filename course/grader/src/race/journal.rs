//! An undo log of writes to memory. It lets thousands of interleavings start from one state in one
//! process: a `fork` for each would take too long.

use std::cell::{Cell, RefCell};
use std::ptr;

use crate::meter;

/// A call that makes this many writes has hung, and would soon fill the host's memory.
const MAX_WRITES: usize = 1 << 22;

#[derive(Default)]
struct Journal {
    /// The address and length of each write, oldest first.
    writes: Vec<(*mut u8, usize)>,
    /// What those addresses held before.
    old_bytes: Vec<u8>,
}

thread_local! {
    static JOURNAL: RefCell<Journal> = RefCell::default();
    static WRITES_IN_CALL: Cell<usize> = const { Cell::new(0) };
}

/// Notes that a new call of the learner's is starting.
pub fn start_call() {
    WRITES_IN_CALL.set(0);
}

/// Notes what the `bytes` at `address` hold, before they are written. A bad address causes the same
/// segfault that the write would.
///
/// The memory must still exist when the journal is rolled back, so it cannot be on a stack.
#[inline]
pub fn save(address: *mut u8, bytes: usize) {
    if WRITES_IN_CALL.replace(WRITES_IN_CALL.get() + 1) == MAX_WRITES {
        meter::hang();
    }
    JOURNAL.with_borrow_mut(|Journal { writes, old_bytes }| {
        old_bytes.reserve(bytes);
        // SAFETY: there is room for the bytes, and the caller is about to write to their source.
        unsafe {
            ptr::copy_nonoverlapping(address, old_bytes.as_mut_ptr().add(old_bytes.len()), bytes);
            old_bytes.set_len(old_bytes.len() + bytes);
        }
        writes.push((address, bytes));
    });
}

/// Sets a variable of the grader's own, so that the change is undone with the learner's.
pub fn set<T: Copy>(cell: &Cell<T>, value: T) {
    save(cell.as_ptr().cast(), size_of::<T>());
    cell.set(value);
}

/// Runs `code`, and then undoes every write that was saved meanwhile.
pub fn and_undo<R>(code: impl FnOnce() -> R) -> R {
    let kept = JOURNAL.with_borrow(|journal| journal.writes.len());
    let result = code();
    JOURNAL.with_borrow_mut(|Journal { writes, old_bytes }| {
        for (address, bytes) in writes.drain(kept..).rev() {
            let start = old_bytes.len() - bytes;
            // SAFETY: the memory was written when it was saved, and it still exists.
            unsafe { ptr::copy_nonoverlapping(old_bytes[start..].as_ptr(), address, bytes) };
            old_bytes.truncate(start);
        }
    });
    result
}
