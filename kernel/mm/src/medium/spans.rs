//! Cutting and merging blocks, and adding and removing whole pages.

use core::alloc::Layout;
use core::ops::Range;

use super::block::{Block, FREE, FreeBlock, HEADER_BYTES, LEAST_BYTES};
use crate::base::fit::{SizeIndex, lists_for};
use crate::base::list::List;
use crate::{Order, PAGE_BYTES};

/// How many blocks of nearly the right size are tried, before a larger one is cut. A higher number
/// packs a full heap better, but each try costs a cache miss.
pub(super) const PROBES: usize = 4;

/// Larger free blocks share one list. No request is as large.
const LARGEST_UNITS: usize = (1 << 19) / HEADER_BYTES;

/// The size of the block for `layout`, with its header.
#[inline]
pub(super) fn block_size(layout: Layout) -> usize {
    let size = (layout.size() + HEADER_BYTES).next_multiple_of(HEADER_BYTES).max(LEAST_BYTES);
    // A gap this small before the next aligned address could not be a free block. Unless this block
    // includes it, the next block with the same alignment has to skip a further `align` bytes.
    let gap = size.wrapping_neg() & (layout.align() - 1);
    if gap < LEAST_BYTES { size + gap } else { size }
}

/// The size of a free block that holds `layout` wherever it lies.
#[inline]
pub(super) fn room_for(layout: Layout) -> usize {
    let gap = if layout.align() > HEADER_BYTES { layout.align() + LEAST_BYTES } else { 0 };
    block_size(layout) + gap
}

/// How much of the start of `free` must stay free for the rest to be aligned: nothing, or a whole block.
#[inline]
fn alignment_gap(free: Block, align: usize) -> usize {
    let start = free.contents().addr().get();
    if start & (align - 1) == 0 { 0 } else { (start + LEAST_BYTES).next_multiple_of(align) - start }
}

/// The blocks of one shard.
///
/// # Invariants
///
/// A free block is in the index, and neither of its neighbours is free. [Headroom](super::headroom)
/// is on its own list, and lies just above a block in use.
pub(super) struct Spans {
    pub(super) free: SizeIndex<FreeBlock, { lists_for(LARGEST_UNITS) }>,
    pub(super) free_bytes: usize,
    pub(super) headroom: List<FreeBlock>,
    pub(super) headroom_bytes: usize,
    /// The size of all the spans.
    pub(super) bytes: usize,
    /// How many blocks are in use.
    pub(super) live: usize,
    /// Goes up whenever a header may have been added or removed.
    pub(super) changes: usize,
}

impl Spans {
    pub(super) const fn new() -> Self {
        Self {
            free: SizeIndex::new(),
            free_bytes: 0,
            headroom: List::new(),
            headroom_bytes: 0,
            bytes: 0,
            live: 0,
            changes: 0,
        }
    }

    /// A free block of at least `size`.
    #[inline]
    pub(super) fn find(&self, size: usize) -> Option<Block> {
        let fits = |node| Block::of(node).size() >= size;
        self.free.find(size / HEADER_BYTES, PROBES, fits).map(Block::of)
    }

    /// Searches the lists whose blocks may or may not hold `layout`, depending on their size and
    /// address. Up to `probes` blocks of each list are tried.
    pub(super) fn search(&self, layout: Layout, probes: usize) -> Option<Block> {
        let size = block_size(layout);
        let units = size / HEADER_BYTES..=room_for(layout) / HEADER_BYTES;
        let mut blocks = self.free.candidates(units, probes).map(Block::of);
        blocks.find(|&block| block.size() >= alignment_gap(block, layout.align()) + size)
    }

    /// Takes a free block out of the index. Its header still says that it is free. So a second free of
    /// it is reported as a double free, even after it has merged into another block.
    #[inline]
    fn unlist(&mut self, block: Block) {
        debug_assert!(block.is_free());
        // SAFETY: by the invariant.
        unsafe { self.free.remove(block.node(), block.size() / HEADER_BYTES) };
        self.free_bytes -= block.size();
    }

    /// Makes a free block of all from `first` up to `end`. It reads neither header: a new one is seldom
    /// in the processor's cache, and reading it back would wait for memory.
    ///
    /// # Safety
    /// Nobody uses that memory, it is at least [`LEAST_BYTES`], and neither neighbour is free.
    #[inline]
    unsafe fn list(&mut self, first: Block, end: Block) {
        let size = end.address() - first.address();
        first.extend_as(end, FREE);
        self.free_bytes += size;
        // SAFETY: by the contract; and it has room for the links.
        unsafe { self.free.insert(first.node(), size / HEADER_BYTES) };
    }

    /// Makes `block` one of `size` in use, and frees the rest up to `end` if that is enough for a block.
    ///
    /// # Safety
    /// At least `size` bytes lie before `end`, the block is on no list, nobody uses the rest, and
    /// `end` is not free.
    #[inline]
    unsafe fn cut(&mut self, block: Block, size: usize, end: Block) {
        self.changes = self.changes.wrapping_add(1);
        if end.address() - block.address() < size + LEAST_BYTES {
            return block.extend_to(end);
        }
        // SAFETY: by the contract.
        unsafe {
            let rest = Block::at(block.address() + size);
            block.extend_to(rest);
            self.list(rest, end);
        }
    }

    /// Takes the `free` block out of the index, apart from its [`alignment_gap`]. Returns the place of the
    /// header after that gap.
    ///
    /// # Safety
    ///
    /// The gap is no longer than the block, and the caller writes the header.
    #[inline]
    unsafe fn unlist_aligned(&mut self, free: Block, align: usize) -> Block {
        self.unlist(free);
        // SAFETY: by the contract, and the gap was part of a free block.
        unsafe {
            let rest = Block::at(free.address() + alignment_gap(free, align));
            if rest != free {
                self.list(free, rest);
            }
            rest
        }
    }

