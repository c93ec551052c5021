//! Looking at the medium blocks, for `whatis` and `meminfo`.

use super::Medium;
use super::block::{Block, HEADER_BYTES};
use crate::{PAGE_BYTES, Platform};

/// A search starts again whenever a header may have gone, and gives up after this many starts.
const TRIES: usize = 16;

/// One medium block, at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MediumBlock {
    /// Where its contents start. Its header lies just below.
    pub address: usize,
    /// The size of its contents.
    pub bytes: usize,
    /// Whether it is free.
    pub is_free: bool,
}

/// The memory of the medium blocks, at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MediumStats {
    /// The frames that they lie in. A census counts these as [`Usage::Heap`](crate::Usage::Heap).
    pub frames: usize,
    /// How much of that is in free blocks.
    pub free_bytes: usize,
}

/// The blocks changed under a search.
struct Changed;

impl<P: Platform> Medium<P> {
    pub(crate) fn stats(&self) -> MediumStats {
        let spans = self.spans.lock();
        MediumStats { frames: spans.bytes / PAGE_BYTES, free_bytes: spans.free_bytes }
    }

    pub(crate) fn block_holding(&self, address: usize) -> Option<MediumBlock> {
        (0..TRIES).find_map(|_| self.search(address).ok())?
    }

    /// Only a span's first header can be found by address, so this walks up from there. The lock is held
    /// for one block at a time.
    fn search(&self, address: usize) -> Result<Option<MediumBlock>, Changed> {
        let changes = self.spans.lock().changes;
        let pages = (0..=address / PAGE_BYTES).rev().map(|page| page * PAGE_BYTES);
        let Some(mut header) = pages.take_while(|&page| self.holds(page)).last() else {
            return Ok(None);
        };
        let mut below = 0;
        loop {
            let spans = self.spans.lock();
            let is_lost = below == 0 && (!self.holds(header) || self.holds(header - 1));
            if is_lost || spans.changes != changes {
                return Err(Changed);
            }
            // SAFETY: it starts a span, or the block before has been checked and leads here.
            let block = unsafe { Block::at(header) };
            // This also fails if the block before has been split since.
            self.audit_block(&spans, block, below).map_err(|_| Changed)?;
            if block.size() == 0 {
                return Ok(None);
            }
            if address < block.above().address() {
                let (address, bytes) = (header + HEADER_BYTES, block.size() - HEADER_BYTES);
                return Ok(Some(MediumBlock { address, bytes, is_free: block.is_free() }));
            }
            (header, below) = (block.above().address(), block.size());
        }
    }
}
