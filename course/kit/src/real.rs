//! The machine, as the kernel sees it.

use core::fmt;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

pub use quarry_kernel::base::irq::Masked;

#[inline]
pub fn direct_map() -> *mut u8 {
    quarry_kernel::base::layout::direct_map(0).as_ptr()
}

#[inline]
pub(crate) fn cpu() -> usize {
    quarry_kernel::base::cpu::id().index()
}

#[inline]
pub(crate) fn acquire(held: &AtomicBool) {
    while held.swap(true, Acquire) {
        while held.load(Relaxed) {
            core::hint::spin_loop();
        }
    }
}

#[inline]
pub(crate) fn release(held: &AtomicBool) {
    held.store(false, Release);
}

/// Sets a flag that only this CPU uses, with interrupts masked, and says whether it was set.
#[inline]
pub(crate) fn claim(flag: &AtomicBool) -> bool {
    let was_set = flag.load(Relaxed);
    flag.store(true, Relaxed);
    was_set
}

#[inline]
pub(crate) fn unclaim(flag: &AtomicBool) {
    flag.store(false, Release);
}

/// Does nothing: the kernel allocates far too often for a line each time.
#[inline]
pub fn print(_line: fmt::Arguments) {}
