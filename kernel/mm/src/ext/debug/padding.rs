//! What surrounds a debugged object in its slab.
//!
//! ```text
//! | left red zone | object : rounding | right red zone | record | history : checksum |
//! ```
//!
//! The *rounding* is what kmalloc gave beyond the request, and is red zone too. The slab's free
//! pointer moves into the record, so a free object is poison from end to end. Each left red zone is
//! the tail of the slot before, so alignment costs one gap for each slab and not for each object.

use core::cell::UnsafeCell;
use core::mem::offset_of;
use core::ops::Range;
use core::ptr::NonNull;
use core::slice;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};

use super::DebugFlags;
use super::history::{History, State, StoredHistory};
use super::patterns::{Damage, Patterns, RED_ZONE_BYTES};
use crate::base::fault::Caller;
use crate::cache::MAX_ALIGN;
use crate::slab::SlotLayout;
use crate::{Fault, FaultKind, Name, POISON_FREE, Platform, RED_ZONE};

#[repr(C)]
struct SlotRecord {
    /// The [`State`], mixed with the object's address so that stray bytes are not a valid state.
    /// It is first, so that an overflow which passes the red zone overwrites it before anything else.
    state: AtomicUsize,
    free_pointer: UnsafeCell<u64>,
    requested: AtomicU32,
    checksum: AtomicU32,
}

/// The checks that one cache has, and the layout that they give its slots.
#[derive(Clone, Copy)]
pub(crate) struct Checks {
    flags: DebugFlags,
    /// The size of an object.
    bytes: usize,
    /// The size of the left red zone.
    left: usize,
    record_offset: usize,
}

impl Checks {
    pub(crate) const NONE: Self = Self::new(DebugFlags::empty(), 0, 1);

    pub(super) const fn new(flags: DebugFlags, bytes: usize, align: usize) -> Self {
        let red = if flags.contains(DebugFlags::RED_ZONES) { RED_ZONE_BYTES } else { 0 };
        // At the greatest alignment an object starts its slab, and nothing fits before it.
        let left = if align == MAX_ALIGN { 0 } else { red };
        let record_offset = bytes.next_multiple_of(align_of::<SlotRecord>()) + red;
        Self { flags, bytes, left, record_offset }
    }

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

    #[inline]
    pub(super) fn is_padded(&self) -> bool {
        self.is_enabled() && !self.uses_guard_pages()
    }

    /// The layout of a slot, if it has padding.
    pub(crate) fn slot_layout(&self) -> Option<SlotLayout> {
        let history = self.flags.contains(DebugFlags::TRACK).then_some(size_of::<StoredHistory>());
        self.is_padded().then_some(SlotLayout {
            bytes: self.record_offset + size_of::<SlotRecord>() + history.unwrap_or(0) + self.left,
            align: align_of::<SlotRecord>(),
            lead: self.left,
            link_offset: self.record_offset + offset_of!(SlotRecord, free_pointer),
        })
    }

    /// The slot of `object`, if it has padding.
    ///
    /// # Safety
    ///
    /// `object` starts a slot in a slab that has these checks, and that is not released meanwhile.
    #[inline]
    pub(super) unsafe fn slot(&self, object: NonNull<u8>) -> Option<Slot<'_>> {
        self.is_padded().then_some(Slot { checks: self, object })
    }
}

/// A debugged object.
///
/// # Invariants
///
/// `object` starts a slot that has the padding of `checks`, in a slab that outlives the value. Its
/// patterns are used only by whoever holds the object, or has [changed its state](Self::change_state).
#[derive(Clone, Copy)]
pub(super) struct Slot<'a> {
    checks: &'a Checks,
    object: NonNull<u8>,
}

