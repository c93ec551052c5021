//! A scope as the allocator of `allocator_api2`'s `Box` and `Vec`.
//!
//! The newest allocation ends at the arena's pointer, so moving that pointer grows, shrinks or
//! frees it. Any other allocation is copied when it grows, and its memory is freed only when its
//! scope ends.

use core::alloc::Layout;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use allocator_api2::alloc::{AllocError, Allocator};

use super::Scope;
use crate::Platform;

impl<P: Platform> Scope<'_, P> {
    /// Resizes the allocation at `start` in place, if it is the newest and the chunk has room.
    #[inline]
    pub(super) fn resize_last(&self, start: NonNull<u8>, old_len: usize, new_len: usize) -> bool {
        let (arena, start) = (self.arena, start.as_ptr());
        let fits = start.wrapping_add(old_len) == arena.top()
            && new_len <= arena.end.load(Relaxed).addr() - start.addr();
        if fits {
            arena.move_to(start.wrapping_add(new_len));
        }
        fits
    }

    /// # Safety
    ///
    /// `start` was allocated from this scope with `old`.
    #[inline]
    unsafe fn resize(
        &self,
        start: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        let aligned = start.addr().get() & (new.align() - 1) == 0;
        if aligned && (self.resize_last(start, old.size(), new.size()) || new.size() <= old.size())
        {
            return Ok(NonNull::slice_from_raw_parts(start, new.size()));
        }
        let moved = self.allocate(new)?;
        // SAFETY: both hold that many bytes, and they are different allocations.
        unsafe { start.copy_to_nonoverlapping(moved.cast(), old.size().min(new.size())) };
        Ok(moved)
    }
}

// SAFETY: allocations are distinct and last until the scope ends. A collection borrows or owns the
// scope, so no nested scope can begin while it exists. Such a scope would free whatever the
// collection had grown by.
unsafe impl<P: Platform> Allocator for Scope<'_, P> {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let start = self.alloc_layout(layout).map_err(|_| AllocError)?;
        Ok(NonNull::slice_from_raw_parts(start, layout.size()))
    }

    #[inline]
    unsafe fn deallocate(&self, start: NonNull<u8>, layout: Layout) {
        self.resize_last(start, layout.size(), 0);
    }

    #[inline]
    unsafe fn grow(
        &self,
        start: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the same contract.
        unsafe { self.resize(start, old, new) }
    }

    #[inline]
    unsafe fn grow_zeroed(
        &self,
        start: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the same contract.
        unsafe { crate::base::grow_zeroed(self, start, old, new) }
    }

    #[inline]
    unsafe fn shrink(
        &self,
        start: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the same contract.
        unsafe { self.resize(start, old, new) }
    }
}
