//! From an address to the slab and the object there.

use core::ptr::NonNull;

use super::index::{QUICK_GROUP, on_each_cpu};
use super::{CacheRef, Caches, SlabInfo};
use crate::base::fault::Caller;
use crate::base::sync::{Masked, SpinLock};
use crate::reclaim::ReclaimGuard;
use crate::slab::{self, Pool};
use crate::{CannotWait, CpuId, Fault, FaultKind, Frame, Name, Platform, Site};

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
    /// Its place in the slab.
    pub index: usize,
    /// The objects in the slab.
    pub slab_objects: usize,
    /// Those of them that are in use or in magazines.
    pub slab_taken: usize,
    /// Where it was last allocated, if that was tracked.
    pub allocated: Option<Site>,
}

impl<P: Platform> Caches<P> {
    /// The pool whose slab holds `address`, and its cache unless it is an internal one.
    pub(super) fn pool_at<'w>(
        &self,
        _: &'w ReclaimGuard<'_>,
        address: usize,
    ) -> Option<(&'w Pool<P>, Option<CacheRef<'w, P>>)> {
        let pool = slab::locate(self.pages, address)?;
        // SAFETY: the pool had a slab during this walk, and no pool is destroyed until that ends.
        Some(unsafe { (pool.as_ref(), CacheRef::owning(pool)) })
    }

    pub(crate) fn has_slab_at(&self, address: usize) -> bool {
        slab::locate(self.pages, address).is_some()
    }

    /// The slab that holds `frame`, if one does.
    pub fn slab_at(&self, frame: Frame) -> Result<Option<SlabInfo>, CannotWait> {
        let walk = self.pages.reclaimer().lock()?;
        let found = self.pool_at(&walk, self.pages.address_of(frame).addr());
        Ok(found.and_then(|(pool, _)| pool.describe_slab(frame)))
    }

    /// The object whose slot holds `address`, if it is in a slab. This asks every CPU.
    pub fn object_at(&self, address: usize) -> Result<Option<ObjectInfo>, CannotWait> {
        let walk = self.pages.reclaimer().lock()?;
        let Some((pool, owner)) = self.pool_at(&walk, address) else { return Ok(None) };
        let info = pool.examine(address, |place, is_free| {
            // SAFETY: it starts one of the owner's slots, and `examine` keeps the slab there.
            let record = owner.and_then(|owner| unsafe { owner.record_of(place.object) });
            let (damaged, allocated) = record.unwrap_or_default();
            ObjectInfo {
                cache: pool.name,
                address: place.object.addr().get(),
                bytes: owner.map_or(pool.geometry.stride, |owner| owner.bytes),
                state: match (damaged, is_free) {
                    (true, _) => ObjectState::SetAside,
                    (_, true) => ObjectState::InSlab,
                    _ => ObjectState::InUse,
                },
                slab: place.slab,
                index: place.index,
                slab_objects: place.slab_objects,
                slab_taken: place.slab_in_use,
                allocated,
            }
        });
        let (Some(info), Some(owner)) = (info, owner) else { return Ok(info) };

        let found = SpinLock::<_, P>::new((info.cache, info.state));
        let search = |cache: CacheRef<'_, P>, objects: &[NonNull<u8>], state| {
            if objects.iter().any(|object| object.addr().get() == info.address) {
                *found.lock() = (*cache.name(), state);
            }
        };
        for cache in Self::family(&walk, owner) {
            cache.depot.for_each_full(&walk, |magazine| {
                search(cache, magazine.rounds(), ObjectState::InDepot)
            });
        }
        if let Some(releaser) = owner.front_releaser(&walk) {
            releaser.inspect(&walk, &mut |objects| search(owner, objects, ObjectState::Deferred));
        }
        on_each_cpu::<P, { QUICK_GROUP / 8 }>(Self::family(&walk, owner), |cache| {
            let here = ObjectState::InMagazine(Masked::<P>::new().cpu());
            cache
                .magazines()
                .inspect_this_cpu(cache.gate(), |magazine| search(cache, magazine.rounds(), here));
        });
        let (cache, state) = *found.lock();
        Ok(Some(ObjectInfo { cache, state, ..info }))
    }

    /// Works out what `address` is, given that it is no object of `freed_to` (or, for `None`, of
    /// any size class), and reports the attempt to free it.
    #[cold]
    pub(crate) fn refuse(&self, address: usize, freed_to: Option<CacheRef<'_, P>>, caller: Caller) {
        let mut fault = Fault::new::<P>(FaultKind::ForeignPointer, address, caller);
        let index = self.index.lock();
        // SAFETY: a cache is freed only once it has no slabs and the index has been locked again.
        let owner =
            slab::locate(self.pages, address).and_then(|pool| unsafe { CacheRef::owning(pool) });
        if let Some(owner) = owner {
            // A pointer into the red zone before an object is taken to mean that object.
            let left = owner.padding.map_or(0, |padding| padding.left());
            _ = [address + left, address]
                .into_iter()
                .any(|near| owner.own_pool.describe(near, address, &mut fault));
            fault.bytes = fault.bytes.min(owner.bytes);
        }
        drop(index);
        if fault.cache.is_none() {
            self.guards.explain_free(self, &mut fault);
        }
        if fault.kind != FaultKind::DoubleFree {
            fault.freed_to = freed_to
                .map(|cache| *cache.name())
                .filter(|&name| Some(name) != fault.cache || fault.offset == 0);
        }
        P::report(&fault);
    }
}
