//! Page poisoning: catching writes to free pages, like Linux's `page_poison=on`.
//!
//! A freed page is filled with a pattern, which is checked when the page is next allocated. Only pages that
//! were freed while poisoning was on have the pattern, so each is marked in its descriptor. The mark changes
//! every time that poisoning is switched on, so older marks no longer count.

use core::ops::Range;
use core::slice;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU16, fence};

use crate::base::fault::first_difference;
use crate::base::instrumentation::Modes;
use crate::frame::{FrameRef, Tag};
use crate::page::PageAllocator;
use crate::{Fault, FaultKind, Frame, PAGE_BYTES, Platform, Usage};

/// Linux's `PAGE_POISON`.
const PATTERN: u8 = 0xaa;

/// Every mark has this bit, which no count of objects has. A slab keeps that count in the same field.
const MARK_BIT: u16 = 0x8000;

/// The state of page poisoning. Whether it is on is one of the allocator's switches.
pub(crate) struct PagePoison {
    /// How many times poisoning has been switched on.
    epoch: AtomicU16,
}

impl PagePoison {
    pub(crate) const fn new() -> Self {
        Self { epoch: AtomicU16::new(0) }
    }

    /// The present mark, if poisoning is on.
    fn mark<P: Platform>(&self, pages: &PageAllocator<P>) -> Option<u16> {
        pages.is_poisoning().then(|| {
            fence(Acquire);
            MARK_BIT | self.epoch.load(Relaxed)
        })
    }

    /// Fills and marks the frames of `span`, if poisoning is on.
    ///
    /// # Safety
    ///
    /// The frames belong to the caller, and are about to be freed.
    pub(crate) unsafe fn fill<P: Platform>(&self, pages: &PageAllocator<P>, span: Range<Frame>) {
        let Some(mark) = self.mark(pages) else { return };
        for at in pages.table.frames_in(span) {
            // SAFETY: by the contract.
            unsafe { pages.address_of(at.frame).write_bytes(PATTERN, PAGE_BYTES) };
            at.in_use.store(mark, Relaxed);
        }
    }

    /// Returns whether the marked frames of the allocation at `first` still have the pattern. If one has not,
    /// it is reported and the whole allocation is set aside, never to be used again.
    ///
    /// # Safety
    ///
    /// The caller has just allocated the frames.
    #[cold]
    pub(crate) unsafe fn check<P: Platform>(
        &self,
        pages: &PageAllocator<P>,
        first: FrameRef,
    ) -> bool {
        let Some(mark) = self.mark(pages) else { return true };
        let frames = pages.table.chain(first).flat_map(|extent| pages.frames_of(extent));
        let is_intact = frames.filter(|at| at.in_use.swap(0, Relaxed) == mark).all(|at| {
            // SAFETY: the frame belongs to the caller, and was filled when it was marked.
            check_page::<P>(unsafe {
                slice::from_raw_parts(pages.address_of(at.frame), PAGE_BYTES)
            })
        });
        if !is_intact {
            for extent in pages.table.chain(first) {
                extent.set_tag(Tag::new(Usage::SetAside, extent.tag().frames()));
            }
        }
        is_intact
    }
}

fn check_page<P: Platform>(page: &[u8]) -> bool {
    let Some(offset) = first_difference(page, PATTERN) else { return true };
    let mut fault = Fault::new::<P>(FaultKind::UseAfterFree, page.as_ptr().addr(), None);
    (fault.bytes, fault.offset) = (PAGE_BYTES, offset as isize);
    fault.dump(0, page);
    P::report(&fault);
    false
}

/// Page poisoning, with the cargo feature `debug`.
impl<P: Platform> PageAllocator<P> {
    /// From now on, fills freed pages with a pattern and checks it when they are next allocated.
    pub fn start_poisoning(&self) {
        if !self.is_poisoning() {
            self.poison.epoch.fetch_add(1, Relaxed);
            // A CPU that sees the switch must also see the new mark, or it would trust an old one.
            fence(Release);
            self.instrumentation.enable(Modes::POISON_PAGES);
        }
    }

    /// Reports each free page that has lost the pattern, writes that again, and returns how many there were.
    pub(crate) fn validate_free_pages(&self) -> usize {
        let Some(mark) = self.poison.mark(self) else { return 0 };
        // Only a frame in the buddy can be kept from being allocated while it is read.
        let drain = || self.nodes.drain_this_cpu();
        if P::can_wait() {
            P::on_each_cpu(&drain)
        } else {
            drain()
        }
        let free = self.extents().filter(|extent| extent.usage == Usage::Free);
        let frames = free
            .flat_map(|it| (0..it.frames).filter_map(move |index| self.lookup(it.first + index)));
        let is_marked = |at: &FrameRef| at.in_use.load(Relaxed) == mark;
        let is_damaged = |at: &FrameRef| {
            self.zone_of(at.run).with_buddy(|_| {
                let usage = self.table.extent_holding(at.frame).and_then(|(_, tag)| tag.usage());
                usage == Some(Usage::Free) && is_marked(at) && {
                    // SAFETY: the frame is free, and stays so while its zone is locked.
                    let page =
                        unsafe { slice::from_raw_parts_mut(self.address_of(at.frame), PAGE_BYTES) };
                    (!check_page::<P>(page)).then(|| page.fill(PATTERN)).is_some()
                }
            })
        };
        frames.filter(is_marked).filter(is_damaged).count()
    }

    /// Undoes [`start_poisoning`](Self::start_poisoning).
    pub fn stop_poisoning(&self) {
        self.instrumentation.disable(Modes::POISON_PAGES);
    }
}
