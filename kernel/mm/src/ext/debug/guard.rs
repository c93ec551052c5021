//! Guard pages: each object is a vmalloc area of its own.
//!
//! ```text
//! | unmapped | red zone ... | object : rounding | unmapped |
//! ```
//!
//! The object ends as near the upper guard as its alignment allows, so an overflow faults at once.
//! The rest of its pages is red zone, which is checked when it is freed. It is then unmapped, and
//! its addresses are kept in *quarantine* for a while, so that a use after free faults as well.

use core::alloc::Layout;
use core::cell::Cell;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;
use core::{mem, slice};

use scopeguard::{ScopeGuard, guard};

use super::history::{History, LeakKind, Tracked};
use super::{DebugState, backtrace};
use crate::base::fault::{Caller, first_difference};
use crate::base::list::{Linked, Links, List};
use crate::base::tree::{Entry, Tree};
use crate::cache::{CacheRef, CacheState, Caches, Request};
use crate::heap::Heap;
use crate::slab::Role;
use crate::vmem::{Area, Span};
use crate::{
    AllocError, AllocFlags, Fault, FaultKind, Name, PAGE_BYTES, POISON_NEW, Platform, RED_ZONE,
    Site,
};

/// A freed object stays in quarantine for at least this many more frees, or until memory runs out.
const QUARANTINE_FREES: usize = 512;

/// The record of one guarded object. The table's lock protects its cells.
pub(super) struct Guarded<P: Platform> {
    entry: Entry<usize, NonNull<Self>>,
    links: Links<Self>,
    /// It is `None` once the object has been freed, since the cache may then be destroyed.
    cache: Cell<Option<NonNull<CacheState<P>>>>,
    /// Whether `free_deferred` has been given the object.
    is_deferred: Cell<bool>,
    history: Cell<History>,
    name: Name,
    span: Span<Area>,
    area: Range<usize>,
    object: Range<usize>,
}

impl<P: Platform> Linked for Guarded<P> {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl<P: Platform> Guarded<P> {
    /// A report about this object. The table is locked, or the caller is freeing the object.
    fn fault(&self, kind: FaultKind, address: usize, caller: Caller) -> Fault {
        Fault {
            cache: Some(self.name),
            bytes: self.object.len(),
            offset: address.wrapping_sub(self.object.start) as isize,
            allocated: self.history.get().allocated,
            freed: self.history.get().freed,
            ..Fault::new::<P>(kind, self.object.start, caller)
        }
    }

    /// The report of any damage to the red zones, which are then written again.
    ///
    /// # Safety
    ///
    /// The object is mapped. The table is locked, or the caller is freeing the object.
    unsafe fn check_red_zones(&self, caller: Caller) -> Option<Fault> {
        let after = (self.object.end..self.area.end, FaultKind::Overflow);
        let before = (self.area.start..self.object.start, FaultKind::Underflow);
        for (zone, kind) in [after, before] {
            let start = core::ptr::with_exposed_provenance_mut(zone.start);
            // SAFETY: by the contract.
            let bytes = unsafe { slice::from_raw_parts_mut(start, zone.len()) };
            let Some(index) = first_difference(bytes, RED_ZONE) else { continue };
            let mut fault = Fault { freed: None, ..self.fault(kind, zone.start + index, caller) };
            fault.dump(zone.start.wrapping_sub(self.object.start) as isize, bytes);
            bytes.fill(RED_ZONE);
            return Some(fault);
        }
        None
    }
}

/// The records of all guarded objects, in use or in quarantine.
pub(super) struct GuardTable<P: Platform> {
    /// Every record, by the address at which its area ends.
    records: Tree<usize, NonNull<Guarded<P>>>,
    /// The quarantine. When `newer` is full, `older` is released and `newer` takes its place.
    newer: List<Guarded<P>>,
    older: List<Guarded<P>>,
}

impl<P: Platform> GuardTable<P> {
    pub(super) const fn new() -> Self {
        Self { records: Tree::new(), newer: List::new(), older: List::new() }
    }

    /// The record of the first area that ends after `address`.
    fn ending_after(&self, address: usize) -> Option<&Guarded<P>> {
        // SAFETY: a record lives while it is in the tree.
        self.records.above(address).map(|(_, record)| unsafe { record.as_ref() })
    }

    /// The record of the object that starts at `address`.
    fn starting_at(&self, address: usize) -> Option<&Guarded<P>> {
        self.ending_after(address).filter(|record| record.object.start == address)
    }

