//! Masking interrupts: three instructions in, two out. Every lock does it, but [a hit](super::hit)
//! does not.

use core::arch::asm;
use core::marker::PhantomData;

use x86_64::instructions::interrupts;

#[cfg(feature = "meter")]
use super::meter::{self, UNMASKED};

/// Masks interrupts and returns the flags to give to [`restore`].
#[inline(always)]
pub fn mask() -> usize {
    let flags;
    // SAFETY: masking breaks no invariant. Without `nomem`, the compiler keeps memory
    // accesses on their side of it.
    unsafe { asm!("pushfq", "pop {}", "cli", out(reg) flags, options(preserves_flags)) };
    #[cfg(feature = "meter")]
    meter::begin(flags);
    flags
}

/// Puts the interrupt flag back as it was.
///
/// # Safety
/// `flags` comes from [`mask`], and nothing still relies on that call's masking.
#[inline(always)]
pub unsafe fn restore(flags: usize) {
    #[cfg(feature = "meter")]
    meter::end(flags);
    // SAFETY: the caller vouches for the flags.
    unsafe { asm!("push {}", "popfq", in(reg) flags) };
}

/// Whether this CPU takes interrupts. It never does inside a handler.
#[inline(always)]
pub fn enabled() -> bool {
    interrupts::are_enabled()
}

/// With interrupts masked, sleeps until one has been handled. `sti` takes effect one
/// instruction late, so none can slip in between the caller's last check and the `hlt`.
pub(crate) fn wait() {
    #[cfg(feature = "meter")]
    meter::end(UNMASKED);
    // SAFETY: callers hold no lock, so any handler may run.
    unsafe { asm!("sti", "hlt", "cli") };
    #[cfg(feature = "meter")]
    meter::begin(UNMASKED);
}

/// With interrupts masked and no lock held, handles any that are waiting.
pub(crate) fn take_pending() {
    enable();
    mask();
}

/// Unmasks interrupts for code that did not mask them itself, such as a new task.
pub(crate) fn enable() {
    #[cfg(feature = "meter")]
    meter::end(UNMASKED);
    interrupts::enable();
}

/// Keeps interrupts masked, and so the task on its CPU, until dropped. Drop nested guards in
/// reverse order.
pub struct Masked {
    flags: usize,
    _stays_on_cpu: PhantomData<*const ()>,
}

impl Masked {
    /// Masks interrupts.
    #[inline(always)]
    pub fn new() -> Self {
        Self { flags: mask(), _stays_on_cpu: PhantomData }
    }
}

impl Default for Masked {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for Masked {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the flags came from `mask`, and this guard was what relied on it.
        unsafe { restore(self.flags) };
    }
}
