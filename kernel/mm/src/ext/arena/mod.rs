//! Bump arenas: memory for one task, freed all at once.
//!
//! A task that handles a request often makes many small values that all die when the request ends.
//! An arena keeps no record of them. It allocates by moving a pointer forward, and a *scope* frees by
//! putting the pointer back. The borrow checker proves that no reference outlives its scope.
//!
//! ```
//! use quarry_mm::AllocError;
//! use quarry_mm::arena::Arena;
//! # use quarry_mm::hosted::Machine;
//! # let arenas = unsafe { Machine::builder().build() }.unwrap().heap().arenas();
//!
//! let arena = Arena::new(arenas);
//! let mut claim = arena.claim().expect("nobody else is using it");
//! claim.scope(|outer| {
//!     let total = outer.alloc(0)?;
//!     for round in 1..=3 {
//!         outer.scope(|inner| {
//!             *total += inner.alloc_fmt(format_args!("round {round}"))?.len();
//!             Ok::<(), AllocError>(())
//!         })?;
//!     }
//!     assert_eq!(*total, 21);
//!     Ok::<(), AllocError>(())
//! })?;
//! assert_eq!(arena.stats().used_bytes, 0);
//! # Ok::<(), AllocError>(())
//! ```
//!
//! # Chunks
//!
//! ```text
//!  Arena.chunk ------------------------------------.
//!                                                  v
//!  [ArenaHeader|used....| ] <- [Chunk|used......| ] <- [Chunk|used...|          ]
//!     |   |                                                          ^ top      ^ end
//!     |   '- spares -> [Chunk|      ] -> [Chunk|                ]
//!     '- links: the list of all arenas, in `Arenas`
//! ```
//!
//! Memory comes from the page allocator in chunks that double from 4 KiB to 64 KiB. A chunk is *in use*
//! until the scope that needed it ends. It is then a *spare*, kept for the next scope until reclaim takes
//! it. A request too large for a chunk gets exact pages, which are freed when its scope ends. The first
//! chunk stays until the arena is [released](ArenaClaim::release) or dropped.
//!
//! # Locks
//!
//! An arena belongs to a task and not to a CPU, so allocating takes no lock and masks no
//! interrupts. Only the holder of the arena's one [claim](Arena::claim) may allocate, so an
//! interrupt handler cannot. Reclaim finds arenas on a list under a spin lock, and takes an arena's
//! spares with one atomic swap, even while that arena's task runs.
//!
//! # Destructors
//!
//! An arena runs none, so [`Scope::alloc`] refuses at compile time any type that needs to be dropped.
//! Keep such a value in an `allocator_api2` `Box` or `Vec`, for which a [`Scope`] is an allocator.
//!
//! Running destructors when a scope ends was rejected. Values in one scope may refer to each other in
//! any order, so no order of dropping them is safe, and they may borrow variables that are gone by then.

mod chunks;
mod collections;
mod cursor;
mod inspect;
mod scope;

use core::marker::PhantomData;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

pub use chunks::Arenas;
use chunks::{ArenaHeader, Chunk};
pub use inspect::{ArenaStats, ChunkInfo};
pub use scope::Scope;

use crate::{PAGE_BYTES, Platform};

/// Where the pointer is while there is no chunk: not null, and aligned for any empty allocation.
const NO_CHUNK: *mut u8 = ptr::without_provenance_mut(PAGE_BYTES);

/// A bump arena. Anyone may read its statistics; [`claim`](Self::claim) it to allocate.
///
/// # Invariants
///
/// Only the claim's holder writes the fields from `below_top` to `header`, apart from the quota.
/// They are atomic so that others may read them. `top..end` is the free part of `chunk`, and `end`
/// is page-aligned.
pub struct Arena<P: Platform> {
    /// One less than `top`, the address of the first free byte. Aligning this value takes one
    /// instruction instead of two, which matters because each allocation depends on the one before.
    below_top: AtomicPtr<u8>,
    end: AtomicPtr<u8>,
    chunk: AtomicPtr<Chunk>,
    /// Added to `top`, gives the bytes used.
    used_bias: AtomicUsize,
    chunk_bytes: AtomicUsize,
    peak_bytes: AtomicUsize,
    quota_bytes: AtomicUsize,
    header: AtomicPtr<ArenaHeader>,
    claimed: AtomicBool,
    source: &'static Arenas<P>,
}

/// A position to return to.
#[derive(Clone, Copy)]
struct Mark {
    chunk: *mut Chunk,
    top: *mut u8,
}

impl<P: Platform> Arena<P> {
    /// An empty arena with no quota. It takes no memory until it is used.
    pub const fn new(source: &'static Arenas<P>) -> Self {
        Self {
            below_top: AtomicPtr::new(NO_CHUNK.wrapping_sub(1)),
            end: AtomicPtr::new(NO_CHUNK),
            chunk: AtomicPtr::new(ptr::null_mut()),
            used_bias: AtomicUsize::new(PAGE_BYTES.wrapping_neg()),
            chunk_bytes: AtomicUsize::new(0),
            peak_bytes: AtomicUsize::new(0),
            quota_bytes: AtomicUsize::new(usize::MAX),
            header: AtomicPtr::new(ptr::null_mut()),
            claimed: AtomicBool::new(false),
            source,
        }
    }

