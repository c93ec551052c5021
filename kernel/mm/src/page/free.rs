//! Taking pages back, and refusing those that are not the caller's to give.

use core::panic::Location;
use core::ptr::NonNull;

use super::PageAllocator;
use crate::base::fault::Caller;
use crate::base::watch::Switches;
use crate::frame::{Descriptor, FrameRef, Tag};
use crate::{Event, Fault, FaultKind, Frame, Order, PAGE_BYTES, Platform, Usage, Zone};

impl<P: Platform> PageAllocator<P> {
    /// Frees a block that [`Pages::into_raw`](super::Pages::into_raw) let go of.
    ///
    /// A double free, a wrong order, or a frame that is not the start of such a block is refused:
    /// nothing changes, and the mistake is both returned and passed to [`Platform::report`].
    ///
    /// # Safety
    ///
    /// If such a block is allocated at `first`, it is the caller's and is not used again.
    #[inline(always)]
    #[track_caller]
    pub unsafe fn free(&self, first: Frame, order: Order) -> Result<(), FaultKind> {
        // SAFETY: the same contract.
        unsafe { self.free_inline(first, order.frames(), Location::caller()) }
    }

    /// [`free`](Self::free) for a run of `frames`.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[track_caller]
    pub unsafe fn free_exact(&self, first: Frame, frames: usize) -> Result<(), FaultKind> {
        // SAFETY: the same contract.
        unsafe { self.free_inline(first, frames, Location::caller()) }
    }

    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[inline(always)]
    unsafe fn free_inline(
        &self,
        first: Frame,
        frames: usize,
        caller: &'static Location<'static>,
    ) -> Result<(), FaultKind> {
        if let Some(at) = self.table.lookup(first)
            && (1..=Order::MAX.frames()).contains(&frames)
            && let usage = if at.tag() == Tag::new(Usage::Pages, frames) { Usage::Pages } else { Usage::PageTable }
            // SAFETY: by the contract.
            && unsafe { self.give_back(at, Tag::new(usage, frames)) }
        {
            return Ok(());
        }
        Err(self.refuse(
            self.address_of(first).addr(),
            &[Usage::Pages, Usage::PageTable],
            Some(caller),
        ))
    }

    /// Frees the extent that starts at `first`, for a layer that knows it to be its own.
    ///
    /// # Safety
    ///
    /// It came from [`take`](Self::take), is on no list and is not used again.
    #[inline(never)]
    pub(crate) unsafe fn release(&self, first: FrameRef) {
        // SAFETY: by the contract.
        let freed = unsafe { self.give_back(first, first.tag()) };
        debug_assert!(freed);
    }

    /// Frees the extent at `first`, if it is one that has `usage`.
    ///
    /// # Safety
    ///
    /// If it is, it is the caller's and is not used again.
    pub(crate) unsafe fn give_back_as(&self, first: FrameRef, usage: Usage) -> bool {
        let tag = first.tag();
        // SAFETY: by the contract.
        tag.usage() == Some(usage) && unsafe { self.give_back(first, tag) }
    }

    /// Frees the extent unless its tag has stopped being `tag`.
    ///
    /// # Safety
    ///
    /// `tag` is that of an allocated extent. While `first` has it, the extent is the caller's.
    #[inline(always)]
    pub(crate) unsafe fn give_back(&self, first: FrameRef, tag: Tag) -> bool {
        if !first.replace_tag(tag, Tag::new(Usage::CpuList, tag.frames())) {
            return false;
        }
        // SAFETY: the exchange made the extent ours.
        unsafe {
            if self.watch.any(Switches::all()) {
                self.store_watched(first.node(), tag);
            } else {
                self.store(first, tag.frames());
            }
        }
        true
    }

    /// # Safety
    ///
    /// As for [`store`](Self::store).
    #[cold]
    unsafe fn store_watched(&self, node: NonNull<Descriptor>, tag: Tag) {
        // SAFETY: by the contract. Passing only the node keeps the quick path's frame in registers.
        let first = unsafe { self.table.resolve(node) };
        // SAFETY: by the contract.
        unsafe {
            self.watch_freeing(first, tag);
            self.store(first, tag.frames());
        }
    }

    /// Reports and poisons an extent that had `tag` and is about to be stored.
    ///
    /// # Safety
    ///
    /// As for [`store`](Self::store).
    pub(super) unsafe fn watch_freeing(&self, first: FrameRef, tag: Tag) {
        let (frame, frames) = (first.frame, tag.frames());
        self.trace(|| Event::PagesFreed {
            frame,
            frames,
            usage: tag.usage().unwrap_or(Usage::Pages),
        });
        // SAFETY: by the contract.
        unsafe { self.poison(frame..frame + frames) };
    }

    /// # Safety
    ///
    /// The extent is unused, on no list and tagged `CpuList`.
    #[inline(always)]
    unsafe fn store(&self, first: FrameRef, frames: usize) {
        let zone = Zone::of(first.frame);
        match self.listed_order(zone, frames) {
            // A run that has grown in place can have a block's length without its alignment.
            Some(order)
                if first.frame == first.frame.align_down(order) && !self.zone(zone).is_short() =>
            {
                // SAFETY: by the contract.
                unsafe { self.push_listed(zone, first, order) }
            }
            // SAFETY: by the contract.
            _ => unsafe { self.store_in_zone(first.frame, frames) },
        }
    }

    /// # Safety
    ///
    /// As for [`store`](Self::store).
    #[inline(never)]
    pub(super) unsafe fn store_in_zone(&self, first: Frame, frames: usize) {
        // SAFETY: by the contract.
        self.zone(Zone::of(first))
            .with_buddy(|buddy| unsafe { buddy.free_span(first..first + frames) });
    }

    /// Works out why `address` cannot be freed by a layer that gives out `usages`, and reports it.
    #[cold]
    pub(crate) fn refuse(&self, address: usize, usages: &[Usage], caller: Caller) -> FaultKind {
        let mut fault = Fault::new::<P>(FaultKind::ForeignPointer, address, caller);
        if let Some(first) = self.table.extent_holding(self.table.frame_at(address)) {
            let (tag, start) = (first.tag(), self.address_of(first.frame).addr());
            match tag.usage() {
                Some(Usage::Free | Usage::CpuList) => fault.kind = FaultKind::DoubleFree,
                Some(usage) if usages.contains(&usage) => {
                    fault.kind = if start == address {
                        FaultKind::WrongSize
                    } else {
                        FaultKind::InteriorPointer
                    };
                    (fault.address, fault.bytes) = (start, tag.frames() * PAGE_BYTES);
                    fault.offset = (address - start) as isize;
                }
                _ => {}
            }
        }
        P::report(&fault);
        fault.kind
    }
}
