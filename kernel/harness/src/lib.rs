//! Test cases for any kernel that `quarry-xtask` runs in QEMU.
//!
//! The kernel lists its cases, and runs each when the runner names it. So the runner can list and
//! filter them, and after a panic, hang or reset it boots again and goes on with the next. This
//! needs no heap, no interrupts and no other crate.
//!
//! ```no_run
//! # #[cfg(target_arch = "x86_64")] mod kernel {
//! use quarry_harness::{Pc, cases};
//!
//! cases![adds_up, refuses.should_panic("too large")];
//!
//! fn adds_up() {
//!     assert_eq!(2 + 2, 4);
//! }
//!
//! fn refuses() {
//!     u8::try_from(300).expect("too large");
//! }
//!
//! fn kernel_main() -> ! {
//!     quarry_harness::serve(&Pc, CASES)
//! }
//!
//! // The #[panic_handler]:
//! fn panic(info: &core::panic::PanicInfo) -> ! {
//!     quarry_harness::panicked(&Pc, info)
//! }
//! # }
//! ```
//!
//! A kernel that is not on a PC, or that checks more after each case, implements [`Machine`].

#![no_std]
#![warn(missing_docs)]

mod case;
#[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
mod pc;

use core::fmt;
use core::panic::PanicInfo;

#[doc(hidden)]
pub use case::skip;
pub use case::{Case, Test};
#[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
pub use pc::Pc;

/// The longest order that is understood: `run`, a space and a case's name.
const ORDER_BYTES: usize = 512;

/// How a case or the whole run went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// All went well.
    Passed,
    /// Something did not, and the reason has been printed.
    Failed,
}

/// What the harness needs of a kernel.
pub trait Machine {
    /// Prints `line` to the serial port, on a line of its own. This is also called after a panic,
    /// so it must not wait for a lock that the case may hold.
    fn print_line(&self, line: fmt::Arguments);

    /// Waits for a byte from the serial port.
    fn read_byte(&self) -> u8;

    /// Calls `receive`, which asks the runner for a line and reads it. A machine whose interrupt
    /// handler would take the serial port's bytes must keep it from running meanwhile.
    fn with_serial_input(&self, receive: &mut dyn FnMut()) {
        receive();
    }

    /// Ends QEMU. The write that does so can return before QEMU stops, so a loop must follow it.
    fn exit(&self, verdict: Verdict) -> !;

    /// Runs one case. This is the place to give it a task, or to look for leaks afterwards.
    fn run(&self, case: Case) -> Verdict {
        case.call();
        Verdict::Passed
    }
}

/// Lists `tests`, runs those that the runner asks for, and ends QEMU.
///
/// It takes a module's `CASES`, several of those chained together, or the items that the compiler
/// gathers from `#[test_case]`.
pub fn serve<T: Test + ?Sized + 'static>(
    machine: &impl Machine,
    tests: impl IntoIterator<Item = &'static T, IntoIter: Clone>,
) -> ! {
    let cases = tests.into_iter().map(Test::case);
    cases.clone().for_each(|case| send(machine, case.announcement()));
    loop {
        let mut buffer = [0; ORDER_BYTES];
        let order = ask(machine, "ready", &mut buffer).unwrap_or_default().trim();
        if order == "exit" {
            machine.exit(Verdict::Passed);
        }
        let verdict = match find(cases.clone(), order) {
            Some(case) => {
                if case.claimed_bugs > 0 {
                    send(machine, format_args!("claim {}", case.claimed_bugs));
                }
                machine.run(case)
            }
            None => {
                machine.print_line(format_args!(
                    "expected `exit` or `run NAME`, not `{order}`; does an interrupt handler read the serial port?"
                ));
                Verdict::Failed
            }
        };
        match (verdict, case::take_skip_reason()) {
            (Verdict::Failed, _) => send(machine, "failed"),
            (Verdict::Passed, Some(reason)) => send(machine, format_args!("skipped {reason}")),
            (Verdict::Passed, None) => send(machine, "ok"),
        }
    }
}

/// Reports a panic and ends QEMU. The runner decides whether the case was meant to panic.
pub fn panicked(machine: &impl Machine, info: &PanicInfo) -> ! {
    machine.print_line(format_args!("{info}"));
    send(machine, "panic");
    machine.exit(Verdict::Failed)
}

/// Asks the runner for its `--cmdline`, which is empty by default. Returns `None` if that does not
/// fit in `buffer`. This can be called before [`serve`], or in a case.
pub fn cmdline<'a>(machine: &impl Machine, buffer: &'a mut [u8]) -> Option<&'a str> {
    ask(machine, "cmdline", buffer)
}

/// Sends `request` and reads the runner's answer. Returns `None` if it is too long or is not text.
fn ask<'a>(machine: &impl Machine, request: &str, buffer: &'a mut [u8]) -> Option<&'a str> {
    let mut len = 0;
    machine.with_serial_input(&mut || {
        send(machine, request);
        len = read_line(machine, buffer);
    });
    core::str::from_utf8(buffer.get(..len)?).ok()
}

fn send(machine: &impl Machine, message: impl fmt::Display) {
    machine.print_line(format_args!("@quarry {message}"));
}

/// The case that `run NAME` asks for. `run NAME 2` asks for the second of that name.
fn find(cases: impl Iterator<Item = Case>, order: &str) -> Option<Case> {
    let rest = order.strip_prefix("run ")?;
    let (name, number) = rest.split_once(' ').unwrap_or((rest, "1"));
    cases.filter(|case| case.is_called(name)).nth(number.parse::<usize>().ok()?.checked_sub(1)?)
}

/// Reads a whole line, and returns its length. Bytes that do not fit in `buffer` are dropped.
fn read_line(machine: &impl Machine, buffer: &mut [u8]) -> usize {
    let mut len = 0;
    for byte in core::iter::repeat_with(|| machine.read_byte()).take_while(|&byte| byte != b'\n') {
        if let Some(place) = buffer.get_mut(len) {
            *place = byte;
        }
        len += 1;
    }
    len
}
