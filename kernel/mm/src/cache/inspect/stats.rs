//! Statistics of caches.

use core::iter;
use core::sync::atomic::Ordering::Relaxed;

use crate::cache::index::CacheId;
use crate::cache::state::{CacheRef, Caches};
use crate::ext::debug::DebugFlags;
use crate::magazine::{CpuCache, CpuStats, Depot, DepotStats};
use crate::slab::{Pool, SlabStats};
use crate::{CpuId, Name, NodeId, PAGE_BYTES, Platform};

/// One cache at about one moment: the CPUs are not stopped to be counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheStats {
    /// Which cache it is.
    pub id: CacheId,
    /// Its name.
    pub name: Name,
    /// Whether it is one of the allocators' own pools, which have no magazines.
    pub internal: bool,
    /// The oldest cache that uses its slabs, which may be itself. In a total, count the slabs only
    /// for that cache.
    pub primary: CacheId,
    /// The name of `primary`, if that is another cache.
    pub alias_of: Option<Name>,
    /// The size of an object, as it was asked for.
    pub object_bytes: usize,
    /// The alignment of every object.
    pub align: usize,
    /// The debugging checks that it has.
    pub debug: DebugFlags,
    /// Whether freed objects stay constructed.
    pub constructed: bool,
    /// Its objects in use.
    pub live: usize,
    /// The objects in use of all the caches that share its slabs.
    pub live_with_aliases: usize,
    /// The most objects that it has had in use and in magazines together.
    pub peak: usize,
    /// Its objects that were found damaged.
    pub set_aside: usize,
    /// The sum over its CPUs.
    pub cpus: CpuStats,
    /// The sum over its depots.
    pub depot: DepotStats,
    /// Its slabs on all nodes, which are also those of the caches that it is merged with.
    pub slabs: SlabStats,
}

impl CacheStats {
    /// The free objects in its magazines, on CPUs and in depots.
    pub fn cached(&self) -> usize {
        self.cpus.cached() + self.depot.objects
    }

    /// The size of its slabs.
    pub fn slab_bytes(&self) -> usize {
        self.slabs.frames * PAGE_BYTES
    }

    /// The bytes of its slabs that are not in an object in use: free objects, padding and waste.
    pub fn waste_bytes(&self) -> usize {
        self.slab_bytes().saturating_sub(self.live_with_aliases * self.object_bytes)
    }

    /// The statistics of a pool that has no cache above it.
    fn of_pool<P: Platform>(id: CacheId, pool: &Pool<P>) -> Self {
        let slabs = pool.stats();
        Self {
            id,
            name: pool.name,
            internal: true,
            primary: id,
            alias_of: None,
            object_bytes: pool.geometry.stride,
            align: pool.geometry.align,
            debug: DebugFlags::empty(),
            constructed: false,
            live: slabs.taken,
            live_with_aliases: slabs.taken,
            peak: slabs.taken,
            set_aside: 0,
            cpus: CpuStats::default(),
            depot: DepotStats::default(),
            slabs,
        }
    }
}

impl<P: Platform> CacheRef<'_, P> {
    pub(super) fn cpu_totals(self) -> CpuStats {
        self.cpus.iter().map(CpuCache::stats).sum()
    }

    /// The objects in use. The fast path does not count them: they are the ones that have been
    /// taken from the slabs, and are neither in a magazine nor set aside.
    pub(crate) fn live(self) -> usize {
        let in_depots: usize = self.depots.iter().map(Depot::objects).sum();
        let idle = self.cpu_totals().cached() + in_depots + self.set_aside.load(Relaxed);
        self.taken.load(Relaxed).saturating_sub(idle)
    }
}

impl<P: Platform> Caches<P> {
    /// Every cache, newest first, and then the allocators' own pools. No lock is held between
    /// items, so the caller may allocate.
    pub fn stats(&self) -> impl Iterator<Item = CacheStats> + '_ {
        self.names().filter_map(|(id, _)| self.stats_of(id)).chain(self.internal_stats())
    }

    /// The newest cache called `name`.
    pub fn find(&self, name: &str) -> Option<CacheStats> {
        let mut named = self.names().filter(|(_, other)| *other == name);
        let found = named.find_map(|(id, _)| self.stats_of(id));
        found.or_else(|| self.internal_stats().find(|pool| pool.name == name))
    }

    /// One CPU's use of one cache.
    pub fn cpu_stats(&self, cache: CacheId, cpu: CpuId) -> Option<CpuStats> {
        self.with_cache(cache, |cache| cache.cpus.get(cpu.index()).map(CpuCache::stats))?
    }

    /// The depot and the slabs that a cache has on `node`.
    pub fn node_stats(&self, cache: CacheId, node: NodeId) -> Option<(DepotStats, SlabStats)> {
        let stats = |it: CacheRef<'_, P>| (it.depot(node).stats(), it.pool().stats_on(node));
        (node.index() < self.pages.node_count()).then(|| self.with_cache(cache, stats))?
    }

    /// Calls `look` with the cache numbered `id`, if it exists. The index is locked meanwhile.
    pub(crate) fn with_cache<R>(
        &self,
        id: CacheId,
        look: impl FnOnce(CacheRef<'_, P>) -> R,
    ) -> Option<R> {
        let index = self.index.lock();
        // SAFETY: a cache lives while it is in the index, and the lock keeps it there.
        index.get(id).map(|state| look(unsafe { CacheRef::new(state) }))
    }

    pub(in crate::cache) fn stats_of(&self, id: CacheId) -> Option<CacheStats> {
        let (key, mut stats) = self.with_cache(id, |cache| {
            let stats = CacheStats {
                name: *cache.name(),
                internal: false,
                object_bytes: cache.bytes,
                align: cache.align,
                debug: cache.checks().flags(),
                constructed: cache.lifecycle.is_some(),
                live: cache.live(),
                peak: cache.peak.load(Relaxed),
                set_aside: cache.set_aside.load(Relaxed),
                cpus: cache.cpu_totals(),
                depot: cache.depots.iter().map(Depot::stats).sum(),
                ..CacheStats::of_pool(id, cache.pool())
            };
            (cache.key, stats)
        })?;
        // The other caches that use the same pool, oldest first, with the lock held for one at a time.
        let next = |key| self.index.lock().next_merged(key).map(|(key, _)| key);
        let merged = iter::successors(next(key.before_primary()), |&key| next(key));
        stats.live_with_aliases = stats.live;
        for other in merged.map(|key| key.id).filter(|&other| other != id) {
            let Some((name, live)) = self.with_cache(other, |it| (*it.name(), it.live())) else {
                continue;
            };
            stats.live_with_aliases += live;
            if other < stats.primary {
                (stats.primary, stats.alias_of) = (other, Some(name));
            }
        }
        Some(stats)
    }

    /// The number and name of every cache, newest first.
    fn names(&self) -> impl Iterator<Item = (CacheId, Name)> + '_ {
        let older_than = |id| {
            let index = self.index.lock();
            // SAFETY: a cache lives while it is in the index, and the lock keeps it there.
            index.by_id.below(id).map(|(id, state)| (id, *unsafe { state.as_ref() }.name()))
        };
        iter::successors(older_than(CacheId::MAX), move |last| older_than(last.0))
    }

    fn internal_stats(&self) -> impl Iterator<Item = CacheStats> + '_ {
        self.internal_pools().enumerate().map(|(id, pool)| CacheStats::of_pool(CacheId(id), pool))
    }
}
