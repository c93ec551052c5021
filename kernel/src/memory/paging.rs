//! The page tables, which all CPUs share.
//!
//! The `x86_64` crate adds and removes tables, with frames from the page allocator. But it walks
//! from the root for every page, so vmalloc's runs of pages are written straight into the lowest
//! table, after one walk.

use core::ops::Range;

use arrayvec::ArrayVec;
use quarry_mm::page::Pages;
use quarry_mm::vmem::Mapper;
use quarry_mm::{AllocError, AllocFlags, Frame, Order, PAGE_BYTES};
use x86_64::instructions::tlb;
use x86_64::registers::control::Cr3;
use x86_64::structures::paging::mapper::CleanUp;
use x86_64::structures::paging::page_table::PageTableEntry;
use x86_64::structures::paging::{
    FrameAllocator, FrameDeallocator, Mapper as _, OffsetPageTable, Page, PageTable,
    PageTableFlags as Flags, PhysFrame, Size4KiB,
};
use x86_64::{PhysAddr, VirtAddr};

use super::{Kernel, pages};
use crate::base::layout::{DIRECT_MAP_START, VMALLOC_BYTES, VMALLOC_START, direct_map};
use crate::base::sync::IrqLock;
use crate::sched::{self, cross_call};

const ENTRIES: usize = 512;
const DATA: Flags = Flags::PRESENT.union(Flags::WRITABLE).union(Flags::NO_EXECUTE);

/// The right to read and change the tables.
struct Root {
    /// How many callers have unlinked tables that some CPU may still remember. Until they are done
    /// no table is added: that CPU would look for its pages in the old one, and fault.
    unflushed: usize,
}

static ROOT: IrqLock<Root> = IrqLock::new(Root { unflushed: 0 });

fn page_at(address: usize) -> Page {
    Page::containing_address(VirtAddr::new_truncate(address as u64))
}

impl Root {
    fn mapper(&mut self) -> OffsetPageTable<'_> {
        let root = Cr3::read().0.start_address().as_u64();
        // SAFETY: the direct map covers every table, and the lock makes this the only reference.
        unsafe {
            OffsetPageTable::new(direct_map(root).cast().as_mut(), VirtAddr::new(DIRECT_MAP_START))
        }
    }

    /// The entries from `address`'s to the end of its table, if that table exists. The address
    /// is not in a huge page.
    #[inline(always)]
    fn entries_from(&mut self, address: usize) -> Option<&mut [PageTableEntry]> {
        let index = |shift: usize| (address >> shift) % ENTRIES;
        let mut table = direct_map(Cr3::read_raw().0.start_address().as_u64()).cast::<PageTable>();
        for shift in [39, 30, 21] {
            // SAFETY: as in `mapper`.
            let entry = unsafe { &table.as_ref()[index(shift)] };
            table = entry
                .flags()
                .contains(Flags::PRESENT)
                .then(|| direct_map(entry.addr().as_u64()).cast())?;
        }
        // SAFETY: as in `mapper`; and a table is an array of entries.
        Some(unsafe { &mut table.cast::<[PageTableEntry; ENTRIES]>().as_mut()[index(12)..] })
    }
}

