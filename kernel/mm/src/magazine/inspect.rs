//! Looking at magazines without changing them: statistics and the audit.

use core::iter::Sum;
use core::ptr::NonNull;

use super::cpu::{CpuCache, ONE_HIT};
use super::depot::{Depot, DepotLists};
use super::stack::{Header, Magazine, MagazineList};
use crate::base::error::{FOUND_AND_COUNTED, ensure, ensure_equal};
use crate::base::list::List;
use crate::base::marked::{self, MarkedList};
use crate::reclaim::ReclaimGuard;
use crate::{AuditError, Platform};

/// One CPU's use of one cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CpuStats {
    /// The objects in the loaded magazine.
    pub loaded: usize,
    /// The objects in the previous magazine.
    pub previous: usize,
    /// The objects in the magazine for other nodes.
    pub remote: usize,
    /// The allocations that found an object in the loaded magazine, or in the one for other nodes.
    pub from_loaded: u64,
    /// The allocations that swapped the loaded and previous magazines.
    pub from_previous: u64,
    /// The allocations that fetched a magazine from a depot.
    pub from_depot: u64,
    /// The allocations that went to the slabs.
    pub from_slab: u64,
}

impl CpuStats {
    /// All allocations.
    pub fn allocations(&self) -> u64 {
        self.from_loaded + self.from_previous + self.from_depot + self.from_slab
    }

    /// The objects in all the magazines.
    pub fn cached(&self) -> usize {
        self.loaded + self.previous + self.remote
    }
}

impl Sum for CpuStats {
    fn sum<I: Iterator<Item = Self>>(cpus: I) -> Self {
        cpus.fold(Self::default(), |all, one| Self {
            loaded: all.loaded + one.loaded,
            previous: all.previous + one.previous,
            remote: all.remote + one.remote,
            from_loaded: all.from_loaded + one.from_loaded,
            from_previous: all.from_previous + one.from_previous,
            from_depot: all.from_depot + one.from_depot,
            from_slab: all.from_slab + one.from_slab,
        })
    }
}

impl CpuCache {
    /// The statistics, which any CPU may read.
    pub(crate) fn stats(&self) -> CpuStats {
        let state = self.state.get();
        CpuStats {
            loaded: usize::from(state as u8),
            previous: self.previous_rounds.get() as usize,
            remote: self.remote_rounds.get() as usize,
            from_loaded: state / ONE_HIT,
            from_previous: self.from_previous.get(),
            from_depot: self.from_depot.get(),
            from_slab: self.from_slab.get(),
        }
    }
}

/// One cache's depot, or the sum of its depots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DepotStats {
    /// The rounds that a new magazine has room for. In a sum, it is the largest.
    pub magazine_rounds: usize,
    /// The magazines that hold objects.
    pub full: usize,
    /// The magazines that hold none.
    pub empty: usize,
    /// The objects in the magazines.
    pub objects: usize,
    /// How often a CPU took or left a full magazine.
    pub exchanges: u64,
    /// How often a CPU had to wait for the lock.
    pub contended: u64,
}

impl Sum for DepotStats {
    fn sum<I: Iterator<Item = Self>>(depots: I) -> Self {
        depots.fold(Self::default(), |all, one| Self {
            magazine_rounds: all.magazine_rounds.max(one.magazine_rounds),
            full: all.full + one.full,
            empty: all.empty + one.empty,
            objects: all.objects + one.objects,
            exchanges: all.exchanges + one.exchanges,
            contended: all.contended + one.contended,
        })
    }
}

impl<P: Platform> Depot<P> {
    pub(crate) fn stats(&self) -> DepotStats {
        let lists = self.lists.lock();
        DepotStats {
            magazine_rounds: self.capacity(),
            full: lists.full.0.len(),
            empty: lists.empty.0.len(),
            objects: self.objects(),
            exchanges: lists.exchanges,
            contended: lists.contended,
        }
    }

    /// Calls `visit` with each magazine that holds objects. The lock is held for one at a time.
    pub(crate) fn for_each_full(&self, _: &ReclaimGuard<'_>, mut visit: impl FnMut(&Magazine)) {
        // SAFETY: the walk holds the lock during each visit.
        let visit = |_: &_, header| unsafe { MagazineList::visit(header, &mut visit) };
        marked::walk(&self.lists, |lists| &mut lists.full.0, visit).for_each(drop);
    }

    /// Checks both lists, and calls `check` with each magazine.
    pub(crate) fn audit(
        &self,
        _: &ReclaimGuard<'_>,
        mut check: impl FnMut(&Magazine) -> Result<(), AuditError>,
    ) -> Result<(), AuditError> {
        type Pick = fn(&mut DepotLists) -> &mut MarkedList<Header>;
        let (full, empty): (Pick, Pick) = (|lists| &mut lists.full.0, |lists| &mut lists.empty.0);
        let mut objects = 0;
        for (pick, holds_objects) in [(full, true), (empty, false)] {
            let mut audit = |magazine: &Magazine| {
                objects += magazine.rounds().len();
                let is_on_right_list = magazine.rounds().is_empty() != holds_objects;
                ensure(is_on_right_list, "the depot keeps full and empty magazines apart")?;
                check(magazine)
            };
            // SAFETY: the walk holds the lock during each visit.
            let visit = |list: &List<Header>, header: NonNull<Header>| unsafe {
                list.audit_node(header.as_ref())?;
                MagazineList::visit(header, &mut audit)
            };
            let magazines = marked::walk(&self.lists, pick, visit)
                .try_fold(0, |magazines, checked| checked.map(|()| magazines + 1))?;
            pick(&mut self.lists.lock()).audit_len(magazines)?;
        }
        ensure_equal((objects, self.objects()), FOUND_AND_COUNTED, "the depot counts its objects")
    }
}
