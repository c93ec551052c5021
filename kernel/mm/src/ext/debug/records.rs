//! The table of records, for memory that has no room for a record beside it.
//!
//! [Guarded objects](super::guard), [the heap's blocks](super::blocks) and
//! [tracked pages](super::owners) each have one record. They never overlap, so one tree of address
//! ranges holds them all.
//!
//! ```text
//!  allocated --> InUse --free--> Busy --checked--> Free, in quarantine --released--> no record
//! ```
//!
//! A block that its free finds damaged stays `Busy`, so it is never used again.

use core::cell::Cell;
use core::ptr::NonNull;

use scopeguard::{ScopeGuard, guard};

use super::DebugState;
use super::history::{History, LeakKind, State};
use super::patterns::Patterns;
use crate::base::fault::Caller;
use crate::base::list::{Linked, Links, List};
use crate::base::tree::{Entry, Tree};
use crate::cache::{CacheRef, CacheState, Caches};
use crate::heap::Allocation;
use crate::slab::Role;
use crate::vmem::{Area, Span};
use crate::{AllocError, AllocFlags, Fault, FaultKind, Name, PAGE_BYTES, Platform, Site};

/// What a record describes.
pub(super) enum Memory<P: Platform> {
    /// An object that has this area to itself, and its cache if it has one. The cache may be
    /// destroyed once the object is no longer in use.
    Guarded(Span<Area>, Option<NonNull<CacheState<P>>>),
    /// One of the heap's allocations, with its red zones.
    Block(Allocation<P>),
    /// Pages or an area of which only the owner is recorded.
    Owned(LeakKind),
}

/// The table's lock protects a record's cells.
pub(super) struct Record<P: Platform> {
    entry: Entry<usize, NonNull<Self>>,
    /// Its place in a quarantine.
    links: Links<Self>,
    pub(super) state: Cell<State>,
    pub(super) history: Cell<History>,
    /// The name of the cache in reports.
    pub(super) name: Name,
    pub(super) memory: Memory<P>,
    /// The patterns that the memory has once it is free. Until then it has only the red zones.
    pub(super) patterns: Patterns,
}

impl<P: Platform> Linked for Record<P> {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl<P: Platform> Record<P> {
    pub(super) fn new(name: Name, memory: Memory<P>, patterns: Patterns, history: History) -> Self {
        let (state, history) = (Cell::new(State::InUse), Cell::new(history));
        Self { entry: Entry::new(), links: Links::new(), state, history, name, memory, patterns }
    }

    pub(super) fn is_in_use(&self) -> bool {
        matches!(self.state.get(), State::InUse | State::Deferred)
    }

    /// The cache that the memory must be freed to, or `None` for the heap.
    fn cache(&self) -> Option<NonNull<CacheState<P>>> {
        match self.memory {
            Memory::Guarded(_, cache) => cache,
            _ => None,
        }
    }

    /// Whether a mistake at `address` could concern this record's memory.
    fn covers(&self, address: usize) -> bool {
        let addresses = self.patterns.addresses();
        let margin = match self.memory {
            Memory::Guarded(..) => PAGE_BYTES,
            Memory::Block(_) => 0,
            Memory::Owned(_) => return false,
        };
        (addresses.start - margin..addresses.end.saturating_add(margin)).contains(&address)
    }

    /// The patterns that the memory has while it is in use.
    pub(super) fn red_zones(&self) -> Patterns {
        Patterns { poison: None, ..self.patterns }
    }

    /// Makes a report that is about `fault.address` into one about this record's memory. The table
    /// is locked, or the caller has made the record busy or has removed it.
    pub(super) fn annotate(&self, fault: &mut Fault) {
        let (object, history) = (self.patterns.object.addr(), self.history.get());
        fault.offset += fault.address.wrapping_sub(object) as isize;
        (fault.cache, fault.address, fault.bytes) = (Some(self.name), object, self.patterns.bytes);
        (fault.allocated, fault.freed) = (history.allocated, history.freed);
    }

