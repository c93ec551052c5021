//! The simplest allocator, for what is never freed.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::{self, NonNull};

/// Unused addresses in the direct map, which are handed out for ever.
#[derive(Default)]
pub(crate) struct Room(pub(crate) Range<usize>);

impl Room {
    pub(crate) fn take(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        let start = (self.0.start + layout.align() - 1) & !(layout.align() - 1);
        self.0.start = start.checked_add(layout.size()).filter(|&end| end <= self.0.end)?;
        NonNull::new(ptr::with_exposed_provenance_mut(start))
    }

    /// Uninitialised room for `count` values.
    pub(crate) fn array<T>(&mut self, count: usize) -> Option<NonNull<T>> {
        self.take(Layout::array::<T>(count).ok()?).map(NonNull::cast)
    }
}
