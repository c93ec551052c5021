//! When padded objects are checked, and what happens to those that fail.
//!
//! Each method does nothing for a cache whose objects are not padded.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use super::history::History;
use super::padding::{Damage, Padding, Slot, State};
use super::rules::DebugFlags;
use crate::base::fault::Caller;
use crate::cache::{CacheRef, Request};
use crate::slab::SlotLayout;
use crate::{Fault, FaultKind, Name, Platform, Site};

/// The checks that one cache has.
#[derive(Clone, Copy)]
pub(crate) struct Checks {
    pub(super) flags: DebugFlags,
    /// It is `None` if there are no checks, or if the objects are between guard pages.
    pub(super) padding: Option<Padding>,
}

impl Checks {
    pub(crate) const NONE: Self = Self { flags: DebugFlags::empty(), padding: None };

    pub(crate) fn flags(&self) -> DebugFlags {
        self.flags
    }

    #[inline]
    pub(crate) fn is_enabled(&self) -> bool {
        !self.flags.is_empty()
    }

    #[inline]
    pub(crate) fn uses_guard_pages(&self) -> bool {
        self.flags.contains(DebugFlags::GUARD_PAGES)
    }

    /// The layout of a slot with its padding.
    pub(crate) fn slot_layout(&self) -> Option<SlotLayout> {
        self.padding.map(Padding::slot_layout)
    }

    /// # Safety
    ///
    /// `object` starts a slot in a slab that has these checks, and that is not released meanwhile.
    #[inline]
    pub(super) unsafe fn slot(&self, object: NonNull<u8>) -> Option<Slot> {
        // SAFETY: by the contract.
        self.padding.map(|padding| unsafe { Slot::new(padding, object) })
    }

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
        let slots = objects.map_while(|object| unsafe { self.slot(object) });
        // An object that is set aside has been reported. It is here because its cache is destroyed.
        let mut unreported = slots.filter(|slot| slot.state() != Some(State::SetAside));
        let damaged =
            unreported.find_map(|slot| Some((slot, slot.check_free(slot.state()).err()?)));
        damaged
            .inspect(|&(slot, damage)| P::report(&fault::<P>(cache, slot, damage, None)))
            .is_none()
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
        let checked = slot.check_free(state).map(|()| slot.unpoison(state));
        checked.map_err(|damage| set_aside(cache, slot, damage, caller)).is_ok()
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
        if self.flags.contains(DebugFlags::TRACK) {
            slot.set_history(cache.caches.debug.new_history(request.caller));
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
        self.padding.is_none_or(|padding| unsafe { free_padded(cache, padding, object, caller) })
    }

    /// Records that `object` now waits for its readers. Returns false if it is not one of `cache`'s that
    /// is in use, so that a second free is refused before the value is dropped twice.
    #[cfg_attr(not(feature = "deferred"), expect(dead_code))]
    pub(crate) fn on_defer<P: Platform>(
        &self,
        cache: CacheRef<'_, P>,
        object: NonNull<u8>,
    ) -> bool {
        let address = object.addr().get();
        let Some(padding) = self.padding else {
            return !self.uses_guard_pages() || cache.caches.debug.defer_guarded(cache, address);
        };
        cache.own_pool.position_of(address).is_some_and(|position| position.offset == 0)
            // SAFETY: it starts one of this cache's slots. A damaged record is reported at its release.
            && unsafe { Slot::new(padding, object) }
                .change_state(&[State::InUse], State::Deferred)
                .is_none_or(|state| state == State::InUse)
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
        let resized = slot.check_red_zones(slot.requested()).map(|()| slot.set_requested(bytes));
        slot.set_state(State::InUse);
        resized.is_ok()
    }

    /// Whether `object` has been set aside, and where it was last allocated.
    ///
    /// # Safety
    ///
    /// As for [`slot`](Self::slot).
    pub(crate) unsafe fn record_of(&self, object: NonNull<u8>) -> (bool, Option<Site>) {
        // SAFETY: by the contract.
        let Some(slot) = (unsafe { self.slot(object) }) else { return (false, None) };
        (slot.state() == Some(State::SetAside), slot.history().and_then(|it| it.allocated))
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
    #[cfg_attr(not(feature = "moving"), expect(dead_code))]
    pub(crate) unsafe fn copy_history(&self, old: NonNull<u8>, new: NonNull<u8>) {
        // SAFETY: by the contract.
        let Some((old, new)) = (unsafe { self.slot(old).zip(self.slot(new)) }) else { return };
        new.set_history(old.history().unwrap_or_default());
    }
}

/// # Safety
///
/// As for [`Checks::on_free`], and `padding` is that of `cache`.
#[inline(never)]
unsafe fn free_padded<P: Platform>(
    cache: CacheRef<'_, P>,
    padding: Padding,
    object: NonNull<u8>,
    caller: Caller,
) -> bool {
    let address = object.addr().get();
    if cache.own_pool.position_of(address).is_none_or(|position| position.offset != 0) {
        cache.caches.report_bad_free(address, Some(cache), caller);
        return false;
    }
    // SAFETY: it starts one of this cache's slots.
    let slot = unsafe { Slot::new(padding, object) };
    // A record with no valid state has been overwritten, which the red zones' check reports.
    let may_be_freed = [State::InUse, State::Deferred];
    if slot.change_state(&may_be_freed, State::Busy).is_some_and(|it| !may_be_freed.contains(&it)) {
        P::report(&fault::<P>(*cache.name(), slot, (FaultKind::DoubleFree, 0), caller));
        return false;
    }
    if let Err(damage) = slot.check_red_zones(slot.requested()) {
        set_aside(cache, slot, damage, caller);
        return false;
    }
    if let Some(history) = slot.history() {
        slot.set_history(History { freed: Some(Site::here::<P>(caller)), ..history });
    }
    if cache.lifecycle.is_some() {
        slot.mark_free_constructed()
    } else {
        slot.mark_free()
    }
    true
}

/// The report of any damage to an object, free or in use, whose patterns are then written again. The
/// caller has locked its slab.
pub(super) fn validate<P: Platform>(cache: Name, slot: Slot) -> Option<Fault> {
    let at_rest = [State::Free, State::FreeConstructed, State::InUse];
    let state = slot.change_state(&at_rest, State::Validating);
    let checked = match state {
        Some(State::Free | State::FreeConstructed) => slot.check_free(state),
        Some(State::InUse) | None => slot.check_red_zones(slot.requested()),
        Some(_) => return None,
    };
    let fault = checked.err().map(|damage| fault::<P>(cache, slot, damage, None));
    if let Some(state) = state {
        fault.iter().for_each(|_| slot.repair(state));
        slot.set_state(state);
    }
    fault
}

/// Reports a damaged object, and keeps it out of use for as long as the cache exists. Whatever
/// damaged it may do so again.
#[cold]
fn set_aside<P: Platform>(cache: CacheRef<'_, P>, slot: Slot, damage: Damage, caller: Caller) {
    let fault = fault::<P>(*cache.name(), slot, damage, caller);
    slot.set_state(State::SetAside);
    cache.set_aside.fetch_add(1, Relaxed);
    P::report(&fault);
}

#[cold]
fn fault<P: Platform>(cache: Name, slot: Slot, (kind, offset): Damage, caller: Caller) -> Fault {
    let mut fault = Fault { cache: Some(cache), offset, ..Fault::new::<P>(kind, 0, caller) };
    slot.annotate(&mut fault);
    fault
}
