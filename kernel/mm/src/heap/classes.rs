//! kmalloc's size classes.
//!
//! Powers of two, as in Linux, waste up to half of an object. Five steps to each doubling (9/8,
//! 10/8, 12/8, 14/8 and 2) keep each class within 1.2 times the one before, so that rounding adds
//! at most 20% to a request above 64 bytes. The classes end where rounding to whole pages adds no more.
//!
//! Each class is aligned to the largest power of two that divides it. And a size that is a multiple
//! of some power of two always rounds to a class that is one too. So to honour an alignment, it is
//! enough to round the size up to it first.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::Heap;
use crate::cache::{CacheRef, CacheSlot, Caches};
use crate::{AllocError, AllocFlags, Name, Platform};

/// Every heap allocation is aligned to at least this, and every class is a multiple of it.
pub const MIN_ALIGN: usize = 8;

/// The largest size class. Five pages: beyond that, rounding to pages adds under 20%.
pub const MAX_CLASS_BYTES: usize = 20 * 1024;

/// Up to this size the class is found by one look in a table.
pub(super) const TABLE_BYTES: usize = 4096;

const COUNT: usize = 48;

const SIZES: [u16; COUNT] = {
    let (mut sizes, small) = ([0; COUNT], [8, 16, 24, 32, 48, 64]);
    let mut index = 0;
    while index < COUNT {
        sizes[index] = match index.checked_sub(small.len()) {
            None => small[index],
            Some(step) => [9, 10, 12, 14, 16][step % 5] << (3 + step / 5),
        };
        index += 1;
    }
    sizes
};

const _: () = assert!(SIZES[COUNT - 1] as usize == MAX_CLASS_BYTES);

/// Above the table, every class is a multiple of this.
const UPPER_STEP: usize = 512;

/// The class for each `(size - 1) / UPPER_STEP`.
const UPPER: [u8; MAX_CLASS_BYTES / UPPER_STEP] = {
    let (mut upper, mut step, mut index) = ([0; MAX_CLASS_BYTES / UPPER_STEP], 0, 0);
    while step < upper.len() {
        if (SIZES[index] as usize) < (step + 1) * UPPER_STEP {
            index += 1;
        } else {
            upper[step] = index as u8;
            step += 1;
        }
    }
    upper
};

/// The largest class that a heap of `frames` can afford. Each class has a record, a part-used slab
/// and magazines, which would fill a small heap. Medium blocks serve the rest there.
pub(super) fn affordable_bytes(frames: usize) -> usize {
    if frames < 768 { 0 } else { MAX_CLASS_BYTES }
}

/// The caches of the size classes.
///
/// # Invariants
///
/// The classes up to `largest` have been made, and their entries in both tables are set.
pub(super) struct Classes<P: Platform> {
    largest: AtomicUsize,
    /// The class for each `(size - 1) / MIN_ALIGN`.
    by_size: [CacheSlot<P>; TABLE_BYTES / MIN_ALIGN],
    by_index: [CacheSlot<P>; COUNT],
}

impl<P: Platform> Heap<P> {
    /// The class that allocates `bytes`, if the table covers that size.
    #[inline(always)]
    pub(super) fn class_in_table(&self, bytes: usize) -> Option<CacheRef<'static, P>> {
        let (last_byte, table) = (bytes.wrapping_sub(1), &self.classes.by_size);
        // SAFETY: the limit is at most `TABLE_BYTES`, and was set once the classes up to it had been made.
        (last_byte < self.state().table_bytes)
            .then(|| unsafe { table.get_unchecked(last_byte / MIN_ALIGN).size_class() })
    }

    /// The class that every allocation of `bytes` is in, if that is certain without looking at it.
    #[inline(always)]
    pub(super) fn class_for_sized_free(&self, bytes: usize) -> Option<CacheRef<'static, P>> {
        let (last_byte, table) = (bytes.wrapping_sub(1), &self.classes.by_size);
        // SAFETY: the limit is at most the one above.
        (last_byte < self.sized_free_bytes.load(Relaxed))
            .then(|| unsafe { table.get_unchecked(last_byte / MIN_ALIGN).size_class() })
    }
}

impl<P: Platform> Classes<P> {
    pub(super) const fn new() -> Self {
        Self {
            largest: AtomicUsize::new(0),
            by_size: [const { CacheSlot::new() }; TABLE_BYTES / MIN_ALIGN],
            by_index: [const { CacheSlot::new() }; COUNT],
        }
    }

    /// The class for `bytes`, which is not zero, if there is one.
    #[inline]
    pub(super) fn find(
        &self,
        caches: &'static Caches<P>,
        bytes: usize,
        flags: AllocFlags,
    ) -> Option<CacheRef<'static, P>> {
        if bytes > self.largest.load(Acquire) {
            // Memory may have been added since the start. If this fails, the next request tries again.
            let largest = Some(affordable_bytes(caches.pages().managed_frames()))
                .filter(|&largest| bytes <= largest)?;
            self.make(caches, largest, flags.context() | AllocFlags::NO_RETRY).ok()?;
        }
        let slot = match self.by_size.get((bytes - 1) / MIN_ALIGN) {
            Some(slot) => slot,
            None => self.by_index.get(usize::from(*UPPER.get((bytes - 1) / UPPER_STEP)?))?,
        };
        // SAFETY: by the invariant.
        Some(unsafe { slot.size_class() })
    }

    /// Makes the classes up to `largest`, or those of them that do not exist yet.
    #[cold]
    pub(super) fn make(
        &self,
        caches: &'static Caches<P>,
        largest: usize,
        flags: AllocFlags,
    ) -> Result<(), AllocError> {
        let mut smaller = 0;
        for (slot, bytes) in self.by_index.iter().zip(SIZES.iter().map(|&bytes| usize::from(bytes)))
        {
            if bytes > largest {
                break;
            }
            let align = (1 << bytes.trailing_zeros()).min(caches.pages().natural_align());
            let class = caches.size_class(
                slot,
                Name::numbered("kmalloc-", bytes),
                (bytes, align),
                flags,
            )?;
            let entries = self.by_size.iter().take(bytes / MIN_ALIGN).skip(smaller / MIN_ALIGN);
            entries.for_each(|entry| entry.set(Some(class)));
            smaller = bytes;
        }
        // INVARIANT: see above.
        self.largest.fetch_max(largest, Release);
        Ok(())
    }

    /// Forgets the classes of a start that failed.
    pub(super) fn forget(&self) {
        self.by_index.iter().for_each(|slot| slot.set(None));
    }
}
