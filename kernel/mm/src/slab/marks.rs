//! Marking free objects, so that a build with debug assertions can check every free.
//!
//! An object in a magazine is on no free list, so its slab cannot say that it is free. Such a build
//! therefore writes a valid link into each object as it is freed, and overwrites it when the object is
//! handed out.

use core::ptr::NonNull;

use super::Pool;
use super::freelist::{UNUSED, link_of};
use crate::Platform;

impl<P: Platform> Pool<P> {
    /// Whether a free object can be told from one in use by its link, even while it is in a
    /// magazine. That is so in builds with debug assertions, which check every free. Smaller
    /// objects have no room for such a mark, and those with `checks` have their own record.
    #[inline]
    pub(crate) fn marks_free_objects(&self) -> bool {
        cfg!(debug_assertions) && self.geometry.has_wide_links() && !self.checks.is_enabled()
    }

    /// Whether `object` holds a valid link, and so is free. A user's data looks like one with a
    /// probability of one in 2<sup>48</sup>.
    ///
    /// # Safety
    ///
    /// `object` starts one of this pool's slots, and no other CPU is writing to it.
    pub(crate) unsafe fn is_marked_free(&self, object: NonNull<u8>) -> bool {
        // SAFETY: by the contract. If the user never wrote the word, `mark_in_use` did.
        self.marks_free_objects()
            && unsafe {
                let (link, key) = link_of(object, &self.geometry, self.secret);
                link.cast::<u64>().read_unaligned() ^ key <= u64::from(u16::MAX)
            }
    }

    /// Marks `object` as free, if the pool has marks.
    ///
    /// # Safety
    ///
    /// `object` starts one of this pool's slots, and nobody is using it.
    #[inline]
    pub(crate) unsafe fn mark_free(&self, object: NonNull<u8>) {
        if self.marks_free_objects() {
            // SAFETY: by the contract, and a wide link is eight bytes inside the slot.
            unsafe {
                let (link, key) = link_of(object, &self.geometry, self.secret);
                link.cast::<u64>().write_unaligned(UNUSED as u64 ^ key);
            }
        }
    }

    /// Removes the mark, if the pool has marks, from an object that is being handed out.
    ///
    /// # Safety
    ///
    /// `object` is this pool's, and the caller owns it.
    #[inline]
    pub(crate) unsafe fn mark_in_use(&self, object: NonNull<u8>) {
        if self.marks_free_objects() {
            // SAFETY: a wide link is eight bytes inside the slot.
            unsafe { object.add(self.geometry.link_offset).cast::<u64>().write_unaligned(0) };
        }
    }
}
