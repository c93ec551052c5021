//! Memory accesses that may fault, and the exception table that turns such a fault into a result.
//!
//! Each access is the first instruction of a function of its own. If it faults and the fault cannot
//! be served, the exception handler resumes in the function's *fixup*, which returns a failure in
//! its place. Linux's `copy_to_user` works in the same way.

use core::arch::naked_asm;

/// Returned in `rax` and `rdx`.
#[repr(C)]
struct Loaded {
    value: usize,
    succeeded: usize,
}

#[unsafe(naked)]
extern "C" fn load(address: usize) -> Loaded {
    naked_asm!("mov rax, [rdi]", "mov edx, 1", "ret")
}

#[unsafe(naked)]
extern "C" fn load_fixup() -> Loaded {
    naked_asm!("xor edx, edx", "ret")
}

/// The arguments arrive in `rdi`, `rsi`, `rdx` and `rcx`. The third is unused, so that `bytes` is in
/// the register that `rep` counts down.
///
/// # Safety
/// As for [`copy`].
#[unsafe(naked)]
unsafe extern "C" fn move_bytes(to: *mut u8, from: *const u8, _: usize, bytes: usize) -> usize {
    naked_asm!("rep movsb", "xor eax, eax", "ret")
}

#[unsafe(naked)]
extern "C" fn move_bytes_fixup() -> usize {
    naked_asm!("mov rax, rcx", "ret")
}

/// The word at `address`, or `None` if reading it faults.
pub fn read_word(address: usize) -> Option<usize> {
    let loaded = load(address);
    (loaded.succeeded != 0).then_some(loaded.value)
}

/// Copies `bytes` bytes upwards until one faults, and returns how many were not copied.
///
/// # Safety
/// The caller may write whatever is mapped at `to`, and read whatever is mapped at `from`.
pub(crate) unsafe fn copy(to: *mut u8, from: *const u8, bytes: usize) -> usize {
    // SAFETY: by the contract.
    unsafe { move_bytes(to, from, 0, bytes) }
}

/// Looks the faulting instruction up in the exception table, and returns its fixup. A copy has one
/// only for a fault in an address space: a fault in the kernel's own buffer is the caller's bug.
pub(crate) fn fixup(rip: usize, is_in_space: bool) -> Option<usize> {
    let fixup = match rip as *const () {
        at if at == load as *const () => load_fixup as *const (),
        at if at == move_bytes as *const () && is_in_space => move_bytes_fixup as *const (),
        _ => return None,
    };
    Some(fixup as usize)
}
