//! Object caches: a name, a layer of per-CPU magazines and a pool of slabs.
//!
//! | to get | use |
//! |---|---|
//! | values of one type, like `Box` | [`Cache`] |
//! | objects that are expensive to set up, kept ready between uses | [`ConstructedCache`] |
//! | untyped objects, as from `kmem_cache_alloc` | [`RawCache`] |
//! | a few objects for certain, when memory has run out | [`ReservePool`] |
//! | values that are read without a lock | `DeferredCache` and `Published`, with the feature `deferred` |
//! | sparse slabs given back, by moving their objects | `RawCache::set_mover`, with the feature `moving` |
//!
//! ```
//! use quarry_mm::AllocFlags;
//! use quarry_mm::cache::Cache;
//! # use quarry_mm::hosted::{Hosted as MyKernel, Machine};
//! # unsafe { Machine::builder().build() }.unwrap();
//! # fn caches() -> &'static quarry_mm::cache::Caches<MyKernel> {
//! #     Machine::current().heap().caches()
//! # }
//!
//! struct Inode {
//!     number: u64,
//! }
//!
//! static INODES: Cache<Inode, MyKernel> = Cache::new(caches, "inode");
//!
//! let inode = INODES.alloc(Inode { number: 7 }, AllocFlags::KERNEL)?;
//! assert_eq!((inode.number, INODES.raw()?.stats().live), (7, 1));
//! drop(inode);
//! assert_eq!(INODES.raw()?.stats().live, 0);
//! # Ok::<(), quarry_mm::AllocError>(())
//! ```
//!
//! # The data
//!
//! A cache is one allocation, with an array by CPU and two by node, as in FreeBSD's UMA.
//! A machine with one node has arrays of one.
//!
//! ```text
//!  CacheState     name, size, constructor, pool
//!  CpuCache       CPU 0 | CPU 1 | CPU 2 | CPU 3      magazines          no lock
//!  Depot             node 0     |    node 1          spare magazines    a spin lock each
//!  NodeSlabs         node 0     |    node 1          lists of slabs     a spin lock each
//! ```
//!
//! An allocation goes down those rows until it finds an object, and asks the page allocator for a
//! new slab if it finds none. A free goes down until it finds room. `alloc.rs` has both paths, from
//! top to bottom. Reclaim, in `reclaim.rs`, moves free objects down and gives empty slabs back.
//!
//! # An object's life
//!
//! ```text
//!          construct              alloc
//! slab  ------------>  magazine  ------->  in use
//!       <------------  or depot  <-------
//!          destruct               free
//! ```
//!
//! An object is constructed when it leaves its slab, and destructed only when it goes back, which
//! happens in reclaim or when the depot is full. The slab's free list is written only into objects
//! that are not constructed, so it needs no room of its own. Linux instead constructs a whole slab
//! at once, which rules out destructors and constructors that can fail.
//!
//! Constructors and destructors run with no lock held, so they may allocate and free.
//!
//! # Merging
//!
//! Caches with the same zone, mobility and object size after alignment share one pool, unless they
//! have a constructor or debugging checks, or ask not to. That saves a partly used slab for each. The
//! cache that made the pool is the *primary*, and the others are its *aliases*. Each keeps its own
//! magazines, so each still knows exactly how many of its objects are in use.
//!
//! # What is always checked
//!
//! Two frees of one object in a row are refused in every build. With debug assertions every free is
//! checked, and a double free, a free to the wrong cache, and an interior or foreign pointer are all
//! refused. Each goes to [`Platform::report`](crate::Platform::report).

mod alloc;
mod constructed;
mod create;
mod index;
mod inspect;
mod lazy;
mod nodes;
mod raw;
mod reclaim;
mod spec;
mod state;
mod trace;
mod trim;
mod typed;

pub(crate) use alloc::Request;
#[cfg(feature = "moving")]
pub(crate) use alloc::Source;
pub use constructed::{Constructed, ConstructedCache};
pub(crate) use create::CacheSlot;
pub use index::CacheId;
pub use inspect::{CacheStats, MagazineInfo, MagazinePlace, ObjectCensus, ObjectInfo, ObjectState};
pub use raw::{DestroyError, RawCache};
pub use spec::{CacheSpec, CreateError, Lifecycle, MAX_ALIGN, MAX_OBJECT_BYTES};
pub(crate) use state::CacheRef;
#[cfg(any(feature = "debug", feature = "deferred"))]
pub(crate) use state::CacheState;
pub use state::Caches;
pub(crate) use typed::deref_to_object;
pub use typed::{Cache, Object};

pub use crate::base::moves::{MoveAnswer, MoveRequest};
pub use crate::ext::debug::api as debug;
#[cfg(feature = "deferred")]
pub use crate::ext::deferred::{DeferredCache, DeferredStats, Published};
#[cfg(feature = "moving")]
pub use crate::ext::moving::{MoveStats, MoverError};
pub use crate::ext::reserve::{ReservePool, Reserved};
pub use crate::magazine::{CpuStats, DepotStats, MAX_MAGAZINE_BYTES};
pub use crate::slab::{SlabInfo, SlabLayout, SlabStats};
