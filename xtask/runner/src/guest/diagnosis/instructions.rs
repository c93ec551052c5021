//! Recognising calls, jumps and the few instructions that an empty loop is made of.

use std::collections::{BTreeMap, BTreeSet};

use super::cpu::{Cpu, Isa};
use super::memory::Memory;

/// Enough bytes for any instruction that [`decode`] knows.
pub const LONGEST_BYTES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Destination {
    Address(u64),
    /// The address that is stored at this address.
    StoredAt(u64),
    Unknown,
}

impl Destination {
    pub fn resolve(self, memory: &Memory) -> Option<u64> {
        match self {
            Self::Address(address) => Some(address),
            Self::StoredAt(slot) => memory.word(slot),
            Self::Unknown => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Instruction {
    Call(Destination),
    Jump(Destination),
    /// A jump that depends on a condition.
    Branch(Destination),
    Return,
    Push,
    Pop,
    WaitForInterrupt,
    /// It changes nothing that decides where the CPU goes next.
    Idle,
    /// It reads a system register or calls the firmware, and so may see the outside world change.
    System,
}

/// The instruction at the start of `code`, which is at `address`, and its length.
pub fn decode(isa: Isa, code: &[u8], address: u64) -> Option<(Instruction, u64)> {
    match isa {
        Isa::X86_16 | Isa::X86_32 | Isa::X86_64 => decode_x86(isa, code, address),
        Isa::Riscv32 | Isa::Riscv64 => decode_riscv(isa, code, address),
        Isa::Aarch64 => {
            Some((decode_aarch64(u32::from_le_bytes(*code.first_chunk()?), address)?, 4))
        }
    }
}

fn decode_x86(isa: Isa, code: &[u8], address: u64) -> Option<(Instruction, u64)> {
    use Destination::{Address, StoredAt, Unknown};
    use Instruction::*;
    // The address that the last four bytes of an instruction of `len` bytes give.
    let relative = |len: usize| {
        let distance = i32::from_le_bytes(*code.get(len - 4..)?.first_chunk()?);
        Some(address.wrapping_add_signed(len as i64 + i64::from(distance)))
    };
    Some(match *code {
        [0xf4, ..] => (WaitForInterrupt, 1),
        // nop, cli and pause
        [0x90 | 0xfa, ..] => (Idle, 1),
        [0xf3 | 0x66, 0x90, ..] => (Idle, 2),
        [0xeb, distance, ..] => {
            (Jump(Address(address.wrapping_add_signed(2 + i64::from(distance as i8)))), 2)
        }
        // rdmsr
        [0x0f, 0x32, ..] => (System, 2),
        _ if isa == Isa::X86_16 => return None,
        [0xe8, ..] => (Call(Address(relative(5)?)), 5),
        [0xe9, ..] => (Jump(Address(relative(5)?)), 5),
        [0x0f, 0x80..=0x8f, ..] => (Branch(Address(relative(6)?)), 6),
        [0xff, 0x15, ..] if isa == Isa::X86_64 => (Call(StoredAt(relative(6)?)), 6),
        [0xff, 0x25, ..] if isa == Isa::X86_64 => (Jump(StoredAt(relative(6)?)), 6),
        [0xff, mode, ..] if mode >> 3 & 7 == 2 => (Call(Unknown), 1 + operand_bytes(&code[1..])?),
        [0xc3, ..] => (Return, 1),
        [0x50..=0x57, ..] => (Push, 1),
        [0x58..=0x5b | 0x5d..=0x5f, ..] => (Pop, 1),
        // mov rbp, rsp
        [0x48, 0x89, 0xe5, ..] => (Idle, 3),
        // The long forms of nop, and their prefixes.
        [0x0f, 0x1f, ..] => (Idle, 2 + operand_bytes(&code[2..])?),
        [0x66 | 0x2e, 0x66 | 0x2e, ..] | [0x66 | 0x2e, 0x0f, 0x1f, ..] => (Idle, 1),
        _ => return None,
    })
}

/// The length of an x86 ModR/M byte with the SIB byte and the displacement that it asks for.
fn operand_bytes(code: &[u8]) -> Option<u64> {
    let (mode, register) = (code.first()? >> 6, code.first()? & 7);
    let has_sib = mode != 3 && register == 4;
    let base = if has_sib { code.get(1)? & 7 } else { register };
    let displacement = match (mode, base) {
        (1, _) => 1,
        (2, _) | (0, 5) => 4,
        _ => 0,
    };
    Some(1 + u64::from(has_sib) + displacement)
}

fn decode_aarch64(word: u32, address: u64) -> Option<Instruction> {
    use Instruction::*;
    let relative = address.wrapping_add_signed(((word << 6).cast_signed() >> 4).into());
    Some(match word {
        0xd503_207f => WaitForInterrupt,
        // nop, yield, wfe and isb
        0xd503_201f | 0xd503_203f | 0xd503_205f | 0xd503_3fdf => Idle,
        0xd65f_03c0 => Return,
        _ if word >> 26 == 0b00_0101 => Jump(Destination::Address(relative)),
        _ if word >> 26 == 0b10_0101 => Call(Destination::Address(relative)),
        _ if word & !0x3e0 == 0xd63f_0000 => Call(Destination::Unknown),
        // mrs; and svc, hvc, smc and hlt
        _ if word >> 20 == 0xd53 || word >> 24 == 0xd4 => System,
        _ => return None,
    })
}

fn decode_riscv(isa: Isa, code: &[u8], address: u64) -> Option<(Instruction, u64)> {
    use Instruction::*;
    // A jump's distance is scattered over the instruction. `places` has the bit of the distance
    // that each bit of the instruction holds, from the top one down. The first is the sign.
    let relative = |word: u32, top: u32, places: &[u32]| {
        let bits = places.iter().zip((0..=top).rev()).map(|(to, from)| (word >> from & 1) << to);
        let unused = 31 - places[0];
        let distance = (bits.sum::<u32>() << unused).cast_signed() >> unused;
        Destination::Address(address.wrapping_add_signed(distance.into()))
    };
    let half = u32::from(u16::from_le_bytes(*code.first_chunk()?));
    if half & 3 != 3 {
        let near = || relative(half, 12, &[11, 4, 9, 8, 10, 6, 7, 3, 2, 1, 5]);
        let instruction = match half {
            0x0001 => Idle,
            0x8082 => Return,
            _ if half & 0xe003 == 0xa001 => Jump(near()),
            _ if half & 0xe003 == 0x2001 && isa == Isa::Riscv32 => Call(near()),
            _ if half & 0xf07f == 0x9002 && half != 0x9002 => Call(Destination::Unknown),
            _ => return None,
        };
        return Some((instruction, 2));
    }
    let word = u32::from_le_bytes(*code.first_chunk()?);
    let next = code[4..].first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes));
    let transfer = |word: u32, to| if word >> 7 & 31 == 0 { Jump(to) } else { Call(to) };
    let instruction = match word & 0x7f {
        _ if word == 0x1050_0073 => WaitForInterrupt,
        // nop and pause
        _ if word == 0x13 || word == 0x0100_000f => Idle,
        _ if word == 0x8067 => Return,
        0x6f => {
            let places = [20, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 11, 19, 18, 17, 16, 15, 14, 13, 12];
            transfer(word, relative(word, 31, &places))
        }
        // auipc and jalr
        0x17 if next & 0x707f == 0x67 && next >> 15 & 31 == word >> 7 & 31 => {
            let distance =
                i64::from((word & !0xfff).cast_signed()) + i64::from(next.cast_signed() >> 20);
            return Some((
                transfer(next, Destination::Address(address.wrapping_add_signed(distance))),
                8,
            ));
        }
        0x67 => transfer(word, Destination::Unknown),
        0x73 => System,
        _ => return None,
    };
    Some((instruction, 4))
}

/// The instruction at `address` in the guest's memory.
pub fn read(isa: Isa, memory: &Memory, address: u64) -> Option<(Instruction, u64)> {
    decode(isa, &memory.bytes(address, LONGEST_BYTES), address)
}

/// Whether `cpu` is in a loop that tests nothing and does nothing, such as `loop { hlt() }`.
pub fn is_in_empty_loop(cpu: &Cpu, memory: &Memory) -> bool {
    const MOST_INSTRUCTIONS: usize = 64;
    let (mut pc, mut sp, mut link) = (cpu.pc, cpu.sp(), cpu.link());
    let (mut visited, mut pushed, word) = (BTreeSet::new(), BTreeMap::new(), cpu.isa.word_bytes());
    let mut follow = || {
        while visited.insert((pc, sp, link)) {
            let next = read(cpu.isa, memory, pc).filter(|_| visited.len() < MOST_INSTRUCTIONS);
            let (instruction, len) = next?;
            pc = pc.wrapping_add(len);
            match instruction {
                Instruction::Idle | Instruction::WaitForInterrupt => {}
                Instruction::Push => sp = sp.wrapping_sub(word),
                Instruction::Pop => sp = sp.wrapping_add(word),
                Instruction::Jump(to) => pc = to.resolve(memory)?,
                Instruction::Call(to) if link.is_some() => {
                    (link, pc) = (Some(pc), to.resolve(memory)?)
                }
                Instruction::Call(to) => {
                    sp = sp.wrapping_sub(word);
                    pushed.insert(sp, pc);
                    pc = to.resolve(memory)?;
                }
                Instruction::Return if link.is_some() => pc = link?,
                Instruction::Return => {
                    pc = pushed.get(&sp).copied().or_else(|| memory.word(sp))?;
                    sp = sp.wrapping_add(word);
                }
                Instruction::Branch(_) | Instruction::System => return None,
            }
        }
        Some(())
    };
    follow().is_some()
}

#[cfg(test)]
mod tests {
    use super::Destination::*;
    use super::Instruction::*;
    use super::*;

