//! Catching writes to free pages.
//!
//! Only pages freed while poisoning is on carry the pattern, so each is marked in its descriptor.
//! The mark changes each time poisoning is switched on, which retires those left from before.

use core::ops::Range;
use core::slice;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::fence;

use super::PageAllocator;
use crate::base::watch::Switches;
use crate::{Fault, FaultKind, Frame, PAGE_BYTES, Platform};

/// Linux's `PAGE_POISON`.
const PATTERN: u8 = 0xaa;

/// Above any count of objects, which the same field holds in a slab.
const MARK_BIT: u16 = 0x8000;

/// Fills frames, and checks them. They are reached through pointers that `start_poisoning` sets, so
/// that a kernel which never calls it does not link them.
pub(super) type Poisoner<P> = (
    unsafe fn(&PageAllocator<P>, Range<Frame>, u16),
    fn(&PageAllocator<P>, Range<Frame>, u16) -> bool,
);

impl<P: Platform> PageAllocator<P> {
    /// From now on, fills freed pages with a pattern and checks it when they are next allocated.
    pub fn start_poisoning(&self) {
        if !self.is_poisoning() {
            self.state.poisoner.call_once(|| (Self::fill, Self::check));
            self.state.poison_epoch.fetch_add(1, Relaxed);
            // Whoever sees the switch must see the new mark, or it would trust a retired one.
            fence(Release);
            self.watch.switch_on(Switches::POISON_PAGES);
        }
    }

    /// Undoes [`start_poisoning`](Self::start_poisoning).
    pub fn stop_poisoning(&self) {
        self.watch.switch_off(Switches::POISON_PAGES);
    }

    /// Whether freed pages are being poisoned.
    pub fn is_poisoning(&self) -> bool {
        self.watch.any(Switches::POISON_PAGES)
    }

    /// The poisoner and the current mark, if poisoning is on.
    fn poisoner(&self) -> Option<(Poisoner<P>, u16)> {
        self.is_poisoning().then(|| {
            fence(Acquire);
            Some((
                *self.state.poisoner.get()?,
                MARK_BIT | self.state.poison_epoch.load(Relaxed) as u16,
            ))
        })?
    }

    /// # Safety
    ///
    /// The frames are the caller's, and about to be freed.
    pub(super) unsafe fn poison(&self, span: Range<Frame>) {
        if let Some(((fill, _), mark)) = self.poisoner() {
            // SAFETY: the same contract.
            unsafe { fill(self, span, mark) }
        }
    }

    /// # Safety
    ///
    /// As for [`poison`](Self::poison).
    unsafe fn fill(&self, span: Range<Frame>, mark: u16) {
        for at in self.table.frames_in(span) {
            // SAFETY: by the contract.
            unsafe { self.address_of(at.frame).write_bytes(PATTERN, PAGE_BYTES) };
            at.in_use.store(mark, Relaxed);
        }
    }

    /// Checks frames that the caller has just taken, and reports the first damage.
    pub(super) fn poison_is_intact(&self, span: Range<Frame>) -> bool {
        self.poisoner().is_none_or(|((_, check), mark)| check(self, span, mark))
    }

    fn check(&self, span: Range<Frame>, mark: u16) -> bool {
        for at in self.table.frames_in(span).filter(|at| at.in_use.swap(0, Relaxed) == mark) {
            // SAFETY: the frame is the caller's, and was filled when it was marked.
            let page = unsafe { slice::from_raw_parts(self.address_of(at.frame), PAGE_BYTES) };
            if let Some(offset) = crate::base::fault::first_difference(page, PATTERN) {
                let mut fault =
                    Fault::new::<P>(FaultKind::UseAfterFree, page.as_ptr().addr(), None);
                (fault.bytes, fault.offset) = (PAGE_BYTES, offset as isize);
                fault.dump(0, page);
                P::report(&fault);
                return false;
            }
        }
        true
    }
}
