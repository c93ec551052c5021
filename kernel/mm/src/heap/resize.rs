//! Resizing: `krealloc`, and `realloc` with a layout.
//!
//! Both try three things in turn. The allocation is resized where it is, if that is possible and suits
//! its new size. Otherwise it is copied to a new one. If there is no memory for that, it is resized
//! where it is even if that wastes space, so shrinking never fails and growing never needs room for
//! two copies.
//!
//! An allocation that must be copied goes where a new one would, unless it grows past 4 KiB:
//!
//! | it grows | so it goes to |
//! |---|---|
//! | past 4 MiB, or past an eighth of memory | vmalloc, where it can go on growing without a copy |
//! | to at most twice its size, as a collection does | a medium block, with headroom to grow into |
//! | past 32 KiB, or while the heap is packing | a medium block |
//!
//! The last two rows apply only up to 256 KiB. The heap is *packing* while its large allocations take
//! more memory than is free, and over an eighth of all.
//!
//! While it is packing, a medium block that `realloc` with a layout shrinks moves to a free
//! block that fits it better, if there is one. That leaves one large free block instead of two small ones.

use core::alloc::Layout;
use core::panic::Location;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use super::classes::{MIN_ALIGN, TABLE_BYTES, padded_size};
use super::{AREA_PURPOSE, Allocation, Heap};
use crate::base::fault::Caller;
use crate::frame::FrameRef;
use crate::medium::Request;
use crate::vmem::Vmem;
use crate::{AllocError, AllocFlags, FailPoint, Order, PAGE_BYTES, Platform};

/// The largest size class that an allocation grows into. Growing into the larger classes
/// costs 3.5% of a full heap in the benchmark of the `talc` allocator.
const MAX_GROWN_CLASS_BYTES: usize = 32 * 1024;

impl<P: Platform> Heap<P> {
    /// Makes an allocation `bytes` long, keeping its contents: `krealloc`. It stays in place if it
    /// fits, or if it is in no size class and what follows is free, unless `flags` name a zone or node
    /// that it may not be in. If it moves, it is aligned only to [`MIN_ALIGN`]. With
    /// [`ZERO`](AllocFlags::ZERO), bytes beyond the old [usable size](Self::usable_size) are zeroed.
    /// On error the old allocation is untouched.
    ///
    /// # Safety
    ///
    /// `pointer` came from this heap and has not been freed. On success, only the result is used.
    #[track_caller]
    pub unsafe fn realloc(
        &self,
        pointer: NonNull<u8>,
        bytes: usize,
        flags: AllocFlags,
    ) -> Result<NonNull<u8>, AllocError> {
        let layout =
            Layout::from_size_align(bytes.max(1), MIN_ALIGN).map_err(|_| AllocError::BadSize)?;
        let is_in_zone = |old: &Allocation<P>| {
            let first = self.pages().frame_holding(pointer.addr().get());
            matches!(old, Allocation::Pages(_) | Allocation::Checked(_))
                && first.is_some_and(|first| first.zone() <= flags.highest_zone())
        };
        let is_on_node = || self.node_of(pointer) == Some(self.pages().wanted_node(flags));
        let may_stay = self.find(pointer).filter(|old| {
            (!flags.intersects(AllocFlags::ZONES) || is_in_zone(old))
                && (!flags.names_node() || is_on_node())
        });
        let (plain, caller) = (flags - AllocFlags::ZERO, Some(Location::caller()));
        // SAFETY: by the contract; and the result is the caller's, up to its usable size.
        unsafe {
            let old_bytes = self.usable_size(pointer);
            self.inject_if_growing(old_bytes, bytes)?;
            let resized = match &may_stay {
                Some(old) if self.resize_in_place(pointer, old, layout, plain) => pointer,
                _ => self.copy_to_new(pointer, old_bytes, layout, plain, caller).or_else(
                    |error| {
                        self.resize_when_full(pointer, may_stay, old_bytes, layout, plain)
                            .ok_or(error)
                    },
                )?,
            };
            if flags.contains(AllocFlags::ZERO) {
                let added = self.usable_size(resized).saturating_sub(old_bytes);
                resized.as_ptr().wrapping_add(old_bytes).write_bytes(0, added);
            }
            Ok(resized)
        }
    }

