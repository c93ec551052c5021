//! The general heap, kmalloc, and the one value that holds every layer.
//!
//! # The problem
//!
//! `Box` and `Vec` ask for any size, and no one allocator is good at all of them. So the heap has no
//! memory of its own. It passes each request to the layer that suits its size.
//!
//! | size | comes from | if that fails |
//! |---|---|---|
//! | up to 4 KiB | a size class's cache | an error |
//! | up to 64 KiB | a size class's cache, which does not grow while the heap is packing | a medium block |
//! | up to 256 KiB | a medium block | vmalloc |
//! | up to 4 MiB | an exact run of pages | vmalloc |
//! | more | vmalloc | an exact run of pages |
//!
//! A size class is the quickest, because it takes no lock. A medium block wastes the least, and can grow
//! in place. So between 4 and 64 KiB, the heap prefers time, until its large classes and medium
//! blocks take more memory than is free, and at least an eighth of all. It is then *packing*, and
//! prefers space. A power of two gets whole pages instead of a medium block, since it fills them
//! exactly. `resize.rs` says where an allocation goes when it must move.
//!
//! A heap has no classes while it is under 3 MiB, unless the debugging rules name them. Nor has it
//! any without the feature `size-classes`. With debugging on, allocations outside the classes are
//! checked too.
//!
//! # Finding an allocation again
//!
//! ```text
//!  alloc(size), dealloc(layout) --> table of classes, by size --------------> a class's cache
//!
//!  free(pointer) --> the frame's descriptor --+-- owned by a class's slab --> a class's cache
//!                      |                      +-- owned by a shard ---------> a medium block
//!                      |                      '-- tagged `Usage::Heap` -----> a run of pages
//!                      '-- none: the address is in vmalloc's window --------> an area
//! ```
//!
//! `dealloc` is told the layout, so up to 4 KiB it skips the descriptor. It goes by the pointer instead
//! in two cases. With debug assertions it does so in order to check the layout. And it does so once
//! memory has been so full that a shrinking allocation had to stay in a larger class.
//!
//! # Locks
//!
//! The heap has none. What changes after it has started is atomic.
//!
//! # Rejected: a header on every allocation
//!
//! A header would say what kind an allocation is without a descriptor. But it would double the cost of the
//! smallest objects, which are the most common, and a power of two would no longer fill its pages.
//!
//! ```
//! use quarry_mm::AllocFlags;
//! use quarry_mm::heap::{Heap, HeapConfig};
//! # use quarry_mm::hosted::{Hosted as MyKernel, Machine};
//! # let ram = unsafe { Machine::builder().build_bare() }.unwrap().map().ram();
//!
//! // In a kernel, add `#[global_allocator]`.
//! static HEAP: Heap<MyKernel> = Heap::new();
//!
//! // SAFETY: nothing else uses the frames of `ram`, and nothing is using the heap yet.
//! unsafe { HEAP.start(&ram, HeapConfig::new()) }?;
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
#[cfg(not(all(loom, feature = "loom")))]
mod fixed;
mod global;
mod inspect;
mod kmalloc;
mod resize;

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use classes::{Classes, HAS_CLASSES, MIN_HEAP_FRAMES, TABLE_BYTES};
pub use classes::{MAX_CLASS_BYTES, MIN_ALIGN};
#[cfg(not(all(loom, feature = "loom")))]
pub use fixed::StaticHeap;
pub use inspect::Audit;

use crate::Platform;
use crate::arena::Arenas;
use crate::cache::debug::DebugRules;
use crate::cache::{CacheRef, Caches};
use crate::frame::{AddressIndex, FrameRef};
use crate::medium::{Medium, Shard};
pub use crate::medium::{MediumBlock, MediumStats};
use crate::memmap::{Ram, Regions};
use crate::page::{InitError, PageAllocator};
use crate::vmem::{Area, Mapper, Span, Vmem};

/// The label of the heap's vmalloc areas.
const AREA_PURPOSE: &str = "heap";

/// Options for [`Heap::start`].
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

    /// Turns vmalloc on, and with it guard pages and large requests that fragmentation cannot defeat.
    #[cfg(feature = "vmalloc")]
    pub const fn mapper(mut self, mapper: &'static dyn Mapper) -> Self {
        self.mapper = Some(mapper);
        self
    }

    /// Turns on the checks that `rules` choose, for the heap and for every cache.
    pub const fn debug(mut self, rules: DebugRules) -> Self {
        self.debug = rules;
        self
    }
}

struct Layers<P: Platform> {
    pages: &'static PageAllocator<P>,
    caches: &'static Caches<P>,
    arenas: &'static Arenas<P>,
    medium: &'static Medium<P>,
}

