//! What the layers above may ask of this one, besides [`take`](PageAllocator::take) and
//! [`release`](PageAllocator::release): to find their frames again, to look without being
//! disturbed, and to share the switches for tracing and failure injection.

use core::alloc::Layout;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;

use super::PageAllocator;
use super::zone::ZoneState;
use crate::base::watch::Switches;
use crate::frame::{AddressIndex, Descriptor, FrameRef, Room};
use crate::reclaim::Reclaimer;
use crate::{AllocError, AllocFlags, Event, FailPoint, Frame, Order, PAGE_BYTES, Platform, Usage};

impl<P: Platform> PageAllocator<P> {
    /// The shrinkers and the reclaim lock.
    #[inline]
    pub(crate) fn reclaimer(&self) -> &Reclaimer<P> {
        &self.state.reclaimer
    }

    /// The frames that are in use or on some CPU's list.
    pub(crate) fn taken_from_zones(&self) -> usize {
        self.managed_frames().saturating_sub(self.free_in_zones())
    }

    pub(crate) fn frames_in_use(&self) -> usize {
        self.taken_from_zones().saturating_sub(self.all_zones().map(ZoneState::listed_frames).sum())
    }

    #[inline]
    pub(crate) fn pointer_to(&self, frame: Frame) -> NonNull<u8> {
        // The frame at address zero is never managed.
        NonNull::new(self.address_of(frame)).unwrap_or(NonNull::dangling())
    }

    /// The least offset from `least` up at which a block aligned to `align` has an *address* aligned
    /// to `align`. The two differ where the direct map itself is less well aligned.
    pub(crate) fn aligned_offset(&self, least: usize, align: usize) -> usize {
        least + (self.table.placement.direct_map.wrapping_add(least).wrapping_neg() & (align - 1))
    }

    /// The greatest alignment that frames have in the direct map if they have it physically.
    #[inline]
    pub(crate) fn natural_align(&self) -> usize {
        1 << (self.table.placement.direct_map | Order::MAX.bytes()).trailing_zeros()
    }

    /// A home for ever for some of a layer's own state.
    pub(crate) fn permanent<T>(&self) -> Result<&'static mut MaybeUninit<T>, AllocError> {
        self.permanent_in(AllocFlags::KERNEL)
    }

    /// The same, on the node that `memory` names.
    pub(crate) fn permanent_in<T>(
        &self,
        memory: AllocFlags,
    ) -> Result<&'static mut MaybeUninit<T>, AllocError> {
        const { assert!(align_of::<T>() <= PAGE_BYTES) };
        let memory = if P::NUMA { memory } else { AllocFlags::KERNEL };
        let place = self.permanent_bytes(Layout::new::<T>(), memory)?;
        // SAFETY: the room is new, fits a `T`, and is never freed.
        Ok(unsafe { place.cast().as_mut() })
    }

    /// Uninitialised room for ever for `count` values.
    pub(crate) fn permanent_array<T>(&self, count: usize) -> Result<NonNull<T>, AllocError> {
        let layout = Layout::array::<T>(count).map_err(|_| AllocError::BadSize)?;
        Ok(self.permanent_bytes(layout, AllocFlags::KERNEL)?.cast())
    }

    pub(super) fn permanent_bytes(
        &self,
        layout: Layout,
        flags: AllocFlags,
    ) -> Result<NonNull<u8>, AllocError> {
        let is_far = |room: &Room| {
            let (frame, nodes) = (self.table.placement.frame_at(room.0.start), self.nodes());
            nodes.is_some_and(|it| {
                flags.node().is_some() && it.topology.node_of(frame) != it.wanted(flags)
            })
        };
        let room = Some(self.state.room.lock()).filter(|room| !is_far(room));
        if let Some(place) = room.and_then(|mut room| room.take(layout)) {
            return Ok(place);
        }
        let frames = layout.size().div_ceil(PAGE_BYTES);
        let place = self.pointer_to(self.take_layout(layout, flags, Usage::Metadata)?.frame);
        let rest = place.addr().get() + layout.size()..place.addr().get() + frames * PAGE_BYTES;
        let mut room = self.state.room.lock();
        if rest.len() > room.0.len() || is_far(&room) {
            room.0 = rest;
        }
        Ok(place)
    }

    /// `frame` with its descriptor, if it has one.
    #[inline]
    pub(crate) fn lookup(&self, frame: Frame) -> Option<FrameRef> {
        self.table.lookup(frame)
    }

    /// The frame that holds `address`.
    #[inline]
    pub(crate) fn frame_holding(&self, address: usize) -> Option<FrameRef> {
        self.table.lookup(self.table.placement.frame_at(address))
    }

    /// Each frame of the extent that starts at `first`.
    #[inline]
    pub(crate) fn frames_of(&self, first: FrameRef) -> impl Iterator<Item = FrameRef> {
        self.table.frames_in(first.frame..first.frame + first.tag().frames())
    }

    /// Each frame of the direct map's `addresses`, which are allocated.
    pub(crate) fn frames_at(&self, addresses: Range<usize>) -> impl Iterator<Item = FrameRef> {
        let frame_at = |address| self.table.placement.frame_at(address);
        self.table.frames_in(frame_at(addresses.start)..frame_at(addresses.end - 1) + 1)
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

    #[inline]
    pub(crate) fn is_tracing(&self) -> bool {
        self.watch.any(Switches::TRACE)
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
