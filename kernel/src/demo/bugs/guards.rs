//! Mistakes that guard pages stop at the very instruction. Each costs the task that makes it.

use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, Ordering::SeqCst};

use quarry_mm::cache::debug::DebugFlags;
use quarry_mm::{AllocFlags, FaultKind};

use super::victim::{OBJECT_BYTES, Victim};
use super::{Bug, STRAY_BYTE, caught};
use crate::demo::Error;
use crate::memory::reclaim;
use crate::task::{self, Signal};

pub(super) const BUGS: &[Bug] = &[
    Bug::new("guard-overflow", "write past the end of an object that has guard pages", overrun),
    Bug::new("guard-use-after-free", "read such an object after freeing it", read_after_free),
];

/// Starts a task, and has it give the object that `prepare` returns to `access`, from which it
/// should not return. Starting a task may reclaim, and that would end a freed object's quarantine.
/// So the task comes first, and nothing allocates between `prepare` and the access.
fn in_doomed_task(
    prepare: impl FnOnce() -> Result<NonNull<u8>, Error>,
    access: fn(*mut u8),
) -> Result<NonNull<u8>, Error> {
    static OBJECT: AtomicPtr<u8> = AtomicPtr::new(ptr::null_mut());
    static PREPARED: Signal = Signal::new();
    let doomed = task::spawn("careless", move || {
        PREPARED.wait();
        NonNull::new(OBJECT.swap(ptr::null_mut(), SeqCst)).map(|object| access(object.as_ptr()))
    });
    let doomed =
        doomed.map_err(|error| Error::new(format_args!("cannot start a task: {error}")))?;
    let object = prepare().inspect(|object| OBJECT.store(object.as_ptr(), SeqCst));
    PREPARED.raise();
    match doomed.join() {
        Some(Some(())) => Err(Error::new("the access did not fault")),
        _ => object,
    }
}

/// The task's stack may have taken the last ordinary frames, so this may use the reserve.
#[track_caller]
fn new_object(victim: &Victim) -> Result<NonNull<u8>, Error> {
    victim.alloc_with(OBJECT_BYTES, AllocFlags::ATOMIC)
}

fn overrun() -> Result<(), Error> {
    fn fill_one_too_many(object: *mut u8) {
        for index in 0..=OBJECT_BYTES {
            // SAFETY: the one byte outside the object is unmapped, so writing it changes nothing.
            unsafe { object.add(index).write_volatile(STRAY_BYTE) };
        }
    }
    let victim = Victim::with_checks(DebugFlags::GUARD_PAGES)?;
    let object = in_doomed_task(|| new_object(&victim), fill_one_too_many)?;
    // SAFETY: it is ours.
    unsafe { victim.free(object) };
    caught(FaultKind::Overflow, object, OBJECT_BYTES as isize)
}

fn read_after_free() -> Result<(), Error> {
    fn read_stale_field(object: *mut u8) {
        // SAFETY: the object is unmapped and its addresses are in quarantine, so the read faults.
        unsafe { object.add(20).read_volatile() };
    }
    let victim = Victim::with_checks(DebugFlags::GUARD_PAGES)?;
    // SAFETY: the object is ours.
    let freed_object = || new_object(&victim).inspect(|&object| unsafe { victim.free(object) });
    let object = reclaim::paused(|| in_doomed_task(freed_object, read_stale_field))?;
    caught(FaultKind::UseAfterFree, object, 20)
}
