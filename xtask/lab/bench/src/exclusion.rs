//! What the kernel pays to keep interrupt handlers out of an allocator, paid in a process.
//!
//! Masking is the kernel's `pushfq`, `pop` and `push`, `popfq`. Its `cli` is left out, being
//! privileged, and on other processors masking costs nothing. A hit is one store that marks the
//! CPU busy and one that clears the mark. Interrupts that find it do the rest, and none come here.

use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::compiler_fence;

/// Tells the reader of a report what its times include.
pub const NOTE: &str = if cfg!(target_arch = "x86_64") {
    "Quarry pays for the kernel's busy mark, pushfq and popfq, but not for cli, which is privileged.\n\
     The other allocators pay nothing to keep interrupts out."
} else {
    "Quarry pays for the kernel's busy mark. On this processor nobody pays to mask interrupts."
};

thread_local! {
    static BUSY: Cell<bool> = const { Cell::new(false) };
}

/// Returns the flags to give to [`restore`].
#[inline]
pub fn mask() -> usize {
    cfg_select! {
        target_arch = "x86_64" => {
            let flags;
            // SAFETY: it only reads the flags.
            unsafe { std::arch::asm!("pushfq", "pop {}", out(reg) flags, options(preserves_flags)) };
            flags
        }
        _ => {
            compiler_fence(SeqCst);
            0
        }
    }
}

/// # Safety
///
/// `flags` comes from this thread's [`mask`].
#[inline]
pub unsafe fn restore(flags: usize) {
    cfg_select! {
        target_arch = "x86_64" => {
            // SAFETY: they are flags that this thread had.
            unsafe { std::arch::asm!("push {}", "popfq", in(reg) flags) };
        }
        _ => {
            let _ = flags;
            compiler_fence(SeqCst);
        }
    }
}

#[inline]
pub fn begin_hit() {
    set_busy(true);
    compiler_fence(SeqCst);
}

#[inline]
pub fn end_hit() {
    compiler_fence(SeqCst);
    set_busy(false);
}

/// The store is volatile, or the compiler would see that no handler reads the mark.
#[inline]
fn set_busy(is_busy: bool) {
    // SAFETY: the mark is this thread's.
    BUSY.with(|busy| unsafe { busy.as_ptr().write_volatile(is_busy) });
}
