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
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::slice;
use core::sync::atomic::Ordering::Relaxed;

use super::padding::History;
use super::{POISON_NEW, RED_ZONE};
use crate::base::fault::{Caller, first_difference};
use crate::base::list::{Linked, Links, List};
use crate::base::sync::SpinLock;
use crate::cache::care::Debugger;
use crate::cache::state::CacheState;
use crate::cache::{CacheRef, Caches, Request};
use crate::page::PageAllocator;
use crate::slab::{Pool, Role};
use crate::vmem::{Area, Span, Vmem};
use crate::{AllocError, AllocFlags, Fault, FaultKind, Name, PAGE_BYTES, Platform, Site};

/// A freed object stays in quarantine for at least this many more frees, or until memory runs out.
const QUARANTINE_FREES: usize = 512;

/// One guarded object. The address of this record is its area's cookie.
pub(super) struct Guarded<P: Platform> {
    links: Links<Self>,
    /// `None` once the object has been freed, when the cache may be gone.
    cache: Option<NonNull<CacheState<P>>>,
    pub(super) name: Name,
    span: Span<Area>,
    area: Range<usize>,
    pub(super) object: Range<usize>,
    pub(super) history: History,
}

impl<P: Platform> Linked for Guarded<P> {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

pub(super) struct Lists<P: Platform> {
    pub(super) live: List<Guarded<P>>,
    /// When `young` is full it becomes `old`, and the old ones are let go: a queue without a tail.
    young: List<Guarded<P>>,
    old: List<Guarded<P>>,
}

pub(in crate::cache) struct Guards<P: Platform> {
    pub(in crate::cache) records: Pool<P>,
    /// It also guards the records' fields.
    pub(super) lists: SpinLock<Lists<P>, P>,
}

impl<P: Platform> Guards<P> {
    pub(in crate::cache) fn new(pages: &'static PageAllocator<P>) -> Result<Self, AllocError> {
        let name = Name::format(format_args!("guard-record"));
        let records =
            Pool::internal(pages, name, size_of::<Guarded<P>>(), align_of::<Guarded<P>>())?;
        Ok(Self {
            records,
            lists: SpinLock::new(Lists { live: List::new(), young: List::new(), old: List::new() }),
        })
    }

    pub(in crate::cache) fn end_quarantine(&self, vmem: &Vmem<P>) {
        let mut lists = self.lists.lock();
        let both = [core::mem::take(&mut lists.young), core::mem::take(&mut lists.old)];
        drop(lists);
        both.into_iter().for_each(|list| self.let_go(vmem, list));
    }

    fn let_go(&self, vmem: &Vmem<P>, mut quarantined: List<Guarded<P>>) {
        while let Some(record) = quarantined.pop() {
            // SAFETY: a quarantined area is unmapped, and its record was only on that list.
            unsafe {
                vmem.retire(record.as_ref().span);
                self.records.free(record.cast());
            }
        }
    }
}

impl<P: Platform> Guarded<P> {
    fn fault(&self, kind: FaultKind, address: usize, caller: Caller) -> Fault {
        Fault {
            cache: Some(self.name),
            bytes: self.object.len(),
            offset: address.wrapping_sub(self.object.start) as isize,
            allocated: self.history.allocated,
            freed: self.history.freed,
            ..Fault::new::<P>(kind, self.object.start, caller)
        }
    }

    /// The area, which must be mapped.
    ///
    /// # Safety
    ///
    /// The object is live, or the caller is freeing it.
    unsafe fn memory(&self) -> &[u8] {
        // SAFETY: by the contract.
        unsafe {
            slice::from_raw_parts(ptr::with_exposed_provenance(self.area.start), self.area.len())
        }
    }

