//! 64-bit statistics, on any processor.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

/// One on a 64-bit processor, and two on a 32-bit one.
const WORDS: usize = size_of::<u64>() / size_of::<usize>();

/// A number with one writer at a time and any number of readers. Adding to it is a plain load and
/// store, not a locked instruction. Where it takes two words, a reader on another CPU may read it
/// in the middle of a carry.
#[derive(Default)]
pub(crate) struct Counter([AtomicUsize; WORDS]);

impl Counter {
    #[inline]
    pub(crate) fn get(&self) -> u64 {
        let high = if WORDS > 1 { self.0[WORDS - 1].load(Relaxed) as u64 } else { 0 };
        high << 32 | self.0[0].load(Relaxed) as u64
    }

    #[inline]
    pub(crate) fn set(&self, value: u64) {
        self.0[0].store(value as usize, Relaxed);
        if WORDS > 1 {
            self.0[WORDS - 1].store((value >> 32) as usize, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }
}
