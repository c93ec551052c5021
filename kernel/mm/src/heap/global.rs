//! The heap as Rust's global allocator, and as an `allocator-api2` one.
//!
//! These callers cannot say what context they are in, so they use [`AllocFlags::ANY_CONTEXT`]:
//! `Box::new` reclaims in a task and takes from the reserve in an interrupt handler.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

use allocator_api2::alloc::{AllocError as ApiError, Allocator};

use super::Heap;
use crate::{AllocFlags, Platform};

// SAFETY: allocations are distinct, as large and as aligned as their layouts, and valid until
// freed.
unsafe impl<P: Platform> GlobalAlloc for Heap<P> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.alloc_layout_for(layout, AllocFlags::ANY_CONTEXT, None)
            .map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // Unlike the `ZERO` flag, this keeps to the hit, and zeroes no more than was asked for.
        let allocated = self.alloc_layout_for(layout, AllocFlags::ANY_CONTEXT, None);
        // SAFETY: the allocation is new, and that long.
        allocated
            .inspect(|start| unsafe { start.write_bytes(0, layout.size()) })
            .map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller allocated it with this layout, which led to the same class then. So
        // there is no need to look at the frame's descriptor, which may not be in the CPU's cache.
        unsafe {
            let pointer = NonNull::new_unchecked(pointer);
            match self.tabled_class(layout.pad_to_align().size()) {
                Some(class) => class.free(pointer, None),
                None => self.free_untabled(pointer),
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller allocated it with `layout`, and promises that the new one is valid.
        unsafe {
            let new = Layout::from_size_align_unchecked(new_size, layout.align());
            self.relayout(NonNull::new_unchecked(pointer), layout, new)
                .map_or(ptr::null_mut(), NonNull::as_ptr)
        }
    }
}

/// Runs `allocate` unless `layout` is empty, in which case any aligned pointer will do.
#[inline]
fn unless_empty<E>(
    layout: Layout,
    allocate: impl FnOnce() -> Result<NonNull<u8>, E>,
) -> Result<NonNull<[u8]>, ApiError> {
    let start = if layout.size() == 0 {
        crate::base::dangling(layout)
    } else {
        allocate().map_err(|_| ApiError)?
    };
    Ok(NonNull::slice_from_raw_parts(start, layout.size()))
}

// SAFETY: as above; and allocations do not depend on the reference that made them.
unsafe impl<P: Platform> Allocator for Heap<P> {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, ApiError> {
        unless_empty(layout, || self.alloc_layout_for(layout, AllocFlags::ANY_CONTEXT, None))
    }

    #[inline]
    unsafe fn deallocate(&self, pointer: NonNull<u8>, layout: Layout) {
        if layout.size() != 0 {
            // SAFETY: the caller allocated it with this layout.
            unsafe { self.dealloc(pointer.as_ptr(), layout) }
        }
    }

    unsafe fn grow(
        &self,
        pointer: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, ApiError> {
        if old.size() == 0 {
            return self.allocate(new);
        }
        // SAFETY: the caller allocated it with `old`.
        unless_empty(new, || unsafe { self.relayout(pointer, old, new) })
    }

    unsafe fn shrink(
        &self,
        pointer: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, ApiError> {
        // SAFETY: the caller allocated it with `old`.
        unsafe {
            if new.size() == 0 {
                self.deallocate(pointer, old);
            }
            unless_empty(new, || self.relayout(pointer, old, new))
        }
    }
}
