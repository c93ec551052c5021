//! Each address space's page tables. An entry for a page owns one handle to its shared frame.
//!
//! Only a space's owner adds or removes entries and tables. Compaction, from any CPU, may make a page
//! read-only or change its frame. The lock is held for one entry's work at a time.

use alloc::vec::Vec;
use core::mem::ManuallyDrop;
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use quarry_mm::page::{Pages, SharedPages};
use quarry_mm::{Frame, PAGE_BYTES};
use x86_64::instructions::tlb;
use x86_64::structures::paging::page_table::{PageTableEntry, PageTableFlags as Flags};
use x86_64::{PhysAddr, VirtAddr};

use crate::base::layout::{SPACE_ADDRESSES, VMALLOC_BYTES, direct_map};
use crate::base::root;
use crate::base::sync::{IrqLock, IrqLockGuard};
use crate::memory::paging::{self, DATA, ROOT_LEVEL, Table, index, span};
use crate::memory::{Kernel, pages};

/// The most address spaces there can be at once: as many as there can be tasks.
pub const MAX_SPACES: usize = 1000;

/// Marks the entry of a page that compaction has frozen. The CPU ignores this bit.
const FROZEN: Flags = Flags::BIT_9;

pub(super) type Page = SharedPages<'static, Kernel>;
pub(super) type TablePage = Pages<'static, Kernel>;

/// What is done to a page, or may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Reading only.
    Read,
    /// Writing too.
    Write,
}

/// A space's number, from 1. It is used again once the space is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Slot(pub usize);

/// One space's tables, or none if the slot is vacant.
pub(super) struct Tables {
    root: Option<Frame>,
    /// Whether a task is in the space, so that some CPU's TLB may hold its pages.
    pub is_entered: bool,
    /// The number of the task that has its handle, or zero while it is detached.
    pub holder: u64,
    /// In order.
    pub regions: Vec<Range<usize>>,
    pub pages: usize,
    pub tables: usize,
}

/// They are static, so that compaction can go through them while spaces come and go.
static SLOTS: [IrqLock<Tables>; MAX_SPACES] = [const {
    IrqLock::new(Tables {
        root: None,
        is_entered: false,
        holder: 0,
        regions: Vec::new(),
        pages: 0,
        tables: 0,
    })
}; MAX_SPACES];
static HIGHEST_EVER: AtomicUsize = AtomicUsize::new(0);

impl Slot {
    /// Makes `table` the root of an empty space, if there is a slot for one.
    pub fn claim(table: TablePage) -> Option<Self> {
        let (kernel, own) = (direct_map(root::kernel().as_u64()), table.as_ptr());
        let half = PAGE_BYTES / 2;
        // A copy shares even the kernel's later mappings, since the upper half of its root does not
        // change after boot: vmalloc is under one entry, which the tasks' stacks keep in use.
        const { assert!(VMALLOC_BYTES <= span(ROOT_LEVEL)) };
        // SAFETY: the page is ours.
        unsafe {
            own.write_bytes(0, half);
            own.add(half).copy_from_nonoverlapping(kernel.add(half), half);
        }
        let (slot, mut tables) = (1..=MAX_SPACES)
            .map(|number| (Self(number), Self(number).lock()))
            .find(|(_, tables)| tables.root.is_none())?;
        (tables.root, tables.tables) = (Some(table.into_raw()), 1);
        HIGHEST_EVER.fetch_max(slot.0, SeqCst);
        Some(slot)
    }

    /// Frees the root, under which there is nothing of the space's any more.
    pub fn release(self) {
        let mut tables = self.lock();
        let (root, _regions) = (tables.root.take(), core::mem::take(&mut tables.regions));
        tables.holder = 0;
        drop(tables);
        // SAFETY: `claim` let go of it.
        drop(root.map(|root| unsafe { Pages::from_raw(pages(), root, 1) }));
    }

    /// Every slot that is in use.
    pub fn all() -> impl Iterator<Item = Self> {
        (1..=HIGHEST_EVER.load(SeqCst)).map(Self).filter(|slot| slot.lock().root.is_some())
    }

    pub fn lock(self) -> IrqLockGuard<'static, Tables> {
        SLOTS[self.0 - 1].lock()
    }

    /// One of `addresses` under each entry at `level` that is present. No lock is held between them.
    pub fn present(self, level: usize, mut addresses: Range<usize>) -> impl Iterator<Item = usize> {
        core::iter::from_fn(move || {
            while !addresses.is_empty() {
                let address = addresses.start;
                let (reached, is_present) = self
                    .lock()
                    .descend(address, level)
                    .map(|(reached, entry)| (reached, entry.flags().contains(Flags::PRESENT)))?;
                addresses.start = (address + 1).next_multiple_of(span(reached));
                if is_present {
                    return Some(address);
                }
            }
            None
        })
    }
}

