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

/// Up to this size, *the table* has a slot for every multiple of [`MIN_ALIGN`], and the fast paths use it.
pub(super) const TABLE_BYTES: usize = 4096;

/// Whether a heap can have classes at all. Each way from the heap into the cache layer tests this, so
/// that the layer is not linked into a kernel that has neither classes nor caches of its own.
pub(super) const HAS_CLASSES: bool = cfg!(feature = "size-classes");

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

/// Where the class for `bytes`, which is not zero, is in [`Classes::slots`].
#[inline]
const fn slot_index(bytes: usize) -> usize {
    match (bytes - 1).checked_sub(TABLE_BYTES) {
        None => (bytes - 1) / MIN_ALIGN,
        Some(above) => TABLE_BYTES / MIN_ALIGN + above / UPPER_STEP,
    }
}

const SLOTS: usize = slot_index(MAX_CLASS_BYTES) + 1;

/// The largest class that a heap of `frames` can afford. Each class needs a `CacheState`, a partly
/// used slab and magazines, which would fill a small heap. Such a heap has no classes, and uses
/// medium blocks instead.
pub(super) fn affordable_bytes(frames: usize) -> usize {
    if HAS_CLASSES && frames >= 768 { MAX_CLASS_BYTES } else { 0 }
}

/// The caches of the size classes.
///
/// # Invariants
///
/// The classes up to `largest` have been made, and their slots are set.
pub(super) struct Classes<P: Platform> {
    largest: AtomicUsize,
    /// The class for each size, at its [`slot_index`].
    slots: [CacheSlot<P>; SLOTS],
}

impl<P: Platform> Heap<P> {
    /// The class that allocates `bytes`, if the table covers that size.
    #[inline]
    pub(super) fn class_in_table(&self, bytes: usize) -> Option<CacheRef<'static, P>> {
        let (last_byte, table) = (bytes.wrapping_sub(1), &self.classes.slots);
        // SAFETY: the limit is at most `TABLE_BYTES`, and was set once the classes up to it had been made.
        (HAS_CLASSES && last_byte < self.state().table_bytes)
            .then(|| unsafe { table.get_unchecked(last_byte / MIN_ALIGN).size_class() })
    }

    /// The class that every allocation of `bytes` is in, if that is certain without looking at it.
    #[inline]
    pub(super) fn class_for_sized_free(&self, bytes: usize) -> Option<CacheRef<'static, P>> {
        let (last_byte, table) = (bytes.wrapping_sub(1), &self.classes.slots);
        // SAFETY: the limit is at most the one above.
        (HAS_CLASSES && last_byte < self.sized_free_bytes.load(Relaxed))
            .then(|| unsafe { table.get_unchecked(last_byte / MIN_ALIGN).size_class() })
    }
}

impl<P: Platform> Classes<P> {
    pub(super) const fn new() -> Self {
        Self { largest: AtomicUsize::new(0), slots: [const { CacheSlot::new() }; SLOTS] }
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
        // SAFETY: by the invariant.
        Some(unsafe { self.slots[slot_index(bytes)].size_class() })
    }

    /// Creates the classes up to `largest`, or those of them that do not exist yet.
    #[cold]
    pub(super) fn make(
        &self,
        caches: &'static Caches<P>,
        largest: usize,
        flags: AllocFlags,
    ) -> Result<(), AllocError> {
        let mut first_slot = 0;
        for bytes in SIZES.into_iter().map(usize::from).take_while(|&bytes| bytes <= largest) {
            let (name, last_slot) = (Name::numbered("kmalloc-", bytes), slot_index(bytes));
            let align = (1 << bytes.trailing_zeros()).min(caches.pages().natural_align());
            let class = caches.size_class(&self.slots[last_slot], name, (bytes, align), flags)?;
            self.slots[first_slot..last_slot].iter().for_each(|slot| slot.set(Some(class)));
            first_slot = last_slot + 1;
        }
        // INVARIANT: the loop has made the classes and set their slots.
        self.largest.fetch_max(largest, Release);
        Ok(())
    }

    /// Clears the slots after [`Heap::start`] has failed.
    pub(super) fn forget(&self) {
        self.slots.iter().for_each(|slot| slot.set(None));
    }
}
