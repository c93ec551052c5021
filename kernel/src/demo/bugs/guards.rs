//! Mistakes that guard pages stop at the very instruction. Each costs the task that makes it.

use core::ptr::{self, NonNull};

use quarry_mm::FaultKind;
use quarry_mm::cache::debug::DebugFlags;

use super::victim::{OBJECT_BYTES, Victim};
use super::{Bug, STRAY_BYTE, caught};
use crate::demo::Error;
use crate::memory::reclaim;
use crate::task::{self, Signal};

pub(super) const BUGS: &[Bug] = &[
    Bug::new("guard-overflow", "write past the end of an object that has guard pages", overrun),
    Bug::new("guard-use-after-free", "read such an object after freeing it", read_after_free),
];

/// Starts a task, calls `prepare`, and then lets the task give `object` to `access`, from which it
/// should not return. Starting a task may reclaim, and that would end a freed object's quarantine.
/// So nothing allocates between `prepare` and the access.
fn in_doomed_task(
    object: NonNull<u8>,
    prepare: impl FnOnce(),
    access: fn(*mut u8),
) -> Result<(), Error> {
    static PREPARED: Signal = Signal::new();
    let address = object.expose_provenance().get();
    let doomed = task::spawn("careless", move || {
        PREPARED.wait();
        access(ptr::with_exposed_provenance_mut(address))
    });
    prepare();
    let doomed = doomed.map_err(Error::new)?;
    PREPARED.raise();
    match doomed.join() {
        Some(()) => Err(Error::new("the access did not fault")),
        None => Ok(()),
    }
}

fn overrun() -> Result<(), Error> {
    fn fill_one_too_many(object: *mut u8) {
        for index in 0..=OBJECT_BYTES {
            // SAFETY: the one byte outside the object is unmapped, so writing it changes nothing.
            unsafe { object.add(index).write_volatile(STRAY_BYTE) };
        }
    }
    let victim = Victim::with_checks(DebugFlags::GUARD_PAGES)?;
    let object = victim.alloc(OBJECT_BYTES)?;
    let ended = in_doomed_task(object, || {}, fill_one_too_many);
    // SAFETY: it is ours.
    unsafe { victim.free(object) };
    ended.and_then(|()| caught(FaultKind::Overflow, object, OBJECT_BYTES as isize))
}

fn read_after_free() -> Result<(), Error> {
    fn read_stale_field(object: *mut u8) {
        // SAFETY: the object is unmapped and its addresses are in quarantine, so the read faults.
        unsafe { object.add(20).read_volatile() };
    }
    let victim = Victim::with_checks(DebugFlags::GUARD_PAGES)?;
    let object = victim.alloc(OBJECT_BYTES)?;
    // SAFETY: it is ours.
    let free = || unsafe { victim.free(object) };
    reclaim::paused(|| in_doomed_task(object, free, read_stale_field))?;
    caught(FaultKind::UseAfterFree, object, 20)
}
