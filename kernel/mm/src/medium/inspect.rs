//! Statistics, look-ups and audits of the medium blocks, and explaining a pointer that is not one.

use core::alloc::Layout;
use core::ops::ControlFlow;
use core::ptr::NonNull;

use super::Medium;
use super::block::{Block, HEADER_BYTES, LEAST_BYTES};
use super::shard::Shard;
use super::spans::{Spans, block_size};
use crate::base::error::{FOUND_AND_COUNTED, ensure, ensure_equal};
use crate::base::fault::Caller;
use crate::base::sync::Locked;
use crate::{AuditError, Fault, FaultKind, PAGE_BYTES, Platform, Usage};

/// A search restarts whenever a header may have been removed, and gives up after this many tries.
const TRIES: usize = 16;

/// One medium block, at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MediumBlock {
    /// Where its contents start. Its header lies just below.
    pub address: usize,
    /// The size of its contents.
    pub bytes: usize,
    /// Whether it is free, or only kept for the block below to grow into.
    pub is_free: bool,
}

/// The memory of the medium blocks, at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MediumStats {
    /// The frames that they lie in. A census counts these as [`Usage::Heap`].
    pub frames: usize,
    /// How much of that is in free blocks.
    pub free_bytes: usize,
}

impl<P: Platform> Medium<P> {
    pub(crate) fn stats(&self) -> MediumStats {
        let mut stats = MediumStats { frames: 0, free_bytes: 0 };
        for spans in self.shards.iter().map(|shard| shard.spans.lock()) {
            stats.frames += spans.bytes / PAGE_BYTES;
            stats.free_bytes += spans.free_bytes + spans.headroom_bytes;
        }
        stats
    }

    pub(crate) fn block_holding(&self, address: usize) -> Option<MediumBlock> {
        let shard = Shard::<P>::owning(&*self.pages.frame_holding(address)?)?;
        (0..TRIES).find_map(|_| shard.search(address))
    }

    /// Checks every block, and returns how many are in use.
    pub(crate) fn audit(&self) -> Result<usize, AuditError> {
        self.shards.iter().map(|shard| shard.audit()).sum()
    }
}

impl<P: Platform> Shard<P> {
    /// The bytes that may be used from `start`, which is in a span, or zero if no block in use starts there.
    pub(crate) fn usable_bytes(&self, start: NonNull<u8>) -> usize {
        self.block_at(&self.spans.lock(), start).map_or(0, |block| block.size() - HEADER_BYTES)
    }

    /// Whether `start`, which is in a span, starts a block in use that cannot have been given for `layout`.
    pub(crate) fn has_other_size(&self, start: NonNull<u8>, layout: Layout) -> bool {
        // A block keeps an end that is too small to be a free block.
        let sizes = block_size(layout)..block_size(layout) + LEAST_BYTES;
        self.block_at(&self.spans.lock(), start).is_some_and(|block| !sizes.contains(&block.size()))
    }

    /// Only a span's first header can be found by address, so this walks up from there.
    fn search(&self, address: usize) -> Option<MediumBlock> {
        let (changes, mut found) = (self.spans.lock().changes, None);
        let pages = (0..=address / PAGE_BYTES).rev().map(|page| page * PAGE_BYTES);
        let first = pages.take_while(|&page| self.holds(page)).last()?;
        let look = &mut |block: Block| {
            if block.size() == 0 || address >= block.above().address() {
                return ControlFlow::Continue(());
            }
            let (address, bytes) = (block.address() + HEADER_BYTES, block.size() - HEADER_BYTES);
            found = Some(MediumBlock { address, bytes, is_free: !block.is_in_use() });
            ControlFlow::Break(())
        };
        self.walk(first, changes, look).ok().and(found)
    }

