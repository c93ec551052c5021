//! Mistakes that the kernel reports, with a backtrace, and does not survive.

use core::hint::black_box;

use super::Bug;
use crate::demo::Error;
use crate::task;

pub(super) const BUGS: &[Bug] = &[
    Bug::new("stack-overflow", "recurse until the stack meets its guard page", || {
        in_task(|| descend(0))
    }),
    Bug::new("panic", "index past the end of a slice", || {
        in_task(|| black_box(element(&[1, 2, 3], black_box(3))))
    }),
];

fn in_task(body: fn() -> usize) -> Result<(), Error> {
    drop(task::spawn("careless", body).map_err(Error::new)?);
    Err(Error::new("the mistake was not caught"))
}

fn descend(depth: usize) -> usize {
    if black_box(true) { black_box(descend(depth + 1)) + depth } else { 0 }
}

#[inline(never)]
fn element(numbers: &[usize], index: usize) -> usize {
    numbers[index]
}
