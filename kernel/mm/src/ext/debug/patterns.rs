//! Writing and checking the bytes that nobody may change: red zones and poison.
//!
//! ```text
//! | left red zone | contents, which may be poison | right red zone |
//! -left           0                               bytes            bytes + right
//! ```

use core::ops::Range;
use core::slice;

use crate::base::fault::Caller;
use crate::{Fault, FaultKind, Platform, RED_ZONE};

/// Wide enough to catch an index that is off by one, in an array of two-word elements.
pub(super) const RED_ZONE_BYTES: usize = 16;

/// The kind of damage, and the offset of the first bad byte from the start of the contents.
pub(super) type Damage = (FaultKind, isize);

/// Where the patterns of one object, block or page are. A red zone may be empty.
#[derive(Clone, Copy)]
pub(super) struct Patterns {
    /// The start of the contents.
    pub(super) object: *mut u8,
    pub(super) left: usize,
    pub(super) bytes: usize,
    pub(super) right: usize,
    /// The byte that fills the contents, if they are poisoned.
    pub(super) poison: Option<u8>,
}

impl Patterns {
    /// Contents that have no red zones and no poison.
    pub(super) fn none(object: *mut u8, bytes: usize) -> Self {
        Self { object, left: 0, bytes, right: 0, poison: None }
    }

    /// The addresses of the contents and of both red zones.
    pub(super) fn addresses(self) -> Range<usize> {
        self.object.addr() - self.left..self.object.addr() + self.bytes + self.right
    }

    /// The mistake that would damage each pattern, and the byte that the pattern repeats if it exists.
    fn each(self) -> [(FaultKind, Option<u8>); 3] {
        [
            (FaultKind::UseAfterFree, self.poison),
            (FaultKind::Overflow, (self.right > 0).then_some(RED_ZONE)),
            (FaultKind::Underflow, (self.left > 0).then_some(RED_ZONE)),
        ]
    }

    /// The offset and the length of the pattern that `mistake` would damage.
    fn place_of(self, mistake: FaultKind) -> (isize, usize) {
        match mistake {
            FaultKind::Underflow => (-(self.left as isize), self.left),
            FaultKind::Overflow => (self.bytes as isize, self.right),
            _ => (0, self.bytes),
        }
    }

    /// Writes the red zones and the poison.
    ///
    /// # Safety
    ///
    /// The memory is mapped, and no other allocator call uses or releases it meanwhile.
    #[inline]
    pub(super) unsafe fn write(self) {
        for (mistake, byte) in self.each() {
            let (Some(byte), (offset, len)) = (byte, self.place_of(mistake)) else { continue };
            // SAFETY: by the contract. There are patterns only where the memory's user may not write.
            unsafe { self.object.offset(offset).write_bytes(byte, len) };
        }
    }

    /// The first damage to any of the patterns.
    ///
    /// # Safety
    ///
    /// As for [`write`](Self::write), and the patterns have been written.
    #[inline]
    pub(super) unsafe fn find_damage(self) -> Option<Damage> {
        for (mistake, byte) in self.each() {
            let (Some(byte), (offset, len)) = (byte, self.place_of(mistake)) else { continue };
            // SAFETY: by the contract.
            let bytes = unsafe { slice::from_raw_parts(self.object.offset(offset), len) };
            if let Some(index) = first_difference(bytes, byte) {
                return Some((mistake, offset + index as isize));
            }
        }
        None
    }

    /// The report of any damage. It shows only bytes of the damaged pattern, because the contents
    /// may be in use.
    ///
    /// # Safety
    ///
    /// As for [`find_damage`](Self::find_damage).
    #[inline]
    pub(super) unsafe fn check<P: Platform>(self, caller: Caller) -> Option<Fault> {
        // SAFETY: the contract is the same.
        let (mistake, offset) = unsafe { self.find_damage() }?;
        let mut fault = Fault::new::<P>(mistake, self.object.addr(), caller);
        (fault.bytes, fault.offset) = (self.bytes, offset);
        let (start, len) = self.place_of(mistake);
        // SAFETY: by the contract.
        fault.dump(start, unsafe { slice::from_raw_parts(self.object.offset(start), len) });
        Some(fault)
    }
}

/// The index of the first of `bytes` that differs from `pattern`. It compares a word at a time
/// while it can.
fn first_difference(bytes: &[u8], pattern: u8) -> Option<usize> {
    let clean = 8 * bytes.chunks_exact(8).take_while(|word| **word == [pattern; 8]).count();
    bytes[clean..].iter().position(|&byte| byte != pattern).map(|offset| clean + offset)
}
