//! loom's primitives, under the same names as in `primitives.rs`.

use core::sync::atomic::Ordering::Relaxed;

pub(super) use loom::cell::UnsafeCell;
pub(super) use loom::hint::spin_loop;
use loom::sync::Mutex;
pub(super) use loom::sync::MutexGuard as SpinMutexGuard;
pub(super) use loom::sync::atomic::AtomicBool;
pub(crate) use loom::sync::atomic::{AtomicPtr, AtomicUsize, fence};

/// Calls `work` with a pointer to the contents of `cell`, and has loom check that the access is exclusive.
pub(super) fn with_pointer<T, R>(cell: &UnsafeCell<T>, work: impl FnOnce(*mut T) -> R) -> R {
    cell.with_mut(work)
}

/// It blocks where the real one spins, so that loom reports a deadlock as one.
pub(super) struct SpinMutex<T> {
    inner: Mutex<T>,
    /// loom switches threads only at its own operations. Without one inside the lock, `try_lock`
    /// would never find it held.
    pause: AtomicUsize,
}

impl<T> SpinMutex<T> {
    pub(super) fn new(data: T) -> Self {
        Self { inner: Mutex::new(data), pause: AtomicUsize::new(0) }
    }

    pub(super) fn lock(&self) -> SpinMutexGuard<'_, T> {
        self.inner.lock().expect("a panic ends the model")
    }

    pub(super) fn try_lock(&self) -> Option<SpinMutexGuard<'_, T>> {
        self.pause.fetch_add(1, Relaxed);
        self.inner.try_lock().ok().inspect(|_| _ = self.pause.fetch_add(1, Relaxed))
    }
}
