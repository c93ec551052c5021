//! The shortest port with checks turned on, and three mistakes for them to find.

#![no_std]
#![no_main]

extern crate alloc;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::hint::black_box;

use debugging::{exit, println};
use quarry_mm::cache::debug::DebugRules;
use quarry_mm::heap::{HeapConfig, StaticHeap};
use quarry_mm::{Fault, Reporter, SingleCpu, interrupts::Auto};

#[global_allocator]
// SAFETY: there is one CPU.
static HEAP: StaticHeap<{ 1 << 20 }, SingleCpu<Auto, Console>> = unsafe { StaticHeap::new() };

struct Console;

impl Reporter for Console {
    fn report(fault: &Fault) {
        println!("{fault}");
    }
}

bootloader_api::entry_point!(main);

fn main(_: &'static mut bootloader_api::BootInfo) -> ! {
    HEAP.start(HeapConfig::new().debug(DebugRules::STANDARD)).expect("nothing has allocated yet");

    let caches = HEAP.heap().caches();
    let mark = caches.leak_mark();
    do_some_work();
    caches.validate().expect("this is not an interrupt handler");
    println!("{}", caches.leak_report(mark));
    exit(0x10)
}

fn do_some_work() {
    let counter = black_box(Box::into_raw(Box::new(0_u64))); // allocates what is used after free
    // SAFETY: none. This is the use after free.
    unsafe {
        drop(Box::from_raw(counter)); // frees it
        black_box(counter).write_volatile(1);
    }

    let mut name = Vec::<u8>::with_capacity(10); // allocates what overflows
    // SAFETY: none. This is the overflow.
    unsafe { black_box(name.as_mut_ptr()).add(10).write_volatile(b'!') };
    drop(name);

    let text = alloc::format!("{:>30000}", 1); // allocates what leaks
    black_box(text.leak());
}
