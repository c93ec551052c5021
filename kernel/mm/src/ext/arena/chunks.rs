//! Allocating and freeing chunks, and the list of arenas that reclaim visits.

use core::cell::UnsafeCell;
use core::mem;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use crate::base::list::{Linked, Links};
use crate::base::marked::{self, MarkedList};
use crate::base::sync::SpinLock;
use crate::page::{Demand, InitError, PageAllocator, Pressure, Remainder, Shrinker};
use crate::{AllocError, AllocFlags, Platform, Usage};

/// The start of each chunk.
#[repr(C, align(16))]
pub(super) struct Chunk {
    /// For a chunk in use, the chunk before it. For a spare, the next spare.
    pub(super) next: *mut Chunk,
    pub(super) frames: usize,
    /// For a chunk in use, the bytes used in earlier chunks. For a spare, the frames of this spare and
    /// all that follow it.
    pub(super) used_before: usize,
    /// The arena's `top` in the previous chunk, when the arena moved on to this one.
    pub(super) top_before: *mut u8,
}

/// The start of an arena's first chunk. An arena can move, so reclaim finds it through this header.
#[repr(C)]
pub(super) struct ArenaHeader {
    /// The arena reads and writes this through pointers to the chunk.
    pub(super) chunk: UnsafeCell<Chunk>,
    pub(super) links: Links<Self>,
    /// The spare chunks, smallest first. Whoever swaps the chain out owns it, so the arena and
    /// reclaim need no lock between them. Only the arena puts a chain in.
    pub(super) spares: AtomicPtr<Chunk>,
    /// The frames of all the arena's chunks.
    pub(super) frames: AtomicUsize,
}

impl ArenaHeader {
    /// Takes the chain of spares out of the arena and out of its count, in one step however long it is.
    pub(super) fn take_spares(&self) -> *mut Chunk {
        let first = self.spares.swap(ptr::null_mut(), Acquire);
        // SAFETY: the swap makes the chain ours.
        self.frames.fetch_sub(unsafe { spare_frames(first) }, Relaxed);
        first
    }
}

/// # Safety
///
/// `chain` is null, or a chain of spares that is the caller's.
pub(super) unsafe fn spare_frames(chain: *mut Chunk) -> usize {
    // SAFETY: by the contract.
    unsafe { chain.as_ref() }.map_or(0, |chunk| chunk.used_before)
}

impl Linked for ArenaHeader {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

/// The source of arenas' chunks. It knows every arena, so that reclaim can take their spares.
pub struct Arenas<P: Platform> {
    pub(super) pages: &'static PageAllocator<P>,
    pub(super) headers: SpinLock<MarkedList<ArenaHeader>, P>,
    poison: AtomicBool,
}

impl<P: Platform> Arenas<P> {
    /// Starts the arena layer.
    pub fn new(pages: &'static PageAllocator<P>) -> Result<&'static Self, InitError> {
        let arenas = &*pages.permanent()?.write(Self {
            pages,
            headers: SpinLock::new(MarkedList::default()),
            poison: AtomicBool::new(false),
        });
        pages.reclaimer().register_builtin(arenas)?;
        Ok(arenas)
    }

    /// From now on, fills what each scope frees with [`POISON_FREE`](crate::POISON_FREE).
    pub fn start_poisoning(&self) {
        self.poison.store(true, Relaxed);
    }

    /// Undoes [`start_poisoning`](Self::start_poisoning).
    pub fn stop_poisoning(&self) {
        self.poison.store(false, Relaxed);
    }

    /// Whether scopes poison what they free.
    #[inline]
    pub fn is_poisoning(&self) -> bool {
        self.poison.load(Relaxed)
    }

    /// A chunk of `wanted` frames or, if those cannot be had without reclaim, of `needed`.
    pub(super) fn new_chunk(
        &self,
        wanted: usize,
        needed: usize,
    ) -> Result<NonNull<Chunk>, AllocError> {
        let take = |frames, flags| self.pages.alloc_extent(frames, flags, Usage::Arena);
        let larger = (wanted > needed).then(|| take(wanted, AllocFlags::NO_RETRY).ok()).flatten();
        let first = larger.map_or_else(|| take(needed, AllocFlags::KERNEL), Ok)?;
        let (chunk, frames) = (self.pages.pointer_to(first.frame).cast(), first.tag().frames());
        let (next, top_before) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: the frames are new.
        unsafe { chunk.write(Chunk { next, frames, used_before: 0, top_before }) };
        Ok(chunk)
    }

    /// # Safety
    ///
    /// The chunk is the caller's, and is not used again.
    pub(super) unsafe fn free_chunk(&self, chunk: *mut Chunk) {
        if let Some(first) = self.pages.frame_holding(chunk.addr()) {
            // SAFETY: by the contract.
            unsafe { self.pages.free_extent(first) };
        }
    }

    /// # Safety
    ///
    /// `chain` is from [`ArenaHeader::take_spares`], and is not used again.
    pub(super) unsafe fn free_spares(&self, mut chain: *mut Chunk) {
        // SAFETY: by the contract.
        while let Some(&Chunk { next, .. }) = unsafe { chain.as_ref() } {
            // SAFETY: by the contract.
            unsafe { self.free_chunk(mem::replace(&mut chain, next)) };
        }
    }
}

impl<P: Platform> Shrinker for Arenas<P> {
    /// Frees every arena's spare chunks, unless the pressure is routine. It never waits.
    fn shrink(&self, demand: Demand) -> Remainder {
        if demand.pressure > Pressure::Routine {
            // SAFETY: a header is freed only after it has left the list, which is locked.
            let take =
                |_: &_, header: NonNull<ArenaHeader>| unsafe { header.as_ref() }.take_spares();
            for spares in marked::walk(&self.headers, |headers| headers, take) {
                // SAFETY: they have just been taken.
                unsafe { self.free_spares(spares) };
            }
        }
        Remainder::Nothing
    }
}
