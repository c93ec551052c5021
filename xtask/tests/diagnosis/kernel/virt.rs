//! The test kernel's code for QEMU's RISC-V and aarch64 machines. It sets no exception handler.

use core::arch::{asm, global_asm};

const IS_ARM: bool = cfg!(target_arch = "aarch64");

#[cfg(target_arch = "aarch64")]
global_asm!(
    ".section .start, \"ax\"; .global _start; _start:",
    // The compiler uses the floating-point registers, which start switched off.
    "mov x0, 3 << 20; msr cpacr_el1, x0; isb",
    "ldr x0, =stack_top; mov sp, x0; bl {}", sym crate::main
);
#[cfg(not(target_arch = "aarch64"))]
global_asm!(".section .start, \"ax\"; .global _start; _start: la sp, stack_top; call {}", sym crate::main);

pub fn act(_: &str) {}

pub fn start_timer() {
    crate::on_timer();
}

/// Waits for two to three seconds, by the real-time clock.
pub fn poll_a_device() {
    // SAFETY: paging is off, and the clock is there.
    #[cfg(target_arch = "aarch64")]
    let second = || unsafe { (0x901_0000 as *const u32).read_volatile() };
    // SAFETY: as above. This clock counts nanoseconds.
    #[cfg(not(target_arch = "aarch64"))]
    let second = || unsafe { (0x10_1000 as *const u32).read_volatile() >> 30 };
    for _ in 0..3 {
        let first = second();
        while second() == first {}
    }
}

/// Waits for two seconds, and uses no device.
pub fn watch_the_clock() {
    // SAFETY: the timer's interrupt is masked. Only its status bit is read.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        asm!(
            "mrs {0}, cntfrq_el0; lsl {0}, {0}, 1; msr cntv_tval_el0, {0}",
            "mov {0}, 3; msr cntv_ctl_el0, {0}; 2: mrs {0}, cntv_ctl_el0; tbz {0}, 2, 2b",
            out(reg) _,
        );
    }
    #[cfg(not(target_arch = "aarch64"))]
    {
        let now = || {
            let time: usize;
            // SAFETY: reading the time has no effect.
            unsafe { asm!("rdtime {}", out(reg) time) };
            time
        };
        let start = now();
        while now() - start < 20_000_000 {}
    }
}

#[inline(never)]
pub fn invalid_opcode() {
    // SAFETY: none. The instruction is invalid.
    unsafe { asm!(".word 0") }; // @invalid_opcode
}

pub fn wait_for_interrupt() {
    // SAFETY: waiting has no effect on memory.
    unsafe { asm!("wfi") };
}

pub fn print(byte: u8) {
    let port: usize = if IS_ARM { 0x900_0000 } else { 0x1000_0000 };
    // SAFETY: paging is off, and the serial port is there.
    unsafe { (port as *mut u8).write_volatile(byte) };
}

pub fn exit(has_passed: bool) -> ! {
    // SAFETY: this semihosting call reads two words and ends QEMU.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        asm!("hlt 0xf000", in("w0") 0x18, in("x1") &[0x20026, u64::from(!has_passed)]);
    }
    // SAFETY: paging is off, and this is the device that ends QEMU.
    #[cfg(not(target_arch = "aarch64"))]
    unsafe {
        (0x10_0000 as *mut u32).write_volatile(if has_passed { 0x5555 } else { 0x1_3333 });
    }
    loop {}
}
