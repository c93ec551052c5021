//! vmalloc: memory that is contiguous only in the page tables.
//!
//! # The problem
//!
//! A large buffer in the direct map needs consecutive frames, which fragmentation can deny it, and a
//! stack that overflows there runs into someone else's frame. An *area* is single frames from anywhere,
//! mapped side by side in a window of kernel addresses. Below each area is an unmapped *guard*, and above
//! it the next area's guard or nothing, so running off either end faults.
//!
//! ```text
//!  the window   |guard|  mapped  |guard| stale |     free      |guard| mapped |
//!                \____ Span ____/ \__________ Span ___________/ \___ Span ___/
//!
//!  State.ranges   every area and the gap above it, by address and by the size of the gap
//!  State.areas    a tree of the spans, to find one by address
//!  State.stale    a list of the spans that wait for a shootdown
//! ```
//!
//! # States
//!
//! ```text
//!  free --map_area--> Mapped --unmap_area--> Unmapped --retire--> Stale --purge--> free
//! ```
//!
//! Unmapping leaves stale entries in other CPUs' TLBs, and a shootdown interrupts every CPU. But a
//! stale entry matters only once its address is mapped again. So a free returns the frames at once
//! and leaves the addresses *stale*; one shootdown later releases hundreds of areas. Only guard-page
//! debugging leaves an area `Unmapped` for a while.
//!
//! # Locks
//!
//! One spin lock covers the state, and is never held across a call to the [`Mapper`] or the page
//! allocator. A purge also holds the reclaimer's purge lock, which leaves interrupts on. With one CPU a
//! purge has no other TLB to flush, so it also runs with interrupts off.
//!
//! # Rejected: a shootdown on every free
//!
//! A free would then have to wait, so it could not be made in an interrupt handler or under a spin lock.
//! The price of deferring it, as in Linux, is that a use after free on another CPU may not fault until
//! the next purge.

mod addresses;
mod area;
mod block;
mod inspect;
mod mapper;
mod ranges;
#[cfg(all(feature = "x86_64", target_arch = "x86_64", not(loom)))]
mod x86;

use core::alloc::Layout;
use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::panic::Location;
use core::ptr::{self, NonNull};

pub use area::{AreaInfo, AreaState};
pub use block::VmBlock;
pub use inspect::VmemStats;
pub use mapper::Mapper;
pub use ranges::{Node, RangeAllocator, RangeError, Span};
use scopeguard::{ScopeGuard, guard};
#[cfg(all(feature = "x86_64", target_arch = "x86_64", not(loom)))]
pub use x86::X86Mapper;

use crate::base::sync::SpinLock;
use crate::base::tree::Tree;
use crate::page::{Demand, InitError, PageAllocator, Pressure, Remainder, Shrinker};
use crate::slab::Pool;
use crate::{AllocError, AllocFlags, Event, Frame, Name, PAGE_BYTES, Platform, Usage};

/// How many frames go to the [`Mapper`] in one call.
const BATCH_FRAMES: usize = 16;

/// The label on an area's range of page numbers, which starts with its guard.
#[derive(Clone, Copy)]
pub(crate) struct Area {
    guard_pages: usize,
    /// The pages after the guard that are in use. An area that has shrunk leaves the rest unmapped.
    pages: usize,
    purpose: &'static str,
    state: AreaState,
    next_stale: Option<Span<Area>>,
}

struct State {
    /// It is 8 KiB long, so it is built apart from the rest and never passes through the stack.
    ranges: &'static mut RangeAllocator<'static, Area>,
    /// Every area, by the page at which it ends.
    areas: Tree<usize, Span<Area>>,
    stale: Option<Span<Area>>,
    stale_areas: usize,
    shootdowns: u64,
}

/// Hands out virtually contiguous memory.
pub struct Vmem<P: Platform> {
    pages: &'static PageAllocator<P>,
    mapper: &'static dyn Mapper,
    window: Range<usize>,
    nodes: Pool<P>,
    state: SpinLock<State, P>,
}

