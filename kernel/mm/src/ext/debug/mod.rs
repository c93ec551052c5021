//! Catching the mistakes of a cache's users: the feature `debug`.
//!
//! Linux turns its per-CPU slabs off for a cache that is being debugged, so objects are reused in
//! another order, and a race may stop happening. Here the magazines stay on. The checks run just
//! after an object leaves a magazine and just before it enters one. Each object has its own record,
//! so a double free is caught even while the object is in another CPU's magazine.
//!
//! There are two ways to debug a cache:
//!
//! - [Padding](padding) surrounds each object with red zones and a record. Damage is found at the
//!   object's next allocation or free.
//! - [Guard pages](guard) give each object pages of its own, so the instruction that makes the
//!   mistake faults. Only this way bypasses the magazines and the slabs.
//!
//! The heap's [other allocations](blocks) get the same checks through a table of records, and
//! [pages](owners) are tracked in another.
//!
//! The core calls [`Checks`], of which each pool has one, and [`DebugState`], which all caches share.

pub mod backtrace;
mod blocks;
mod checks;
mod guard;
mod history;
mod leaks;
mod owners;
mod padding;
mod rules;
mod validate;

use blocks::{Block, BlockTable};
pub(crate) use checks::Checks;
use guard::{GuardTable, Guarded};
use history::History;
pub(crate) use owners::Owners;
use owners::{OwnerRecord, OwnerTable};
use padding::Padding;
pub(crate) use rules::{DebugFlags, DebugRules};

use crate::base::fault::Caller;
use crate::base::sync::SpinLock;
use crate::cache::{CacheSlot, CacheSpec, CreateError};
use crate::page::{InitError, PageAllocator};
use crate::slab::Pool;
use crate::vmem::Vmem;
use crate::{AllocFlags, Name, Platform, Site};

/// Choosing debugging checks, recording call stacks, and searching for leaks.
pub mod api {
    pub use super::backtrace;
    pub use super::history::LeakKind;
    pub use super::leaks::{Leak, LeakMark, LeakSummary};
    pub use super::rules::{DebugFlags, DebugRules, RulesError};
}

/// Whether the feature is on.
pub(crate) const IS_BUILT: bool = true;

/// The debugging state that all caches share.
pub(crate) struct DebugState<P: Platform> {
    rules: DebugRules,
    vmem: Option<&'static Vmem<P>>,
    pages: &'static PageAllocator<P>,
    /// The memory for the records of all three tables.
    records: Pool<P>,
    table: SpinLock<GuardTable<P>, P>,
    blocks: SpinLock<BlockTable<P>, P>,
    owners: SpinLock<OwnerTable, P>,
    /// The checks that the rules give to [`DebugRules::OTHER`].
    block_checks: DebugFlags,
    /// The cache of that name, which exists only if it has guard pages.
    guarded_blocks: CacheSlot<P>,
    /// The number of the next tracked allocation.
    next_serial: SpinLock<u64, P>,
}

impl<P: Platform> DebugState<P> {
    pub(crate) fn new(
        pages: &'static PageAllocator<P>,
        vmem: Option<&'static Vmem<P>>,
        rules: DebugRules,
    ) -> Result<&'static Self, InitError> {
        if vmem.is_none() && rules.has_guard_pages() {
            return Err(InitError::NoMapper);
        }
        let bytes =
            size_of::<Guarded<P>>().max(size_of::<Block<P>>()).max(size_of::<OwnerRecord>());
        let state = pages.permanent()?.write(Self {
            rules,
            vmem,
            pages,
            records: Pool::internal(
                pages,
                Name::own("debug-record"),
                bytes,
                align_of::<History>(),
            )?,
            table: SpinLock::new(GuardTable::new()),
            blocks: SpinLock::new(BlockTable::new()),
            owners: SpinLock::new(OwnerTable::new()),
            block_checks: rules.flags_for(DebugRules::OTHER),
            guarded_blocks: CacheSlot::new(),
            next_serial: SpinLock::new(0),
        });
        pages.owners.attach(state);
        Ok(state)
    }

    /// The checks that `spec` and the rules give a new cache whose objects are aligned to `align`.
    pub(crate) fn checks_for(
        &self,
        name: Name,
        spec: &CacheSpec<'_>,
        align: usize,
    ) -> Result<Checks, CreateError> {
        let rules = if spec.obeys_rules { self.rules } else { DebugRules::NONE };
        let mut flags = spec.debug | rules.flags_for(name.as_str());
        let can_guard = self.vmem.is_some() && !spec.memory.intersects(AllocFlags::ZONES);
        if flags.contains(DebugFlags::GUARD_PAGES) && !can_guard {
            if spec.debug.contains(DebugFlags::GUARD_PAGES) {
                return Err(CreateError::NoGuardPages);
            }
            // A rule for every cache must not stop a driver from making one for a device's memory.
            flags = DebugFlags::STANDARD;
        }
        let is_padded = !flags.is_empty() && !flags.contains(DebugFlags::GUARD_PAGES);
        Ok(Checks { flags, padding: is_padded.then(|| Padding::new(spec.bytes, align, flags)) })
    }

    /// The pool that holds the records.
    pub(crate) fn pool(&self) -> Option<&Pool<P>> {
        Some(&self.records)
    }

    /// The history of an object that is being allocated now.
    #[inline(never)]
    fn new_history(&self, caller: Caller) -> History {
        let allocated = Some(Site::here::<P>(caller));
        let mut next_serial = self.next_serial.lock();
        *next_serial += 1;
        History { allocated, freed: None, serial: *next_serial - 1 }
    }
}
