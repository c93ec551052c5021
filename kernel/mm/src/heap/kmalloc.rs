//! Allocating and freeing: `kmalloc` and `kfree`.

use core::alloc::Layout;
use core::panic::Location;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use super::classes::{
    HAS_CLASSES, MAX_CLASS_BYTES, MIN_ALIGN, MIN_HEAP_FRAMES, TABLE_BYTES, padded_size,
};
use super::{AREA_PURPOSE, Allocation, Heap};
use crate::base::cold_path;
use crate::base::fault::Caller;
use crate::cache::{CacheRef, Request};
use crate::ext::debug;
use crate::frame::Joins;
use crate::medium::{self, Shard};
use crate::vmem::AreaState;
use crate::{AllocError, AllocFlags, FailPoint, PAGE_BYTES, Platform, Usage};

impl<P: Platform> Heap<P> {
    /// Allocates `bytes`, aligned to [`MIN_ALIGN`]: `kmalloc`. A size of zero counts as one.
    ///
    /// Only a request that names a zone is certain to be physically contiguous, and it takes whole
    /// pages.
    #[inline]
    #[track_caller]
    pub fn alloc(&self, bytes: usize, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        let request = Request { bytes, align: MIN_ALIGN, caller: Some(Location::caller()) };
        self.alloc_request(bytes, request, flags)
    }

    /// Allocates with any alignment.
    #[inline]
    #[track_caller]
    pub fn alloc_layout(
        &self,
        layout: Layout,
        flags: AllocFlags,
    ) -> Result<NonNull<u8>, AllocError> {
        self.alloc_layout_for(layout, flags, Some(Location::caller()))
    }

    #[inline]
    pub(super) fn alloc_layout_for(
        &self,
        layout: Layout,
        flags: AllocFlags,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        let request = Request { bytes: layout.size(), align: layout.align(), caller };
        self.alloc_request(padded_size(layout), request, flags)
    }

    /// The fast path. `padded` is the request's size, rounded up to its alignment if that exceeds
    /// [`MIN_ALIGN`].
    #[inline]
    fn alloc_request(
        &self,
        padded: usize,
        request: Request,
        flags: AllocFlags,
    ) -> Result<NonNull<u8>, AllocError> {
        match self.class_in_table(padded) {
            Some(class) if !flags.intersects(AllocFlags::ZONES) => class.alloc(flags, || request),
            _ => {
                cold_path();
                let start =
                    self.alloc_general(request.bytes, request.align, flags, request.caller)?;
                // Unwrapping and rewrapping lets the compiler omit the caller's error check on the
                // fast path.
                Ok(start)
            }
        }
    }

    /// Serves every request that the table of classes does not: one that is over 4 KiB, names a
    /// zone, or comes to a heap that started without size classes.
    #[inline(never)]
    pub(super) fn alloc_general(
        &self,
        bytes: usize,
        align: usize,
        flags: AllocFlags,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        let layers = self.state().layers.as_ref().ok_or(AllocError::OutOfMemory)?;
        let layout =
            Layout::from_size_align(bytes.max(1), align).map_err(|_| AllocError::BadSize)?;
        layers.pages.inject(FailPoint::Slab)?;
        let (padded, any_zone) = (padded_size(layout), !flags.intersects(AllocFlags::ZONES));
        // A heap that started without classes gets them one by one, once enough memory has been added.
        let heap_has_classes = HAS_CLASSES
            && (self.state().table_bytes > 0 || layers.pages.managed_frames() >= MIN_HEAP_FRAMES);
        let fits_a_class =
            heap_has_classes && any_zone && padded <= MAX_CLASS_BYTES && align <= PAGE_BYTES;
        let no_retry = flags.context() | AllocFlags::NO_RETRY;
        let class = fits_a_class
            .then(|| self.classes.get_or_make(layers.caches, padded, no_retry).ok())
            .flatten();
        match self.is_debugging_blocks() {
            true => self.alloc_debugged(class, layout, flags, caller),
            false => self.alloc_from(class, layout, flags, caller),
        }
    }

