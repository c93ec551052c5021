//! The processor's synchronisation primitives. A build for loom has `loom.rs` in place of this file.

pub(super) use core::cell::UnsafeCell;
pub(super) use core::hint::spin_loop;
pub(super) use core::sync::atomic::AtomicBool;
pub(crate) use core::sync::atomic::{AtomicPtr, AtomicUsize, fence};

pub(super) use spin::mutex::{SpinMutex, SpinMutexGuard};

/// Calls `work` with a pointer to the contents of `cell`.
#[inline]
pub(super) fn with_pointer<T, R>(cell: &UnsafeCell<T>, work: impl FnOnce(*mut T) -> R) -> R {
    work(cell.get())
}
