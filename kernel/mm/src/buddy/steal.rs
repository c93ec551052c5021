//! Grouping by mobility: what happens when the lists for a request's mobility are empty.
//!
//! One long-lived page keeps its 2 MiB pageblock from merging, so each pageblock serves one mobility. When
//! a mobility has no block, it *steals* the largest block of another, as in Linux's `__rmqueue_fallback`.
//! A whole pageblock mixes no pages and serves many later requests. Taking the best fit instead would put
//! one page of the wrong mobility into each of many pageblocks.

use super::Buddy;
use crate::frame::{FrameRef, FreeMap};
use crate::{Event, Mobility, Order, Platform};

/// The mobilities that each mobility steals from, in order. Movable pageblocks come last, since they are the
/// ones that compaction can empty.
const FALLBACKS: [[Mobility; 2]; Mobility::COUNT] = [
    [Mobility::Reclaimable, Mobility::Movable],
    [Mobility::Reclaimable, Mobility::Unmovable],
    [Mobility::Unmovable, Mobility::Movable],
];

impl<P: Platform> Buddy<P> {
    /// Finds a free block of at least `order` for `wanted`, and says which list it is now on.
    #[cold]
    pub(super) fn steal(
        &mut self,
        order: Order,
        wanted: Mobility,
    ) -> Option<(FrameRef, Order, Mobility)> {
        // An offline section is better than part of a pageblock. But a whole free pageblock is better still,
        // because its descriptors have been written already.
        if self.largest_fallback(order.max(Order::PAGEBLOCK), wanted).is_none()
            && self.online_next().is_some()
        {
            if let Some((block, found)) = self.smallest(order, wanted) {
                return Some((block, found, wanted));
            }
        }
        let (block, found, fallback) = self.largest_fallback(order, wanted)?;
        // A movable page can be moved out again, so it does not change the mobility of a pageblock that is
        // mostly in use. Any other page takes over the pageblock, so that later ones are put beside it.
        let mut free = 0;
        for_each_list_in_pageblock(block, &mut |_, order, blocks| free += blocks * order.frames());
        if wanted == Mobility::Movable && free < Order::PAGEBLOCK.frames() / 2 {
            return Some((block, found, fallback));
        }
        self.instrumentation.trace(|| Event::Steal {
            frame: block.frame,
            order: found,
            from: fallback,
            to: wanted,
        });
        for_each_list_in_pageblock(block, &mut |map, order, blocks| {
            self.unlink(map, order, fallback);
            self.blocks[fallback as usize][order.index()] -= blocks;
            self.link(map, order, wanted);
            self.blocks[wanted as usize][order.index()] += blocks;
        });
        block.set_mobility(wanted);
        if found > Order::PAGEBLOCK {
            block.sibling(block.frame.buddy(Order::PAGEBLOCK))?.set_mobility(wanted);
        }
        // Use the smallest of the stolen blocks, which keeps the largest whole.
        self.smallest(order, wanted).map(|(block, found)| (block, found, wanted))
    }

    /// The largest block of at least the order `least` that `wanted` could steal, and its present mobility.
    fn largest_fallback(
        &self,
        least: Order,
        wanted: Mobility,
    ) -> Option<(FrameRef, Order, Mobility)> {
        let [first, second] = FALLBACKS[wanted as usize];
        let orders = self.nonempty_orders[first as usize] | self.nonempty_orders[second as usize];
        let order = Order::new(orders.checked_ilog2()? as usize).filter(|&order| order >= least)?;
        let fallback =
            if self.nonempty_orders[first as usize] >> order.index() != 0 { first } else { second };
        Some((self.first(order, fallback)?, order, fallback))
    }
}

/// Visits each map of `block`'s pageblock, once for each order that it has blocks of, with their count.
fn for_each_list_in_pageblock(
    block: FrameRef,
    visit: &mut dyn FnMut(&'static FreeMap, Order, usize),
) {
    for map in block.pageblock_parts().map(FrameRef::free_map) {
        for order in Order::all() {
            if let blocks @ 1.. = map.count(order) {
                visit(map, order, blocks);
            }
        }
    }
}
