//! Resizing a block by using the free memory around it.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::LARGEST_BYTES;
use super::block::HEADER_BYTES;
use super::shard::Shard;
use super::spans::{block_size, room_for};
use crate::page::Pressure;
use crate::{AllocFlags, Order, PAGE_BYTES, Platform};

impl<P: Platform> Shard<P> {
    /// Whether some free block holds `layout`, and is smaller than the free block that the block at
    /// `start` would leave if it moved there.
    pub(crate) fn has_better_fit(&self, start: NonNull<u8>, layout: Layout) -> bool {
        let spans = self.spans.lock();
        let Some(block) = self.block_at(&spans, start) else { return false };
        let hole = block.next_in_use().address() - block.free_below().unwrap_or(block).address();
        spans.find(room_for(layout)).is_some_and(|free| free.size() < hole)
    }

    /// Makes the block at `start` hold `layout` without moving it. Returns whether it could.
    ///
    /// # Safety
    ///
    /// The block is the caller's, and what is cut off it is not used again.
    #[inline]
    pub(crate) unsafe fn resize(
        &self,
        start: NonNull<u8>,
        layout: Layout,
        flags: AllocFlags,
    ) -> bool {
        let (mut spans, size) = (self.spans.lock(), block_size(layout));
        let Some(block) = self.block_at(&spans, start) else { return false };
        if layout.size() > LARGEST_BYTES.max(block.size()) {
            return false;
        }
        // SAFETY: by the contract.
        if unsafe { spans.resize(block, size) } {
            return true;
        }
        let end = block.next_in_use();
        let (is_last, missing) = (end.size() == 0, block.address() + size - end.address());
        drop(spans);
        is_last
            && self.add_at(end.address() + HEADER_BYTES, missing.div_ceil(PAGE_BYTES), flags)
            // SAFETY: by the contract.
            && unsafe { self.spans.lock().resize(block, size) }
    }

    /// Makes the block at `start` hold `layout` by growing it over the free blocks and free pages on
    /// both sides, and moves its first `bytes` to its new start. It is for a block that has no room to
    /// be copied elsewhere, so the result may be of any size.
    ///
    /// # Safety
    ///
    /// The block is the caller's, has `bytes`, and is aligned for `layout`, which is larger. On success,
    /// only the result is used.
    #[cold]
    pub(crate) unsafe fn grow_both_ways(
        &self,
        start: NonNull<u8>,
        bytes: usize,
        layout: Layout,
        flags: AllocFlags,
    ) -> Option<NonNull<u8>> {
        // Each round adds the largest power of two of free pages that adjoins the span. The number
        // of rounds is limited because reclaim may remove the added pages again.
        for _ in 0..layout.size() / Order::MAX.bytes() + 4 * Order::MAX.index() {
            let mut spans = self.spans.lock();
            let block = self.block_at(&spans, start)?;
            let first = block.free_below().unwrap_or(block);
            let (low, high) = (first.address(), block.next_in_use().address());
            let missing = room_for(layout).saturating_sub(high - low).div_ceil(PAGE_BYTES);
            if missing == 0 {
                // SAFETY: by the contract. The grown block is in use, so nobody else touches it.
                unsafe {
                    let grown = spans.absorb_neighbours(block, layout.align());
                    drop(spans);
                    start.copy_to(grown.contents(), bytes);
                    self.spans.lock().resize(grown, block_size(layout));
                    return Some(grown.contents());
                }
            }
            let (is_first, is_last) = (first.below().is_none(), block.next_in_use().size() == 0);
            drop(spans);
            let add = |frames: usize| {
                is_last && self.add_at(high + HEADER_BYTES, frames, flags)
                    || is_first && self.add_at(low.wrapping_sub(frames * PAGE_BYTES), frames, flags)
            };
            let mut pieces =
                (0..=missing.min(Order::MAX.frames()).ilog2()).rev().map(|log| 1 << log);
            if missing > self.pages.free_frames() || !pieces.any(add) {
                break;
            }
        }
        self.shrink(Pressure::Low);
        None
    }

    /// Adds the `frames` from `address` on to the spans, if they are free.
    #[inline(never)]
    fn add_at(&self, address: usize, frames: usize, flags: AllocFlags) -> bool {
        let first = self.pages.frame_holding(address);
        if first.and_then(|first| self.take_at(first.frame, frames, flags.context())).is_none() {
            return false;
        }
        // SAFETY: the pages are new.
        unsafe { self.add(&mut self.spans.lock(), address..address + frames * PAGE_BYTES) };
        true
    }
}
