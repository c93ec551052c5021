//! Looking at vmalloc's areas.

use core::ops::Range;

use super::{Area, Span, Vmem};
use crate::base::error::{FOUND_AND_COUNTED, ensure, ensure_equal};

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
}

impl AreaInfo {
    fn new(pages: &Range<usize>, area: &Area) -> Self {
        let addresses = (pages.start + area.guard_pages) * PAGE_BYTES..pages.end * PAGE_BYTES;
        let guard_bytes = area.guard_pages * PAGE_BYTES;
        Self { addresses, guard_bytes, purpose: area.purpose, state: area.state }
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
        let (areas, mapped_pages) = (state.mapped_areas, state.mapped_pages);
        let (stale_areas, shootdowns) = (state.stale_areas, state.shootdowns);
        VmemStats { window_bytes: self.window.len(), areas, mapped_pages, stale_areas, shootdowns }
    }

    /// The areas, lowest first. No lock is held between items.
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
        self.find(address).map(|(_, area)| area)
    }

    /// The first area that ends after `address`.
    fn find(&self, address: usize) -> Option<(Span<Area>, AreaInfo)> {
        let mut state = self.state.lock();
        let (_, span) = state.areas.above(address / PAGE_BYTES)?;
        // SAFETY: what is in the tree is allocated.
        let (pages, area) = unsafe { state.ranges.get(span) };
        Some((span, AreaInfo::new(&pages, area)))
    }

    /// The mapped area that starts at `address`.
    pub(crate) fn mapped_area(&self, address: usize) -> Option<(Span<Area>, AreaInfo)> {
        let starts =
            |area: &AreaInfo| area.state == AreaState::Mapped && area.addresses.start == address;
        self.find(address).filter(|(_, area)| starts(area))
    }

    /// Checks the ranges against the page tables and the descriptors, and returns the pages mapped.
    pub(crate) fn audit(&self) -> Result<usize, AuditError> {
        let (mut below, mut areas, mut gaps, mut mapped) = (0, 0, 0, 0);
        // SAFETY: it names no range.
        gaps += usize::from(unsafe { self.state.lock().ranges.audit_from(None) }?);
        for area in self.areas() {
            let named = |error: AuditError| error.at_address(area.addresses.start);
            let state = self.state.lock();
            let Some((end, span)) = state.areas.above(below) else { break };
            // SAFETY: what is in the tree is allocated.
            gaps += usize::from(unsafe { state.ranges.audit_from(Some(span)) }.map_err(named)?);
            drop(state);
            mapped += self.audit_pages(&area).map_err(named)?;
            (below, areas) = (end, areas + 1);
        }
        let spare = self.state.lock().ranges.spare_nodes();
        self.state.lock().ranges.audit_lists(gaps)?;
        let (found, taken) = (areas + gaps + spare, self.nodes.stats().taken);
        ensure_equal(
            (found, taken),
            &["found", "allocated"],
            "every range node is in use or spare",
        )?;
        let counted = self.stats().mapped_pages;
        ensure_equal((mapped, counted), FOUND_AND_COUNTED, "vmalloc counts its pages")?;
        Ok(mapped)
    }

    /// Returns the pages that `area` has mapped.
    fn audit_pages(&self, area: &AreaInfo) -> Result<usize, AuditError> {
        let guard = self.mapper.translate(area.addresses.start - PAGE_BYTES);
        ensure(guard.is_none(), "a guard page is not mapped")?;
        let mut frames =
            area.addresses.clone().step_by(PAGE_BYTES).map(|page| self.mapper.translate(page));
        if area.state != AreaState::Mapped {
            return ensure(frames.all(|frame| frame.is_none()), "a freed area is not mapped")
                .map(|()| 0);
        }
        let usage = |frame: Option<Frame>| self.pages.lookup(frame?)?.tag().usage();
        ensure(frames.all(|frame| usage(frame) == Some(Usage::Vmalloc)), "an area has its frames")?;
        Ok(area.addresses.len() / PAGE_BYTES)
    }
}
