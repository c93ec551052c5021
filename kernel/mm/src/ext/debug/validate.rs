//! Checking every red zone and all poison on demand.

use super::history::State;
use super::padding::Slot;
use super::records::{Memory, Record};
use crate::cache::Caches;
use crate::{CannotWait, Fault, Name, Platform};

impl<P: Platform> Caches<P> {
    /// Checks the red zones of everything that has them, and the poison of every free object, heap
    /// block and page, like Linux's `slabinfo -v`. Each damaged one goes to [`Platform::report`], and the
    /// result is how many there were. Other CPUs may allocate and free meanwhile.
    ///
    /// As in Linux, a damaged pattern is written again, so that one mistake gives one report. A free
    /// constructed object cannot be repaired, so it is reported until an allocation or reclaim sets it aside.
    pub fn validate(&self) -> Result<usize, CannotWait> {
        let reclaim = self.pages.reclaimer().lock_to_inspect()?;
        let mut count = self.pages.validate_free_pages();
        let report = &mut |fault: &Fault| {
            count += 1;
            P::report(fault);
        };
        self.for_each_padded(&reclaim, validate_slot::<P>, report);
        self.debug.for_each_record(validate_record, report);
        Ok(count)
    }
}

/// Checks and repairs an object, free or in use. The caller has locked its slab.
fn validate_slot<P: Platform>(cache: Name, slot: Slot) -> Option<Fault> {
    let at_rest = [State::Free, State::FreeConstructed, State::InUse];
    let state = slot.change_state(&at_rest, State::Validating);
    if state.is_some_and(|state| !at_rest.contains(&state)) {
        return None;
    }
    // An object whose state has been overwritten is checked as if it were in use.
    let damage = slot.find_damage(state.or(Some(State::InUse)));
    let fault = damage.map(|damage| slot.fault::<P>(cache, damage, None));
    if let Some(state) = state {
        // SAFETY: no allocation or free can start while the object is being validated.
        damage.inspect(|_| unsafe { slot.patterns(Some(state)).write() });
        slot.set_state(state);
    }
    fault
}

/// Checks and repairs a block or a guarded object. The caller has locked the table.
fn validate_record<P: Platform>(record: &Record<P>) -> Option<Fault> {
    let patterns = match record.memory {
        Memory::Block(_) | Memory::Guarded(..) if record.is_in_use() => record.red_zones(),
        Memory::Block(_) if record.state.get() == State::Free => record.patterns,
        _ => return None,
    };
    // SAFETY: in those states the memory has those patterns, and the lock keeps it so.
    unsafe { record.check(patterns, None).inspect(|_| patterns.write()) }
}
