//! The kernel's one kind of lock.

use core::ops::{Deref, DerefMut};

use spin::mutex::{SpinMutex, SpinMutexGuard};

use super::irq;

/// A spin lock that masks interrupts while it is held, so a handler may take it too and its
/// holder is never preempted.
pub struct IrqLock<T>(SpinMutex<T>);

/// Access to what an [`IrqLock`] protects.
pub struct IrqLockGuard<'a, T> {
    // Fields drop in order: the lock is released before interrupts come back.
    guard: SpinMutexGuard<'a, T>,
    _masked: irq::Masked,
}

impl<T> IrqLock<T> {
    /// An unlocked lock.
    pub const fn new(value: T) -> Self {
        Self(SpinMutex::new(value))
    }

    /// Spins until the lock is free.
    pub fn lock(&self) -> IrqLockGuard<'_, T> {
        let _masked = irq::Masked::new();
        IrqLockGuard { guard: self.0.lock(), _masked }
    }

    /// Frees the lock from under its holder.
    ///
    /// # Safety
    /// If there is a holder, it never runs again.
    pub(crate) unsafe fn force_unlock(&self) {
        // SAFETY: the same contract.
        unsafe { self.0.force_unlock() }
    }
}

impl<T> Deref for IrqLockGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.guard
    }
}

impl<T> DerefMut for IrqLockGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.guard
    }
}
