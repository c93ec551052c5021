//! What the layers above may ask of this one, besides [`take`](PageAllocator::take) and
//! [`release`](PageAllocator::release): to find their frames again, to look without being
//! disturbed, and to share the switches for tracing and failure injection.

use core::ptr::NonNull;

use super::PageAllocator;
use crate::base::sync::TaskLocked;
use crate::base::watch::Switches;
use crate::frame::{AddressIndex, Descriptor, FrameRef};
use crate::{AllocError, CannotWait, Event, FailPoint, Frame, Platform};

/// Proof that the walk lock is held. No cache is destroyed while one exists.
pub(crate) type Walk<'a> = TaskLocked<'a>;

impl<P: Platform> PageAllocator<P> {
    /// Takes the walk lock.
    pub(crate) fn begin_walk(&self) -> Result<Walk<'_>, CannotWait> {
        self.walk_lock.lock::<P>()
    }

    #[inline]
    pub(crate) fn pointer_to(&self, frame: Frame) -> NonNull<u8> {
        // Frame 0 is never managed, so a managed frame's address is not null even where the
        // direct map starts at zero.
        NonNull::new(self.address_of(frame)).unwrap_or(NonNull::dangling())
    }

    /// `frame` with its descriptor, if it has one.
    #[inline]
    pub(crate) fn lookup(&self, frame: Frame) -> Option<FrameRef> {
        self.table.lookup(frame)
    }

    /// The frame that holds `address`.
    #[inline]
    pub(crate) fn frame_holding(&self, address: usize) -> Option<FrameRef> {
        self.table.lookup(self.table.frame_at(address))
    }

    /// Each frame of the extent that starts at `first`.
    #[inline]
    pub(crate) fn frames_of(&self, first: FrameRef) -> impl Iterator<Item = FrameRef> {
        self.table.frames_in(first.frame..first.frame + first.tag().frames())
    }

    /// The frame that a listed descriptor describes.
    ///
    /// # Safety
    ///
    /// `node` is that of one of this allocator's frames.
    #[inline]
    pub(crate) unsafe fn resolve(&self, node: NonNull<Descriptor>) -> FrameRef {
        // SAFETY: the same contract.
        unsafe { self.table.resolve(node) }
    }

    pub(crate) fn address_index(&self) -> AddressIndex {
        self.table.address_index()
    }

    /// Passes an event to the platform, if tracing is on.
    #[inline]
    pub(crate) fn trace(&self, event: impl FnOnce() -> Event) {
        self.watch.trace(event);
    }

    /// Counts one request at `point`, and fails if it is the one chosen to.
    #[inline]
    pub(crate) fn inject(&self, point: FailPoint) -> Result<(), AllocError> {
        self.watch.inject(point)
    }

    /// Whether any request at all may have to be traced or made to fail.
    #[inline]
    pub(crate) fn is_watched(&self) -> bool {
        self.watch.any(Switches::TRACE.union(Switches::INJECT))
    }

    pub(crate) fn start_tracing(&self) {
        self.watch.switch_on(Switches::TRACE);
    }

    pub(crate) fn stop_tracing(&self) {
        self.watch.switch_off(Switches::TRACE);
    }

    /// Makes the calling task's `nth` request at `point` fail, counting from one.
    pub(crate) fn start_failing(&self, point: FailPoint, nth: usize) {
        self.watch.arm(point, nth);
    }

    /// Cancels the failure, and says whether it had already happened.
    pub(crate) fn stop_failing(&self) -> bool {
        self.watch.disarm()
    }
}
