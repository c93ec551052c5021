//! Allocating and freeing.

use core::alloc::Layout;
use core::panic::Location;
use core::ptr::NonNull;

use super::{Heap, Layers, MIN_ALIGN, classes};
use crate::base::fault::Caller;
use crate::cache::{CacheRef, Request};
use crate::frame::{FrameRef, Joins};

use crate::vmem::{Area, Span};
use crate::{AllocError, AllocFlags, PAGE_BYTES, Platform, Usage};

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
        match self.classes.tabled(padded) {
            Some(class) if !flags.intersects(AllocFlags::ZONES) => class.alloc(flags, || request),
            _ => {
                crate::base::cold_path();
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
        let contiguous = |flags| match any_zone
            .then(|| self.classes.find(layers.caches, padded, align, flags))
            .flatten()
        {
            Some(class) => class?.alloc(flags, || Request { bytes: layout.size(), align, caller }),
            None => Ok(layers
                .pages
                .pointer_to(layers.pages.take_layout(layout, flags, Usage::Heap)?.frame)),
        };
        match self.state().areas.filter(|_| any_zone && padded > classes::TABLE_BYTES) {
            // Reclaim can free single pages, but cannot promise neighbours. So it is left to the
            // attempt that needs no neighbours.
            Some(areas) if layers.pages.fits_a_block(layout) => {
                contiguous(flags | AllocFlags::NO_RETRY).or_else(|_| areas.alloc(layout, flags))
            }
            Some(areas) => areas.alloc(layout, flags),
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

    /// The class of an object that was allocated with `layout`, if the layout tells.
    #[inline]
    pub(super) fn class_by_layout(&self, layout: Layout) -> Option<CacheRef<'static, P>> {
        // SAFETY: the limit came from the table.
        unsafe {
            self.classes.tabled_up_to(self.state().sized_free_bytes, layout.pad_to_align().size())
        }
    }

    /// The size class whose slab `pointer` is in, if one look at the frame table shows it.
    #[inline(always)]
    pub(super) fn quick_class(&self, pointer: NonNull<u8>) -> Option<CacheRef<'static, P>> {
        CacheRef::permanent_owner(self.state().index.quick_lookup(pointer.addr().get())?)
    }

    pub(super) fn find(&self, pointer: NonNull<u8>) -> Option<Found<P>> {
        let (layers, address) = (self.state().layers.as_ref()?, pointer.addr().get());
        let Some(at) = layers.pages.frame_holding(address) else {
            return self.state().areas?.find(layers.caches, address);
        };
        let starts_pages = at.tag().usage() == Some(Usage::Heap)
            && !at.joins().contains(Joins::PREVIOUS)
            && address % PAGE_BYTES == 0;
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
        match (self.find(pointer), self.state().areas) {
            // SAFETY: by the contract, the allocation is the caller's to give.
            (Some(Found::Object(class) | Found::Guarded(class, _)), _) => unsafe {
                class.free(pointer, caller)
            },
            // SAFETY: as above.
            (Some(Found::Area(span, _)), Some(areas)) => unsafe { areas.free(span) },
            (Some(Found::Pages(first)), _)
// SAFETY: as above.
if unsafe { layers.pages.give_back_as(first, Usage::Heap) } => {}
            _ => layers.refuse(pointer.addr().get(), caller),
        }
    }
}

impl<P: Platform> Layers<P> {
    #[cold]
    fn refuse(&self, address: usize, caller: Caller) {
        let is_managed = self.pages.frame_of(address as _).is_some();
        if is_managed && !self.caches.has_slab_at(address) {
            self.pages.refuse(address, &[Usage::Heap], caller);
        } else {
            self.caches.refuse(address, None, caller);
        }
    }
}
