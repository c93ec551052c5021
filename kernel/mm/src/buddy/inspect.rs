//! Auditing and tracing the buddy. An audit checks one block at a time, so that the zone's lock is never
//! held for long.

use core::ptr::NonNull;

use super::{BlockCounts, Buddy};
use crate::base::error::{FOUND_AND_COUNTED, ensure, ensure_equal};
use crate::frame::{Entry, FrameRef, FreeMap, Tag};
use crate::{AuditError, Event, Frame, Mobility, Order, Platform};

impl<P: Platform> Buddy<P> {
    /// Traces the allocation of a block of `order` that was split from one of `found`.
    #[cold]
    pub(super) fn trace_alloc(&self, frame: Frame, found: Order, order: Order) {
        if found > order {
            P::trace(&Event::Split { frame, from: found, to: order });
        }
        P::trace(&Event::BuddyTake { frame, order });
    }

    /// Traces the free of a block of `order` that merged up to `merged`. The steps are worked out
    /// afterwards, so that the loop that merges has no test for tracing.
    #[cold]
    pub(super) fn trace_free(&self, frame: Frame, order: Order, merged: Order) {
        P::trace(&Event::BuddyGive { frame, order });
        for order in Order::all().take(merged.index()).skip(order.index()) {
            P::trace(&Event::Merge { frame: frame.align_down(order), order });
        }
    }

    /// Checks and counts `block`, if it is free.
    pub(crate) fn audit_block(
        &self,
        block: FrameRef,
        counts: &mut BlockCounts,
    ) -> Result<(), AuditError> {
        let free = block.free_block().filter(|(first, _)| first.frame == block.frame);
        let Some((_, order)) = free else { return Ok(()) };
        let mobility = block.mobility();
        ensure(block.tag() == Tag::INTERIOR, "a free block is not also in use")?;
        let last = block.sibling(block.frame + (order.frames() - 1));
        ensure(last.is_some(), "a free block is in its own zone")?;
        let buddy = order.up().and_then(|_| block.sibling(block.frame.buddy(order)));
        ensure(buddy.is_none_or(|buddy| !buddy.is_free(order)), "free buddies have merged")?;
        ensure(
            last.is_some_and(|last| last.mobility() == mobility),
            "a free block has its pageblocks' mobility",
        )?;
        let maps = &self.lists[mobility as usize][order.index()];
        let entry = block.free_map().entry(order);
        // SAFETY: maps are never freed.
        maps.audit_node(unsafe { entry.as_ref() })?;
        // SAFETY: the check above showed it to be listed.
        let next = unsafe { maps.after(entry) };
        self.audit_listed(next, order, mobility)?;
        counts[mobility as usize][order.index()] += 1;
        Ok(())
    }

    /// Checks the head of each list.
    pub(crate) fn audit_heads(&self) -> Result<(), AuditError> {
        all_lists().try_for_each(|(mobility, order)| {
            let list = &self.lists[mobility as usize][order.index()];
            let is_marked = self.nonempty_orders[mobility as usize] & 1 << order.index() != 0;
            ensure(is_marked != list.is_empty(), "the bitmap of orders matches the free lists")?;
            self.audit_listed(list.first(), order, mobility)
        })
    }

    /// Checks that the lists hold the blocks in `counts`.
    pub(crate) fn audit_totals(&self, counts: &BlockCounts) -> Result<(), AuditError> {
        let mut listed = self.offline_frames();
        for (mobility, order) in all_lists() {
            let counted = self.blocks[mobility as usize][order.index()];
            let found = counts[mobility as usize][order.index()];
            ensure_equal((found, counted), FOUND_AND_COUNTED, "a list is as long as it says")?;
            listed += counted * order.frames();
        }
        ensure_equal(
            (listed, self.free_frames),
            &["listed", "counted"],
            "the free lists hold the free frames",
        )
    }

    /// Checks that `entry` belongs on the list where it was found.
    fn audit_listed(
        &self,
        entry: Option<NonNull<Entry>>,
        order: Order,
        mobility: Mobility,
    ) -> Result<(), AuditError> {
        let Some(entry) = entry else { return Ok(()) };
        // SAFETY: only entries for `order` are on its lists.
        let block =
            unsafe { FreeMap::of(entry, order) }.lowest(order).and_then(|at| self.table.lookup(at));
        let block =
            block.ok_or(AuditError::new("a listed map has a free block of its list's order"))?;
        ensure(block.mobility() == mobility, "a free block has its pageblocks' mobility")
            .map_err(|error| error.at_frame(block.frame))
    }
}

fn all_lists() -> impl Iterator<Item = (Mobility, Order)> {
    Mobility::all().flat_map(|mobility| Order::all().map(move |order| (mobility, order)))
}
