//! A ready-made platform for kernels with one CPU.

use core::marker::PhantomData;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

use crate::interrupts::{Auto, Interrupts};
use crate::{CpuId, Platform};

/// The [`Platform`] of a kernel that runs on one CPU. Memory is taken to be identity-mapped, unless
/// [`Ram::mapped_at`](crate::memmap::Ram::mapped_at) says otherwise.
///
/// `I` says [how to mask interrupts](crate::interrupts), so that handlers may allocate and tasks may be
/// preempted. Whoever starts an allocator on this platform, which is `unsafe`, promises that there is
/// only one CPU and that `I` is the right type for it.
///
/// It cannot tell tasks apart, so a request that finds a preempted task in the middle of reclaim
/// fails rather than waits for it.
#[derive(Debug)]
pub struct SingleCpu<I = Auto>(PhantomData<I>);

// SAFETY: with one CPU, either masking interrupts excludes everything else, or re-entry is checked.
// Whoever starts an allocator promises that there is only one CPU, and that the direct map is right.
unsafe impl<I: Interrupts> Platform for SingleCpu<I> {
    type IrqState = bool;

    // A debug build always checks, which catches a kernel that has named the wrong `Interrupts`.
    const CHECK_REENTRY: bool = !I::ALWAYS_MASKS || cfg!(debug_assertions);

    #[inline]
    fn irq_save() -> bool {
        let were_enabled = I::are_enabled();
        if were_enabled {
            I::disable();
        }
        compiler_fence(SeqCst);
        were_enabled
    }

    #[inline]
    unsafe fn irq_restore(were_enabled: bool) {
        compiler_fence(SeqCst);
        if were_enabled {
            // SAFETY: they were enabled before `irq_save`.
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
        I::can_wait()
    }

    fn on_each_cpu(work: &(dyn Fn() + Sync)) {
        work();
    }
}
