//! Finding the slab and the object at an address, and finding where every free object is.

use core::ptr::NonNull;

use crate::base::fault::Caller;
use crate::base::sync::SpinLock;
use crate::cache::CacheId;
use crate::cache::state::{CacheRef, Caches, on_each_cpu};
use crate::magazine::Magazine;
use crate::reclaim::ReclaimGuard;
use crate::slab::{self, Pool, SlabInfo, SlabLayout};
use crate::{CannotWait, CpuId, Fault, FaultKind, Frame, Name, NodeId, Platform, Site};

/// How many caches' magazines a CPU shows in one cross-CPU call.
const CACHES_PER_CALL: usize = 8;

/// Where an object is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ObjectState {
    /// Allocated.
    InUse,
    /// Free, in one of the given CPU's magazines.
    InMagazine(CpuId),
    /// Free, in a magazine in a depot.
    InDepot,
    /// Free, on its slab's free list.
    InSlab,
    /// Found damaged, and kept out of use.
    SetAside,
    /// Freed, but waiting until no reader can see it.
    Deferred,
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
    /// Its index in the slab.
    pub index: usize,
    /// The objects in the slab.
    pub slab_objects: usize,
    /// Those of them that are in use or in magazines.
    pub slab_taken: usize,
    /// Where it was last allocated, if that was tracked.
    pub allocated: Option<Site>,
}

/// Where a magazine is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MagazinePlace {
    /// It is the one that the given CPU's fast path uses.
    Loaded(CpuId),
    /// It is the one that the given CPU had loaded before.
    Previous(CpuId),
    /// It is the one in which the given CPU keeps objects of other nodes.
    Remote(CpuId),
    /// It is in this node's depot. With `None`, its objects are of several nodes, and reclaim is about
    /// to return them to their slabs.
    Depot(Option<NodeId>),
    /// Its objects have been freed, but wait for their readers. It is shown as full.
    Deferred,
}

/// One magazine, at one moment.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct MagazineInfo<'a> {
    /// The cache whose objects it holds.
    pub cache: Name,
    /// Where it is.
    pub place: MagazinePlace,
    /// The objects that it has room for.
    pub capacity: usize,
    /// The objects in it. The last will be the first to leave.
    pub rounds: &'a [NonNull<u8>],
}

