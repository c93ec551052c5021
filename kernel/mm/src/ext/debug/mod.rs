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
//! The heap's [other allocations](blocks) get the same checks. Pages can be [tracked](owners) and
//! [poisoned](page_poison). Three mechanisms serve all of these:
//!
//! - [`patterns`] writes and checks red zones and poison.
//! - [`records`] holds the state and history of everything that is not in a slab.
//! - [`quarantine`] delays the reuse of freed blocks and guarded objects.
//!
//! The core calls [`Checks`], of which each pool has one, [`DebugState`], which all caches share, and
//! a few methods of the page allocator. `off.rs` lists every such call.

pub mod backtrace;
mod blocks;
mod checks;
mod guard;
mod history;
mod leaks;
mod owners;
mod padding;
mod page_poison;
mod patterns;
mod quarantine;
mod records;
mod rules;
mod validate;

use core::sync::atomic::AtomicU16;

use history::History;
pub(crate) use padding::Checks;
pub(crate) use quarantine::Quarantine;
use records::{Record, Table};
pub(crate) use rules::{DebugFlags, DebugRules};
use spin::Once;

use crate::base::fault::Caller;
use crate::base::sync::SpinLock;
use crate::cache::{CacheSpec, CreateError};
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

/// The page allocator's debugging state.
pub(crate) struct PageDebug<P: Platform> {
    /// How many times page poisoning has been switched on.
    poison_epoch: AtomicU16,
    /// Where owners are recorded: in the first cache layer that is built on the allocator.
    state: Once<&'static DebugState<P>>,
}

impl<P: Platform> PageDebug<P> {
    pub(crate) const fn new() -> Self {
        Self { poison_epoch: AtomicU16::new(0), state: Once::new() }
    }
}

/// The debugging state that all caches share.
pub(crate) struct DebugState<P: Platform> {
    rules: DebugRules,
    vmem: Option<&'static Vmem<P>>,
    pages: &'static PageAllocator<P>,
    /// The memory for the records in `table`.
    pool: Pool<P>,
    table: SpinLock<Table<P>, P>,
    /// The checks that the rules give to [`DebugRules::OTHER`].
    block_checks: DebugFlags,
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
        let (bytes, align) = (size_of::<Record<P>>(), align_of::<Record<P>>());
        let state = &*pages.permanent()?.write(Self {
            rules,
            vmem,
            pages,
            pool: Pool::internal(pages, Name::own("debug-record"), bytes, align)?,
            table: SpinLock::new(Table::new()),
            block_checks: rules.flags_for(DebugRules::OTHER),
            next_serial: SpinLock::new(0),
        });
        pages.debug.state.call_once(|| state);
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
        Ok(Checks::new(flags, spec.bytes, align))
    }

    /// The pool that holds the records.
    pub(crate) fn pool(&self) -> Option<&Pool<P>> {
        Some(&self.pool)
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
