//! An area's addresses: finding them, and getting them back after a shootdown.

use core::ops::Range;

use super::{Area, AreaState, RangeError, Span, State, Vmem};
use crate::base::sync::Locked;
use crate::base::units::Shape;
use crate::{AllocError, AllocFlags, CannotWait, Event, Platform};

/// A shootdown is due when this many areas are stale.
const STALE_AREAS: usize = 256;

/// An area, and its page numbers from the start of its guard.
type Reserved = (Span<Area>, Range<usize>);

impl State {
    /// The node of the last area that ends at or before `page`, or else the node of the lowest gap.
    pub(super) fn node_below(&self, page: usize) -> Span<Area> {
        let area = self.areas.below(page + 1).map(|(_, span)| span);
        area.or(self.ranges.next_above(None)).expect("the window has been added")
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
            self.ranges.join(lower, upper);
            self.ranges.get(lower).1.pages += added.len();
            self.areas.insert(&lower.0.as_ref().entry, added.end, lower);
        }
    }
}

impl<P: Platform> Vmem<P> {
    /// Finds addresses for `area` and its guard.
    pub(super) fn reserve(&self, area: Area, flags: AllocFlags) -> Result<Reserved, AllocError> {
        let mut state = self.state.lock();
        if state.stale_areas >= STALE_AREAS {
            drop(state);
            _ = self.purge_for(flags);
            state = self.state.lock();
        }
        let pages = area.guard_pages + area.pages;
        let alloc = |state: &mut State| state.ranges.alloc(pages, area.guard_pages, area);
        let found = self.reserve_with(state, alloc, flags)?;
        found.or_else(|| self.reserve_under_pressure(area, flags)).ok_or(AllocError::OutOfMemory)
    }

    /// Reserves addresses after the O(1) search has failed. Usable addresses may still be stale, in
    /// a gap that the O(1) search passed over, or held by idle objects that reclaim would free.
    #[cold]
    fn reserve_under_pressure(&self, area: Area, flags: AllocFlags) -> Option<Reserved> {
        let is_atomic = flags.contains(AllocFlags::ATOMIC);
        if P::cpu_count() > 1 && (is_atomic || !P::can_wait()) {
            return None;
        }
        let (mut found, no_retry) = (None, flags | AllocFlags::NO_RETRY);
        let mut attempt = || {
            _ = self.purge_for(flags);
            found = self.gap_starts().find_map(|page| self.reserve_at(page, area, no_retry));
            found.is_some()
        };
        if !attempt() && !is_atomic && !flags.contains(AllocFlags::NO_RETRY) {
            // `NO_RETRY` turns compaction off, which would free no addresses.
            let shape = Shape { frames: area.pages, align: 1, offset: 0 };
            _ = self.pages.reclaim_and_retry(shape, flags | AllocFlags::NO_RETRY, &mut attempt);
        }
        found
    }

    /// Reserves addresses for `area` in the gap above the last area that ends at or before `page`.
    pub(super) fn reserve_at(
        &self,
        page: usize,
        area: Area,
        flags: AllocFlags,
    ) -> Option<Reserved> {
        let (pages, align) = (area.guard_pages + area.pages, area.guard_pages.max(1));
        // SAFETY: `node_below` gives a node that is in use, and an area is not empty.
        let alloc = |state: &mut State| unsafe {
            state.ranges.alloc_above(state.node_below(page), pages, align, area)
        };
        self.reserve_with(self.state.lock(), alloc, flags).ok()?
    }

    /// Calls `alloc`, supplies a node if it needs one, and puts the new area in the tree. Returns `None`
    /// if `alloc` finds no room.
    fn reserve_with<'a>(
        &'a self,
        mut state: Locked<'a, State, P>,
        alloc: impl Fn(&mut State) -> Result<Reserved, RangeError>,
        flags: AllocFlags,
    ) -> Result<Option<Reserved>, AllocError> {
        let mut found = alloc(&mut state);
        if matches!(found, Err(RangeError::NeedsNodes)) {
            drop(state);
            let node = self.nodes.alloc(flags)?;
            // The lock is kept from here on, so neither reclaim nor another CPU can take the node.
            state = self.state.lock();
            // SAFETY: the object is new and a node's size. It is freed only once it has been withdrawn.
            state.ranges.supply(unsafe { node.cast().as_mut() });
            found = alloc(&mut state);
        }
        let Ok((span, pages)) = found else { return Ok(None) };
        // SAFETY: the node stays until it has been removed from the tree.
        unsafe { state.areas.insert(&span.0.as_ref().entry, pages.end, span) };
        Ok(Some((span, pages)))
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

    /// Does a shootdown now, and makes the stale addresses reusable. It first waits for any
    /// purge that another task has begun. With one CPU it also works with interrupts off.
    pub fn purge(&self) -> Result<(), CannotWait> {
        self.purge_for(AllocFlags::KERNEL)
    }

    /// As [`purge`](Self::purge), but if `flags` have `ATOMIC` it neither waits nor calls the mapper.
    pub(super) fn purge_for(&self, flags: AllocFlags) -> Result<(), CannotWait> {
        let lock = &self.pages.reclaimer().purge_lock;
        let at_once = (P::cpu_count() == 1).then(|| lock.try_lock()).flatten();
        let _purging = match at_once {
            Some(locked) => locked,
            None if flags.contains(AllocFlags::ATOMIC) => return Err(CannotWait),
            None => lock.lock()?,
        };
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

    /// Makes sure that no CPU's TLB has a page that has been unmapped. The caller can wait, or there is one CPU.
    pub(crate) fn shoot_down(&self) {
        // `Mapper::unmap` flushes the CPU that calls it, so a single CPU has nothing left to flush.
        if P::cpu_count() > 1 {
            P::on_each_cpu(&|| self.mapper.flush_this_cpu());
        }
        self.state.lock().shootdowns += 1;
    }
}
