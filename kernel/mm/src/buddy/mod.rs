//! The buddy system: the free frames of one zone, kept as aligned blocks of 2<sup>order</sup> frames.
//!
//! # The problem
//!
//! Requests want different numbers of consecutive frames. With a list of free runs of any length, each
//! allocation would search the list, and each free would search for its neighbours.
//!
//! To allocate, the buddy system takes the smallest free block that is large enough, and halves it until
//! it fits. Each upper half stays free. To free a block, it looks at the block's *buddy*, which is the other
//! half of the block that it was cut from. If the buddy is free, the two merge, and the same is tried one
//! order up. Each step takes constant time, and there are at most ten however much memory there is.
//!
//! ```text
//! order 3   |                 free                  |    before a request for one frame
//! after     | used | free |  free   |     free      |    orders 0, 0, 1 and 2
//! ```
//!
//! In the rest of the crate, "the buddy" of a zone means its whole allocator, a [`Buddy`].
//!
//! # The data
//!
//! Each 2 MiB *pageblock* has a [`FreeMap`], with one bit for each block of each order. A free list links
//! the maps that have a free block of its order. There is a set of lists for each [`Mobility`], and
//! [`steal`] describes how pageblocks move between the sets.
//!
//! ```text
//! lists[mobility][0] --> [ map of pageblock 7 ] --> [ map of pageblock 2 ]
//! lists[mobility][1] --------------------------------^   order 0: 00100000 00000001 ...
//! ...                                                    order 1: 0100 0000 ...
//! nonempty_orders[mobility] = 0b...011                   ...
//! ```
//!
//! # Invariants
//!
//! - A map is on the list for an order, and for its pageblock's mobility, exactly if it has such a block.
//! - No free block below the top order has a free buddy of the same order.
//!
//! # Locks
//!
//! A `Buddy` is inside its zone's spin lock, and takes no lock itself.
//!
//! # Rejected: links in the free frames
//!
//! Storing the lists in the free frames would need no bitmaps, but would touch all of memory. A virtual
//! machine may have been given a terabyte that its host does not have.

mod inspect;
mod online;
mod steal;

use core::ops::Range;

use crate::base::instrumentation::{Instrumentation, Modes};
use crate::base::list::List;
use crate::frame::{Entry, FrameRef, FrameTable, FreeMap, Run, SECTION, Tag};
use crate::{Event, Frame, Mobility, Order, Platform, Usage};

/// A number of free blocks for each mobility and order.
pub(crate) type BlockCounts = [[usize; Order::COUNT]; Mobility::COUNT];

/// The free frames of one zone.
// The alignment gives the lock around it a cache line of its own, so that CPUs which spin on the lock do not
// slow its holder. Two CPUs that allocate and free 2 MiB blocks are 8% quicker for it.
#[repr(align(64))]
pub(crate) struct Buddy<P: Platform> {
    table: &'static FrameTable,
    instrumentation: &'static Instrumentation<P>,
    lists: [[List<Entry>; Order::COUNT]; Mobility::COUNT],
    /// The free blocks in the maps of each list.
    blocks: BlockCounts,
    /// For each mobility, a bit for each order whose list is not empty.
    nonempty_orders: [u32; Mobility::COUNT],
    /// The zone's free frames, the offline sections included.
    free_frames: usize,
    offline_sections: usize,
    /// The first and last of the runs that may have offline sections.
    offline_runs: Option<(&'static Run, &'static Run)>,
}

impl<P: Platform> Buddy<P> {
    pub(crate) fn free_frames(&self) -> usize {
        self.free_frames
    }

    /// How many blocks are free. An offline section counts as the block it will become.
    pub(crate) fn free_blocks(&self) -> BlockCounts {
        let mut blocks = self.blocks;
        blocks[Mobility::Movable as usize][SECTION.index()] += self.offline_sections;
        blocks
    }

    /// Takes the smallest free block of at least the order `least`, and splits it until its order is at most
    /// `most`. A caller that wants one block passes the same order twice. One that wants a batch of small
    /// blocks cuts them from the result itself, which saves listing each of them.
    ///
    /// The block is tagged [`Usage::CpuList`], which means that it is neither in the buddy nor in use.
    #[inline(always)] // A call adds about 40 instructions to each block that has no CPU list.
    pub(crate) fn alloc(
        &mut self,
        least: Order,
        most: Order,
        mobility: Mobility,
    ) -> Option<(FrameRef, Order)> {
        let (block, found, list) = match self.smallest(least, mobility) {
            Some((block, found)) => (block, found, mobility),
            None => self.steal(least, mobility)?,
        };
        self.remove_block(block, found, list);
        let mut order = found;
        while order > most {
            order = order.half();
            if let Some(upper) = block.sibling(block.frame.buddy(order)) {
                self.insert_block(upper, order, list);
            }
        }
        block.set_tag(Tag::new(Usage::CpuList, order.frames()));
        self.free_frames -= order.frames();
        if self.instrumentation.has_any(Modes::TRACE) {
            self.trace_alloc(block.frame, found, order);
        }
        Some((block, order))
    }

