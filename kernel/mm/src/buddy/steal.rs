//! Grouping by mobility: what to do when a request's own lists have nothing.
//!
//! One lasting page spoils a 2 MiB block for as long as it lives, so each pageblock serves one
//! mobility. A mobility that runs dry takes the *largest* block it can find, not the best fit: a
//! whole pageblock mixes nothing and lasts it a long time, while a snug little block would put
//! one stranger into each of many pageblocks.

use super::Buddy;
use crate::frame::FrameRef;
use crate::{Event, Mobility, Order, Platform};

/// Whom each mobility robs, in order. Movable pageblocks come last for the lasting kinds, since
/// they are the ones that can become whole again.
const VICTIMS: [[Mobility; 2]; Mobility::COUNT] = [
    [Mobility::Reclaimable, Mobility::Movable],
    [Mobility::Reclaimable, Mobility::Unmovable],
    [Mobility::Unmovable, Mobility::Movable],
];

impl<P: Platform> Buddy<P> {
    /// Finds a free block of at least `order` for `thief`, and says which list it is now on.
    #[cold]
    pub(super) fn steal(
        &mut self,
        order: Order,
        thief: Mobility,
    ) -> Option<(FrameRef, Order, Mobility)> {
        // An untouched section is better than part of a pageblock, but worse than a whole one,
        // which already has its descriptors.
        if self.largest_foreign(order.max(Order::PAGEBLOCK), thief).is_none()
            && self.online_next().is_some()
            && let Some((block, have)) = self.smallest(order, thief)
        {
            return Some((block, have, thief));
        }
        let (block, have, victim) = self.largest_foreign(order, thief)?;
        // A movable page will leave again, so it only borrows from a pageblock that is mostly in
        // use. A lasting page spoils the pageblock anyway: better that the next ones follow it.
        let free: usize = self.free_blocks_beside(block).map(|(_, order)| order.frames()).sum();
        if thief == Mobility::Movable && free < Order::PAGEBLOCK.frames() / 2 {
            return Some((block, have, victim));
        }
        self.watch.trace(|| Event::Steal {
            frame: block.frame,
            order: have,
            from: victim,
            to: thief,
        });
        for (block, order) in self.free_blocks_beside(block) {
            self.unlist(block, order, victim);
            self.list(block, order, thief);
        }
        self.table.set_mobility(block, thief);
        if have > Order::PAGEBLOCK {
            self.table.set_mobility(block.sibling(block.frame.buddy(Order::PAGEBLOCK))?, thief);
        }
        Some((block, have, thief))
    }

    fn largest_foreign(
        &self,
        least: Order,
        thief: Mobility,
    ) -> Option<(FrameRef, Order, Mobility)> {
        let orders = Order::all().rev().take_while(|&order| order >= least);
        let mut lists =
            orders.flat_map(|order| VICTIMS[thief as usize].map(|victim| (order, victim)));
        lists.find_map(|(order, victim)| Some((self.first(order, victim)?, order, victim)))
    }

    /// The free blocks that start in `block`'s pageblock.
    fn free_blocks_beside(
        &self,
        block: FrameRef,
    ) -> impl Iterator<Item = (FrameRef, Order)> + use<P> {
        let start = block.frame.align_down(Order::PAGEBLOCK);
        let extents = self.table.extents_in(start..start + Order::PAGEBLOCK.frames());
        extents.filter_map(|(at, tag)| Some((at, tag.free_order()?)))
    }
}
