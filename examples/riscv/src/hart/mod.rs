//! The running hart, as RISC-V calls a CPU: its number, its interrupts and its timer.
//!
//! A 64-bit build runs in supervisor mode, above OpenSBI. A 32-bit build has no firmware, and runs in
//! machine mode. Only the two `mode` files differ.

#[cfg_attr(target_arch = "riscv64", path = "supervisor.rs")]
#[cfg_attr(target_arch = "riscv32", path = "machine.rs")]
mod mode;

use core::arch::asm;

pub use mode::{DIRECT_MAP, interrupt, start};
use quarry_mm::CpuId;

/// A hart with a higher number gets no stack, and is left out.
pub const MAX_HARTS: usize = 8;

/// A millisecond, on QEMU's 10 MHz clock.
const TICK: u64 = 10_000;

/// Why a hart was interrupted.
pub enum Interrupt {
    Timer,
    OtherHart,
}

/// `entry.s` keeps it in `tp`. QEMU numbers harts from zero without gaps, as quarry-mm needs.
#[inline]
pub fn id() -> CpuId {
    let id;
    // SAFETY: this only reads a register.
    unsafe { asm!("mv {}, tp", out(reg) id, options(nomem, nostack)) };
    CpuId::new(id)
}

/// Sets up this hart's paging and traps, and starts its timer. Interrupts stay masked.
pub fn init() {
    unsafe extern "C" {
        fn trap_entry();
    }
    mode::enable_paging();
    restart_timer();
    // SAFETY: `trap_entry` preserves the registers of whatever it interrupts.
    unsafe {
        asm!("csrw {}, {}", const mode::TVEC, in(reg) trap_entry);
        asm!("csrw {}, {}", const mode::IE, in(reg) 1 << mode::TIMER | 1 << mode::SOFTWARE);
    }
}

/// A handler calls this last, so that however slow it is, what it interrupted gets a turn.
pub fn restart_timer() {
    mode::set_timer(TICK);
}

/// Finds out why this hart has trapped.
pub fn acknowledge() -> Interrupt {
    const IS_INTERRUPT: usize = 1 << (usize::BITS - 1);
    let cause = read::<{ mode::CAUSE }>();
    match cause ^ IS_INTERRUPT {
        mode::TIMER => Interrupt::Timer,
        mode::SOFTWARE => {
            mode::clear_interrupt();
            Interrupt::OtherHart
        }
        _ => panic!("exception {cause} at [<{:#x}>]", read::<{ mode::EPC }>()),
    }
}

/// Whether interrupts are on. They never are in a handler.
#[inline]
pub fn is_unmasked() -> bool {
    read::<{ mode::STATUS }>() & mode::UNMASKED != 0
}

/// Masks interrupts, and says whether they were on.
#[inline]
pub fn mask() -> bool {
    let status: usize;
    // SAFETY: masking is always allowed. Without `nomem`, this is a compiler barrier too.
    unsafe { asm!("csrrci {}, {}, {}", out(reg) status, const mode::STATUS, const mode::UNMASKED) };
    status & mode::UNMASKED != 0
}

/// # Safety
///
/// [`init`] has run, and nothing counts on interrupts staying masked.
#[inline]
pub unsafe fn unmask() {
    // SAFETY: by the contract.
    unsafe { asm!("csrsi {}, {}", const mode::STATUS, const mode::UNMASKED) };
}

/// Waits for the next interrupt. Spinning would take the host's time from the hart that is awaited.
pub fn sleep() {
    // SAFETY: this only waits.
    unsafe { asm!("wfi") };
}

pub fn wait_until(is_done: impl Fn() -> bool) {
    while !is_done() {
        sleep();
    }
}

/// Reads the control and status register with this number.
#[inline]
fn read<const CSR: u16>() -> usize {
    let value;
    // SAFETY: reading one has no effect.
    unsafe { asm!("csrr {}, {}", out(reg) value, const CSR) };
    value
}