    #[test]
    fn calls_and_jumps_have_their_lengths_and_destinations() {
        for (isa, code, instruction) in [
            (Isa::X86_64, &[0xe8, 0xfb, 0xfe, 0xff, 0xff][..], Call(Address(0xf00))),
            (Isa::X86_64, &[0xff, 0x15, 0x0a, 0, 0, 0], Call(StoredAt(0x1010))),
            (Isa::X86_64, &[0xff, 0xd0], Call(Unknown)),
            (Isa::X86_64, &[0xff, 0x54, 0x24, 0x08], Call(Unknown)),
            (Isa::X86_32, &[0xff, 0x14, 0x85, 1, 2, 3, 4], Call(Unknown)),
            (Isa::X86_16, &[0xeb, 0xfd], Jump(Address(0xfff))),
            (Isa::Aarch64, &[0x7d, 0xfe, 0xff, 0x97], Call(Address(0x9f4))),
            (Isa::Riscv64, &[0xf5, 0xbf], Jump(Address(0xffc))),
            (Isa::Riscv64, &[0xef, 0x00, 0x10, 0x00], Call(Address(0x1800))),
            (Isa::Riscv64, &[0x97, 0x10, 0, 0, 0xe7, 0x80, 0xc0, 0xff], Call(Address(0x1ffc))),
        ] {
            assert_eq!(
                decode(isa, code, 0x1000),
                Some((instruction, code.len() as u64)),
                "{code:x?}"
            );
        }
    }
}
