//! The memory allocators of a kernel, for any kernel: `no_std`, stable Rust, no global state, and
//! nothing specific to one processor outside [`interrupts`].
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
//! [`handle`] and [`ring`] are two small relatives that need no memory but their own, and
//! [`report`] prints state in Linux's formats. The `hosted` feature adds a simulated machine, on
//! which the examples here run.
//!
//! # What every layer promises
//!
//! - Running out of memory is an error value. Nothing is lost by it, and nothing panics.
//! - Freeing never needs memory. It never waits either, except in guard-page debugging, where a
//!   caller that is able to waits for the TLB shootdown.
//! - Any call that allocates or frees is safe in an interrupt handler, arenas apart, and any CPU
//!   may free what another allocated.
//! - Interrupts are masked for a bounded time. Whatever visits all memory, caches, areas or arenas
//!   unlocks between them.
//! - If a constructor, destructor or shrinker unwinds, no memory is lost.
//!
//! # Lock order
//!
//! Imports point down only, and so do locks. Memory pressure goes up through
//! [shrinkers](page::Shrinker), which are called with no spin lock held.
//!
//! 1. File systems' turn at reclaim; then the reclaim lock, for other reclaim, audits and destroying
//!    caches; then vmalloc's purge. These three leave interrupts on.
//! 2. The index of caches; the guarded objects; the list of arenas; a reserve pool.
//! 3. A CPU's magazines (by masking, or a hit's mark); its open magazine of deferred frees.
//! 4. A depot; a queue of deferred frees; vmalloc's ranges.
//! 5. A pool of slabs; the medium blocks; the kernel's page tables.
//! 6. A CPU's page lists (the same way).
//! 7. The frame table, while memory is added; then a zone.
//!
//! Every spin lock masks interrupts. A cross-CPU call is made only with interrupts on, so its
//! caller holds no spin lock, and every CPU that it waits for is able to answer.
#![no_std]
#![warn(missing_docs)]

#[cfg(feature = "hosted")]
extern crate std;

mod adapters;
pub mod arena;
mod base;
mod buddy;
pub mod cache;
mod ext;
mod frame;
pub mod heap;
#[cfg(feature = "hosted")]
pub mod hosted;
pub mod interrupts;
mod magazine;
mod medium;
pub mod memmap;
pub mod page;
mod reclaim;
pub mod report;
mod single_cpu;
mod slab;
#[cfg(all(test, not(loom)))]
mod tests;
pub mod vmem;

pub use base::cpu::{CACHE_LINE_BYTES, CpuId};
pub use base::error::{AllocError, AuditError, CannotWait};
pub use base::event::{CacheStep, Event};
pub use base::fault::{Fault, FaultKind, POISON_FREE, POISON_NEW, RED_ZONE, Site};
pub use base::fault_report::TaskNamer;
pub use base::flags::AllocFlags;
pub use base::name::Name;
pub use base::platform::Platform;
pub use base::topology::{NodeId, Topology, TopologyError};
pub use base::units::{Frame, Mobility, Order, PAGE_BYTES, Usage};
pub use base::watch::FailPoint;
pub use base::zones::{Zone, ZoneLimits};
pub use ext::{handle, ring};
pub use interrupts::Interrupts;
pub use single_cpu::SingleCpu;
