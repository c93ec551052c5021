//! The heap as Rust's global allocator, and as an `allocator-api2` one.
//!
//! These callers cannot say what context they are in, so they use [`AllocFlags::ANY_CONTEXT`]:
//! `Box::new` reclaims in a task and may take the frames under the min watermark in an interrupt
//! handler.
//!
//! The global allocator's functions are never inlined. A kernel has thousands of places that allocate or
//! free, and a copy of the fast path would add about 100 bytes to each. `cargo xtask bench cost` measures
//! what such a place takes.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

use allocator_api2::alloc::{AllocError as ApiError, Allocator};

use super::Heap;
use super::classes::padded_size;
use crate::base::{dangling, grow_zeroed};
use crate::{AllocFlags, Platform};

/// Runs `work`, and ends the program if it unwinds, which a global allocator must never do. A fault
/// report, a shrinker or a destructor inside `work` may panic. In a build with `panic = "abort"`
/// this adds no code.
#[inline]
pub(super) fn abort_on_unwind<R>(work: impl FnOnce() -> R) -> R {
    // A second panic, while the first is unwinding, aborts.
    let guard = scopeguard::guard((), |()| panic!("a panic may not leave the global allocator"));
    let result = work();
    scopeguard::ScopeGuard::into_inner(guard);
    result
}

// SAFETY: allocations are distinct, as large and as aligned as their layouts, and valid until
// freed. No call unwinds.
unsafe impl<P: Platform> GlobalAlloc for Heap<P> {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let class = self.class_in_table(padded_size(layout));
        let hit = abort_on_unwind(|| class?.alloc_fast(AllocFlags::ANY_CONTEXT));
        hit.map_or_else(|| self.global_alloc_slow(layout), NonNull::as_ptr)
    }

    #[inline(never)]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // Finding the class from the layout avoids reading the frame's descriptor, which may not be in
        // the CPU's cache. A build that checks every free finds none.
        let class = self.class_for_sized_free(padded_size(layout));
        // SAFETY: the caller allocated it with this layout.
        unsafe {
            let pointer = NonNull::new_unchecked(pointer);
            if !abort_on_unwind(|| class.is_some_and(|class| class.free_fast(pointer, None))) {
                self.global_dealloc_slow(pointer, layout);
            }
        }
    }

    #[inline(never)]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller allocated it with `layout`, and promises that the new one is valid.
        let result = abort_on_unwind(|| unsafe {
            let new = Layout::from_size_align_unchecked(new_size, layout.align());
            self.realloc_layout(NonNull::new_unchecked(pointer), layout, new)
        });
        result.map_or(ptr::null_mut(), NonNull::as_ptr)
    }
}

/// The rest of `alloc` and `dealloc`. `extern "C"` tells the compiler that these never unwind, so a hit
/// needs no stack frame. That makes it 7% quicker.
#[expect(improper_ctypes_definitions, reason = "only Rust calls them")]
impl<P: Platform> Heap<P> {
    #[cold]
    #[inline(never)]
    extern "C" fn global_alloc_slow(&self, layout: Layout) -> *mut u8 {
        let (bytes, align, flags) = (layout.size(), layout.align(), AllocFlags::ANY_CONTEXT);
        let result = match self.class_in_table(padded_size(layout)) {
            Some(class) => class.alloc_slow(flags, bytes, align, None),
            None => self.alloc_general(bytes, align, flags, None),
        };
        result.map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    /// # Safety
    ///
    /// As for [`GlobalAlloc::dealloc`].
    #[cold]
    #[inline(never)]
    unsafe extern "C" fn global_dealloc_slow(&self, pointer: NonNull<u8>, layout: Layout) {
        // SAFETY: by the contract.
        unsafe {
            match self.class_for_sized_free(padded_size(layout)) {
                Some(class) => class.free_slow(pointer, None),
                None if self.check_layout(pointer, layout) => self.free_for(pointer, None),
                None => {}
            }
        }
    }
}

/// Runs `allocate` unless `layout` is empty, in which case any aligned pointer will do.
#[inline]
fn unless_empty(
    layout: Layout,
    allocate: impl FnOnce() -> Option<NonNull<u8>>,
) -> Result<NonNull<[u8]>, ApiError> {
    let start = if layout.size() == 0 { dangling(layout) } else { allocate().ok_or(ApiError)? };
    Ok(NonNull::slice_from_raw_parts(start, layout.size()))
}

// SAFETY: as above; and allocations do not depend on the reference that made them.
unsafe impl<P: Platform> Allocator for Heap<P> {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, ApiError> {
        unless_empty(layout, || self.alloc_layout_for(layout, AllocFlags::ANY_CONTEXT, None).ok())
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
        unless_empty(new, || unsafe { self.realloc_layout(pointer, old, new) })
    }

    unsafe fn grow_zeroed(
        &self,
        pointer: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, ApiError> {
        // SAFETY: the same contract.
        unsafe { grow_zeroed(self, pointer, old, new) }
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
            unless_empty(new, || self.realloc_layout(pointer, old, new))
        }
    }
}
