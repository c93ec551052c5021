//! Mistakes that guard pages stop at the very instruction. Each costs the task that makes it.

use core::ptr::{self, NonNull};

use quarry_mm::FaultKind;
use quarry_mm::cache::debug::DebugFlags;

use super::victim::{OBJECT_BYTES, Victim};
use super::{Bug, STRAY_BYTE, caught};
use crate::demo::Error;
use crate::task;

pub(super) const BUGS: &[Bug] = &[
    Bug::new("guard-overflow", "write past the end of an object that has guard pages", overrun),
    Bug::new("guard-use-after-free", "read such an object after freeing it", read_after_free),
];

/// Gives `object` to `access` in a new task, which should not live to return.
fn in_doomed_task(object: NonNull<u8>, access: fn(*mut u8)) -> Result<(), Error> {
    let address = object.expose_provenance().get();
    let doomed = task::spawn("careless", move || access(ptr::with_exposed_provenance_mut(address)));
    match doomed.map_err(Error::new)?.join() {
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
    let ended = in_doomed_task(object, fill_one_too_many);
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
    unsafe { victim.free(object) };
    in_doomed_task(object, read_stale_field)?;
    caught(FaultKind::UseAfterFree, object, 20)
}
