//! The types and small data structures that every layer shares, and the kernel's `Platform`.

pub(crate) mod counter;
pub(crate) mod cpu;
pub(crate) mod error;
pub(crate) mod event;
pub(crate) mod fault;
pub(crate) mod fault_report;
pub(crate) mod fit;
pub(crate) mod flags;
pub(crate) mod instrumentation;
pub(crate) mod list;
pub(crate) mod marked;
pub(crate) mod moves;
pub(crate) mod name;
pub(crate) mod platform;
// The feature keeps this off in a kernel that passes `--cfg loom` for models of its own.
#[cfg_attr(all(loom, feature = "loom"), path = "loom.rs")]
mod primitives;
pub(crate) mod sync;
pub(crate) mod topology;
pub(crate) mod tree;
pub(crate) mod units;
pub(crate) mod zones;

use core::alloc::Layout;
use core::fmt;
use core::ptr::{self, NonNull};

use allocator_api2::alloc::{AllocError, Allocator};

/// [`Allocator::grow_zeroed`] by way of `grow`. The trait's default never grows in place.
///
/// # Safety
///
/// As for [`Allocator::grow_zeroed`].
pub(crate) unsafe fn grow_zeroed(
    allocator: &impl Allocator,
    start: NonNull<u8>,
    old: Layout,
    new: Layout,
) -> Result<NonNull<[u8]>, AllocError> {
    // SAFETY: the same contract; and the grown allocation has `new.size()` bytes.
    unsafe {
        let grown = allocator.grow(start, old, new)?;
        grown.cast::<u8>().add(old.size()).write_bytes(0, new.size() - old.size());
        Ok(grown)
    }
}

/// A count with its noun, as in `1 frame` and `2 frames`.
pub(crate) fn counted(count: usize, noun: &'static str) -> impl fmt::Display {
    show(move |f| write!(f, "{count} {noun}{}", if count == 1 { "" } else { "s" }))
}

// What follows replaces parts of `core` that are newer than the oldest Rust supported.

#[rustversion::since(1.95)]
#[clippy::msrv = "1.95"]
#[inline(always)] // A hint that is left in a function of its own says nothing about the caller.
pub(crate) fn cold_path() {
    core::hint::cold_path();
}

#[rustversion::before(1.95)]
#[cold]
pub(crate) fn cold_path() {}

/// Something that displays as whatever `write` writes: `core::fmt::from_fn`.
pub(crate) fn show(write: impl Fn(&mut fmt::Formatter<'_>) -> fmt::Result) -> impl fmt::Display {
    struct Show<F>(F);
    impl<F: Fn(&mut fmt::Formatter<'_>) -> fmt::Result> fmt::Display for Show<F> {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            self.0(f)
        }
    }
    Show(write)
}

/// An aligned pointer to nothing, for an empty allocation: `Layout::dangling_ptr`.
pub(crate) fn dangling(layout: Layout) -> NonNull<u8> {
    NonNull::new(ptr::without_provenance_mut(layout.align())).unwrap_or(NonNull::dangling())
}

/// Asks the processor to start loading `address` into its cache. It may be any address at all.
#[inline]
pub(crate) fn prefetch<T>(address: *mut T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and cannot fault.
    unsafe {
        core::arch::asm!("prefetcht0 [{}]", in(reg) address.addr(), options(nomem, nostack, preserves_flags))
    };
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        core::arch::asm!("prfm pstl1keep, [{}]", in(reg) address.addr(), options(nomem, nostack, preserves_flags))
    };
    let _ = address;
}
