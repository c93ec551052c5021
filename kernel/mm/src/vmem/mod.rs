//! vmalloc: memory that is contiguous only in the page tables.
//!
//! An *area* is single frames from anywhere, mapped side by side in a window of kernel addresses.
//! So it can be larger than any block, and fragmentation cannot defeat it. Below each area is an
//! unmapped *guard*, and above it the next area's guard or nothing, so running off either end
//! faults.
//!
//! Unmapping leaves stale entries in other CPUs' TLBs, and a shootdown interrupts every CPU. But a
//! stale entry matters only once its address is mapped again. So a free returns the frames at once
//! and leaves the addresses *stale*; one shootdown later releases hundreds of areas. Freeing thus
//! never waits, and works in an interrupt handler. The price, as in Linux, is that a use after free
//! on another CPU may not fault until then.

mod addresses;
mod block;
mod inspect;
mod ranges;

use core::alloc::Layout;
use core::cell::Cell;
use core::ops::Range;
use core::ptr::{self, NonNull};

pub use block::VmBlock;
pub use inspect::{AreaInfo, AreaState, VmemStats};
pub use ranges::{Node, RangeAllocator, RangeError, Span};
use scopeguard::{ScopeGuard, guard};

use crate::base::sync::SpinLock;
use crate::base::tree::Tree;
use crate::page::{Demand, InitError, PageAllocator, Pressure, Remainder, Shrinker};
use crate::slab::Pool;
use crate::{AllocError, AllocFlags, Event, Frame, Name, PAGE_BYTES, Platform, Usage};

/// How many frames go to the [`Mapper`] in one call.
const BATCH_FRAMES: usize = 16;

/// The kernel's page tables, as far as vmalloc needs them. No method may use the heap, and all but
/// [`trim`](Self::trim) must work with interrupts off.
///
/// # Safety
///
/// The window is unmapped, shared by all CPUs and used by nothing else. Each method does what it
/// says. If one panics, the allocators are not used again.
pub unsafe trait Mapper: Sync {
    /// The virtual addresses to manage, in whole pages.
    fn window(&self) -> Range<usize>;

    /// Maps `frames`, writable, at consecutive pages from `address`: all of them or, on error,
    /// none. Page tables are allocated with `flags`.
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

    /// Unmaps as many pages from `address` as `frames` has places, and says there which frames they
    /// had. It drops them from this CPU's TLB only.
    ///
    /// # Safety
    ///
    /// Those pages are mapped, and are not used again.
    unsafe fn unmap(&self, address: usize, frames: &mut [Frame]);

    /// The frame mapped at `address`, which is in the window.
    fn translate(&self, address: usize) -> Option<Frame>;

    /// Drops the whole window from this CPU's TLB.
    fn flush_this_cpu(&self);

    /// Frees the window's empty page tables. The caller can wait.
    fn trim(&self) {}
}

/// The label on an area's range of page numbers, which starts with its guard.
#[derive(Clone, Copy)]
pub(crate) struct Area {
    guard_pages: usize,
    purpose: &'static str,
    state: AreaState,
    next_stale: Option<Span<Area>>,
}

