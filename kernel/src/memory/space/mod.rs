//! Address spaces: memory that is zeroed on first touch, shared by cloning, and copied on write.
//!
//! [Mapping](AddressSpace::map) a region only reserves its addresses. Each page is then in one of
//! three states, and a page fault takes it to the last:
//!
//! | state | a read | a write |
//! |---|---|---|
//! | no frame | gets a zeroed frame | the same |
//! | read-only, after a clone or a move | goes ahead | copies the frame if it is still shared |
//! | writable | goes ahead | goes ahead |
//!
//! A space has one owner, and at most that one task is [in it](crate::task::replace_space). So its own
//! changes need no TLB shootdown. Only compaction, in `mover`, changes a space from outside.

mod inspect;
mod mover;
mod tables;

use alloc::vec::Vec;
use core::fmt;
use core::marker::PhantomData;
use core::mem::{self, ManuallyDrop};
use core::ops::Range;

use arrayvec::ArrayVec;
use quarry_mm::{AllocError, AllocFlags, Order, PAGE_BYTES};

pub use self::inspect::{
    BrokenRule, Mapping, SpaceAudit, SpaceInfo, audit, list, mappings, mappings_at, mappings_of,
};
pub(crate) use self::mover::init;
pub use self::mover::writes_during_moves;
pub use self::tables::{Access, MAX_SPACES};
use self::tables::{Page, Slot, TablePage};
use super::pages;
use super::paging::ROOT_LEVEL;
use super::trace::{self, event};
use crate::base::layout::SPACE_ADDRESSES;
use crate::base::root;
use crate::sched;

/// Why an address space could not do something. It is as it was before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SpaceError {
    /// There is no memory for a page, a page table or the list of regions.
    OutOfMemory,
    /// There would be more than [`MAX_SPACES`].
    TooManySpaces,
    /// The region would be empty, or is larger than any gap in the space.
    BadSize,
    /// The address is in none of the space's regions.
    NotMapped,
}

impl fmt::Display for SpaceError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::OutOfMemory => f.write_str("out of memory"),
            Self::TooManySpaces => {
                write!(f, "there can be no more than {MAX_SPACES} address spaces")
            }
            Self::BadSize => {
                f.write_str("a region is at least a byte, and must fit in the space's 32 TiB")
            }
            Self::NotMapped => f.write_str("the address is in no region of the space"),
        }
    }
}

impl core::error::Error for SpaceError {}

impl From<AllocError> for SpaceError {
    fn from(_: AllocError) -> Self {
        Self::OutOfMemory
    }
}

/// Regions of anonymous memory, and the page tables for them. Dropping it frees them all.
///
/// It stays with one task, and is freed with that task even if no destructor runs. To give it to
/// another, [`detach`](Self::detach) it.
pub struct AddressSpace {
    slot: Slot,
    stays_in_task: PhantomData<*const ()>,
}

/// An address space that is no task's, and can be sent to any. Dropping it frees the space.
pub struct Detached(Slot);

impl Detached {
    /// The space's [number](AddressSpace::number).
    pub fn number(&self) -> usize {
        self.0.0
    }

    /// Makes the space the calling task's.
    pub fn attach(self) -> AddressSpace {
        AddressSpace::adopt(ManuallyDrop::new(self).0)
    }
}

impl Drop for Detached {
    fn drop(&mut self) {
        drop(AddressSpace::adopt(self.0));
    }
}

/// Frees every space that the calling task has.
///
/// # Safety
/// The task is in none of them, and never uses or drops their handles again.
pub(crate) unsafe fn free_all_held() {
    let me = sched::current_number();
    Slot::all().filter(|slot| slot.lock().holder == me).for_each(|slot| drop(Detached(slot)));
}

/// Faults may come with interrupts masked: any page can have been made read-only by a move.
fn new_frame(flags: AllocFlags) -> Result<TablePage, AllocError> {
    pages().alloc(Order::MIN, flags | AllocFlags::ANY_CONTEXT)
}

fn new_page(address: usize, flags: AllocFlags) -> Result<Page, AllocError> {
    let page = new_frame(flags | AllocFlags::MOVABLE)?.share();
    page.let_move(mover::id(), address / PAGE_BYTES);
    Ok(page)
}

impl AddressSpace {
    /// A space with no regions.
    pub fn new() -> Result<Self, SpaceError> {
        let slot = Slot::claim(new_frame(AllocFlags::PAGE_TABLE)?);
        slot.map(Self::adopt).ok_or(SpaceError::TooManySpaces)
    }

    fn adopt(slot: Slot) -> Self {
        slot.lock().holder = sched::current_number();
        Self { slot, stays_in_task: PhantomData }
    }

