//! The serial port and the power switch of QEMU's `virt` machine.

use core::fmt::{self, Write};

const SERIAL: *mut u8 = 0x1000_0000 as _;
const POWER: *mut u32 = 0x10_0000 as _;

/// What to write to the power switch.
#[derive(Clone, Copy)]
pub enum Exit {
    Success = 0x5555,
    Failure = 0x1_3333,
}

struct Serial;

impl Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: the port is there, and QEMU's is always ready.
        text.bytes().for_each(|byte| unsafe { SERIAL.write_volatile(byte) });
        Ok(())
    }
}

pub fn print_line(line: impl fmt::Display) {
    _ = writeln!(Serial, "{line}");
}

pub fn exit(exit: Exit) -> ! {
    loop {
        // SAFETY: the device is there.
        unsafe { POWER.write_volatile(exit as u32) };
    }
}
