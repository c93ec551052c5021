//! Backtraces from frame pointers.
//!
//! Each function saves its caller's `rbp` just below its return address, so the frames form a
//! linked list. The kernel carries no symbols: it prints ELF addresses as `[<0x1234>]`, and
//! `cargo xtask` rewrites them as functions and lines.

use core::arch::asm;
use core::fmt;
use core::sync::atomic::{AtomicUsize, Ordering};

use arrayvec::ArrayVec;

use super::probe;

const MAX_FRAMES: usize = 32;

static LOAD_OFFSET: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn set_load_offset(offset: usize) {
    LOAD_OFFSET.store(offset, Ordering::Relaxed);
}

/// The ELF address of a place in the running kernel's code; `None` for any other address.
fn elf_address(address: usize) -> Option<usize> {
    unsafe extern "C" {
        /// The end of the code, defined by the linker.
        static etext: u8;
    }
    let in_code = address < (&raw const etext).addr();
    address.checked_sub(LOAD_OFFSET.load(Ordering::Relaxed)).filter(|_| in_code)
}

/// The ELF address of each call in the chain that starts at `frame_pointer`. A damaged chain
/// ends the walk: every read is one that may fail.
fn walk(mut frame_pointer: usize) -> impl Iterator<Item = usize> {
    core::iter::from_fn(move || {
        if frame_pointer == 0 {
            return None;
        }
        let return_address = probe::read_word(frame_pointer.checked_add(size_of::<usize>())?)?;
        frame_pointer = probe::read_word(frame_pointer)?;
        // One byte back is inside the call instruction, and so on the caller's line.
        elf_address(return_address.checked_sub(1)?)
    })
}

/// The ELF addresses of the calls that led to the function using this, innermost first.
#[inline(always)]
pub fn callers() -> impl Iterator<Item = usize> {
    let frame_pointer: usize;
    // SAFETY: it only copies a register.
    unsafe {
        asm!("mov {}, rbp", out(reg) frame_pointer, options(nomem, nostack, preserves_flags))
    };
    walk(frame_pointer)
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
        Self(elf_address(rip).into_iter().chain(walk(rbp)).take(MAX_FRAMES).collect())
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
