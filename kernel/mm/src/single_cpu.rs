//! A ready-made platform for kernels with one CPU.

use core::marker::PhantomData;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

use crate::{CpuId, Platform};

/// The [`Platform`] of a kernel that runs on one CPU. Memory is taken to be identity-mapped, unless
/// [`Ram::mapped_at`](crate::memmap::Ram::mapped_at) says otherwise.
///
/// By default it masks nothing, which suits a kernel where nothing that allocates can interrupt an
/// allocation. If handlers allocate or tasks are preempted, give it your [`Interrupts`]. Whoever
/// starts an allocator on it, which is `unsafe`, vouches for both.
///
/// It cannot tell tasks apart, so a request that finds a preempted task in the middle of reclaim
/// fails rather than waits for it.
#[derive(Debug)]
pub struct SingleCpu<I = NoInterrupts>(PhantomData<I>);

/// A CPU's interrupt flag.
///
/// # Safety
///
/// While interrupts are disabled, nothing else that uses the allocators runs.
pub unsafe trait Interrupts: 'static {
    /// Whether interrupts are enabled.
    fn are_enabled() -> bool;

    /// Disables interrupts.
    fn disable();

    /// Enables interrupts.
    ///
    /// # Safety
    ///
    /// They were enabled before the matching [`disable`](Self::disable).
    unsafe fn enable();
}

/// For a kernel whose allocations are never interrupted by others.
#[derive(Debug)]
pub enum NoInterrupts {}

// SAFETY: whoever starts an allocator on `SingleCpu` vouches for it.
unsafe impl Interrupts for NoInterrupts {
    fn are_enabled() -> bool {
        true
    }

    fn disable() {}

    unsafe fn enable() {}
}

// SAFETY: with one CPU, disabling interrupts shuts out everything else. Whoever starts an allocator
// vouches that there is only one, and for the direct map.
unsafe impl<I: Interrupts> Platform for SingleCpu<I> {
    type IrqState = bool;

    #[inline]
    fn irq_save() -> bool {
        let were_enabled = I::are_enabled();
        I::disable();
        compiler_fence(SeqCst);
        were_enabled
    }

    #[inline]
    unsafe fn irq_restore(were_enabled: bool) {
        compiler_fence(SeqCst);
        if were_enabled {
            // SAFETY: they were.
            unsafe { I::enable() }
        }
    }

    #[inline]
    fn cpu() -> CpuId {
        CpuId::new(0)
    }

    fn cpu_count() -> usize {
        1
    }

    fn direct_map() -> *mut u8 {
        core::ptr::null_mut()
    }

    fn can_wait() -> bool {
        I::are_enabled()
    }

    fn on_each_cpu(work: &(dyn Fn() + Sync)) {
        work();
    }
}