struct State {
    ranges: RangeAllocator<'static, Area>,
    /// Every area, by the page at which it ends.
    areas: Tree<usize, Span<Area>>,
    mapped_areas: usize,
    mapped_pages: usize,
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
        let window = mapper.window();
        if window.is_empty() || window.start == 0 || (window.start | window.end) % PAGE_BYTES != 0 {
            return Err(InitError::BadWindow);
        }
        let name = Name::own("vmalloc-range");
        let nodes = Pool::internal(pages, name, size_of::<Node<Area>>(), align_of::<Node<Area>>())?;
        let state = State {
            ranges: RangeAllocator::new(),
            areas: Tree::new(),
            mapped_areas: 0,
            mapped_pages: 0,
            stale: None,
            stale_areas: 0,
            shootdowns: 0,
        };
        let vmem = &*pages.permanent()?.write(Self {
            pages,
            mapper,
            window: window.clone(),
            nodes,
            state: SpinLock::new(state),
        });
        vmem.supply_nodes(AllocFlags::KERNEL)?;
        let added =
            vmem.state.lock().ranges.add(window.start / PAGE_BYTES..window.end / PAGE_BYTES);
        added.map_err(|_| InitError::BadWindow)?;
        pages.reclaimer().register_builtin(pages.permanent()?.write(VmemShrinker(vmem)))?;
        Ok(vmem)
    }

    /// Allocates `bytes`, rounded up to pages. `purpose` labels the area in listings.
    pub fn alloc(
        &self,
        bytes: usize,
        purpose: &'static str,
        flags: AllocFlags,
    ) -> Result<VmBlock<'_, P>, AllocError> {
        let layout = Layout::from_size_align(bytes, PAGE_BYTES).map_err(|_| AllocError::BadSize)?;
        let (span, start) = self.map_area(layout, purpose, flags)?;
        Ok(VmBlock { vmem: self, span, start, bytes: bytes.next_multiple_of(PAGE_BYTES) })
    }

    /// Whether `address` is in the window.
    #[inline]
    pub fn contains(&self, address: usize) -> bool {
        self.window.contains(&address)
    }

    /// Where the records of ranges come from.
    pub(crate) fn node_pool(&self) -> &Pool<P> {
        &self.nodes
    }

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
        // Refused here, a hopeless request does not first empty every cache in the machine.
        if pages > self.pages.managed_frames() {
            return Err(AllocError::OutOfMemory);
        }
        let area = Area { guard_pages, purpose, state: AreaState::Mapped, next_stale: None };
        let (span, range) = self.reserve(guard_pages + pages, area, flags)?;
        let start = (range.start + guard_pages) * PAGE_BYTES;
        // If a batch fails, or reclaim unwinds from one, the area is undone.
        // SAFETY: nobody has seen the area, and that much of it is mapped.
        let mut mapped = guard(0, |mapped| unsafe {
            self.mark_unmapped(span);
            self.unmap_pages(start, mapped);
            self.retire(span);
        });
        while *mapped < pages {
            let count = BATCH_FRAMES.min(pages - *mapped);
            self.map_batch(start + *mapped * PAGE_BYTES, count, flags)?;
            *mapped += count;
        }
        ScopeGuard::into_inner(mapped);
        self.pages.trace(|| Event::AreaMapped { address: start, pages });
        let start = NonNull::new(ptr::with_exposed_provenance_mut::<u8>(start))
            .ok_or(AllocError::BadSize)?;
        if flags.contains(AllocFlags::ZERO) {
            // SAFETY: the area is new and mapped.
            unsafe { start.write_bytes(0, pages * PAGE_BYTES) };
        }
        Ok((span, start))
    }

    /// Unmaps an area and frees its frames, but keeps its addresses until [`retire`](Self::retire).
    ///
    /// # Safety
    ///
    /// The area is mapped and the caller's, and its memory is not used again.
    pub(crate) unsafe fn unmap_area(&self, span: Span<Area>) {
        // SAFETY: by the contract.
        let (address, pages) = unsafe { self.mark_unmapped(span) };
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

    /// Backs `count` pages from `address`: all of them, or none.
    fn map_batch(&self, address: usize, count: usize, flags: AllocFlags) -> Result<(), AllocError> {
        let (mut frames, taken) = ([Frame::new(0); BATCH_FRAMES], Cell::new(0));
        // SAFETY: this runs only if they were not mapped after all.
        let mut frames =
            guard(&mut frames[..count], |frames| unsafe { self.release(&frames[..taken.get()]) });
        loop {
            taken.set(
                taken.get()
                    + self.pages.pop_singles(&mut frames[taken.get()..], flags, Usage::Vmalloc),
            );
            let Some(place) = frames.get_mut(taken.get()) else { break };
            // The list has run dry. An ordinary request refills it, or finds a frame elsewhere.
            *place = self.pages.take(1, flags - AllocFlags::ZERO, Usage::Vmalloc)?.frame;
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
            let listed = unsafe { self.pages.push_singles(first, frames) };
            if listed == 0 {
                // SAFETY: by the contract. An ordinary free makes room on the list.
                unsafe { self.pages.release(first) };
            }
            frames = &frames[listed.max(1)..];
        }
    }
}

/// vmalloc's builtin shrinker.
struct VmemShrinker<P: Platform>(&'static Vmem<P>);

impl<P: Platform> Shrinker for VmemShrinker<P> {
    fn shrink(&self, demand: Demand) -> Remainder {
        self.0.shrink(demand.pressure);
        Remainder::Nothing
    }
}

impl<P: Platform> Vmem<P> {
    fn shrink(&self, pressure: Pressure) {
        let _ = self.purge();
        for node in core::iter::from_fn(|| self.state.lock().ranges.withdraw()) {
            // SAFETY: `supply_nodes` took it from this pool.
            unsafe { self.nodes.free(NonNull::from(node).cast()) };
        }
        self.nodes.shrink();
        if pressure == Pressure::Critical && P::can_wait() {
            self.mapper.trim();
        }
    }
}
