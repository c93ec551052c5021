//! Who allocated each page and vmalloc area, like Linux's `page_owner`.
//!
//! Linux keeps a record for every frame. Here each allocation has one [record](super::records), so
//! tracking takes no memory until it is turned on. Freeing a part of an allocation shortens or splits
//! the range of addresses in its record.

use core::ops::Range;
use core::ptr;

use super::history::{History, LeakKind};
use super::patterns::Patterns;
use super::records::{Memory, Record, Table};
use super::{DebugFlags, DebugState};
use crate::base::fault::Caller;
use crate::base::instrumentation::Modes;
use crate::cache::Caches;
use crate::page::PageAllocator;
use crate::{AllocFlags, Frame, Name, PAGE_BYTES, Platform, Usage};

impl<P: Platform> DebugState<P> {
    /// Whether vmalloc areas, and the heap's allocations outside its size classes, are tracked.
    #[inline]
    pub(super) fn tracks_blocks(&self) -> bool {
        self.block_checks.intersects(DebugFlags::TRACK | DebugFlags::GUARD_PAGES)
            || self.pages.is_tracking_owners()
    }

    /// Records the owner of `addresses`. No request fails for lack of a record: that is only counted.
    fn insert_owner(
        &self,
        table: &mut Table<P>,
        addresses: Range<usize>,
        kind: LeakKind,
        history: History,
    ) {
        if addresses.is_empty() {
            return;
        }
        let Ok(place) = self.pool.alloc(AllocFlags::NO_RETRY) else {
            return table.unrecorded += 1;
        };
        let name = Name::own(if kind == LeakKind::Area { "vmalloc" } else { "pages" });
        let patterns =
            Patterns::none(ptr::without_provenance_mut(addresses.start), addresses.len());
        // SAFETY: the place is new, and `forget_owner` removes it from the tree before freeing it.
        unsafe { table.insert(place, Record::new(name, Memory::Owned(kind), patterns, history)) };
    }

    #[inline(never)]
    fn record_owner(&self, addresses: Range<usize>, kind: LeakKind, caller: Caller) {
        let history = self.new_history(caller);
        self.insert_owner(&mut self.table.lock(), addresses, kind, history);
    }

    #[inline(never)]
    fn forget_owner(&self, Range { start, end }: Range<usize>) {
        let mut table = self.table.lock();
        while let Some((owned, kind, history)) = table.owner_in(start..end) {
            let (_, record) = table.records.above(start).expect("it has just been found");
            table.records.remove(owned.end);
            // SAFETY: nothing leads to the record now.
            unsafe { self.pool.free(record.cast()) };
            self.insert_owner(&mut table, owned.start..start, kind, history);
            self.insert_owner(&mut table, end..owned.end, kind, history);
        }
    }
}

impl<P: Platform> Table<P> {
    /// The addresses, kind and history of the first tracked allocation that overlaps `addresses`.
    fn owner_in(&self, addresses: Range<usize>) -> Option<(Range<usize>, LeakKind, History)> {
        let record = self.ending_after(addresses.start)?;
        let Memory::Owned(kind) = record.memory else { return None };
        let owned = record.patterns.addresses();
        (owned.start < addresses.end).then(|| (owned, kind, record.history.get()))
    }
}

impl<P: Platform> PageAllocator<P> {
    /// Whether [`Caches::track_pages`] has been called.
    #[inline]
    pub fn is_tracking_owners(&self) -> bool {
        self.instrumentation.has_any(Modes::PAGE_OWNER)
    }

    /// The records and the addresses of `frames`, if pages of `usage` are tracked. The allocators' own
    /// pages are not, since what is in them is tracked.
    #[inline]
    fn tracked(
        &self,
        frames: Range<Frame>,
        usage: Usage,
    ) -> Option<(&DebugState<P>, Range<usize>)> {
        let is_tracked = self.is_tracking_owners() && Usage::PUBLIC.contains(&usage);
        let (debug, start) =
            (is_tracked.then(|| self.debug.state.get())??, self.address_of(frames.start).addr());
        Some((debug, start..start + (frames.end - frames.start) * PAGE_BYTES))
    }

    #[inline]
    pub(crate) fn track_alloc(&self, frames: Range<Frame>, usage: Usage) {
        if let Some((debug, addresses)) = self.tracked(frames, usage) {
            debug.record_owner(addresses, LeakKind::Pages, None);
        }
    }

    #[inline]
    pub(crate) fn track_free(&self, frames: Range<Frame>, usage: Usage) {
        if let Some((debug, addresses)) = self.tracked(frames, usage) {
            debug.forget_owner(addresses);
        }
    }

    /// Gives the frame `new` the owner of `old`, so that compaction is not blamed for a page that it moved.
    #[cfg(feature = "compaction")]
    pub(crate) fn track_move(&self, old: Frame, new: Frame) {
        let Some((debug, addresses)) = self.tracked(new..new + 1, Usage::Pages) else { return };
        debug.forget_owner(addresses.clone());
        let (mut table, old) = (debug.table.lock(), self.address_of(old).addr());
        if let Some((_, kind, history)) = table.owner_in(old..old + PAGE_BYTES) {
            debug.insert_owner(&mut table, addresses, kind, history);
        }
    }

    #[inline]
    pub(crate) fn track_area_alloc(&self, addresses: Range<usize>, caller: Caller) {
        if let Some(debug) = self.debug.state.get().filter(|debug| debug.tracks_blocks()) {
            debug.record_owner(addresses, LeakKind::Area, caller);
        }
    }

    #[inline]
    pub(crate) fn track_area_free(&self, addresses: Range<usize>) {
        if let Some(debug) = self.debug.state.get().filter(|debug| debug.tracks_blocks()) {
            debug.forget_owner(addresses);
        }
    }
}

impl<P: Platform> Caches<P> {
    /// From now on, records who allocates each page, each vmalloc area and each heap allocation that
    /// is in no size class, so that [`leaks`](Self::leaks) lists them: Linux's `page_owner=on`.
    pub fn track_pages(&self) {
        self.pages.instrumentation.enable(Modes::PAGE_OWNER);
    }
}
