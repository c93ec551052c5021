//! Checking the buddy's invariants.

use super::Buddy;
use crate::base::error::{ensure, ensure_equal};
use crate::frame::Tag;
use crate::{AuditError, Mobility, Order, Platform, Zone};

impl<P: Platform> Buddy<P> {
    pub(crate) fn offline_frames(&self) -> usize {
        self.offline_sections * Order::MAX.frames()
    }

    pub(crate) fn audit(&self, zone: Zone) -> Result<(), AuditError> {
        let mut listed_frames = 0;
        for (mobility, order) in
            Mobility::all().flat_map(|mobility| Order::all().map(move |order| (mobility, order)))
        {
            let list = &self.lists[mobility as usize][order.index()];
            list.audit()?;
            let stocked = self.stocked[mobility as usize] & 1 << order.index() != 0;
            ensure(stocked != list.is_empty(), "the stock bits match the free lists")?;
            for node in list.nodes() {
                // SAFETY: only this table's descriptors are listed.
                let block = unsafe { self.table.resolve(node) };
                ensure(
                    block.tag() == Tag::free(order),
                    "a listed block is free and of its list's order",
                )?;
                ensure(block.frame == block.frame.align_down(order), "a free block is aligned")?;
                ensure(Zone::of(block.frame) == zone, "a free block is in its own zone")?;
                let last = block.sibling(block.frame + (order.frames() - 1));
                let mut pageblocks = [Some(block), last]
                    .into_iter()
                    .map(|end| end.map(|end| self.table.mobility(end)));
                ensure(
                    pageblocks.all(|kind| kind == Some(mobility)),
                    "a free block has its pageblocks' mobility",
                )?;
                let buddy = order.up().and_then(|_| block.sibling(block.frame.buddy(order)));
                ensure(
                    buddy.is_none_or(|buddy| buddy.tag() != Tag::free(order)),
                    "free buddies have merged",
                )?;
            }
            listed_frames += list.len() * order.frames();
        }
        ensure_equal(
            listed_frames + self.offline_frames(),
            self.free_frames,
            "the free lists hold the free frames",
        )
    }
}
