//! Looking at caches and their objects.

use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

use super::debug::DebugFlags;
use super::state::CacheState;
use super::{CacheRef, Caches, CpuStats, DepotStats, SlabInfo, SlabStats};
use crate::base::list::List;
use crate::base::sync::{Masked, SpinLock};
use crate::magazine::Magazine;
use crate::page::Walk;
use crate::slab::{self, Pool};
use crate::{CannotWait, CpuId, Frame, Name, PAGE_BYTES, Platform, Site};

/// Tells a cache from every other that has existed. Later caches have greater ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CacheId(pub(super) usize);

impl CacheId {
    /// The numbers below are for the allocators' own pools.
    pub(super) const FIRST_NAMED: usize = 32;
}

/// One cache at about one moment: CPUs are not stopped to be counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheStats {
    /// Which cache.
    pub id: CacheId,
    /// Its name.
    pub name: Name,
    /// Whether it is one of the allocators' own pools, which have no magazines.
    pub internal: bool,
    /// The oldest cache that shares its slabs, if that is another. That one speaks for the slabs in
    /// totals.
    pub alias_of: Option<Name>,
    /// The size asked for.
    pub object_bytes: usize,
    /// The alignment of every object.
    pub align: usize,
    /// How it is being debugged.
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
    /// Its depot.
    pub depot: DepotStats,
    /// Its slabs, which are also its aliases'.
    pub slabs: SlabStats,
}

impl CacheStats {
    /// The free objects in its magazines, on CPUs and in the depot.
    pub fn cached(&self) -> usize {
        self.cpus.loaded + self.cpus.previous + self.depot.objects
    }

    /// The size of its slabs.
    pub fn slab_bytes(&self) -> usize {
        self.slabs.frames * PAGE_BYTES
    }

    /// The bytes of its slabs that are not in an object in use: free objects, padding and slack.
    pub fn waste_bytes(&self) -> usize {
        self.slab_bytes().saturating_sub(self.live_with_aliases * self.object_bytes)
    }
}

/// Where an object is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ObjectState {
    /// Allocated.
    InUse,
    /// Free, in one of this CPU's two magazines.
    InMagazine(CpuId),
    /// Free, in a magazine in the depot.
    InDepot,
    /// Free, on its slab's free list.
    InSlab,
    /// Found damaged.
    SetAside,
}

/// The object at an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectInfo {
    /// The cache whose magazine holds it, or else the one that owns its slab.
    pub cache: Name,
    /// Where the object starts.
    pub address: usize,
    /// Its size.
    pub bytes: usize,
    /// Where it is in its life.
    pub state: ObjectState,
    /// The first frame of its slab.
    pub slab: Frame,
    /// Its place in the slab.
    pub index: usize,
    /// The objects in the slab.
    pub slab_objects: usize,
    /// Those of them that are in use or in magazines.
    pub slab_taken: usize,
    /// Where it was last allocated, if that was tracked.
    pub allocated: Option<Site>,
}

impl<P: Platform> CacheRef<'_, P> {
    fn cpu_totals(self) -> CpuStats {
        self.magazines().slots.iter().map(|slot| slot.stats()).sum()
    }

    /// The objects in use. No hit counts them: they are the ones that are nowhere else.
    pub(super) fn live(self) -> usize {
        let cpus = self.cpu_totals();
        let idle =
            cpus.loaded + cpus.previous + self.depot.stats().objects + self.set_aside.load(Relaxed);
        self.taken.load(Relaxed).saturating_sub(idle)
    }
}

/// The caches that have not been destroyed, newest first.
fn living<P: Platform>(list: &List<CacheState<P>>) -> impl Iterator<Item = CacheRef<'_, P>> + '_ {
    super::registry::listed(list).filter(|cache| !cache.destroyed.load(Relaxed))
}

fn describe<P: Platform>(list: &List<CacheState<P>>, cache: CacheRef<'_, P>) -> CacheStats {
    let sharers = || living(list).filter(|other| ptr::eq(other.pool(), cache.pool()));
    CacheStats {
        name: *cache.name(),
        internal: false,
        alias_of: sharers().last().filter(|&oldest| oldest != cache).map(|oldest| *oldest.name()),
        object_bytes: cache.bytes,
        align: cache.align,
        debug: cache.debug,
        constructed: cache.lifecycle.is_some(),
        live: cache.live(),
        live_with_aliases: sharers().map(CacheRef::live).sum(),
        peak: cache.peak.load(Relaxed),
        set_aside: cache.set_aside.load(Relaxed),
        cpus: cache.cpu_totals(),
        depot: cache.depot.stats(),
        ..describe_pool(cache.id, cache.pool())
    }
}

