//! Describing a cache.

use core::fmt;
use core::ptr::NonNull;

use crate::ext::debug::DebugFlags;
use crate::reclaim::TooManyShrinkers;
use crate::{AllocError, AllocFlags, CACHE_LINE_BYTES, Name, Order};

/// The largest object a cache can hold.
pub const MAX_OBJECT_BYTES: usize = 1 << 20;

/// The strictest alignment a cache can give: that of the largest block.
pub const MAX_ALIGN: usize = Order::MAX.bytes();

/// Why a cache could not be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CreateError {
    /// The name is not a valid [`Name`].
    BadName,
    /// The size is zero or over [`MAX_OBJECT_BYTES`].
    BadSize,
    /// The alignment is not a power of two, or is over [`MAX_ALIGN`].
    BadAlign,
    /// Guard pages were asked for, but the heap has no [`Mapper`](crate::vmem::Mapper), or the cache
    /// is for one zone. An object between guard pages is not in the direct map.
    NoGuardPages,
    /// It is the first cache, and the page allocator has no room for the caches' shrinker.
    TooManyShrinkers,
    /// There is no memory for the cache itself.
    OutOfMemory,
}

impl fmt::Display for CreateError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadName => {
                write!(f, "a cache's name has 1 to {} bytes and no white space", Name::MAX_BYTES)
            }
            Self::BadSize => write!(f, "a cache's objects have 1 to {MAX_OBJECT_BYTES} bytes"),
            Self::BadAlign => write!(f, "a cache's alignment is a power of two up to {MAX_ALIGN}"),
            Self::NoGuardPages => {
                f.write_str("guard pages need a heap with a `Mapper`, and a cache for any zone")
            }
            Self::TooManyShrinkers => TooManyShrinkers.fmt(f),
            Self::OutOfMemory => AllocError::OutOfMemory.fmt(f),
        }
    }
}

impl core::error::Error for CreateError {}

impl From<CreateError> for AllocError {
    fn from(error: CreateError) -> Self {
        match error {
            CreateError::BadName => Self::BadName,
            CreateError::BadSize | CreateError::BadAlign => Self::BadSize,
            CreateError::NoGuardPages => Self::BadFlags,
            CreateError::TooManyShrinkers | CreateError::OutOfMemory => Self::OutOfMemory,
        }
    }
}

/// A raw cache's constructor and destructor. Each gets the object, then `context`.
#[derive(Clone, Copy, Debug)]
pub struct Lifecycle {
    pub(super) construct: unsafe fn(NonNull<u8>, *const (), AllocFlags) -> Result<(), AllocError>,
    pub(super) destruct: unsafe fn(NonNull<u8>, *const ()),
    pub(super) context: *const (),
}

// SAFETY: `new` requires that the context can be used from any CPU.
unsafe impl Send for Lifecycle {}
// SAFETY: as above.
unsafe impl Sync for Lifecycle {}

impl Lifecycle {
    /// `construct` runs in the context of an allocation, and is given its flags. If the machine has
    /// several nodes, the flags name the object's node. `destruct` can run wherever an object is
    /// freed, a cache is dropped or a task reclaims memory, so it must not wait.
    ///
    /// # Safety
    ///
    /// `construct` is safe to call on uninitialised room for an object, and `destruct` on an object
    /// that `construct` accepted, on any CPU, for as long as the cache exists.
    pub const unsafe fn new(
        construct: unsafe fn(NonNull<u8>, *const (), AllocFlags) -> Result<(), AllocError>,
        destruct: unsafe fn(NonNull<u8>, *const ()),
        context: *const (),
    ) -> Self {
        Self { construct, destruct, context }
    }
}

/// The description of a cache: the arguments of `kmem_cache_create`.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct CacheSpec<'a> {
    pub(super) name: &'a str,
    pub(crate) bytes: usize,
    pub(super) align: usize,
    pub(super) min_align: usize,
    pub(super) may_merge: bool,
    /// Whether a freed object's bytes must stay as they are until it returns to its slab.
    pub(crate) keeps_contents: bool,
    pub(crate) memory: AllocFlags,
    pub(crate) debug: DebugFlags,
    pub(crate) obeys_rules: bool,
    pub(super) lifecycle: Option<Lifecycle>,
}

impl<'a> CacheSpec<'a> {
    /// Objects of `bytes`, at multiples of `align`.
    pub const fn new(name: &'a str, bytes: usize, align: usize) -> Self {
        let (memory, debug) = (AllocFlags::KERNEL, DebugFlags::empty());
        Self {
            name,
            bytes,
            align,
            min_align: 1,
            may_merge: true,
            keeps_contents: false,
            memory,
            debug,
            obeys_rules: true,
            lifecycle: None,
        }
    }

    /// Objects that each hold a `T`.
    pub const fn of<T>(name: &'a str) -> Self {
        Self::new(name, 0, 1).holding::<T>()
    }

    /// Starts each object on a cache line of its own, so that CPUs which use neighbouring objects
    /// do not share a line.
    pub const fn cache_line_aligned(mut self) -> Self {
        self.min_align = CACHE_LINE_BYTES;
        self
    }

    /// Keeps this cache's objects in slabs of their own.
    pub const fn never_merge(mut self) -> Self {
        self.may_merge = false;
        self
    }

    /// Takes the slabs from the zone and mobility that `flags` name.
    ///
    /// # Panics
    ///
    /// If `flags` name a node. A cache has slabs on every node, and each allocation chooses one.
    pub const fn memory(mut self, flags: AllocFlags) -> Self {
        assert!(
            !flags.names_node(),
            "a cache has no node of its own: name one in each allocation's flags"
        );
        self.memory = flags.intersection(
            AllocFlags::ZONES.union(AllocFlags::MOVABLE).union(AllocFlags::RECLAIMABLE),
        );
        self
    }

    /// Gives this cache those checks, besides any that the [rules](super::debug::DebugRules) give it.
    pub const fn debug(mut self, flags: DebugFlags) -> Self {
        self.debug = flags;
        self
    }

    /// Gives this cache those checks and no others, whatever the rules say.
    pub const fn debug_exactly(mut self, flags: DebugFlags) -> Self {
        (self.debug, self.obeys_rules) = (flags, false);
        self
    }

    /// Keeps freed objects constructed.
    pub const fn lifecycle(mut self, lifecycle: Lifecycle) -> Self {
        (self.lifecycle, self.keeps_contents) = (Some(lifecycle), true);
        self
    }

    /// Checks the name, the size and the alignment, and returns the name.
    pub(super) fn validate(&self) -> Result<Name, CreateError> {
        let name = Name::new(self.name).ok_or(CreateError::BadName)?;
        if !(1..=MAX_OBJECT_BYTES).contains(&self.bytes) {
            return Err(CreateError::BadSize);
        }
        let is_valid = self.align.is_power_of_two() && self.align <= MAX_ALIGN;
        is_valid.then_some(name).ok_or(CreateError::BadAlign)
    }

    /// Raises the size and alignment to those of `T`, for a cache that writes its own `T`s.
    pub(crate) const fn holding<T>(mut self) -> Self {
        assert!(
            self.lifecycle.is_none(),
            "only a raw cache can have a `Lifecycle`: give `ConstructedCache` a constructor instead"
        );
        let bytes = if size_of::<T>() == 0 { 1 } else { size_of::<T>() };
        if self.bytes < bytes {
            self.bytes = bytes;
        }
        if self.align < align_of::<T>() {
            self.align = align_of::<T>();
        }
        self
    }
}
