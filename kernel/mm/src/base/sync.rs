//! Masked sections and locks. The lock order is in the crate's documentation.
//!
//! All data that a handler or another task could also reach is in a [`SpinLock`] or a [`CpuCell`]. So
//! those two are where [re-entry is checked](Platform::CHECK_REENTRY), on a platform that asks for it.
//!
//! In a build for loom the cell, the mutex and the atomics named here are loom's, so its models run
//! the allocators' real code.

use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::primitives::{
    AtomicBool, SpinMutex, SpinMutexGuard, UnsafeCell, spin_loop, with_pointer,
};
#[cfg_attr(not(feature = "deferred"), expect(unused_imports))]
pub(crate) use super::primitives::{AtomicPtr, AtomicUsize, fence};
use crate::{CannotWait, CpuId, Platform};

/// With one CPU, whoever holds what the caller needs has been interrupted by the caller, and cannot
/// finish until the caller returns.
#[cold]
#[inline(never)]
fn stop_for_reentry() -> ! {
    panic!(
        "quarry-mm was re-entered: an interrupt handler, a preempting task or a second CPU used the \
         allocators in the middle of another call. Have it mask interrupts with `SingleCpu<I>`, where `I` \
         is `X86_64`, `Aarch64`, `RiscvSupervisor` or `RiscvMachine` from `quarry_mm::interrupts`, or \
         your own `Interrupts`. For several CPUs, implement `Platform`."
    )
}

/// Proof that nothing else runs on this CPU, so that its data is the holder's alone.
/// Guards are dropped in the reverse of the order they were made in.
pub(crate) struct Pinned<P: Platform, const FOR_HIT: bool> {
    state: P::IrqState,
    stays_on_cpu: PhantomData<*const ()>,
}

/// Interrupts are masked.
pub(crate) type Masked<P> = Pinned<P, false>;

/// The CPU is [in a hit](Platform::begin_hit). The holder takes no lock and calls no hook.
pub(crate) type Hit<P> = Pinned<P, true>;

impl<P: Platform, const FOR_HIT: bool> Pinned<P, FOR_HIT> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self {
            state: if FOR_HIT { P::begin_hit() } else { P::irq_save() },
            stays_on_cpu: PhantomData,
        }
    }

    #[inline]
    pub(crate) fn cpu(&self) -> CpuId {
        P::cpu()
    }
}

impl<P: Platform, const FOR_HIT: bool> Drop for Pinned<P, FOR_HIT> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the state is this guard's own, and guards nest.
        unsafe { if FOR_HIT { P::end_hit(self.state) } else { P::irq_restore(self.state) } }
    }
}

/// Data that only one CPU touches, and only while it is [`Pinned`].
///
/// On a platform that checks for re-entry, other code may run between two calls of [`with`](Self::with)
/// even though the CPU is pinned. So each call must leave the data consistent, and must not rely on what
/// an earlier call read.
#[derive(Default)]
pub(crate) struct CpuCell<T> {
    data: UnsafeCell<T>,
    /// Not zero during `with`, if re-entry is checked. RISC-V cannot swap a narrower integer.
    in_use: AtomicU32,
}

// SAFETY: `with` admits one user at a time.
unsafe impl<T: Send> Sync for CpuCell<T> {}

impl<T> CpuCell<T> {
    /// # Safety
    ///
    /// The cell is the pinned CPU's, and `work` does not enter it again.
    #[inline]
    pub(crate) unsafe fn with<P: Platform, R, const FOR_HIT: bool>(
        &self,
        _: &Pinned<P, FOR_HIT>,
        work: impl FnOnce(&mut T) -> R,
    ) -> R {
        // A load and then a store would not do: a task can be preempted between the two.
        if P::CHECK_REENTRY && self.in_use.swap(1, Acquire) != 0 {
            stop_for_reentry();
        }
        // SAFETY: nothing else on this CPU is using the data, and no other CPU ever does.
        let result = with_pointer(&self.data, |data| work(unsafe { &mut *data }));
        if P::CHECK_REENTRY {
            self.in_use.store(0, Release);
        }
        result
    }
}

/// A spin lock held with interrupts masked, so that a handler never spins on a lock that the code
/// it interrupted holds.
pub(crate) struct SpinLock<T, P> {
    inner: SpinMutex<T>,
    platform: PhantomData<fn() -> P>,
}

/// The guard of a [`SpinLock`].
pub(crate) struct Locked<'a, T, P: Platform> {
    // Fields drop in this order: the lock is released before interrupts return.
    data: SpinMutexGuard<'a, T>,
    _masked: Masked<P>,
}