fn describe_pool<P: Platform>(id: CacheId, pool: &Pool<P>) -> CacheStats {
    let slabs = pool.stats();
    CacheStats {
        id,
        name: pool.name,
        internal: true,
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

impl<P: Platform> Caches<P> {
    pub(super) fn stats_of(&self, cache: CacheRef<'_, P>) -> CacheStats {
        describe(&self.list.lock(), cache)
    }

    /// Every cache, newest first, and then the allocators' own pools. No lock is held between
    /// items, so the caller may allocate.
    pub fn stats(&self) -> impl Iterator<Item = CacheStats> + '_ {
        let before = |id: CacheId| {
            let list = self.list.lock();
            living(&list).find(|cache| cache.id < id).map(|cache| describe(&list, cache))
        };
        let internal = self
            .internal_pools()
            .enumerate()
            .map(|(index, pool)| describe_pool(CacheId(index), pool));
        core::iter::successors(before(CacheId(usize::MAX)), move |last| before(last.id))
            .chain(internal)
    }

    /// The newest cache called `name`.
    pub fn find(&self, name: &str) -> Option<CacheStats> {
        self.stats().find(|cache| cache.name == name)
    }

    /// One CPU's use of one cache.
    pub fn cpu_stats(&self, cache: CacheId, cpu: CpuId) -> Option<CpuStats> {
        let list = self.list.lock();
        let cache = living(&list).find(|other| other.id == cache)?;
        Some(cache.magazines().slots.get(cpu.index())?.stats())
    }

    /// The pool whose slab holds `address`.
    fn pool_at<'a>(&'a self, walk: &'a Walk<'_>, address: usize) -> Option<&'a Pool<P>> {
        let found = slab::locate(self.pages, address)?;
        let is_found = |pool: &Pool<P>| ptr::eq(pool, found.as_ptr());
        let known = self.walk(walk).any(|cache| is_found(&cache.own_pool))
            || self.internal_pools().any(is_found);
        // SAFETY: it is one of our pools, and the walk lock keeps those alive.
        if known { Some(unsafe { found.as_ref() }) } else { None }
    }

    /// The slab that holds `frame`, if one does.
    pub fn slab_at(&self, frame: Frame) -> Result<Option<SlabInfo>, CannotWait> {
        let walk = self.pages.begin_walk()?;
        let pool = self.pool_at(&walk, self.pages.address_of(frame).addr());
        Ok(pool.and_then(|pool| pool.describe_slab(frame)))
    }

    /// The object whose slot holds `address`, if it is in a slab. This asks every CPU.
    pub fn object_at(&self, address: usize) -> Result<Option<ObjectInfo>, CannotWait> {
        let walk = self.pages.begin_walk()?;
        let Some(pool) = self.pool_at(&walk, address) else { return Ok(None) };
        let Some(place) = pool.place_of(address) else { return Ok(None) };
        let sharers = || self.walk(&walk).filter(|cache| ptr::eq(cache.pool(), pool));
        let owner = sharers().last();
        let (damaged, allocated) =
            owner.and_then(|owner| owner.history(address)).unwrap_or_default();
        let state = if damaged {
            ObjectState::SetAside
        } else if pool.is_free(&place) {
            ObjectState::InSlab
        } else {
            ObjectState::InUse
        };

        let (object, found) = (place.object.addr(), SpinLock::<_, P>::new((pool.name, state)));
        let search = |cache: CacheRef<'_, P>, magazine: &Magazine, state| {
            if magazine.rounds().iter().any(|round| round.addr() == object) {
                *found.lock() = (*cache.name(), state);
            }
        };
        sharers().for_each(|cache| {
            cache.depot.for_each(|magazine| search(cache, magazine, ObjectState::InDepot))
        });
        P::on_each_cpu(&|| {
            let here = ObjectState::InMagazine(Masked::<P>::new().cpu());
            for cache in sharers() {
                cache
                    .magazines()
                    .inspect_this_cpu(cache.gate(), |magazine| search(cache, magazine, here));
            }
        });
        let (cache, state) = *found.lock();
        Ok(Some(ObjectInfo {
            cache,
            address: object.get(),
            bytes: owner.map_or(pool.geometry.stride, |owner| owner.bytes),
            state,
            slab: place.slab,
            index: place.index,
            slab_objects: place.slab_objects,
            slab_taken: place.slab_in_use,
            allocated,
        }))
    }
}
