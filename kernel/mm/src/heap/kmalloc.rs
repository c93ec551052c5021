//! Allocating and freeing.

use core::alloc::Layout;
use core::panic::Location;
use core::ptr::NonNull;

use super::{Heap, Layers, MIN_ALIGN, classes};
use crate::base::fault::Caller;
use crate::cache::{CacheRef, Request};
use crate::frame::FrameRef;

use crate::vmem::{Area, Span};
use crate::{AllocError, AllocFlags, Order, PAGE_BYTES, Platform, Usage};

const PURPOSE: &str = "heap";

/// What kind of heap allocation a pointer is.
pub(super) enum Found<P: Platform> {
    /// In a size class's slab.
    Object(CacheRef<'static, P>),
    /// Of a size class in guard-page mode, and of this many bytes.
    Guarded(CacheRef<'static, P>, usize),
    Pages(FrameRef),
    Area(Span<Area>, usize),
}

impl<P: Platform> Heap<P> {
    /// Allocates `bytes`, aligned to [`MIN_ALIGN`]: `kmalloc`. A size of zero counts as one.
    ///
    /// Only a request that names a zone is certain to be physically contiguous, and it takes whole
    /// pages.
    #[inline(always)]
    #[track_caller]
    pub fn alloc(&self, bytes: usize, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        self.alloc_for(
            bytes,
            Request { bytes, align: MIN_ALIGN, caller: Some(Location::caller()) },
            flags,
        )
    }

    /// Allocates with any alignment.
    #[inline(always)]
    #[track_caller]
    pub fn alloc_layout(
        &self,
        layout: Layout,
        flags: AllocFlags,
    ) -> Result<NonNull<u8>, AllocError> {
        self.alloc_layout_for(layout, flags, Some(Location::caller()))
    }

    /// Frees by pointer alone: `kfree`. It works in any context.
    ///
    /// # Safety
    ///
    /// `pointer` came from this heap, and is not used again.
    #[inline(always)]
    #[track_caller]
    pub unsafe fn free(&self, pointer: NonNull<u8>) {
        // SAFETY: the same contract.
        unsafe { self.free_for(pointer, Some(Location::caller())) }
    }

    /// The class for `bytes`, if the table covers it.
    #[inline(always)]
    pub(super) fn tabled_class(&self, bytes: usize) -> Option<CacheRef<'static, P>> {
        let (state, last_byte) = (self.state(), bytes.wrapping_sub(1));
        // SAFETY: by the invariant, the table is full up to `table_bytes`.
        (last_byte < state.table_bytes).then(|| unsafe {
            state.by_size.get_unchecked(last_byte / MIN_ALIGN).unwrap_unchecked()
        })
    }

    #[inline(always)]
    pub(super) fn alloc_layout_for(
        &self,
        layout: Layout,
        flags: AllocFlags,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        self.alloc_for(
            layout.pad_to_align().size(),
            Request { bytes: layout.size(), align: layout.align(), caller },
            flags,
        )
    }

    /// `padded` is the request's size, rounded up to its alignment if that exceeds [`MIN_ALIGN`].
    #[inline(always)]
    fn alloc_for(
        &self,
        padded: usize,
        request: Request,
        flags: AllocFlags,
    ) -> Result<NonNull<u8>, AllocError> {
        match self.tabled_class(padded) {
            Some(class) if !flags.intersects(AllocFlags::ZONES) => class.alloc(flags, || request),
            _ => {
                core::hint::cold_path();
                // Rebuilt for the same reason as in `CacheRef::alloc`.
                let start =
                    self.alloc_untabled(request.bytes, request.align, flags, request.caller)?;
                Ok(start)
            }
        }
    }

    #[inline(never)]
    fn alloc_untabled(
        &self,
        bytes: usize,
        align: usize,
        flags: AllocFlags,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        let layers = self.state().layers.as_ref().ok_or(AllocError::OutOfMemory)?;
        let layout =
            Layout::from_size_align(bytes.max(1), align).map_err(|_| AllocError::BadSize)?;
        let (padded, any_zone) =
            (layout.pad_to_align().size(), !flags.intersects(AllocFlags::ZONES));
        let class = self
            .state()
            .classes
            .get(classes::index_for(padded))
            .copied()
            .flatten()
            .filter(|_| any_zone);
        let contiguous = |flags| match class {
            Some(class) => class.alloc(flags, || Request { bytes: layout.size(), align, caller }),
            None => layers.alloc_pages(layout, flags),
        };
        match layers.vmem.filter(|_| any_zone && padded > classes::TABLE_BYTES) {
            // Reclaim can free single pages, but cannot promise neighbours. So it is left to the
            // attempt that needs no neighbours.
            Some(vmem) => contiguous(flags | AllocFlags::NO_RETRY)
                .or_else(|_| vmem.map_area(layout, PURPOSE, 0, flags).map(|(_, start)| start)),
            None => contiguous(flags),
        }
    }

    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[inline(always)]
    pub(super) unsafe fn free_for(&self, pointer: NonNull<u8>, caller: Caller) {
        // SAFETY: by the contract.
        unsafe {
            match self.quick_class(pointer) {
                Some(class) => class.free(pointer, caller),
                None => self.free_found(pointer, caller),
            }
        }
    }

    /// The size class whose slab `pointer` is in, if one look at the frame table shows it.
    #[inline(always)]
    pub(super) fn quick_class(&self, pointer: NonNull<u8>) -> Option<CacheRef<'static, P>> {
        CacheRef::permanent_owner(self.state().index.quick_lookup(pointer.addr().get())?)
    }

