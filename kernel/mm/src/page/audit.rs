//! Accounting for every frame.

use super::free::PUBLIC;
use super::{Extent, FrameCensus, Label, PageAllocator};
use crate::base::error::{ensure, ensure_equal};
use crate::base::sync::SpinLock;
use crate::buddy::Tally;
use crate::frame::Tag;
use crate::reclaim::{ReclaimGuard, on_reachable_cpus};
use crate::{AuditError, Platform, Usage};

impl<P: Platform> PageAllocator<P> {
    /// Checks every list and descriptor, and accounts for each frame.
    ///
    /// It is safe at any time, but a frame that another CPU is just then moving from one list to
    /// another is on neither, and shows as an error. Audit when the machine is quiet.
    pub fn audit(&self) -> Result<FrameCensus, AuditError> {
        self.audit_locked(&self.reclaimer().lock_to_inspect()?)
    }

    pub(crate) fn audit_locked(&self, _: &ReclaimGuard<'_>) -> Result<FrameCensus, AuditError> {
        for zone in self.all_zones() {
            zone.with_buddy(|buddy| buddy.audit_heads())?;
            let mut tally = Tally::default();
            for extent in self.extents_in(self.runs_of(zone)) {
                self.audit_extent(extent, &mut tally)
                    .map_err(|error| error.at_frame(extent.first))?;
            }
            zone.with_buddy(|buddy| buddy.audit_totals(&tally))?;
        }
        let on_cpus = SpinLock::<Result<usize, AuditError>, P>::new(Ok(0));
        on_reachable_cpus::<P>(&|| {
            let mine = self.audit_this_cpu();
            let mut all = on_cpus.lock();
            *all = all.and_then(|sum| Ok(sum + mine?));
        });
        let (census, on_cpus) = (self.census(), (*on_cpus.lock())?);
        ensure_equal(
            (census.frames(Usage::Free), self.free_in_zones()),
            &["tagged so", "listed"],
            "every free frame is on a free list",
        )?;
        ensure_equal(
            (self.table.frames_marked_free(), self.free_in_zones()),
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

    fn audit_extent(&self, extent: Extent, tally: &mut Tally) -> Result<(), AuditError> {
        let Some(first) = self.table.lookup(extent.first) else { return Ok(()) };
        let is_page = extent.frames == 1 && PUBLIC.contains(&extent.usage);
        ensure(is_page || Label::of(&first).is_none(), "only an allocated page is movable")?;
        self.zone_at(first).with_buddy(|buddy| {
            buddy.audit_block(first, tally)?;
            // It is looked at afresh, since it may have changed before the lock was taken.
            let frames = match self.table.extent_holding(first.frame) {
                Some((now, tag)) if now.frame == first.frame => tag.frames(),
                _ => 1,
            };
            let inside = first.frame + 1..first.frame + frames;
            // A free block that lay wholly inside would be missing from the tally.
            let last = self.table.lookup(first.frame + (frames - 1));
            let strays = last.and_then(|last| last.free_block());
            let strays = usize::from(strays.is_some_and(|(block, _)| block.frame > first.frame));
            let untagged =
                self.table.frames_in(inside.clone()).filter(|at| at.tag() == Tag::INTERIOR);
            ensure_equal(
                (untagged.count().saturating_sub(strays), inside.end - inside.start),
                &["frames of its own after the first", "by its length"],
                "an extent spans no hole and no other extent",
            )
        })
    }
}