    /// Resizes an allocation that will later be freed by its layout.
    ///
    /// # Safety
    ///
    /// `pointer` came from this heap with the layout `old`, and has not been freed. On success, only the
    /// result is used.
    #[inline]
    pub(super) unsafe fn realloc_layout(
        &self,
        pointer: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Option<NonNull<u8>> {
        if !self.check_layout(pointer, old) {
            return None;
        }
        self.inject_if_growing(old.size(), new.size()).ok()?;
        let (flags, is_aligned) =
            (AllocFlags::ANY_CONTEXT, pointer.addr().get() & (new.align() - 1) == 0);
        let allocation = match self.class_for_sized_free(padded_size(old)) {
            Some(class) if !class.checks().uses_guard_pages() => Some(Allocation::Object(class)),
            _ => self.find(pointer),
        };
        let may_stay = allocation.filter(|_| is_aligned);
        // SAFETY: by the contract.
        unsafe {
            let has_better_fit = |allocation: &Allocation<P>| match allocation {
                Allocation::Medium(shard) if new.size() < old.size() => {
                    self.pages().should_pack()
                        && self.suits_medium(Request { layout: new, will_grow: false }, flags)
                        && shard.has_better_fit(pointer, new)
                }
                _ => false,
            };
            let suitable = may_stay
                .as_ref()
                .filter(|old| self.is_right_kind_for(new, old) && !has_better_fit(old));
            if suitable.is_some_and(|old| self.resize_in_place(pointer, old, new, flags)) {
                return Some(pointer);
            }
            let copied = self.copy_to_new(pointer, old.size(), new, flags, None).ok();
            copied.or_else(|| self.resize_when_full(pointer, may_stay, old.size(), new, flags))
        }
    }

    /// Counts a resize for failure injection, unless it shrinks, which never fails.
    #[inline]
    fn inject_if_growing(&self, old_bytes: usize, new_bytes: usize) -> Result<(), AllocError> {
        let layers = self.state().layers.as_ref().filter(|_| new_bytes > old_bytes);
        layers.map_or(Ok(()), |layers| layers.pages.inject(FailPoint::Slab))
    }

    /// Whether `allocation` is of a kind that `layout` may have. A size in the table must be in its own
    /// class. Other sizes are freed by pointer, but do not stay in a class that is twice as large.
    #[inline]
    pub(super) fn is_right_kind_for(&self, layout: Layout, allocation: &Allocation<P>) -> bool {
        let padded = padded_size(layout);
        match (allocation, self.class_in_table(padded)) {
            (Allocation::Object(class) | Allocation::Guarded(class, _), own) => {
                own.map_or(class.bytes / 2 < padded.max(MIN_ALIGN), |own| own.bytes == class.bytes)
            }
            (_, own) => own.is_none(),
        }
    }

    /// Returns whether the allocation now holds `layout`.
    ///
    /// # Safety
    ///
    /// `allocation` is the one at `pointer`, and is the caller's. What is cut off is not used again.
    #[inline]
    unsafe fn resize_in_place(
        &self,
        pointer: NonNull<u8>,
        allocation: &Allocation<P>,
        layout: Layout,
        flags: AllocFlags,
    ) -> bool {
        let frames = layout.size().div_ceil(PAGE_BYTES);
        // SAFETY: by the contract.
        unsafe {
            match *allocation {
                Allocation::Object(class) => class.resize(pointer, layout.size()),
                Allocation::Guarded(..) | Allocation::Checked(_) => false,
                Allocation::Medium(_) | Allocation::Pages(_)
                    if self.vmem_for_growth(layout, flags).is_some()
                        && layout.size() > self.usable_size(pointer) =>
                {
                    false
                }
                Allocation::Medium(shard) => shard.resize(pointer, layout, flags),
                Allocation::Pages(first) => self.pages().resize(first, frames, flags).is_ok(),
                Allocation::Area(vmem, span, _) => vmem.resize(span, frames, flags),
            }
        }
    }

    /// vmalloc, if something that grows to `layout` should become an area. Runs of over 4 MiB are scarce.
    /// And an area can go on growing without a copy, so it is made while there is still room for one.
    fn vmem_for_growth(&self, layout: Layout, flags: AllocFlags) -> Option<&'static Vmem<P>> {
        let limit = Order::MAX.frames().min(self.pages().managed_frames() / 8) * PAGE_BYTES;
        self.vmem().filter(|_| layout.size() > limit && !flags.intersects(AllocFlags::ZONES))
    }