    /// Frees a block and merges it as far as it goes.
    ///
    /// # Safety
    ///
    /// The block is in this zone, aligned, and belongs to the caller. It is on no list, and is not used again.
    /// Only its first frame may have a tag.
    #[inline]
    unsafe fn free(&mut self, mut block: FrameRef, mut order: Order) {
        let given = (block.frame, order);
        self.free_frames += order.frames();
        block.set_tag(Tag::INTERIOR);
        let mobility = block.mobility();
        while let Some(next) = order.up() {
            let buddy = block.sibling(block.frame.buddy(order));
            let Some(buddy) = buddy.filter(|buddy| buddy.is_free(order)) else { break };
            if order < Order::PAGEBLOCK || buddy.mobility() == mobility {
                self.remove_block(buddy, order, mobility);
            } else {
                self.remove_block(buddy, order, buddy.mobility());
                buddy.set_mobility(mobility);
            }
            if buddy.frame < block.frame {
                block = buddy;
            }
            order = next;
        }
        self.insert_block(block, order, mobility);
        if self.instrumentation.has_any(Modes::TRACE) {
            self.trace_free(given.0, given.1, order);
        }
    }

    /// Frees `frames` from `first`, as the fewest aligned blocks.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free), except that the frames need not be a block. They are online, and there is
    /// at least one.
    pub(crate) unsafe fn free_extent(&mut self, mut first: FrameRef, mut frames: usize) {
        loop {
            let order = Order::largest_at(first.frame, frames);
            // An extent that grew in place may span pageblocks of two mobilities.
            if order > Order::PAGEBLOCK {
                let upper = first.sibling(first.frame.buddy(Order::PAGEBLOCK));
                upper.inspect(|upper| upper.set_mobility(first.mobility()));
            }
            // SAFETY: the block is part of the caller's frames.
            unsafe { self.free(first, order) };
            frames -= order.frames();
            let next = (frames > 0).then(|| self.table.lookup(first.frame + order.frames()));
            let Some(next) = next.flatten() else { return };
            first = next;
        }
    }

    /// As [`free_extent`](Self::free_extent), for a span that may be empty.
    ///
    /// # Safety
    ///
    /// The same.
    pub(crate) unsafe fn free_span(&mut self, span: Range<Frame>) {
        if let Some(first) = self.table.lookup(span.start).filter(|_| !span.is_empty()) {
            // SAFETY: by the contract.
            unsafe { self.free_extent(first, span.end - span.start) };
        }
    }

    /// Takes exactly the frames of `span`, which is in this zone, if every one is free. They have
    /// no tag, so the caller must make them an extent before it unlocks the zone.
    pub(crate) fn alloc_span(&mut self, span: Range<Frame>) -> Option<()> {
        let mut covered = span.start..span.start;
        while covered.end < span.end {
            let (block, order) = self.table.lookup(covered.end)?.free_block()?;
            covered = covered.start.min(block.frame)..block.frame + order.frames();
        }
        let mut next = covered.start;
        while next < covered.end {
            let (block, order) = self.table.lookup(next)?.free_block()?;
            self.remove_block(block, order, block.mobility());
            self.free_frames -= order.frames();
            self.instrumentation.trace(|| Event::BuddyTake { frame: block.frame, order });
            next = next + order.frames();
        }
        // SAFETY: both ends are parts of blocks just taken, and the caller does not get them.
        unsafe {
            self.free_span(covered.start..span.start);
            self.free_span(span.end..covered.end);
        }
        Some(())
    }

    /// The smallest free block of `mobility` that has at least `order`.
    #[inline]
    fn smallest(&self, order: Order, mobility: Mobility) -> Option<(FrameRef, Order)> {
        let large_enough = self.nonempty_orders[mobility as usize] >> order.index();
        let found = Order::new(order.index() + large_enough.trailing_zeros() as usize)?;
        Some((self.first(found, mobility)?, found))
    }

    /// The lowest block of the first map on a list.
    #[inline]
    fn first(&self, order: Order, mobility: Mobility) -> Option<FrameRef> {
        let entry = self.lists[mobility as usize][order.index()].first()?;
        // SAFETY: only entries for `order` are on its lists.
        self.table.lookup(unsafe { FreeMap::of(entry, order) }.lowest(order)?)
    }

    /// Makes `block`, which has no tag, a free block.
    #[inline]
    fn insert_block(&mut self, block: FrameRef, order: Order, mobility: Mobility) {
        self.blocks[mobility as usize][order.index()] += 1;
        if block.free_map().insert(block.frame, order) {
            self.link(block.free_map(), order, mobility);
        }
    }

    /// Removes the free `block` from its map, and the map from its list if that was its last block of `order`.
    #[inline]
    fn remove_block(&mut self, block: FrameRef, order: Order, mobility: Mobility) {
        debug_assert!(block.is_free(order));
        self.blocks[mobility as usize][order.index()] -= 1;
        if block.free_map().remove(block.frame, order) {
            self.unlink(block.free_map(), order, mobility);
        }
    }

    /// Adds `map`, which is on no list for `order`, to that list.
    #[inline]
    fn link(&mut self, map: &'static FreeMap, order: Order, mobility: Mobility) {
        // SAFETY: it is on no list, and maps are never freed.
        unsafe { self.lists[mobility as usize][order.index()].push(map.entry(order)) };
        self.nonempty_orders[mobility as usize] |= 1 << order.index();
    }

    #[inline]
    fn unlink(&mut self, map: &'static FreeMap, order: Order, mobility: Mobility) {
        let maps = &mut self.lists[mobility as usize][order.index()];
        // SAFETY: by the first invariant, that is the list it is on.
        unsafe { maps.remove(map.entry(order)) };
        if maps.is_empty() {
            self.nonempty_orders[mobility as usize] &= !(1 << order.index());
        }
    }
}
