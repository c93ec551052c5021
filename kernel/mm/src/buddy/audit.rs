//! Checking the buddy's invariants, a block at a time so that its lock is never held for long.

use core::ptr::NonNull;

use super::Buddy;
use crate::base::error::{ensure, ensure_equal};
use crate::frame::{Descriptor, FrameRef, Tag};
use crate::{AuditError, Mobility, Order, Platform};

/// The free blocks that an audit has come across, by mobility and order.
pub(crate) type Tally = [[usize; Order::COUNT]; Mobility::COUNT];

impl<P: Platform> Buddy<P> {
    /// Checks and counts `block`, if it is free.
    pub(crate) fn audit_block(&self, block: FrameRef, tally: &mut Tally) -> Result<(), AuditError> {
        let Some(order) = block.tag().free_order() else { return Ok(()) };
        let mobility = block.mobility();
        ensure(block.frame == block.frame.align_down(order), "a free block is aligned")?;
        let last = block.sibling(block.frame + (order.frames() - 1));
        ensure(last.is_some(), "a free block is in its own zone")?;
        let buddy = order.up().and_then(|_| block.sibling(block.frame.buddy(order)));
        ensure(
            buddy.is_none_or(|buddy| buddy.tag() != Tag::free(order)),
            "free buddies have merged",
        )?;
        ensure(
            last.is_some_and(|last| last.mobility() == mobility),
            "a free block has its pageblocks' mobility",
        )?;
        let list = &self.lists[mobility as usize][order.index()];
        list.audit_node(&block)?;
        // SAFETY: the check above showed it to be listed.
        let next = unsafe { list.after(block.node()) };
        self.audit_listed(next, order, mobility)?;
        tally[mobility as usize][order.index()] += 1;
        Ok(())
    }

    /// Checks the head of each list.
    pub(crate) fn audit_heads(&self) -> Result<(), AuditError> {
        all_lists().try_for_each(|(mobility, order)| {
            let list = &self.lists[mobility as usize][order.index()];
            let stocked = self.stocked[mobility as usize] & 1 << order.index() != 0;
            ensure(stocked != list.is_empty(), "the stock bits match the free lists")?;
            self.audit_listed(list.first(), order, mobility)
        })
    }

    /// Checks that the lists hold the blocks in `tally`.
    pub(crate) fn audit_totals(&self, tally: &Tally) -> Result<(), AuditError> {
        let mut listed = self.offline_frames();
        for (mobility, order) in all_lists() {
            let list = &self.lists[mobility as usize][order.index()];
            list.audit_len(tally[mobility as usize][order.index()])?;
            listed += list.len() * order.frames();
        }
        ensure_equal(
            (listed, self.free_frames),
            &["listed", "counted"],
            "the free lists hold the free frames",
        )
    }

    /// Checks that `node` belongs on the list where it was found.
    fn audit_listed(
        &self,
        node: Option<NonNull<Descriptor>>,
        order: Order,
        mobility: Mobility,
    ) -> Result<(), AuditError> {
        // SAFETY: only this table's descriptors are listed.
        let Some(block) = node.map(|node| unsafe { self.table.resolve(node) }) else {
            return Ok(());
        };
        ensure(block.tag() == Tag::free(order), "a listed block is free and of its list's order")
            .and(ensure(block.mobility() == mobility, "a free block has its pageblocks' mobility"))
            .map_err(|error| error.at_frame(block.frame))
    }
}

fn all_lists() -> impl Iterator<Item = (Mobility, Order)> {
    Mobility::all().flat_map(|mobility| Order::all().map(move |order| (mobility, order)))
}
