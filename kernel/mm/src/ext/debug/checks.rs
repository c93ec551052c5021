//! When padded objects are checked, and what happens to those that fail.
//!
//! Each method does nothing for a cache whose objects are not padded.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use super::history::{History, State};
use super::padding::{Checks, Slot};
use super::patterns::Damage;
use crate::base::fault::Caller;
use crate::cache::{CacheRef, Request};
use crate::{Fault, FaultKind, Name, POISON_NEW, Platform, Site};

impl Checks {
    /// Writes the red zones, poison and records of a new slab.
    ///
    /// # Safety
    ///
    /// As for [`slot`](Self::slot), for each of `objects`. Nobody else is using them.
    #[inline]
    pub(crate) unsafe fn init_slab(&self, objects: impl Iterator<Item = NonNull<u8>>) {
        // SAFETY: by the contract.
        objects.map_while(|object| unsafe { self.slot(object) }).for_each(Slot::init);
    }

    /// Checks the free objects of a slab that is about to be released, and reports the first that
    /// is damaged. Returns whether none is.
    ///
    /// # Safety
    ///
    /// As for [`init_slab`](Self::init_slab).
    #[inline]
    pub(crate) unsafe fn verify_slab<P: Platform>(
        &self,
        cache: Name,
        objects: impl Iterator<Item = NonNull<u8>>,
    ) -> bool {
        // SAFETY: by the contract.
        for slot in objects.map_while(|object| unsafe { self.slot(object) }) {
            // An object that is set aside has been reported. It is here because its cache is destroyed.
            if slot.state() == Some(State::SetAside) {
                continue;
            }
            if let Some(damage) = slot.find_damage(slot.state()) {
                P::report(&slot.fault::<P>(cache, damage, None));
                return false;
            }
        }
        true
    }

    /// Checks that nothing has written to a free object, and removes its poison. A damaged object
    /// is reported and set aside, and the result is false.
    ///
    /// # Safety
    ///
    /// As for [`slot`](Self::slot). The object is free, and the caller has taken it.
    #[inline]
    pub(crate) unsafe fn verify_free<P: Platform>(
        &self,
        cache: CacheRef<'_, P>,
        object: NonNull<u8>,
        caller: Caller,
    ) -> bool {
        // SAFETY: by the contract.
        let Some(slot) = (unsafe { self.slot(object) }) else { return true };
        let state = slot.change_state(&[State::Free, State::FreeConstructed], State::Busy);
        let damage = slot.find_damage(state);
        match damage {
            Some(damage) => set_aside(cache, slot, damage, caller),
            None if state == Some(State::Free) => slot.poison_with(POISON_NEW),
            None => {}
        }
        damage.is_none()
    }

    /// Records that an object is now in use.
    ///
    /// # Safety
    ///
    /// As for [`verify_free`](Self::verify_free), which it has passed.
    #[inline]
    pub(crate) unsafe fn on_alloc<P: Platform>(
        &self,
        cache: CacheRef<'_, P>,
        object: NonNull<u8>,
        request: Request,
    ) {
        // SAFETY: by the contract.
        let Some(slot) = (unsafe { self.slot(object) }) else { return };
        slot.set_requested(request.bytes);
        if let Some(stored) = slot.stored_history() {
            stored.set(cache.caches.debug.new_history(request.caller));
        }
        slot.set_state(State::InUse);
    }

    /// Checks that `object` is one of `cache`'s that is in use and undamaged, and then records the
    /// free and poisons it. Anything else is reported, and the result is false.
    ///
    /// # Safety
    ///
    /// These are `cache`'s checks. If the object is one of its that is in use, the caller may free it.
    #[inline]
    pub(crate) unsafe fn on_free<P: Platform>(
        &self,
        cache: CacheRef<'_, P>,
        object: NonNull<u8>,
        caller: Caller,
    ) -> bool {
        // SAFETY: the contract is the same.
        !self.is_padded() || unsafe { free_padded(cache, object, caller) }
    }

    /// Records that `object` now waits for its readers. Returns false if it is not one of `cache`'s that
    /// is in use, so that a second free is refused before the value is dropped twice.
    #[cfg(feature = "deferred")]
    pub(crate) fn on_defer<P: Platform>(
        &self,
        cache: CacheRef<'_, P>,
        object: NonNull<u8>,
    ) -> bool {
        let state = if self.uses_guard_pages() {
            let table = cache.caches.debug.table.lock();
            let Some(record) = table.in_use(Some(cache), object) else { return false };
            Some(record.state.replace(State::Deferred))
        } else if self.is_padded() {
            let Some(slot) = slot_at(&cache, object) else { return false };
            slot.change_state(&[State::InUse], State::Deferred)
        } else {
            return true;
        };
        // A slot whose state has been overwritten is reported when the object is released.
        state.is_none_or(|state| state == State::InUse)
    }

