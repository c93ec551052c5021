//! Cases that fail on purpose, one in each way, to test the runner. They are listed only with
//! `quarry.sabotage` on the command line.

use quarry_kernel::machine::power::{self, Status};
use quarry_kernel::{memory, task};
use quarry_mm::{AllocFlags, Order};

use crate::spaces;

cases![
    panic,
    hang.timeout(2),
    triple_fault,
    early_exit,
    leak_frame,
    leak_object,
    stray_access,
    task_exit,
    no_panic.should_panic("a panic that never comes"),
    passes,
];

fn panic() {
    panic!("sabotage: a deliberate panic");
}

/// It counts, since the runner would end an empty loop before the time limit.
fn hang() {
    (0..u64::MAX).for_each(|count| _ = core::hint::black_box(count));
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

fn stray_access() {
    spaces::write(spaces::enter_new(1).end, 1);
}

fn task_exit() {
    // SAFETY: nothing on the task's stack is pinned or lent out.
    unsafe { task::exit() }
}

fn no_panic() {}

fn passes() {}
