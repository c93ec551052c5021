//! Arenas' statistics, their chunks and their audit.

use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::chunks::{ArenaHeader, Chunk};
use super::{Arena, Arenas, Scope};
use crate::base::list::List;
use crate::base::marked;
use crate::{AuditError, PAGE_BYTES, Platform};

/// An arena at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ArenaStats {
    /// The bytes allocated and not yet released, with the padding between them.
    pub used_bytes: usize,
    /// The highest value that `used_bytes` has had.
    pub peak_bytes: usize,
    /// The size of the chunks in use, which is what the quota limits. Spares are not counted.
    pub chunk_bytes: usize,
    /// The quota.
    pub quota_bytes: Option<usize>,
}

/// One chunk of an arena, at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChunkInfo {
    /// The whole chunk, including its header.
    pub addresses: Range<usize>,
    /// What has been allocated: from the header's end to where the pointer is, or was when the arena
    /// moved on. A spare has none.
    pub used: Option<Range<usize>>,
}

impl<P: Platform> Arena<P> {
    /// How much is in use. From another task the figures may be a moment stale.
    pub fn stats(&self) -> ArenaStats {
        let chunk_bytes = self.chunk_bytes.load(Relaxed);
        let used_bytes = self.used_bytes().min(chunk_bytes);
        let quota_bytes = Some(self.quota_bytes.load(Relaxed)).filter(|&quota| quota != usize::MAX);
        let peak_bytes = self.peak_bytes.load(Relaxed).max(used_bytes);
        ArenaStats { used_bytes, peak_bytes, chunk_bytes, quota_bytes }
    }
}

impl<P: Platform> Arenas<P> {
    /// Checks the list of arenas, and returns the sum of their counts of frames.
    pub(crate) fn audit(&self) -> Result<usize, AuditError> {
        let audit = |headers: &List<ArenaHeader>, header: NonNull<ArenaHeader>| {
            // SAFETY: a header is freed only after it has left the list, which is locked.
            let header = unsafe { header.as_ref() };
            headers.audit_node(header).map(|()| header.frames.load(Relaxed))
        };
        marked::walk(&self.headers, |headers| headers, audit).sum()
    }
}

impl<P: Platform> Scope<'_, P> {
    /// Calls `visit` with each of the arena's chunks: the current one, each before it, and then the
    /// spares.
    pub fn for_each_chunk(&mut self, mut visit: impl FnMut(ChunkInfo)) {
        let Some(header) = NonNull::new(self.arena.header.load(Relaxed)) else { return };
        let mut show = |chunk: NonNull<Chunk>, top: Option<usize>| {
            // SAFETY: a scope exists only while the claim is held, and this one is borrowed, so no
            // chunk is changed or freed.
            let Chunk { next, frames, top_before, .. } = unsafe { chunk.read() };
            let header_bytes =
                if chunk == header.cast() { size_of::<ArenaHeader>() } else { size_of::<Chunk>() };
            let start = chunk.addr().get();
            let used = top.map(|top| start + header_bytes..top);
            visit(ChunkInfo { addresses: start..start + frames * PAGE_BYTES, used });
            (next, top_before)
        };
        let (mut next, mut top) = (self.arena.chunk.load(Relaxed), self.arena.top());
        while let Some(chunk) = NonNull::new(next) {
            (next, top) = show(chunk, Some(top.addr()));
        }
        // SAFETY: the header lives as long as the arena has a chunk.
        let list = unsafe { &header.as_ref().spares };
        // Reclaim cannot free the spares while they are swapped out.
        let spares = scopeguard::guard(list.swap(ptr::null_mut(), Acquire), |spares| {
            list.store(spares, Release);
        });
        next = *spares;
        while let Some(chunk) = NonNull::new(next) {
            next = show(chunk, None).0;
        }
    }
}
