//! Freeing frames, and refusing a free of frames that the caller does not own.

use core::ops::Range;
use core::panic::Location;
use core::ptr::NonNull;

use super::PageAllocator;
use crate::base::fault::Caller;
use crate::base::instrumentation::Modes;
use crate::base::prefetch;
use crate::frame::{Descriptor, FrameRef, Joins, Tag};
use crate::{Event, Fault, FaultKind, Frame, Order, PAGE_BYTES, Platform, Usage};

/// The entry points.
impl<P: Platform> PageAllocator<P> {
    /// Frees a block that [`Pages::into_raw`](super::Pages::into_raw) gave up.
    ///
    /// A double free, a wrong order, or a frame that is not the start of such a block is refused:
    /// nothing changes, and the mistake is both returned and passed to [`Platform::report`].
    ///
    /// # Safety
    ///
    /// If such a block is allocated at `first`, it belongs to the caller and is not used again.
    #[inline(always)] // A constant order folds away a third of the hit.
    #[track_caller]
    pub unsafe fn free(&self, first: Frame, order: Order) -> Result<(), FaultKind> {
        // SAFETY: the same contract.
        unsafe { self.free_exact(first, order.frames()) }
    }

    /// As [`free`](Self::free), for an allocation of any number of `frames`.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[inline(always)] // As for `free`.
    #[track_caller]
    pub unsafe fn free_exact(&self, first: Frame, frames: usize) -> Result<(), FaultKind> {
        let tag = Tag::new(Usage::Pages, frames);
        match self.table.lookup(first).filter(|_| (1..=Order::MAX.frames()).contains(&frames)) {
            // SAFETY: by the contract.
            Some(at) if unsafe { self.free_if_tagged(at, tag) } => Ok(()),
            // SAFETY: by the contract.
            _ => unsafe { self.free_other_or_refuse(first, frames) },
        }
    }

    /// Frees a page table or a chain of extents, and refuses everything else.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[inline(never)]
    #[track_caller]
    unsafe fn free_other_or_refuse(&self, first: Frame, frames: usize) -> Result<(), FaultKind> {
        let at = self.table.lookup(first).filter(|&at| self.frames_in_chain(at) == frames);
        // SAFETY: by the contract.
        let free = |at| Usage::PUBLIC.iter().any(|&usage| unsafe { self.free_if_usage(at, usage) });
        if at.is_some_and(free) {
            return Ok(());
        }
        Err(self.refuse(self.address_of(first).addr(), &Usage::PUBLIC, Some(Location::caller())))
    }

    /// Frees any `frames` from `first`, however they were allocated: part of a run, or several adjacent
    /// runs. What is left on either side stays allocated, each as a run of its own. CPUs may free different
    /// parts of one run at once.
    ///
    /// If any of the frames is not one that the public calls gave out, the free is refused as by
    /// [`free`](Self::free).
    ///
    /// # Safety
    ///
    /// If the frames are all allocated, they belong to the caller and are not used again. No [`Pages`](super::Pages) or
    /// [`SharedPages`](super::SharedPages) covers any of them.
    #[track_caller]
    pub unsafe fn free_part(&self, first: Frame, frames: usize) -> Result<(), FaultKind> {
        let (end, mut next) = (first.saturating_add(frames), first);
        while next < end {
            let extent = self.extent_at(next).filter(|it| Usage::PUBLIC.contains(&it.usage));
            let (address, caller) = (self.address_of(next).addr(), Some(Location::caller()));
            let extent = extent.ok_or_else(|| self.refuse(address, &Usage::PUBLIC, caller))?;
            next = extent.first + extent.frames;
        }
        // SAFETY: by the contract.
        unsafe { self.free_span(first..end) };
        Ok(())
    }

    /// Frees any frames that a layer knows to be its own, however they were allocated.
    ///
    /// # Safety
    ///
    /// The frames are allocated, belong to the caller, and are not used again.
    pub(crate) unsafe fn free_span(&self, Range { mut start, end }: Range<Frame>) {
        while start < end {
            let locked = self.zone_holding(start).lock();
            // SAFETY: by the contract, and the zone is locked.
            let Some(extent) = (unsafe { self.table.cut_out(start, end) }) else { break };
            drop(locked);
            start = extent.end();
            // SAFETY: by the contract. On a CPU's list, the extent would keep its neighbours from merging.
            unsafe { self.free_to_buddy(extent) };
        }
    }

    /// Frees the extent that starts at `first`, for a layer that knows it to be its own.
    ///
    /// # Safety
    ///
    /// It came from [`alloc_extent`](Self::alloc_extent), is on no list, and is not used again.
    #[inline(never)]
    pub(crate) unsafe fn free_extent(&self, first: FrameRef) {
        // SAFETY: by the contract.
        let is_freed = unsafe { self.free_if_tagged(first, first.tag()) };
        debug_assert!(is_freed);
    }

