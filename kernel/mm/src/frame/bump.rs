//! A bump allocator, for the allocators' own data that is never freed.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::{self, NonNull};

/// A range of unused addresses in the direct map, which are handed out from its start.
#[derive(Default)]
pub(crate) struct Bump(pub(crate) Range<usize>);

impl Bump {
    pub(crate) fn alloc(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        let start = (self.0.start + layout.align() - 1) & !(layout.align() - 1);
        self.0.start = start.checked_add(layout.size()).filter(|&end| end <= self.0.end)?;
        NonNull::new(ptr::with_exposed_provenance_mut(start))
    }

    /// Uninitialised memory for `count` values.
    pub(crate) fn array<T>(&mut self, count: usize) -> Option<NonNull<T>> {
        self.alloc(Layout::array::<T>(count).ok()?).map(NonNull::cast)
    }
}
