//! Accounting for every frame.

use super::{PageAllocator, Walk};
use crate::base::error::{ensure, ensure_equal};
use crate::base::sync::SpinLock;
use crate::frame::Tag;
use crate::{AuditError, Order, Platform, Usage, Zone};

/// What the managed frames are being used for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FrameCensus([usize; Usage::COUNT]);

impl FrameCensus {
    /// The frames that have `usage`.
    pub fn frames(&self, usage: Usage) -> usize {
        self.0[usage as usize]
    }

    /// All of them.
    pub fn total(&self) -> usize {
        self.0.iter().sum()
    }

    /// Those that are not free.
    pub fn in_use(&self) -> usize {
        self.total() - self.frames(Usage::Free) - self.frames(Usage::CpuList)
    }
}

impl<P: Platform> PageAllocator<P> {
    /// Counts the frames by their descriptors, without checking anything.
    pub fn census(&self) -> FrameCensus {
        let mut census = FrameCensus::default();
        for zone in Zone::ALL {
            let buddy = self.zone(zone).buddy.lock();
            census.0[Usage::Free as usize] += buddy.offline_frames();
            for (_, tag) in self.table.extents_in(zone.span()) {
                tag.usage().into_iter().for_each(|usage| census.0[usage as usize] += tag.frames());
            }
        }
        census
    }

    /// Checks every list and descriptor, and accounts for each frame.
    ///
    /// It is safe at any time, but a frame that another CPU is just then moving from one list to
    /// another is on neither, and shows as an error. Audit when the machine is quiet.
    pub fn audit(&self) -> Result<FrameCensus, AuditError> {
        self.audit_locked(&self.begin_walk()?)
    }

    pub(crate) fn audit_locked(&self, _: &Walk<'_>) -> Result<FrameCensus, AuditError> {
        let mut listed = 0;
        for zone in Zone::ALL {
            let buddy = self.zone(zone).buddy.lock();
            buddy.audit(zone)?;
            listed += buddy.free_frames();
            for (first, tag) in self.table.extents_in(zone.span()) {
                let inside = self.table.frames_in(first.frame + 1..first.frame + tag.frames());
                let untagged = inside.filter(|at| at.tag() == Tag::INTERIOR).count();
                ensure_equal(
                    untagged + 1,
                    tag.frames(),
                    "an extent spans no hole and no other extent",
                )?;
            }
        }
        let on_cpus = SpinLock::<Result<usize, AuditError>, P>::new(Ok(0));
        P::on_each_cpu(&|| {
            let mine = self.audit_this_cpu();
            let mut all = on_cpus.lock();
            *all = all.and_then(|sum| Ok(sum + mine?));
        });
        let (census, on_cpus) = (self.census(), (*on_cpus.lock())?);
        ensure_equal(census.frames(Usage::Free), listed, "every free frame is on a free list")?;
        ensure_equal(
            census.frames(Usage::CpuList),
            on_cpus,
            "every frame held by a CPU is on its lists",
        )?;
        ensure_equal(
            census.total(),
            self.managed_frames(),
            "every frame is in exactly one extent",
        )?;
        Ok(census)
    }

    /// Returns the frames on this CPU's lists.
    fn audit_this_cpu(&self) -> Result<usize, AuditError> {
        let audit_zone = |zone| {
            self.with_cpu_lists(zone, |lists, counted| {
                let mut frames = 0;
                for (list, order) in lists.iter().flat_map(|lists| lists.iter().zip(Order::all())) {
                    list.audit()?;
                    let tag = Tag::new(Usage::CpuList, order.frames());
                    ensure(
                        list.iter().all(|block| block.tag() == tag),
                        "a CPU's list holds its own order",
                    )?;
                    frames += list.len() * order.frames();
                }
                ensure_equal(frames, counted.get() as usize, "a CPU's count matches its lists")
                    .map(|()| frames)
            })
        };
        Zone::ALL.into_iter().map(audit_zone).sum()
    }
}
