//! Names that `medium/shard.rs` still uses.
#![allow(dead_code, clippy::missing_safety_doc, clippy::undocumented_unsafe_blocks)]

use core::alloc::Layout;
use core::ops::Range;

use super::PageAllocator;
use crate::frame::FrameRef;
use crate::{AllocError, AllocFlags, Frame, Platform, Usage};

impl<P: Platform> PageAllocator<P> {
    pub(crate) fn take(
        &self,
        frames: usize,
        flags: AllocFlags,
        usage: Usage,
    ) -> Result<FrameRef, AllocError> {
        self.alloc_extent(frames, flags, usage)
    }
    pub(crate) fn take_layout(
        &self,
        layout: Layout,
        flags: AllocFlags,
        usage: Usage,
    ) -> Result<FrameRef, AllocError> {
        self.alloc_layout(layout, flags, usage)
    }
    pub(crate) fn annex(
        &self,
        span: Range<Frame>,
        _: Option<()>,
        flags: AllocFlags,
        usage: Usage,
    ) -> Result<FrameRef, AllocError> {
        self.alloc_range(span, flags, usage)
    }
    pub(crate) unsafe fn release_span(&self, span: Range<Frame>) {
        unsafe { self.free_span(span) }
    }
}
