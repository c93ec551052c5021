//! How an arena moves from chunk to chunk, forwards and back.

use core::alloc::Layout;
use core::mem;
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
        let needed = offset.saturating_add(layout.size()).div_ceil(PAGE_BYTES);
        if needed > Order::MAX.frames() {
            return Err(AllocError::BadSize);
        }
        self.source.pages.inject(FailPoint::Arena)?;
        // SAFETY: the caller holds the claim, and the arena is released only if nothing is allocated.
        unsafe {
            let Some(header) = self.header() else {
                self.allocate_first_chunk()?;
                let start = self.bump(layout.size(), layout.align());
                let start = start.map_or_else(|| self.grow(layout), Ok);
                if start.is_err() && self.used_bytes() == 0 {
                    self.release();
                }
                return start;
            };
            self.enter(self.next_chunk(header, needed)?, size_of::<Chunk>());
        }
        self.bump(layout.size(), layout.align()).ok_or(AllocError::BadSize)
    }

    /// The start of the first chunk, if the arena has one.
    ///
    /// # Safety
    ///
    /// The caller holds the claim, and does not use the result after the arena is released.
    pub(super) unsafe fn header(&self) -> Option<&ArenaHeader> {
        // SAFETY: by the contract.
        unsafe { self.header.load(Relaxed).as_ref() }
    }

    /// The frames that the quota still allows, if that is at least `needed`.
    fn quota_left(&self, needed: usize) -> Result<usize, AllocError> {
        let allowed = self.quota_bytes.load(Relaxed).saturating_sub(self.chunk_bytes.load(Relaxed))
            / PAGE_BYTES;
        if allowed < needed { Err(AllocError::OverQuota) } else { Ok(allowed) }
    }

    /// A chunk of at least `needed` frames that the quota allows. It is the first such spare, or else a
    /// new chunk. The spares before it are freed, except that an oversized request leaves them all alone.
    ///
    /// # Safety
    ///
    /// The caller holds the claim, and `header` is this arena's.
    unsafe fn next_chunk(
        &self,
        header: &ArenaHeader,
        needed: usize,
    ) -> Result<*mut Chunk, AllocError> {
        let (allowed, mut wanted) = (self.quota_left(needed)?, needed);
        if needed <= MAX_CHUNK_FRAMES {
            let mut spare = header.spares.swap(ptr::null_mut(), Acquire);
            // SAFETY: the swap has made the chain ours.
            while let Some(&Chunk { next, frames, .. }) = unsafe { spare.as_ref() } {
                if (needed..=allowed).contains(&frames) {
                    header.spares.store(next, Release);
                    return Ok(spare);
                }
                header.frames.fetch_sub(frames, Relaxed);
                // SAFETY: as above.
                unsafe { self.source.free_chunk(mem::replace(&mut spare, next)) };
            }
            // SAFETY: the arena has a header, so it has a current chunk.
            let doubled = 2 * unsafe { (*self.chunk.load(Relaxed)).frames };
            wanted = doubled.clamp(needed.next_power_of_two(), MAX_CHUNK_FRAMES).min(allowed);
        }
        let chunk = self.source.new_chunk(wanted, needed)?.as_ptr();
        // SAFETY: the chunk is new.
        header.frames.fetch_add(unsafe { (*chunk).frames }, Relaxed);
        Ok(chunk)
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
            if self.header().is_some() {
                self.source.free_chunk(header.as_ptr().cast());
                return Ok(());
            }
            let (chunk, links) = (header.cast::<Chunk>().read().into(), Links::new());
            let (spares, frames) = (AtomicPtr::default(), AtomicUsize::new(1));
            header.write(ArenaHeader { chunk, links, spares, frames });
            self.source.headers.lock().push(header);
            self.header.store(header.as_ptr(), Relaxed);
            self.enter(header.as_ptr().cast(), size_of::<ArenaHeader>());
        }
        Ok(())
    }

    /// Makes `chunk` the current one, with the pointer after its `header_bytes`.
    ///
    /// # Safety
    ///
    /// The caller holds the claim, and owns the chunk.
    unsafe fn enter(&self, chunk: *mut Chunk, header_bytes: usize) {
        let used_bytes = self.used_bytes();
        // SAFETY: by the contract.
        let bytes = unsafe {
            (*chunk).next = self.chunk.load(Relaxed);
            ((*chunk).used_before, (*chunk).top_before) = (used_bytes, self.top());
            self.place_cursor(chunk, chunk.cast::<u8>().add(header_bytes), used_bytes);
            (*chunk).frames * PAGE_BYTES
        };
        self.chunk_bytes.store(self.chunk_bytes.load(Relaxed) + bytes, Relaxed);
        self.source.pages.trace(|| Event::ArenaGrew { bytes });
    }

    /// # Safety
    ///
    /// The caller holds the claim. `top` is in the arena's `chunk`, or is [`NO_CHUNK`] if `chunk` is null.
    unsafe fn place_cursor(&self, chunk: *mut Chunk, top: *mut u8, used_bytes: usize) {
        // SAFETY: by the contract.
        let bytes = unsafe { chunk.as_ref() }.map(|chunk| chunk.frames * PAGE_BYTES);
        // INVARIANT: a chunk is whole pages, and with no chunk `top..end` is empty.
        let end = bytes.map_or(NO_CHUNK, |bytes| chunk.cast::<u8>().wrapping_add(bytes));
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
            return self.move_to(mark.top);
        }
        // SAFETY: the same contract.
        unsafe { self.rewind_chunks(mark.chunk, mark.top) }
    }

    /// # Safety
    ///
    /// As for [`rewind`](Self::rewind).
    #[inline(never)]
    unsafe fn rewind_chunks(&self, mut target: *mut Chunk, mut top: *mut u8) {
        // SAFETY: by the contract.
        let Some(header) = (unsafe { self.header() }) else { return };
        if target.is_null() {
            let first = self.header.load(Relaxed);
            (target, top) = (first.cast(), first.wrapping_add(1).cast());
        }
        if self.chunk.load(Relaxed) != target {
            self.note_peak();
            let mut spares = header.spares.swap(ptr::null_mut(), Acquire);
            while self.chunk.load(Relaxed) != target {
                // SAFETY: by the contract; and the swap made the spares ours.
                spares = unsafe { self.leave_chunk(header, spares) };
            }
            header.spares.store(spares, Release);
        }
        // SAFETY: by the contract.
        unsafe { self.poison_from(top) };
        self.move_to(top);
    }

    /// Goes back to the chunk before the current one, which joins `spares` or is freed. Returns the
    /// spares.
    ///
    /// # Safety
    ///
    /// The caller holds the claim and owns `spares`. The chunk is not the first, and is not used
    /// again.
    unsafe fn leave_chunk(&self, header: &ArenaHeader, spares: *mut Chunk) -> *mut Chunk {
        let chunk = self.chunk.load(Relaxed);
        // SAFETY: by the contract, this chunk and the one before are the caller's.
        unsafe {
            let Chunk { next, frames, used_before, top_before } = chunk.read();
            self.poison_from(chunk.add(1).cast());
            self.place_cursor(next, top_before, used_before);
            self.chunk_bytes.store(self.chunk_bytes.load(Relaxed) - frames * PAGE_BYTES, Relaxed);
            if frames > MAX_CHUNK_FRAMES {
                header.frames.fetch_sub(frames, Relaxed);
                self.source.free_chunk(chunk);
                return spares;
            }
            ((*chunk).next, (*chunk).used_before) = (spares, frames + spare_frames(spares));
        }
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
        let Some(header) = NonNull::new(self.header.load(Relaxed)) else { return };
        // SAFETY: by the contract. The header is listed, and once it is not, reclaim cannot reach it.
        unsafe {
            self.rewind_chunks(ptr::null_mut(), NO_CHUNK);
            self.place_cursor(ptr::null_mut(), NO_CHUNK, 0);
            self.source.headers.lock().remove(header);
            self.source.free_spares(header.as_ref().take_spares());
            self.source.free_chunk(header.as_ptr().cast());
        }
        self.header.store(ptr::null_mut(), Relaxed);
        self.chunk_bytes.store(0, Relaxed);
        self.peak_bytes.store(0, Relaxed);
    }
}