    /// # Safety
    ///
    /// As for [`memory`](Self::memory).
    unsafe fn damage(&self, caller: Caller) -> Option<Fault> {
        // SAFETY: by the contract.
        let memory = unsafe { self.memory() };
        let (start, end) = (self.object.start - self.area.start, self.object.end - self.area.start);
        let overflow =
            first_difference(&memory[end..], RED_ZONE).map(|at| (FaultKind::Overflow, end + at));
        let (kind, at) = overflow.or_else(|| {
            Some((FaultKind::Underflow, first_difference(&memory[..start], RED_ZONE)?))
        })?;
        let mut fault = self.fault(kind, self.area.start + at, caller);
        fault.dump(-(start as isize), memory);
        Some(fault)
    }
}

/// Debugs a cache by giving each object an area of its own.
pub(in crate::cache) struct BetweenGuards;

impl<P: Platform> Debugger<P> for BetweenGuards {
    fn alloc(
        &self,
        cache: CacheRef<'_, P>,
        flags: AllocFlags,
        request: Request,
    ) -> Result<NonNull<u8>, AllocError> {
        let (guards, vmem) =
            (&cache.registry.guards, cache.registry.vmem.ok_or(AllocError::BadFlags)?);
        let padded = request.bytes.next_multiple_of(request.align);
        let layout =
            Layout::from_size_align(padded, request.align).map_err(|_| AllocError::BadSize)?;
        let record = guards.records.alloc(flags)?.cast::<Guarded<P>>();
        // SAFETY: it runs only if a later step fails, when nobody has seen the record.
        let unrecord = || unsafe { guards.records.free(record.cast()) };
        let cookie = record.expose_provenance().get();
        let mapped = vmem.map_area(layout, "guarded object", cookie, flags.context());
        let (span, start) = mapped.inspect_err(|_| unrecord())?;
        let area_bytes = padded.next_multiple_of(PAGE_BYTES);
        // SAFETY: the area is new, and that long.
        let object = unsafe {
            start.write_bytes(RED_ZONE, area_bytes);
            let object = start.add(area_bytes - padded);
            object.write_bytes(POISON_NEW, request.bytes);
            object
        };
        // SAFETY: the object is new, and if it is refused nobody has seen its area.
        unsafe {
            cache.construct(object, flags).inspect_err(|_| (vmem.free_area(span), unrecord()).1)
        }?;
        let guarded = Guarded {
            links: Links::new(),
            cache: Some(cache.0),
            name: *cache.name(),
            span,
            area: start.addr().get()..start.addr().get() + area_bytes,
            object: object.addr().get()..object.addr().get() + request.bytes,
            history: cache.registry.new_history(request.caller),
        };
        // SAFETY: the record is new, and stays until it has left the lists.
        unsafe {
            record.write(guarded);
            guards.lists.lock().live.push(record);
        }
        cache.count_taken(1);
        cache.magazines().count_bypass();
        Ok(object)
    }

    unsafe fn free(&self, cache: CacheRef<'_, P>, object: NonNull<u8>, caller: Caller) {
        let (registry, address) = (cache.registry, object.addr().get());
        let (Some(mut record), Some(vmem)) =
            (registry.claim_guarded(cache, address), registry.vmem)
        else {
            return registry.refuse(address, Some(cache), caller);
        };
        // SAFETY: the claim made the record ours.
        let guarded = unsafe { record.as_mut() };
        // SAFETY: we are freeing the object, and its area is still mapped.
        match unsafe { guarded.damage(caller) } {
            Some(fault) => P::report(&fault),
            // SAFETY: by the contract.
            None => unsafe { cache.destruct(object) },
        }
        guarded.history.freed = Some(Site::here::<P>(caller));
        // SAFETY: by the contract, nobody uses the area again.
        unsafe { vmem.unmap_area(guarded.span) };
        if P::can_wait() {
            vmem.shoot_down();
        }
        cache.taken.fetch_sub(1, Relaxed);

        let mut lists = registry.guards.lists.lock();
        // SAFETY: the record is on no list, and stays until `let_go` frees it.
        unsafe { lists.young.push(record) };
        if lists.young.len() >= QUARANTINE_FREES {
            let young = core::mem::take(&mut lists.young);
            let old = core::mem::replace(&mut lists.old, young);
            drop(lists);
            registry.guards.let_go(vmem, old);
        }
    }
}

impl<P: Platform> Caches<P> {
    /// The record of the guarded object whose pages hold `address`, while they are mapped.
    fn guarded_record(&self, address: usize) -> Option<NonNull<Guarded<P>>> {
        NonNull::new(ptr::with_exposed_provenance_mut(self.vmem?.mapped_area(address)?.1.cookie))
    }