    /// Takes `size` from the `free` block, with the contents at a multiple of `align`.
    ///
    /// # Safety
    ///
    /// The block has `size` beyond its [`alignment_gap`].
    #[inline]
    pub(super) unsafe fn take(&mut self, free: Block, size: usize, align: usize) -> Block {
        let end = free.above();
        self.live += 1;
        // SAFETY: by the contract, and all of it was a free block.
        unsafe {
            let block = self.unlist_aligned(free, align);
            self.cut(block, size, end);
            block
        }
    }

    /// Extends `block` over its free neighbours, without touching its contents. Returns the block that it
    /// has become, whose contents are also at a multiple of `align`.
    ///
    /// # Safety
    ///
    /// It is in use, and its contents are at a multiple of `align`.
    pub(super) unsafe fn absorb_neighbours(&mut self, block: Block, align: usize) -> Block {
        let end = block.next_in_use();
        // SAFETY: nothing is cut off.
        unsafe { self.resize(block, end.address() - block.address()) };
        let Some(below) = block.free_below() else { return block };
        // SAFETY: `block` is aligned, so the gap ends there at the latest.
        let grown = unsafe { self.unlist_aligned(below, align) };
        grown.extend_to(end);
        self.changes = self.changes.wrapping_add(1);
        grown
    }

    /// Frees `block`, and returns the free block that it became part of.
    ///
    /// # Safety
    ///
    /// It is on no list and has no headroom, and nobody uses it.
    #[inline]
    pub(super) unsafe fn merge(&mut self, mut block: Block) -> Block {
        let mut end = block.above();
        if end.is_free() {
            self.unlist(end);
            end = end.above();
        }
        if let Some(below) = block.free_below() {
            self.unlist(below);
            block.mark_free();
            block = below;
        }
        self.changes = self.changes.wrapping_add(1);
        // SAFETY: by the contract, and its free neighbours are part of it now.
        unsafe { self.list(block, end) };
        block
    }

    /// Makes `block` `size` long without moving it, if there is room above. Returns whether it did.
    ///
    /// # Safety
    ///
    /// It is in use, and nobody uses what is cut off.
    #[inline]
    pub(super) unsafe fn resize(&mut self, block: Block, size: usize) -> bool {
        let (above, end) = (block.beyond_headroom(), block.next_in_use());
        if size > end.address() - block.address() {
            return false;
        }
        let is_within_headroom = (block.size()..=above.address() - block.address()).contains(&size);
        self.absorb_headroom(block);
        if is_within_headroom {
            // SAFETY: what lies beyond `size` was headroom.
            unsafe { self.keep_headroom(block, size) };
            return true;
        }
        if above.is_free() {
            self.unlist(above);
        }
        // SAFETY: by the contract.
        unsafe { self.cut(block, size, end) };
        true
    }

    /// Adds the pages at `addresses`, joining them to the spans that they touch. Returns the free
    /// block that they became part of.
    ///
    /// # Safety
    ///
    /// They are unused, and `touching` truly says whether a span ends where they start, and whether
    /// one starts where they end.
    pub(super) unsafe fn add(&mut self, addresses: Range<usize>, touching: [bool; 2]) -> Block {
        let [below, above] = touching;
        // SAFETY: each is the header of a span that is touched, or is written below.
        let (block, end) = unsafe {
            let start = addresses.start - if below { HEADER_BYTES } else { 0 };
            (Block::at(start), Block::at(addresses.end - if above { 0 } else { HEADER_BYTES }))
        };
        if !below {
            block.begin_span();
        }
        if !above {
            end.end_span();
        }
        block.extend_to(end);
        self.bytes += addresses.len();
        // SAFETY: by the contract.
        unsafe { self.merge(block) }
    }

    /// Cuts up to 4 MiB of whole pages out of the free `block`, if it has any, and returns them. What is
    /// left on either side belongs to two spans.
    pub(super) fn remove_pages(&mut self, block: Block) -> Option<Range<usize>> {
        let (start, above) = (block.address(), block.above());
        // Each side must be left with nothing, or with enough for a free block.
        let clear = |left: usize| if (1..LEAST_BYTES).contains(&left) { PAGE_BYTES } else { 0 };
        let high = match above.size() {
            0 => above.address() + HEADER_BYTES,
            _ => above.address() / PAGE_BYTES * PAGE_BYTES - clear(above.address() % PAGE_BYTES),
        };
        let low = (start + HEADER_BYTES).next_multiple_of(PAGE_BYTES);
        let low =
            if block.below().is_none() { start } else { low + clear(low - HEADER_BYTES - start) };
        let pages = Some(low.max(high.saturating_sub(Order::MAX.bytes()))..high)
            .filter(|pages| !pages.is_empty())?;

        self.unlist(block);
        if pages.end <= above.address() {
            // SAFETY: it is `above`, or in the free block and written here.
            let first = unsafe { Block::at(pages.end) };
            first.begin_span();
            if first != above {
                // SAFETY: what lies between is part of the free block.
                unsafe { self.list(first, above) };
            }
        }
        if pages.start > start {
            // SAFETY: it is `block`, or in it and written here.
            let end = unsafe { Block::at(pages.start - HEADER_BYTES) };
            end.end_span();
            if block != end {
                // SAFETY: what lies between is part of the free block.
                unsafe { self.list(block, end) };
            }
        }
        (self.bytes, self.changes) = (self.bytes - pages.len(), self.changes.wrapping_add(1));
        Some(pages)
    }
}
