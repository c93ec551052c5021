//! An area's addresses: finding them, and getting them back after a shootdown.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use scopeguard::{ScopeGuard, guard};

use super::{Area, AreaState, RangeError, Span, State, Vmem};
use crate::base::sync::Masked;
use crate::{AllocError, AllocFlags, CannotWait, Event, PAGE_BYTES, Platform};

/// A shootdown is due when this many areas are stale.
const STALE_AREAS: usize = 256;

/// An area, and its page numbers from the start of its guard.
type Reserved = (Span<Area>, Range<usize>);

impl State {
    /// Records a range that has just been allocated for `area`.
    fn record(&mut self, (span, pages): Reserved, area: Area) -> Reserved {
        // SAFETY: the node stays until it has been removed from the tree.
        unsafe { self.areas.insert(&span.0.as_ref().entry, pages.end, span) };
        self.mapped_areas += 1;
        self.mapped_pages += area.pages;
        (span, pages)
    }

    /// Appends the area `upper` to the area `lower`.
    ///
    /// # Safety
    ///
    /// Both are mapped throughout, and `upper` has no guard, lies just above, and is not used again.
    pub(super) unsafe fn join(&mut self, lower: Span<Area>, upper: Span<Area>) {
        // SAFETY: by the contract; and the entry of `lower` leaves the tree before it goes in again.
        unsafe {
            let added = self.ranges.get(upper).0;
            self.areas.remove(added.start);
            self.areas.remove(added.end);
            self.ranges.absorb(lower, upper);
            self.ranges.get(lower).1.pages += added.len();
            self.areas.insert(&lower.0.as_ref().entry, added.end, lower);
        }
        self.mapped_areas -= 1;
    }
}

impl<P: Platform> Vmem<P> {
    /// Finds addresses for `area` and its guard.
    pub(super) fn reserve(&self, area: Area, flags: AllocFlags) -> Result<Reserved, AllocError> {
        let may_purge =
            || P::cpu_count() == 1 || P::can_wait() && !flags.contains(AllocFlags::ATOMIC);
        let mut is_first_try = true;
        loop {
            let mut state = self.state.lock();
            if core::mem::take(&mut is_first_try) && state.stale_areas >= STALE_AREAS {
                drop(state);
                _ = self.purge_for(flags);
                continue;
            }
            let result = state.ranges.alloc(area.guard_pages + area.pages, area.guard_pages, area);
            let result = result.map(|found| state.record(found, area));
            drop(state);
            match result {
                Ok(found) => return Ok(found),
                Err(RangeError::NeedsNodes) => self.supply_nodes(flags)?,
                Err(_) if may_purge() => return self.reserve_under_pressure(area, flags),
                Err(_) => return Err(AllocError::OutOfMemory),
            }
        }
    }

    /// Reserves addresses after the O(1) search has failed. Usable addresses may still be stale, in
    /// a gap that the O(1) search passed over, or held by idle objects that reclaim would free.
    #[cold]
    fn reserve_under_pressure(
        &self,
        area: Area,
        flags: AllocFlags,
    ) -> Result<Reserved, AllocError> {
        let (mut found, no_retry) = (None, flags | AllocFlags::NO_RETRY);
        let mut attempt = || {
            _ = self.purge_for(flags);
            found = self.search(area, no_retry);
            found.is_some()
        };
        if !attempt() && !flags.intersects(AllocFlags::NO_RETRY | AllocFlags::ATOMIC) {
            // `NO_RETRY` here skips compaction, which would free no addresses.
            _ = self.pages.reclaim_until(area.pages, no_retry, &mut attempt);
        }
        found.ok_or(AllocError::OutOfMemory)
    }

