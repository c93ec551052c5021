//! Cases that fail on purpose, one in each way, to test the runner. They are listed only with
//! `quarry.sabotage` on the command line.

use quarry_kernel::machine::power::{self, Status};
use quarry_kernel::{base, memory};
use quarry_mm::{AllocFlags, Order};

cases![
    panic,
    hang.timeout(2),
    triple_fault,
    early_exit,
    leak_frame,
    leak_object,
    no_panic.should_panic("a panic that never comes"),
    passes,
];

fn panic() {
    panic!("sabotage: a deliberate panic");
}

fn hang() {
    base::halt_forever();
}

fn triple_fault() {
    let empty_table = [0u16; 5];
    // SAFETY: with no interrupt table the breakpoint resets the machine, and nothing runs again.
    unsafe {
        core::arch::asm!("cli", "lidt [{}]", "int3", in(reg) &empty_table, options(noreturn))
    };
}

fn early_exit() {
    power::off(Status::Success);
}

fn leak_frame() {
    core::mem::forget(memory::pages().alloc(Order::MIN, AllocFlags::KERNEL));
}

fn leak_object() {
    core::mem::forget(core::hint::black_box(alloc::boxed::Box::new([1u8; 100])));
}

fn no_panic() {}

fn passes() {}