    /// Gives the space up, so that it can be kept in a `static` or go to another task.
    pub fn detach(self) -> Detached {
        self.slot.lock().holder = 0;
        Detached(ManuallyDrop::new(self).slot)
    }

    /// Its number, which no other space has meanwhile.
    pub fn number(&self) -> usize {
        self.slot.0
    }

    /// Adds a region of at least `bytes` at the lowest addresses that leave an unmapped page between
    /// it and its neighbours. It takes no frame until it is touched.
    pub fn map(&self, bytes: usize) -> Result<Range<usize>, SpaceError> {
        let bytes = Some(bytes).filter(|bytes| (1..=SPACE_ADDRESSES.len()).contains(bytes));
        let bytes = bytes.ok_or(SpaceError::BadSize)?.next_multiple_of(PAGE_BYTES);
        self.with_regions(|regions| {
            let (mut start, mut place) = (SPACE_ADDRESSES.start, 0);
            while let Some(next) = regions.get(place).filter(|next| next.start <= start + bytes) {
                (start, place) = (next.end + PAGE_BYTES, place + 1);
            }
            if start + bytes > SPACE_ADDRESSES.end {
                return Err(SpaceError::BadSize);
            }
            regions.try_reserve(1).map_err(|_| SpaceError::OutOfMemory)?;
            regions.insert(place, start..start + bytes);
            Ok(start..start + bytes)
        })
    }

    /// Removes the whole region that holds `address`, and returns it.
    pub fn unmap(&self, address: usize) -> Result<Range<usize>, SpaceError> {
        let place = self.place_of(address)?;
        let region = self.with_regions(|regions| regions.remove(place));
        self.discard(region.clone());
        Ok(region)
    }

    /// Lets go of each page that `addresses` touch, which then reads as zeros again, and of the tables
    /// that this leaves empty.
    pub fn discard(&self, addresses: Range<usize>) {
        let Range { start, end } = SPACE_ADDRESSES;
        let addresses = addresses.start.max(start)..addresses.end.min(end);
        let (space, is_watched) = (self.number(), trace::is_watched());
        for address in self.slot.present(1, addresses.clone()) {
            let page = is_watched.then(|| self.mapping_at(address)).flatten();
            if let Some(Mapping { frame, sharers: 2.., .. }) = page {
                trace::record(
                    event!(PageUnshared { space, frame, address }),
                    &format_args!(
                        "space {space}: unmapped {address:#x}, whose frame {frame} is shared"
                    ),
                );
            }
            self.slot.lock().set(address, None);
        }
        for level in 2..=ROOT_LEVEL {
            for address in self.slot.present(level, addresses.clone()) {
                self.slot.lock().prune(address, level);
            }
        }
    }

    /// A second space with the same regions and contents. The two share every frame until one writes.
    pub fn try_clone(&self) -> Result<Self, SpaceError> {
        let (clone, mut regions) = (Self::new()?, Vec::new());
        let count = self.slot.lock().regions.len();
        regions.try_reserve_exact(count).map_err(|_| SpaceError::OutOfMemory)?;
        regions.extend(self.regions());
        clone.slot.lock().regions = regions;
        for address in self.slot.present(1, SPACE_ADDRESSES) {
            clone.add_tables(address)?;
            let mut tables = self.slot.lock();
            tables.allow(address, Access::Read);
            let page = tables.with_page(address, |page, _| (page.clone(), Access::Read));
            drop(tables);
            clone.slot.lock().set(address, page);
        }
        let (space, original, pages) = (clone.number(), self.number(), clone.slot.lock().pages);
        let noun = if pages == 1 { "page" } else { "pages" };
        trace::record(
            event!(SpaceCloned { space, original, pages }),
            &format_args!("space {space}: shares {pages} {noun} with space {original}, read-only"),
        );
        Ok(clone)
    }

    /// Does what a page fault does: readies the page that holds `address` for `access`.
    pub fn touch(&self, address: usize, access: Access) -> Result<(), SpaceError> {
        self.place_of(address)?;
        let (space, address) = (self.number(), address & !(PAGE_BYTES - 1));
        match inspect::mapping(self.slot, address) {
            Some(page) if access == Access::Read || page.access == Access::Write => {}
            Some(_) => self.make_writable(address)?,
            None => {
                let page = new_page(address, AllocFlags::ZERO)?;
                self.add_tables(address)?;
                let frame = page.frame();
                self.slot.lock().set(address, Some((page, Access::Write)));
                trace::record(
                    event!(PageZeroed { space, frame, address }),
                    &format_args!(
                        "space {space}: first touch of {address:#x}; zeroed frame {frame}"
                    ),
                );
            }
        }
        Ok(())
    }

