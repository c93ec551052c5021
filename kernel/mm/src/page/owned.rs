//! An owning handle for allocated frames.

use core::fmt;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;

use super::PageAllocator;
use crate::frame::FrameRef;
use crate::{AllocError, AllocFlags, Frame, Order, PAGE_BYTES, Platform};

/// Consecutive frames, which go back to their allocator on drop.
#[must_use = "the frames are freed at once if this is dropped"]
pub struct Pages<'a, P: Platform> {
    pub(crate) allocator: &'a PageAllocator<P>,
    first: Frame,
    frames: usize,
}

impl<'a, P: Platform> Pages<'a, P> {
    /// Takes back what [`into_raw`](Self::into_raw) gave up.
    ///
    /// # Safety
    ///
    /// `allocator` gave out exactly these frames, and nothing else owns them.
    #[inline]
    pub unsafe fn from_raw(allocator: &'a PageAllocator<P>, first: Frame, frames: usize) -> Self {
        Self { allocator, first, frames }
    }

    /// Gives up ownership. [`PageAllocator::free`] and [`PageAllocator::free_exact`] take the
    /// frames back, and [`PageAllocator::free_part`] any part of them.
    #[inline]
    pub fn into_raw(self) -> Frame {
        ManuallyDrop::new(self).first
    }

    /// Frees the frames straight into the buddy, where they merge, and never onto this CPU's list.
    pub fn free_direct(self) {
        let (allocator, first) = (self.allocator, self.frame_ref(0));
        self.into_raw();
        // SAFETY: this value owned the frames, and has given them up.
        unsafe { allocator.free_to_buddy(first) };
    }

    /// The `index`th frame, with its descriptor.
    pub(crate) fn frame_ref(&self, index: usize) -> FrameRef {
        self.allocator.lookup(self.first + index).expect("allocated frames are online")
    }

    /// The first frame.
    pub fn frame(&self) -> Frame {
        self.first
    }

    /// How many frames there are.
    pub fn frames(&self) -> usize {
        self.frames
    }

    /// How many bytes there are.
    pub fn bytes(&self) -> usize {
        self.frames * PAGE_BYTES
    }

    /// The first byte, in the direct map.
    pub fn as_ptr(&self) -> NonNull<u8> {
        self.allocator.pointer_to(self.first)
    }

    /// Grows or shrinks to `frames` without moving. It can grow to at most 1024 frames, and only if
    /// the frames that follow are free in the buddy. `flags` say whether to zero them and whether to use the reserve.
    pub fn resize(&mut self, frames: usize, flags: AllocFlags) -> Result<(), AllocError> {
        if frames > self.frames.max(Order::MAX.frames()) {
            return Err(AllocError::BadSize);
        }
        // SAFETY: this value owns the allocation, and forgets any frames that are cut off.
        unsafe { self.allocator.resize(self.frame_ref(0), frames, flags) }?;
        self.frames = frames;
        Ok(())
    }

    /// Keeps the first `frames` and returns the rest, which can then be freed on their own. It needs no
    /// memory. It returns `None`, and changes nothing, if either part would be empty.
    pub fn split_off(&mut self, frames: usize) -> Option<Self> {
        let rest_frames = self.frames.checked_sub(frames).filter(|_| frames > 0)?;
        // SAFETY: this value owns the frames.
        let rest = unsafe { self.allocator.split(self.frame_ref(0), frames) }?;
        self.frames = frames;
        Some(Self { allocator: self.allocator, first: rest.frame, frames: rest_frames })
    }
}

impl<P: Platform> Drop for Pages<'_, P> {
    #[inline(never)] // Otherwise every drop would have its own copy of the hit.
    fn drop(&mut self) {
        // SAFETY: this value owns the frames. A refusal has been reported already.
        let _ = unsafe { self.allocator.free_exact(self.first, self.frames) };
    }
}

impl<P: Platform> fmt::Debug for Pages<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pages").field("first", &self.first).field("frames", &self.frames).finish()
    }
}