    /// Poisons a free object that is no longer constructed, or whose constructor failed.
    ///
    /// # Safety
    ///
    /// As for [`verify_free`](Self::verify_free).
    #[inline]
    pub(crate) unsafe fn on_destruct(&self, object: NonNull<u8>) {
        // SAFETY: by the contract.
        unsafe { self.slot(object) }.into_iter().for_each(Slot::mark_free);
    }

    /// How many bytes the user of `object` asked for.
    ///
    /// # Safety
    ///
    /// As for [`slot`](Self::slot).
    #[inline]
    pub(crate) unsafe fn requested_bytes(&self, object: NonNull<u8>) -> Option<usize> {
        // SAFETY: by the contract.
        unsafe { self.slot(object) }.map(Slot::requested)
    }

    /// Moves the red zone of an object in use, so that its user has `bytes`. Returns false if the
    /// object must move instead. If it is damaged, freeing it then reports that.
    ///
    /// # Safety
    ///
    /// As for [`slot`](Self::slot), and the object is the caller's.
    #[inline]
    pub(crate) unsafe fn resize(&self, object: NonNull<u8>, bytes: usize) -> bool {
        // SAFETY: by the contract.
        let Some(slot) = (unsafe { self.slot(object) }) else { return !self.uses_guard_pages() };
        if slot.change_state(&[State::InUse], State::Busy) != Some(State::InUse) {
            return false;
        }
        let is_intact = slot.find_damage(Some(State::InUse)).is_none();
        if is_intact {
            slot.set_requested(bytes);
        }
        slot.set_state(State::InUse);
        is_intact
    }

    /// Whether `object` has been set aside, and where it was last allocated.
    ///
    /// # Safety
    ///
    /// As for [`slot`](Self::slot).
    pub(crate) unsafe fn record_of(&self, object: NonNull<u8>) -> (bool, Option<Site>) {
        // SAFETY: by the contract.
        let Some(slot) = (unsafe { self.slot(object) }) else { return (false, None) };
        (slot.state() == Some(State::SetAside), slot.history().allocated)
    }

    /// Adds the history of `object` to a report, and its bytes if the report has none.
    ///
    /// # Safety
    ///
    /// As for [`slot`](Self::slot).
    pub(crate) unsafe fn annotate(&self, object: NonNull<u8>, fault: &mut Fault) {
        // SAFETY: by the contract.
        unsafe { self.slot(object) }.inspect(|slot| slot.annotate(fault));
    }

    /// Gives `new` the history of `old`, so that a leak of a moved object names its first allocation.
    ///
    /// # Safety
    ///
    /// As for [`slot`](Self::slot), for both. `new` is the caller's.
    #[cfg(feature = "moving")]
    pub(crate) unsafe fn copy_history(&self, old: NonNull<u8>, new: NonNull<u8>) {
        // SAFETY: by the contract.
        let Some((old, new)) = (unsafe { self.slot(old).zip(self.slot(new)) }) else { return };
        new.stored_history().inspect(|stored| stored.set(old.history()));
    }
}

/// The slot of `object`, if that starts one of the padded slots of `cache`.
fn slot_at<'a, P: Platform>(cache: &'a CacheRef<'_, P>, object: NonNull<u8>) -> Option<Slot<'a>> {
    cache.own_pool.position_of(object.addr().get()).filter(|position| position.offset == 0)?;
    // SAFETY: it starts one of this cache's slots.
    unsafe { cache.checks().slot(object) }
}

/// # Safety
///
/// As for [`Checks::on_free`].
#[inline(never)]
unsafe fn free_padded<P: Platform>(
    cache: CacheRef<'_, P>,
    object: NonNull<u8>,
    caller: Caller,
) -> bool {
    let Some(slot) = slot_at(&cache, object) else {
        cache.caches.report_bad_free(object.addr().get(), Some(cache), caller);
        return false;
    };
    // A record with no valid state has been overwritten, which the search for damage reports.
    let may_be_freed = [State::InUse, State::Deferred];
    if slot.change_state(&may_be_freed, State::Busy).is_some_and(|it| !may_be_freed.contains(&it)) {
        P::report(&slot.fault::<P>(*cache.name(), (FaultKind::DoubleFree, 0), caller));
        return false;
    }
    if let Some(damage) = slot.find_damage(Some(State::InUse)) {
        set_aside(cache, slot, damage, caller);
        return false;
    }
    if let Some(stored) = slot.stored_history() {
        stored.set(History { freed: Some(Site::here::<P>(caller)), ..slot.history() });
    }
    match cache.lifecycle {
        Some(_) => slot.mark_free_constructed(),
        None => slot.mark_free(),
    }
    true
}

/// Reports a damaged object, and keeps it out of use for as long as the cache exists. Whatever
/// damaged it may do so again.
#[cold]
fn set_aside<P: Platform>(cache: CacheRef<'_, P>, slot: Slot, damage: Damage, caller: Caller) {
    let fault = slot.fault::<P>(*cache.name(), damage, caller);
    slot.set_state(State::SetAside);
    cache.set_aside.fetch_add(1, Relaxed);
    P::report(&fault);
}
