//! A small heap for the time before the page allocator exists.
//!
//! It lies in the kernel's image, so no other allocator ever owns its frames, and what it handed
//! out stays valid. A later free finds its way back here by address.

use core::alloc::Layout;
use core::ptr::NonNull;

use linked_list_allocator::Heap;

use crate::base::sync::IrqLock;

/// Room for the longest firmware map and the longest command line.
pub const BYTES: usize = 32 * 1024;

static mut SPACE: [u8; BYTES] = [0; BYTES];
static HEAP: IrqLock<Heap> = IrqLock::new(Heap::empty());

/// Allocates from the early heap. The global allocator can free or resize the result.
pub fn allocate(layout: Layout) -> Option<NonNull<u8>> {
    let mut heap = HEAP.lock();
    if heap.size() == 0 {
        // SAFETY: this happens once, and nothing else refers to the space.
        unsafe { heap.init((&raw mut SPACE).cast(), BYTES) };
    }
    heap.allocate_first_fit(layout).ok()
}

/// Whether `pointer` is in the early heap.
#[inline(always)]
pub fn owns(pointer: *const u8) -> bool {
    pointer.addr().wrapping_sub((&raw const SPACE).addr()) < BYTES
}

/// The bytes that are allocated.
pub fn used_bytes() -> usize {
    HEAP.lock().used()
}

/// # Safety
/// `pointer` came from [`allocate`] with `layout`, and is not used again.
#[cold]
pub(super) unsafe fn free(pointer: *mut u8, layout: Layout) {
    // SAFETY: by the contract.
    unsafe { HEAP.lock().deallocate(NonNull::new_unchecked(pointer), layout) }
}
