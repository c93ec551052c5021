//! What surrounds a debugged object in its slab.
//!
//! ```text
//! | left red zone | object : rounding | right red zone | record | history : checksum |
//! ```
//!
//! The *rounding* is what kmalloc gave beyond the request, and is red zone too. The slab's free
//! pointer moves into the record, so a free object is poison from end to end. Each left red zone is
//! the tail of the slot before, so alignment costs one gap for each slab and not for each object.

use core::ptr::NonNull;
use core::slice;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};

use super::history::{History, StoredHistory};
use super::rules::DebugFlags;
use crate::base::fault::first_difference;
use crate::cache::MAX_ALIGN;
use crate::slab::SlotLayout;
use crate::{Fault, FaultKind, POISON_FREE, POISON_NEW, RED_ZONE};

/// Wide enough to catch an index that is off by one, in an array of two-word elements.
pub(super) const RED_ZONE_BYTES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// Free, and not constructed.
    Free = 1,
    /// Free, and constructed: it cannot be poisoned, so it has a checksum.
    FreeConstructed,
    InUse,
    /// Freed by `free_deferred`, and waiting for its readers.
    Deferred,
    /// A CPU is allocating, resizing or freeing it, so its patterns may be half written.
    Busy,
    /// A CPU that has interrupts masked is checking it. Whoever wants to make it busy waits.
    Validating,
    /// Found damaged, and kept out of use.
    SetAside,
}

#[repr(C)]
struct Record {
    /// The [`State`], mixed with the object's address so that stray bytes are not a valid state.
    /// It is first, so that an overflow which passes the red zone overwrites it before anything else.
    state: AtomicUsize,
    free_pointer: u64,
    requested: AtomicU32,
    checksum: u32,
}

/// The layout of one cache's slots.
#[derive(Clone, Copy)]
pub(super) struct Padding {
    flags: DebugFlags,
    /// The size of the object.
    bytes: usize,
    /// The size of the left red zone.
    left: usize,
    record_offset: usize,
}

impl Padding {
    pub(super) fn new(bytes: usize, align: usize, flags: DebugFlags) -> Self {
        let red = if flags.contains(DebugFlags::RED_ZONES) { RED_ZONE_BYTES } else { 0 };
        // At the greatest alignment an object starts its slab, and nothing fits before it.
        let left = if align == MAX_ALIGN { 0 } else { red };
        Self {
            flags,
            bytes,
            left,
            record_offset: bytes.next_multiple_of(align_of::<Record>()) + red,
        }
    }

    pub(super) fn slot_layout(self) -> SlotLayout {
        let history = if self.tracks() { size_of::<StoredHistory>() } else { 0 };
        SlotLayout {
            bytes: self.record_offset + size_of::<Record>() + history + self.left,
            align: align_of::<Record>(),
            lead: self.left,
            link_offset: self.record_offset + core::mem::offset_of!(Record, free_pointer),
        }
    }

    fn tracks(self) -> bool {
        self.flags.contains(DebugFlags::TRACK)
    }
}

/// A debugged object.
///
/// # Invariants
///
/// `object` starts a slot that has this padding, in a slab that outlives the value. Its record is
/// changed only by whoever holds the object, or has [changed its state](Self::change_state).
#[derive(Clone, Copy)]
pub(super) struct Slot {
    padding: Padding,
    pub(super) object: NonNull<u8>,
}

/// The kind of damage, and the offset of the first bad byte from the object's start.
pub(super) type Damage = (FaultKind, isize);

impl Slot {
    /// # Safety
    ///
    /// The caller upholds the invariants.
    pub(super) unsafe fn new(padding: Padding, object: NonNull<u8>) -> Self {
        Self { padding, object }
    }

    fn record(self) -> *mut Record {
        self.object.as_ptr().wrapping_add(self.padding.record_offset).cast()
    }

    fn state_word(&self) -> &AtomicUsize {
        // SAFETY: the record is inside the slot.
        unsafe { &(*self.record()).state }
    }

    fn encode(self, state: State) -> usize {
        self.object.addr().get().rotate_left(17)
            ^ 0x7175_6172_7279_2100_u64 as usize
            ^ state as usize
    }

    /// `None` if the record has been overwritten.
    pub(super) fn state(self) -> Option<State> {
        let word = self.state_word().load(Acquire);
        use State::*;
        [Free, FreeConstructed, InUse, Deferred, Busy, Validating, SetAside]
            .into_iter()
            .find(|&state| self.encode(state) == word)
    }

