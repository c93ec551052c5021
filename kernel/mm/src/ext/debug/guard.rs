//! Guard pages: each object is a vmalloc area of its own.
//!
//! ```text
//! | unmapped | red zone ... | object : rounding | unmapped |
//! ```
//!
//! The object ends as near the upper guard as its alignment allows, so an overflow faults at once.
//! The rest of its pages is red zone, which is checked when it is freed. It is then unmapped, and
//! its addresses are kept in [quarantine](super::quarantine) for a while, so that a use after free
//! faults as well.

use core::alloc::Layout;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use super::patterns::Patterns;
use super::records::{Memory, Record};
use super::{DebugRules, DebugState, backtrace};
use crate::cache::{CacheRef, Caches, Request};
use crate::heap::Heap;
use crate::vmem::{Area, Span, Vmem};
use crate::{
    AllocError, AllocFlags, Fault, FaultKind, Name, PAGE_BYTES, POISON_NEW, Platform, Site,
};

impl<P: Platform> DebugState<P> {
    pub(super) fn vmem(&self) -> &Vmem<P> {
        self.vmem.expect("guard pages are refused when there is no mapper")
    }

    /// Allocates an object in an area of its own, and constructs it. `cache` is `None` for one of
    /// the heap's allocations that is in no size class.
    #[inline(never)]
    pub(crate) fn alloc_guarded(
        &self,
        cache: Option<CacheRef<'_, P>>,
        flags: AllocFlags,
        Request { bytes, align, caller }: Request,
    ) -> Result<NonNull<u8>, AllocError> {
        let padded = bytes.next_multiple_of(align);
        let layout = Layout::from_size_align(padded, align).or(Err(AllocError::BadSize))?;
        let (left, right) = (padded.next_multiple_of(PAGE_BYTES) - padded, padded - bytes);
        let name = cache.map_or(Name::own(DebugRules::OTHER), |cache| *cache.name());
        let history = self.new_history(caller);
        self.alloc_recorded(flags, || {
            let (span, start) = self.vmem().map_area(layout, "guarded object", flags.context())?;
            // SAFETY: the area is new, and that long. If the constructor fails, nobody else has seen it.
            unsafe {
                let object = start.add(left);
                let patterns =
                    Patterns { object: object.as_ptr(), left, bytes, right, poison: None };
                let fill = if flags.contains(AllocFlags::ZERO) { 0 } else { POISON_NEW };
                Patterns { poison: Some(fill), ..patterns }.write();
                if let Some(cache) = cache {
                    cache.construct(object, flags, || self.vmem().free_area(span))?;
                    cache.count_taken_outside_magazines();
                }
                let memory = Memory::Guarded(span, cache.map(|cache| cache.0));
                Ok(Record::new(name, memory, patterns, history))
            }
        })
    }

    /// Unmaps the area of a freed object of `cache`, but keeps its addresses.
    ///
    /// # Safety
    ///
    /// The object is the caller's, and is not used again.
    pub(super) unsafe fn unmap_guarded(&self, span: Span<Area>, cache: Option<CacheRef<'_, P>>) {
        // SAFETY: by the contract.
        unsafe { self.vmem().unmap_area(span) };
        if P::can_wait() {
            self.vmem().shoot_down();
        }
        if let Some(cache) = cache {
            cache.taken.fetch_sub(1, Relaxed);
        }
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
        let record =
            table.nearest(address).filter(|it| matches!(it.memory, Memory::Guarded(..)))?;
        let kind = match record.is_in_use() {
            false => FaultKind::UseAfterFree,
            true if address < record.patterns.object.addr() => FaultKind::Underflow,
            true => FaultKind::Overflow,
        };
        let mut fault = Fault::new::<P>(kind, address, None);
        record.annotate(&mut fault);
        Some(fault)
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
