//! Who allocated each page and vmalloc area, like Linux's `page_owner`.
//!
//! Linux keeps a record for every frame. Here each allocation has one, in a tree of address ranges, so
//! tracking takes no memory until it is turned on. Freeing a part of an allocation shortens or splits its range.

use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::DebugState;
use super::history::{History, LeakKind, Tracked};
use super::rules::DebugFlags;
use crate::base::fault::Caller;
use crate::base::instrumentation::Modes;
use crate::base::tree::{Entry, Tree};
use crate::cache::Caches;
use crate::page::PageAllocator;
use crate::{AllocFlags, Frame, Name, PAGE_BYTES, Platform, Usage};

#[derive(Clone)]
struct Owned {
    addresses: Range<usize>,
    kind: LeakKind,
    history: History,
}

pub(super) struct OwnerRecord {
    entry: Entry<usize, NonNull<Self>>,
    owned: Owned,
}

pub(super) struct OwnerTable {
    /// Every record, by the address at which its range ends.
    records: Tree<usize, NonNull<OwnerRecord>>,
    /// How many ranges there was no memory to record.
    pub(super) unrecorded: usize,
}

impl OwnerTable {
    pub(super) const fn new() -> Self {
        Self { records: Tree::new(), unrecorded: 0 }
    }

    fn ending_after(&self, address: usize) -> Option<(NonNull<OwnerRecord>, Owned)> {
        // SAFETY: a record lives while it is in the tree.
        self.records.above(address).map(|(_, it)| (it, unsafe { it.as_ref() }.owned.clone()))
    }
}

impl<P: Platform> DebugState<P> {
    /// Records `owned`. No request fails for lack of a record: that is only counted.
    fn insert_owned(&self, table: &mut OwnerTable, owned: Owned) {
        if owned.addresses.is_empty() {
            return;
        }
        let Ok(record) = self.records.alloc(AllocFlags::NO_RETRY) else {
            return table.unrecorded += 1;
        };
        let (record, end) = (record.cast::<OwnerRecord>(), owned.addresses.end);
        // SAFETY: the record is new, and stays until `forget_owner` has removed it from the tree.
        unsafe {
            record.write(OwnerRecord { entry: Entry::new(), owned });
            table.records.insert(&record.as_ref().entry, end, record);
        }
    }

    #[inline(never)]
    fn record_owner(&self, addresses: Range<usize>, kind: LeakKind, caller: Caller) {
        let owned = Owned { addresses, kind, history: self.new_history(caller) };
        self.insert_owned(&mut self.owners.lock(), owned);
    }

    #[inline(never)]
    fn forget_owner(&self, table: &mut OwnerTable, Range { start, end }: Range<usize>) {
        while let Some((record, owned)) =
            table.ending_after(start).filter(|(_, owned)| owned.addresses.start < end)
        {
            table.records.remove(owned.addresses.end);
            // SAFETY: nothing leads to the record now.
            unsafe { self.records.free(record.cast()) };
            for addresses in [owned.addresses.start..start, end..owned.addresses.end] {
                self.insert_owned(table, Owned { addresses, ..owned });
            }
        }
    }

    /// Calls `visit` with each tracked block of pages and each tracked area, without the lock.
    pub(super) fn owned_in_use(&self, visit: &mut dyn FnMut(&Tracked)) {
        let mut after = 0;
        loop {
            let found = self.owners.lock().ending_after(after);
            let Some((_, Owned { addresses, kind, history })) = found else { return };
            let cache = Name::own(if kind == LeakKind::Area { "vmalloc" } else { "pages" });
            visit(&Tracked { kind, cache, history, bytes: addresses.len() });
            after = addresses.end;
        }
    }
}

/// The page allocator's way to the records, which belong to the first cache layer that is built on it.
pub(crate) struct Owners<P: Platform>(AtomicPtr<DebugState<P>>);

impl<P: Platform> Owners<P> {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    pub(super) fn attach(&self, debug: &'static DebugState<P>) {
        let debug = ptr::from_ref(debug).cast_mut();
        _ = self.0.compare_exchange(ptr::null_mut(), debug, Release, Relaxed);
    }

    fn state(&self) -> Option<&'static DebugState<P>> {
        // SAFETY: it is null, or came from a static reference.
        unsafe { self.0.load(Acquire).as_ref() }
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
            (is_tracked.then(|| self.owners.state())??, self.address_of(frames.start).addr());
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
            debug.forget_owner(&mut debug.owners.lock(), addresses);
        }
    }

    /// Gives the frame `new` the owner of `old`, so that compaction is not blamed for a page that it moved.
    #[cfg_attr(not(feature = "compaction"), expect(dead_code))]
    pub(crate) fn track_move(&self, old: Frame, new: Frame) {
        let Some((debug, addresses)) = self.tracked(new..new + 1, Usage::Pages) else { return };
        let (mut table, old) = (debug.owners.lock(), self.address_of(old).addr());
        debug.forget_owner(&mut table, addresses.clone());
        if let Some((_, owned)) =
            table.ending_after(old).filter(|(_, it)| it.addresses.start <= old)
        {
            debug.insert_owned(&mut table, Owned { addresses, ..owned });
        }
    }

    #[inline]
    pub(crate) fn track_area_alloc(&self, addresses: Range<usize>, caller: Caller) {
        if let Some(debug) = self.owners.state().filter(|debug| debug.tracks_blocks()) {
            debug.record_owner(addresses, LeakKind::Area, caller);
        }
    }

    #[inline]
    pub(crate) fn track_area_free(&self, addresses: Range<usize>) {
        if let Some(debug) = self.owners.state().filter(|debug| debug.tracks_blocks()) {
            debug.forget_owner(&mut debug.owners.lock(), addresses);
        }
    }
}

impl<P: Platform> DebugState<P> {
    /// Whether vmalloc areas, and the heap's allocations outside its size classes, are tracked.
    #[inline]
    pub(super) fn tracks_blocks(&self) -> bool {
        self.block_checks.intersects(DebugFlags::TRACK | DebugFlags::GUARD_PAGES)
            || self.pages.is_tracking_owners()
    }
}

impl<P: Platform> Caches<P> {
    /// From now on, records who allocates each page, each vmalloc area and each heap allocation that
    /// is in no size class, so that [`leaks`](Self::leaks) lists them: Linux's `page_owner=on`.
    pub fn track_pages(&self) {
        self.pages.instrumentation.enable(Modes::PAGE_OWNER);
    }
}
