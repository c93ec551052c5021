//! A kernel with no dependencies that dies in the way that [`ACTION`] names. It builds for x86_64,
//! RISC-V and aarch64. A comment that starts with `@` marks a line that a test expects in a report.

#![no_std]
#![no_main]
#![allow(unexpected_cfgs)]

#[cfg_attr(target_arch = "x86_64", path = "pc.rs")]
#[cfg_attr(not(target_arch = "x86_64"), path = "virt.rs")]
mod machine;

use core::fmt::{self, Write};
use core::hint::{black_box, spin_loop};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// A test writes a name over the dots in its copy of the ELF file, so one build serves all tests.
static ACTION: [u8; 32] = *b"action=.........................";

static LOCK: AtomicBool = AtomicBool::new(false);
static TICKS: AtomicUsize = AtomicUsize::new(0);

extern "C" fn main() -> ! {
    let action = str::from_utf8(&black_box(&ACTION)[7..]).unwrap().trim_end_matches('.');
    writeln!(Serial, "starting {action}").unwrap();
    act(action); // @main
    machine::exit(true)
}

#[inline(never)]
fn act(action: &str) {
    match action {
        "overflow" => _ = black_box(recurse(0)), // @act_overflow
        "page_fault" => write_to_nowhere(),      // @act_page_fault
        "invalid_opcode" => machine::invalid_opcode(),
        "null_call" => call_null(),
        "halt" => halt(), // @act_halt
        "panic" => _ = black_box(check_size(black_box(300))),
        "deadlock" => hold_lock(),
        "self_deadlock" => (0..2).for_each(|_| lock()),
        "endless" => count_for_ever(),
        "branch" => _ = black_box(sign(black_box(1))),
        "other_branch" => _ = black_box(sign(black_box(-1))),
        "slow" => machine::watch_the_clock(),
        "polling" => machine::poll_a_device(),
        _ => machine::act(action),
    }
    black_box(());
}

#[inline(never)]
#[allow(unconditional_recursion)]
fn recurse(depth: usize) -> usize {
    black_box(recurse(black_box(depth + 1))) + 1 // @recurse
}

#[inline(never)]
fn write_to_nowhere() {
    // SAFETY: none. Nothing is at this address.
    unsafe { (0xdead_bee8 as *mut u8).write_volatile(1) }; // @page_fault
    black_box(());
}

#[inline(never)]
fn call_null() {
    // SAFETY: none. The pointer is null.
    let function = unsafe { (&raw const *black_box(&0_usize)).cast::<fn()>().read_volatile() };
    function(); // @null_call
    black_box(());
}

#[inline(never)]
fn halt() {
    loop {
        machine::wait_for_interrupt(); // @halt
    }
}

#[inline(never)]
fn check_size(size: usize) -> usize {
    assert!(size < 256, "too large"); // @panic
    size
}

#[inline(never)]
fn lock() {
    while LOCK.swap(true, SeqCst) {
        spin_loop();
    }
}

#[inline(never)]
fn hold_lock() {
    lock();
    machine::start_timer();
    while TICKS.load(SeqCst) == 0 {} // @holder
}

#[inline(never)]
extern "C" fn on_timer() {
    lock(); // @handler
    TICKS.fetch_add(1, SeqCst);
    LOCK.store(false, SeqCst);
}

#[inline(never)]
fn count_for_ever() {
    while TICKS.fetch_add(2, SeqCst) != 1 {} // @endless
}

#[inline(never)]
fn sign(number: isize) -> isize {
    if number > 0 {
        writeln!(Serial, "positive").unwrap(); // @positive
        return 1;
    }
    writeln!(Serial, "negative: {number}").unwrap(); // @negative
    -1
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

struct Serial;

impl Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes().for_each(machine::print);
        Ok(())
    }
}
