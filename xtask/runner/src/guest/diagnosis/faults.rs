//! Finding the exception that a kernel died of, and putting exceptions into words.

use super::cpu::{Cpu, Isa};
use super::memory::Memory;
use crate::guest::log::{DOUBLE_FAULT, Exception, Exceptions, PAGE_FAULT, Source};

const INVALID_OPCODE: u8 = 6;
const NOT_PRESENT: u8 = 11;

/// The x86 exceptions, by vector.
const NAMES: [&str; 22] = [
    "division error",
    "debug exception",
    "non-maskable interrupt",
    "breakpoint",
    "overflow exception",
    "bound range exception",
    "invalid opcode",
    "device-not-available exception",
    "double fault",
    "coprocessor segment overrun",
    "invalid TSS exception",
    "segment-not-present fault",
    "stack-segment fault",
    "general protection fault",
    "page fault",
    "reserved exception",
    "x87 floating-point exception",
    "alignment check exception",
    "machine check",
    "SIMD floating-point exception",
    "virtualization exception",
    "control protection exception",
];

/// An exception on RISC-V or aarch64 that has no handler to go to.
pub struct Unhandled {
    pub exception: Exception,
    /// Where the CPU goes in place of a handler.
    pub vector: u64,
}

/// Such a CPU does not reset. It faults for ever on the handler's first instruction, or it starts
/// the kernel again, since OpenSBI leaves the kernel's `entry` in `stvec`.
pub fn unhandled(cpu: &Cpu, entry: u64, exceptions: &Exceptions) -> Option<Unhandled> {
    let is_own = |(it, _): &&(Exception, u64)| it.source == Source::Fault && it.cpu == cpu.index;
    let mut faults = exceptions.newest_first().filter(is_own);
    let (last, _) = faults.next().filter(|(_, times)| *times > 2 && !cpu.isa.is_x86())?;
    let has_trapped_to = |vector: &str, pc: &str, address: u64| {
        cpu.get(vector).map(|it| it & !3) == Some(address) && cpu.get(pc) == Some(last.pc)
    };
    if has_trapped_to("stvec", "sepc", entry) && last.pc != entry {
        return Some(Unhandled { exception: last.clone(), vector: entry });
    }
    let is_at_vector = last.handler == Some(last.pc) && cpu.pc == last.pc
        || has_trapped_to("stvec", "sepc", last.pc)
        || has_trapped_to("mtvec", "mepc", last.pc);
    // After a call through null with `stvec` at 0, the first fault is like all the others. The one
    // before it is then the firmware's own.
    let is_kernels = |it: &&Exception| {
        (it.pc >= entry || it.pc < 4096) && it.handler == last.handler
            || it.handler == Some(last.pc)
    };
    let first = faults.next().map(|(it, _)| it).filter(is_kernels).unwrap_or(last);
    is_at_vector.then(|| Unhandled { exception: first.clone(), vector: last.pc })
}

/// The fault that an x86 CPU's registers point to, for when the log was off as it happened.
pub fn deduce(cpu: &Cpu, memory: &Memory, pc: u64, sp: u64) -> Option<Exception> {
    let is_unmapped = |address: &u64| memory.page(*address).is_none();
    let fault = |vector, address| Exception { vector, address, pc, sp, ..Exception::default() };
    if memory.bytes(pc, 2) == [0x0f, 0x0b] {
        return Some(fault(INVALID_OPCODE, None));
    }
    let addresses =
        [pc, sp.wrapping_sub(1)].into_iter().chain(cpu.get("CR2").filter(|&it| it != 0));
    addresses.into_iter().find(is_unmapped).map(|address| fault(PAGE_FAULT, Some(address)))
}

pub fn vector_name(vector: u8) -> String {
    NAMES.get(usize::from(vector)).map_or(format!("exception {vector}"), |name| (*name).to_owned())
}

pub fn name(isa: Isa, exception: &Exception) -> String {
    match exception.source {
        _ if !isa.is_x86() => exception.name.clone(),
        Source::Fault => vector_name(exception.vector),
        Source::Device => format!("interrupt {}", exception.vector),
        Source::Call => format!("software interrupt {}", exception.vector),
    }
}

/// One link of an x86 chain of exceptions.
pub fn describe(exception: &Exception) -> String {
    let Exception { error_code, address, vector, .. } = *exception;
    let has_bit = |bit: u32| error_code >> bit & 1 != 0;
    let mut text = name(Isa::X86_64, exception);
    if let Some(address) = address.filter(|_| exception.is_fault(PAGE_FAULT)) {
        let access = match has_bit(1) {
            true => "a write to",
            false if has_bit(4) || address == exception.pc => "an instruction fetch from",
            false => "a read of",
        };
        let why = if has_bit(0) { "the page tables forbid" } else { "is not mapped" };
        text += &format!(" on {access} {address:#x}, which {why}");
    } else if exception.is_about_a_gate() {
        text += ", because the IDT has no usable entry for that";
    } else if exception.source == Source::Fault && vector != DOUBLE_FAULT && error_code != 0 {
        text += &format!(" with error code {error_code:#x}");
    }
    if exception.failed_with == Some(NOT_PRESENT) {
        text += "; the IDT has no handler for it";
    } else if let Some(vector) = exception.failed_with {
        text += &format!("; entering its handler raised {}", with_article(&vector_name(vector)));
    }
    text
}

pub fn with_article(name: &str) -> String {
    match name {
        _ if name.ends_with(|c: char| c.is_ascii_digit()) => name.to_owned(),
        _ if name.starts_with(['a', 'e', 'i', 'o', 'u', 'x']) => format!("an {name}"),
        _ => format!("a {name}"),
    }
}
