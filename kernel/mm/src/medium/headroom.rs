//! Room kept above a block that has grown, so that it can grow again without being copied.
//!
//! When several buffers grow alternately, the free memory above one is soon allocated to another. A
//! block that has had to move in order to grow is therefore given a second block above it, which is
//! neither free nor in use. That *headroom* is never written to, so it costs memory but no time. It
//! becomes an ordinary free block when the block below shrinks or is freed, at any reclaim, and
//! when a request finds memory low.

use super::block::{Block, HEADROOM, LEAST_BYTES};
use super::shard::Shard;
use super::spans::{Spans, block_size};
use super::{LARGEST_BYTES, Request};
use crate::{PAGE_BYTES, Platform};

/// Headroom is this many times the block's size, so a vector that keeps doubling is copied only
/// every third time.
const TIMES_THE_SIZE: usize = 3;

/// All headroom together is at most one part in this many of memory.
const MEMORY_SHARE: usize = 32;

impl<P: Platform> Shard<P> {
    /// The headroom to give with `request`. There is none while the heap is packing.
    #[inline]
    pub(super) fn headroom_for(&self, spans: &Spans, request: Request) -> usize {
        if !request.will_grow {
            return 0;
        }
        let size = block_size(request.layout);
        let wanted = (TIMES_THE_SIZE * size).min(LARGEST_BYTES.saturating_sub(size));
        let can_spare = spans.headroom_bytes + wanted
            <= self.pages.managed_frames() / MEMORY_SHARE / self.shard_count * PAGE_BYTES
            && !self.pages.should_pack();
        if can_spare { wanted } else { 0 }
    }

    /// Turns all headroom into free blocks. The lock is held for one block at a time.
    pub(super) fn free_headroom(&self) {
        let blocks = self.spans.lock().headroom.len();
        for _ in 0..blocks {
            let mut spans = self.spans.lock();
            let Some(block) = spans.headroom.pop().map(Block::of) else { break };
            spans.headroom_bytes -= block.size();
            // SAFETY: nobody uses headroom, and it is on no list now.
            unsafe { spans.merge(block) };
        }
    }
}

impl Spans {
    /// Makes all of `block` beyond `size` its headroom.
    ///
    /// # Safety
    ///
    /// It is in use and has no headroom, and nobody uses what is cut off.
    #[inline]
    pub(super) unsafe fn keep_headroom(&mut self, block: Block, size: usize) {
        if let spare @ LEAST_BYTES.. = block.size() - size {
            // SAFETY: by the contract; and the rest has room for the links.
            unsafe {
                let rest = Block::at(block.address() + size);
                rest.extend_as(block.above(), HEADROOM);
                block.extend_to(rest);
                self.headroom.push(rest.node());
            }
            self.headroom_bytes += spare;
        }
    }

    /// Makes the headroom of `block`, if it has any, part of it.
    #[inline]
    pub(super) fn absorb_headroom(&mut self, block: Block) {
        let above = block.above();
        if above.is_headroom() {
            // SAFETY: all headroom is on that list.
            unsafe { self.headroom.remove(above.node()) };
            self.headroom_bytes -= above.size();
            block.extend_to(above.above());
            self.changes = self.changes.wrapping_add(1);
        }
    }
}