    /// The regions, lowest first.
    pub fn regions(&self) -> impl Iterator<Item = Range<usize>> {
        (0..).map_while(|place| self.slot.lock().regions.get(place).cloned())
    }

    /// Whether `address` is in one of the regions.
    pub fn has_region_at(&self, address: usize) -> bool {
        self.place_of(address).is_ok()
    }

    /// The pages that have a frame, lowest first.
    pub fn mappings(&self) -> impl Iterator<Item = Mapping> {
        inspect::mappings_in(self.slot)
    }

    /// The page that holds `address`, if it has a frame.
    pub fn mapping_at(&self, address: usize) -> Option<Mapping> {
        inspect::mapping(self.slot, address)
    }

    /// Makes this the calling task's space, in place of the kernel's root.
    ///
    /// # Safety
    /// The task calls [`leave`](Self::leave) before the space is dropped or goes to another.
    pub(crate) unsafe fn enter(&self) {
        let mut tables = self.slot.lock();
        tables.is_entered = true;
        // SAFETY: every space maps the kernel, and by the contract this one lasts.
        unsafe { root::replace(tables.root().expect("the space exists")) };
    }

    pub(crate) fn leave(&self) {
        // SAFETY: a space is reached only through raw pointers, whose users answer for them.
        unsafe { root::replace(root::kernel()) };
        self.slot.lock().is_entered = false;
    }

    /// The list is taken out of the lock meanwhile, so that `work` may be long or allocate.
    fn with_regions<R>(&self, work: impl FnOnce(&mut Vec<Range<usize>>) -> R) -> R {
        let mut regions = mem::take(&mut self.slot.lock().regions);
        let result = work(&mut regions);
        self.slot.lock().regions = regions;
        result
    }

    fn place_of(&self, address: usize) -> Result<usize, SpaceError> {
        let regions = &self.slot.lock().regions;
        let place = regions.partition_point(|region| region.end <= address);
        let holds = regions.get(place).is_some_and(|region| region.contains(&address));
        holds.then_some(place).ok_or(SpaceError::NotMapped)
    }

    /// Adds all the tables that `address` lacks, or none. Memory is never asked for under the lock,
    /// since getting it may mean waiting for compaction.
    fn add_tables(&self, address: usize) -> Result<(), AllocError> {
        let lacking = self.slot.lock().lacking(address);
        let new: Result<ArrayVec<_, ROOT_LEVEL>, _> =
            (0..lacking).map(|_| new_frame(AllocFlags::PAGE_TABLE)).collect();
        new?.into_iter().for_each(|table| self.slot.lock().add_table(address, table));
        Ok(())
    }

    /// Copy-on-write, for a page that is present.
    fn make_writable(&self, address: usize) -> Result<(), AllocError> {
        let (space, mut spare) = (self.number(), None::<Result<Page, AllocError>>);
        loop {
            let mut tables = self.slot.lock();
            let look = |page: &Page, _| (page.frame(), page.as_ptr(), page.count());
            let (frame, contents, sharers) = tables.with_page(address, look).expect("a page");
            if tables.with_page(address, |page, _| page.is_unique()) == Some(true) {
                tables.allow(address, Access::Write);
                trace::record(
                    event!(PageReused { space, frame, address }),
                    &format_args!(
                        "space {space}: write to {address:#x}; frame {frame} is its alone, so no copy"
                    ),
                );
                return Ok(());
            }
            if let Some(Ok(copy)) = spare {
                // SAFETY: the copy is ours, and nobody writes to a frame that is shared.
                unsafe { copy.as_ptr().copy_from_nonoverlapping(contents, PAGE_BYTES) };
                let to = copy.frame();
                if tables.is_frozen(address) {
                    mover::count_write_during_move();
                }
                tables.set(address, Some((copy, Access::Write)));
                trace::record(
                    event!(PageCopied { space, to, address, from: frame }),
                    &format_args!(
                        "space {space}: write to shared {address:#x}; copied frame {frame} to {to}"
                    ),
                );
                return Ok(());
            }
            drop(tables);
            // A handle that is no space's is compaction's, and will soon be gone.
            let is_moving = || sched::can_wait() && sharers > mappings_of(frame).count();
            if let Some(Err(error)) = spare
                && !is_moving()
            {
                return Err(error);
            }
            // Even if this fails, look again: the other sharers may have gone meanwhile.
            spare = Some(new_page(address, AllocFlags::KERNEL));
        }
    }
}

impl Drop for AddressSpace {
    fn drop(&mut self) {
        self.discard(SPACE_ADDRESSES);
        self.slot.release();
    }
}