    /// Frees the allocation that starts at `first` straight into the buddy, and never onto this CPU's list.
    ///
    /// # Safety
    ///
    /// The allocation belongs to the caller, is on no list, and is not used again.
    pub(crate) unsafe fn free_to_buddy(&self, first: FrameRef) {
        for extent in self.table.chain(first) {
            // SAFETY: by the contract.
            unsafe {
                self.trace_and_poison(extent.frame, extent.tag());
                self.zone_of(extent.run).free_to_buddy(extent, extent.tag().frames());
            }
        }
    }

    /// Frees the allocation that starts at `first`, if one does and it has `usage`. Returns whether it did.
    ///
    /// # Safety
    ///
    /// If there is such an allocation, it belongs to the caller and is not used again.
    pub(crate) unsafe fn free_if_usage(&self, first: FrameRef, usage: Usage) -> bool {
        !first.joins().contains(Joins::PREVIOUS)
            && self.table.chain(first).all(|extent| {
                let tag = extent.tag();
                // SAFETY: by the contract. Of two concurrent frees, one stops at the first extent.
                tag.usage() == Some(usage) && unsafe { self.free_if_tagged(extent, tag) }
            })
    }

    /// Frees single `frames` onto this CPU's list in one hit, for as long as the list has room and they have
    /// the run and the mobility of `first`. Returns how many it freed.
    ///
    /// # Safety
    ///
    /// Each frame is an allocation of the caller's, and is not used again. `first` is one of them.
    #[inline]
    #[cfg(feature = "vmalloc")]
    pub(crate) unsafe fn free_bulk(&self, first: FrameRef, frames: &[Frame]) -> usize {
        if self.instrumentation.has_any(Modes::all()) {
            return 0;
        }
        // SAFETY: by the contract.
        unsafe { self.zone_of(first.run).push_bulk(first, frames) }
    }
}

/// The hit, the slow path, and refusal.
impl<P: Platform> PageAllocator<P> {
    /// Frees the extent at `first` if it has `tag`, and returns whether it did.
    ///
    /// # Safety
    ///
    /// `tag` is that of an allocated extent. If `first` has it, the extent belongs to the caller.
    #[inline(always)] // As for `free`.
    unsafe fn free_if_tagged(&self, first: FrameRef, tag: Tag) -> bool {
        // The exchange waits for all earlier instructions and delays all later ones. A prefetch does neither,
        // so the descriptor starts to load early, and so do the bits that a drain will need.
        prefetch(first.descriptor_ptr().as_ptr());
        first.free_map().prefetch(tag.frames());
        if !first.replace_tag(tag, Tag::new(Usage::CpuList, tag.frames())) {
            return false;
        }
        let is_instrumented = self.instrumentation.has_any(Modes::all());
        // SAFETY: the exchange made the extent ours.
        if is_instrumented || unsafe { !self.zone_of(first.run).push_hit(first, tag.frames()) } {
            // SAFETY: as above. Passing only the descriptor lets the hit keep `first` in registers.
            unsafe { self.free_slow(first.descriptor_ptr(), tag) };
        }
        true
    }

    /// Frees an extent that the hit did not: onto this CPU's list after a drain, or else into the buddy.
    ///
    /// # Safety
    ///
    /// The extent at `descriptor` had `tag`. It is unused, on no list, and now tagged `CpuList`.
    #[inline(never)]
    unsafe fn free_slow(&self, descriptor: NonNull<Descriptor>, tag: Tag) {
        // SAFETY: by the contract.
        unsafe {
            let first = self.table.resolve(descriptor);
            let zone = self.zone_of(first.run);
            if self.instrumentation.has_any(Modes::all()) {
                self.trace_and_poison(first.frame, tag);
            }
            if !zone.drain_and_push(first, tag.frames()) {
                zone.free_to_buddy(first, tag.frames());
            }
        }
    }

    /// Traces the free of an extent that had `tag`, forgets its owner and poisons it, if those are switched on.
    ///
    /// # Safety
    ///
    /// The extent belongs to the caller, and is not used again.
    #[cold]
    unsafe fn trace_and_poison(&self, frame: Frame, tag: Tag) {
        let (frames, usage) = (tag.frames(), tag.usage().unwrap_or(Usage::Pages));
        self.trace(|| Event::PagesFreed { frame, frames, usage });
        self.track_free(frame..frame + frames, usage);
        // SAFETY: by the contract.
        unsafe { self.poison(frame..frame + frames) };
    }

    /// Works out why `address` cannot be freed by a layer that gives out `usages`, and reports it.
    #[cold]
    pub(crate) fn refuse(&self, address: usize, usages: &[Usage], caller: Caller) -> FaultKind {
        let mut fault = Fault::new::<P>(FaultKind::ForeignPointer, address, caller);
        if let Some((first, tag)) = self.table.extent_holding(self.table.map.frame_at(address)) {
            let start = self.address_of(first.frame).addr();
            match tag.usage() {
                Some(Usage::Free | Usage::CpuList) => fault.kind = FaultKind::DoubleFree,
                Some(usage) if usages.contains(&usage) => {
                    let is_start = start == address && !first.joins().contains(Joins::PREVIOUS);
                    fault.kind =
                        if is_start { FaultKind::WrongSize } else { FaultKind::InteriorPointer };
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
