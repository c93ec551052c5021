//! Guard-page mode: each object is a vmalloc area of its own.
//!
//! ```text
//! | unmapped | red zone ... | object : rounding | unmapped |
//! ```
//!
//! The object ends as near the upper guard as its alignment allows, so an overrun faults at once.
//! The rest of its pages is red zone, checked when it is freed. It is then unmapped, and its
//! addresses are kept in *quarantine* for a while so that a late use faults as well.

use core::alloc::Layout;
use core::cell::Cell;
use core::ops::Range;
use core::ptr::NonNull;
use core::slice;
use core::sync::atomic::Ordering::Relaxed;

use scopeguard::{ScopeGuard, guard};

use super::history::History;
use super::{POISON_NEW, RED_ZONE};
use crate::base::fault::{Caller, first_difference};
use crate::base::list::{Linked, Links, List};
use crate::base::sync::SpinLock;
use crate::base::tree::{Entry, Tree};
use crate::cache::care::Debugger;
use crate::cache::state::CacheState;
use crate::cache::{CacheRef, Caches, Request};
use crate::page::{PageAllocator, Pressure};
use crate::slab::{Pool, Role};
use crate::vmem::{Area, Span};
use crate::{AllocError, AllocFlags, Fault, FaultKind, Name, PAGE_BYTES, Platform, Site};

/// A freed object stays in quarantine for at least this many more frees, or until memory runs out.
const QUARANTINE_FREES: usize = 512;

/// One guarded object. Its cells are under the ledger's lock.
struct Guarded<P: Platform> {
    entry: Entry<usize, NonNull<Self>>,
    links: Links<Self>,
    /// `None` once the object has been freed, when the cache may be gone.
    cache: Cell<Option<NonNull<CacheState<P>>>>,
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

struct Ledger<P: Platform> {
    /// Every record, by where its area ends.
    records: Tree<usize, NonNull<Guarded<P>>>,
    /// When `young` is full it becomes `old`, and the old ones are let go: a queue without a tail.
    young: List<Guarded<P>>,
    old: List<Guarded<P>>,
    /// Set by the first guarded cache, so that a kernel with none does not link this file.
    chores: Option<Chores<P>>,
}

/// Ends the quarantine, and explains a refused free.
type Chores<P> = (fn(&Caches<P>), fn(&Caches<P>, &mut Fault));

impl<P: Platform> Ledger<P> {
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
            .min_by_key(|record| {
                address.abs_diff(address.clamp(record.object.start, record.object.end))
            })
    }
}

/// What all debugged caches share.
pub(in crate::cache) struct Guards<P: Platform> {
    pub(in crate::cache) records: Pool<P>,
    ledger: SpinLock<Ledger<P>, P>,
    /// Numbers the tracked allocations.
    pub(super) serial: SpinLock<u64, P>,
}

impl<P: Platform> Guards<P> {
    pub(in crate::cache) fn new(
        pages: &'static PageAllocator<P>,
    ) -> Result<&'static Self, AllocError> {
        let (bytes, align) = (size_of::<Guarded<P>>(), align_of::<Guarded<P>>());
        let records = Pool::internal(pages, Name::own("guard-record"), bytes, align)?;
        let ledger =
            Ledger { records: Tree::new(), young: List::new(), old: List::new(), chores: None };
        Ok(pages.permanent()?.write(Self {
            records,
            ledger: SpinLock::new(ledger),
            serial: SpinLock::new(0),
        }))
    }

    pub(super) fn debugger(&self) -> &'static dyn Debugger<P> {
        self.ledger.lock().chores = Some((Caches::end_quarantine, Caches::explain_guarded_free));
        &BetweenGuards
    }

    pub(in crate::cache) fn shrink(&self, caches: &Caches<P>, pressure: Pressure) {
        let chores = self.ledger.lock().chores;
        if let (Pressure::Critical, Some((end_quarantine, _))) = (pressure, chores) {
            end_quarantine(caches);
        }
    }

    /// Improves the report of a refused free, if the pointer is into a guarded object.
    pub(in crate::cache) fn explain_free(&self, caches: &Caches<P>, fault: &mut Fault) {
        let chores = self.ledger.lock().chores;
        chores.inspect(|(_, explain)| explain(caches, fault));
    }

    /// The cache, history and size of each live object. No lock is held between items.
    pub(super) fn live(&self) -> impl Iterator<Item = (Name, History, usize)> + '_ {
        let mut after = 0;
        let records = core::iter::from_fn(move || {
            let ledger = self.ledger.lock();
            let record = ledger.ending_after(after)?;
            after = record.area.end;
            Some(
                record
                    .cache
                    .get()
                    .map(|_| (record.name, record.history.get(), record.object.len())),
            )
        });
        records.flatten()
    }
}

