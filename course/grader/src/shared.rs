//! A variable that a trial's process can set, and that the grader can read even after a crash.

use std::cell::Cell;
use std::ptr;

/// Makes such a variable. It is never freed.
pub fn variable<T: Copy>(value: T) -> &'static Cell<T> {
    let (access, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    // SAFETY: without `MAP_FIXED` this replaces nothing.
    let start = unsafe { libc::mmap(ptr::null_mut(), size_of::<T>(), access, flags, -1, 0) };
    assert!(start != libc::MAP_FAILED, "no memory to share with a trial");
    let cell = start.cast::<Cell<T>>();
    // SAFETY: the mapping is large enough, is aligned to a page and lasts for ever. The grader waits
    // while a trial runs, so one process uses it at a time.
    unsafe {
        cell.write(Cell::new(value));
        &*cell
    }
}
