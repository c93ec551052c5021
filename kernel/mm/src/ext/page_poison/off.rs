//! What the core calls instead of page poisoning when the cargo feature `debug` is off.

use core::ops::Range;

use crate::frame::FrameRef;
use crate::page::PageAllocator;
use crate::{Frame, Platform};

pub(crate) struct PagePoison;

impl PagePoison {
    pub(crate) const fn new() -> Self {
        Self
    }

    /// # Safety
    ///
    /// None is needed. The signature is that of the real function.
    pub(crate) unsafe fn fill<P: Platform>(&self, _: &PageAllocator<P>, _: Range<Frame>) {}

    /// # Safety
    ///
    /// None is needed. The signature is that of the real function.
    pub(crate) unsafe fn check<P: Platform>(&self, _: &PageAllocator<P>, _: FrameRef) -> bool {
        true
    }
}