    /// Takes the record of `cache`'s live object at `address` off the list, if there is one.
    fn claim_guarded(&self, cache: CacheRef<'_, P>, address: usize) -> Option<NonNull<Guarded<P>>> {
        let mut lists = self.guards.lists.lock();
        let mut record = self.guarded_record(address)?;
        // SAFETY: the lock keeps the record alive, and guards its fields.
        let guarded = unsafe { record.as_mut() };
        guarded.cache.take_if(|own| *own == cache.0 && guarded.object.start == address)?;
        // SAFETY: a record that names a cache is on the live list.
        unsafe { lists.live.remove(record) };
        Some(record)
    }

    /// The permanent cache of the guarded object that starts at `address`, and the object's size.
    pub(crate) fn guarded_owner(&self, address: usize) -> Option<(CacheRef<'static, P>, usize)> {
        let _lists = self.guards.lists.lock();
        // SAFETY: the lock keeps the record alive.
        let record = unsafe { self.guarded_record(address)?.as_ref() };
        // SAFETY: a cache outlives its live objects, and only a permanent one is returned.
        let cache = record.cache.map(|state| unsafe { CacheRef::new(state) });
        let class = cache.filter(|cache| {
            cache.own_pool.role == Role::Permanent && record.object.start == address
        })?;
        Some((class, record.object.len()))
    }

    /// Has `explain` look at the guarded object nearest to `address`, if that is in its pages or in
    /// a guard beside them.
    fn nearest_guarded<R>(
        &self,
        address: usize,
        explain: impl FnOnce(&Guarded<P>) -> R,
    ) -> Option<R> {
        let lists = self.guards.lists.lock();
        let all = lists.live.iter().chain(lists.young.iter()).chain(lists.old.iter());
        let near = all.filter(|record| {
            (record.area.start - PAGE_BYTES..record.area.end.saturating_add(PAGE_BYTES))
                .contains(&address)
        });
        near.min_by_key(|record| {
            address.abs_diff(address.clamp(record.object.start, record.object.end))
        })
        .map(explain)
    }

    /// For the page-fault handler: the mistake that touching `address` was, if it belongs to a
    /// guarded object. It takes a lock that is never held while such an object is touched.
    pub fn explain_page_fault(&self, address: usize) -> Option<Fault> {
        self.nearest_guarded(address, |record| {
            let kind = match record.cache {
                None => FaultKind::UseAfterFree,
                Some(_) if address < record.object.start => FaultKind::Underflow,
                Some(_) => FaultKind::Overflow,
            };
            let mut fault = record.fault(kind, address, None);
            if record.cache.is_some() {
                // SAFETY: the object is live, and the lock keeps it so.
                let memory = unsafe { record.memory() };
                fault.dump(-((record.object.start - record.area.start) as isize), memory);
            }
            fault
        })
    }

    /// Improves the report of a refused free, if the pointer is into a guarded object.
    pub(super) fn explain_guarded_free(&self, fault: &mut Fault) {
        let (address, noticed) = (fault.address, fault.noticed);
        let better = self.nearest_guarded(address, |record| match record.cache {
            _ if address != record.object.start => {
                record.fault(FaultKind::InteriorPointer, address, None)
            }
            None => record.fault(FaultKind::DoubleFree, address, None),
            Some(_) => record.fault(FaultKind::WrongCache, address, None),
        });
        if let Some(better) = better {
            *fault = Fault { noticed, ..better };
        }
    }
}
