//! Objects in use, grouped by where they were allocated.
//!
//! The search may be needed when memory has run out, so it allocates nothing. It must still find
//! the largest of any number of call sites. So it adds up [`SITES_PER_PASS`] sites in each pass over
//! the objects, in the order of their hashes, and keeps the largest so far.

use core::cmp::Reverse;

use super::history::History;
use super::padding::State;
use super::rules::DebugFlags;
use crate::cache::{CacheRef, Caches};
use crate::reclaim::ReclaimGuard;
use crate::{CannotWait, Name, Platform, Site, Usage};

/// The totals of one pass are on the stack, in three words each.
const SITES_PER_PASS: usize = 64;

/// A moment from which to count allocations. The default is the beginning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LeakMark(u64);

/// The objects in use of one cache that were allocated by one chain of calls.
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
    /// The objects that were found.
    pub objects: usize,
    /// The objects from call sites that did not fit in the output, which keeps the largest sites.
    pub unlisted: usize,
}

/// The sums for the call site that has `hash`.
#[derive(Clone, Copy, Default)]
struct SiteTotal {
    hash: u64,
    objects: usize,
    bytes: usize,
}

/// A number that is the same for two objects of one cache from one chain of calls.
fn hash_of(cache: &Name, site: &Site) -> u64 {
    let location = site.location.map_or(0, |location| core::ptr::from_ref(location).addr());
    let name = cache.as_str().bytes().map(usize::from);
    name.chain([location]).chain(site.frames().iter().copied()).fold(0, |hash: u64, word| {
        (hash.rotate_left(29) ^ word as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    })
}

impl<P: Platform> Caches<P> {
    /// Returns a mark, so that [`leaks`](Self::leaks) can count only later allocations.
    pub fn leak_mark(&self) -> LeakMark {
        LeakMark(*self.debug.next_serial.lock())
    }

    /// Fills `out` with the call sites that have the most bytes in use, the largest first. It counts
    /// the objects allocated since `mark`, in caches with [`TRACK`](DebugFlags::TRACK) or guard pages.
    /// It allocates nothing.
    pub fn leaks(
        &self,
        mark: LeakMark,
        out: &mut [Option<Leak>],
    ) -> Result<LeakSummary, CannotWait> {
        let reclaim = self.pages.reclaimer().lock_to_inspect()?;
        let tracks = DebugFlags::TRACK | DebugFlags::GUARD_PAGES;
        let tracked = self.iter(&reclaim).filter(|it| it.checks().flags().intersects(tracks));
        let mut summary = LeakSummary { tracked_caches: tracked.count(), ..LeakSummary::default() };
        out.fill(None);
        let mut lowest_hash = Some(0);
        while let Some(from) = lowest_hash {
            // Add up the sites that have the lowest hashes not yet seen, sorted by hash.
            let (mut totals, mut len) = ([SiteTotal::default(); SITES_PER_PASS], 0);
            self.for_each_tracked(&reclaim, mark, &mut |cache, site, bytes| {
                let hash = hash_of(cache, site);
                let index = totals[..len].partition_point(|total| total.hash < hash);
                if hash < from || index == SITES_PER_PASS {
                    return;
                }
                if index == len || totals[index].hash != hash {
                    len = SITES_PER_PASS.min(len + 1);
                    totals.copy_within(index..len - 1, index + 1);
                    totals[index] = SiteTotal { hash, objects: 0, bytes: 0 };
                }
                totals[index].objects += 1;
                totals[index].bytes += bytes;
            });
            let totals = &mut totals[..len];
            summary.objects += totals.iter().map(|total| total.objects).sum::<usize>();
            lowest_hash = totals.get(SITES_PER_PASS - 1).and_then(|last| last.hash.checked_add(1));

            // Find an object of each of those sites again, to list the site if it is large enough.
            self.for_each_tracked(&reclaim, mark, &mut |&cache, &site, _| {
                let hash = hash_of(&cache, &site);
                let Ok(index) = totals.binary_search_by_key(&hash, |it| it.hash) else { return };
                let (objects, bytes) =
                    (core::mem::take(&mut totals[index].objects), totals[index].bytes);
                let size = |leak: &Option<Leak>| leak.as_ref().map(|leak| leak.bytes);
                let smallest = (objects > 0).then(|| out.iter_mut().min_by_key(|it| size(it)));
                if let Some(smallest) = smallest.flatten().filter(|it| size(it) < Some(bytes)) {
                    *smallest = Some(Leak { cache, site, objects, bytes });
                }
            });
        }
        out.sort_unstable_by_key(|leak| Reverse(leak.map(|leak| leak.bytes)));
        summary.unlisted =
            summary.objects - out.iter().flatten().map(|it| it.objects).sum::<usize>();
        Ok(summary)
    }

    /// Calls `visit` with the cache, site and size of each tracked object in use that was allocated
    /// since `mark`. No spin lock is held during the call.
    fn for_each_tracked(
        &self,
        reclaim: &ReclaimGuard<'_>,
        mark: LeakMark,
        visit: &mut dyn FnMut(&Name, &Site, usize),
    ) {
        let mut visit = |cache: &Name, history: History, bytes| {
            history
                .allocated
                .filter(|_| history.serial >= mark.0)
                .inspect(|it| visit(cache, it, bytes));
        };
        // The walk is by address, because slabs move between lists while the locks are released.
        let slabs = self.pages.extents().filter(|extent| extent.usage == Usage::Slab);
        for first in slabs.map(|extent| extent.first) {
            let found = self.pool_at(reclaim, self.pages.address_of(first).addr());
            let is_tracked = |cache: &CacheRef<'_, P>| {
                cache.checks().flags().contains(DebugFlags::TRACK)
                    && core::ptr::eq(cache.caches, self)
            };
            let Some(cache) = found.and_then(|(_, cache)| cache).filter(is_tracked) else {
                continue;
            };
            let in_use = cache.own_pool.map_slots(first, |object| {
                // SAFETY: it starts one of that cache's slots, and the slab stays during the call.
                let slot = unsafe { cache.checks().slot(object) }?;
                let history = (slot.state() == Some(State::InUse)).then(|| slot.history())??;
                Some((history, slot.requested()))
            });
            in_use.flatten().for_each(|(history, bytes)| visit(cache.name(), history, bytes));
        }
        self.debug
            .guarded_in_use()
            .for_each(|(cache, history, bytes)| visit(&cache, history, bytes));
    }
}
