//! The general heap, kmalloc, and the one value that holds every layer.
//!
//! | size | comes from | if that fails |
//! |---|---|---|
//! | up to 4 KiB | a size class's cache | an error |
//! | up to 20 KiB | a size class's cache | vmalloc |
//! | up to 256 KiB | a medium block | vmalloc |
//! | up to 4 MiB | an exact run of pages | vmalloc |
//! | more | vmalloc | an exact run of pages |
//!
//! A power of two above the classes gets pages, which it fills. What grows past 4 KiB by `realloc`
//! moves to a medium block, with room to grow again in place. A heap under 3 MiB has no classes.
//! With debugging rules there are no medium blocks, so that every
//! allocation is either checked or has pages to itself.
//!
//! A free finds the frame's descriptor, which says which of these it is.
//!
//! ```
//! use core::alloc::Layout;
//! use quarry_mm::AllocFlags;
//! use quarry_mm::heap::{Heap, HeapConfig};
//! # use quarry_mm::hosted::{Hosted as MyKernel, Machine};
//! # let map = unsafe { Machine::builder().build_bare() }.unwrap().map();
//!
//! // In a kernel, add `#[global_allocator]`.
//! static HEAP: Heap<MyKernel> = Heap::new();
//!
//! // SAFETY: nothing else uses the frames of `map`, and nothing is using the heap yet.
//! unsafe { HEAP.init(map, HeapConfig::new()) }?;
//!
//! let buffer = HEAP.alloc(100, AllocFlags::ZERO)?;
//! // SAFETY: the buffer is the heap's, and is freed once.
//! unsafe {
//!     assert_eq!(HEAP.usable_size(buffer), 112);
//!     HEAP.free(buffer);
//! }
//! assert_eq!(HEAP.audit()?.objects.live, 0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod areas;
mod classes;
mod fixed;
mod global;
mod kmalloc;
mod resize;

use core::cell::UnsafeCell;
use core::fmt;
use core::ptr::NonNull;

use classes::Classes;
pub use classes::{MAX_CLASS_BYTES, MIN_ALIGN};
pub use fixed::StaticHeap;

use crate::arena::Arenas;
use crate::base::error::ensure_equal;
use crate::base::event::Count;
use crate::cache::debug::DebugRules;
use crate::cache::{Caches, ObjectCensus};
use crate::frame::AddressIndex;
use crate::medium::Tier;
pub use crate::medium::{MediumBlock, MediumStats};
use crate::memmap::{MemoryMap, Ram, Regions};
use crate::page::{Demand, FrameCensus, InitError, PageAllocator, Remainder, Shrinker};
use crate::vmem::{Mapper, Vmem};
use crate::{AllocFlags, AuditError, NodeId, Platform, Usage};

/// Options for [`Heap::start`].
#[derive(Clone, Copy, Default)]
#[must_use]
pub struct HeapConfig {
    mapper: Option<&'static dyn Mapper>,
    debug: DebugRules,
}

impl HeapConfig {
    /// No vmalloc and no debugging.
    // These are inlined for the same reason as `Heap::start`.
    #[inline(always)]
    pub const fn new() -> Self {
        Self { mapper: None, debug: DebugRules::NONE }
    }

    /// Turns vmalloc on, and with it guard pages and large requests that fragmentation cannot defeat.
    #[inline(always)]
    pub const fn mapper(mut self, mapper: &'static dyn Mapper) -> Self {
        self.mapper = Some(mapper);
        self
    }

    /// Debugs the caches that `rules` name, the size classes among them.
    #[inline(always)]
    pub const fn debug(mut self, rules: DebugRules) -> Self {
        self.debug = rules;
        self
    }
}

struct Layers<P: Platform> {
    pages: &'static PageAllocator<P>,
    caches: &'static Caches<P>,
    arenas: &'static Arenas<P>,
    medium: &'static Tier<P>,
    /// False if there are debugging rules.
    uses_medium: bool,
}

/// The two layers that share one place among the shrinkers.
struct Keeper<P: Platform>(&'static Arenas<P>, &'static Tier<P>);

