//! Live objects, grouped by where they were allocated.

use super::DebugFlags;
use super::history::History;
use super::padding::State;
use crate::base::fault::Caller;
use crate::cache::{CacheRef, Caches};
use crate::{CannotWait, Name, Platform, Site, Usage};

/// A moment, to count allocations from. The default is the beginning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LeakMark(u64);

/// The live objects of one cache that were allocated by one chain of calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leak {
    /// Their cache.
    pub cache: Name,
    /// Where one of them was allocated. The others may differ in task and CPU.
    pub site: Site,
    /// How many there are.
    pub objects: usize,
    /// The bytes that were asked for.
    pub bytes: usize,
}

/// What a search for leaks covered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LeakSummary {
    /// The caches that track their objects. No other cache was searched.
    pub tracked_caches: usize,
    /// The live objects found.
    pub objects: usize,
    /// Those whose site there was no room to list.
    pub unlisted: usize,
}

impl<P: Platform> Caches<P> {
    /// Now, for [`leaks`](Self::leaks).
    pub fn leak_mark(&self) -> LeakMark {
        LeakMark(*self.guards.serial.lock())
    }

    pub(super) fn new_history(&self, caller: Caller) -> History {
        let allocated = Some(Site::here::<P>(caller));
        let mut serial = self.guards.serial.lock();
        *serial += 1;
        History { allocated, freed: None, serial: *serial - 1 }
    }

    /// Fills `out`, most bytes first, with the objects allocated since `mark` that are still live.
    /// Only caches with [`TRACK`](DebugFlags::TRACK) or guard pages know. It allocates nothing.
    pub fn leaks(
        &self,
        mark: LeakMark,
        out: &mut [Option<Leak>],
    ) -> Result<LeakSummary, CannotWait> {
        let walk = self.pages.reclaimer().lock()?;
        let tracked = self
            .walk(&walk)
            .filter(|cache| !cache.is_branch())
            .filter(|cache| cache.debug.intersects(DebugFlags::TRACK | DebugFlags::GUARD_PAGES));
        let mut summary = LeakSummary { tracked_caches: tracked.count(), ..LeakSummary::default() };
        out.fill(None);
        let mut note = |cache: Name, history: History, bytes: usize| {
            let Some(site) = history.allocated.filter(|_| history.serial >= mark.0) else { return };
            let same = |leak: &Leak| {
                leak.cache == cache
                    && leak.site.location == site.location
                    && leak.site.frames() == site.frames()
            };
            summary.objects += 1;
            match out.iter_mut().find(|place| place.as_ref().is_none_or(same)) {
                Some(place) => {
                    let leak = place.get_or_insert(Leak { cache, site, objects: 0, bytes: 0 });
                    (leak.objects, leak.bytes) = (leak.objects + 1, leak.bytes + bytes);
                }
                None => summary.unlisted += 1,
            }
        };
        // By address, and not by shelf: slabs change shelves while the locks are dropped.
        let slabs = self.pages.extents().filter(|extent| extent.usage == Usage::Slab);
        for first in slabs.map(|extent| extent.first) {
            let found = self.pool_at(&walk, self.pages.address_of(first).addr());
            let tracks = |cache: &CacheRef<'_, P>| {
                cache.padding.is_some() && core::ptr::eq(cache.registry, self)
            };
            let Some(cache) = found.and_then(|(_, cache)| cache).filter(tracks) else { continue };
            let live = cache.own_pool.look_at_objects(first, |object| {
                // SAFETY: it starts one of that cache's slots, and the slab stays meanwhile.
                let slot = unsafe { cache.slot(object) };
                let history = (slot.state() == Some(State::Live)).then(|| slot.history())??;
                Some((history, slot.requested()))
            });
            live.flatten().for_each(|(history, bytes)| note(*cache.name(), history, bytes));
        }
        self.guards.live().for_each(|(cache, history, bytes)| note(cache, history, bytes));
        out.sort_unstable_by_key(|leak| core::cmp::Reverse(leak.map(|leak| leak.bytes)));
        Ok(summary)
    }
}
