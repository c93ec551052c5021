//! The kernel on quarry-mm.

#![no_std]
#![no_main]

use cost as _;

extern crate alloc;

use quarry_mm::heap::StaticHeap;

#[global_allocator]
// SAFETY: there is one CPU.
static HEAP: StaticHeap<{ 1 << 20 }> = unsafe { StaticHeap::new() };