    /// The report of any damage to `patterns`, which are this record's.
    ///
    /// # Safety
    ///
    /// The memory has those patterns, and the record is held as for [`annotate`](Self::annotate).
    pub(super) unsafe fn check(&self, patterns: Patterns, caller: Caller) -> Option<Fault> {
        // SAFETY: by the contract.
        let mut fault = unsafe { patterns.check::<P>(caller) }?;
        self.annotate(&mut fault);
        Some(fault)
    }
}

/// The records in one quarantine. When `newer` is full, `older` is released and `newer` takes its place.
pub(super) struct Generations<P: Platform> {
    pub(super) newer: List<Record<P>>,
    pub(super) older: List<Record<P>>,
    pub(super) newer_bytes: usize,
}

impl<P: Platform> Generations<P> {
    pub(super) const EMPTY: Self = Self { newer: List::new(), older: List::new(), newer_bytes: 0 };
}

pub(super) struct Table<P: Platform> {
    /// Every record, by the address at which its memory ends.
    pub(super) records: Tree<usize, NonNull<Record<P>>>,
    /// One for each [`Quarantine`](super::Quarantine).
    pub(super) quarantines: [Generations<P>; 3],
    /// How many times there has been no memory for the record of an owner.
    pub(super) unrecorded: usize,
}

impl<P: Platform> Table<P> {
    pub(super) fn new() -> Self {
        Self { records: Tree::new(), quarantines: [const { Generations::EMPTY }; 3], unrecorded: 0 }
    }

    /// # Safety
    ///
    /// `place` is new from the pool of records, and is freed only after it has left the tree.
    pub(super) unsafe fn insert(&mut self, place: NonNull<u8>, record: Record<P>) {
        let (place, end) = (place.cast::<Record<P>>(), record.patterns.addresses().end);
        // SAFETY: by the contract.
        unsafe {
            place.write(record);
            self.records.insert(&place.as_ref().entry, end, place);
        }
    }

    /// The first record whose memory ends after `address`.
    pub(super) fn ending_after(&self, address: usize) -> Option<&Record<P>> {
        // SAFETY: a record lives while it is in the tree.
        self.records.above(address).map(|(_, record)| unsafe { record.as_ref() })
    }

    /// The block or guarded object that `address` is in.
    fn holding(&self, address: usize) -> Option<&Record<P>> {
        self.ending_after(address).filter(|record| record.covers(address))
    }

    /// As [`holding`](Self::holding), but an unmapped page belongs to the nearer guarded object beside it.
    pub(super) fn nearest(&self, address: usize) -> Option<&Record<P>> {
        let distance = |record: &&Record<P>| {
            let start = record.patterns.object.addr();
            address.abs_diff(address.clamp(start, start + record.patterns.bytes))
        };
        let candidates = [address, address.saturating_sub(PAGE_BYTES)].into_iter();
        let candidates = candidates.filter_map(|from| self.ending_after(from));
        candidates.filter(|record| record.covers(address)).min_by_key(distance)
    }

    /// The record of `object`, if that is in use and may be freed to `cache`.
    pub(super) fn in_use(
        &self,
        cache: Option<CacheRef<'_, P>>,
        object: NonNull<u8>,
    ) -> Option<&Record<P>> {
        let record = self.holding(object.addr().get())?;
        let is_same = record.patterns.object == object.as_ptr()
            && record.cache() == cache.map(|cache| cache.0);
        (is_same && record.is_in_use()).then_some(record)
    }
}

impl<P: Platform> DebugState<P> {
    /// Calls `alloc` to allocate some memory and describe it, and adds that record to the table.
    pub(super) fn alloc_recorded(
        &self,
        flags: AllocFlags,
        alloc: impl FnOnce() -> Result<Record<P>, AllocError>,
    ) -> Result<NonNull<u8>, AllocError> {
        // SAFETY: this runs only if `alloc` fails or unwinds, when nobody has seen the place.
        let free = |place| unsafe { self.pool.free(place) };
        let place = guard(self.pool.alloc(flags.context())?, free);
        let record = alloc()?;
        let object = NonNull::new(record.patterns.object).expect("no allocation is at null");
        // SAFETY: the place is new, and is freed when the record is released from quarantine.
        unsafe { self.table.lock().insert(ScopeGuard::into_inner(place), record) };
        Ok(object)
    }