/// # Safety
/// `table` is one of a space that is locked.
unsafe fn open<'a>(table: PhysAddr) -> &'a mut Table {
    // SAFETY: the direct map covers every table, and the lock makes this the only reference.
    unsafe { direct_map(table.as_u64()).cast().as_mut() }
}

impl Tables {
    pub fn root(&self) -> Option<PhysAddr> {
        self.root.map(|root| PhysAddr::new(root.address()))
    }

    /// Follows `address` down to its entry at `goal`, or to the first that is unused, and says which
    /// level that is at.
    fn descend(&mut self, address: usize, goal: usize) -> Option<(usize, &mut PageTableEntry)> {
        // Anywhere else the tables are the kernel's.
        SPACE_ADDRESSES.contains(&address).then_some(())?;
        let (mut table, mut level) = (self.root()?, ROOT_LEVEL);
        loop {
            // SAFETY: it is the root, or came from an entry above the lowest level.
            let entry = &mut unsafe { open(table) }[index(address, level)];
            if level == goal || entry.is_unused() {
                return Some((level, entry));
            }
            (table, level) = (entry.addr(), level - 1);
        }
    }

    /// How many tables `address` lacks.
    pub fn lacking(&mut self, address: usize) -> usize {
        self.descend(address, 1).map_or(0, |(level, _)| level - 1)
    }

    /// Adds the highest table that `address` lacks.
    pub fn add_table(&mut self, address: usize, table: TablePage) {
        let (_, entry) = self.descend(address, 2).expect("the space exists");
        paging::link(entry, table);
        self.tables += 1;
    }

    /// Frees the table under the entry for `address` at `level`, if it maps nothing.
    pub fn prune(&mut self, address: usize, level: usize) {
        let (_, entry) = self.descend(address, level).expect("the space exists");
        let table = entry.addr();
        // SAFETY: the caller found the entry present.
        if unsafe { open(table) }.iter().all(PageTableEntry::is_unused) {
            entry.set_unused();
            tlb::flush(VirtAddr::new(address as u64));
            self.tables -= 1;
            // SAFETY: `link` let go of it, and the only CPU that could remember it has been flushed.
            drop(unsafe { Pages::from_raw(pages(), Frame::containing(table.as_u64()), 1) });
        }
    }

    /// Calls `look` with the page at `address` and what its entry allows, if there is one.
    pub fn with_page<R>(
        &mut self,
        address: usize,
        look: impl FnOnce(&Page, Access) -> R,
    ) -> Option<R> {
        let (_, entry) = self.descend(address, 1).filter(|(_, entry)| !entry.is_unused())?;
        let is_writable = entry.flags().contains(Flags::WRITABLE);
        let frame = Frame::containing(entry.addr().as_u64());
        // SAFETY: `set` gave the entry a handle, and this one only borrows its count.
        let page = ManuallyDrop::new(unsafe { Page::from_raw(pages(), frame) });
        Some(look(&page, if is_writable { Access::Write } else { Access::Read }))
    }

    /// Changes what the page at `address`, which is present, allows.
    pub fn allow(&mut self, address: usize, access: Access) {
        self.set_flags(address, flags(access));
    }

    /// Makes the page at `address`, which is present, read-only because compaction is moving it.
    pub fn freeze(&mut self, address: usize) {
        self.set_flags(address, flags(Access::Read) | FROZEN);
    }

    /// Whether the last change to the page at `address` was a [`freeze`](Self::freeze).
    pub fn is_frozen(&mut self, address: usize) -> bool {
        self.descend(address, 1).is_some_and(|(_, entry)| entry.flags().contains(FROZEN))
    }

    fn set_flags(&mut self, address: usize, flags: Flags) {
        let (_, entry) = self.descend(address, 1).expect("the space exists");
        entry.set_flags(flags);
        tlb::flush(VirtAddr::new(address as u64));
    }

    /// Maps `new` at `address`, which lacks no table, and lets go of the page that was there. Like
    /// every change here, it flushes this CPU's TLB and no other.
    pub fn set(&mut self, address: usize, new: Option<(Page, Access)>) {
        self.pages += usize::from(new.is_some());
        let Some((1, entry)) = self.descend(address, 1) else { panic!("a page needs its table") };
        let old = entry.frame().ok().map(|old| Frame::containing(old.start_address().as_u64()));
        match new {
            Some((page, access)) => {
                entry.set_addr(PhysAddr::new(page.into_raw().address()), flags(access));
            }
            None => entry.set_unused(),
        }
        if let Some(old) = old {
            tlb::flush(VirtAddr::new(address as u64));
            self.pages -= 1;
            // SAFETY: the entry had this handle.
            drop(unsafe { Page::from_raw(pages(), old) });
        }
    }
}

/// The CPU writes to an entry that is not yet accessed and dirty, and would race with our changes.
fn flags(access: Access) -> Flags {
    let flags = DATA | Flags::ACCESSED | Flags::DIRTY;
    if access == Access::Write { flags } else { flags - Flags::WRITABLE }
}
