//! The state of each CPU, as the monitor's `info registers -a` prints it.

use crate::setup::Arch;

/// An instruction set, and so the size of an address.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Isa {
    X86_16,
    X86_32,
    X86_64,
    Riscv32,
    Riscv64,
    Aarch64,
}

impl Isa {
    pub fn word_bytes(self) -> u64 {
        match self {
            Self::X86_16 => 2,
            Self::X86_32 | Self::Riscv32 => 4,
            Self::X86_64 | Self::Riscv64 | Self::Aarch64 => 8,
        }
    }

    pub fn is_x86(self) -> bool {
        matches!(self, Self::X86_16 | Self::X86_32 | Self::X86_64)
    }

    /// DWARF's number for the stack pointer.
    pub fn sp(self) -> usize {
        match self {
            Self::X86_16 | Self::X86_32 => 4,
            Self::X86_64 => 7,
            Self::Riscv32 | Self::Riscv64 => 2,
            Self::Aarch64 => 31,
        }
    }

    /// DWARF's number for the register in which a call leaves the return address.
    pub fn link(self) -> Option<usize> {
        match self {
            Self::Riscv32 | Self::Riscv64 => Some(1),
            Self::Aarch64 => Some(30),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub struct Cpu {
    pub index: usize,
    pub isa: Isa,
    pub pc: u64,
    /// The general registers, by DWARF's numbers.
    pub registers: [u64; 32],
    /// Whether it waits for an interrupt, or to be started.
    pub is_halted: bool,
    /// Whether no timer or device can interrupt it.
    pub is_masked: bool,
    /// What QEMU printed, split at spaces and equals signs.
    words: Vec<String>,
}

impl Cpu {
    pub fn parse_all(arch: Arch, text: &str) -> Vec<Self> {
        text.split("CPU#").skip(1).filter_map(|text| Self::parse(arch, text)).collect()
    }

    fn parse(arch: Arch, text: &str) -> Option<Self> {
        let words =
            Vec::from_iter(text.replace('=', " ").split_ascii_whitespace().map(String::from));
        let has = |word: &str| words.iter().any(|it| it == word);
        let isa = match arch {
            Arch::X86_64 if has("RIP") => Isa::X86_64,
            Arch::X86_64 if has("CS32") => Isa::X86_32,
            Arch::X86_64 => Isa::X86_16,
            Arch::Riscv32 => Isa::Riscv32,
            Arch::Riscv64 => Isa::Riscv64,
            Arch::Aarch64 => Isa::Aarch64,
        };
        let listed = |names: &str| Vec::from_iter(names.split(' ').map(String::from));
        let names = match isa {
            Isa::X86_64 => listed("RAX RDX RCX RBX RSI RDI RBP RSP R8 R9 R10 R11 R12 R13 R14 R15"),
            Isa::X86_16 | Isa::X86_32 => listed("EAX ECX EDX EBX ESP EBP ESI EDI"),
            Isa::Aarch64 => {
                (0..31).map(|number| format!("X{number:02}")).chain(listed("SP")).collect()
            }
            _ => {
                words.iter().filter(|it| it.starts_with('x') && it.contains('/')).cloned().collect()
            }
        };
        let index = words.first()?.parse().ok()?;
        let mut cpu = Self {
            index,
            isa,
            pc: 0,
            registers: [0; 32],
            is_halted: false,
            is_masked: false,
            words,
        };
        for (number, name) in names.iter().enumerate().take(32) {
            cpu.registers[number] = cpu.get(name)?;
        }
        (cpu.pc, cpu.is_masked) = match isa {
            Isa::X86_64 => (cpu.get("RIP")?, cpu.get("RFL")? & 1 << 9 == 0),
            Isa::X86_16 | Isa::X86_32 => {
                (cpu.get("EIP")? + cpu.get_second("CS")?, cpu.get("EFL")? & 1 << 9 == 0)
            }
            // Bits 6 and 7 mask FIQ and IRQ.
            Isa::Aarch64 => (cpu.get("PC")?, cpu.get("PSTATE")? & 0xc0 == 0xc0),
            // Bits 1 and 3 enable the interrupts that only another hart raises.
            Isa::Riscv32 | Isa::Riscv64 => (cpu.get("pc")?, cpu.get("mie")? & !0b1010 == 0),
        };
        cpu.is_halted = cpu.get("HLT") == Some(1);
        Some(cpu)
    }

    pub fn sp(&self) -> u64 {
        self.registers[self.isa.sp()]
    }

    /// Whether it is an aarch64 CPU that has never been turned on.
    pub fn is_unstarted(&self) -> bool {
        self.isa == Isa::Aarch64 && self.index > 0 && self.registers[1..] == [0; 31]
    }

    pub fn link(&self) -> Option<u64> {
        self.isa.link().map(|number| self.registers[number])
    }

    /// The register that QEMU calls `name`.
    pub fn get(&self, name: &str) -> Option<u64> {
        self.number_after(name, 1)
    }

    /// The second number after `name`: a segment's base, or a table's limit.
    pub fn get_second(&self, name: &str) -> Option<u64> {
        self.number_after(name, 2)
    }

    fn number_after(&self, name: &str, distance: usize) -> Option<u64> {
        let at = self.words.iter().position(|word| word == name)?;
        u64::from_str_radix(self.words.get(at + distance)?, 16).ok()
    }
}