impl Slot<'_> {
    fn has(self, check: DebugFlags) -> bool {
        self.checks.flags.contains(check)
    }

    fn record(&self) -> &SlotRecord {
        // SAFETY: the record is inside the slot.
        unsafe { self.object.add(self.checks.record_offset).cast().as_ref() }
    }

    fn encode(self, state: State) -> usize {
        self.object.addr().get().rotate_left(17)
            ^ 0x7175_6172_7279_2100_u64 as usize
            ^ state as usize
    }

    /// `None` if the record has been overwritten.
    pub(super) fn state(self) -> Option<State> {
        let word = self.record().state.load(Acquire);
        use State::*;
        [Free, FreeConstructed, InUse, Deferred, Busy, Validating, SetAside]
            .into_iter()
            .find(|&state| self.encode(state) == word)
    }

    pub(super) fn set_state(self, state: State) {
        self.record().state.store(self.encode(state), Release);
    }

    /// Changes the state to `new` if it is one of `old`, and returns the state that it found. Of two
    /// racing frees, only one finds the object in use.
    pub(super) fn change_state(self, old: &[State], new: State) -> Option<State> {
        loop {
            let found = self.state()?;
            let (from, to) = (self.encode(found), self.encode(new));
            if found == State::Validating {
                core::hint::spin_loop();
            } else if !old.contains(&found)
                || self.record().state.compare_exchange(from, to, AcqRel, Acquire).is_ok()
            {
                return Some(found);
            }
        }
    }

    /// The bytes that the object's last user asked for.
    pub(super) fn requested(self) -> usize {
        (self.record().requested.load(Relaxed) as usize).min(self.checks.bytes)
    }

    /// Moves the start of the right red zone.
    pub(super) fn set_requested(self, bytes: usize) {
        self.record().requested.store(bytes as u32, Relaxed);
        self.fill_if(DebugFlags::RED_ZONES, bytes..self.checks.bytes, RED_ZONE);
    }

    /// Where the history is kept, if the cache tracks its objects.
    pub(super) fn stored_history(&self) -> Option<&StoredHistory> {
        let offset = self.checks.record_offset + size_of::<SlotRecord>();
        // SAFETY: a slot that tracks has room for one after the record.
        self.has(DebugFlags::TRACK).then(|| unsafe { self.object.add(offset).cast().as_ref() })
    }

    /// The history. It is empty if it is not kept, or has been overwritten.
    pub(super) fn history(self) -> History {
        self.stored_history().and_then(StoredHistory::get).unwrap_or_default()
    }

    /// Fills those offsets of the object with `byte`, if the cache has `check`.
    fn fill_if(self, check: DebugFlags, offsets: Range<usize>, byte: u8) {
        if self.has(check) {
            // SAFETY: callers stay inside the object, which is theirs.
            unsafe { self.object.add(offsets.start).write_bytes(byte, offsets.len()) };
        }
    }

    /// Fills the whole object with `byte`, if the cache poisons its objects.
    pub(super) fn poison_with(self, byte: u8) {
        self.fill_if(DebugFlags::POISON, 0..self.checks.bytes, byte);
    }

    fn checksum(self) -> u32 {
        // A constructed object may have padding that was never written, so its bytes are read with
        // volatile loads.
        // SAFETY: the bytes are inside the object.
        let bytes =
            (0..self.checks.bytes).map(|offset| unsafe { self.object.add(offset).read_volatile() });
        bytes.fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
    }

    /// Sets up a slot of a new slab.
    pub(super) fn init(self) {
        let Checks { bytes, left, record_offset, .. } = *self.checks;
        // SAFETY: that is inside the slot, which is the caller's.
        unsafe { self.object.sub(left).write_bytes(RED_ZONE, left + record_offset) };
        self.stored_history().inspect(|stored| stored.set(History::default()));
        self.set_requested(bytes);
        self.mark_free();
    }

    /// Poisons an object that is not constructed.
    pub(super) fn mark_free(self) {
        self.poison_with(POISON_FREE);
        self.set_state(State::Free);
    }

    /// Records the checksum of an object that stays constructed.
    pub(super) fn mark_free_constructed(self) {
        if self.has(DebugFlags::POISON) {
            self.record().checksum.store(self.checksum(), Relaxed);
        }
        self.set_state(State::FreeConstructed);
    }

    /// The patterns that the object has in `state`. If that is unknown, they are only the red zones
    /// that it always has.
    pub(super) fn patterns(self, state: Option<State>) -> Patterns {
        let Checks { bytes, left, record_offset, .. } = *self.checks;
        let bytes = if state == Some(State::InUse) { self.requested() } else { bytes };
        let right = if self.has(DebugFlags::RED_ZONES) { record_offset - bytes } else { 0 };
        let is_poisoned = state == Some(State::Free) && self.has(DebugFlags::POISON);
        let poison = is_poisoned.then_some(POISON_FREE);
        Patterns { object: self.object.as_ptr(), left, bytes, right, poison }
    }

    /// The first damage to the patterns, the checksum or the record of an object that was in `state`.
    pub(super) fn find_damage(self, state: Option<State>) -> Option<Damage> {
        let has_checksum = state == Some(State::FreeConstructed) && self.has(DebugFlags::POISON);
        if has_checksum && self.record().checksum.load(Relaxed) != self.checksum() {
            return Some((FaultKind::UseAfterFree, 0));
        }
        let in_record = (FaultKind::Overflow, self.checks.record_offset as isize);
        // SAFETY: by the invariants.
        let in_patterns = unsafe { self.patterns(state).find_damage() };
        in_patterns.or_else(|| self.state().is_none().then_some(in_record))
    }

    /// The report of a mistake with this object.
    #[cold]
    pub(super) fn fault<P: Platform>(self, cache: Name, damage: Damage, caller: Caller) -> Fault {
        let mut fault = Fault::new::<P>(damage.0, 0, caller);
        (fault.cache, fault.offset) = (Some(cache), damage.1);
        self.annotate(&mut fault);
        fault
    }

    /// Adds the object's size and history to a report, and the bytes around its offset if it has none.
    pub(super) fn annotate(self, fault: &mut Fault) {
        let (history, Checks { left, record_offset, .. }) = (self.history(), *self.checks);
        (fault.address, fault.bytes) = (self.object.addr().get(), self.requested());
        (fault.allocated, fault.freed) = (history.allocated, history.freed);
        if fault.dump.is_none() {
            let start = self.object.as_ptr().wrapping_sub(left);
            // SAFETY: `init` filled everything from the left red zone to the record.
            let bytes = unsafe { slice::from_raw_parts(start, left + record_offset) };
            fault.dump(-(left as isize), bytes);
        }
    }
}
