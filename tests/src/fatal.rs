//! Failures that end the kernel must still be reported.

use core::hint::black_box;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use quarry_kernel::base::{cpu, irq};
use quarry_kernel::machine::console;
use quarry_kernel::memory::{caches, reclaim};
use quarry_kernel::task::{self, Builder};
use quarry_mm::FailPoint;

use crate::spaces;
use crate::support::{last_cpu, wait_until};

cases![
    a_stack_overflow_names_the_task.should_panic("stack overflow in task `bottomless`"),
    a_page_fault_names_the_access.should_panic("page fault: write to unmapped address 0x18,"),
    a_masked_task_that_faults_without_memory_is_not_ended
        .should_panic("it had interrupts masked")
        .claims_memory_bugs(1),
    parallel_does_not_return_with_work_undone.should_panic("ended without returning"),
    a_panic_stops_the_cpu_that_holds_the_console.should_panic("all other CPUs have stopped"),
];

fn a_stack_overflow_names_the_task() {
    fn descend(depth: usize) -> usize {
        if black_box(true) { black_box(descend(depth + 1)) + depth } else { 0 }
    }
    Builder::new("bottomless").pin(last_cpu()).spawn(|| descend(0)).unwrap().join().unwrap();
}

fn a_page_fault_names_the_access() {
    // SAFETY: the first page is never mapped, so the write faults and changes nothing.
    unsafe { core::arch::asm!("mov byte ptr [0x18], 1") };
}

fn a_masked_task_that_faults_without_memory_is_not_ended() {
    let touch = || {
        let word = spaces::enter_new(1).start;
        let write_masked = || {
            let _masked = irq::Masked::new();
            spaces::write(word, 1);
        };
        caches().with_failure(FailPoint::Page, 1, write_masked).unwrap();
    };
    reclaim::paused(|| task::spawn("masked", touch).unwrap().join().unwrap());
}

fn parallel_does_not_return_with_work_undone() {
    // SAFETY: nothing on the task's stack is pinned or lent out.
    task::parallel("quitter", 1, |_| unsafe { task::exit() }).unwrap();
}

/// The holder has interrupts masked and never lets go. With one CPU, it is the one to panic.
fn a_panic_stops_the_cpu_that_holds_the_console() {
    static LOCKED: AtomicBool = AtomicBool::new(false);
    let hold = || {
        console::while_locked(|| {
            LOCKED.store(true, SeqCst);
            while cpu::count() > 1 {
                core::hint::spin_loop();
            }
            panic!("the console is locked by this CPU");
        })
    };
    task::on_cpu(last_cpu(), || {
        let _holder = Builder::new("holder").pin(cpu::BOOT).spawn::<_, ()>(hold).unwrap();
        wait_until(|| LOCKED.load(SeqCst));
        panic!("the console is locked by another CPU");
    })
}
