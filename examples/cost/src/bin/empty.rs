//! The kernel with an allocator that does nothing. Its size is taken off the others'.

#![no_std]
#![no_main]

use core::alloc::{GlobalAlloc, Layout};
use core::hint::black_box;
use core::ptr::null_mut;

use cost as _;

#[global_allocator]
static HEAP: Empty = Empty;

struct Empty;

// SAFETY: it gives out nothing. The compiler is not told, or it would leave out the `Vec`.
unsafe impl GlobalAlloc for Empty {
    unsafe fn alloc(&self, _: Layout) -> *mut u8 {
        black_box(null_mut())
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}

    unsafe fn realloc(&self, _: *mut u8, _: Layout, _: usize) -> *mut u8 {
        black_box(null_mut())
    }
}