    /// The object nearest to `address`, if that is in its pages or in a guard beside them.
    fn nearest(&self, address: usize) -> Option<&Guarded<P>> {
        let candidates = [address.saturating_sub(PAGE_BYTES), address].into_iter();
        candidates
            .filter_map(|from| self.ending_after(from))
            .filter(|record| record.area.start - PAGE_BYTES <= address)
            .min_by_key(|it| address.abs_diff(address.clamp(it.object.start, it.object.end)))
    }
}

impl<P: Platform> DebugState<P> {
    /// Allocates and constructs an object of `cache` in an area of its own.
    #[inline(never)]
    pub(crate) fn alloc_guarded(
        &self,
        cache: CacheRef<'_, P>,
        flags: AllocFlags,
        request: Request,
    ) -> Result<NonNull<u8>, AllocError> {
        let vmem = self.vmem.ok_or(AllocError::BadFlags)?;
        let padded = request.bytes.next_multiple_of(request.align);
        let layout = Layout::from_size_align(padded, request.align).or(Err(AllocError::BadSize))?;
        // SAFETY: this runs only if a later step fails or unwinds, when nobody has seen the record.
        let record = guard(self.records.alloc(flags)?, |it| unsafe { self.records.free(it) });
        let (span, start) = vmem.map_area(layout, "guarded object", flags.context())?;
        let area = start.addr().get()..start.addr().get() + padded.next_multiple_of(PAGE_BYTES);
        // SAFETY: the area is new, and that long.
        let object = unsafe {
            start.write_bytes(RED_ZONE, area.len());
            let object = start.add(area.len() - padded);
            object.write_bytes(POISON_NEW, request.bytes);
            object
        };
        // SAFETY: the object is new. If the constructor fails, nobody else has seen its area.
        unsafe { cache.construct(object, flags, || vmem.free_area(span)) }?;
        let record = ScopeGuard::into_inner(record).cast::<Guarded<P>>();
        let guarded = Guarded {
            entry: Entry::new(),
            links: Links::new(),
            cache: Cell::new(Some(cache.0)),
            is_deferred: Cell::new(false),
            history: Cell::new(self.new_history(request.caller)),
            name: *cache.name(),
            span,
            area: area.clone(),
            object: object.addr().get()..object.addr().get() + request.bytes,
        };
        // SAFETY: the record is new, and stays until `release` has removed it from the tree.
        unsafe {
            record.write(guarded);
            self.table.lock().records.insert(&record.as_ref().entry, area.end, record);
        }
        cache.count_taken_outside_magazines();
        Ok(object)
    }

    /// Marks the object at `address` as deferred. Returns false if it is not one of `cache`'s in use.
    pub(super) fn defer_guarded(&self, cache: CacheRef<'_, P>, address: usize) -> bool {
        let table = self.table.lock();
        let record = table.starting_at(address).filter(|it| it.cache.get() == Some(cache.0));
        record.is_some_and(|record| !record.is_deferred.replace(true))
    }

    /// Checks, destructs and unmaps a guarded object. A free of anything else is reported.
    ///
    /// # Safety
    ///
    /// If `object` is one of `cache`'s that is in use, the caller may free it.
    #[inline(never)]
    pub(crate) unsafe fn free_guarded(
        &self,
        cache: CacheRef<'_, P>,
        object: NonNull<u8>,
        caller: Caller,
    ) {
        let (address, freed) = (object.addr().get(), Some(Site::here::<P>(caller)));
        let table = self.table.lock();
        let in_use = table.starting_at(address).filter(|it| it.cache.get() == Some(cache.0));
        let record = in_use.map(|record| {
            record.cache.set(None);
            record.history.set(History { freed, ..record.history.get() });
            NonNull::from(record)
        });
        drop(table);
        let Some(record) = record else {
            return cache.caches.report_bad_free(address, Some(cache), caller);
        };
        // SAFETY: only this caller has marked the record as freed, so the object is ours.
        unsafe {
            match record.as_ref().check_red_zones(caller) {
                Some(fault) => {
                    P::report(&fault);
                    self.quarantine(cache, record);
                }
                None => cache.destruct(object, || self.quarantine(cache, record)),
            }
        }
    }

    /// # Safety
    ///
    /// The caller has marked the record as freed, and the object is not used again.
    unsafe fn quarantine(&self, cache: CacheRef<'_, P>, record: NonNull<Guarded<P>>) {
        let Some(vmem) = self.vmem else { return };
        // SAFETY: by the contract.
        unsafe { vmem.unmap_area(record.as_ref().span) };
        if P::can_wait() {
            vmem.shoot_down();
        }
        cache.taken.fetch_sub(1, Relaxed);
        let mut table = self.table.lock();
        // SAFETY: the record is on no list, and stays until `release` frees it.
        unsafe { table.newer.push(record) };
        if table.newer.len() >= QUARANTINE_FREES {
            let newer = mem::take(&mut table.newer);
            let older = mem::replace(&mut table.older, newer);
            drop(table);
            self.release(older);
        }
    }

    /// Lets the addresses of all freed objects, and the memory of all freed blocks, be used again.
    pub(crate) fn end_quarantine(&self) {
        self.release_blocks();
        let mut table = self.table.lock();
        let lists = [mem::take(&mut table.newer), mem::take(&mut table.older)];
        drop(table);
        lists.into_iter().for_each(|list| self.release(list));
    }