    /// The heap's allocation at `address`, if it has a record. One that is in no size class is found
    /// by any of its addresses, even in quarantine, and its free then checks the pointer.
    #[inline(never)]
    pub(crate) fn find(&self, address: usize) -> Option<Allocation<P>> {
        let table = self.table.lock();
        let record = table.holding(address)?;
        let Patterns { object, bytes, .. } = record.patterns;
        let Some(cache) = record.cache() else { return Some(Allocation::Checked(bytes)) };
        let is_live = object.addr() == address && record.is_in_use();
        // SAFETY: a cache outlives its objects in use, and only a size class is returned.
        let cache = is_live.then(|| unsafe { CacheRef::new(cache) })?;
        (cache.own_pool.role == Role::SizeClass).then_some(Allocation::Guarded(cache, bytes))
    }

    /// Completes the report of a refused free, if the pointer is into a block or a guarded object.
    pub(crate) fn explain_bad_free(&self, fault: &mut Fault) {
        let table = self.table.lock();
        let Some(record) = table.nearest(fault.address) else { return };
        record.annotate(fault);
        fault.kind = match (fault.offset, record.state.get()) {
            (0, State::InUse) => FaultKind::WrongCache,
            (0, _) => FaultKind::DoubleFree,
            _ => FaultKind::InteriorPointer,
        };
    }

    /// Calls `look` with each record while the table is locked. Whatever that finds goes to `visit`,
    /// without the lock.
    pub(super) fn for_each_record<R>(
        &self,
        look: impl Fn(&Record<P>) -> Option<R>,
        visit: &mut dyn FnMut(&R),
    ) {
        let mut after = 0;
        loop {
            let table = self.table.lock();
            let Some(record) = table.ending_after(after) else { return };
            let found = look(record);
            after = record.patterns.addresses().end;
            drop(table);
            found.as_ref().map(&mut *visit);
        }
    }
}

impl<P: Platform> Caches<P> {
    /// Checks a block or a guarded object, poisons or unmaps it, and puts it in quarantine. `cache`
    /// is the one that it was given to, or `None` for the heap. A wrong free is reported and refused.
    ///
    /// # Safety
    ///
    /// If `object` is in use and came from there, the caller may free it.
    #[inline(never)]
    pub(crate) unsafe fn free_recorded(
        &self,
        cache: Option<CacheRef<'_, P>>,
        object: NonNull<u8>,
        caller: Caller,
    ) {
        let table = self.debug.table.lock();
        let found = table.in_use(cache, object).inspect(|record| record.state.set(State::Busy));
        let found = found.map(NonNull::from);
        drop(table);
        let Some(pointer) = found else {
            return self.report_bad_free(object.addr().get(), cache, caller);
        };
        // SAFETY: only this caller has made the record busy, so it and its memory are ours.
        unsafe {
            let record = pointer.as_ref();
            let is_intact = record.check(record.red_zones(), caller).inspect(P::report).is_none();
            let mut history = record.history.get();
            if history.allocated.is_some() {
                history.freed = Some(Site::here::<P>(caller));
                let _table = self.debug.table.lock();
                record.history.set(history);
            }
            if let Memory::Guarded(span, _) = record.memory {
                let unmap = || {
                    self.debug.unmap_guarded(span, cache);
                    self.debug.quarantine(pointer);
                };
                match cache {
                    Some(cache) if is_intact => cache.destruct(object, unmap),
                    _ => unmap(),
                }
            } else if is_intact {
                record.patterns.write();
                self.debug.quarantine(pointer);
            }
        }
    }
}
