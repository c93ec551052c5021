//! kmalloc's size classes.
//!
//! Powers of two, as in Linux, waste up to half of an object. Five steps to each doubling (9/8,
//! 10/8, 12/8, 14/8 and 2) keep each class within 1.2 times the one before, so that rounding adds
//! at most 20% to a request above 64 bytes.
//!
//! The fast paths find the *small* classes, up to 4 KiB, in a table. The *large* ones, up to 64 KiB,
//! get no new slabs while the heap is [packing](super).
//!
//! Each class is aligned to the largest power of two that divides it, up to a page. And a size that is a
//! multiple of some power of two always rounds to a class that is one too. So to honour such an alignment,
//! it is enough to round the size up to it first.

use core::alloc::Layout;
use core::sync::atomic::Ordering::Relaxed;

use super::Heap;
use crate::cache::{CacheRef, CacheSlot, Caches};
use crate::{AllocError, AllocFlags, Name, PAGE_BYTES, Platform};

/// Every heap allocation is aligned to at least this, and every class is a multiple of it.
pub const MIN_ALIGN: usize = 8;

/// The largest size class. Beyond it, a magazine of a few objects would keep too much memory idle.
pub const MAX_CLASS_BYTES: usize = 64 * 1024;

/// The largest of the small classes. The table has a slot for every multiple of [`MIN_ALIGN`] up to it.
pub(super) const TABLE_BYTES: usize = 4096;

/// Whether a heap can have classes at all. Each way from the heap into the cache layer tests this, so
/// that the layer is not linked into a kernel that has neither classes nor caches of its own.
pub(super) const HAS_CLASSES: bool = cfg!(feature = "size-classes");

/// The fewest frames with which a heap has classes. Each class needs a `CacheState`, a partly used
/// slab and magazines, which would fill a smaller heap. Such a heap uses medium blocks instead.
pub(super) const MIN_HEAP_FRAMES: usize = 768;

/// The size of `layout`, rounded up to its alignment. Written like this, it takes half the instructions
/// of `Layout::pad_to_align` on the way to a slot of the table.
#[inline]
pub(super) fn padded_size(layout: Layout) -> usize {
    (layout.size().wrapping_sub(1) | (layout.align() - 1)).wrapping_add(1)
}

/// The size of the class for `bytes`, which is not zero.
#[inline]
const fn class_bytes(bytes: usize) -> usize {
    // This is an eighth of the power of two below `bytes`.
    let eighth = bytes.next_power_of_two() / 16;
    let step = match bytes {
        ..=32 => MIN_ALIGN,
        33..=64 => 16,
        _ => eighth << (bytes > 10 * eighth) as u32,
    };
    (bytes + step - 1) & !(step - 1)
}

/// The place for `bytes`, which is not zero, in [`Classes::slots`]. Large classes are multiples of 512.
#[inline]
const fn slot_index(bytes: usize) -> usize {
    match (bytes - 1).checked_sub(TABLE_BYTES) {
        None => (bytes - 1) / MIN_ALIGN,
        Some(above) => TABLE_BYTES / MIN_ALIGN + above / 512,
    }
}

const SLOTS: usize = slot_index(MAX_CLASS_BYTES) + 1;

/// The caches of the size classes.
pub(super) struct Classes<P: Platform> {
    /// Each class that has been made is at its [`slot_index`]. If the heap started with classes, the
    /// slots between them hold the next class up.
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
        Self { slots: [const { CacheSlot::new() }; SLOTS] }
    }

    /// The class for `bytes`, which is from 1 to [`MAX_CLASS_BYTES`]. It is made first if need be.
    #[inline]
    pub(super) fn get_or_make(
        &self,
        caches: &'static Caches<P>,
        bytes: usize,
        flags: AllocFlags,
    ) -> Result<CacheRef<'static, P>, AllocError> {
        let bytes = class_bytes(bytes);
        match self.slots[slot_index(bytes)].get() {
            // SAFETY: a size class is never destroyed.
            Some(state) => Ok(unsafe { CacheRef::new(state) }),
            None => self.make(caches, bytes, flags),
        }
    }

    #[cold]
    fn make(
        &self,
        caches: &'static Caches<P>,
        bytes: usize,
        flags: AllocFlags,
    ) -> Result<CacheRef<'static, P>, AllocError> {
        let (slot, name) = (&self.slots[slot_index(bytes)], Name::numbered("kmalloc-", bytes));
        let align = (1 << bytes.trailing_zeros()).min(PAGE_BYTES);
        Ok(caches.size_class(slot, name, (bytes, align), flags)?)
    }

    /// Makes every class, and fills the table.
    pub(super) fn make_all(&self, caches: &'static Caches<P>) -> Result<(), AllocError> {
        let mut previous = 0;
        while previous < MAX_CLASS_BYTES {
            let class = self.make(caches, class_bytes(previous + 1), AllocFlags::KERNEL)?;
            let slots = &self.slots[slot_index(previous + 1)..slot_index(class.bytes)];
            slots.iter().for_each(|slot| slot.set(Some(class)));
            previous = class.bytes;
        }
        Ok(())
    }

    /// Clears the slots after [`Heap::start`] has failed.
    pub(super) fn forget(&self) {
        self.slots.iter().for_each(|slot| slot.set(None));
    }
}
