//! What vmalloc needs from the kernel.

use core::ops::Range;

use crate::{AllocError, AllocFlags, Frame};

/// The kernel's page tables, as far as vmalloc needs them. No method may use the heap, and all but
/// [`trim`](Self::trim) must work with interrupts off.
///
/// A request that can wait may reclaim, and reclaim calls these methods. A request that cannot wait never
/// does. So under a lock that the methods take, allocate page tables only with interrupts masked, or with
/// [`ATOMIC`](AllocFlags::ATOMIC). On the default [`SingleCpu`](crate::SingleCpu), where every caller counts
/// as able to wait, use `ATOMIC`.
///
/// # Safety
///
/// The window is unmapped, shared by all CPUs and used by nothing else. Each method behaves as
/// documented. If one panics, the allocators are not used again.
pub unsafe trait Mapper: Sync {
    /// The virtual addresses to manage, in whole pages.
    fn window(&self) -> Range<usize>;

    /// Maps `frames`, writable, at consecutive pages from `address`: all of them or, on error,
    /// none. Page tables are allocated with `flags`.
    ///
    /// Every CPU must be able to use the pages once this returns, and no shootdown follows. That takes
    /// nothing more on x86_64, which never caches an invalid entry. On aarch64 it takes `dsb ishst` and
    /// `isb`. A RISC-V hart may cache an invalid entry, so there `map` runs `sfence.vma` on its own hart,
    /// and does one of two things for the others. It has the firmware fence them
    /// (`sbi_remote_sfence_vma`, which works with interrupts off). Or the page-fault handler runs
    /// `sfence.vma` and retries whenever [`Vmem::translate`](super::Vmem::translate) finds the address mapped, as Linux's does.
    ///
    /// # Safety
    ///
    /// Those pages are in the window and unmapped, and the frames are the caller's.
    unsafe fn map(
        &self,
        address: usize,
        frames: &[Frame],
        flags: AllocFlags,
    ) -> Result<(), AllocError>;

    /// Unmaps `frames.len()` pages from `address`, and writes the frames that they mapped into
    /// `frames`. It must flush them from this CPU's TLB, and need not flush any other.
    ///
    /// # Safety
    ///
    /// Those pages are mapped, and are not used again.
    unsafe fn unmap(&self, address: usize, frames: &mut [Frame]);

    /// The frame mapped at `address`, which is in the window.
    fn translate(&self, address: usize) -> Option<Frame>;

    /// Drops the whole window from this CPU's TLB. It is called only if there are several CPUs.
    fn flush_this_cpu(&self);

    /// Frees the window's empty page tables. The caller can wait.
    fn trim(&self) {}
}
