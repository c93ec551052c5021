//! The machine, as the grader simulates it: one thread plays every CPU in turn, so a race happens
//! the same way every time.
//!
//! The grader watches every memory access of the code that is compiled with a lab. The functions
//! here are `#[inline(never)]` so that their own accesses are not taken for the lab's.

extern crate std;

use core::cell::Cell;
use core::marker::PhantomData;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;
use core::{fmt, ptr};

/// A use of [`Lock`](crate::Lock) or [`PerCpu`](crate::PerCpu), which the grader is told of. A lock
/// or a CPU's value is identified by its address.
#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    /// Interrupts are on, and are about to be masked.
    Mask,
    /// Interrupts are on again.
    Unmask,
    /// The grader returns once the caller has the lock.
    Lock(usize),
    Unlock(usize),
    EnterWith(usize),
    LeaveWith(usize),
}

std::thread_local! {
    pub static DIRECT_MAP: Cell<*mut u8> = const { Cell::new(ptr::null_mut()) };
    pub static CPU: Cell<usize> = const { Cell::new(0) };
    /// How many guards are keeping this CPU's interrupts masked.
    pub static MASKS: Cell<usize> = const { Cell::new(0) };
    pub static ON_OPERATION: Cell<fn(Operation)> = const { Cell::new(|_| {}) };
    pub static ON_PRINT: Cell<fn(fmt::Arguments)> = const { Cell::new(|_| {}) };
}

pub const OUT_OF_ORDER: &str = "A guard was dropped before one that was taken after it. That unmasks \
                                interrupts with a lock held, and a handler could wait on it for ever.";

pub(crate) struct Masked {
    is_outermost: bool,
    _stays_on_cpu: PhantomData<*const ()>,
}

impl Masked {
    #[inline(never)]
    pub(crate) fn new() -> Self {
        let is_outermost = MASKS.get() == 0;
        if is_outermost {
            ON_OPERATION.get()(Operation::Mask);
        }
        MASKS.set(MASKS.get() + 1);
        Self { is_outermost, _stays_on_cpu: PhantomData }
    }
}

impl Drop for Masked {
    #[inline(never)]
    fn drop(&mut self) {
        MASKS.set(MASKS.get() - 1);
        assert!(!self.is_outermost || MASKS.get() == 0, "{OUT_OF_ORDER}");
        if self.is_outermost {
            ON_OPERATION.get()(Operation::Unmask);
        }
    }
}

#[inline(never)]
pub fn direct_map() -> *mut u8 {
    DIRECT_MAP.get()
}

#[inline(never)]
pub(crate) fn cpu() -> usize {
    CPU.get()
}

#[inline(never)]
pub(crate) fn acquire(held: &AtomicBool) {
    ON_OPERATION.get()(Operation::Lock(ptr::from_ref(held).addr()));
}

#[inline(never)]
pub(crate) fn release(held: &AtomicBool) {
    ON_OPERATION.get()(Operation::Unlock(ptr::from_ref(held).addr()));
}

#[inline(never)]
pub(crate) fn claim(flag: &AtomicBool) -> bool {
    ON_OPERATION.get()(Operation::EnterWith(ptr::from_ref(flag).addr()));
    flag.swap(true, Relaxed)
}

#[inline(never)]
pub(crate) fn unclaim(flag: &AtomicBool) {
    flag.store(false, Relaxed);
    ON_OPERATION.get()(Operation::LeaveWith(ptr::from_ref(flag).addr()));
}

#[inline(never)]
pub fn print(line: fmt::Arguments) {
    ON_PRINT.get()(line);
}
