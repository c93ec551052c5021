//! CPU exceptions: the few the kernel expects, and a report for the rest.

use core::fmt;

use quarry_mm::PAGE_BYTES;
use x86_64::registers::control::Cr2;
use x86_64::registers::rflags::RFlags;
use x86_64::structures::idt::{ExceptionVector, PageFaultErrorCode};

use super::panic;
use crate::base::backtrace::Backtrace;
use crate::base::layout::{self, SPACE_ADDRESSES};
use crate::base::{cpu, hit, irq, probe, step};
use crate::memory::space::{Access, SpaceError};
use crate::sched::{self, timer};
use crate::{memory, task};

const DEBUG: usize = 1;
pub(crate) const NMI: usize = 2;
const BREAKPOINT: usize = 3;
pub(crate) const DOUBLE_FAULT: usize = 8;
const PROTECTION_FAULT: usize = 13;
const PAGE_FAULT: usize = 14;

/// The general registers, in the order they lie in a [`Frame`].
const REGISTERS: [&str; 15] = [
    "r15", "r14", "r13", "r12", "r11", "r10", "r9", "r8", "rbp", "rdi", "rsi", "rdx", "rcx", "rbx",
    "rax",
];
const RBP: usize = 8;

/// The state of the interrupted code, as the CPU and the entry stub pushed it.
#[repr(C)]
pub(crate) struct Frame {
    registers: [usize; REGISTERS.len()],
    pub vector: usize,
    error_code: u64,
    pub rip: usize,
    cs: usize,
    pub rflags: usize,
    rsp: usize,
    ss: usize,
}

impl Frame {
    /// A fault in the unmapped page below a stack may also be a write past the end of the area
    /// before it. It is a stack overflow only if the stack pointer is close by.
    fn overflowed_stack(&self, address: usize) -> bool {
        task::is_stack_guard(address) && self.rsp.abs_diff(address) < 2 * PAGE_BYTES
    }

    fn had_interrupts_on(&self) -> bool {
        RFlags::from_bits_retain(self.rflags as u64).contains(RFlags::INTERRUPT_FLAG)
    }

    fn has(&self, flag: PageFaultErrorCode) -> bool {
        PageFaultErrorCode::from_bits_retain(self.error_code).contains(flag)
    }
}

pub(crate) fn handle(frame: &mut Frame) {
    let address = Cr2::read_raw() as usize;
    match touch_space(frame, address) {
        Some(Ok(())) => {}
        outcome => cpu::as_handler(|| handle_mishap(frame, address, outcome.and_then(Result::err))),
    }
}

/// Serves a page fault in the running task's address space, if that is what this is. It is not a
/// handler's work but the task's own, as if the faulting instruction had been a call: so it may
/// reclaim, be preempted, and end on another CPU.
fn touch_space(frame: &Frame, address: usize) -> Option<Result<(), SpaceError>> {
    if frame.vector != PAGE_FAULT
        || !SPACE_ADDRESSES.contains(&address)
        || frame.has(PageFaultErrorCode::INSTRUCTION_FETCH)
        || hit::is_interrupted()
    {
        return None;
    }
    let is_write = frame.has(PageFaultErrorCode::CAUSED_BY_WRITE);
    task::with_space(|space| {
        frame.had_interrupts_on().then(irq::enable);
        let outcome = space.touch(address, if is_write { Access::Write } else { Access::Read });
        irq::mask();
        outcome
    })
}

