//! Keeping interrupts out of an allocator's *hit* without masking them.
//!
//! A hit is the dozen instructions that take from or add to this CPU's own stock. Changing the
//! interrupt flag would cost more than all of them, and an interrupt hardly ever comes just then.
//! So a hit only sets a mark and clears it, and the rare interrupt does the work:
//!
//! 1. An interrupt that finds the mark is put off. It notes its vector, points `fs` at an unmapped
//!    address, and returns to the hit with interrupts masked, unhandled and unacknowledged.
//! 2. The hit runs to its end. The mark is reached through `fs`, so clearing it is a page fault.
//! 3. That fault puts everything back, and is then handled as if it were the interrupt.
//!
//! The fault saves every hit from asking whether anything was put off. Only an interrupt can
//! preempt a task or deliver a call from another CPU, so those wait too. Exceptions and the
//! non-maskable interrupt cannot wait: their handlers must not allocate, nor leave a hit unfinished.

use core::arch::asm;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use x86_64::VirtAddr;
use x86_64::registers::control::Cr2;
use x86_64::registers::model_specific::FsBase;
use x86_64::registers::rflags::RFlags;

use super::cpu;
use super::layout::HIT_TRIPWIRE;

const PAGE_FAULT: u8 = 14;
/// The vectors below this one are exceptions.
const FIRST_INTERRUPT: u8 = 32;
const INTERRUPTS_ON: usize = RFlags::INTERRUPT_FLAG.bits() as usize;

const IDLE: u8 = 0;
const BUSY: u8 = 1;

/// [`IDLE`], [`BUSY`], or else busy and the vector that was put off. Only its own CPU touches it.
#[repr(align(64))]
struct Mark(AtomicU8);

static MARKS: [Mark; cpu::MAX] = [const { Mark(AtomicU8::new(IDLE)) }; cpu::MAX];

/// Interrupts must be masked.
fn mark() -> &'static AtomicU8 {
    &MARKS[cpu::id().index()].0
}

/// Clears this CPU's mark and points `fs` at it. Each CPU calls this before its first hit.
pub(crate) fn reset() {
    mark().store(IDLE, Relaxed);
    FsBase::write(VirtAddr::from_ptr(mark()));
}

/// Begins a hit. It must not contain another, or change the interrupt flag.
#[inline(always)]
pub(crate) fn begin() {
    // SAFETY: outside a hit `fs` points at the mark, and being one instruction, the store finds the
    // right CPU's. Without `nomem`, the compiler keeps memory accesses on their side of it.
    unsafe { asm!("mov byte ptr fs:[0], {}", const BUSY, options(nostack, preserves_flags)) };
}

/// Ends a hit, and takes the interrupt that was put off, if one was.
///
/// # Safety
/// Nothing still relies on [`begin`].
#[inline(always)]
pub(crate) unsafe fn end() {
    // SAFETY: as in `begin`, or else it faults and `admit` mends `fs`. The store is then repeated,
    // perhaps on another CPU, whose mark is clear already.
    unsafe { asm!("mov byte ptr fs:[0], {}", const IDLE, options(nostack, preserves_flags)) };
}

/// In a handler: whether it has broken into a hit, as only an exception can.
pub fn is_interrupted() -> bool {
    mark().load(Relaxed) != IDLE
}

/// The first step of every interrupt and exception: which vector to handle now, if any. `flags` are
/// those that the interrupted code will resume with.
pub(crate) fn admit(vector: u8, flags: &mut usize) -> Option<u8> {
    match (mark().load(Relaxed), vector) {
        (BUSY, FIRST_INTERRUPT..) => {
            mark().store(vector, Relaxed);
            FsBase::write(VirtAddr::new(HIT_TRIPWIRE));
            *flags &= !INTERRUPTS_ON;
            None
        }
        (put_off @ FIRST_INTERRUPT.., PAGE_FAULT) if Cr2::read_raw() == HIT_TRIPWIRE => {
            reset();
            *flags |= INTERRUPTS_ON;
            Some(put_off)
        }
        _ => Some(vector),
    }
}
