//! The kernel's ELF file, at the addresses where the guest has it.

use std::cell::OnceCell;
use std::ops::Range;

use super::Target;
use super::cpu::{Cpu, Isa};
use super::instructions::{self, Destination, Instruction};
use super::tables::{Rule, Tables};
use crate::kernel::symbols::Location;
use crate::kernel::symbols::code::PAGE_BYTES;

pub struct Program<'a> {
    target: &'a Target<'a>,
    /// How far above its linked address the kernel is. `None` if it was not found in memory.
    offset: Option<u64>,
    tables: OnceCell<Tables>,
}

impl<'a> Program<'a> {
    /// Finds the kernel from the code addresses that `cpus` hold.
    pub fn find(target: &'a Target, cpus: &[Cpu]) -> Self {
        /// A CPU that has left the kernel's code has a return address this near the top of its stack.
        const STACK_WORDS: usize = 16;
        let mut program =
            Self { target, offset: target.log.load_offset(), tables: OnceCell::new() };
        if target.code.is_empty() || cpus.iter().any(|cpu| program.contains(cpu.pc)) {
            return program;
        }
        // Under KVM the log shows no offset, and a kernel may have mapped itself somewhere else.
        let found = cpus.iter().take(4).find_map(|cpu| {
            let memory = target.memory(cpu);
            let stack = memory.words(cpu.sp()).take(STACK_WORDS).map(|(_, word)| word);
            [cpu.pc].into_iter().chain(cpu.link()).chain(stack).find_map(|address| {
                let linked = target.code.find_page(&memory.page(address)?)?;
                Some((address & !(PAGE_BYTES - 1)).wrapping_sub(linked))
            })
        });
        program.offset = found.or(program.offset);
        program
    }

    /// Whether there is an ELF file at all.
    pub fn is_known(&self) -> bool {
        !self.target.code.is_empty()
    }

    fn linked(&self, address: u64) -> Option<u64> {
        Some(address.wrapping_sub(self.offset?))
    }

    pub fn code(&self, address: u64) -> Option<&'a [u8]> {
        self.target.code.at(self.linked(address)?)
    }

    pub fn contains(&self, address: u64) -> bool {
        self.code(address).is_some()
    }

    pub fn entry(&self) -> Option<u64> {
        Some(self.target.code.entry.wrapping_add(self.offset?))
    }

    /// The addresses and the symbol of the function that holds `address`.
    pub fn function(&self, address: u64) -> Option<(Range<u64>, &'a str)> {
        let (function, offset) =
            (self.target.symbols.function(self.linked(address)?)?, self.offset?);
        let Range { start, end } = function.addresses;
        Some((start.wrapping_add(offset)..end.wrapping_add(offset), &function.symbol))
    }

    /// The function at `address`, then those that it was inlined into.
    pub fn locations(&self, address: u64) -> Vec<Location> {
        let linked = self.linked(address).filter(|_| self.contains(address));
        linked.map_or(Vec::new(), |linked| self.target.symbols.locations(linked))
    }

    pub fn rule(&self, isa: Isa, address: u64) -> Option<Rule> {
        let linked = self.linked(address).filter(|_| self.contains(address))?;
        self.tables.get_or_init(|| Tables::read(self.target.symbols.elf())).rule(isa, linked)
    }

    /// If the instruction that ends at `address` is a call, what it calls.
    pub fn call_before(&self, isa: Isa, address: u64) -> Option<Destination> {
        let lengths: &[u64] = match isa {
            Isa::Aarch64 => &[4],
            Isa::Riscv32 | Isa::Riscv64 => &[8, 4, 2],
            _ => &[5, 6, 2, 3, 4, 7],
        };
        self.code(address.wrapping_sub(1))?;
        lengths.iter().find_map(|&len| {
            let start = address.wrapping_sub(len);
            match instructions::decode(isa, self.code(start)?, start)? {
                (Instruction::Call(Destination::Address(to)), _) if !self.contains(to) => None,
                (Instruction::Call(to), found) if found == len => Some(to),
                _ => None,
            }
        })
    }
}
