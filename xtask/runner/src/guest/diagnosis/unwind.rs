//! Finding the calls and interrupts that led to where a CPU is.
//!
//! A function that has call frame information is left by that. For any other, such as one in a
//! release build, the stack is searched for an address that follows a call to that function.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;

use super::cpu::{Cpu, Isa};
use super::instructions::{self, Instruction};
use super::memory::Memory;
use super::program::Program;
use crate::guest::log::Exceptions;

/// The most frames that are read. A recursion of this depth has overflowed most stacks.
pub const MOST_FRAMES: usize = 20_000;
/// How many words are searched for one return address.
const SEARCHED_WORDS: usize = 4096;
/// How many tail calls may lie between a call and the function that is running.
const MOST_TAIL_CALLS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// The CPU is here.
    Current,
    /// A call returns here.
    Caller,
    /// An exception or an interrupt came here. Its vector is known on x86.
    Interrupted { vector: Option<u8> },
}

#[derive(Clone, Copy)]
pub struct Frame {
    pub kind: Kind,
    pub pc: u64,
    pub sp: u64,
    /// An address inside the instruction that is in progress. The `pc` may be on the next line.
    pub place: u64,
}

/// A frame, and what is needed to find the next.
#[derive(Clone, Copy)]
struct State {
    frame: Frame,
    registers: [u64; 32],
    /// Whether `frame.sp` is exact, and not only a lower bound.
    is_exact: bool,
}

pub struct Unwinder<'a> {
    cpu: &'a Cpu,
    memory: &'a Memory<'a>,
    program: &'a Program<'a>,
    exceptions: &'a Exceptions,
    /// The address of each handler in an x86 CPU's interrupt table, and its vector.
    handlers: OnceCell<Vec<(u64, u8)>>,
    /// The functions that each function jumps to.
    tail_calls: RefCell<BTreeMap<u64, Vec<u64>>>,
}

impl<'a> Unwinder<'a> {
    pub fn new(
        cpu: &'a Cpu,
        memory: &'a Memory,
        program: &'a Program,
        exceptions: &'a Exceptions,
    ) -> Self {
        let (handlers, tail_calls) = Default::default();
        Self { cpu, memory, program, exceptions, handlers, tail_calls }
    }

    /// The frames, innermost first.
    pub fn frames(&self) -> Vec<Frame> {
        let Cpu { pc, registers, is_halted, .. } = *self.cpu;
        let place = pc.wrapping_sub(is_halted.into());
        let frame = Frame { kind: Kind::Current, pc, sp: self.cpu.sp(), place };
        let mut has_left_trap = false;
        let next = |state: &State| {
            let trapped = self.leave_trap_handler(state).filter(|_| !has_left_trap);
            has_left_trap |= trapped.is_some();
            trapped.or_else(|| self.caller(state))
        };
        // A CPU that is halted in the firmware has no stack of the kernel's.
        let is_parked = is_halted && !self.program.contains(place) || self.cpu.isa == Isa::X86_16;
        let states = std::iter::successors(Some(State { frame, registers, is_exact: true }), next);
        states.take(if is_parked { 1 } else { MOST_FRAMES }).map(|state| state.frame).collect()
    }

    fn caller(&self, state: &State) -> Option<State> {
        let function = self.program.function(state.frame.place).map(|(addresses, _)| addresses);
        let holds = |address: u64| function.as_ref().is_some_and(|it| it.contains(&address));
        let is_in_user_mode = state.frame.kind != Kind::Current
            && state.frame.pc >= 4096
            && !self.program.contains(state.frame.place);
        if self.program.entry().is_some_and(holds) || is_in_user_mode {
            return None;
        }
        let vectors = self.handlers().iter().filter(|(handler, _)| holds(*handler));
        let vectors = Vec::from_iter(vectors.map(|&(_, vector)| vector));
        self.by_table(state, &vectors).or_else(|| self.by_search(state, function, &vectors))
    }