impl<P: Platform> Vmem<P> {
    /// Takes over `mapper`'s window.
    ///
    /// # Safety
    ///
    /// No other `Vmem` has that window.
    pub unsafe fn new(
        pages: &'static PageAllocator<P>,
        mapper: &'static dyn Mapper,
    ) -> Result<&'static Self, InitError> {
        if !pages.has_physical_frames() {
            return Err(InitError::NotPhysical);
        }
        let window = mapper.window();
        if window.is_empty() || window.start == 0 || (window.start | window.end) % PAGE_BYTES != 0 {
            return Err(InitError::BadWindow);
        }
        let name = Name::own("vmalloc-range");
        let nodes = Pool::internal(pages, name, size_of::<Node<Area>>(), align_of::<Node<Area>>())?;
        let ranges = pages.permanent()?;
        *ranges = const { MaybeUninit::new(RangeAllocator::new()) };
        let state = State {
            // SAFETY: it has just been written.
            ranges: unsafe { ranges.assume_init_mut() },
            areas: Tree::new(),
            stale: None,
            stale_areas: 0,
            shootdowns: 0,
        };
        let (numbers, state) =
            (window.start / PAGE_BYTES..window.end / PAGE_BYTES, SpinLock::new(state));
        let vmem = &*pages.permanent()?.write(Self { pages, mapper, window, nodes, state });
        // SAFETY: the object is new and a node's size, and the node of the lowest gap is never freed.
        let node = unsafe { vmem.nodes.alloc(AllocFlags::KERNEL)?.cast().as_mut() };
        vmem.state.lock().ranges.supply(node);
        vmem.state.lock().ranges.add(numbers).or(Err(InitError::BadWindow))?;
        pages.reclaimer().register_builtin(vmem)?;
        Ok(vmem)
    }

    /// Allocates `bytes`, rounded up to pages. `purpose` labels the area in listings.
    #[track_caller]
    pub fn alloc(
        &self,
        bytes: usize,
        purpose: &'static str,
        flags: AllocFlags,
    ) -> Result<VmBlock<'_, P>, AllocError> {
        let layout = Layout::from_size_align(bytes, PAGE_BYTES).map_err(|_| AllocError::BadSize)?;
        let (span, start) = self.map_area(layout, purpose, flags)?;
        let (address, bytes) = (start.addr().get(), bytes.next_multiple_of(PAGE_BYTES));
        self.pages.track_area_alloc(address..address + bytes, Some(Location::caller()));
        Ok(VmBlock { vmem: self, span, start, bytes })
    }

    /// Whether `address` is in the window.
    #[inline]
    pub fn contains(&self, address: usize) -> bool {
        self.window.contains(&address)
    }

    /// The pool for the range allocator's nodes. These are list nodes, not NUMA nodes.
    pub(crate) fn node_pool(&self) -> &Pool<P> {
        &self.nodes
    }

    /// Allocates an area whose guard is as long as its alignment.
    pub(crate) fn map_area(
        &self,
        layout: Layout,
        purpose: &'static str,
        flags: AllocFlags,
    ) -> Result<(Span<Area>, NonNull<u8>), AllocError> {
        let (pages, guard_pages) =
            (layout.size().div_ceil(PAGE_BYTES), layout.align().div_ceil(PAGE_BYTES));
        if pages == 0 || pages + guard_pages > self.window.len() / PAGE_BYTES {
            return Err(AllocError::BadSize);
        }
        // A request that can never succeed is refused before it empties every cache in the machine.
        if pages > self.pages.managed_frames() {
            return Err(AllocError::OutOfMemory);
        }
        let area = Area { guard_pages, pages, purpose, state: AreaState::Mapped, next_stale: None };
        let (span, range) = self.reserve(area, flags)?;
        let start = (range.start + guard_pages) * PAGE_BYTES;
        // SAFETY: the area is new.
        unsafe { self.populate(span, start, pages, flags) }?;
        self.pages.trace(|| Event::AreaMapped { address: start, pages });
        let start = NonNull::new(ptr::with_exposed_provenance_mut::<u8>(start))
            .ok_or(AllocError::BadSize)?;
        if flags.contains(AllocFlags::ZERO) {
            // SAFETY: the area is new and mapped.
            unsafe { start.write_bytes(0, pages * PAGE_BYTES) };
        }
        Ok((span, start))
    }

    /// Maps new frames at the `pages` from `start`. If that fails, or reclaim unwinds, the area is freed.
    ///
    /// # Safety
    ///
    /// They are the pages of the area `span`, which has just been reserved.
    unsafe fn populate(
        &self,
        span: Span<Area>,
        start: usize,
        pages: usize,
        flags: AllocFlags,
    ) -> Result<(), AllocError> {
        // SAFETY: nobody has seen the area, and that much of it is mapped.
        let mut mapped = guard(0, |mapped| unsafe {
            self.unmap_pages(start, mapped);
            self.retire(span);
        });
        while *mapped < pages {
            let count = BATCH_FRAMES.min(pages - *mapped);
            self.map_batch(start + *mapped * PAGE_BYTES, count, flags)?;
            *mapped += count;
        }
        ScopeGuard::into_inner(mapped);
        Ok(())
    }

    /// Makes an area `pages` long without moving it, and returns whether it could. Shrinking always
    /// succeeds. Growing needs free addresses just above the area, and frames for only the new pages.
    ///
    /// # Safety
    ///
    /// The area is mapped and the caller's, `pages` is not zero, and what is cut off is not used again.
    pub(crate) unsafe fn resize(&self, span: Span<Area>, pages: usize, flags: AllocFlags) -> bool {
        let mut state = self.state.lock();
        // SAFETY: by the contract.
        let (range, area) = unsafe { state.ranges.get(span) };
        let (first, old) = (range.start + area.guard_pages, *area);
        if pages <= old.pages {
            // The addresses stay with the area, because other CPUs' TLBs may still have them.
            area.pages = pages;
            drop(state);
            // SAFETY: by the contract.
            unsafe { self.unmap_pages((first + pages) * PAGE_BYTES, old.pages - pages) };
            return true;
        }
        drop(state);
        if first + old.pages < range.end || pages > self.pages.managed_frames() {
            return false;
        }
        // The new pages are an area of their own until they are mapped, so a failure is undone as usual.
        let extension = Area { guard_pages: 0, pages: pages - old.pages, ..old };
        let Some((added, _)) = self.reserve_at(range.end, extension, flags) else { return false };
        // SAFETY: by the contract; and the extension is new, and lies just above the area.
        unsafe {
            self.populate(added, range.end * PAGE_BYTES, extension.pages, flags)
                .map(|()| self.state.lock().join(span, added))
                .is_ok()
        }
    }

    /// Unmaps an area and frees its frames, but keeps its addresses until [`retire`](Self::retire).
    ///
    /// # Safety
    ///
    /// The area is mapped and the caller's, and its memory is not used again.
    pub(crate) unsafe fn unmap_area(&self, span: Span<Area>) {
        let mut state = self.state.lock();
        // SAFETY: by the contract.
        let (range, area) = unsafe { state.ranges.get(span) };
        area.state = AreaState::Unmapped;
        let (address, pages) = ((range.start + area.guard_pages) * PAGE_BYTES, area.pages);
        drop(state);
        self.pages.trace(|| Event::AreaUnmapped { address, pages });
        // SAFETY: by the contract.
        unsafe { self.unmap_pages(address, pages) };
    }

    /// # Safety
    ///
    /// As for [`unmap_area`](Self::unmap_area), and `span` is not used again.
    pub(crate) unsafe fn free_area(&self, span: Span<Area>) {
        // SAFETY: by the contract.
        unsafe {
            self.unmap_area(span);
            self.retire(span);
        }
    }

    /// Allocates and maps frames for `count` pages from `address`: all of them, or none.
    fn map_batch(&self, address: usize, count: usize, flags: AllocFlags) -> Result<(), AllocError> {
        let (mut frames, taken) = ([Frame::new(0); BATCH_FRAMES], Cell::new(0));
        // SAFETY: this runs only if they were not mapped after all.
        let mut frames =
            guard(&mut frames[..count], |frames| unsafe { self.release(&frames[..taken.get()]) });
        loop {
            let rest = &mut frames[taken.get()..];
            taken.set(taken.get() + self.pages.alloc_bulk(rest, flags, Usage::Vmalloc));
            let Some(place) = frames.get_mut(taken.get()) else { break };
            // This CPU's list is empty. An ordinary request refills it, or finds a frame elsewhere.
            *place = self.pages.alloc_extent(1, flags - AllocFlags::ZERO, Usage::Vmalloc)?.frame;
            taken.set(taken.get() + 1);
        }
        // SAFETY: the addresses are reserved and unmapped, and the frames are new.
        unsafe { self.mapper.map(address, &frames, flags.context()) }?;
        ScopeGuard::into_inner(frames);
        Ok(())
    }

    /// # Safety
    ///
    /// The pages are mapped, and are not used again.
    unsafe fn unmap_pages(&self, address: usize, pages: usize) {
        let mut frames = [Frame::new(0); BATCH_FRAMES];
        for done in (0..pages).step_by(BATCH_FRAMES) {
            let batch = &mut frames[..BATCH_FRAMES.min(pages - done)];
            // SAFETY: by the contract; once unmapped, the frames are ours.
            unsafe {
                self.mapper.unmap(address + done * PAGE_BYTES, batch);
                self.release(batch);
            }
        }
    }

    /// # Safety
    ///
    /// The frames came from [`map_batch`](Self::map_batch), and are not mapped.
    unsafe fn release(&self, mut frames: &[Frame]) {
        while let Some(first) = frames.first().and_then(|&frame| self.pages.lookup(frame)) {
            // SAFETY: by the contract.
            let listed = unsafe { self.pages.free_bulk(first, frames) };
            if listed == 0 {
                // SAFETY: by the contract. An ordinary free makes room on the list.
                unsafe { self.pages.free_extent(first) };
            }
            frames = &frames[listed.max(1)..];
        }
    }
}

impl<P: Platform> Shrinker for Vmem<P> {
    /// Purges the stale areas, and frees the spare range nodes and the empty page tables. A caller that
    /// cannot wait may hold the mapper's lock, so the mapper is not called for it.
    fn shrink(&self, demand: Demand) -> Remainder {
        let can_wait = self.pages.reclaimer().holder_can_wait();
        _ = self.purge_for(if can_wait { AllocFlags::KERNEL } else { AllocFlags::ATOMIC });
        for node in core::iter::from_fn(|| self.state.lock().ranges.withdraw()) {
            // SAFETY: every node was taken from this pool.
            unsafe { self.nodes.free(NonNull::from(node).cast()) };
        }
        self.nodes.shrink();
        if demand.pressure == Pressure::Critical && can_wait {
            self.mapper.trim();
        }
        Remainder::Nothing
    }
}
