//! A ready-made platform for kernels with one CPU.

use core::marker::PhantomData;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

use crate::ext::debug::backtrace;
use crate::interrupts::{Auto, Interrupts};
use crate::{CpuId, Fault, Platform};

/// Where a kernel on [`SingleCpu`] sends reports of memory bugs. Implement it on an empty type.
///
/// Both functions may be called with the allocators' locks held, so they must not allocate or free.
pub trait Reporter: 'static {
    /// Shows a report, as in `println!("{fault}")`. If this returns, the allocator carries on without the
    /// damaged memory.
    fn report(fault: &Fault);

    /// As [`Platform::backtrace`]. With the feature `debug`, the default follows frame pointers if the
    /// kernel was built with them.
    ///
    /// # Safety
    ///
    /// As for `cache::debug::backtrace::capture`.
    unsafe fn backtrace(frames: &mut [usize]) {
        // SAFETY: the same contract.
        unsafe { backtrace::capture(frames) }
    }
}

/// The default: a report is the message of a panic.
impl Reporter for () {
    fn report(fault: &Fault) {
        panic!("{fault}");
    }
}

/// The [`Platform`] of a kernel that runs on one CPU. Memory is taken to be identity-mapped, unless
/// [`Ram::mapped_at`](crate::memmap::Ram::mapped_at) says otherwise.
///
/// `I` says [how to mask interrupts](crate::interrupts), so that handlers may allocate and tasks may be
/// preempted. Whoever starts an allocator on this platform, which is `unsafe`, promises that there is
/// only one CPU and that `I` is the right type for it.
///
/// `R` is [where reports of memory bugs go](Reporter). The same caller promises that its stacks can be
/// [walked](Reporter::backtrace).
///
/// It cannot tell tasks apart, so a request does not wait for a preempted task that is running the kernel's
/// shrinkers, destructors or `balance`. It gets only the memory that is free by then.
#[derive(Debug)]
pub struct SingleCpu<I = Auto, R = ()>(PhantomData<(I, R)>);

// SAFETY: with one CPU, either masking interrupts excludes everything else, or re-entry is checked.
// Whoever starts an allocator promises that there is only one CPU, and that the direct map is right.
unsafe impl<I: Interrupts, R: Reporter> Platform for SingleCpu<I, R> {
    type IrqState = bool;

    // A debug build always checks, which catches a kernel that has named the wrong `Interrupts`.
    const CHECK_REENTRY: bool = !I::ALWAYS_MASKS || cfg!(debug_assertions);

    const HAS_TASK_NUMBERS: bool = false;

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

    fn report(fault: &Fault) {
        R::report(fault);
    }

    fn backtrace(frames: &mut [usize]) {
        // SAFETY: whoever started the allocator has promised this.
        unsafe { R::backtrace(frames) }
    }
}
