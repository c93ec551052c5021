//! Where an arena's memory comes from, and goes back to.

use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use super::NOWHERE;
use crate::base::list::{Linked, Links, List};
use crate::base::marked::{self, MarkedList};
use crate::base::sync::SpinLock;
use crate::page::{Demand, InitError, PageAllocator, Pressure, Remainder, Shrinker};
use crate::reclaim::ReclaimGuard;
use crate::{AllocError, AllocFlags, AuditError, Platform, Usage};

/// The start of each chunk.
#[repr(C, align(16))]
pub(super) struct Chunk {
    /// In use, the chunk before this one. Spare, the next spare.
    pub(super) next: *mut Chunk,
    pub(super) frames: usize,
    /// In use, the bytes used in earlier chunks. Spare, the frames of the spares from here on.
    pub(super) used_before: usize,
    /// Where the pointer stood in the chunk before.
    pub(super) top_before: *mut u8,
}

/// The start of an arena's first chunk. An arena can move, so this is what reclaim knows it by.
#[repr(C)]
pub(super) struct Home {
    pub(super) chunk: Chunk,
    pub(super) links: Links<Self>,
    /// The spare chunks, smallest first. Whoever swaps the chain out owns it, so the arena and
    /// reclaim need no lock between them. Only the arena puts a chain in.
    pub(super) spares: AtomicPtr<Chunk>,
    /// The frames of all the arena's chunks.
    pub(super) frames: AtomicUsize,
}

/// A chain of chunks that belongs to no arena.
pub(super) struct Spares(*mut Chunk);

impl Home {
    /// Takes the spares away, in one step however many there are.
    pub(super) fn surrender_spares(&self) -> Spares {
        let first = self.spares.swap(ptr::null_mut(), Acquire);
        // SAFETY: the swap makes the chain ours.
        self.frames.fetch_sub(unsafe { spare_frames(first) }, Relaxed);
        Spares(first)
    }
}

/// # Safety
///
/// `chain` is null, or a chain of spares that is the caller's.
pub(super) unsafe fn spare_frames(chain: *mut Chunk) -> usize {
    // SAFETY: by the contract.
    unsafe { chain.as_ref() }.map_or(0, |chunk| chunk.used_before)
}

impl Linked for Home {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

/// The source of arenas' chunks. It knows every arena, so that reclaim can take their spares.
pub struct Arenas<P: Platform> {
    pub(crate) pages: &'static PageAllocator<P>,
    pub(super) homes: SpinLock<MarkedList<Home>, P>,
    poison: AtomicBool,
}

impl<P: Platform> Arenas<P> {
    /// Starts the arena layer.
    pub fn new(pages: &'static PageAllocator<P>) -> Result<&'static Self, InitError> {
        let arenas = Self::unregistered(pages)?;
        pages.reclaimer().register_builtin(pages.permanent()?.write(ArenaShrinker(arenas)))?;
        Ok(arenas)
    }

    /// For a caller that passes reclaim on itself.
    pub(crate) fn unregistered(
        pages: &'static PageAllocator<P>,
    ) -> Result<&'static Self, AllocError> {
        Ok(pages.permanent()?.write(Self {
            pages,
            homes: SpinLock::new(MarkedList::default()),
            poison: AtomicBool::new(false),
        }))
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

    /// Returns the frames that the arenas say they have.
    pub(crate) fn audit(&self) -> Result<usize, AuditError> {
        let audit = |homes: &List<Home>, home: NonNull<Home>| {
            // SAFETY: a home is freed only after it has left the list, which is locked.
            let home = unsafe { home.as_ref() };
            homes.audit_node(home).map(|()| home.frames.load(Relaxed))
        };
        marked::walk(&self.homes, |homes| homes, audit).sum()
    }

    /// A chunk of `wanted` frames or, if those are hard to come by, of `needed`.
    pub(super) fn new_chunk(
        &self,
        wanted: usize,
        needed: usize,
    ) -> Result<NonNull<Chunk>, AllocError> {
        let take = |frames, flags| self.pages.take(frames, flags, Usage::Arena);
        let roomy = (wanted > needed).then(|| take(wanted, AllocFlags::NO_RETRY).ok()).flatten();
        let first = roomy.map_or_else(|| take(needed, AllocFlags::KERNEL), Ok)?;
        let chunk = self.pages.pointer_to(first.frame).cast();
        let header = Chunk {
            next: ptr::null_mut(),
            frames: first.tag().frames(),
            used_before: 0,
            top_before: NOWHERE,
        };
        // SAFETY: the frames are new.
        unsafe { chunk.write(header) };
        Ok(chunk)
    }

    /// # Safety
    ///
    /// The chunk is the caller's and is not used again; nor is `home`, if it is that chunk.
    pub(super) unsafe fn free_chunk(&self, home: NonNull<Home>, chunk: NonNull<Chunk>) {
        // SAFETY: by the contract, both are still there.
        unsafe { home.as_ref().frames.fetch_sub(chunk.as_ref().frames, Relaxed) };
        // SAFETY: by the contract.
        unsafe { self.release(chunk) };
    }

    /// # Safety
    ///
    /// The chunk is the caller's, is counted in no home, and is not used again.
    unsafe fn release(&self, chunk: NonNull<Chunk>) {
        if let Some(first) = self.pages.frame_holding(chunk.addr().get()) {
            // SAFETY: by the contract.
            unsafe { self.pages.release(first) };
        }
    }

    /// Frees a chain from [`Home::surrender_spares`].
    pub(super) fn free_spares(&self, Spares(mut next): Spares) {
        while let Some(chunk) = NonNull::new(next) {
            // SAFETY: the chain is ours.
            unsafe {
                next = chunk.as_ref().next;
                self.release(chunk);
            }
        }
    }
}

/// The arenas' builtin shrinker.
struct ArenaShrinker<P: Platform>(&'static Arenas<P>);

impl<P: Platform> Shrinker for ArenaShrinker<P> {
    fn shrink(&self, demand: Demand) -> Remainder {
        // SAFETY: this is a builtin shrinker.
        self.0
            .give_back(demand.pressure, &mut *unsafe { self.0.pages.reclaimer().assume_locked() });
        Remainder::Nothing
    }
}

impl<P: Platform> Arenas<P> {
    /// Frees every arena's spare chunks, as reclaim does. It does nothing unless the caller can wait.
    pub fn shrink(&self, pressure: Pressure) {
        if let Ok(mut guard) = self.pages.reclaimer().lock() {
            self.give_back(pressure, &mut guard);
        }
    }

    pub(crate) fn give_back(&self, pressure: Pressure, _: &mut ReclaimGuard<'_>) {
        if pressure > Pressure::Routine {
            // SAFETY: a home is freed only after it has left the list, which is locked.
            let take = |_: &_, home: NonNull<Home>| unsafe { home.as_ref() }.surrender_spares();
            marked::walk(&self.homes, |homes| homes, take)
                .for_each(|spares| self.free_spares(spares));
        }
    }
}
