//! How an arena moves from chunk to chunk, forwards and back.

use core::alloc::Layout;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use super::chunks::{ArenaHeader, Chunk, spare_frames};
use super::{Arena, Mark, NO_CHUNK};
use crate::base::list::Links;
use crate::{AllocError, Event, FailPoint, Order, PAGE_BYTES, POISON_FREE, Platform};

/// Chunks stop doubling at 64 KiB, where changing chunks is already too rare to measure.
const MAX_CHUNK_FRAMES: usize = 16;

impl<P: Platform> Arena<P> {
    /// Moves on to a chunk that has room, and allocates there.
    ///
    /// # Safety
    ///
    /// The caller holds the claim.
    #[inline(never)]
    pub(super) unsafe fn grow(&self, layout: Layout) -> Result<NonNull<u8>, AllocError> {
        if layout.size() == 0 {
            return Ok(crate::base::dangling(layout));
        }
        // Chunks are page-aligned, so a larger alignment needs at most `align` bytes of padding.
        let offset = size_of::<Chunk>().next_multiple_of(layout.align());
        let needed =
            offset.checked_add(layout.size()).ok_or(AllocError::BadSize)?.div_ceil(PAGE_BYTES);
        if needed > Order::MAX.frames() {
            return Err(AllocError::BadSize);
        }
        self.source.pages.inject(FailPoint::Arena)?;
        let Some(header) = NonNull::new(self.header.load(Relaxed)) else {
            // SAFETY: the caller holds the claim, and the arena is released only if it is empty.
            return unsafe {
                self.allocate_first_chunk()?;
                self.bump(layout.size(), layout.align())
                    .map_or_else(|| self.grow(layout), Ok)
                    .inspect_err(|_| {
                        if self.used_bytes() == 0 {
                            self.release()
                        }
                    })
            };
        };
        let allowed = self.quota_left(needed)?;
        // SAFETY: the caller holds the claim, so the chunks are its own.
        let (current, spare) = unsafe {
            ((*self.chunk.load(Relaxed)).frames, self.take_spare(header, needed..=allowed))
        };
        let fitting = if needed <= MAX_CHUNK_FRAMES { needed.next_power_of_two() } else { needed };
        let wanted = (2 * current).min(MAX_CHUNK_FRAMES).max(fitting).min(allowed);
        let chunk = spare.map_or_else(|| self.source.new_chunk(wanted, needed), Ok)?;
        if spare.is_none() {
            // SAFETY: as above.
            unsafe { header.as_ref().frames.fetch_add(chunk.as_ref().frames, Relaxed) };
        }
        // SAFETY: as above.
        unsafe { self.enter(chunk, size_of::<Chunk>()) };
        self.bump(layout.size(), layout.align()).ok_or(AllocError::BadSize)
    }

    /// The frames that the quota still allows, if that is at least `needed`.
    fn quota_left(&self, needed: usize) -> Result<usize, AllocError> {
        let allowed = self.quota_bytes.load(Relaxed).saturating_sub(self.chunk_bytes.load(Relaxed))
            / PAGE_BYTES;
        if allowed < needed { Err(AllocError::OverQuota) } else { Ok(allowed) }
    }

    /// Takes the first spare whose size is in `frames`, and frees the spares before it, which a new
    /// chunk will replace. An oversized request leaves the spares alone.
    ///
    /// # Safety
    ///
    /// The caller holds the claim, and `header` is this arena's.
    unsafe fn take_spare(
        &self,
        header: NonNull<ArenaHeader>,
        frames: core::ops::RangeInclusive<usize>,
    ) -> Option<NonNull<Chunk>> {
        if *frames.start() > MAX_CHUNK_FRAMES {
            return None;
        }
        // SAFETY: the swap makes the chain ours.
        unsafe {
            let mut spares = header.as_ref().spares.swap(ptr::null_mut(), Acquire);
            loop {
                let chunk = NonNull::new(spares)?;
                spares = chunk.as_ref().next;
                if frames.contains(&chunk.as_ref().frames) {
                    header.as_ref().spares.store(spares, Release);
                    return Some(chunk);
                }
                self.source.free_chunk(header, chunk);
            }
        }
    }

