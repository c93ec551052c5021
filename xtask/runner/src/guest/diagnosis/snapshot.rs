//! All that is read from one CPU while the guest is paused.

use super::cpu::Cpu;
use super::faults;
use super::instructions::is_in_empty_loop;
use super::memory::Memory;
use super::program::Program;
use super::unwind::{Frame, Kind, Unwinder};
use crate::guest::log::{DOUBLE_FAULT, Exception, Exceptions, NMI, Source};

pub struct Snapshot {
    pub cpu: Cpu,
    /// Innermost first.
    pub frames: Vec<Frame>,
    pub fault: Option<Fault>,
    pub is_in_empty_loop: bool,
    /// Whether the stack could be read only without the page tables.
    pub has_damaged_tables: bool,
    /// The file and line of a panic, as the kernel's own `PanicInfo` has them.
    pub panic_place: Option<String>,
}

/// An exception that the CPU never came back from.
pub struct Fault {
    pub exception: Exception,
    /// On x86, that exception and those that followed from it, if the log has them.
    pub chain: Vec<Exception>,
    /// The index of the frame that it happened in. The frames before that are its handler's.
    pub frame: usize,
    pub is_stack_overflow: bool,
}

impl Snapshot {
    /// `fatal` is the exception that has stopped the CPU where it is, if that is already known.
    pub fn take(
        cpu: Cpu,
        memory: &Memory,
        program: &Program,
        exceptions: &Exceptions,
        fatal: Option<Exception>,
    ) -> Self {
        let frames = Unwinder::new(&cpu, memory, program, exceptions).frames();
        let in_handler = |(index, frame): (usize, &Frame)| {
            let Kind::Interrupted { vector } = frame.kind else { return None };
            let logged = match cpu.isa.is_x86() {
                true => exceptions.chain_at(frame.pc, frame.sp).into_iter().next(),
                false => {
                    exceptions.newest_first().map(|it| &it.0).find(|it| it.pc == frame.pc).cloned()
                }
            };
            let unlogged = || {
                let vector = vector.filter(|&vector| vector < 32 && vector != NMI)?;
                let deduced = faults::deduce(&cpu, memory, frame.pc, frame.sp);
                let deduced = deduced.filter(|it| it.vector == vector || vector == DOUBLE_FAULT);
                Some(deduced.unwrap_or(Exception { vector, pc: frame.pc, ..Exception::default() }))
            };
            let has_failed =
                |it: &Exception| it.source == Source::Fault || it.failed_with.is_some();
            Some((index, logged.or_else(unlogged).filter(has_failed)?))
        };
        let found =
            fatal.map(|it| (0, it)).or_else(|| frames.iter().enumerate().find_map(in_handler));
        let fault = found.map(|(frame, exception)| {
            let Frame { pc, sp, .. } = frames[frame];
            // A push goes just below the stack pointer. A large frame moves the pointer first.
            let reach = if memory.page(sp).is_some() { 0 } else { 1 << 20 };
            let near_sp = sp.saturating_sub(4096)..sp.saturating_add(reach);
            let is_stack_overflow =
                exception.address.is_some_and(|it| it != pc && near_sp.contains(&it));
            Fault { exception, chain: exceptions.chain_at(pc, sp), frame, is_stack_overflow }
        });
        let is_in_empty_loop = is_in_empty_loop(&cpu, memory);
        let panic_place = find_panic_place(&frames, memory, program, cpu.isa.word_bytes());
        let has_damaged_tables = memory.is_physical;
        Self { cpu, frames, fault, is_in_empty_loop, has_damaged_tables, panic_place }
    }

    /// The index of the first frame that an interrupt or an exception came in.
    pub fn interrupted(&self) -> Option<usize> {
        self.frames.iter().position(|frame| matches!(frame.kind, Kind::Interrupted { .. }))
    }
}

/// `panic_fmt` has a pointer to a `core::panic::Location` in its frame, even in a release build.
fn find_panic_place(
    frames: &[Frame],
    memory: &Memory,
    program: &Program,
    word: u64,
) -> Option<String> {
    const FRAME_WORDS: usize = 16;
    let is_panic_fmt = |frame: &&Frame| {
        program.function(frame.place).is_some_and(|it| it.1.contains("9panic_fmt"))
    };
    let frame = frames.iter().take(64).find(is_panic_fmt)?;
    memory.words(frame.sp).take(FRAME_WORDS).find_map(|(_, location)| {
        let [name, len, line] =
            [0, 1, 2].map(|field| memory.word(location.wrapping_add(field * word)));
        let name =
            String::from_utf8(memory.bytes(name?, len.filter(|&len| len < 512)? as usize)).ok()?;
        let is_path = name.ends_with(".rs") && !name.contains(char::is_control);
        is_path.then_some(format!("{name}:{}", line? as u32))
    })
}
