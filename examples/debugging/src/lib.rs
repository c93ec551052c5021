//! What any kernel has already: a console, a panic handler and a way to stop.

#![no_std]

use core::fmt::{self, Write};
use core::panic::PanicInfo;

use uart_16550::{Config, Uart16550Tty};
use x86_64::instructions::{hlt, port::Port};

/// Prints a line on the serial port. It does not allocate.
#[macro_export]
macro_rules! println {
    ($($text:tt)*) => {
        $crate::print_line(format_args!($($text)*))
    };
}

pub fn print_line(text: fmt::Arguments) {
    // SAFETY: 0x3f8 is the first serial port, and only this function drives it.
    let port = unsafe { Uart16550Tty::new_port(0x3f8, Config::default()) };
    _ = port.map(|mut port| writeln!(port, "{text}"));
}

/// Ends QEMU. The runner takes 0x10 for success and 0x11 for failure.
pub fn exit(status: u32) -> ! {
    // SAFETY: the port is QEMU's exit device, or nothing.
    unsafe { Port::new(0xf4).write(status) };
    loop {
        hlt();
    }
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    println!("{info}");
    exit(0x11)
}