    /// Gives the arena its first chunk. Allocating the chunk may reclaim, and a shrinker or a destructor
    /// that uses this arena may then have given it a first chunk already.
    ///
    /// # Safety
    ///
    /// The caller holds the claim, and the arena has no chunk.
    unsafe fn allocate_first_chunk(&self) -> Result<(), AllocError> {
        self.quota_left(1)?;
        let header = self.source.new_chunk(1, 1)?.cast::<ArenaHeader>();
        // SAFETY: the chunk is new, and larger than an `ArenaHeader`.
        unsafe {
            if let Some(earlier) = NonNull::new(self.header.load(Relaxed)) {
                earlier.as_ref().frames.fetch_add(1, Relaxed);
                self.source.free_chunk(earlier, header.cast());
                return Ok(());
            }
            let chunk = header.cast::<Chunk>().read();
            header.write(ArenaHeader {
                chunk,
                links: Links::new(),
                spares: AtomicPtr::new(ptr::null_mut()),
                frames: AtomicUsize::new(1),
            });
            self.source.headers.lock().push(header);
            self.header.store(header.as_ptr(), Relaxed);
            self.enter(header.cast(), size_of::<ArenaHeader>());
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
            if chunk.is_null() { NO_CHUNK } else { chunk.cast::<u8>().wrapping_add(chunk_bytes) };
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
            return self.move_back(mark.top);
        }
        // SAFETY: the same contract.
        unsafe { self.rewind_chunks(mark.chunk, mark.top) }
    }

    /// # Safety
    ///
    /// As for [`rewind`](Self::rewind).
    #[inline(never)]
    unsafe fn rewind_chunks(&self, mut target: *mut Chunk, mut top: *mut u8) {
        let Some(header) = NonNull::new(self.header.load(Relaxed)) else { return };
        if target.is_null() {
            (target, top) = (header.as_ptr().cast(), header.as_ptr().wrapping_add(1).cast());
        }
        if self.chunk.load(Relaxed) != target {
            self.note_peak();
            // SAFETY: the header lives as long as the arena has a chunk.
            let list = unsafe { &header.as_ref().spares };
            let mut spares = list.swap(ptr::null_mut(), Acquire);
            while self.chunk.load(Relaxed) != target {
                // SAFETY: by the contract; and the swap made the spares ours.
                spares = unsafe { self.leave_chunk(header, spares) };
            }
            list.store(spares, Release);
        }
        // SAFETY: by the contract.
        unsafe { self.poison_from(top) };
        self.move_back(top);
    }

    /// Goes back to the chunk before the current one, which joins `spares` or is freed. Returns the
    /// spares.
    ///
    /// # Safety
    ///
    /// The caller holds the claim and owns `spares`. The chunk is not the first, and is not used
    /// again.
    unsafe fn leave_chunk(&self, header: NonNull<ArenaHeader>, spares: *mut Chunk) -> *mut Chunk {
        let chunk = self.chunk.load(Relaxed);
        // SAFETY: by the contract, this chunk and the one before are the caller's.
        let (Chunk { next, frames, used_before, top_before }, next_frames) = unsafe {
            self.poison_from(chunk.add(1).cast());
            (chunk.read(), (*(*chunk).next).frames)
        };
        self.place_cursor(next, next_frames * PAGE_BYTES, top_before, used_before);
        self.chunk_bytes.store(self.chunk_bytes.load(Relaxed) - frames * PAGE_BYTES, Relaxed);
        if frames > MAX_CHUNK_FRAMES {
            // SAFETY: nothing leads to the chunk now.
            unsafe { self.source.free_chunk(header, NonNull::new_unchecked(chunk)) };
            return spares;
        }
        // SAFETY: by the contract.
        unsafe { ((*chunk).next, (*chunk).used_before) = (spares, frames + spare_frames(spares)) };
        chunk
    }

    /// # Safety
    ///
    /// `from` is in the current chunk, and what lies between it and the pointer is not used again.
    unsafe fn poison_from(&self, from: *mut u8) {
        if self.source.is_poisoning() {
            // SAFETY: by the contract.
            unsafe { from.write_bytes(POISON_FREE, self.top().addr().saturating_sub(from.addr())) };
        }
    }

    /// Frees everything, returns every chunk and forgets the peak.
    ///
    /// # Safety
    ///
    /// The caller holds the claim or owns the arena, and does not use its memory again.
    pub(super) unsafe fn release(&self) {
        // SAFETY: by the contract.
        unsafe {
            self.rewind_chunks(ptr::null_mut(), NO_CHUNK);
            self.free_all_chunks();
        }
        self.peak_bytes.store(0, Relaxed);
    }

    /// Returns the first chunk and the spares.
    ///
    /// # Safety
    ///
    /// As for [`release`](Self::release), and nothing is allocated.
    unsafe fn free_all_chunks(&self) {
        let Some(header) = NonNull::new(self.header.swap(ptr::null_mut(), Relaxed)) else { return };
        self.place_cursor(ptr::null_mut(), 0, NO_CHUNK, 0);
        self.chunk_bytes.store(0, Relaxed);
        // SAFETY: the header is listed. Once it is not, reclaim cannot reach it.
        unsafe {
            self.source.headers.lock().remove(header);
            self.source.free_spares(header.as_ref().take_spares());
            self.source.free_chunk(header, header.cast());
        }
    }
}
