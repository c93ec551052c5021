//! A [`Mapper`] over the x86_64 crate's page tables, so that a kernel on that crate gets vmalloc and
//! guard pages without writing one.

use core::ops::Range;

use x86_64::instructions::tlb;
use x86_64::registers::control::{Cr3, Efer, EferFlags};
use x86_64::structures::paging::mapper::{MapToError, MapperFlush};
use x86_64::structures::paging::{
    FrameAllocator, Mapper as _, OffsetPageTable, Page, PageTableFlags, PhysFrame, Size4KiB,
};
use x86_64::{PhysAddr, VirtAddr};

use crate::base::sync::SpinLock;
use crate::heap::Heap;
use crate::page::Pages;
use crate::vmem::Mapper;
use crate::{AllocError, AllocFlags, Frame, Order, PAGE_BYTES, Platform};

/// Maps a heap's vmalloc areas in the active four-level page tables. It needs the cargo feature `x86_64`,
/// but the kernel may use any version of that crate, or none.
///
/// Page tables come from the heap's page allocator, and are kept once they have been added.
pub struct X86Mapper<P: Platform> {
    heap: &'static Heap<P>,
    window: Range<usize>,
    tables: SpinLock<(), P>,
}

impl<P: Platform> X86Mapper<P> {
    /// A mapper for `heap`, which puts its areas in `window`.
    ///
    /// # Safety
    ///
    /// The window is canonical and unmapped, and nothing else uses the entries of the level 4 table that
    /// cover it. Every address space shares those entries. Each is filled in when it is first needed, so a
    /// kernel that copies them keeps the window within one entry, and allocates an area first.
    ///
    /// All page tables are in the heap's direct map. Paging has four levels, and process-context
    /// identifiers (CR4.PCIDE) are off.
    pub const unsafe fn new(heap: &'static Heap<P>, window: Range<usize>) -> Self {
        Self { heap, window, tables: SpinLock::new(()) }
    }

    fn with_tables<R>(&self, work: impl FnOnce(&mut OffsetPageTable<'_>) -> R) -> R {
        let (pages, _locked) = (self.heap.pages(), self.tables.lock());
        let root = pages.address_of(Frame::containing(Cr3::read().0.start_address().as_u64()));
        let direct_map = VirtAddr::from_ptr(pages.address_of(Frame::new(0)));
        // SAFETY: by the contract of `new`, and the lock is held.
        work(&mut unsafe { OffsetPageTable::new(&mut *root.cast(), direct_map) })
    }

    /// # Safety
    ///
    /// As for [`Mapper::map`].
    unsafe fn map_page(
        &self,
        address: usize,
        frame: Frame,
        flags: AllocFlags,
    ) -> Result<(), AllocError> {
        let mut access = PageTableFlags::PRESENT | PageTableFlags::WRITABLE;
        access.set(PageTableFlags::NO_EXECUTE, Efer::read().contains(EferFlags::NO_EXECUTE_ENABLE));
        let mut spare = SpareTable(None);
        loop {
            // SAFETY: by the contract.
            let map = |tables: &mut OffsetPageTable<'_>| unsafe {
                tables.map_to(page_at(address), physical(frame), access, &mut spare)
            };
            match self.with_tables(map).map(MapperFlush::ignore) {
                // No TLB holds a page that was unmapped.
                Ok(()) => return Ok(()),
                // A table is allocated without the lock, so that the request can reclaim. It is zeroed
                // here, because the x86_64 crate links a table before it clears it.
                Err(MapToError::FrameAllocationFailed) => {
                    let flags = flags | AllocFlags::PAGE_TABLE | AllocFlags::ZERO;
                    spare.0 = Some(self.heap.pages().alloc(Order::MIN, flags)?);
                }
                Err(_) => panic!("{address:#x} is in vmalloc's window, but is mapped already"),
            }
        }
    }
}

// SAFETY: by the contract of `new`. x86_64 never caches an invalid entry.
unsafe impl<P: Platform> Mapper for X86Mapper<P> {
    fn window(&self) -> Range<usize> {
        self.window.clone()
    }

    unsafe fn map(
        &self,
        address: usize,
        frames: &[Frame],
        flags: AllocFlags,
    ) -> Result<(), AllocError> {
        let pages = (address..).step_by(PAGE_BYTES);
        // SAFETY: by the contract. After a failure, nobody has seen the pages that were mapped.
        pages.clone().zip(frames).enumerate().try_for_each(|(done, (page, &frame))| unsafe {
            self.map_page(page, frame, flags).inspect_err(|_| {
                pages.clone().take(done).for_each(|page| self.unmap(page, &mut [frame]));
            })
        })
    }

    unsafe fn unmap(&self, address: usize, frames: &mut [Frame]) {
        for (page, frame) in (address..).step_by(PAGE_BYTES).zip(frames) {
            let unmapped = self.with_tables(|tables| tables.unmap(page_at(page)));
            let (old, flush) = unmapped.expect("vmalloc unmaps only what it has mapped");
            flush.flush();
            *frame = Frame::containing(old.start_address().as_u64());
        }
    }

    fn translate(&self, address: usize) -> Option<Frame> {
        let frame = self.with_tables(|tables| tables.translate_page(page_at(address))).ok()?;
        Some(Frame::containing(frame.start_address().as_u64()))
    }

    fn flush_this_cpu(&self) {
        tlb::flush_all();
    }
}

/// One zeroed frame for `map_to` to make a page table of.
struct SpareTable<P: Platform>(Option<Pages<'static, P>>);

// SAFETY: the frame is unused, and is given out once.
unsafe impl<P: Platform> FrameAllocator<Size4KiB> for SpareTable<P> {
    fn allocate_frame(&mut self) -> Option<PhysFrame> {
        self.0.take().map(|page| physical(page.into_raw()))
    }
}

fn page_at(address: usize) -> Page {
    Page::containing_address(VirtAddr::new(address as u64))
}

fn physical(frame: Frame) -> PhysFrame {
    PhysFrame::containing_address(PhysAddr::new(frame.address()))
}