    /// Allocates `layout`, copies the allocation at `pointer` there, and frees it.
    ///
    /// # Safety
    ///
    /// `pointer` came from this heap, has `old_bytes` to copy, and on success is not used again.
    #[inline]
    unsafe fn copy_to_new(
        &self,
        pointer: NonNull<u8>,
        old_bytes: usize,
        layout: Layout,
        flags: AllocFlags,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        let (has_grown, no_retry) =
            (layout.size() > old_bytes.max(TABLE_BYTES), flags | AllocFlags::NO_RETRY);
        let growable = (has_grown && !self.is_debugging_blocks()).then(|| {
            if let Some(vmem) = self.vmem_for_growth(layout, flags) {
                return vmem.map_area(layout, AREA_PURPOSE, no_retry).ok().map(|(_, start)| start);
            }
            // Collections at most double. A larger step is to a known size, which is likely the last.
            let will_grow = layout.size() / 2 <= old_bytes;
            let wants_block =
                will_grow || layout.size() > MAX_GROWN_CLASS_BYTES || self.pages().should_pack();
            let request = Request { layout, will_grow };
            (wants_block && self.suits_medium(request, flags))
                .then(|| self.alloc_medium(request, no_retry).ok())?
        });
        let new =
            growable.flatten().map_or_else(|| self.alloc_layout_for(layout, flags, caller), Ok)?;
        // SAFETY: both hold that many bytes, and they are different allocations.
        unsafe {
            pointer.copy_to_nonoverlapping(new, old_bytes.min(layout.size()));
            self.free_for(pointer, caller);
        }
        Ok(new)
    }

    /// Resizes an allocation with only its own memory and the free memory next to it.
    ///
    /// # Safety
    ///
    /// `may_stay` is `None`, or it is the allocation at `pointer`, is the caller's, has `old_bytes`,
    /// and is aligned for `layout`.
    /// On success, only the result is used.
    #[cold]
    unsafe fn resize_when_full(
        &self,
        pointer: NonNull<u8>,
        may_stay: Option<Allocation<P>>,
        old_bytes: usize,
        layout: Layout,
        flags: AllocFlags,
    ) -> Option<NonNull<u8>> {
        let allocation = may_stay?;
        // SAFETY: by the contract.
        let resized = unsafe {
            let stays = self.resize_in_place(pointer, &allocation, layout, flags);
            match allocation {
                _ if stays || layout.size() <= old_bytes => pointer,
                Allocation::Medium(shard) => {
                    shard.grow_both_ways(pointer, old_bytes, layout, flags)?
                }
                Allocation::Pages(first) => {
                    self.grow_run_both_ways(first, old_bytes, layout, flags)?
                }
                _ => return None,
            }
        };
        if !self.is_right_kind_for(layout, &allocation) {
            // Whoever frees the allocation is ordered after this call, and so sees both stores.
            self.sized_free_bytes.store(0, Relaxed);
            self.has_misplaced.store(true, Relaxed);
        }
        Some(resized)
    }

    /// Grows a run over the free frames above it, takes the rest from below, and moves its contents down.
    ///
    /// # Safety
    ///
    /// As for [`resize_when_full`](Self::resize_when_full), and `layout` is the larger.
    unsafe fn grow_run_both_ways(
        &self,
        first: FrameRef,
        old_bytes: usize,
        layout: Layout,
        flags: AllocFlags,
    ) -> Option<NonNull<u8>> {
        let (pages, wanted) = (self.pages(), layout.size().div_ceil(PAGE_BYTES));
        let old_frames = pages.frames_in_chain(first);
        // SAFETY: the run is the caller's, and only frames that this function has added are cut off.
        let resize = |first, frames| unsafe { pages.resize(first, frames, flags) }.is_ok();
        // This is a binary search for the number of free frames above the run.
        let mut frames = old_frames;
        for step in (0..=wanted.ilog2()).rev().map(|log| 1 << log) {
            if frames + step <= wanted && resize(first, frames + step) {
                frames += step;
            }
        }
        let below = (wanted - frames).next_multiple_of(layout.align().div_ceil(PAGE_BYTES));
        let grown = match below {
            0 => Ok(first),
            // SAFETY: the run is the caller's.
            _ => unsafe { pages.grow_down(first, below, flags) },
        };
        let grown = grown.inspect_err(|_| _ = resize(first, old_frames)).ok()?;
        let start = pages.pointer_to(grown.frame);
        // SAFETY: both places are in the grown run.
        unsafe { pages.pointer_to(first.frame).copy_to(start, old_bytes) };
        resize(grown, wanted);
        Some(start)
    }
}