    pub(super) fn set_state(self, state: State) {
        self.state_word().store(self.encode(state), Release);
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
                || self.state_word().compare_exchange(from, to, AcqRel, Acquire).is_ok()
            {
                return Some(found);
            }
        }
    }

    /// The bytes that the object's last user asked for.
    pub(super) fn requested(self) -> usize {
        // SAFETY: the record is inside the slot.
        (unsafe { &(*self.record()).requested }.load(Relaxed) as usize).min(self.padding.bytes)
    }

    fn stored(&self) -> Option<&StoredHistory> {
        // SAFETY: a slot that tracks has room for one after the record.
        self.padding.tracks().then(|| unsafe { &*self.record().add(1).cast() })
    }

    /// The history, if it is kept and has not been overwritten.
    pub(super) fn history(self) -> Option<History> {
        self.stored()?.get()
    }

    pub(super) fn set_history(self, history: History) {
        self.stored().inspect(|stored| stored.set(history));
    }

    fn bytes(&self, from: isize, to: usize) -> &[u8] {
        // SAFETY: callers stay between the left red zone and the record, which `init` filled.
        unsafe {
            slice::from_raw_parts(self.object.as_ptr().offset(from), (to as isize - from) as usize)
        }
    }

    fn fill(self, from: isize, to: usize, byte: u8) {
        // SAFETY: as in `bytes`; and the object is the caller's.
        unsafe { self.object.offset(from).write_bytes(byte, (to as isize - from) as usize) };
    }

    fn expect(self, from: isize, to: usize, byte: u8, kind: FaultKind) -> Result<(), Damage> {
        first_difference(self.bytes(from, to), byte)
            .map_or(Ok(()), |offset| Err((kind, from + offset as isize)))
    }

    fn checksum(self) -> u32 {
        // A constructed object may have padding that was never written, so its bytes are read with
        // volatile loads.
        // SAFETY: the bytes are inside the object.
        let bytes = (0..self.padding.bytes)
            .map(|offset| unsafe { self.object.add(offset).read_volatile() });
        bytes.fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
    }

    /// Sets up a slot of a new slab.
    pub(super) fn init(self) {
        self.fill(-(self.padding.left as isize), self.padding.record_offset, RED_ZONE);
        self.set_history(History::default());
        self.set_requested(self.padding.bytes);
        self.mark_free();
    }

    /// Poisons an object that is not constructed.
    pub(super) fn mark_free(self) {
        if self.padding.flags.contains(DebugFlags::POISON) {
            self.fill(0, self.padding.bytes, POISON_FREE);
        }
        self.set_state(State::Free);
    }

    /// Records the checksum of an object that stays constructed.
    pub(super) fn mark_free_constructed(self) {
        if self.padding.flags.contains(DebugFlags::POISON) {
            // SAFETY: the record is inside the slot, which is the caller's.
            unsafe { (*self.record()).checksum = self.checksum() };
        }
        self.set_state(State::FreeConstructed);
    }

    /// Replaces the poison, if it has any, of an object that is about to be handed out or constructed.
    pub(super) fn unpoison(self, state: Option<State>) {
        if self.padding.flags.contains(DebugFlags::POISON) && state == Some(State::Free) {
            self.fill(0, self.padding.bytes, POISON_NEW);
        }
    }

    /// Moves the start of the right red zone.
    pub(super) fn set_requested(self, bytes: usize) {
        // SAFETY: the record is inside the slot, which is the caller's.
        unsafe { &(*self.record()).requested }.store(bytes as u32, Relaxed);
        if self.padding.flags.contains(DebugFlags::RED_ZONES) {
            self.fill(bytes as isize, self.padding.bytes, RED_ZONE);
        }
    }

    /// Checks the red zones around the first `bytes` of the object.
    pub(super) fn check_red_zones(self, bytes: usize) -> Result<(), Damage> {
        if self.padding.flags.contains(DebugFlags::RED_ZONES) {
            self.expect(bytes as isize, self.padding.record_offset, RED_ZONE, FaultKind::Overflow)?;
            self.expect(-(self.padding.left as isize), 0, RED_ZONE, FaultKind::Underflow)?;
        }
        self.state().map(drop).ok_or((FaultKind::Overflow, self.padding.record_offset as isize))
    }

    /// Checks that nothing has touched an object that was free in `state`.
    pub(super) fn check_free(self, state: Option<State>) -> Result<(), Damage> {
        let poisoned = self.padding.flags.contains(DebugFlags::POISON);
        // SAFETY: the record is inside the slot.
        let recorded = || unsafe { (*self.record()).checksum };
        match state {
            Some(State::Free) if poisoned => {
                self.expect(0, self.padding.bytes, POISON_FREE, FaultKind::UseAfterFree)?
            }
            Some(State::FreeConstructed) if poisoned && recorded() != self.checksum() => {
                return Err((FaultKind::UseAfterFree, 0));
            }
            _ => {}
        }
        self.check_red_zones(self.padding.bytes)
    }

    /// Writes the red zones and the poison of an object in `state` again.
    pub(super) fn repair(self, state: State) {
        self.fill(-(self.padding.left as isize), 0, RED_ZONE);
        if self.padding.flags.contains(DebugFlags::RED_ZONES) {
            let end = if state == State::InUse { self.requested() } else { self.padding.bytes };
            self.fill(end as isize, self.padding.record_offset, RED_ZONE);
        }
        if state == State::Free && self.padding.flags.contains(DebugFlags::POISON) {
            self.fill(0, self.padding.bytes, POISON_FREE);
        }
    }

    /// Adds the object's size and history to a report, and the bytes around its offset if it has none.
    pub(super) fn annotate(self, fault: &mut Fault) {
        let history = self.history().unwrap_or_default();
        (fault.address, fault.bytes) = (self.object.addr().get(), self.requested());
        (fault.allocated, fault.freed) = (history.allocated, history.freed);
        if fault.dump.is_none() {
            let from = -(self.padding.left as isize);
            fault.dump(from, self.bytes(from, self.padding.record_offset));
        }
    }
}
