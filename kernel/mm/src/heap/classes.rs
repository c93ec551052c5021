//! kmalloc's size classes.
//!
//! Powers of two, as in Linux, waste up to half of an object. Five steps to each doubling (9/8,
//! 10/8, 12/8, 14/8 and 2) keep each class within 1.2 times the one before, so that rounding adds
//! at most 20% to a request above 64 bytes. The classes end where whole pages do as well.
//!
//! Each class is aligned to the largest power of two that divides it. And a size that is a multiple
//! of some power of two always rounds to a class that is one too. So to honour an alignment, it is
//! enough to round the size up to it first.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};

use crate::cache::{CacheRef, Caches, Home};
use crate::{AllocError, AllocFlags, Name, PAGE_BYTES, Platform};

/// Every heap allocation is aligned to at least this, and every class is a multiple of it.
pub const MIN_ALIGN: usize = 8;

/// The largest size class. Five pages: beyond that, rounding to pages adds under 20%.
pub const MAX_CLASS_BYTES: usize = 20 * 1024;

/// Up to this size the class is found by one look in a table.
pub(super) const TABLE_BYTES: usize = 4096;

/// With fewer frames than this a heap is *tiny*: 48 classes' records and part-used slabs would fill it.
/// It uses only the powers of two below a page, and makes each when it is first wanted.
const ROOMY_FRAMES: usize = 128;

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

/// The index of the smallest class that holds `bytes`; past the last if none does.
fn index_for(bytes: usize) -> usize {
    SIZES.partition_point(|&size| usize::from(size) < bytes)
}

/// The caches of the size classes.
///
/// # Invariants
///
/// `table_bytes` is zero, or else [`TABLE_BYTES`] with every entry of `by_size` set.
pub(super) struct Classes<P: Platform> {
    /// The hit's one range check thus also covers a heap that is tiny or has not started.
    table_bytes: AtomicUsize,
    /// The class for each `(size - 1) / MIN_ALIGN`.
    by_size: [Home<P>; TABLE_BYTES / MIN_ALIGN],
    by_index: [Home<P>; COUNT],
}

impl<P: Platform> Classes<P> {
    pub(super) const fn new() -> Self {
        Self {
            table_bytes: AtomicUsize::new(0),
            by_size: [const { Home::new() }; TABLE_BYTES / MIN_ALIGN],
            by_index: [const { Home::new() }; COUNT],
        }
    }

    /// The class for `bytes`, if the table covers it.
    #[inline(always)]
    pub(super) fn tabled(&self, bytes: usize) -> Option<CacheRef<'static, P>> {
        // SAFETY: that is the limit itself.
        unsafe { self.tabled_up_to(self.table_bytes(), bytes) }
    }

    #[inline]
    pub(super) fn table_bytes(&self) -> usize {
        self.table_bytes.load(Acquire)
    }

    /// # Safety
    ///
    /// `limit` is something that [`table_bytes`](Self::table_bytes) has returned.
    #[inline]
    pub(super) unsafe fn tabled_up_to(
        &self,
        limit: usize,
        bytes: usize,
    ) -> Option<CacheRef<'static, P>> {
        let last_byte = bytes.wrapping_sub(1);
        // SAFETY: by the invariant, the table is full of permanent caches up to `limit`.
        (last_byte < limit)
            .then(|| unsafe { self.by_size.get_unchecked(last_byte / MIN_ALIGN).permanent() })
    }

    /// The class for `bytes` at `align`, which is made if need be, or `None` if there is no such class.
    pub(super) fn find(
        &self,
        caches: &'static Caches<P>,
        bytes: usize,
        align: usize,
        flags: AllocFlags,
    ) -> Option<Result<CacheRef<'static, P>, AllocError>> {
        // Memory may have been added since the start. If this fails, the next request tries again.
        _ = self.make_all_if_roomy(caches, flags | AllocFlags::NO_RETRY);
        let is_tiny = self.table_bytes() == 0;
        let most = if is_tiny { PAGE_BYTES / 2 } else { MAX_CLASS_BYTES };
        (bytes <= most && align <= best_align(caches)).then(|| {
            self.make(
                caches,
                index_for(if is_tiny { bytes.next_power_of_two() } else { bytes }),
                flags,
            )
        })
    }

    fn make(
        &self,
        caches: &'static Caches<P>,
        index: usize,
        flags: AllocFlags,
    ) -> Result<CacheRef<'static, P>, AllocError> {
        let describe = || {
            let bytes = usize::from(SIZES[index]);
            (
                Name::numbered("kmalloc-", bytes),
                bytes,
                (1 << bytes.trailing_zeros()).min(best_align(caches)),
            )
        };
        Ok(caches.permanent(&self.by_index[index], describe, flags.context())?)
    }

    /// Makes every class and fills the table, unless that is done already or memory is tiny.
    #[inline]
    pub(super) fn make_all_if_roomy(
        &self,
        caches: &'static Caches<P>,
        flags: AllocFlags,
    ) -> Result<(), AllocError> {
        if self.table_bytes() > 0 || caches.pages().managed_frames() < ROOMY_FRAMES {
            return Ok(());
        }
        let mut entries = self.by_size.iter().zip(1..).peekable();
        for (index, bytes) in SIZES.iter().enumerate() {
            let class = self.make(caches, index, flags)?;
            while let Some((entry, _)) =
                entries.next_if(|(_, steps)| steps * MIN_ALIGN <= usize::from(*bytes))
            {
                entry.set(class);
            }
        }
        // INVARIANT: the table is full.
        self.table_bytes.store(TABLE_BYTES, Release);
        Ok(())
    }
}

/// The greatest alignment that a slab has in the direct map for nothing.
fn best_align<P: Platform>(caches: &Caches<P>) -> usize {
    let direct_map = caches.pages().address_of(crate::Frame::new(0)).addr();
    1 << (direct_map | (8 * PAGE_BYTES)).trailing_zeros()
}
