//! The longest time for which interrupts have been masked, or put off by a hit. Only the feature
//! `meter` builds this.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use spin::mutex::SpinMutex;
use x86_64::instructions::interrupts::without_interrupts;
use x86_64::registers::rflags::RFlags;

use super::backtrace::Backtrace;
use super::{cpu, cycles};

/// Given to [`begin`] and [`end`] where interrupts are known to be on outside the section.
pub(crate) const UNMASKED: usize = RFlags::INTERRUPT_FLAG.bits() as usize;

static STARTS: [AtomicU64; cpu::MAX] = [const { AtomicU64::new(0) }; cpu::MAX];
/// Not an `IrqLock`, which would measure itself.
static LONGEST: SpinMutex<Option<(u64, Backtrace)>> = SpinMutex::new(None);

/// Interrupts have just been masked. `flags` tells whether they were already.
pub(crate) fn begin(flags: usize) {
    if flags & UNMASKED != 0 {
        STARTS[cpu::id().index()].store(cycles(), Relaxed);
    }
}

/// `flags` is about to be restored.
pub(crate) fn end(flags: usize) {
    if flags & UNMASKED != 0 {
        let length = cycles().saturating_sub(STARTS[cpu::id().index()].load(Relaxed));
        let mut longest = LONGEST.lock();
        if longest.as_ref().is_none_or(|&(record, _)| length > record) {
            *longest = Some((length, Backtrace::capture()));
        }
    }
}

/// The longest section since the last call, in time-stamp cycles, and where it ended.
pub fn take_longest() -> Option<(u64, Backtrace)> {
    without_interrupts(|| LONGEST.lock().take())
}