impl<P: Platform> Shrinker for Keeper<P> {
    fn shrink(&self, demand: Demand) -> Remainder {
        // SAFETY: this is a builtin shrinker.
        self.0
            .give_back(demand.pressure, &mut *unsafe { self.0.pages.reclaimer().assume_locked() });
        self.1.shrink(demand.pressure);
        Remainder::Nothing
    }
}

struct State<P: Platform> {
    /// Up to this size, the table has had every class since the start. It is zero until then, so that the
    /// hit's one range check covers that too.
    table_bytes: usize,
    index: AddressIndex,
    layers: Option<Layers<P>>,
    /// vmalloc, behind a trait so that a kernel with no mapper does not link it.
    areas: Option<&'static dyn areas::Areas<P>>,
}

/// Every allocator, and kmalloc over them. Until it has [started](Self::start), allocations fail.
pub struct Heap<P: Platform> {
    state: UnsafeCell<State<P>>,
    classes: Classes<P>,
}

// SAFETY: the state is written only when the heap starts, and whoever starts it excludes every other use.
unsafe impl<P: Platform> Sync for Heap<P> {}

impl<P: Platform> Default for Heap<P> {
    fn default() -> Self {
        Self::new()
    }
}

/// The result of a clean [`Heap::audit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Audit {
    /// Where every frame is.
    pub frames: FrameCensus,
    /// Where every object is.
    pub objects: ObjectCensus,
    /// How many medium blocks are in use.
    pub medium_blocks: usize,
}

impl<P: Platform> Heap<P> {
    /// A heap with no memory yet.
    pub const fn new() -> Self {
        let state = State { table_bytes: 0, index: AddressIndex::EMPTY, layers: None, areas: None };
        Self { state: UnsafeCell::new(state), classes: Classes::new() }
    }

    /// Starts every layer over the frames of `ram`.
    ///
    /// # Safety
    ///
    /// As for [`PageAllocator::start`], and nothing else uses the mapper's window. No other call on
    /// this heap runs at the same time, nor on another CPU without having synchronised with this one.
    // Inlined, like the next two, so that what `config` leaves off is not linked.
    #[inline(always)]
    pub unsafe fn start(
        &self,
        ram: &Ram<impl Regions>,
        config: HeapConfig,
    ) -> Result<(), InitError> {
        // SAFETY: the same contract.
        unsafe { self.start_over(|| PageAllocator::start(ram), config) }
    }

    /// As [`start`](Self::start), for the frames of `map` with a PC's zones.
    ///
    /// # Safety
    ///
    /// As for [`start`](Self::start).
    #[inline(always)]
    pub unsafe fn init(&self, map: &MemoryMap, config: HeapConfig) -> Result<(), InitError> {
        // SAFETY: the same contract.
        unsafe { self.start_over(|| PageAllocator::new(map), config) }
    }

    /// # Safety
    ///
    /// As for [`start`](Self::start).
    #[inline(always)]
    unsafe fn start_over(
        &self,
        start_pages: impl FnOnce() -> Result<&'static PageAllocator<P>, InitError>,
        config: HeapConfig,
    ) -> Result<(), InitError> {
        if self.is_started() {
            return Err(InitError::AlreadyStarted);
        }
        let pages = start_pages()?;
        let vmem = match config.mapper {
            // SAFETY: by the contract.
            Some(mapper) => Some(unsafe { Vmem::new(pages, mapper) }?),
            None => None,
        };
        let (arenas, medium) = (Arenas::unregistered(pages)?, Tier::new(pages)?);
        pages.reclaimer().register_builtin(pages.permanent()?.write(Keeper(arenas, medium)))?;
        let (caches, uses_medium) =
            (Caches::new(pages, vmem, config.debug)?, config.debug.is_none());
        let largest = if uses_medium {
            classes::affordable_bytes(pages.managed_frames())
        } else {
            MAX_CLASS_BYTES
        };
        self.classes
            .make(caches, largest, AllocFlags::KERNEL)
            .inspect_err(|_| self.classes.forget())?;
        // SAFETY: by the contract, nobody else is looking.
        let state = unsafe { &mut *self.state.get() };
        (state.table_bytes, state.index) =
            (largest.min(classes::TABLE_BYTES), pages.address_index());
        state.layers = Some(Layers { pages, caches, arenas, medium, uses_medium });
        if let Some(vmem) = vmem {
            state.areas = Some(vmem);
        }
        Ok(())
    }

