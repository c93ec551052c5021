//! Backtraces from frame pointers, on x86_64, aarch64 and RISC-V.
//!
//! With `-C force-frame-pointers=yes`, each function stores a *frame record* on the stack: its caller's
//! frame pointer, and then its return address. So the records form a list, from the innermost call outwards.
//!
//! Every address that this module gives is inside a call instruction, and is an address in the kernel's
//! ELF file. `addr2line` and Quarry's runner can turn it into a file and line as it is.

use core::hint::black_box;
use core::{iter, ptr};

const WORD_BYTES: usize = size_of::<usize>();

/// RISC-V's frame pointer points at the end of the record, and the others point at its start.
const RECORD_OFFSET: usize =
    if cfg!(any(target_arch = "riscv32", target_arch = "riscv64")) { 2 * WORD_BYTES } else { 0 };

/// A record that is further than this above the last one is taken to be no record.
const MAX_FRAME_BYTES: usize = 64 * 1024;

/// Fills `frames` with the calls that led here, as far as they go. It fills nothing, and follows no
/// pointer, in a kernel that was built without frame pointers.
///
/// # Safety
///
/// The walk stops at a return address of zero, and at a frame pointer that is not within 64 KiB above
/// the last. So the value that the frame pointer had when this stack was entered is not an unmapped
/// address just above the stack. A kernel that cannot promise that calls [`walk`] with a read that may fail.
#[inline(never)]
pub unsafe fn capture(frames: &mut [usize]) {
    let here = registers();
    if has_frame_pointers(here) {
        // SAFETY: by the contract.
        unsafe { fill(frames, here) }
    }
}

/// As [`capture`], in an exception handler, for the code that had `stack_pointer` when it was
/// interrupted. The handler may be on another stack.
///
/// # Safety
///
/// As for [`capture`], for both stacks.
#[inline(never)]
pub(super) unsafe fn capture_interrupted(frames: &mut [usize], stack_pointer: usize) {
    let here = registers();
    let mut record = has_frame_pointers(here).then_some(here.frame.wrapping_sub(RECORD_OFFSET));
    while let Some(current) = record {
        // SAFETY: by the contract.
        let frame = unsafe { read(current) };
        let next = frame.wrapping_sub(RECORD_OFFSET);
        if is_just_above(stack_pointer, next) && !(stack_pointer..next).contains(&current) {
            // SAFETY: by the contract.
            return unsafe { fill(frames, Registers { frame, stack: stack_pointer }) };
        }
        record = is_just_above(current + WORD_BYTES, next).then_some(next);
    }
}

/// The calls in the chain that starts at `frame_pointer`. `read` gives the word at an address, or `None`
/// to end the walk. A damaged chain may be a circle, so take only as many calls as there is room for.
pub fn walk(
    mut frame_pointer: usize,
    mut read: impl FnMut(usize) -> Option<usize>,
) -> impl Iterator<Item = usize> {
    iter::from_fn(move || {
        let record = frame_pointer.checked_sub(RECORD_OFFSET).filter(|&record| record != 0)?;
        frame_pointer = read(record)?;
        // One byte back is inside the call instruction, and so on the caller's line.
        elf_address(read(record.checked_add(WORD_BYTES)?)?.checked_sub(1)?)
    })
}

/// The frame pointer of the function that calls this. It is zero on a processor that is not supported.
#[inline(always)] // If it were called, it would return its own frame pointer and not its caller's.
pub fn frame_pointer() -> usize {
    registers().frame
}

/// Where the code at `address` is in the kernel's ELF file. That differs for a position-independent
/// kernel on x86_64, which its loader may put anywhere. It is `None` below the kernel.
pub fn elf_address(address: usize) -> Option<usize> {
    #[allow(unused_mut, unused_assignments, reason = "only x86_64 assigns it")]
    let mut load_offset = 0;
    #[cfg(all(target_arch = "x86_64", any(target_os = "none", target_os = "linux")))]
    // SAFETY: it reads only its own constant. The linker gives an undefined weak symbol the address
    // zero, so that constant is the distance from itself to the ELF file's address zero.
    unsafe {
        core::arch::asm!(
            ".weak quarry_mm_address_zero",
            ".hidden quarry_mm_address_zero",
            ".pushsection .rodata.quarry_mm_address_zero, \"a\"",
            ".balign 8",
            "2: .quad quarry_mm_address_zero - .",
            ".popsection",
            "lea {0}, [rip + 2b]",
            "add {0}, [{0}]",
            out(reg) load_offset,
            options(pure, readonly, nostack),
        );
    }
    address.checked_sub(load_offset)
}

#[derive(Clone, Copy)]
struct Registers {
    frame: usize,
    stack: usize,
}

#[inline(always)] // If it were called, it would return its own registers and not its caller's.
#[allow(unused, reason = "other processors assign nothing")]
fn registers() -> Registers {
    let (mut frame, mut stack) = (0, 0);
    // The compiler may choose the frame pointer's register for an operand, so the operands are named.
    // SAFETY: each only copies two registers.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        core::arch::asm!("mov rax, rbp", "mov rcx, rsp", out("rax") frame, out("rcx") stack);
        #[cfg(target_arch = "aarch64")]
        core::arch::asm!("mov x9, x29", "mov x10, sp", out("x9") frame, out("x10") stack);
        #[cfg(any(target_arch = "riscv32", target_arch = "riscv64"))]
        core::arch::asm!("mv t0, s0", "mv t1, sp", out("t0") frame, out("t1") stack);
    }
    Registers { frame, stack }
}

/// Whether functions keep frame records. If they do, this function's own record is between its stack
/// pointer and its `caller`'s, and holds the caller's frame pointer. Nothing else is read.
/// The function that read `caller` must call this directly.
#[inline(never)]
fn has_frame_pointers(caller: Registers) -> bool {
    // A function that calls no other may have no record.
    black_box((|| ()) as fn())();
    let own = registers();
    let record = own.frame.wrapping_sub(RECORD_OFFSET);
    own.frame != caller.frame
        && is_just_above(own.stack, record)
        && record < caller.stack
        // SAFETY: it is aligned, and is in this function's part of the stack.
        && unsafe { read(record) } == caller.frame
}

/// # Safety
///
/// As for [`capture`], for the stack of `from`.
// Without this attribute, at opt-level z on aarch64, `capture` pops its record and then jumps here.
// This function's saved registers then overwrite that record, at which the walk starts.
#[inline(always)]
unsafe fn fill(frames: &mut [usize], from: Registers) {
    let mut lowest = from.stack;
    let calls = walk(from.frame, |address| {
        is_just_above(lowest, address).then(|| {
            lowest = address + WORD_BYTES;
            // SAFETY: by the contract.
            unsafe { read(address) }
        })
    });
    frames.iter_mut().zip(calls).for_each(|(frame, call)| *frame = call);
}

fn is_just_above(lowest: usize, address: usize) -> bool {
    address % WORD_BYTES == 0 && address.checked_sub(lowest).is_some_and(|it| it < MAX_FRAME_BYTES)
}

/// # Safety
///
/// `address` is aligned and mapped.
unsafe fn read(address: usize) -> usize {
    // SAFETY: by the contract.
    unsafe { ptr::with_exposed_provenance::<usize>(address).read_volatile() }
}
