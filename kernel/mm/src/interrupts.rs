//! How a kernel with [one CPU](crate::SingleCpu) masks interrupts.
//!
//! | the kernel runs on | name |
//! |---|---|
//! | x86_64, in ring 0 | [`X86_64`] |
//! | aarch64, at EL1 or above | [`Aarch64`] |
//! | RISC-V, in supervisor mode, as it does above OpenSBI | [`RiscvSupervisor`] |
//! | RISC-V, in machine mode, as it does with no firmware | [`RiscvMachine`] |
//! | another processor | your own [`Interrupts`] |
//!
//! The default is [`Auto`]. None of these masks a non-maskable interrupt or aarch64's FIQ, so the
//! handlers of those must not allocate or free.

#[cfg(any(doc, target_arch = "aarch64"))]
pub use aarch64::Aarch64;
#[cfg(any(doc, target_arch = "riscv32", target_arch = "riscv64"))]
pub use riscv::{Riscv, RiscvMachine, RiscvSupervisor};
#[cfg(any(doc, target_arch = "x86_64"))]
pub use x86::X86_64;

/// A CPU's interrupt flag.
///
/// # Safety
///
/// If [`ALWAYS_MASKS`](Self::ALWAYS_MASKS) is true, then nothing else that uses the allocators runs
/// while [`are_enabled`](Self::are_enabled) is false, which it is after [`disable`](Self::disable).
pub unsafe trait Interrupts: 'static {
    /// Whether masking can be relied on. If it cannot, the allocators
    /// [check for re-entry](crate::Platform::CHECK_REENTRY).
    const ALWAYS_MASKS: bool = true;

    /// Whether interrupts are enabled.
    fn are_enabled() -> bool;

    /// Disables interrupts. It is called only while they are enabled.
    fn disable();

    /// Enables interrupts.
    ///
    /// # Safety
    ///
    /// They were enabled before the matching [`disable`](Self::disable).
    unsafe fn enable();

    /// Whether the caller is a task, which may run the kernel's shrinkers. Otherwise it is treated as a
    /// handler, which may use the reserve instead.
    fn can_wait() -> bool {
        Self::are_enabled()
    }
}

/// The default, for a program that has not said what it runs on.
///
/// On x86_64 any program can find out whether it may mask interrupts, so a kernel there masks them.
/// On RISC-V and aarch64 the question itself traps in user mode, so nothing is masked. There, and in an
/// ordinary process, a handler or a task that enters the allocators in the middle of another call
/// panics, with a message that says which type to use instead.
///
/// Every caller counts as a task, because many small kernels never turn interrupts on.
#[derive(Debug)]
pub enum Auto {}

// SAFETY: `ALWAYS_MASKS` is false.
unsafe impl Interrupts for Auto {
    const ALWAYS_MASKS: bool = false;

    #[inline]
    fn are_enabled() -> bool {
        #[cfg(all(target_arch = "x86_64", not(any(unix, windows))))]
        if x86::is_in_ring_0() {
            return X86_64::are_enabled();
        }
        false
    }

    #[inline]
    fn disable() {
        #[cfg(target_arch = "x86_64")]
        X86_64::disable();
    }

    #[inline]
    unsafe fn enable() {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: the same contract.
        unsafe {
            X86_64::enable();
        }
    }

    fn can_wait() -> bool {
        true
    }
}

#[cfg(any(doc, target_arch = "x86_64"))]
mod x86 {
    use core::arch::asm;

    /// The interrupt flag of an x86_64 CPU, for a kernel in ring 0.
    #[derive(Debug)]
    pub enum X86_64 {}

    // SAFETY: no maskable interrupt is delivered while the flag is clear.
    unsafe impl super::Interrupts for X86_64 {
        #[inline]
        fn are_enabled() -> bool {
            const INTERRUPT_FLAG: u64 = 1 << 9;
            let flags: u64;
            // SAFETY: this only reads the flags.
            unsafe { asm!("pushfq", "pop {}", out(reg) flags, options(nomem, preserves_flags)) };
            flags & INTERRUPT_FLAG != 0
        }

        #[inline]
        fn disable() {
            // SAFETY: masking interrupts breaks no invariant.
            unsafe { asm!("cli", options(nostack, preserves_flags)) };
        }

        #[inline]
        unsafe fn enable() {
            // SAFETY: by the contract, they were enabled before.
            unsafe { asm!("sti", options(nostack, preserves_flags)) };
        }
    }

    /// The low two bits of the code segment's selector are the current ring.
    #[cfg(not(any(unix, windows)))]
    #[inline]
    pub(super) fn is_in_ring_0() -> bool {
        let selector: u32;
        // SAFETY: every ring may read the selector.
        unsafe { asm!("mov {:e}, cs", out(reg) selector, options(nomem, nostack)) };
        selector & 3 == 0
    }
}

#[cfg(any(doc, target_arch = "aarch64"))]
mod aarch64 {
    use core::arch::asm;

    /// The IRQ mask of an aarch64 CPU, for a kernel at EL1 or above.
    #[derive(Debug)]
    pub enum Aarch64 {}

    // SAFETY: no IRQ is taken to the current exception level while its mask is set.
    unsafe impl super::Interrupts for Aarch64 {
        #[inline]
        fn are_enabled() -> bool {
            const IRQ_MASK: u64 = 1 << 7;
            let masks: u64;
            // SAFETY: this only reads the masks.
            unsafe { asm!("mrs {}, daif", out(reg) masks, options(nomem, nostack)) };
            masks & IRQ_MASK == 0
        }

        #[inline]
        fn disable() {
            // SAFETY: masking interrupts breaks no invariant.
            unsafe { asm!("msr daifset, #2", options(nostack, preserves_flags)) };
        }

        #[inline]
        unsafe fn enable() {
            // SAFETY: by the contract, they were enabled before.
            unsafe { asm!("msr daifclr, #2", options(nostack, preserves_flags)) };
        }
    }
}

#[cfg(any(doc, target_arch = "riscv32", target_arch = "riscv64"))]
mod riscv {
    use core::arch::asm;

    /// The SIE bit of `sstatus`, for a RISC-V kernel in supervisor mode.
    pub type RiscvSupervisor = Riscv<0x100, 0b10>;

    /// The MIE bit of `mstatus`, for a RISC-V kernel in machine mode.
    pub type RiscvMachine = Riscv<0x300, 0b1000>;

    /// The `ENABLE` bit of the RISC-V status register numbered `STATUS`. Use one of its two aliases.
    #[derive(Debug)]
    pub enum Riscv<const STATUS: u16, const ENABLE: usize> {}

    // SAFETY: a hart takes no interrupt for its current mode while that mode's bit is clear.
    unsafe impl<const STATUS: u16, const ENABLE: usize> super::Interrupts for Riscv<STATUS, ENABLE> {
        #[inline]
        fn are_enabled() -> bool {
            let status: usize;
            // SAFETY: this only reads the register.
            unsafe { asm!("csrr {}, {}", out(reg) status, const STATUS, options(nomem, nostack)) };
            status & ENABLE != 0
        }

        #[inline]
        fn disable() {
            // SAFETY: masking interrupts breaks no invariant.
            unsafe { asm!("csrci {}, {}", const STATUS, const ENABLE, options(nostack)) };
        }

        #[inline]
        unsafe fn enable() {
            // SAFETY: by the contract, they were enabled before.
            unsafe { asm!("csrsi {}, {}", const STATUS, const ENABLE, options(nostack)) };
        }
    }
}
