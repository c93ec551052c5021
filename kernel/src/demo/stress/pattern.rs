//! Contents that show whether anybody else has written to an allocation.

use core::ptr::NonNull;

const WORD: usize = size_of::<u64>();
/// Every byte up to here is written. Beyond, one word in every stride is, and the last: filling
/// large blocks whole would spend the run on filling.
const DENSE_BYTES: usize = 256;
const STRIDE_BYTES: usize = 512;

/// Memory that belongs to whoever holds this value, and the key of its pattern.
pub struct Patterned {
    pub start: NonNull<u8>,
    pub bytes: usize,
    key: u64,
}

impl Patterned {
    /// # Safety
    /// The memory is the caller's for as long as it calls this value's methods.
    pub unsafe fn new(start: NonNull<u8>, bytes: usize, key: u64) -> Self {
        Self { start, bytes, key }
    }

    /// Whether `visit` holds for each word, and each byte at the end, that the pattern covers. It
    /// is given their address, their length and what belongs there.
    #[inline]
    fn all(&self, visit: impl Fn(*mut u8, usize, u64) -> bool) -> bool {
        let tail = self.bytes.saturating_sub(WORD) / WORD * WORD;
        let at = |offset: usize, len| {
            visit(
                self.start.as_ptr().wrapping_add(offset),
                len,
                self.key.wrapping_mul(offset as u64 + 1),
            )
        };
        let mut offset = 0;
        while offset < tail {
            if !at(offset, WORD) {
                return false;
            }
            offset += if offset < DENSE_BYTES { WORD } else { STRIDE_BYTES };
        }
        (tail..self.bytes).all(|offset| at(offset, 1))
    }

    pub fn fill(&self) {
        self.all(|place, len, value| {
            // SAFETY: the place is within the memory.
            unsafe {
                match len {
                    WORD => place.cast::<u64>().write_unaligned(value),
                    _ => place.write(value as u8),
                }
            }
            true
        });
    }

    pub fn is_intact(&self) -> bool {
        // SAFETY: the place is within the memory, and has been written.
        self.all(|place, len, value| unsafe {
            match len {
                WORD => place.cast::<u64>().read_unaligned() == value,
                _ => place.read() == value as u8,
            }
        })
    }

    /// Whether the places that the pattern covers hold zeroes, as they do for a key of zero.
    pub fn is_zeroed(&self) -> bool {
        Self { key: 0, ..*self }.is_intact()
    }
}
