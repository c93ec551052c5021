//! The audit: checking every list and descriptor, and accounting for every frame.

use super::{Extent, FrameCensus};
use crate::base::error::{ensure, ensure_equal};
use crate::base::sync::{Masked, SpinLock};
use crate::base::units::pieces;
use crate::buddy::BlockCounts;
use crate::frame::{Run, Tag};
use crate::page::PageAllocator;
use crate::reclaim::{ReclaimGuard, on_reachable_cpus};
use crate::{AuditError, Frame, Order, Platform, Usage};

impl<P: Platform> PageAllocator<P> {
    /// Checks every list and descriptor, and accounts for each frame.
    ///
    /// It is safe at any time, but a frame that another CPU is just then moving from one list to
    /// another is on neither, and shows as an error. Audit when the machine is quiet.
    pub fn audit(&self) -> Result<FrameCensus, AuditError> {
        self.audit_locked(&self.reclaimer().lock_to_inspect()?)
    }

    pub(crate) fn audit_locked(&self, _: &ReclaimGuard<'_>) -> Result<FrameCensus, AuditError> {
        for zone in self.nodes.zones() {
            zone.lock().audit_heads()?;
            let mut counts = BlockCounts::default();
            for extent in self.extents_in(zone.runs()) {
                self.audit_extent(extent, &mut counts)
                    .map_err(|error| error.at_frame(extent.first))?;
            }
            zone.lock().audit_totals(&counts)?;
        }
        let on_cpus = SpinLock::<Result<usize, AuditError>, P>::new(Ok(0));
        on_reachable_cpus::<P>(&|| {
            let masked = Masked::<P>::new();
            let zones = self.nodes.zones();
            let own: Result<usize, _> = zones.map(|zone| zone.audit_own_lists(&masked)).sum();
            let mut all = on_cpus.lock();
            *all = all.and_then(|sum| Ok(sum + own?));
        });
        let (census, on_cpus) = (self.census(), (*on_cpus.lock())?);
        ensure_equal(
            (census.frames(Usage::Free), self.nodes.frames_in_buddies()),
            &["tagged so", "listed"],
            "every free frame is on a free list",
        )?;
        ensure_equal(
            (self.frames_marked_free(), self.nodes.frames_in_buddies()),
            &["marked", "counted"],
            "the free maps mark the free frames and no others",
        )?;
        ensure_equal(
            (census.frames(Usage::CpuList), on_cpus),
            &["tagged so", "listed"],
            "every frame held by a CPU is on its lists",
        )?;
        ensure_equal(
            (census.total(), self.managed_frames()),
            &["in extents", "managed"],
            "every frame is in exactly one extent",
        )?;
        Ok(census)
    }

    /// Adds up every free map. An offline pageblock has no map, and is all free.
    fn frames_marked_free(&self) -> usize {
        let step = Order::PAGEBLOCK.frames();
        let pageblock_end = move |frame: Frame| frame.align_down(Order::PAGEBLOCK) + step;
        let parts = self.table.runs().map(Run::span).flat_map(|span| pieces(span, pageblock_end));
        let marked = parts.map(|part| {
            self.table.lookup(part.start).map_or(step, |at| {
                Order::all().map(|order| at.free_map().count(order) * order.frames()).sum()
            })
        });
        marked.sum()
    }

    fn audit_extent(&self, extent: Extent, counts: &mut BlockCounts) -> Result<(), AuditError> {
        let Some(first) = self.table.lookup(extent.first) else { return Ok(()) };
        let is_page = extent.frames == 1 && Usage::PUBLIC.contains(&extent.usage);
        let has_label = first.owner().number().is_some_and(|label| label != 0);
        ensure(is_page || !has_label, "only an allocated page is movable")?;
        let buddy = self.zone_of(first.run).lock();
        buddy.audit_block(first, counts)?;
        // The extent is looked up again, since it may have changed before the lock was taken.
        let frames = match self.table.extent_holding(first.frame) {
            Some((now, tag)) if now.frame == first.frame => tag.frames(),
            _ => 1,
        };
        let inside = first.frame + 1..first.frame + frames;
        // A free block that lay wholly inside would be missing from `counts`.
        let last = self.table.lookup(first.frame + (frames - 1));
        let overlaps = last.and_then(|last| last.free_block());
        let overlaps = usize::from(overlaps.is_some_and(|(block, _)| block.frame > first.frame));
        let untagged = self.table.frames_in(inside.clone()).filter(|at| at.tag() == Tag::INTERIOR);
        ensure_equal(
            (untagged.count().saturating_sub(overlaps), inside.end - inside.start),
            &["frames of its own after the first", "by its length"],
            "an extent spans no hole and no other extent",
        )
    }
}