impl<P: Platform> Caches<P> {
    /// The pool whose slab holds `address`, and its cache unless it is an internal pool.
    pub(crate) fn pool_at<'a>(
        &self,
        _: &'a ReclaimGuard<'_>,
        address: usize,
    ) -> Option<(&'a Pool<P>, Option<CacheRef<'a, P>>)> {
        let pool = slab::pool_at(self.pages, address)?;
        // SAFETY: the pool had a slab while the reclaim lock was held, and no pool is destroyed
        // until that is released.
        Some(unsafe { (pool.as_ref(), CacheRef::owner_of(pool)) })
    }

    /// The slab that holds `frame`, if one does.
    pub fn slab_at(&self, frame: Frame) -> Result<Option<SlabInfo>, CannotWait> {
        let reclaim = self.pages.reclaimer().lock_to_inspect()?;
        let found = self.pool_at(&reclaim, self.pages.address_of(frame).addr());
        Ok(found.and_then(|(pool, _)| pool.slab_info(frame)))
    }

    /// The [primary](crate::cache::CacheStats::primary) cache of the slab that holds `address`.
    pub fn primary_at(&self, address: usize) -> Result<Option<CacheId>, CannotWait> {
        let reclaim = self.pages.reclaimer().lock_to_inspect()?;
        Ok(self.pool_at(&reclaim, address).and_then(|(_, cache)| Some(cache?.id())))
    }

    /// Calls `visit` with the index of each object on the free list of the slab that holds `frame`,
    /// from the head. `visit` runs under a lock, so it must not allocate or free.
    pub fn free_list_at(
        &self,
        frame: Frame,
        visit: impl FnMut(usize),
    ) -> Result<Option<SlabLayout>, CannotWait> {
        let reclaim = self.pages.reclaimer().lock_to_inspect()?;
        let found = self.pool_at(&reclaim, self.pages.address_of(frame).addr());
        Ok(found.and_then(|(pool, _)| pool.walk_free_list(frame, visit)))
    }

    /// The object whose slot holds `address`, if it is in a slab. This asks every CPU.
    pub fn object_at(&self, address: usize) -> Result<Option<ObjectInfo>, CannotWait> {
        let reclaim = self.pages.reclaimer().lock_to_inspect()?;
        let Some((pool, primary)) = self.pool_at(&reclaim, address) else { return Ok(None) };
        let info = pool.with_slot(address, |position, is_free| {
            // SAFETY: it starts one of the pool's slots, and `with_slot` keeps the slab there.
            let (is_damaged, allocated) = unsafe { pool.checks.record_of(position.object) };
            ObjectInfo {
                cache: pool.name,
                address: position.object.addr().get(),
                bytes: primary.map_or(pool.geometry.stride, |primary| primary.bytes),
                state: match (is_damaged, is_free) {
                    (true, _) => ObjectState::SetAside,
                    (_, true) => ObjectState::InSlab,
                    _ => ObjectState::InUse,
                },
                slab: position.slab,
                index: position.index,
                slab_objects: position.slab_objects,
                slab_taken: position.slab_in_use,
                allocated,
            }
        });
        let (Some(info), Some(primary)) = (info, primary) else { return Ok(info) };

        // To its slab, an object in a magazine is in use. Only a search can tell the two apart.
        let found = SpinLock::<_, P>::new((info.cache, info.state));
        let search = |magazine: MagazineInfo<'_>| {
            if magazine.rounds.iter().any(|object| object.addr().get() == info.address) {
                let state = match magazine.place {
                    MagazinePlace::Loaded(cpu)
                    | MagazinePlace::Previous(cpu)
                    | MagazinePlace::Remote(cpu) => ObjectState::InMagazine(cpu),
                    MagazinePlace::Depot(_) => ObjectState::InDepot,
                    MagazinePlace::Deferred => ObjectState::Deferred,
                };
                *found.lock() = (magazine.cache, state);
            }
        };
        visit_magazines(&reclaim, || self.iter_merged(&reclaim, primary), &search);
        let (cache, state) = *found.lock();
        Ok(Some(ObjectInfo { cache, state, ..info }))
    }

    /// Calls `visit` with each magazine that a CPU has, on that CPU; with each that holds objects in
    /// a depot, starting with the next to be taken; and with those of deferred frees.
    ///
    /// # Safety
    ///
    /// `visit` does not allocate or free, because the magazine is in use by this call.
    pub unsafe fn for_each_magazine(
        &self,
        visit: impl Fn(MagazineInfo<'_>) + Sync,
    ) -> Result<(), CannotWait> {
        let reclaim = self.pages.reclaimer().lock_to_inspect()?;
        visit_magazines(&reclaim, || self.iter(&reclaim), &visit);
        Ok(())
    }

    /// Reports a free of `address` that has been refused, after working out what was wrong with it.
    /// `freed_to` is the cache that it was given to, or `None` for the heap.
    #[cold]
    pub(crate) fn report_bad_free(
        &self,
        address: usize,
        freed_to: Option<CacheRef<'_, P>>,
        caller: Caller,
    ) {
        let mut fault = Fault::new::<P>(FaultKind::ForeignPointer, address, caller);
        let index = self.index.lock();
        // SAFETY: a cache is freed only once it has no slabs and the index has been locked again.
        let owner =
            slab::pool_at(self.pages, address).and_then(|it| unsafe { CacheRef::owner_of(it) });
        if let Some(owner) = owner {
            // An alias reports in its own name.
            let own = freed_to.filter(|cache| cache.primary() == owner);
            let mut describe = |object: NonNull<u8>| {
                fault.offset = address.wrapping_sub(object.addr().get()) as isize;
                fault.kind = match (fault.offset, own) {
                    (0, Some(_)) => FaultKind::DoubleFree,
                    (0, None) => FaultKind::WrongCache,
                    _ => FaultKind::InteriorPointer,
                };
                let cache = own.unwrap_or(owner);
                (fault.cache, fault.address) = (Some(*cache.name()), object.addr().get());
                fault.bytes = cache.bytes;
                // SAFETY: it starts one of the owner's slots, and `with_slot` keeps the slab there.
                unsafe { owner.checks().annotate(object, &mut fault) };
            };
            // A pointer into the red zone before an object is taken to mean that object.
            let lead = owner.checks().slot_layout().map_or(0, |slot| slot.lead);
            let mut nearby = [address + lead, address].into_iter();
            nearby.find_map(|near| owner.own_pool.with_slot(near, |at, _| describe(at.object)));
        }
        drop(index);
        if fault.cache.is_none() {
            self.debug.explain_bad_free(&mut fault);
        }
        if fault.kind != FaultKind::DoubleFree {
            let name = freed_to.map(|cache| *cache.name());
            fault.freed_to = name.filter(|&name| Some(name) != fault.cache || fault.offset == 0);
        }
        P::report(&fault);
    }
}

/// Calls `visit` with the magazines of each of `caches`.
fn visit_magazines<'a, P: Platform, I: Iterator<Item = CacheRef<'a, P>>>(
    reclaim: &ReclaimGuard<'_>,
    caches: impl Fn() -> I,
    visit: &(dyn Fn(MagazineInfo<'_>) + Sync),
) {
    let show = |cache: CacheRef<'_, P>, place, magazine: &Magazine| {
        let (capacity, rounds) = (magazine.capacity(), magazine.rounds());
        visit(MagazineInfo { cache: *cache.name(), place, capacity, rounds });
    };
    on_each_cpu::<P, CACHES_PER_CALL>(caches(), |cache| {
        cache.for_each_cpu_magazine(|place, magazine| show(cache, place, magazine));
    });
    for cache in caches() {
        for depot in cache.depots {
            depot.for_each_full(reclaim, |it| show(cache, MagazinePlace::Depot(depot.node), it));
        }
        cache.deferred.for_each_batch(reclaim, &mut |rounds| {
            let (place, capacity) = (MagazinePlace::Deferred, rounds.len());
            visit(MagazineInfo { cache: *cache.name(), place, capacity, rounds });
        });
    }
}

impl<P: Platform> CacheRef<'_, P> {
    /// Calls `visit` with each of this CPU's magazines.
    pub(super) fn for_each_cpu_magazine(self, mut visit: impl FnMut(MagazinePlace, &Magazine)) {
        self.with_magazines(|_, magazines| {
            let cpu = P::cpu();
            magazines.loaded.iter().for_each(|it| visit(MagazinePlace::Loaded(cpu), it));
            magazines.previous.iter().for_each(|it| visit(MagazinePlace::Previous(cpu), it));
            magazines.remote.iter().for_each(|it| visit(MagazinePlace::Remote(cpu), it));
        });
    }
}
