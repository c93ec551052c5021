//! A kernel for QEMU's `virt` machine that fills one `Vec`. Each program in `bin` gives it an allocator.
//!
//! It formats nothing, so whatever is linked is there for the allocator.

#![no_std]

extern crate alloc;

pub mod call_sites;

use alloc::vec::Vec;
use core::arch::{asm, global_asm};
use core::hint::black_box;

global_asm!(".section .start, \"ax\"; .global _start; _start: la sp, STACK_TOP; tail main");

/// Pushes 100 numbers and reads them back. It is false if memory runs out.
#[inline(never)]
pub fn fill_a_vec() -> bool {
    let mut numbers = Vec::new();
    for number in 1..=black_box(100_u32) {
        if numbers.try_reserve(1).is_err() {
            return false;
        }
        numbers.push(number);
    }
    black_box(numbers).iter().sum::<u32>() == 5050
}

/// Paints the unused stack, makes the first allocation, and looks at how much paint is gone.
#[unsafe(no_mangle)]
extern "C" fn measure_stack() -> ! {
    const PAINT: usize = 0x5a17_c0de_5a17_c0de;
    let (bottom, top): (*mut usize, *mut usize);
    // SAFETY: nothing is below the stack pointer. A loop in Rust might call something, and so paint
    // over that function's frame.
    unsafe {
        asm!(
            "la {bottom}, STACK_BOTTOM; mv {top}, {bottom}",
            "2: sd {paint}, ({top}); addi {top}, {top}, 8; bltu {top}, sp, 2b",
            bottom = out(reg) bottom, top = out(reg) top, paint = in(reg) PAINT,
        );
    }
    assert!(fill_a_vec());
    let mut deepest = bottom;
    // SAFETY: the search ends within the stack, where the call above has left its mark.
    while unsafe { deepest.read_volatile() } == PAINT {
        deepest = deepest.wrapping_add(1);
    }
    report("stack", top.addr() - deepest.addr());
    exit(0x5555)
}

/// Tells the runner a figure.
pub fn report(name: &str, figure: usize) {
    let digits = (0..8).rev().map(|place| b'0' + (figure / 10_usize.pow(place) % 10) as u8);
    for byte in
        "@quarry bench ".bytes().chain(name.bytes()).chain(*b" ").chain(digits).chain(*b"\n")
    {
        // SAFETY: this is the serial port.
        unsafe { (0x1000_0000 as *mut u8).write_volatile(byte) };
    }
}

/// Ends QEMU, with success if `code` is 0x5555.
pub fn exit(code: u32) -> ! {
    loop {
        // SAFETY: this is the power switch.
        unsafe { (0x10_0000 as *mut u32).write_volatile(code) };
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    exit(0x1_3333)
}
