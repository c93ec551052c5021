//! An area's addresses: finding them, and getting them back after a shootdown.

use core::ops::Range;

use scopeguard::{ScopeGuard, guard};

use super::{Area, AreaState, RangeError, Span, State, Vmem};
use crate::{AllocError, AllocFlags, CannotWait, Event, PAGE_BYTES, Platform};

/// A shootdown is due when this many areas are stale.
const STALE_AREAS: usize = 256;

/// An area, and its page numbers from the start of its guard.
type Reserved = (Span<Area>, Range<usize>);

impl State {
    /// Enters a range that has just been allocated for `area`.
    fn enter(&mut self, (span, pages): Reserved, area: Area) -> Reserved {
        // SAFETY: the node stays until `purge` has removed it from the tree.
        unsafe { self.areas.insert(&span.0.as_ref().entry, pages.end, span) };
        self.mapped_areas += 1;
        self.mapped_pages += pages.len() - area.guard_pages;
        (span, pages)
    }
}

impl<P: Platform> Vmem<P> {
    /// Finds `pages` addresses for an area whose guard is as long as its alignment.
    pub(super) fn reserve(
        &self,
        pages: usize,
        area: Area,
        flags: AllocFlags,
    ) -> Result<Reserved, AllocError> {
        let may_wait = !flags.contains(AllocFlags::ATOMIC);
        let mut may_purge = may_wait;
        loop {
            let mut state = self.state.lock();
            if state.stale_areas >= STALE_AREAS && core::mem::take(&mut may_purge) {
                drop(state);
                _ = self.purge();
                continue;
            }
            let result = state.ranges.alloc(pages, area.guard_pages, area);
            let result = result.map(|found| state.enter(found, area));
            drop(state);
            match result {
                Ok(found) => return Ok(found),
                Err(RangeError::NeedsNodes) => self.supply_nodes(flags)?,
                Err(_) if may_wait && P::can_wait() => {
                    return self.reserve_under_pressure(pages, area, flags);
                }
                Err(_) => return Err(AllocError::OutOfMemory),
            }
        }
    }

    /// Addresses may be stale, in a gap that the quick fit passed over, or held by idle objects
    /// that reclaim would free.
    #[cold]
    fn reserve_under_pressure(
        &self,
        pages: usize,
        area: Area,
        flags: AllocFlags,
    ) -> Result<Reserved, AllocError> {
        let mut found = None;
        let mut attempt = || {
            _ = self.purge();
            found = self.search(pages, area, flags | AllocFlags::NO_RETRY);
            found.is_some()
        };
        if !attempt() && !flags.contains(AllocFlags::NO_RETRY) {
            // Moving frames about would free no addresses.
            _ = self.pages.reclaim_until(pages, flags | AllocFlags::NO_RETRY, &mut attempt);
        }
        found.ok_or(AllocError::OutOfMemory)
    }

    /// Tries every gap between areas, lowest first.
    fn search(&self, pages: usize, area: Area, flags: AllocFlags) -> Option<Reserved> {
        // The gap to try follows the last area that ends at or below this page.
        let mut page = 0;
        loop {
            let mut state = self.state.lock();
            let below = state.areas.below(page + 1).map(|(_, span)| span);
            // SAFETY: what is in the tree is allocated.
            match unsafe { state.ranges.alloc_above(below, pages, area.guard_pages, area) } {
                Ok(found) => return Some(state.enter(found, area)),
                Err(RangeError::NeedsNodes) => {
                    drop(state);
                    self.supply_nodes(flags).ok()?;
                }
                Err(_) => page = state.areas.above(page)?.0,
            }
        }
    }

    /// Supplies the two nodes that an allocation may need. They go in together: getting the second
    /// may reclaim, which would take back a first that was spare, and so on for ever.
    pub(super) fn supply_nodes(&self, flags: AllocFlags) -> Result<(), AllocError> {
        // SAFETY: this runs only if there is no second, when nobody has seen the first.
        let first = guard(self.nodes.alloc(flags)?, |first| unsafe { self.nodes.free(first) });
        let second = self.nodes.alloc(flags)?;
        let mut state = self.state.lock();
        for node in [ScopeGuard::into_inner(first), second] {
            // SAFETY: the object is new and a node's size. It is freed only once it has been withdrawn.
            state.ranges.supply(unsafe { node.cast().as_mut() });
        }
        Ok(())
    }

    /// Notes that an area is losing its frames, and returns its first address and its pages.
    ///
    /// # Safety
    ///
    /// The area is mapped and the caller's.
    pub(super) unsafe fn mark_unmapped(&self, span: Span<Area>) -> (usize, usize) {
        let mut state = self.state.lock();
        // SAFETY: by the contract.
        let (range, area) = unsafe { state.ranges.get(span) };
        area.state = AreaState::Unmapped;
        let first = range.start + area.guard_pages;
        state.mapped_areas -= 1;
        state.mapped_pages -= range.end - first;
        (first * PAGE_BYTES, range.end - first)
    }

    /// Gives up an area's addresses, which are reused after the next shootdown.
    ///
    /// # Safety
    ///
    /// The area is the caller's, has nothing mapped, and `span` is not used again.
    pub(crate) unsafe fn retire(&self, span: Span<Area>) {
        let mut state = self.state.lock();
        let older = state.stale.replace(span);
        // SAFETY: by the contract.
        let (_, area) = unsafe { state.ranges.get(span) };
        (area.state, area.next_stale) = (AreaState::Stale, older);
        state.stale_areas += 1;
    }

    /// Flushes every CPU's TLB now, and makes the stale addresses reusable. It first waits for any
    /// purge that another task has begun.
    pub fn purge(&self) -> Result<(), CannotWait> {
        let _purging = self.pages.reclaimer().purge_lock.lock()?;
        // Only areas that were stale before the shootdown began are safe after it.
        let mut state = self.state.lock();
        let (mut next, areas) = (state.stale.take(), core::mem::take(&mut state.stale_areas));
        drop(state);
        if areas > 0 {
            self.shoot_down();
            self.pages.trace(|| Event::Shootdown { areas });
        }
        while let Some(span) = next {
            let mut state = self.state.lock();
            // SAFETY: a stale area is allocated.
            let (pages, area) = unsafe { state.ranges.get(span) };
            next = area.next_stale;
            state.areas.remove(pages.end);
            // SAFETY: only whoever took the list frees it.
            unsafe { state.ranges.free(span) };
        }
        Ok(())
    }

    /// Flushes every CPU's TLB. The caller can wait.
    pub(crate) fn shoot_down(&self) {
        P::on_each_cpu(&|| self.mapper.flush_this_cpu());
        self.state.lock().shootdowns += 1;
    }
}