    /// Whether an allocation that is in no size class may need debugging checks.
    #[inline]
    pub(super) fn is_debugging_blocks(&self) -> bool {
        debug::IS_BUILT && self.state().checks_blocks || self.pages().is_debugging()
    }

    /// A small class serves the request or fails. A large class makes a new slab only while the heap
    /// is not packing. If it fails, the request tries the other layers, and then the class again
    /// without that condition.
    #[inline]
    pub(crate) fn alloc_from(
        &self,
        class: Option<CacheRef<'static, P>>,
        layout: Layout,
        flags: AllocFlags,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        let Some(class) = class.filter(|_| HAS_CLASSES) else {
            return self.alloc_without_class(layout, flags);
        };
        let request = || Request { bytes: layout.size(), align: layout.align(), caller };
        if class.bytes <= TABLE_BYTES {
            return class.alloc(flags, request);
        }
        let from_class = |flags| class.alloc(flags | AllocFlags::NO_RETRY, request);
        // A debugging rule that names the class must cover its objects while the heap is packing too.
        let unless_packing = flags | AllocFlags::NO_SLAB_IF_PACKING;
        from_class(if class.checks().is_enabled() { flags } else { unless_packing })
            .or_else(|_| self.alloc_without_class(layout, flags))
            // Reclaim that has freed no block may still have returned an object to the class's slabs.
            .or_else(|error| from_class(flags).or(Err(error)))
    }

    /// Allocates a medium block or a run of pages, and falls back on vmalloc.
    #[inline(never)]
    fn alloc_without_class(
        &self,
        layout: Layout,
        flags: AllocFlags,
    ) -> Result<NonNull<u8>, AllocError> {
        let (layers, padded) = (self.layers(), padded_size(layout));
        let any_zone = !flags.intersects(AllocFlags::ZONES);
        let contiguous = |flags| self.alloc_block_or_pages(layout, flags);
        let Some(vmem) = layers.caches.vmem.filter(|_| any_zone && padded > TABLE_BYTES) else {
            return contiguous(flags);
        };
        // Reclaim can free single frames, but cannot promise consecutive ones. So only vmalloc, which
        // needs no more than single frames, is allowed to reclaim.
        if layers.pages.fits_a_block(layout) {
            if let found @ Ok(_) = contiguous(flags | AllocFlags::NO_RETRY) {
                return found;
            }
        }
        vmem.map_area(layout, AREA_PURPOSE, flags).map(|(_, start)| start).or_else(|error| {
            // vmalloc may have run out of addresses and not of frames, so try consecutive frames.
            // If its error is `OutOfMemory`, reclaim is not repeated.
            let has_reclaimed = error == AllocError::OutOfMemory;
            contiguous(if has_reclaimed { flags | AllocFlags::NO_RETRY } else { flags })
                .map_err(|_| error)
        })
    }

    /// Allocates a medium block if one suits, and otherwise a run of pages.
    #[inline]
    fn alloc_block_or_pages(
        &self,
        layout: Layout,
        flags: AllocFlags,
    ) -> Result<NonNull<u8>, AllocError> {
        let request = medium::Request { layout, will_grow: false };
        if self.suits_medium(request, flags) {
            if layout.size() % PAGE_BYTES != 0 {
                return self.alloc_medium(request, flags);
            }
            // The block's header may need one more frame than a run, which is not worth reclaiming for.
            if let found @ Ok(_) = self.alloc_medium(request, flags | AllocFlags::NO_RETRY) {
                return found;
            }
        }
        let first = self.pages().alloc_layout(layout, flags, Usage::Heap)?;
        Ok(self.pages().pointer_to(first.frame))
    }

    #[inline]
    pub(crate) fn suits_medium(&self, request: medium::Request, flags: AllocFlags) -> bool {
        let zone_or_mobility = AllocFlags::ZONES | AllocFlags::MOVABLE | AllocFlags::RECLAIMABLE;
        !flags.intersects(zone_or_mobility) && self.layers().medium.suits(request)
    }

