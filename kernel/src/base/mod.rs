//! What everything stands on: the CPU, locks and the clock. It imports nothing of the kernel's.

pub mod backtrace;
pub(crate) mod context;
pub mod cpu;
pub(crate) mod gdt;
pub mod hit;
pub mod irq;
pub mod layout;
#[cfg(feature = "meter")]
pub mod meter;
pub mod probe;
pub(crate) mod root;
pub mod step;
pub mod sync;
pub mod text;
pub mod time;

/// The time-stamp counter. Under QEMU's `-icount shift=0` it counts instructions.
#[inline(always)]
pub fn cycles() -> u64 {
    // SAFETY: every x86_64 CPU has the instruction, and it changes nothing.
    unsafe { core::arch::x86_64::_rdtsc() }
}

/// Stops this CPU for good.
pub fn halt_forever() -> ! {
    irq::mask();
    loop {
        x86_64::instructions::hlt();
    }
}
