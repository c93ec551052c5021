//! When padded objects are checked, and what happens to those that fail.

use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::Relaxed;

use super::DebugFlags;
use super::padding::{Damage, History, Padding, Slot, State};
use crate::base::fault::Caller;
use crate::cache::care::Debugger;
use crate::cache::{CacheRef, Caches, Request};
use crate::slab::{self, Hooks, Pool};
use crate::{AllocError, AllocFlags, Fault, FaultKind, Platform, Site};

/// Debugs a cache by checking the padding around its objects.
pub(in crate::cache) struct Padded;

impl<P: Platform> Debugger<P> for Padded {
    fn alloc(
        &self,
        cache: CacheRef<'_, P>,
        flags: AllocFlags,
        request: Request,
    ) -> Result<NonNull<u8>, AllocError> {
        let slot = loop {
            let object = cache.pop().map_or_else(|| cache.take_raw(flags), Ok)?;
            // SAFETY: it is this cache's object, and ours.
            let slot = unsafe { cache.slot(object) };
            match slot.check_untouched() {
                Ok(()) => break slot,
                Err(damage) => cache.put_aside(slot, damage, request.caller),
            }
        };
        if slot.state() == Some(State::Free) {
            slot.unpoison();
            // SAFETY: the object is ours and not constructed.
            unsafe { cache.construct(slot.object, flags) }.inspect_err(|_| cache.unmake(slot))?;
        }
        slot.set_requested(request.bytes);
        if cache.debug.contains(DebugFlags::TRACK) {
            slot.set_history(cache.registry.new_history(request.caller));
        }
        slot.set_state(State::Live);
        Ok(slot.object)
    }

    unsafe fn free(&self, cache: CacheRef<'_, P>, object: NonNull<u8>, caller: Caller) {
        let Some(slot) = cache.claim(object, caller) else { return };
        if let Some(history) = slot.history() {
            slot.set_history(History { freed: Some(Site::here::<P>(caller)), ..history });
        }
        if cache.lifecycle.is_some() {
            slot.mark_parked()
        } else {
            slot.mark_free()
        }
        // SAFETY: the object was live, and the claim made it ours.
        unsafe { cache.push(object) }
    }

    unsafe fn retire(&self, cache: CacheRef<'_, P>, object: NonNull<u8>) {
        // SAFETY: by the contract.
        let slot = unsafe { cache.slot(object) };
        if let Err(damage) = slot.check_untouched() {
            return cache.put_aside(slot, damage, None);
        }
        // SAFETY: by the contract, and it is still as it was left.
        unsafe { cache.destruct(object) };
        cache.unmake(slot);
    }
}

impl<P: Platform> CacheRef<'_, P> {
    /// # Safety
    ///
    /// This cache is padded, and `object` starts one of its slots, in a slab that stays.
    pub(super) unsafe fn slot(self, object: NonNull<u8>) -> Slot {
        // SAFETY: by the contract.
        unsafe { Slot::new(self.padding.unwrap_unchecked(), object) }
    }

    /// Returns an object that the caller holds, and that is not constructed, to its slab.
    fn unmake(self, slot: Slot) {
        slot.mark_free();
        // SAFETY: it is this cache's, and the caller's.
        unsafe { self.return_raw(&[slot.object]) };
    }

    /// Makes a live, undamaged object busy. Anything else is reported.
    fn claim(self, object: NonNull<u8>, caller: Caller) -> Option<Slot> {
        let address = object.addr().get();
        if self.own_pool.place_of(address).is_none_or(|place| place.offset != 0) {
            self.registry.refuse(address, Some(self), caller);
            return None;
        }
        // SAFETY: it starts one of this cache's slots.
        let slot = unsafe { self.slot(object) };
        if slot.claim() || slot.state().is_none() {
            let checked = slot.check_red_zones(slot.requested());
            return checked
                .map_err(|damage| self.put_aside(slot, damage, caller))
                .ok()
                .map(|()| slot);
        }
        self.report(slot, (FaultKind::DoubleFree, 0), caller);
        None
    }

    /// The bytes of a live object that its user may touch.
    ///
    /// # Safety
    ///
    /// It is this cache's, and the caller's.
    #[inline]
    pub(crate) unsafe fn usable_bytes(self, object: NonNull<u8>) -> usize {
        // SAFETY: by the contract.
        self.padding.map_or(self.bytes, |padding| unsafe { Slot::new(padding, object) }.requested())
    }

    /// Tells the checks that the user of a live object now has `bytes` of it. Returns false, having
    /// changed nothing, if the object must move instead: freeing it will then report any damage.
    ///
    /// # Safety
    ///
    /// It is in this cache's slabs, and the caller's.
    #[inline]
    pub(crate) unsafe fn resize(self, object: NonNull<u8>, bytes: usize) -> bool {
        let fits = |padding| {
            // SAFETY: by the contract.
            let slot = unsafe { Slot::new(padding, object) };
            let sound =
                slot.state() == Some(State::Live) && slot.check_red_zones(slot.requested()).is_ok();
            sound.then(|| slot.set_requested(bytes)).is_some()
        };
        bytes <= self.bytes && self.padding.is_none_or(fits)
    }

    /// Whether the object at `address` was set aside, and where it was allocated.
    pub(in crate::cache) fn history(self, address: usize) -> Option<(bool, Option<Site>)> {
        // SAFETY: it starts one of this cache's slots.
        let slot = unsafe { Slot::new(self.padding?, self.own_pool.place_of(address)?.object) };
        Some((
            slot.state() == Some(State::SetAside),
            slot.history().and_then(|history| history.allocated),
        ))
    }

    /// Reports a damaged object, and keeps it out of use for as long as the cache exists: whoever
    /// damaged it may do so again.
    #[cold]
    fn put_aside(self, slot: Slot, damage: Damage, caller: Caller) {
        let fault = self.fault(slot, damage, caller);
        slot.set_state(State::SetAside);
        self.set_aside.fetch_add(1, Relaxed);
        P::report(&fault);
    }

    #[cold]
    fn report(self, slot: Slot, damage: Damage, caller: Caller) {
        P::report(&self.fault(slot, damage, caller));
    }

    fn fault(self, slot: Slot, (kind, offset): Damage, caller: Caller) -> Fault {
        let mut fault =
            Fault { cache: Some(*self.name()), offset, ..Fault::new::<P>(kind, 0, caller) };
        slot.annotate(&mut fault);
        slot.dump(&mut fault);
        fault
    }
}

