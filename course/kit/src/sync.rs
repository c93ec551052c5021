//! The two ways to share data between CPUs and with interrupt handlers.

use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::AtomicBool;

use crate::CPUS;
use crate::machine::{self, Masked};

/// A spin lock. Interrupts are masked while it is held, so their handlers may take it too.
pub struct Lock<T> {
    held: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: `held` admits one user at a time.
unsafe impl<T: Send> Sync for Lock<T> {}

impl<T> Lock<T> {
    /// A lock that nobody holds.
    pub const fn new(value: T) -> Self {
        Self { held: AtomicBool::new(false), value: UnsafeCell::new(value) }
    }

    /// Waits for the lock, and holds it until the guard is dropped. Drop guards in reverse order:
    /// the first one unmasks interrupts again.
    pub fn lock(&self) -> Guard<'_, T> {
        let _masked = Masked::new();
        machine::acquire(&self.held);
        Guard { lock: self, _masked }
    }
}

/// Access to what a [`Lock`] protects.
pub struct Guard<'a, T> {
    lock: &'a Lock<T>,
    _masked: Masked,
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this guard holds the lock.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard holds the lock.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    fn drop(&mut self) {
        machine::release(&self.lock.held);
    }
}

/// A value for each CPU, which only that CPU can reach, and so without a lock.
pub struct PerCpu<T>([Slot<T>; CPUS]);

/// Aligned so that no two CPUs write to the same cache line.
#[repr(align(64))]
struct Slot<T> {
    in_use: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: `in_use` admits one user to a slot at a time.
unsafe impl<T: Send> Sync for PerCpu<T> {}

impl<T> PerCpu<T> {
    /// Calls `make` once for each CPU.
    pub fn new(make: impl Fn() -> T) -> Self {
        Self(core::array::from_fn(|_| Slot { in_use: false.into(), value: make().into() }))
    }

    /// Runs `work` on this CPU's value, with interrupts masked. Once it has returned, a handler may
    /// change the value, or the task may be moved to another CPU.
    #[inline]
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        let _masked = Masked::new();
        let slot = &self.0[machine::cpu()];
        assert!(
            !machine::claim(&slot.in_use),
            "`with` was called inside `with` on the same PerCpu"
        );
        // SAFETY: the slot was not in use, and now it is ours.
        let result = work(unsafe { &mut *slot.value.get() });
        machine::unclaim(&slot.in_use);
        result
    }
}
