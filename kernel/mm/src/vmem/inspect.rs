//! Looking at vmalloc's areas.

use core::ops::Range;

use super::{Area, Span, Vmem};
use crate::base::error::{ensure, ensure_equal};
use crate::frame::OwnerKind;
use crate::{AuditError, Frame, PAGE_BYTES, Platform, Usage};

/// Where an area is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AreaState {
    /// In use.
    Mapped,
    /// Freed, with its addresses held back so that a late use faults.
    Unmapped,
    /// Freed, and waiting for the next shootdown.
    Stale,
}

/// One area.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AreaInfo {
    /// Its usable addresses.
    pub addresses: Range<usize>,
    /// The unmapped bytes below them.
    pub guard_bytes: usize,
    /// What it was allocated for.
    pub purpose: &'static str,
    /// Where it is in its life.
    pub state: AreaState,
    pub(crate) cookie: usize,
}

impl AreaInfo {
    fn new(pages: &Range<usize>, area: &Area) -> Self {
        let addresses = (pages.start + area.guard_pages) * PAGE_BYTES..pages.end * PAGE_BYTES;
        let guard_bytes = area.guard_pages * PAGE_BYTES;
        Self {
            addresses,
            guard_bytes,
            purpose: area.purpose,
            state: area.state,
            cookie: area.cookie,
        }
    }
}

/// Totals over all areas.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VmemStats {
    /// The size of the window.
    pub window_bytes: usize,
    /// The areas in use.
    pub areas: usize,
    /// Their pages.
    pub mapped_pages: usize,
    /// The freed areas that wait for a shootdown.
    pub stale_areas: usize,
    /// The shootdowns so far.
    pub shootdowns: u64,
}

impl<P: Platform> Vmem<P> {
    /// Totals over all areas.
    pub fn stats(&self) -> VmemStats {
        let state = self.state.lock();
        let mapped = state.ranges.iter().filter_map(|(pages, area)| {
            area.filter(|area| area.state == AreaState::Mapped)
                .map(|area| pages.len() - area.guard_pages)
        });
        let (areas, mapped_pages) =
            mapped.fold((0, 0), |(areas, all), pages| (areas + 1, all + pages));
        let (stale_areas, shootdowns) = (state.stale_areas, state.shootdowns);
        VmemStats { window_bytes: self.window.len(), areas, mapped_pages, stale_areas, shootdowns }
    }

    /// The areas, lowest first. No lock is held between items, so each is found by a new search.
    pub fn areas(&self) -> impl Iterator<Item = AreaInfo> + '_ {
        core::iter::successors(self.first_ending_after(0), |last| {
            self.first_ending_after(last.addresses.end)
        })
    }

    /// The area that holds `address`, in its pages or in its guard.
    pub fn area_at(&self, address: usize) -> Option<AreaInfo> {
        self.first_ending_after(address)
            .filter(|area| area.addresses.start - area.guard_bytes <= address)
    }

    /// The frame mapped at `address`.
    pub fn translate(&self, address: usize) -> Option<Frame> {
        if self.contains(address) { self.mapper.translate(address) } else { None }
    }

    fn first_ending_after(&self, address: usize) -> Option<AreaInfo> {
        let state = self.state.lock();
        let mut later = state.ranges.iter().filter(|(pages, _)| pages.end > address / PAGE_BYTES);
        later.find_map(|(pages, area)| Some(AreaInfo::new(&pages, &area?)))
    }

    /// The area that has `address` mapped, in O(1) by way of its frame's descriptor.
    pub(crate) fn mapped_area(&self, address: usize) -> Option<(Span<Area>, AreaInfo)> {
        // An area leaves the `Mapped` state under the lock, before it loses any frame, and its
        // node is freed only after it has lost them all. So, with the lock held, a frame that is
        // still mapped leads to a live node.
        let mut state = self.state.lock();
        let page = self.pages.lookup(self.translate(address)?)?;
        let span = Span(page.owner().get(OwnerKind::Area)?);
        if self.mapper.translate(address) != Some(page.frame) {
            return None;
        }
        // SAFETY: see above.
        let (pages, area) = unsafe { state.ranges.get(span) };
        (area.state == AreaState::Mapped).then(|| (span, AreaInfo::new(&pages, area)))
    }

    /// Checks the ranges against the page tables and the descriptors, and returns the pages mapped.
    pub(crate) fn audit(&self) -> Result<usize, AuditError> {
        let state = self.state.lock();
        ensure_equal(
            state.ranges.audit()?,
            self.nodes.stats().taken,
            "every range node is in use or spare",
        )?;
        let mut mapped = 0;
        for (pages, area) in state.ranges.iter().filter_map(|(pages, area)| Some((pages, area?))) {
            let frame_at = |page: usize| self.mapper.translate(page * PAGE_BYTES);
            let first = pages.start + area.guard_pages;
            ensure(frame_at(first - 1).is_none(), "a guard page is not mapped")?;
            if area.state == AreaState::Mapped {
                let usage_at = |page| self.pages.lookup(frame_at(page)?)?.tag().usage();
                ensure(
                    (first..pages.end).all(|page| usage_at(page) == Some(Usage::Vmalloc)),
                    "an area has its frames",
                )?;
                mapped += pages.end - first;
            } else {
                ensure(
                    (first..pages.end).all(|page| frame_at(page).is_none()),
                    "a freed area is not mapped",
                )?;
            }
        }
        Ok(mapped)
    }
}