    pub(super) fn find(&self, pointer: NonNull<u8>) -> Option<Found<P>> {
        let (Layers { pages, vmem, caches, .. }, address) =
            (self.state().layers.as_ref()?, pointer.addr().get());
        if let Some(vmem) = vmem.filter(|vmem| vmem.contains(address)) {
            return match vmem.mapped_area(address)? {
                (span, area) if area.purpose == PURPOSE && area.addresses.start == address => {
                    Some(Found::Area(span, area.addresses.len()))
                }
                _ => {
                    caches.guarded_owner(address).map(|(class, bytes)| Found::Guarded(class, bytes))
                }
            };
        }
        let at = pages.frame_holding(address)?;
        let starts_pages =
            at.tag().usage() == Some(Usage::Heap) && address.is_multiple_of(PAGE_BYTES);
        CacheRef::permanent_owner(&at)
            .map(Found::Object)
            .or(starts_pages.then_some(Found::Pages(at)))
    }

    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[cold]
    #[inline(never)]
    pub(super) unsafe fn free_found(&self, pointer: NonNull<u8>, caller: Caller) {
        let Some(layers) = &self.state().layers else { return };
        match (self.find(pointer), layers.vmem) {
            // SAFETY: by the contract, the allocation is the caller's to give.
            (Some(Found::Object(class) | Found::Guarded(class, _)), _) => unsafe {
                class.free(pointer, caller)
            },
            // SAFETY: as above.
            (Some(Found::Area(span, _)), Some(vmem)) => unsafe { vmem.free_area(span) },
            // SAFETY: as above.
            (Some(Found::Pages(first)), _)
                if unsafe { layers.pages.give_back_as(first, Usage::Heap) } => {}
            _ => layers.refuse(pointer.addr().get(), caller),
        }
    }
}

impl<P: Platform> Layers<P> {
    fn alloc_pages(&self, layout: Layout, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        // A run is aligned like the block that holds it, so take a longer one and cut it short.
        let (frames, aligned) = (layout.size().div_ceil(PAGE_BYTES), layout.align() / PAGE_BYTES);
        let holds_enough = Order::holding(frames).is_some_and(|order| order.frames() >= aligned);
        let first = self.pages.take(
            if holds_enough { frames } else { frames.max(aligned) },
            flags,
            Usage::Heap,
        )?;
        // SAFETY: the extent is new. Shrinking cannot fail.
        unsafe { self.pages.resize(first, frames, flags) }?;
        Ok(self.pages.pointer_to(first.frame))
    }

    #[cold]
    fn refuse(&self, address: usize, caller: Caller) {
        match self.pages.frame_of(address as _).and_then(|frame| self.pages.extent_at(frame)) {
            Some(extent) if extent.usage != Usage::Slab => {
                self.pages.refuse(address, &[Usage::Heap], caller);
            }
            _ => self.caches.refuse(address, None, caller),
        }
    }
}
