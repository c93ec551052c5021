//! The memory allocators of a kernel, for any kernel: `no_std`, stable Rust, no global state, and
//! nothing that depends on one processor outside [`interrupts`] and the optional adapters.
//!
//! The shortest port is a [`StaticHeap`](heap::StaticHeap). For all of a machine's memory, put a
//! [`Heap`](heap::Heap) in a `static` and start it with the firmware's [map](memmap::Ram). It runs on
//! [`SingleCpu`], or on your own [`Platform`]. Or take only the lower layers: each works without
//! those above it.
//!
//! | layer | gives | Linux's name |
//! |---|---|---|
//! | [`heap`] | any size; the global allocator | `kmalloc`, `kvmalloc` |
//! | [`cache`] | objects of one kind, from per-CPU magazines over slabs | `kmem_cache` |
//! | [`arena`] | a task's scratch memory, freed by scope | |
//! | [`vmem`] | virtually contiguous pages between guards | `vmalloc` |
//! | [`page`] | physical frames, from zones and a buddy system | `alloc_pages` |
//! | [`memmap`] | the usable frames of a firmware map | `memblock` |
//!
//! [`handle`] and [`ring`] are two small allocators that need no memory but their own, and
//! [`report`] prints state in Linux's formats.
//!
//! | cargo feature | adds | by default |
//! |---|---|---|
//! | `size-classes` | per-CPU caches for the heap's small requests, which otherwise take a lock | on |
//! | `vmalloc` | `Vmem`, and large heap requests that need no consecutive frames | on |
//! | `arenas` | bump arenas | on |
//! | `debug` | red zones, poison, guard pages and the search for leaks | on |
//! | `compaction` | moving pages, to make large free blocks | on |
//! | `deferred` | frees that wait for lock-free readers | on |
//! | `moving` | moving objects, to empty sparse slabs | on |
//! | `hosted` | a simulated machine, on which the examples here run | off |
//! | `x86_64`, `bootloader_api` | adapters for the crates of those names | off |
//!
//! # Where to start reading
//!
//! Inside, `cache` uses the modules `magazine` and `slab`, `heap` also uses `medium`, and `page` uses
//! `buddy`, `frame` and `reclaim`. `base` has the shared types, and `ext` has the optional parts.
//!
//! ```text
//!  Box::new
//!    heap/global.rs          GlobalAlloc::alloc   chooses the cache for the size
//!    cache/alloc.rs          alloc_fast           pops from this CPU's magazine; after a miss,
//!                            alloc_slow           tries the depot and the slabs, in take_local
//!    slab/mod.rs             Pool::grow           makes a new slab
//!    page/alloc.rs           alloc_extent         pops from this CPU's page list; after a miss,
//!                            alloc_slow           chooses a zone, in try_zones
//!    page/zone/cpu_lists.rs  pop_or_refill        refills the list from the zone's buddy allocator
//!    buddy/mod.rs            Buddy::alloc         splits a free block
//! ```
//!
//! A free that misses is `free_slow` in `cache/alloc.rs`, and `cache/nodes.rs` adds other NUMA nodes.
//! Reclaim starts at `alloc_under_pressure` in `page/alloc.rs`.
//!
//! # Terms
//!
//! - A caller [*can wait*](Platform::can_wait) if it is a task with interrupts on. Only such a
//!   caller may make a *cross-CPU call*, which runs a function on every CPU.
//! - A *hit* is an allocation or free that this CPU's loaded magazine or page list serves at once.
//!   The code for it is the *fast path*, and everything else is the *slow path*.
//! - *Idle* memory is free memory that a layer keeps for reuse, such as the objects in magazines.
//! - A *magazine* is a stack of pointers to free objects, which are its *rounds*. A *depot* holds one
//!   cache's spare magazines on one node. A *pool* is all the slabs of one object size.
//! - A *medium block* is a heap allocation that is cut to size from shared pages. A *shard* is a set of
//!   those under one lock.
//! - A *frame* is a physical page. An *extent* is up to 1024 frames that were allocated together.
//!
//! # What every layer promises
//!
//! - Running out of memory is an error value. Nothing is lost by it, and nothing panics.
//! - Freeing never needs memory. It never waits either, except in guard-page debugging, where a
//!   caller that can wait does so for the TLB shootdown.
//! - Any call that allocates or frees is safe in an interrupt handler, except an arena's. Any CPU
//!   may free what another allocated.
//! - The allocators mask interrupts for a bounded time. A walk over all memory, caches, areas or
//!   arenas unlocks between them.
//! - If a constructor, destructor or shrinker unwinds, no memory is lost.
//!
//! # Lock order
//!
//! A lock may be taken only while no later one in this list is held. Memory pressure goes the other
//! way, through [shrinkers](page::Shrinker), which are called with none of the spin locks held. So
//! when the allocators request memory while they hold one of their spin locks, they pass
//! `NO_RETRY`, which forbids reclaim.
//!
//! 1. The lock for file systems' shrinkers; then the reclaim lock; then the lock for vmalloc's
//!    purge. These three leave interrupts on, and the rest are spin locks, which mask them.
//! 2. The index of caches; the list of arenas; a reserve pool.
//! 3. A CPU's magazines, which need only masking; its open magazine of deferred frees.
//! 4. A depot; a queue of deferred frees; vmalloc's ranges.
//! 5. A pool's slab lists on one node; a shard of medium blocks; the kernel's page tables. The
//!    table of debugging records comes after the page tables, and before the slab lists of its records.
//! 6. A CPU's page lists, which need only masking.
//! 7. The frame table, while memory is added; then a zone.
//!
//! A cross-CPU call is made only with interrupts on. So its caller holds no spin lock, and every CPU
//! that it waits for is able to answer.
#![no_std]
#![warn(missing_docs)]

#[cfg(feature = "hosted")]
extern crate std;

mod adapters;
mod base;
mod buddy;
pub mod cache;
mod ext;
mod frame;
pub mod heap;
pub mod interrupts;
mod magazine;
mod medium;
pub mod memmap;
pub mod page;
mod reclaim;
mod single_cpu;
mod slab;
#[cfg(all(test, not(loom)))]
mod tests;

pub use base::cpu::{CACHE_LINE_BYTES, CpuId};
pub use base::error::{AllocError, AuditError, CannotWait};
pub use base::event::{CacheStep, Event};
pub use base::fault::{Fault, FaultKind, POISON_FREE, POISON_NEW, RED_ZONE, Site};
pub use base::fault_report::TaskNamer;
pub use base::flags::AllocFlags;
pub use base::instrumentation::FailPoint;
pub use base::name::Name;
pub use base::platform::Platform;
pub use base::topology::{NodeId, Topology, TopologyError};
pub use base::units::{Frame, Mobility, Order, PAGE_BYTES, Usage};
pub use base::zones::{Zone, ZoneLimits};
#[cfg(feature = "hosted")]
pub use ext::hosted;
pub use ext::{arena, handle, report, ring, vmem};
pub use interrupts::Interrupts;
pub use single_cpu::{Reporter, SingleCpu};
