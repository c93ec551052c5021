//! The magazine layer: each CPU's own supply of free objects, after Bonwick and Adams (2001).
//!
//! Taking an object from a slab needs a lock, and a lock moves a cache line between CPUs even when
//! nobody waits for it. So each CPU keeps some free objects for itself. A [`Magazine`] is a stack
//! of pointers to free objects, which are called its *rounds*. An allocation pops one and a free
//! pushes one. That *fast path* takes no lock and no atomic read-modify-write, and does not touch
//! the object, so a free object can stay constructed.
//!
//! ```text
//!      CpuCache of CPU 0 (node 0)            CpuCache of CPU 1 (node 1)
//!     loaded   previous   remote            loaded   previous   remote
//!     [ooo..]  [ooooo]    [x....]           [xx...]  [.....]    [oo...]
//!                 ^          |                          ^          |
//!                 |          '--------------------.     |          |
//!                 v                               v     v          |
//!      Depot of node 0  <-----------------------------------------'
//!      full:  [ooooo] [ooooo]                Depot of node 1
//!      empty: [.....]                        full:  [xxxxx]
//!
//!     o: a free object in node 0's memory       x: one in node 1's
//! ```
//!
//! The fast path uses the *loaded* magazine. If a CPU had only that one, a caller that allocates
//! and frees just as it runs empty would take a lock every time. So the CPU also keeps its
//! *previous* magazine, and swaps the two. It visits the [`Depot`] only when both are empty or both
//! are full. If the exchange succeeds, it leaves with one full and one empty, so it can serve a whole
//! magazine's worth of allocations or of frees before the next visit.
//!
//! The depot exchanges whole magazines, in O(1). That is how objects get from a CPU that only frees
//! to one that only allocates.
//!
//! Each node has a depot. A CPU's loaded and previous magazines hold only objects of its own node.
//! It keeps objects of other nodes in a third, the *remote* magazine, which FreeBSD's UMA calls the
//! cross-domain bucket. On a machine with one node, that one is never used.
//!
//! An object that is freed on another node's CPU returns to use like this:
//!
//! 1. The free pushes it onto that CPU's remote magazine.
//! 2. A later free finds that magazine full. If all of its objects are on one node, the magazine
//!    goes to that node's depot. If they are on several, or that depot is at its limit, each
//!    object goes back to its own slab.
//! 3. A CPU of the object's node takes the magazine from the depot, or the object from the slab.
//!
//! Until step 2, or until reclaim unloads the magazine, only the CPU that freed the object can
//! allocate it. That CPU does so if a request names the object's node, or falls back from its own.
//!
//! This layer holds the data structures. The [cache layer](crate::cache) decides when to use each.
//!
//! The alternative is SLUB's per-CPU free list, which is linked through the objects. It needs a
//! double-word compare-and-exchange, and it overwrites part of every free object.

mod cpu;
mod depot;
mod inspect;
mod stack;

pub(crate) use cpu::{CpuCache, CpuMagazines, FastPath};
pub use depot::MAX_MAGAZINE_BYTES;
pub(crate) use depot::{Depot, MagazineLimits};
pub use inspect::{CpuStats, DepotStats};
#[cfg(feature = "deferred")]
pub(crate) use stack::MagazineList;
pub(crate) use stack::{Magazine, MagazinePools, rounds_of};