    /// Takes the exclusive right to allocate. Returns `None` if another claim exists.
    pub fn claim(&self) -> Option<ArenaClaim<'_, P>> {
        (!self.claimed.swap(true, Acquire)).then(|| ArenaClaim { arena: self })
    }

    /// Frees everything, and cancels the claim of a task that ended without dropping it. Unlike
    /// dropping the arena, this can be done while others read its [`stats`](Self::stats).
    ///
    /// # Safety
    ///
    /// Nobody claims it meanwhile, and no earlier claim or allocation is used again.
    pub unsafe fn abandon(&self) {
        // SAFETY: by the contract.
        unsafe { self.release() };
        self.claimed.store(false, Release);
    }

    /// Limits the chunks in use to `bytes`, counted in whole pages, or lifts the limit. A request
    /// that needs more fails with [`OverQuota`](crate::AllocError::OverQuota).
    pub fn set_quota(&self, bytes: Option<usize>) {
        self.quota_bytes.store(bytes.unwrap_or(usize::MAX), Relaxed);
    }

    #[inline]
    fn top(&self) -> *mut u8 {
        self.below_top.load(Relaxed).wrapping_add(1)
    }

    #[inline]
    fn set_top(&self, top: *mut u8) {
        self.below_top.store(top.wrapping_sub(1), Relaxed);
    }

    #[inline]
    fn used_bytes(&self) -> usize {
        self.top().addr().wrapping_add(self.used_bias.load(Relaxed))
    }

    /// Takes room from the current chunk, if it has it. `bytes` and `align` are a layout's.
    #[inline]
    fn bump(&self, bytes: usize, align: usize) -> Option<NonNull<u8>> {
        let (below_top, end) = (self.below_top.load(Relaxed), self.end.load(Relaxed));
        let below_start = below_top.map_addr(|address| address | (align - 1));
        let start = below_start.wrapping_add(1);
        // Aligning can carry `start` past the end, but by less than `align`. So the room fits in an
        // `isize`, as a layout's size does, and one signed comparison serves for every alignment.
        if bytes as isize > end.addr().wrapping_sub(start.addr()) as isize {
            return None;
        }
        self.below_top.store(below_start.wrapping_add(bytes), Relaxed);
        // SAFETY: `start` is in `top..=end`, which does not include null.
        Some(unsafe { NonNull::new_unchecked(start) })
    }

    /// Moves the pointer within the current chunk.
    #[inline]
    fn move_to(&self, top: *mut u8) {
        self.note_peak();
        self.set_top(top);
    }

    /// Use only grows until the pointer moves back, so the peak is recorded just before that.
    #[inline]
    fn note_peak(&self) {
        if self.used_bytes() > self.peak_bytes.load(Relaxed) {
            self.peak_bytes.store(self.used_bytes(), Relaxed);
        }
    }

    /// Runs `work`, then frees what it allocated.
    ///
    /// # Safety
    ///
    /// The caller holds the claim, and nothing but `work`'s scope allocates until it returns.
    #[inline]
    unsafe fn scoped<R>(&self, work: impl FnOnce(&mut Scope<'_, P>) -> R) -> R {
        let mark = Mark { chunk: self.chunk.load(Relaxed), top: self.top() };
        // SAFETY: this runs when `work` has ended, and its scope's references could not leave it.
        let _rewind = scopeguard::guard(mark, |mark| unsafe { self.rewind(mark) });
        work(&mut Scope { arena: self, not_sync: PhantomData })
    }
}

impl<P: Platform> Drop for Arena<P> {
    fn drop(&mut self) {
        // SAFETY: nothing borrows the arena, so nothing borrows from it.
        unsafe { self.release() }
    }
}

/// The sole right to allocate from an [`Arena`].
pub struct ArenaClaim<'a, P: Platform> {
    arena: &'a Arena<P>,
}

impl<P: Platform> ArenaClaim<'_, P> {
    /// Runs `work`, then frees what it allocated.
    #[inline]
    pub fn scope<R>(&mut self, work: impl FnOnce(&mut Scope<'_, P>) -> R) -> R {
        // SAFETY: this is the claim, and it is borrowed meanwhile.
        unsafe { self.arena.scoped(work) }
    }

    /// A scope that frees nothing when it ends: its memory stays until [`reset`](Self::reset).
    #[inline]
    pub fn root(&mut self) -> Scope<'_, P> {
        Scope { arena: self.arena, not_sync: PhantomData }
    }

    /// Frees everything, keeping the chunks for reuse.
    #[inline]
    pub fn reset(&mut self) {
        // SAFETY: every reference into the arena borrows the claim, which is borrowed here.
        unsafe { self.arena.rewind(Mark { chunk: ptr::null_mut(), top: NO_CHUNK }) }
    }

    /// Frees everything and returns every chunk, leaving the arena as new but for its quota.
    pub fn release(&mut self) {
        // SAFETY: as in `reset`.
        unsafe { self.arena.release() }
    }
}

impl<P: Platform> Drop for ArenaClaim<'_, P> {
    fn drop(&mut self) {
        self.arena.claimed.store(false, Release);
    }
}
