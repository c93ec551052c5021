//! Checking the medium blocks, and explaining a pointer that is not one.

use super::Medium;
use super::block::{Block, HEADER_BYTES, LEAST_BYTES};
use super::spans::Spans;
use crate::base::error::{FOUND_AND_COUNTED, ensure, ensure_equal};
use crate::base::fault::Caller;
use crate::base::sync::Locked;
use crate::{AuditError, Fault, FaultKind, PAGE_BYTES, Platform, Usage};

impl<P: Platform> Medium<P> {
    /// Walks every span, a block at a time, and returns how many blocks are in use.
    pub(crate) fn audit(&self) -> Result<usize, AuditError> {
        let changes = self.spans.lock().changes;
        let (mut live, mut free, mut free_bytes, mut bytes) = (0, 0, 0, 0);
        for extent in self.pages.extents().filter(|extent| extent.usage == Usage::Heap) {
            let mut address = self.pages.address_of(extent.first).addr();
            let mut below = 0;
            loop {
                let spans = self.spans.lock();
                // After a change, the next header may have become somebody's data.
                ensure(spans.changes == changes, "the medium blocks hold still during an audit")?;
                if below == 0 && (!self.holds(address) || self.holds(address - 1)) {
                    break;
                }
                // SAFETY: it starts a span, or the block before has been checked and leads here.
                let block = unsafe { Block::at(address) };
                self.audit_block(&spans, block, below)
                    .map_err(|error| error.at_address(address + HEADER_BYTES))?;
                bytes += block.size().max(HEADER_BYTES);
                match block.size() {
                    0 => break,
                    size if block.is_free() => (free, free_bytes) = (free + 1, free_bytes + size),
                    _ => live += 1,
                }
                (address, below) = (block.above().address(), block.size());
            }
        }
        let spans = self.spans.lock();
        spans.free.audit(free)?;
        ensure_equal(
            (bytes, spans.bytes),
            FOUND_AND_COUNTED,
            "the medium blocks fill their pages",
        )?;
        ensure_equal(
            (free_bytes, spans.free_bytes),
            FOUND_AND_COUNTED,
            "the free medium bytes are counted",
        )?;
        ensure_equal(
            (live, spans.live),
            FOUND_AND_COUNTED,
            "the medium blocks in use are counted",
        )?;
        Ok(live)
    }

    pub(super) fn audit_block(
        &self,
        spans: &Spans,
        block: Block,
        below: usize,
    ) -> Result<(), AuditError> {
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
        if !block.is_free() {
            return Ok(());
        }
        ensure(block.below().is_none_or(|below| !below.is_free()), "free neighbours have merged")?;
        // SAFETY: a free block has links.
        spans.free.audit_node(unsafe { block.node().as_ref() }, size / HEADER_BYTES)
    }

    /// Reports a free of `address`, which is in a span but does not start a sound block in use.
    #[cold]
    pub(super) fn refuse(&self, spans: Locked<'_, Spans, P>, address: usize, caller: Caller) {
        let header = address - HEADER_BYTES;
        // SAFETY: it is in a span. It may be no header, but only its two numbers are looked at.
        let block = (header % HEADER_BYTES == 0 && self.holds(header))
            .then(|| unsafe { Block::at(header) });
        let kind = match block.filter(|block| {
            block.size() % HEADER_BYTES == 0 && (LEAST_BYTES..=spans.bytes).contains(&block.size())
        }) {
            Some(block) if block.is_free() => FaultKind::DoubleFree,
            // Its own header is likely, but the next one does not agree.
            Some(_) => FaultKind::Overflow,
            None => FaultKind::InteriorPointer,
        };
        drop(spans);
        P::report(&Fault::new::<P>(kind, address, caller));
    }
}