/// Frames for every table that one page could need. They are taken before the lock is, so that
/// taking them can reclaim. Those left over free themselves.
struct SpareTables(ArrayVec<Pages<'static, Kernel>, 3>);

// SAFETY: each frame is fresh from the page allocator, and is given out once.
unsafe impl FrameAllocator<Size4KiB> for SpareTables {
    fn allocate_frame(&mut self) -> Option<PhysFrame> {
        Some(PhysFrame::containing_address(PhysAddr::new(self.0.pop()?.into_raw().address())))
    }
}

/// Tables that have been unlinked, but that another CPU may still be walking. Each holds the next
/// one's address in its first entry, where it reads as "not present".
struct RetiredTables(Option<Frame>);

impl FrameDeallocator<Size4KiB> for RetiredTables {
    unsafe fn deallocate_frame(&mut self, table: PhysFrame) {
        let address = table.start_address().as_u64();
        let next = self.0.replace(Frame::containing(address)).map_or(0, Frame::address);
        // SAFETY: the caller gave us the frame.
        unsafe { direct_map(address).cast().write(next) };
    }
}

/// Maps one page, adding whatever tables it lacks.
///
/// # Safety
/// The page is unmapped and the caller's, and so is the frame.
#[cold]
unsafe fn map_with_tables(
    address: usize,
    frame: Frame,
    access: Flags,
    flags: AllocFlags,
) -> Result<(), AllocError> {
    let mut spares = SpareTables(ArrayVec::new());
    while !spares.0.is_full() {
        spares.0.push(pages().alloc(Order::MIN, flags | AllocFlags::PAGE_TABLE)?);
    }
    let frame = PhysFrame::containing_address(PhysAddr::new(frame.address()));
    let mut root = ROOT.lock();
    while root.unflushed > 0 {
        drop(root);
        // Tables are freed when memory has run out, so a caller that cannot wait may be told that.
        if flags.contains(AllocFlags::ATOMIC) || !sched::can_wait() {
            return Err(AllocError::OutOfMemory);
        }
        sched::yield_now();
        root = ROOT.lock();
    }
    // SAFETY: by the contract.
    let mapped = unsafe { root.mapper().map_to(page_at(address), frame, access, &mut spares) };
    // No TLB holds a page that was unmapped.
    mapped.expect("the page is unmapped, and there are enough spares").ignore();
    Ok(())
}

/// Frees the tables under `addresses` that map nothing.
///
/// # Safety
/// Any such table came from [`SpareTables`].
unsafe fn free_empty_tables(addresses: Range<usize>) {
    let mut retired = RetiredTables(None);
    let range = Page::range_inclusive(page_at(addresses.start), page_at(addresses.end - 1));
    let mut root = ROOT.lock();
    // SAFETY: each table has one parent, and the lock keeps it empty while it is unlinked.
    unsafe { root.mapper().clean_up_addr_range(range, &mut retired) };
    if retired.0.is_none() {
        return;
    }
    root.unflushed += 1;
    drop(root);
    cross_call::on_each_cpu(&tlb::flush_all);
    ROOT.lock().unflushed -= 1;
    while let Some(table) = retired.0 {
        // SAFETY: by the contract; and after the flush no CPU remembers the table.
        unsafe {
            let next: u64 = direct_map(table.address()).cast().read();
            retired.0 = (next != 0).then(|| Frame::containing(next));
            drop(Pages::from_raw(pages(), table, 1));
        }
    }
}

/// Runs `body` with the code page at `physical_address` mapped at that same address.
///
/// # Safety
/// The page is the caller's, and the bootloader mapped nothing at that address.
pub unsafe fn with_identity_page<R>(
    physical_address: u64,
    body: impl FnOnce() -> R,
) -> Result<R, AllocError> {
    let (address, mut frame) = (physical_address as usize, [Frame::containing(physical_address)]);
    // SAFETY: by the contract. A table that the bootloader made keeps the bootloader's entries.
    unsafe {
        map_with_tables(address, frame[0], Flags::PRESENT, AllocFlags::KERNEL)?;
        let result = body();
        PageTables.unmap(address, &mut frame);
        cross_call::on_each_cpu(&tlb::flush_all);
        free_empty_tables(address..address + PAGE_BYTES);
        Ok(result)
    }
}

/// vmalloc's view of the tables.
pub struct PageTables;

// SAFETY: the bootloader maps nothing in the window, and nothing else in the kernel does.
unsafe impl Mapper for PageTables {
    fn window(&self) -> Range<usize> {
        VMALLOC_START..VMALLOC_START + VMALLOC_BYTES
    }

    unsafe fn map(
        &self,
        start: usize,
        frames: &[Frame],
        flags: AllocFlags,
    ) -> Result<(), AllocError> {
        let mut done = 0;
        while done < frames.len() {
            let (address, rest) = (start + done * PAGE_BYTES, &frames[done..]);
            if let Some(entries) = ROOT.lock().entries_from(address) {
                done += entries.len().min(rest.len());
                for (entry, frame) in entries.iter_mut().zip(rest) {
                    entry.set_addr(PhysAddr::new_truncate(frame.address()), DATA);
                }
                continue;
            }
            // SAFETY: by the contract; and only what was just mapped is unmapped.
            unsafe {
                map_with_tables(address, rest[0], DATA, flags).inspect_err(|_| {
                    let mapped = (start..address).step_by(PAGE_BYTES);
                    mapped.for_each(|page| self.unmap(page, &mut [Frame::new(0)]));
                })?;
            }
            done += 1;
        }
        Ok(())
    }

    unsafe fn unmap(&self, mut address: usize, mut frames: &mut [Frame]) {
        let mut root = ROOT.lock();
        while !frames.is_empty() {
            let entries = root.entries_from(address).expect("a mapped page has a table");
            let (run, rest) = frames.split_at_mut(entries.len().min(frames.len()));
            for (entry, frame) in entries.iter_mut().zip(run) {
                *frame = Frame::containing(entry.addr().as_u64());
                entry.set_unused();
                // SAFETY: a mapped address is canonical.
                tlb::flush(unsafe { VirtAddr::new_unsafe(address as u64) });
                address += PAGE_BYTES;
            }
            frames = rest;
        }
    }

    fn translate(&self, address: usize) -> Option<Frame> {
        let frame = ROOT.lock().entries_from(address)?[0].frame().ok()?;
        Some(Frame::containing(frame.start_address().as_u64()))
    }

    fn flush_this_cpu(&self) {
        tlb::flush_all();
    }

    fn trim(&self) {
        // SAFETY: every table under the window was added by `map`.
        unsafe { free_empty_tables(self.window()) }
    }
}
