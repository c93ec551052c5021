//! Switching from one stack to another.

use core::arch::naked_asm;

/// A suspended flow of control: a stack pointer, with the saved registers lying above it.
#[repr(transparent)]
pub struct Context(usize);

impl Context {
    pub const EMPTY: Self = Self(0);

    /// A context that starts at `entry` on an empty stack.
    ///
    /// # Safety
    /// `stack_top` is the 16-byte-aligned end of an unused stack.
    pub unsafe fn new(stack_top: *mut u8, entry: extern "C" fn() -> !) -> Self {
        // What `switch` pops: six registers, then where to go. The zeroes in `rbp` and in
        // `entry`'s own return address end a backtrace.
        let words = [0, 0, 0, 0, 0, 0, entry as usize, 0];
        let start = stack_top.cast::<[usize; 8]>().wrapping_sub(1);
        // SAFETY: the caller gave us the stack.
        unsafe { start.write(words) };
        Self(start.addr())
    }
}

/// Suspends the caller into `from` and resumes `to`. To the compiler it is an ordinary call, so
/// only the registers that a callee must preserve need saving.
///
/// # Safety
/// Interrupts are masked, `from` is writable, and `to` is suspended and resumed by nobody else.
#[unsafe(naked)]
pub unsafe extern "C" fn switch(from: *mut Context, to: *const Context) {
    naked_asm!(
        ".irp name, rbp,rbx,r12,r13,r14,r15",
        "  push \\name",
        ".endr",
        "mov [rdi], rsp",
        "mov rsp, [rsi]",
        ".irp name, r15,r14,r13,r12,rbx,rbp",
        "  pop \\name",
        ".endr",
        "ret",
    )
}