    /// `vectors` are those that the current function is the handler of.
    fn by_table(&self, state: &State, vectors: &[u8]) -> Option<State> {
        let (isa, word) = (self.cpu.isa, self.cpu.isa.word_bytes());
        let rule = self.program.rule(isa, state.frame.place).filter(|_| state.is_exact)?;
        let sp = state.registers.get(rule.base.0)?.wrapping_add_signed(rule.base.1);
        let mut next = *state;
        for &(number, offset) in rule.saved.iter().filter(|(number, _)| *number < 32) {
            next.registers[number] = self.memory.word(sp.wrapping_add_signed(offset))?;
        }
        let pc = match isa.link() {
            Some(link) => next.registers[link],
            None => self.memory.word(sp.wrapping_sub(word))?,
        };
        if !vectors.is_empty() || self.program.call_before(isa, pc).is_none() {
            // The tables describe an `x86-interrupt` function as if it had been called. In the place
            // of the return address is the CPU's frame, or an error code and some padding.
            let mut slots = self.memory.words(sp.wrapping_sub(word)).take(3);
            return slots.find_map(|(slot, _)| self.interrupted(&next, slot, vectors));
        }
        let has_moved = sp > state.frame.sp || sp == state.frame.sp && pc != state.frame.pc;
        has_moved.then(|| self.enter(&next, Kind::Caller, pc, sp))
    }

    fn by_search(
        &self,
        state: &State,
        function: Option<Range<u64>>,
        vectors: &[u8],
    ) -> Option<State> {
        let (isa, frame) = (self.cpu.isa, state.frame);
        let guess = |pc: u64, sp: u64, is_exact: bool| State {
            is_exact,
            ..self.enter(state, Kind::Caller, pc, sp)
        };
        // `Some(true)` after a call to this function, and `Some(false)` after a call that may be.
        let is_certain = |address: u64| {
            let callee = self.program.call_before(isa, address)?.resolve(self.memory);
            match (callee, &function) {
                (_, None) => Some(true),
                (None, _) => Some(false).filter(|_| address != frame.pc),
                (Some(callee), Some(it)) => {
                    self.leads_to(callee, it, MOST_TAIL_CALLS).then_some(true)
                }
            }
        };
        // A function that has called nothing yet has its return address in the link register.
        if let Some(link) = self.cpu.link().filter(|_| frame.kind == Kind::Current)
            && let Some(is_certain) = is_certain(link)
            && (is_certain || !function.as_ref().is_some_and(|it| it.contains(&link)))
        {
            return Some(guess(link, frame.sp, function.is_none()));
        }
        // After a stack overflow, the stack pointer is below the stack.
        let page_starts = (1..=16).map(|page| (frame.sp & !0xfff).wrapping_add(page << 12));
        let start =
            [frame.sp].into_iter().chain(page_starts).find(|&at| self.memory.page(at).is_some());
        // Before a call that never returns, the compiler need not save the link register. The caller
        // is then lost, but the caller's callers are not.
        let may_be_lost =
            isa.link().is_some() && function.as_ref().is_some_and(|it| it.end == frame.pc);
        let (mut possible, mut further) = (None, None);
        for (slot, word) in self.memory.words(start?).take(SEARCHED_WORDS) {
            let is_code = self.program.contains(word.wrapping_sub(1));
            if (is_code || !vectors.is_empty())
                && let Some(interrupted) = self.interrupted(state, slot, vectors)
            {
                // The frames of earlier interrupts stay on the stack, so only a handler is sure.
                if !vectors.is_empty() {
                    return Some(interrupted);
                }
                possible.get_or_insert(interrupted);
            }
            if may_be_lost && further.is_none() && self.program.call_before(isa, word).is_some() {
                further = Some(guess(word, slot + isa.word_bytes(), false));
            }
            let Some(is_certain) = is_code.then(|| is_certain(word)).flatten() else { continue };
            // On aarch64 the return address can be anywhere in the frame.
            let caller = guess(word, slot + isa.word_bytes(), isa != Isa::Aarch64);
            if is_certain {
                return Some(caller);
            }
            possible.get_or_insert(caller);
        }
        possible.or(further)
    }

