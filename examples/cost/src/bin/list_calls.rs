//! The calls of `call_sites`, on linked_list_allocator. The program is measured, and never run.

#![no_std]
#![no_main]

use linked_list_allocator::LockedHeap;

#[global_allocator]
static HEAP: LockedHeap = LockedHeap::empty();

#[unsafe(no_mangle)]
extern "C" fn main() -> ! {
    cost::call_sites::run()
}
