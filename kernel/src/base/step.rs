//! Running code one instruction at a time, so that a test can interrupt it at each in turn.
//!
//! While the trap flag is set, the CPU raises the debug exception after every instruction.

use core::arch::asm;
use core::ops::ControlFlow;
use core::ptr::null_mut;
use core::sync::atomic::{AtomicPtr, Ordering};

use x86_64::registers::rflags::RFlags;

const TRAP_FLAG: usize = RFlags::TRAP_FLAG.bits() as usize;

type Hook<'a> = &'a (dyn Fn() -> ControlFlow<()> + Sync);

static HOOK: AtomicPtr<Hook> = AtomicPtr::new(null_mut());

/// Runs `body`, and calls `hook` after each of its instructions until that says to stop. The hook
/// is an exception handler, so it runs even inside locks and hits, and must not allocate.
///
/// # Safety
/// `body` returns, and does not wait: the flag would follow it into other tasks.
///
/// # Panics
/// If another task is being stepped.
pub unsafe fn through<R>(hook: Hook, body: impl FnOnce() -> R) -> R {
    let pointer = (&raw const hook).cast_mut().cast();
    let claim = HOOK.compare_exchange(null_mut(), pointer, Ordering::AcqRel, Ordering::Relaxed);
    assert!(claim.is_ok(), "another task is being stepped");
    // SAFETY: there is a hook for as long as the flag is set.
    unsafe { asm!("pushfq", "or qword ptr [rsp], {}", "popfq", const TRAP_FLAG) };
    let result = body();
    // SAFETY: it only ends the traps.
    unsafe { asm!("pushfq", "and qword ptr [rsp], {}", "popfq", const !TRAP_FLAG as isize) };
    HOOK.store(null_mut(), Ordering::Release);
    result
}

/// Handles a debug exception from code that has these flags. False if nothing is being stepped.
pub(crate) fn handle(flags: &mut usize) -> bool {
    // SAFETY: only the stepped task traps, and it is inside `through`, which borrows the hook.
    let Some(hook) = (unsafe { HOOK.load(Ordering::Acquire).as_ref() }) else { return false };
    if hook().is_break() {
        *flags &= !TRAP_FLAG;
    }
    true
}
