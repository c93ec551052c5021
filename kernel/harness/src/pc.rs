//! The devices that the runner gives every PC.

use core::arch::asm;
use core::fmt::{self, Write};

use crate::{Machine, Test, Verdict};

/// The first serial port's registers, and two bits of its status.
const DATA: u16 = 0x3f8;
const INTERRUPT_ENABLE: u16 = 0x3f9;
const STATUS: u16 = 0x3fd;
const HAS_BYTE: u8 = 1 << 0;
const HAS_ROOM: u8 = 1 << 5;

const EXIT: u16 = 0xf4;

/// The bit of the flags register that lets interrupts in.
const INTERRUPT_FLAG: usize = 1 << 9;

/// A PC in QEMU, with the first serial port and the `isa-debug-exit` device.
///
/// It polls the port. While it waits for an order it turns off the port's interrupts and this CPU's,
/// so that no handler of the kernel's takes the bytes.
pub struct Pc;

impl Pc {
    /// Serves what `#[test_case]` has marked: `#![test_runner(quarry_harness::Pc::test_runner)]`.
    pub fn test_runner(tests: &[&'static dyn Test]) -> ! {
        crate::serve(&Self, tests.iter().copied())
    }
}

impl Machine for Pc {
    fn print_line(&self, line: fmt::Arguments) {
        // The case may have left a line unfinished. Only a `Display` of the caller's can fail.
        let _ = write!(Serial, "\n{line}\n");
    }

    fn read_byte(&self) -> u8 {
        wait_for(HAS_BYTE);
        read(DATA)
    }

    fn with_serial_input(&self, receive: &mut dyn FnMut()) {
        let flags: usize;
        // SAFETY: this only masks interrupts, which the kernel's privilege allows.
        unsafe { asm!("pushf", "pop {}", "cli", out(reg) flags, options(att_syntax)) };
        let enabled = read(INTERRUPT_ENABLE);
        write(INTERRUPT_ENABLE, 0);
        receive();
        write(INTERRUPT_ENABLE, enabled);
        if flags & INTERRUPT_FLAG != 0 {
            // SAFETY: interrupts were on when this function was called.
            unsafe { asm!("sti") };
        }
    }

    fn exit(&self, verdict: Verdict) -> ! {
        write(EXIT, if verdict == Verdict::Passed { 0x10 } else { 0x11 });
        loop {
            core::hint::spin_loop();
        }
    }
}

struct Serial;

impl Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            wait_for(HAS_ROOM);
            write(DATA, byte);
        }
        Ok(())
    }
}

fn wait_for(bit: u8) {
    while read(STATUS) & bit == 0 {
        core::hint::spin_loop();
    }
}

fn read(port: u16) -> u8 {
    let byte;
    // SAFETY: this file names only ports whose devices cannot touch memory.
    unsafe { asm!("in al, dx", in("dx") port, out("al") byte, options(nomem, nostack)) };
    byte
}

fn write(port: u16, byte: u8) {
    // SAFETY: as in `read`.
    unsafe { asm!("out dx, al", in("dx") port, in("al") byte, options(nomem, nostack)) };
}