    fn release(&self, mut quarantined: List<Guarded<P>>) {
        while let (Some(record), Some(vmem)) = (quarantined.pop(), self.vmem) {
            // SAFETY: only this list's owner frees the record.
            let (end, span) = unsafe { (record.as_ref().area.end, record.as_ref().span) };
            self.table.lock().records.remove(end);
            // SAFETY: a quarantined area is unmapped, and nothing leads to its record now.
            unsafe {
                vmem.retire(span);
                self.records.free(record.cast());
            }
        }
    }

    /// The size class of the guarded object that starts at `address`, and the object's size.
    pub(crate) fn guarded_size_class(
        &self,
        address: usize,
    ) -> Option<(CacheRef<'static, P>, usize)> {
        let table = self.table.lock();
        let record = table.starting_at(address)?;
        // SAFETY: a cache outlives its objects in use, and only a size class is returned.
        let cache = unsafe { CacheRef::new(record.cache.get()?) };
        (cache.own_pool.role == Role::SizeClass).then_some((cache, record.object.len()))
    }

    /// Calls `look` with each guarded object in use while the table is locked, and `visit` with whatever
    /// that finds.
    fn for_each_guarded<R>(&self, look: fn(&Guarded<P>) -> Option<R>, visit: &mut dyn FnMut(&R)) {
        let mut after = 0;
        loop {
            let table = self.table.lock();
            let Some(record) = table.ending_after(after) else { return };
            let found = if record.cache.get().is_some() { look(record) } else { None };
            after = record.area.end;
            drop(table);
            found.as_ref().map(&mut *visit);
        }
    }

    pub(super) fn guarded_in_use(&self, visit: &mut dyn FnMut(&Tracked)) {
        let tracked = |it: &Guarded<P>| {
            let (history, bytes) = (it.history.get(), it.object.len());
            Some(Tracked { kind: LeakKind::Object, cache: it.name, history, bytes })
        };
        self.for_each_guarded(tracked, visit);
    }

    /// Calls `report` for each guarded object whose red zones are damaged.
    pub(super) fn validate_guarded(&self, report: &mut dyn FnMut(&Fault)) {
        // SAFETY: the table is locked, and an object is unmapped only after it has been marked as freed.
        self.for_each_guarded(|record| unsafe { record.check_red_zones(None) }, report);
    }

    /// Completes the report of a refused free, if the pointer is into a guarded object.
    pub(crate) fn explain_bad_free(&self, fault: &mut Fault) {
        let table = self.table.lock();
        let Some(record) = table.nearest(fault.address) else { return };
        let kind = match record.cache.get() {
            _ if fault.address != record.object.start => FaultKind::InteriorPointer,
            None => FaultKind::DoubleFree,
            Some(_) if record.is_deferred.get() => FaultKind::DoubleFree,
            Some(_) => FaultKind::WrongCache,
        };
        *fault = Fault { noticed: fault.noticed, ..record.fault(kind, fault.address, None) };
    }
}

impl<P: Platform> Caches<P> {
    /// For the page-fault handler: the report of the mistake, if `address` belongs to a guarded
    /// object. It takes a lock that is never held while such an object is touched. The report has
    /// none of the object's bytes, since its user may have exclusive access to them.
    pub fn explain_page_fault(&self, address: usize) -> Option<Fault> {
        // No other address is looked up: the fault may be the allocators' own, with their locks held.
        self.vmem.filter(|vmem| vmem.contains(address))?;
        let table = self.debug.table.lock();
        let record = table.nearest(address)?;
        let kind = match record.cache.get() {
            None => FaultKind::UseAfterFree,
            Some(_) if address < record.object.start => FaultKind::Underflow,
            Some(_) => FaultKind::Overflow,
        };
        Some(record.fault(kind, address, None))
    }
}

impl<P: Platform> Heap<P> {
    /// For the page-fault handler. If `address` belongs to a guarded object, this passes the mistake to
    /// [`Platform::report`] and returns true. The instruction cannot go on, so the handler then panics or
    /// ends the task. The report's last stack is that of the interrupted code.
    ///
    /// # Safety
    ///
    /// `instruction` and `stack_pointer` are those of the kernel code that faulted. The contract of
    /// [`backtrace::capture`] holds for its stack and for the handler's.
    pub unsafe fn report_page_fault(
        &self,
        address: usize,
        instruction: usize,
        stack_pointer: usize,
    ) -> bool {
        let fault = self.is_started().then(|| self.caches().explain_page_fault(address));
        let Some(mut fault) = fault.flatten() else { return false };
        let mut frames = [0; Site::DEPTH];
        frames[0] = backtrace::elf_address(instruction).unwrap_or(instruction);
        // SAFETY: by the contract.
        unsafe { backtrace::capture_interrupted(&mut frames[1..], stack_pointer) };
        fault.blame(P::task(), &frames);
        P::report(&fault);
        true
    }
}
