//! Where an arena's memory comes from, and goes back to.

use core::alloc::Layout;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use super::{Arena, Mark, NOWHERE};
use crate::base::fault::POISON_FREE;
use crate::base::list::{Linked, Links, List};
use crate::base::sync::SpinLock;
use crate::page::{InitError, PageAllocator, Pressure, Shrinker};
use crate::{
    AllocError, AllocFlags, AuditError, Event, FailPoint, Order, PAGE_BYTES, Platform, Usage,
};

/// Chunks stop doubling at 64 KiB, where changing chunks is already too rare to measure.
const MAX_CHUNK_FRAMES: usize = 16;

/// The start of each chunk.
#[repr(C, align(16))]
pub(super) struct Chunk {
    /// In use, the chunk before this one. Spare, the next spare.
    next: *mut Chunk,
    frames: usize,
    /// The bytes used in earlier chunks.
    used_before: usize,
    /// Where the pointer stood in the chunk before.
    top_before: *mut u8,
}

/// The start of an arena's first chunk. An arena can move, so this is what reclaim knows it by.
#[repr(C)]
pub(super) struct Home {
    chunk: Chunk,
    links: Links<Self>,
    /// The spare chunks, smallest first. Whoever swaps the chain out owns it, so the arena and
    /// reclaim need no lock between them. Only the arena puts a chain in.
    spares: AtomicPtr<Chunk>,
    /// The frames of all the arena's chunks.
    frames: AtomicUsize,
}

