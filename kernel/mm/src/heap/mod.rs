//! The general heap, kmalloc, and the one value that holds every layer.
//!
//! | size | comes from | if that fails |
//! |---|---|---|
//! | up to 4 KiB | a size class's cache | an error |
//! | up to 20 KiB | a size class's cache | vmalloc |
//! | up to 4 MiB | an exact run of pages | vmalloc |
//! | more | vmalloc | an error |
//!
//! Nothing is stored beside an allocation. A free finds the frame's descriptor, which says which of
//! these it is.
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

mod classes;
mod global;
mod kmalloc;
mod resize;

use core::cell::UnsafeCell;
use core::fmt;

pub use classes::{MAX_CLASS_BYTES, MIN_ALIGN};

use crate::arena::Arenas;
use crate::base::error::ensure_equal;
use crate::cache::debug::DebugRules;
use crate::cache::{CacheRef, CacheSpec, Caches, ObjectCensus};
use crate::frame::AddressIndex;
use crate::memmap::MemoryMap;
use crate::page::{FrameCensus, InitError, PageAllocator};
use crate::vmem::{Mapper, Vmem};
use crate::{AllocError, AuditError, Name, Platform, Usage};

/// Options for [`Heap::init`].
#[derive(Clone, Copy, Default)]
#[must_use]
pub struct HeapConfig {
    mapper: Option<&'static dyn Mapper>,
    debug: DebugRules,
}

impl HeapConfig {
    /// No vmalloc and no debugging.
    pub const fn new() -> Self {
        Self { mapper: None, debug: DebugRules::NONE }
    }

    /// Turns vmalloc on, and with it requests above 4 MiB and guard pages.
    pub const fn mapper(mut self, mapper: &'static dyn Mapper) -> Self {
        self.mapper = Some(mapper);
        self
    }

    /// Debugs the caches that `rules` name, the size classes among them.
    pub const fn debug(mut self, rules: DebugRules) -> Self {
        self.debug = rules;
        self
    }
}

struct Layers<P: Platform> {
    pages: &'static PageAllocator<P>,
    vmem: Option<&'static Vmem<P>>,
    caches: &'static Caches<P>,
    arenas: &'static Arenas<P>,
}

/// # Invariants
///
/// If `table_bytes` is not zero, every class is set, and so is `by_size`.
struct State<P: Platform> {
    /// Zero until the heap starts, so that the hit's one range check covers that too.
    table_bytes: usize,
    index: AddressIndex,
    /// The class for each `(size - 1) / MIN_ALIGN`.
    by_size: [Option<CacheRef<'static, P>>; classes::TABLE_BYTES / MIN_ALIGN],
    classes: [Option<CacheRef<'static, P>>; classes::COUNT],
    layers: Option<Layers<P>>,
}

/// Every allocator, and kmalloc over them. Until [`init`](Self::init), allocations fail.
pub struct Heap<P: Platform> {
    state: UnsafeCell<State<P>>,
}

// SAFETY: the state is written only by `init`, whose caller excludes every other use.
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
}

impl<P: Platform> Heap<P> {
    /// A heap with no memory yet.
    pub const fn new() -> Self {
        let state = State {
            table_bytes: 0,
            index: AddressIndex::EMPTY,
            by_size: [None; _],
            classes: [None; _],
            layers: None,
        };
        Self { state: UnsafeCell::new(state) }
    }

    /// Starts every layer over the frames of `map`.
    ///
    /// # Safety
    ///
    /// Nothing else uses those frames or the mapper's window, now or later. No other call on this
    /// heap runs at the same time, nor on another CPU without having synchronised with this one.
    pub unsafe fn init(&self, map: &MemoryMap, config: HeapConfig) -> Result<(), InitError> {
        if self.is_started() {
            return Err(InitError::AlreadyStarted);
        }
        // SAFETY: by the contract.
        let pages = unsafe { PageAllocator::new(map) }?;
        // SAFETY: by the contract.
        let vmem = config.mapper.map(|mapper| unsafe { Vmem::new(pages, mapper) }).transpose()?;
        let (arenas, caches) = (Arenas::new(pages)?, Caches::new(pages, vmem, config.debug)?);
        let mut classes = [None; classes::COUNT];
        for (class, bytes) in classes.iter_mut().zip(classes::SIZES) {
            let name = Name::format(format_args!("kmalloc-{bytes}"));
            let spec = CacheSpec::new(name.as_str(), bytes, 1 << bytes.trailing_zeros());
            *class = Some(caches.create_permanent(spec).map_err(AllocError::from)?);
        }
        // SAFETY: by the contract, nobody else is looking.
        let state = unsafe { &mut *self.state.get() };
        for (step, class) in state.by_size.iter_mut().enumerate() {
            *class = classes[classes::index_for((step + 1) * MIN_ALIGN)];
        }
        // INVARIANT: both tables are full.
        (state.classes, state.table_bytes) = (classes, classes::TABLE_BYTES);
        (state.index, state.layers) =
            (pages.address_index(), Some(Layers { pages, vmem, caches, arenas }));
        Ok(())
    }

    /// Whether [`init`](Self::init) has succeeded.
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
        self.layers().vmem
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
        let Layers { pages, vmem, caches, arenas } = self.layers();
        let walk = pages.begin_walk()?;
        let frames = pages.audit_locked(&walk)?;
        let objects = caches.audit_locked(&walk, frames.frames(Usage::Slab))?;
        let mapped = vmem.map_or(Ok(0), Vmem::audit)?;
        ensure_equal(
            mapped,
            frames.frames(Usage::Vmalloc),
            "every vmalloc frame is mapped in an area",
        )?;
        ensure_equal(
            arenas.audit()?,
            frames.frames(Usage::Arena),
            "every arena frame is in an arena",
        )?;
        Ok(Audit { frames, objects })
    }

    #[inline(always)]
    fn state(&self) -> &State<P> {
        // SAFETY: only `init` writes, and never while another call runs.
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
        let ObjectCensus { caches, live, cached, free, internal, set_aside } = self.objects;
        write!(
            f,
            "\n{} objects in {caches} caches: ",
            live + cached + free + internal + set_aside
        )?;
        write!(
            f,
            "{live} in use, {cached} in magazines, {free} free in slabs, {internal} internal, {set_aside} set aside"
        )
    }
}