impl<P: Platform> Guarded<P> {
    /// The ledger is locked, or the caller is freeing the object.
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

    /// Checks the red zones.
    ///
    /// # Safety
    ///
    /// The caller is freeing the object, and has not unmapped it yet.
    unsafe fn damage(&self, caller: Caller) -> Option<Fault> {
        let start = core::ptr::with_exposed_provenance(self.area.start);
        // SAFETY: by the contract.
        let memory = unsafe { slice::from_raw_parts(start, self.area.len()) };
        let (start, end) = (self.object.start - self.area.start, self.object.end - self.area.start);
        let overflow =
            first_difference(&memory[end..], RED_ZONE).map(|at| (FaultKind::Overflow, end + at));
        let (kind, at) = overflow.or_else(|| {
            Some((FaultKind::Underflow, first_difference(&memory[..start], RED_ZONE)?))
        })?;
        let mut fault = Fault { freed: None, ..self.fault(kind, self.area.start + at, caller) };
        fault.dump(-(start as isize), memory);
        Some(fault)
    }
}

/// Debugs a cache by giving each object an area of its own.
struct BetweenGuards;

impl<P: Platform> Debugger<P> for BetweenGuards {
    fn alloc(
        &self,
        cache: CacheRef<'_, P>,
        flags: AllocFlags,
        request: Request,
    ) -> Result<NonNull<u8>, AllocError> {
        let (guards, vmem) =
            (cache.registry.guards, cache.registry.vmem.ok_or(AllocError::BadFlags)?);
        let padded = request.bytes.next_multiple_of(request.align);
        let layout =
            Layout::from_size_align(padded, request.align).map_err(|_| AllocError::BadSize)?;
        // SAFETY: this runs only if a later step fails or unwinds, when nobody has seen the record.
        let record =
            guard(guards.records.alloc(flags)?, |record| unsafe { guards.records.free(record) });
        let (span, start) = vmem.map_area(layout, "guarded object", flags.context())?;
        let area = start.addr().get()..start.addr().get() + padded.next_multiple_of(PAGE_BYTES);
        // SAFETY: the area is new, and that long.
        let object = unsafe {
            start.write_bytes(RED_ZONE, area.len());
            let object = start.add(area.len() - padded);
            object.write_bytes(POISON_NEW, request.bytes);
            object
        };
        // SAFETY: the object is new; and if it is refused, nobody has seen its area.
        unsafe { cache.construct(object, flags, || vmem.free_area(span)) }?;
        let record = ScopeGuard::into_inner(record).cast::<Guarded<P>>();
        let guarded = Guarded {
            entry: Entry::new(),
            links: Links::new(),
            cache: Cell::new(Some(cache.0)),
            history: Cell::new(cache.registry.new_history(request.caller)),
            name: *cache.name(),
            span,
            area: area.clone(),
            object: object.addr().get()..object.addr().get() + request.bytes,
        };
        // SAFETY: the record is new, and stays until `let_go` has removed it.
        unsafe {
            record.write(guarded);
            guards.ledger.lock().records.insert(&record.as_ref().entry, area.end, record);
        }
        cache.count_taken(1);
        cache.magazines().count_bypass();
        Ok(object)
    }

    unsafe fn free(&self, cache: CacheRef<'_, P>, object: NonNull<u8>, caller: Caller) {
        let (registry, address) = (cache.registry, object.addr().get());
        let Some(record) = registry.claim_guarded(cache, address, Site::here::<P>(caller)) else {
            return registry.refuse(address, Some(cache), caller);
        };
        // SAFETY: the claim has made the object ours, and it is not used again.
        let quarantine = || unsafe { registry.quarantine(cache, record) };
        // SAFETY: as above.
        match unsafe { record.as_ref().damage(caller) } {
            Some(fault) => {
                P::report(&fault);
                quarantine();
            }
            // SAFETY: as above.
            None => unsafe { cache.destruct(object, quarantine) },
        }
    }
}

