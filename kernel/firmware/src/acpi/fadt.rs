//! The FADT, whose signature is `FACP`: the registers of the timer and the power switch.
//!
//! Most of its addresses appear twice: in 32 bits, and in a wider field that was added later.

use arrayvec::ArrayVec;

use super::tables::{Table, Tables};
use super::warning::{Warning, Warnings};

/// A device's register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Register {
    /// At an I/O port.
    Port(u16),
    /// At a physical address.
    Memory(u64),
}

/// A write that turns the power off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SoftOff {
    /// To a PM1 control register, of the bits that [`pm1_control`] adds to its current value.
    Word(Register, u16),
    /// To the sleep control register of a machine with reduced hardware.
    Byte(Register, u8),
}

/// What to write to a PM1 control register that holds `current`, given the sleep bits of a
/// [`SoftOff::Word`]. The other bits are the firmware's or reserved, and must be preserved.
pub fn pm1_control(current: u16, sleep_bits: u16) -> u16 {
    const SLEEP_TYPE_AND_ENABLE: u16 = 0b1111 << 10;
    /// Write-only: a one would release the firmware's global lock.
    const GLOBAL_RELEASE: u16 = 1 << 2;
    current & !(SLEEP_TYPE_AND_ENABLE | GLOBAL_RELEASE) | sleep_bits
}

impl Register {
    /// Reads a *generic address*: which space, and where in it.
    pub(super) fn at(table: Table, offset: usize) -> Option<Self> {
        match (table.u8(offset)?, table.u64(offset + 4)?) {
            (0, address @ 1..) => Some(Self::Memory(address)),
            (1, port) => Self::port(port),
            _ => None,
        }
    }

    fn port(number: u64) -> Option<Self> {
        u16::try_from(number).ok().filter(|&port| port != 0).map(Self::Port)
    }

    fn newer_or_older(fadt: Table, newer: usize, older: usize) -> Option<Self> {
        Self::at(fadt, newer).or_else(|| Self::port(fadt.u32(older)?.into()))
    }
}

/// Such a machine has no timer or PM1 registers, whatever their fields hold.
fn has_reduced_hardware(fadt: Table) -> bool {
    fadt.u32(112).is_some_and(|flags| flags & 1 << 20 != 0)
}

pub fn pm_timer(fadt: Table) -> Option<Register> {
    Register::newer_or_older(fadt, 208, 76).filter(|_| !has_reduced_hardware(fadt))
}

/// False if the FADT says that there is no 8042 keyboard controller, whose ports may then belong to
/// anything. The flag came with revision 3. As in Linux, a PS/2 keyboard in the DSDT overrules it,
/// since some firmware forgets to set it.
pub fn may_have_8042(fadt: Table, dsdt: Table) -> bool {
    const HAS_8042: u8 = 1 << 1;
    // The keyboard's id is PNP0303, as text or compressed to four bytes.
    let declares_keyboard =
        dsdt.after(b"PNP0303").next().is_some() || dsdt.after(b"\x41\xd0\x03\x03").next().is_some();
    let flags = fadt.u8(109).filter(|_| fadt.u8(8) >= Some(3));
    flags.is_none_or(|flags| flags & HAS_8042 != 0) || declares_keyboard
}

/// The table of bytecode that describes the devices.
pub fn dsdt<'a>(fadt: Table, tables: &Tables<'a>, warnings: &mut Warnings) -> Table<'a> {
    let addresses = [fadt.u64(140), fadt.u32(40).map(u64::from)];
    let found = addresses.into_iter().find_map(|at| tables.load(at, *b"DSDT", warnings));
    if found.is_none() && !fadt.0.is_empty() {
        warnings.add(Warning::Missing(*b"DSDT"));
    }
    found.unwrap_or_default()
}

pub fn soft_off(fadt: Table, dsdt: Table) -> ArrayVec<SoftOff, 2> {
    let Some([a, b]) = dsdt.after(b"_S5_").find_map(sleep_types) else { return ArrayVec::new() };
    // Each value is the sleep type, with the bit above it set to mean "now".
    let writes = if has_reduced_hardware(fadt) {
        [Register::at(fadt, 244).map(|register| SoftOff::Byte(register, (a | 8) << 2)), None]
    } else {
        [(172, 64, a), (184, 68, b)].map(|(newer, older, sleep_type)| {
            let register = Register::newer_or_older(fadt, newer, older)?;
            Some(SoftOff::Word(register, u16::from(sleep_type | 8) << 10))
        })
    };
    writes.into_iter().flatten().collect()
}

/// Reads the two sleep types of state S5, which is "off". They are in bytecode, but firmware writes
/// them as a package of constants, which can be matched without an interpreter.
fn sleep_types(code: &[u8]) -> Option<[u8; 2]> {
    const PACKAGE: u8 = 0x12;
    let [PACKAGE, length, rest @ ..] = code else { return None };
    // The length's top bits say how many more bytes it has. The count of elements follows.
    let (first, rest) = constant(rest.get(usize::from(length >> 6) + 1..)?)?;
    Some([first, constant(rest).map_or(first, |(second, _)| second)])
}

/// The low three bits of the integer that `code` starts with, and the code after it.
fn constant(code: &[u8]) -> Option<(u8, &[u8])> {
    match code {
        [value @ (0 | 1), rest @ ..]
        | [0x0a, value, rest @ ..]
        | [0x0b, value, _, rest @ ..]
        | [0x0c, value, _, _, _, rest @ ..] => Some((value & 7, rest)),
        _ => None,
    }
}