/// `refusal` is why the task's address space could not serve this fault, if it was asked to.
fn handle_mishap(frame: &mut Frame, address: usize, refusal: Option<SpaceError>) {
    let vector = frame.vector;
    match vector {
        DEBUG if step::handle(&mut frame.rflags) => return,
        NMI => panic::stop_if_panicking(),
        BREAKPOINT => return log::debug!("breakpoint"),
        PAGE_FAULT | PROTECTION_FAULT => {
            if let Some(fixup) = probe::fixup(frame.rip, SPACE_ADDRESSES.contains(&address)) {
                frame.rip = fixup;
                return;
            }
        }
        _ => {}
    }
    let trace = Backtrace::from_registers(frame.rip, frame.registers[RBP]);
    let cause = Cause { frame, address, refusal };
    let interrupted = sched::with_current(|task| (task.number.get(), task.has_joiner));
    let (number, has_joiner) =
        interrupted.filter(|_| !cpu::in_nested_handler()).unwrap_or_default();
    if let Some(error) = refusal {
        memory::faults::report_unchecked_access(address, error, &trace);
    } else if vector != PAGE_FAULT
        || frame.overflowed_stack(address)
        || !memory::faults::report_page_fault(address, number, &trace)
    {
        panic::die(format_args!("{cause}{frame}"), &trace)
    }

    // Every spin lock masks interrupts, so code that had them on holds none.
    let obstacle = if number == 0 {
        "it was not a task's own code"
    } else if hit::is_interrupted() {
        "it was in the middle of a hit, and this CPU's stock may be half changed"
    } else if !frame.had_interrupts_on() {
        "it had interrupts masked, and may hold a lock"
    } else if memory::pages().is_locked_by(number) {
        "it was in the middle of reclaim"
    } else if timer::has_hook_from(number) {
        "a timer hook may be borrowing from its stack"
    } else if !has_joiner {
        "the kernel needs it"
    } else {
        log::error!("{cause}; ending {}", sched::describe_current());
        // As if the faulting instruction had been a call.
        (frame.rip, frame.rsp) = (end_task as *const () as usize, (frame.rsp & !15) - 8);
        frame.registers[RBP] = 0;
        return;
    };
    panic::die(format_args!("{cause}\n  the task cannot be ended: {obstacle}{frame}"), &trace)
}

extern "C" fn end_task() -> ! {
    // SAFETY: nobody is borrowing from this stack. `handle_mishap` checked that no timer hook is.
    // The other borrowers, `parallel` and cross-CPU calls, keep their task waiting meanwhile.
    unsafe { task::exit() }
}

struct Cause<'a> {
    frame: &'a Frame,
    /// The address of the last page fault.
    address: usize,
    refusal: Option<SpaceError>,
}

impl fmt::Display for Cause<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { frame, address, refusal } = *self;
        let code = frame.error_code;
        match frame.vector {
            // With the stack gone the CPU cannot push the page fault, and raises a double fault.
            DOUBLE_FAULT | PAGE_FAULT if frame.overflowed_stack(address) => {
                let task = sched::describe_current();
                write!(f, "stack overflow in {task}: it reached the guard page at {address:#x}")
            }
            DOUBLE_FAULT if address.abs_diff(frame.rsp) < quarry_mm::PAGE_BYTES => {
                write!(f, "stack overflow: the stack pointer reached the unmapped {address:#x}")
            }
            DOUBLE_FAULT => write!(f, "double fault (the last page fault was at {address:#x})"),
            PAGE_FAULT => {
                let access = if frame.has(PageFaultErrorCode::INSTRUCTION_FETCH) {
                    "jump to"
                } else if frame.has(PageFaultErrorCode::CAUSED_BY_WRITE) {
                    "write to"
                } else {
                    "read of"
                };
                let is_mapped = frame.has(PageFaultErrorCode::PROTECTION_VIOLATION);
                let state = if is_mapped { "protected" } else { "unmapped" };
                write!(f, "page fault: {access} {state} address {address:#x}")?;
                match refusal {
                    Some(error) => write!(f, ": {error}"),
                    None => write!(f, ", in {}", layout::region_name(address)),
                }
            }
            vector => match ExceptionVector::try_from(vector as u8) {
                Ok(name) => write!(f, "exception {vector} ({name:?}), error code {code:#x}"),
                Err(_) => write!(f, "exception {vector}, error code {code:#x}"),
            },
        }
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let special = [("rip", self.rip), ("rsp", self.rsp), ("rfl", self.rflags)];
        let general = REGISTERS.into_iter().zip(self.registers).rev();
        for (index, (name, value)) in special.into_iter().chain(general).enumerate() {
            let separator = if index % 3 == 0 { "\n" } else { "" };
            write!(f, "{separator}  {name:>3} {value:016x}")?;
        }
        Ok(())
    }
}