impl<P: Platform> Caches<P> {
    /// Marks `cache`'s live object at `address` as freed, if there is one.
    fn claim_guarded(
        &self,
        cache: CacheRef<'_, P>,
        address: usize,
        site: Site,
    ) -> Option<NonNull<Guarded<P>>> {
        let ledger = self.guards.ledger.lock();
        let record =
            ledger.starting_at(address).filter(|record| record.cache.get() == Some(cache.0))?;
        record.cache.set(None);
        record.history.set(History { freed: Some(site), ..record.history.get() });
        Some(NonNull::from(record))
    }

    /// # Safety
    ///
    /// The caller has claimed the record, and the object is not used again.
    unsafe fn quarantine(&self, cache: CacheRef<'_, P>, record: NonNull<Guarded<P>>) {
        let Some(vmem) = self.vmem else { return };
        // SAFETY: by the contract.
        unsafe { vmem.unmap_area(record.as_ref().span) };
        if P::can_wait() {
            vmem.shoot_down();
        }
        cache.taken.fetch_sub(1, Relaxed);
        let mut ledger = self.guards.ledger.lock();
        // SAFETY: the record is on no list, and stays until `let_go` frees it.
        unsafe { ledger.young.push(record) };
        if ledger.young.len() >= QUARANTINE_FREES {
            let young = core::mem::take(&mut ledger.young);
            let old = core::mem::replace(&mut ledger.old, young);
            drop(ledger);
            self.let_go(old);
        }
    }

    fn end_quarantine(&self) {
        let mut ledger = self.guards.ledger.lock();
        let both = [core::mem::take(&mut ledger.young), core::mem::take(&mut ledger.old)];
        drop(ledger);
        both.into_iter().for_each(|list| self.let_go(list));
    }

    fn let_go(&self, mut quarantined: List<Guarded<P>>) {
        while let (Some(record), Some(vmem)) = (quarantined.pop(), self.vmem) {
            // SAFETY: only this list's owner frees the record.
            let (end, span) = unsafe { (record.as_ref().area.end, record.as_ref().span) };
            self.guards.ledger.lock().records.remove(end);
            // SAFETY: a quarantined area is unmapped, and nothing leads to its record now.
            unsafe {
                vmem.retire(span);
                self.guards.records.free(record.cast());
            }
        }
    }

    /// The permanent cache of the guarded object that starts at `address`, and the object's size.
    pub(crate) fn guarded_owner(&self, address: usize) -> Option<(CacheRef<'static, P>, usize)> {
        let ledger = self.guards.ledger.lock();
        let record = ledger.starting_at(address)?;
        // SAFETY: a cache outlives its live objects, and only a permanent one is returned.
        let cache = unsafe { CacheRef::new(record.cache.get()?) };
        (cache.own_pool.role == Role::Permanent).then_some((cache, record.object.len()))
    }

    /// For the page-fault handler: the mistake that touching `address` was, if it belongs to a
    /// guarded object. It takes a lock that is never held while such an object is touched. The
    /// report has none of the object's bytes, which its user may be holding exclusively.
    pub fn explain_page_fault(&self, address: usize) -> Option<Fault> {
        let ledger = self.guards.ledger.lock();
        let record = ledger.nearest(address)?;
        let kind = match record.cache.get() {
            None => FaultKind::UseAfterFree,
            Some(_) if address < record.object.start => FaultKind::Underflow,
            Some(_) => FaultKind::Overflow,
        };
        Some(record.fault(kind, address, None))
    }

    fn explain_guarded_free(&self, fault: &mut Fault) {
        let ledger = self.guards.ledger.lock();
        let Some(record) = ledger.nearest(fault.address) else { return };
        let kind = match record.cache.get() {
            _ if fault.address != record.object.start => FaultKind::InteriorPointer,
            None => FaultKind::DoubleFree,
            Some(_) => FaultKind::WrongCache,
        };
        *fault = Fault { noticed: fault.noticed, ..record.fault(kind, fault.address, None) };
    }
}