struct State<P: Platform> {
    /// The largest size that the table of classes serves. It is zero before the start, and in a heap
    /// that started without classes, so the fast path needs no other check.
    table_bytes: usize,
    index: AddressIndex,
    layers: Option<Layers<P>>,
    /// Whether the debugging rules cover what is in no size class. It is not in `Layers`, where a
    /// `bool` would make `None` nonzero, and so move a `static` heap out of `.bss`.
    checks_blocks: bool,
}

/// What kind of allocation a pointer is.
#[cfg_attr(not(feature = "debug"), expect(dead_code, reason = "two kinds exist only with checks"))]
pub(crate) enum Allocation<P: Platform> {
    /// An object in a size class's slab.
    Object(CacheRef<'static, P>),
    /// An object of this many bytes, of a size class that has guard pages.
    Guarded(CacheRef<'static, P>, usize),
    Medium(&'static Shard<P>),
    Pages(FrameRef),
    /// An area of this many bytes.
    Area(&'static Vmem<P>, Span<Area>, usize),
    /// A medium block, run or area with debugging checks. The number is the size that was asked for.
    Checked(usize),
}

/// Every allocator, and kmalloc over them. Until it has [started](Self::start), allocations fail, and it
/// is all zeros, so a `static` one takes no room in the kernel's image.
pub struct Heap<P: Platform> {
    state: UnsafeCell<State<P>>,
    /// Up to this size, `dealloc` finds the class from the layout. It is `table_bytes`, or zero if every
    /// free must go by its pointer.
    sized_free_bytes: AtomicUsize,
    /// Whether `realloc` has ever, for lack of memory, left an allocation in a size class or a
    /// layer other than the one that its new layout would select.
    has_misplaced: AtomicBool,
    /// Whether any allocation has ever been [`Allocation::Checked`].
    pub(crate) has_checked_blocks: AtomicBool,
    classes: Classes<P>,
}

// SAFETY: the state is written only when the heap starts, and whoever starts it excludes every other use.
unsafe impl<P: Platform> Sync for Heap<P> {}

impl<P: Platform> Default for Heap<P> {
    fn default() -> Self {
        Self::new()
    }
}

impl<P: Platform> Heap<P> {
    /// A heap with no memory yet.
    pub const fn new() -> Self {
        let state = State {
            table_bytes: 0,
            index: AddressIndex::EMPTY,
            layers: None,
            checks_blocks: false,
        };
        Self {
            state: UnsafeCell::new(state),
            sized_free_bytes: AtomicUsize::new(0),
            has_misplaced: AtomicBool::new(false),
            has_checked_blocks: AtomicBool::new(false),
            classes: Classes::new(),
        }
    }

    /// Starts every layer over the frames of `ram`.
    ///
    /// # Safety
    ///
    /// As for [`PageAllocator::start`], and nothing else uses the mapper's window. No other call on
    /// this heap runs at the same time, nor on another CPU without having synchronised with this one.
    pub unsafe fn start(
        &self,
        ram: &Ram<impl Regions>,
        config: HeapConfig,
    ) -> Result<(), InitError> {
        if self.is_started() {
            return Err(InitError::AlreadyStarted);
        }
        // SAFETY: by the contract.
        let pages = unsafe { PageAllocator::start(ram) }?;
        // SAFETY: by the contract.
        let vmem = config.mapper.map(|mapper| unsafe { Vmem::new(pages, mapper) }).transpose()?;
        let (arenas, medium) = (Arenas::new(pages)?, Medium::new(pages)?);
        let caches = Caches::new(pages, vmem, config.debug)?;
        let checks_blocks = config.debug.checks_blocks();
        let has_classes = pages.managed_frames() >= MIN_HEAP_FRAMES || config.debug.names_classes();
        let table_bytes = if HAS_CLASSES && has_classes { TABLE_BYTES } else { 0 };
        if table_bytes > 0 {
            self.classes.make_all(caches).inspect_err(|_| self.classes.forget())?;
        }
        let index = pages.address_index();
        let layers = Some(Layers { pages, caches, arenas, medium });
        // SAFETY: by the contract, no other call is reading the state.
        unsafe { *self.state.get() = State { table_bytes, index, layers, checks_blocks } };
        if !cfg!(debug_assertions) {
            self.sized_free_bytes.store(table_bytes, Relaxed);
        }
        Ok(())
    }

    /// Whether the heap has started.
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
        self.layers().caches.vmem
    }

    /// The object caches.
    #[inline]
    pub fn caches(&self) -> &'static Caches<P> {
        self.layers().caches
    }

    /// The source of arenas' chunks.
    #[cfg(feature = "arenas")]
    #[inline]
    pub fn arenas(&self) -> &'static Arenas<P> {
        self.layers().arenas
    }

    #[inline]
    fn state(&self) -> &State<P> {
        // SAFETY: only starting writes, and never while another call runs.
        unsafe { &*self.state.get() }
    }

    #[inline]
    fn layers(&self) -> &Layers<P> {
        self.state().layers.as_ref().expect("the heap has not been started")
    }
}
