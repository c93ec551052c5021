//! Statistics, look-ups and the audit of vmalloc's areas.

use super::{Area, AreaInfo, AreaState, Span, State, Vmem};
use crate::base::error::{ensure, ensure_equal};
use crate::{AuditError, Frame, PAGE_BYTES, Platform, Usage};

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
    /// Totals over all areas. It visits each of them, and holds no lock in between.
    pub fn stats(&self) -> VmemStats {
        let (mut areas, mut mapped_pages) = (0, 0);
        for area in self.areas().filter(|area| area.state == AreaState::Mapped) {
            areas += 1;
            mapped_pages += area.addresses.len() / PAGE_BYTES;
        }
        let State { stale_areas, shootdowns, .. } = *self.state.lock();
        VmemStats { window_bytes: self.window.len(), areas, mapped_pages, stale_areas, shootdowns }
    }

    /// The areas, lowest first. No lock is held between items.
    pub fn areas(&self) -> impl Iterator<Item = AreaInfo> + '_ {
        let above = |address| self.find(address).map(|(_, area)| area);
        core::iter::successors(above(0), move |last| above(last.reserved_end))
    }

    /// Zero, which stands for the lowest gap, and then the page at which the gap above each area starts.
    pub(super) fn gap_starts(&self) -> impl Iterator<Item = usize> + '_ {
        core::iter::once(0).chain(self.areas().map(|area| area.reserved_end / PAGE_BYTES))
    }

    /// The area that holds `address`, in its pages or in its guard.
    pub fn area_at(&self, address: usize) -> Option<AreaInfo> {
        let (_, area) = self.find(address)?;
        let with_guard = area.addresses.start - area.guard_bytes..area.addresses.end;
        with_guard.contains(&address).then_some(area)
    }

    /// The frame mapped at `address`.
    pub fn translate(&self, address: usize) -> Option<Frame> {
        if self.contains(address) { self.mapper.translate(address) } else { None }
    }

    /// The first area that ends after `address`.
    pub(crate) fn find(&self, address: usize) -> Option<(Span<Area>, AreaInfo)> {
        let mut state = self.state.lock();
        let (_, span) = state.areas.above(address / PAGE_BYTES)?;
        // SAFETY: what is in the tree is allocated.
        let (pages, area) = unsafe { state.ranges.get(span) };
        let start = (pages.start + area.guard_pages) * PAGE_BYTES;
        let info = AreaInfo {
            addresses: start..start + area.pages * PAGE_BYTES,
            guard_bytes: area.guard_pages * PAGE_BYTES,
            purpose: area.purpose,
            state: area.state,
            reserved_end: pages.end * PAGE_BYTES,
        };
        Some((span, info))
    }

    /// Checks the ranges against the page tables and the descriptors, and returns the pages mapped.
    pub(crate) fn audit(&self) -> Result<usize, AuditError> {
        let (mut nodes, mut gaps) = (0, 0);
        for page in self.gap_starts() {
            let state = self.state.lock();
            let verdict = state.ranges.audit_node(state.node_below(page));
            gaps += verdict.map_err(|error| error.at_address(page * PAGE_BYTES))?;
            nodes += 1;
        }
        self.state.lock().ranges.audit_lists(gaps)?;
        nodes += self.state.lock().ranges.spare_nodes();
        let counts = (nodes, self.nodes.stats().taken);
        ensure_equal(counts, &["found", "allocated"], "every range node is in use or spare")?;
        let mapped = |area: AreaInfo| {
            self.audit_pages(&area).map_err(|error| error.at_address(area.addresses.start))
        };
        self.areas().map(mapped).sum()
    }

    /// Returns the pages that `area` has mapped.
    fn audit_pages(&self, area: &AreaInfo) -> Result<usize, AuditError> {
        let guard = self.mapper.translate(area.addresses.start - PAGE_BYTES);
        ensure(area.guard_bytes == 0 || guard.is_none(), "a guard page is not mapped")?;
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
