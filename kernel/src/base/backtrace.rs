//! Backtraces from frame pointers.
//!
//! The walk is `quarry-mm`'s, with a read that may fail, so it can follow a chain from one stack to
//! another. The kernel carries no symbols: it prints ELF addresses as `[<0x1234>]`, and
//! `cargo xtask` rewrites them as functions and lines.

use core::fmt;

use arrayvec::ArrayVec;
use quarry_mm::cache::debug::backtrace;

use super::probe;

const MAX_FRAMES: usize = 32;

/// Whether `elf_address` is in the kernel's code.
fn is_code(elf_address: &usize) -> bool {
    unsafe extern "C" {
        /// The end of the code, defined by the linker.
        static etext: u8;
    }
    Some(*elf_address) < backtrace::elf_address((&raw const etext).addr())
}

/// The ELF address of each call in the chain that starts at `frame_pointer`. A damaged chain
/// ends the walk: every read is one that may fail.
fn walk(frame_pointer: usize) -> impl Iterator<Item = usize> {
    backtrace::walk(frame_pointer, probe::read_word).take_while(is_code)
}

/// The ELF addresses of the calls that led to the function using this, innermost first.
#[inline(always)]
pub fn callers() -> impl Iterator<Item = usize> {
    walk(backtrace::frame_pointer())
}

/// A recorded call chain. It displays as one frame per line.
#[derive(Clone, Debug)]
pub struct Backtrace(ArrayVec<usize, MAX_FRAMES>);

impl Backtrace {
    /// The calls that led here.
    #[inline(never)]
    pub fn capture() -> Self {
        Self(callers().take(MAX_FRAMES).collect())
    }

    /// The calls that led to an interrupted instruction, starting with that instruction.
    pub fn from_registers(rip: usize, rbp: usize) -> Self {
        Self(
            backtrace::elf_address(rip)
                .filter(is_code)
                .into_iter()
                .chain(walk(rbp))
                .take(MAX_FRAMES)
                .collect(),
        )
    }

    /// The ELF addresses, innermost first.
    pub fn frames(&self) -> &[usize] {
        &self.0
    }
}

impl fmt::Display for Backtrace {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.chunk_by(|a, b| a == b).try_for_each(|run| {
            writeln!(f, "  [<{:#x}>]", run[0])?;
            match run.len() - 1 {
                0 => Ok(()),
                repeats => writeln!(f, "  (and the same {repeats} more times)"),
            }
        })
    }
}