impl Linked for Home {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

/// The source of arenas' chunks. It knows every arena, so that reclaim can take their spares.
pub struct Arenas<P: Platform> {
    pages: &'static PageAllocator<P>,
    homes: SpinLock<List<Home>, P>,
    poison: AtomicBool,
}

impl<P: Platform> Arenas<P> {
    /// Starts the arena layer.
    pub fn new(pages: &'static PageAllocator<P>) -> Result<&'static Self, InitError> {
        let arenas = pages.enshrine(Self {
            pages,
            homes: SpinLock::new(List::new()),
            poison: AtomicBool::new(false),
        })?;
        pages.register_shrinker(arenas)?;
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

    /// Returns the frames that the arenas say they have.
    pub(crate) fn audit(&self) -> Result<usize, AuditError> {
        let homes = self.homes.lock();
        homes.audit().map(|()| homes.iter().map(|home| home.frames.load(Relaxed)).sum())
    }

    /// A chunk of `wanted` frames or, if those are hard to come by, of `needed`.
    fn new_chunk(&self, wanted: usize, needed: usize) -> Result<NonNull<Chunk>, AllocError> {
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
    unsafe fn free_chunk(&self, home: NonNull<Home>, chunk: NonNull<Chunk>) {
        // SAFETY: by the contract, both are still there.
        unsafe { home.as_ref().frames.fetch_sub(chunk.as_ref().frames, Relaxed) };
        if let Some(first) = self.pages.frame_holding(chunk.addr().get()) {
            // SAFETY: by the contract.
            unsafe { self.pages.release(first) };
        }
    }

    /// # Safety
    ///
    /// `home` stays alive meanwhile.
    unsafe fn free_spares(&self, home: NonNull<Home>) {
        // SAFETY: the swap makes the chain ours.
        unsafe {
            let mut spares = home.as_ref().spares.swap(ptr::null_mut(), Acquire);
            while let Some(chunk) = NonNull::new(spares) {
                spares = chunk.as_ref().next;
                self.free_chunk(home, chunk);
            }
        }
    }
}

impl<P: Platform> Shrinker for Arenas<P> {
    fn shrink(&self, pressure: Pressure) {
        if pressure > Pressure::Routine {
            // SAFETY: a home is freed only after it has left the list, which is locked.
            self.homes.lock().nodes().for_each(|home| unsafe { self.free_spares(home) });
        }
    }
}

impl<P: Platform> Arena<P> {
    /// Moves on to a chunk that has room, and allocates there.
    ///
    /// # Safety
    ///
    /// The caller holds the claim.
    #[inline(never)]
    pub(super) unsafe fn grow(&self, layout: Layout) -> Result<NonNull<u8>, AllocError> {
        if layout.size() == 0 {
            return Ok(layout.dangling_ptr());
        }
        // Chunks are page-aligned, so beyond that the worst case is a whole step of padding.
        let offset = size_of::<Chunk>().next_multiple_of(layout.align());
        let needed =
            offset.checked_add(layout.size()).ok_or(AllocError::BadSize)?.div_ceil(PAGE_BYTES);
        if needed > Order::MAX.frames() {
            return Err(AllocError::BadSize);
        }
        self.source.pages.inject(FailPoint::Arena)?;
        let Some(home) = NonNull::new(self.home.load(Relaxed)) else {
            // SAFETY: the caller holds the claim, and the arena is released only if it is empty.
            return unsafe {
                self.settle()?;
                self.bump(layout.size(), layout.align())
                    .map_or_else(|| self.grow(layout), Ok)
                    .inspect_err(|_| {
                        if self.used_bytes() == 0 {
                            self.release()
                        }
                    })
            };
        };
        let allowed = self.allowance(needed)?;
        // SAFETY: the caller holds the claim, so the chunks and the cursor are its own.
        unsafe {
            let doubled = (2 * (*self.chunk.load(Relaxed)).frames).min(MAX_CHUNK_FRAMES);
            let fitting =
                if needed <= MAX_CHUNK_FRAMES { needed.next_power_of_two() } else { needed };
            let chunk = match self.take_spare(home, needed..=allowed) {
                Some(spare) => spare,
                None => {
                    let chunk = self.source.new_chunk(doubled.max(fitting).min(allowed), needed)?;
                    home.as_ref().frames.fetch_add(chunk.as_ref().frames, Relaxed);
                    chunk
                }
            };
            self.enter(chunk, size_of::<Chunk>());
        }
        self.bump(layout.size(), layout.align()).ok_or(AllocError::BadSize)
    }

    /// The frames that the quota still allows, if that is at least `needed`.
    fn allowance(&self, needed: usize) -> Result<usize, AllocError> {
        let allowed = self.quota_bytes.load(Relaxed).saturating_sub(self.chunk_bytes.load(Relaxed))
            / PAGE_BYTES;
        if allowed < needed { Err(AllocError::OverQuota) } else { Ok(allowed) }
    }

    /// Takes the first spare whose size is in `frames`, freeing the unfit ones before it: a new
    /// chunk will stand in for them. An oversized request leaves the spares alone.
    ///
    /// # Safety
    ///
    /// The caller holds the claim, and `home` is this arena's.
    unsafe fn take_spare(
        &self,
        home: NonNull<Home>,
        frames: core::ops::RangeInclusive<usize>,
    ) -> Option<NonNull<Chunk>> {
        if *frames.start() > MAX_CHUNK_FRAMES {
            return None;
        }
        // SAFETY: the swap makes the chain ours.
        unsafe {
            let mut spares = home.as_ref().spares.swap(ptr::null_mut(), Acquire);
            loop {
                let chunk = NonNull::new(spares)?;
                spares = chunk.as_ref().next;
                if frames.contains(&chunk.as_ref().frames) {
                    home.as_ref().spares.store(spares, Release);
                    return Some(chunk);
                }
                self.source.free_chunk(home, chunk);
            }
        }
    }

    /// Gives the arena its first chunk. Getting it may reclaim, and a shrinker or a destructor that
    /// can reach the scope may then do this first.
    ///
    /// # Safety
    ///
    /// The caller holds the claim, and the arena has no chunk.
    unsafe fn settle(&self) -> Result<(), AllocError> {
        self.allowance(1)?;
        let home = self.source.new_chunk(1, 1)?.cast::<Home>();
        // SAFETY: the chunk is new, and larger than a `Home`.
        unsafe {
            if let Some(earlier) = NonNull::new(self.home.load(Relaxed)) {
                earlier.as_ref().frames.fetch_add(1, Relaxed);
                self.source.free_chunk(earlier, home.cast());
                return Ok(());
            }
            let chunk = home.cast::<Chunk>().read();
            home.write(Home {
                chunk,
                links: Links::new(),
                spares: AtomicPtr::new(ptr::null_mut()),
                frames: AtomicUsize::new(1),
            });
            self.source.homes.lock().push(home);
            self.home.store(home.as_ptr(), Relaxed);
            self.enter(home.cast(), size_of::<Home>());
        }
        Ok(())
    }

    /// Makes `chunk` the current one, with the pointer after its `header_bytes`.
    ///
    /// # Safety
    ///
    /// The caller holds the claim, and owns the chunk.
    unsafe fn enter(&self, chunk: NonNull<Chunk>, header_bytes: usize) {
        let chunk = chunk.as_ptr();
        // SAFETY: by the contract.
        let bytes = unsafe {
            ((*chunk).next, (*chunk).used_before, (*chunk).top_before) =
                (self.chunk.load(Relaxed), self.used_bytes(), self.top());
            (*chunk).frames * PAGE_BYTES
        };
        self.source.pages.trace(|| Event::ArenaGrew { bytes });
        self.chunk_bytes.store(self.chunk_bytes.load(Relaxed) + bytes, Relaxed);
        self.place_cursor(
            chunk,
            bytes,
            chunk.cast::<u8>().wrapping_add(header_bytes),
            self.used_bytes(),
        );
    }

    fn place_cursor(&self, chunk: *mut Chunk, chunk_bytes: usize, top: *mut u8, used_bytes: usize) {
        // INVARIANT: a chunk is whole pages, and with none the cursor is empty.
        let end =
            if chunk.is_null() { NOWHERE } else { chunk.cast::<u8>().wrapping_add(chunk_bytes) };
        self.chunk.store(chunk, Relaxed);
        self.end.store(end, Relaxed);
        self.set_top(top);
        self.used_bias.store(used_bytes.wrapping_sub(top.addr()), Relaxed);
    }

    /// Frees everything allocated since `mark`.
    ///
    /// # Safety
    ///
    /// The caller holds the claim, has not rewound past `mark`, and does not use that memory again.
    #[inline]
    pub(super) unsafe fn rewind(&self, mark: Mark) {
        if mark.chunk == self.chunk.load(Relaxed) && !self.source.is_poisoning() {
            return self.retreat(mark.top);
        }
        // SAFETY: the same contract.
        unsafe { self.rewind_chunks(mark.chunk, mark.top) }
    }

    /// # Safety
    ///
    /// As for [`rewind`](Self::rewind).
    #[inline(never)]
    unsafe fn rewind_chunks(&self, mut target: *mut Chunk, mut top: *mut u8) {
        let Some(home) = NonNull::new(self.home.load(Relaxed)) else { return };
        if target.is_null() {
            (target, top) = (home.as_ptr().cast(), home.as_ptr().wrapping_add(1).cast());
        }
        // SAFETY: the chunks and the cursor are the claim's, and the swap makes the spares so too.
        unsafe {
            let poison_from = |from: *mut u8| {
                if self.source.is_poisoning() {
                    from.write_bytes(POISON_FREE, self.top().addr().saturating_sub(from.addr()));
                }
            };
            if self.chunk.load(Relaxed) != target {
                self.note_peak();
                let mut spares = home.as_ref().spares.swap(ptr::null_mut(), Acquire);
                while let Some(chunk) =
                    NonNull::new(self.chunk.load(Relaxed)).filter(|chunk| chunk.as_ptr() != target)
                {
                    poison_from(chunk.add(1).as_ptr().cast());
                    let Chunk { next, frames, used_before, top_before } = chunk.read();
                    self.place_cursor(next, (*next).frames * PAGE_BYTES, top_before, used_before);
                    self.chunk_bytes
                        .store(self.chunk_bytes.load(Relaxed) - frames * PAGE_BYTES, Relaxed);
                    if frames > MAX_CHUNK_FRAMES {
                        self.source.free_chunk(home, chunk);
                    } else {
                        (*chunk.as_ptr()).next = core::mem::replace(&mut spares, chunk.as_ptr());
                    }
                }
                home.as_ref().spares.store(spares, Release);
            }
            poison_from(top);
        }
        self.retreat(top);
    }

    /// Frees everything, returns every chunk and forgets the peak.
    ///
    /// # Safety
    ///
    /// The caller holds the claim or owns the arena, and does not use its memory again.
    pub(super) unsafe fn release(&self) {
        // SAFETY: by the contract.
        unsafe {
            self.rewind_chunks(ptr::null_mut(), NOWHERE);
            self.vacate();
        }
        self.peak_bytes.store(0, Relaxed);
    }

    /// Returns the first chunk and the spares.
    ///
    /// # Safety
    ///
    /// As for [`release`](Self::release), and nothing is allocated.
    unsafe fn vacate(&self) {
        let Some(home) = NonNull::new(self.home.swap(ptr::null_mut(), Relaxed)) else { return };
        self.place_cursor(ptr::null_mut(), 0, NOWHERE, 0);
        self.chunk_bytes.store(0, Relaxed);
        // SAFETY: the home is listed. Once it is not, reclaim cannot reach it.
        unsafe {
            self.source.homes.lock().remove(home);
            self.source.free_spares(home);
            self.source.free_chunk(home, home.cast());
        }
    }
}