    /// Calls `visit` with each block of the span that starts at `header`, if one does, and then
    /// with the span's end marker. The lock is held for one block at a time. It fails at a damaged
    /// header, and once `changes` is out of date, since the next header may then have become
    /// somebody's data.
    fn walk(
        &self,
        mut header: usize,
        changes: usize,
        visit: &mut dyn FnMut(Block) -> ControlFlow<()>,
    ) -> Result<(), AuditError> {
        let mut below = 0;
        loop {
            let spans = self.spans.lock();
            ensure(spans.changes == changes, "the medium blocks do not change during an audit")?;
            if below == 0 && (!self.holds(header) || self.holds(header - 1)) {
                return Ok(());
            }
            // SAFETY: it starts a span, or the block before has been checked and leads here.
            let block = unsafe { Block::at(header) };
            self.audit_block(&spans, block, below)
                .map_err(|error| error.at_address(header + HEADER_BYTES))?;
            if visit(block).is_break() || block.size() == 0 {
                return Ok(());
            }
            (header, below) = (block.above().address(), block.size());
        }
    }

    /// Walks every span, and returns how many blocks are in use.
    fn audit(&self) -> Result<usize, AuditError> {
        let changes = self.spans.lock().changes;
        let has_spans = self.spans.lock().bytes > 0;
        let (mut live, mut free, mut free_bytes, mut headroom_bytes, mut bytes) = (0, 0, 0, 0, 0);
        let extents = self.pages.extents().take_while(|_| has_spans);
        for extent in extents.filter(|extent| extent.usage == Usage::Heap) {
            self.walk(self.pages.address_of(extent.first).addr(), changes, &mut |block| {
                bytes += block.size().max(HEADER_BYTES);
                match block.size() {
                    0 => {}
                    size if block.is_free() => (free, free_bytes) = (free + 1, free_bytes + size),
                    size if block.is_headroom() => headroom_bytes += size,
                    _ => live += 1,
                }
                ControlFlow::Continue(())
            })?;
        }
        let spans = self.spans.lock();
        spans.free.audit(free)?;
        let is_counted = |counts, rule| ensure_equal(counts, FOUND_AND_COUNTED, rule);
        is_counted((bytes, spans.bytes), "the medium blocks fill their pages")?;
        is_counted((free_bytes, spans.free_bytes), "the free medium bytes are counted")?;
        is_counted((headroom_bytes, spans.headroom_bytes), "the headroom is counted")?;
        is_counted((live, spans.live), "the medium blocks in use are counted")?;
        Ok(live)
    }

    fn audit_block(&self, spans: &Spans, block: Block, below: usize) -> Result<(), AuditError> {
        let (size, next) = (block.size(), block.above().address());
        let fits = match size {
            0 => (next + HEADER_BYTES) % PAGE_BYTES == 0 && !self.holds(next + HEADER_BYTES),
            _ => {
                size >= LEAST_BYTES
                    && size % HEADER_BYTES == 0
                    && size <= spans.bytes
                    && self.holds(next)
            }
        };
        ensure(fits && block.size_below() == below, "a medium block's header is intact")?;
        if block.is_headroom() {
            ensure(
                block.below().is_some_and(Block::is_in_use),
                "headroom is above a block in use",
            )?;
            // SAFETY: headroom has links.
            return spans.headroom.audit_node(unsafe { block.node().as_ref() });
        }
        let free_below = block.below().filter(|below| below.is_free());
        ensure(block.free_below() == free_below, "a medium block's header is intact")?;
        if !block.is_free() {
            return Ok(());
        }
        ensure(free_below.is_none(), "free neighbours have merged")?;
        // SAFETY: a free block has links.
        spans.free.audit_node(unsafe { block.node().as_ref() }, size / HEADER_BYTES)
    }

    /// Reports a free of `address`, which is in a span but does not start a sound block in use.
    #[cold]
    pub(super) fn report_bad_free(
        &self,
        spans: Locked<'_, Spans, P>,
        address: usize,
        caller: Caller,
    ) {
        let header = address - HEADER_BYTES;
        // SAFETY: it is in a span. It may be no header, but only its two numbers are looked at.
        let block = (header % HEADER_BYTES == 0 && self.holds(header))
            .then(|| unsafe { Block::at(header) });
        let kind = match block.filter(|block| {
            block.size() % HEADER_BYTES == 0 && (LEAST_BYTES..=spans.bytes).contains(&block.size())
        }) {
            Some(block) if !block.is_in_use() => FaultKind::DoubleFree,
            // The block's own header is plausible, but the next header does not agree with it.
            Some(_) => FaultKind::Overflow,
            None => FaultKind::InteriorPointer,
        };
        drop(spans);
        P::report(&Fault::new::<P>(kind, address, caller));
    }
}