    /// Tries every gap between areas, lowest first.
    fn search(&self, area: Area, flags: AllocFlags) -> Option<Reserved> {
        let mut ends = core::iter::successors(Some(0), |&end| {
            self.state.lock().areas.above(end).map(|(next_end, _)| next_end)
        });
        ends.find_map(|end| {
            let below = |state: &State| state.areas.below(end + 1).map(|(_, span)| span);
            // SAFETY: what is in the tree is allocated.
            unsafe { self.reserve_above(below, area, flags) }
        })
    }

    /// Reserves addresses for `area` in the gap above the area that `below` picks, or else in the lowest.
    ///
    /// # Safety
    ///
    /// What `below` picks is allocated.
    pub(super) unsafe fn reserve_above(
        &self,
        below: impl Fn(&State) -> Option<Span<Area>>,
        area: Area,
        flags: AllocFlags,
    ) -> Option<Reserved> {
        let (pages, align) = (area.guard_pages + area.pages, area.guard_pages.max(1));
        loop {
            let mut state = self.state.lock();
            let below = below(&state);
            // SAFETY: by the contract.
            match unsafe { state.ranges.alloc_above(below, pages, align, area) } {
                Ok(found) => return Some(state.record(found, area)),
                Err(RangeError::NeedsNodes) => drop(state),
                Err(_) => return None,
            }
            self.supply_nodes(flags).ok()?;
        }
    }

    /// Supplies the two nodes that an allocation may need. Both are allocated before either is
    /// supplied. Allocating the second may reclaim, which frees spare nodes, so supplying them one
    /// at a time could loop for ever.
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
        let (first, pages) = (range.start + area.guard_pages, area.pages);
        state.mapped_areas -= 1;
        state.mapped_pages -= pages;
        (first * PAGE_BYTES, pages)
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
    /// purge that another task has begun. With one CPU it also works with interrupts off.
    pub fn purge(&self) -> Result<(), CannotWait> {
        self.purge_for(AllocFlags::KERNEL)
    }

    /// As [`purge`](Self::purge), but fails rather than wait if `flags` have `ATOMIC`.
    fn purge_for(&self, flags: AllocFlags) -> Result<(), CannotWait> {
        let lock = &self.pages.reclaimer().purge_lock;
        let at_once = (P::cpu_count() == 1).then(|| lock.try_lock()).flatten();
        let _purging = match at_once {
            Some(locked) => locked,
            None if flags.contains(AllocFlags::ATOMIC) => return Err(CannotWait),
            None => lock.lock()?,
        };
        self.free_stale(|| self.shoot_down());
        Ok(())
    }

    /// With one CPU, purges without calling the mapper. The flush is left to the next mapping.
    pub(super) fn purge_and_flush_later(&self) {
        let lock = &self.pages.reclaimer().purge_lock;
        if let Some(_purging) = (P::cpu_count() == 1).then(|| lock.try_lock()).flatten() {
            self.free_stale(|| self.is_flush_due.store(true, Relaxed));
        }
    }

    /// Does the flush that [`purge_and_flush_later`](Self::purge_and_flush_later) has left, if any.
    pub(super) fn flush_if_due(&self) {
        if self.is_flush_due.load(Relaxed) {
            let _masked = Masked::<P>::new();
            self.is_flush_due.store(false, Relaxed);
            self.shoot_down();
        }
    }

    /// Calls `flush` if any area is stale, and then frees the addresses. The purge lock is held.
    fn free_stale(&self, flush: impl FnOnce()) {
        // Only areas that were stale before the shootdown began are safe after it.
        let mut state = self.state.lock();
        let (mut next, areas) = (state.stale.take(), core::mem::take(&mut state.stale_areas));
        drop(state);
        if areas > 0 {
            flush();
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
    }

    /// Flushes every CPU's TLB. The caller can wait, or there is one CPU.
    pub(crate) fn shoot_down(&self) {
        let flush = || self.mapper.flush_this_cpu();
        if P::cpu_count() == 1 {
            flush()
        } else {
            P::on_each_cpu(&flush)
        }
        self.state.lock().shootdowns += 1;
    }
}