    #[inline(never)]
    pub(super) fn alloc_medium(
        &self,
        request: medium::Request,
        flags: AllocFlags,
    ) -> Result<NonNull<u8>, AllocError> {
        self.layers().medium.alloc(request, flags, || {
            if HAS_CLASSES && !flags.is_atomic::<P>() {
                self.caches().trimmer.before_medium_growth(self.caches(), medium::STEP_FRAMES);
            }
        })
    }

    /// Frees by pointer alone: `kfree`. It works in any context.
    ///
    /// # Safety
    ///
    /// `pointer` came from this heap, and is not used again.
    #[inline]
    #[track_caller]
    pub unsafe fn free(&self, pointer: NonNull<u8>) {
        // SAFETY: the same contract.
        unsafe { self.free_for(pointer, Some(Location::caller())) }
    }

    /// The fast path: one look at the frame table shows that `pointer` is in a size class's slab.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[inline]
    pub(super) unsafe fn free_for(&self, pointer: NonNull<u8>, caller: Caller) {
        let found = self.state().index.quick_lookup_with_node(pointer.addr().get());
        match found.and_then(|(frame, node)| Some((CacheRef::<P>::size_class_of(frame)?, node))) {
            // SAFETY: by the contract.
            Some((class, node)) if HAS_CLASSES => unsafe {
                class.free_on_node(pointer, caller, Some(node))
            },
            _ => {
                cold_path();
                // SAFETY: the same contract.
                unsafe { self.free_general(pointer, caller) }
            }
        }
    }

    /// Frees any kind of allocation, or reports why `pointer` is none.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[inline(never)]
    unsafe fn free_general(&self, pointer: NonNull<u8>, caller: Caller) {
        // SAFETY: by the contract, the allocation is the caller's to free.
        unsafe {
            match self.find(pointer) {
                Some(Allocation::Object(class) | Allocation::Guarded(class, _)) if HAS_CLASSES => {
                    class.free(pointer, caller)
                }
                Some(Allocation::Checked(_)) => self.caches().free_recorded(None, pointer, caller),
                Some(Allocation::Medium(shard)) => shard.free(pointer, caller),
                Some(Allocation::Area(vmem, span, _)) => vmem.free_area(span),
                Some(Allocation::Pages(first))
                    if self.pages().free_if_usage(first, Usage::Heap) => {}
                _ => self.report_bad_free(pointer.addr().get(), caller),
            }
        }
    }

    /// The kind of allocation at `pointer`. A run or an area is found only by its start. Slabs, spans
    /// and checked blocks are found by any address, and check it themselves.
    #[inline]
    pub(crate) fn find(&self, pointer: NonNull<u8>) -> Option<Allocation<P>> {
        let (layers, address) = (self.state().layers.as_ref()?, pointer.addr().get());
        let may_be_checked = debug::IS_BUILT && self.has_checked_blocks.load(Relaxed);
        if let Some(checked) = may_be_checked.then(|| layers.caches.debug.find(address)).flatten() {
            return Some(checked);
        }
        let Some(frame) = layers.pages.frame_holding(address) else {
            let vmem = layers.caches.vmem?;
            let (span, area) = vmem.find(address)?;
            if area.purpose != AREA_PURPOSE {
                return layers.caches.debug.find(address);
            }
            let is_start = area.state == AreaState::Mapped && area.addresses.start == address;
            return is_start.then(|| Allocation::Area(vmem, span, area.addresses.len()));
        };
        if let Some(shard) = Shard::owning(&frame) {
            return Some(Allocation::Medium(shard));
        }
        let starts_run = frame.tag().usage() == Some(Usage::Heap)
            && !frame.joins().contains(Joins::PREVIOUS)
            && address % PAGE_BYTES == 0;
        let object = CacheRef::size_class_of(&frame).map(Allocation::Object);
        object.or(starts_run.then_some(Allocation::Pages(frame)))
    }
}