impl<T, P: Platform> SpinLock<T, P> {
    #[cfg(not(all(loom, feature = "loom")))]
    pub(crate) const fn new(data: T) -> Self {
        Self { inner: SpinMutex::new(data), platform: PhantomData }
    }

    #[cfg(all(loom, feature = "loom"))]
    pub(crate) fn new(data: T) -> Self {
        Self { inner: SpinMutex::new(data), platform: PhantomData }
    }

    #[inline]
    pub(crate) fn lock(&self) -> Locked<'_, T, P> {
        if P::CHECK_REENTRY {
            return self.try_lock().unwrap_or_else(|| stop_for_reentry());
        }
        let masked = Masked::new();
        Locked { data: self.inner.lock(), _masked: masked }
    }

    #[inline]
    pub(crate) fn try_lock(&self) -> Option<Locked<'_, T, P>> {
        let masked = Masked::new();
        Some(Locked { data: self.inner.try_lock()?, _masked: masked })
    }
}

impl<T, P: Platform> Deref for Locked<'_, T, P> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.data
    }
}

impl<T, P: Platform> DerefMut for Locked<'_, T, P> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.data
    }
}

/// A lock held by a task with interrupts on, so that its holder may make cross-CPU calls and be
/// preempted. It knows its holder, and refuses a second entry instead of deadlocking.
pub(crate) struct TaskLock<P> {
    held: AtomicBool,
    /// Whoever took the lock last.
    holder: SpinLock<Holder, P>,
}

struct Holder {
    task: u64,
    /// The holder's CPU, if the holder used [`lock_masked`](TaskLock::lock_masked).
    pinned_to: Option<CpuId>,
}

/// The guard of a [`TaskLock`].
pub(crate) struct TaskLocked<'a>(&'a AtomicBool);

impl<P: Platform> TaskLock<P> {
    pub(crate) fn new() -> Self {
        Self {
            held: AtomicBool::new(false),
            holder: SpinLock::new(Holder { task: 0, pinned_to: None }),
        }
    }

    pub(crate) fn is_held_by(&self, task: u64) -> bool {
        let holder = self.holder.lock();
        self.held.load(Relaxed) && holder.task == task
    }

    /// Whether the lock is held through [`lock_masked`](Self::lock_masked).
    pub(crate) fn is_held_masked(&self) -> bool {
        let holder = self.holder.lock();
        self.held.load(Relaxed) && holder.pinned_to.is_some()
    }

    pub(crate) fn lock(&self) -> Result<TaskLocked<'_>, CannotWait> {
        if !P::can_wait() {
            return Err(CannotWait);
        }
        loop {
            if let Some(locked) = self.try_lock() {
                return Ok(locked);
            }
            if self.is_held_by(P::task()) {
                return Err(CannotWait);
            }

            // This loop leaves interrupts on, so that this CPU answers the holder's cross-CPU calls.
            while self.held.load(Relaxed) {
                P::relax();
            }
        }
    }

    /// A second guard for the lock's holder, who must not drop both.
    pub(crate) fn as_locked(&self) -> TaskLocked<'_> {
        TaskLocked(&self.held)
    }

    /// Takes the lock if it is free, in any context.
    pub(crate) fn try_lock(&self) -> Option<TaskLocked<'_>> {
        self.try_lock_as(Holder { task: P::task(), pinned_to: None })
    }

    /// As [`lock_masked`](Self::lock_masked), but it fails at once if the lock is held.
    pub(crate) fn try_lock_masked(&self) -> Option<TaskLocked<'_>> {
        self.try_lock_as(Holder { task: P::task(), pinned_to: Some(P::cpu()) })
    }

    fn try_lock_as(&self, new: Holder) -> Option<TaskLocked<'_>> {
        let mut holder = self.holder.lock();
        self.held.compare_exchange(false, true, Acquire, Relaxed).is_ok().then(|| {
            *holder = new;
            TaskLocked(&self.held)
        })
    }

    /// Takes the lock for a caller that has masked interrupts, and that runs none of the kernel's code while
    /// it holds the lock. It spins only for another such holder on another CPU. Any other holder may need
    /// this CPU, or a lock that the caller holds, in order to finish, so the call fails.
    pub(crate) fn lock_masked(&self) -> Result<TaskLocked<'_>, CannotWait> {
        loop {
            if let Some(locked) = self.try_lock_masked() {
                return Ok(locked);
            }
            let holder = self.holder.lock();
            if self.held.load(Relaxed) && holder.pinned_to.is_none_or(|cpu| cpu == P::cpu()) {
                return Err(CannotWait);
            }
            drop(holder);
            spin_loop();
        }
    }
}

impl Drop for TaskLocked<'_> {
    fn drop(&mut self) {
        self.0.store(false, Release);
    }
}
