//! Page poisoning: catching writes to free pages, like Linux's `page_poison=on`.
//!
//! A freed page is filled with a pattern, which is checked when the page is next allocated. Only pages that
//! were freed while poisoning was on have the pattern, so each is marked in its descriptor. The mark changes
//! every time that poisoning is switched on, so older marks no longer count.

use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::fence;

use super::patterns::Patterns;
use crate::base::instrumentation::Modes;
use crate::frame::{FrameRef, Tag};
use crate::page::PageAllocator;
use crate::{Frame, PAGE_BYTES, Platform, Usage};

/// Linux's `PAGE_POISON`.
const PATTERN: u8 = 0xaa;

/// Every mark has this bit, which no count of objects has. A slab keeps that count in the same field.
const MARK_BIT: u16 = 0x8000;

/// Page poisoning, with the cargo feature `debug`.
impl<P: Platform> PageAllocator<P> {
    /// From now on, fills freed pages with a pattern and checks it when they are next allocated.
    pub fn start_poisoning(&self) {
        if !self.is_poisoning() {
            self.debug.poison_epoch.fetch_add(1, Relaxed);
            // A CPU that sees the switch must also see the new mark, or it would trust an old one.
            fence(Release);
            self.instrumentation.enable(Modes::POISON_PAGES);
        }
    }

    /// Undoes [`start_poisoning`](Self::start_poisoning).
    pub fn stop_poisoning(&self) {
        self.instrumentation.disable(Modes::POISON_PAGES);
    }

    /// The present mark, if poisoning is on.
    fn poison_mark(&self) -> Option<u16> {
        self.is_poisoning().then(|| {
            fence(Acquire);
            MARK_BIT | self.debug.poison_epoch.load(Relaxed)
        })
    }

    fn poison_of(&self, frame: Frame) -> Patterns {
        Patterns { poison: Some(PATTERN), ..Patterns::none(self.address_of(frame), PAGE_BYTES) }
    }

    /// Fills and marks `frames`, if poisoning is on.
    ///
    /// # Safety
    ///
    /// The frames belong to the caller, and are about to be freed.
    pub(crate) unsafe fn poison(&self, frames: Range<Frame>) {
        let Some(mark) = self.poison_mark() else { return };
        for at in self.table.frames_in(frames) {
            // SAFETY: by the contract.
            unsafe { self.poison_of(at.frame).write() };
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
    pub(crate) unsafe fn check_poison(&self, first: FrameRef) -> bool {
        let Some(mark) = self.poison_mark() else { return true };
        let frames = self.table.chain(first).flat_map(|extent| self.frames_of(extent));
        for at in frames.filter(|at| at.in_use.swap(0, Relaxed) == mark) {
            // SAFETY: the frame belongs to the caller, and was filled when it was marked.
            if let Some(fault) = unsafe { self.poison_of(at.frame).check::<P>(None) } {
                P::report(&fault);
                for extent in self.table.chain(first) {
                    extent.set_tag(Tag::new(Usage::SetAside, extent.tag().frames()));
                }
                return false;
            }
        }
        true
    }

    /// Reports each free page that has lost the pattern, writes that again, and returns how many there were.
    pub(super) fn validate_free_pages(&self) -> usize {
        let Some(mark) = self.poison_mark() else { return 0 };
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
        let check_and_repair = |at: FrameRef| {
            let _locked = self.zone_of(at.run).lock();
            let (_, tag) = self.table.extent_holding(at.frame)?;
            let is_poisoned = tag.usage() == Some(Usage::Free) && is_marked(&at);
            let poison = is_poisoned.then(|| self.poison_of(at.frame))?;
            // SAFETY: the frame is free, and stays so while its zone is locked.
            unsafe { poison.check::<P>(None).inspect(|_| poison.write()) }
        };
        let mut count = 0;
        for at in frames.filter(is_marked) {
            count += usize::from(check_and_repair(at).inspect(P::report).is_some());
        }
        count
    }
}