    /// Whether a call to `callee` runs `function` with the same return address.
    fn leads_to(&self, callee: u64, function: &Range<u64>, tail_calls: usize) -> bool {
        let find_jumps = || {
            let Some((addresses, _)) = self.program.function(callee) else { return Vec::new() };
            let jumps = addresses.clone().filter_map(|at| {
                match instructions::decode(self.cpu.isa, self.program.code(at)?, at)?.0 {
                    Instruction::Jump(to) | Instruction::Branch(to) => to.resolve(self.memory),
                    _ => None,
                }
            });
            let is_start =
                |to: &u64| self.program.function(*to).is_some_and(|(it, _)| it.start == *to);
            jumps.filter(|to| !addresses.contains(to)).filter(is_start).collect()
        };
        function.contains(&callee)
            || tail_calls > 0 && {
                let jumps =
                    self.tail_calls.borrow_mut().entry(callee).or_insert_with(find_jumps).clone();
                jumps.into_iter().any(|to| self.leads_to(to, function, tail_calls - 1))
            }
    }

    /// The interrupted code, if the words at `slot` are a frame that an x86 CPU pushed.
    fn interrupted(&self, state: &State, slot: u64, vectors: &[u8]) -> Option<State> {
        let words = Vec::from_iter(self.memory.words(slot).take(5).map(|(_, word)| word));
        let (pc, segment, flags, sp) = match (self.cpu.isa, &words[..]) {
            // In long mode the CPU aligns the stack, and then pushes five words.
            (Isa::X86_64, &[pc, segment, flags, sp, ..=0xffff]) if slot % 16 == 8 => {
                (pc, segment, flags, sp)
            }
            (Isa::X86_32, &[pc, segment, flags, ..]) => (pc, segment & 0xffff, flags, slot + 12),
            _ => return None,
        };
        let is_code_segment = Some(segment) == self.cpu.get("CS") || segment & !0xfc == 3;
        // Bit 1 of the flags is always set, and the other bits of this mask are always clear.
        if !is_code_segment || flags & !0x3f_7fd5 != 2 {
            return None;
        }
        let logged = self.exceptions.chain_at(pc, sp).last().map(|exception| exception.vector);
        let vector = if let [only] = vectors { Some(*only) } else { logged };
        Some(self.enter(state, Kind::Interrupted { vector }, pc, sp))
    }

    /// On RISC-V and aarch64, the interrupted code, if the current function is where traps go.
    fn leave_trap_handler(&self, state: &State) -> Option<State> {
        let cpu = Some(self.cpu).filter(|cpu| !cpu.isa.is_x86())?;
        let (function, _) = self.program.function(state.frame.place)?;
        let registers = [("stvec", "sepc"), ("mtvec", "mepc")].into_iter();
        let registers = registers.filter_map(|(handler, pc)| cpu.get(handler).zip(cpu.get(pc)));
        let logged = self.exceptions.newest_first().filter(|(it, _)| it.cpu == cpu.index);
        let logged = logged.filter_map(|(it, _)| Some((it.handler?, it.pc)));
        let (_, pc) = registers.chain(logged).find(|(handler, _)| function.contains(handler))?;
        // OpenSBI leaves the kernel's entry point in `stvec`.
        let is_entry = self.program.entry().is_some_and(|entry| function.contains(&entry));
        let next = self.enter(state, Kind::Interrupted { vector: None }, pc, state.frame.sp);
        (!is_entry && pc != 0).then_some(State { is_exact: false, ..next })
    }

    fn enter(&self, state: &State, kind: Kind, pc: u64, sp: u64) -> State {
        let place = pc.wrapping_sub((kind == Kind::Caller).into());
        let mut registers = state.registers;
        registers[self.cpu.isa.sp()] = sp;
        State { frame: Frame { kind, pc, sp, place }, registers, is_exact: true }
    }

    fn handlers(&self) -> &[(u64, u8)] {
        self.handlers.get_or_init(|| {
            let Some((table, limit)) = self.cpu.get("IDT").zip(self.cpu.get_second("IDT")) else {
                return Vec::new();
            };
            let gate_bytes = 2 * self.cpu.isa.word_bytes() as usize;
            let table = self.memory.bytes(table, (limit as usize + 1).min(256 * gate_bytes));
            let gates = table.chunks_exact(gate_bytes.max(8)).zip(0..=u8::MAX);
            let address = |gate: &[u8]| {
                let bytes = gate[..2].iter().chain(gate[6..].iter().take(6));
                bytes.rev().fold(0, |high, &byte| high << 8 | u64::from(byte))
            };
            let present = gates.filter(|(gate, _)| gate[5] & 0x80 != 0);
            present.map(|(gate, vector)| (address(gate), vector)).collect()
        })
    }
}
