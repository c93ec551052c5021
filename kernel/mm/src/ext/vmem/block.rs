//! A vmalloc area that frees itself.

use core::fmt;
use core::ptr::NonNull;

use super::{Area, Span, Vmem};
use crate::Platform;

/// Virtually contiguous pages between two guards. They are unmapped and freed on drop, which is
/// safe in any context.
#[must_use = "the area is freed at once if this is dropped"]
pub struct VmBlock<'a, P: Platform> {
    pub(super) vmem: &'a Vmem<P>,
    pub(super) span: Span<Area>,
    pub(super) start: NonNull<u8>,
    pub(super) bytes: usize,
}

// SAFETY: the block owns its area, which is mapped on every CPU.
unsafe impl<P: Platform> Send for VmBlock<'_, P> {}
// SAFETY: a shared block gives out only its address.
unsafe impl<P: Platform> Sync for VmBlock<'_, P> {}

impl<P: Platform> VmBlock<'_, P> {
    /// The first byte. The page below it is the guard.
    pub fn as_ptr(&self) -> NonNull<u8> {
        self.start
    }

    /// The length, in whole pages' worth of bytes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl<P: Platform> Drop for VmBlock<'_, P> {
    fn drop(&mut self) {
        let address = self.start.addr().get();
        self.vmem.pages.track_area_free(address..address + self.bytes);
        // SAFETY: the area is this value's.
        unsafe { self.vmem.free_area(self.span) }
    }
}

impl<P: Platform> fmt::Debug for VmBlock<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VmBlock").field("start", &self.start).field("bytes", &self.bytes).finish()
    }
}
