//! Functions that do nothing but call the global allocator, so that their size is that of one call.
//!
//! They are generic, so they are compiled with the program that has the allocator, which the compiler
//! is then free to inline into them.

use alloc::boxed::Box;
use core::hint::black_box;

#[inline(never)]
fn call_site_new<const BYTES: usize>(byte: u8) -> Box<[u8; BYTES]> {
    Box::new([byte; BYTES])
}

#[inline(never)]
fn call_site_drop<const BYTES: usize>(boxed: Box<[u8; BYTES]>) {
    drop(boxed);
}

/// Makes and drops boxes of several sizes, and ends the program.
#[inline]
pub fn run() -> ! {
    fn new_and_drop<const BYTES: usize>() {
        call_site_drop(black_box(call_site_new::<BYTES>(black_box(1))));
    }
    new_and_drop::<8>();
    new_and_drop::<24>();
    new_and_drop::<100>();
    new_and_drop::<256>();
    new_and_drop::<1000>();
    new_and_drop::<2000>();
    new_and_drop::<4096>();
    new_and_drop::<10_000>();
    crate::exit(0x5555)
}
