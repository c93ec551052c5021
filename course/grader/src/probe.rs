//! The functions that instrumented code calls.
//!
//! `cargo xtask grade` runs two of LLVM's passes over a lab. SanitizerCoverage adds a call to every
//! basic block. ThreadSanitizer adds a call before every access to memory that may be shared, and
//! replaces every copy and atomic operation with a call. The sanitizers' own libraries need a nightly
//! compiler and real threads, so this module takes their place. LLVM chooses the names and signatures.

use std::ffi::c_int;
use std::ptr;

use crate::race::history::{Atomic, Ordering};
use crate::race::schedule;
use crate::trial::require;
use crate::{memory, meter};

#[unsafe(no_mangle)]
extern "C" fn __sanitizer_cov_trace_pc_guard_init(_first: *mut u32, _end: *mut u32) {}

#[unsafe(no_mangle)]
extern "C" fn __sanitizer_cov_trace_pc_guard(guard: &mut u32) {
    meter::enter_block(guard);
}

/// Checks an access that the compiler assumed to be aligned. Rust checks `*pointer` itself, but not
/// `read` and `write`.
#[inline]
fn require_aligned(address: *const u8, bytes: usize) {
    if !address.addr().is_multiple_of(bytes.min(8)) {
        misaligned(memory::physical(address), bytes);
    }
}

#[cold]
fn misaligned(at: usize, bytes: usize) {
    // A pointer that leads outside the memory is about to cause a segfault, which says more.
    require!(
        at >= memory::BYTES,
        "misaligned",
        at..at + bytes,
        "The last call read or wrote a value of {bytes} bytes at {at:#x}, which is not a multiple of \
         {}. A link or a header needs its own alignment, whatever the objects need.",
        bytes.min(8)
    );
}

/// Defines the function for one kind of access, for each size.
macro_rules! accesses {
    ($name:literal, aligned: $aligned:literal, $report:path, writes: $writes:literal) => {
        accesses!($name, $aligned, $report, $writes, 1 2 4 8 16);
    };
    ($name:literal, $aligned:literal, $report:path, $writes:literal, $($bytes:literal)*) => {$(
        const _: () = {
            #[unsafe(export_name = concat!("__tsan_", $name, $bytes))]
            extern "C" fn access(address: *mut u8) {
                if $aligned {
                    require_aligned(address, $bytes);
                }
                $report(address, $bytes, $writes);
            }
        };
    )*};
}

accesses!("read", aligned: true, schedule::access, writes: false);
accesses!("write", aligned: true, schedule::access, writes: true);
accesses!("unaligned_read", aligned: false, schedule::access, writes: false);
accesses!("unaligned_write", aligned: false, schedule::access, writes: true);
accesses!("volatile_read", aligned: true, schedule::volatile, writes: false);
accesses!("volatile_write", aligned: true, schedule::volatile, writes: true);
accesses!("unaligned_volatile_read", aligned: false, schedule::volatile, writes: false);
accesses!("unaligned_volatile_write", aligned: false, schedule::volatile, writes: true);

/// # Safety
/// As for C's `memmove`.
#[unsafe(no_mangle)]
unsafe extern "C" fn __tsan_memmove(to: *mut u8, from: *mut u8, bytes: usize) -> *mut u8 {
    meter::copy(bytes);
    schedule::access(from, bytes, false);
    schedule::access(to, bytes, true);
    // SAFETY: by the contract.
    unsafe { ptr::copy(from, to, bytes) };
    to
}

/// # Safety
/// As for C's `memcpy`.
#[unsafe(no_mangle)]
unsafe extern "C" fn __tsan_memcpy(to: *mut u8, from: *mut u8, bytes: usize) -> *mut u8 {
    // SAFETY: this contract is the stricter one.
    unsafe { __tsan_memmove(to, from, bytes) }
}

/// # Safety
/// As for C's `memset`.
#[unsafe(no_mangle)]
unsafe extern "C" fn __tsan_memset(to: *mut u8, value: c_int, bytes: usize) -> *mut u8 {
    meter::copy(bytes);
    schedule::access(to, bytes, true);
    // SAFETY: by the contract.
    unsafe { to.write_bytes(value as u8, bytes) };
    to
}

/// Performs an atomic operation, and returns the old value. `update` gives the value to store, if
/// there is one, and the ordering that applies. There is one thread, so plain accesses will do.
///
/// # Safety
/// `address` can be read, and written if `update` gives a value.
unsafe fn atomic<T: Copy + Into<u64>>(
    address: *mut T,
    reads: bool,
    update: impl FnOnce(T) -> (Option<T>, Ordering),
) -> T {
    require_aligned(address.cast(), size_of::<T>());
    schedule::before_atomic(address.cast(), size_of::<T>());
    // SAFETY: by the contract.
    let old = unsafe { address.read() };
    let (new, ordering) = update(old);
    if let Some(new) = new {
        // SAFETY: by the contract.
        unsafe { address.write(new) };
    }
    let operation = Atomic {
        address: address.expose_provenance(),
        bytes: size_of::<T>(),
        reads,
        writes: new.is_some(),
        ordering,
    };
    schedule::after_atomic(operation, old.into(), new.unwrap_or(old).into());
    old
}

/// Defines one atomic operation on an integer type.
macro_rules! operation {
    ($bits:literal, $int:ty, $name:literal, reads: $reads:literal,
     |$old:pat_param, $($argument:ident: $type:ty),*| $update:expr) => {
        const _: () = {
            /// # Safety
            /// `address` is that of an atomic integer of this size.
            #[unsafe(export_name = concat!("__tsan_atomic", $bits, "_", $name))]
            unsafe extern "C" fn operation(address: *mut $int, $($argument: $type),*) -> $int {
                // SAFETY: by the contract.
                unsafe { atomic(address, $reads, |$old| $update) }
            }
        };
    };
    ($bits:literal, $int:ty, $name:literal, $combine:expr) => {
        operation!($bits, $int, $name, reads: true,
            |old, value: $int, order: Ordering| (Some($combine(old, value)), order));
    };
}

macro_rules! atomics {
    ($($bits:literal $int:ty),*) => {$(
        operation!($bits, $int, "load", reads: true, |_, order: Ordering| (None, order));
        operation!($bits, $int, "store", reads: false,
            |_, value: $int, order: Ordering| (Some(value), order));
        operation!($bits, $int, "compare_exchange_val", reads: true,
            |old, expected: $int, value: $int, success: Ordering, failure: Ordering|
                if old == expected { (Some(value), success) } else { (None, failure) });
        operation!($bits, $int, "exchange", |_, value| value);
        operation!($bits, $int, "fetch_add", <$int>::wrapping_add);
        operation!($bits, $int, "fetch_sub", <$int>::wrapping_sub);
        operation!($bits, $int, "fetch_and", |old, value| old & value);
        operation!($bits, $int, "fetch_or", |old, value| old | value);
        operation!($bits, $int, "fetch_xor", |old, value| old ^ value);
        operation!($bits, $int, "fetch_nand", |old: $int, value: $int| !(old & value));
    )*};
}

atomics!(8 u8, 16 u16, 32 u32, 64 u64);

#[unsafe(no_mangle)]
extern "C" fn __tsan_atomic_thread_fence(ordering: Ordering) {
    schedule::fence(ordering);
}

/// A compiler fence matters only to an interrupt handler, for which every atomic counts as ordered.
#[unsafe(no_mangle)]
extern "C" fn __tsan_atomic_signal_fence(_: Ordering) {}
