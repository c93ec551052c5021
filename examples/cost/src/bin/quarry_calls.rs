//! The calls of `call_sites`, on quarry-mm.

#![no_std]
#![no_main]

use quarry_mm::heap::StaticHeap;

#[global_allocator]
// SAFETY: there is one CPU.
static HEAP: StaticHeap<{ 1 << 20 }> = unsafe { StaticHeap::new() };

#[unsafe(no_mangle)]
extern "C" fn main() -> ! {
    cost::call_sites::run()
}
