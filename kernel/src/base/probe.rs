//! Reads that may fault.
//!
//! The read is the first instruction of a function of its own. When an exception arrives from
//! there, the handler resumes in a second function, which returns failure in its place.

use core::arch::naked_asm;

/// Returned in `rax` and `rdx`.
#[repr(C)]
struct Outcome {
    value: usize,
    succeeded: usize,
}

#[unsafe(naked)]
extern "C" fn attempt(address: usize) -> Outcome {
    naked_asm!("mov rax, [rdi]", "mov edx, 1", "ret")
}

#[unsafe(naked)]
extern "C" fn give_up() -> Outcome {
    naked_asm!("xor edx, edx", "ret")
}

/// The word at `address`, or `None` if reading it faults.
pub fn read_word(address: usize) -> Option<usize> {
    let outcome = attempt(address);
    (outcome.succeeded != 0).then_some(outcome.value)
}

/// If the fault at `rip` came from [`read_word`], moves `rip` so that it returns `None`.
pub(crate) fn recover(rip: &mut usize) -> bool {
    let is_probe = *rip == attempt as *const () as usize;
    if is_probe {
        *rip = give_up as *const () as usize;
    }
    is_probe
}