impl<P: Platform> Caches<P> {
    pub(super) fn new_history(&self, caller: Caller) -> History {
        History {
            allocated: Some(Site::here::<P>(caller)),
            freed: None,
            serial: self.serial.fetch_add(1, Relaxed),
        }
    }

    /// Works out what `address` is, given that it is no object of `freed_to` (or, for `None`, of
    /// any size class), and reports the attempt to free it.
    #[cold]
    pub(crate) fn refuse(&self, address: usize, freed_to: Option<CacheRef<'_, P>>, caller: Caller) {
        let mut fault = Fault::new::<P>(FaultKind::ForeignPointer, address, caller);
        // The list's lock keeps the pool alive, unless its cache was already being destroyed.
        let list = self.list.lock();
        let listed = |pool: &NonNull<Pool<P>>| {
            list.iter().any(|cache| ptr::eq(&cache.own_pool, pool.as_ptr()))
        };
        // SAFETY: a listed pool is live.
        let owner = slab::locate(self.pages, address)
            .filter(listed)
            .and_then(|pool| unsafe { CacheRef::owning(pool) });
        if let Some(owner) = owner
            && let left = owner.padding.map_or(0, Padding::left)
            && let Some(place) =
                owner.own_pool.place_of(address + left).or_else(|| owner.own_pool.place_of(address))
        {
            fault.offset = address.wrapping_sub(place.object.addr().get()) as isize;
            fault.kind =
                if fault.offset == 0 { FaultKind::WrongCache } else { FaultKind::InteriorPointer };
            (fault.cache, fault.address, fault.bytes) =
                (Some(*owner.name()), place.object.addr().get(), owner.bytes);
            if let Some(padding) = owner.padding {
                // SAFETY: it starts one of that cache's slots.
                let slot = unsafe { Slot::new(padding, place.object) };
                slot.annotate(&mut fault);
                slot.dump(&mut fault);
            }
        }
        drop(list);
        if fault.cache.is_none() {
            self.explain_guarded_free(&mut fault);
        }
        if fault.kind != FaultKind::DoubleFree {
            fault.freed_to = freed_to
                .map(|cache| *cache.name())
                .filter(|&name| Some(name) != fault.cache || fault.offset == 0);
        }
        P::report(&fault);
    }
}

impl Padding {
    pub(in crate::cache) fn hooks<P: Platform>() -> Hooks<P> {
        /// # Safety
        ///
        /// `object` starts a slot of `pool`, which is a padded cache's.
        unsafe fn slot<P: Platform>(
            pool: &Pool<P>,
            object: NonNull<u8>,
        ) -> (CacheRef<'_, P>, Slot) {
            // SAFETY: by the contract.
            unsafe {
                let cache = CacheRef::new(NonNull::from(pool).cast());
                (cache, cache.slot(object))
            }
        }
        Hooks {
            // SAFETY: a pool calls its hooks with its own objects.
            prepare: |pool, object| unsafe { slot(pool, object) }.1.prepare(),
            is_intact: |pool, object| {
                // SAFETY: as above.
                let (cache, slot) = unsafe { slot(pool, object) };
                // One that is set aside has been reported, and is here only because its cache is
                // being destroyed.
                let checked = if slot.state() == Some(State::SetAside) {
                    Ok(())
                } else {
                    slot.check_untouched()
                };
                checked.map_err(|damage| cache.report(slot, damage, None)).is_ok()
            },
            // SAFETY: as above.
            annotate: |pool, object, fault| unsafe { slot(pool, object) }.1.annotate(fault),
        }
    }
}