    /// Whether it has started.
    pub fn is_started(&self) -> bool {
        self.state().layers.is_some()
    }

    /// The page allocator.
    ///
    /// # Panics
    ///
    /// Like the other layers' accessors, if the heap has not been started.
    #[inline]
    pub fn pages(&self) -> &'static PageAllocator<P> {
        self.layers().pages
    }

    /// vmalloc, if there is a mapper.
    #[inline]
    pub fn vmem(&self) -> Option<&'static Vmem<P>> {
        self.layers().caches.vmem()
    }

    /// The object caches.
    #[inline]
    pub fn caches(&self) -> &'static Caches<P> {
        self.layers().caches
    }

    /// The source of arenas' chunks.
    #[inline]
    pub fn arenas(&self) -> &'static Arenas<P> {
        self.layers().arenas
    }

    /// Walks every layer, and accounts for each frame and object. As with
    /// [the page audit](PageAllocator::audit), the machine should be quiet.
    pub fn audit(&self) -> Result<Audit, AuditError> {
        let Layers { pages, caches, arenas, .. } = self.layers();
        let mut walk = pages.reclaimer().lock()?;
        caches.bury(&mut walk);
        let frames = pages.audit_locked(&walk)?;
        let objects = caches.audit_locked(&walk, frames.frames(Usage::Slab))?;
        let mapped = self.vmem().map_or(Ok(0), Vmem::audit)?;
        ensure_equal(
            (mapped, frames.frames(Usage::Vmalloc)),
            &["mapped", "tagged so"],
            "every vmalloc frame is mapped in an area",
        )?;
        ensure_equal(
            (arenas.audit()?, frames.frames(Usage::Arena)),
            &["in arenas", "tagged so"],
            "every arena frame is in an arena",
        )?;
        Ok(Audit { frames, objects, medium_blocks: self.layers().medium.audit()? })
    }

    /// The node of the memory in use at `pointer`, which may be any layer's, vmalloc's included.
    pub fn node_of(&self, pointer: NonNull<u8>) -> Option<NodeId> {
        let (pages, address) = (self.pages(), pointer.addr().get());
        match self.vmem().filter(|vmem| vmem.contains(address)) {
            Some(vmem) => pages.node_at(pages.address_of(vmem.translate(address)?).addr()),
            None => pages.node_at(address),
        }
    }

    /// How much memory the medium blocks have.
    pub fn medium_stats(&self) -> MediumStats {
        self.layers().medium.stats()
    }

    /// The medium block, free or not, that has `address` in its contents or its header. It is not
    /// found if a header before it is damaged, or if others never stop freeing for long enough.
    pub fn medium_block_at(&self, address: usize) -> Option<MediumBlock> {
        self.layers().medium.block_holding(address)
    }

    #[inline(always)]
    fn state(&self) -> &State<P> {
        // SAFETY: only starting writes, and never while another call runs.
        unsafe { &*self.state.get() }
    }

    #[inline]
    fn layers(&self) -> &Layers<P> {
        self.state().layers.as_ref().expect("the heap has not been started")
    }
}

impl fmt::Display for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} frames:", self.frames.total())?;
        for (index, usage) in
            Usage::all().filter(|&usage| self.frames.frames(usage) > 0).enumerate()
        {
            write!(
                f,
                "{} {} {usage}",
                if index == 0 { "" } else { "," },
                self.frames.frames(usage)
            )?;
        }
        let ObjectCensus { caches, live, deferred, cached, free, internal, set_aside } =
            self.objects;
        write!(
            f,
            "\n{} objects in {caches} caches: ",
            live + cached + free + internal + set_aside
        )?;
        write!(
            f,
            "{live} in use, {cached} in magazines, {free} free in slabs, {internal} internal, {set_aside} set aside"
        )?;
        if deferred > 0 {
            write!(f, "; {deferred} of those in use wait for their readers")?;
        }
        if self.medium_blocks > 0 {
            write!(f, "; and {} in use", Count(self.medium_blocks, "medium block"))?;
        }
        Ok(())
    }
}
