//! Medium blocks: the heap's tier between size classes and whole pages.
//!
//! A size class rounds up by as much as a fifth, and an object cannot grow into its neighbour. Whole
//! pages round up too, and a run needs an aligned block, while the unused ends of others lie idle.
//! For buffers of some tens of kilobytes that come, go and change size, the two together can waste
//! half of memory.
//!
//! Here, blocks of any size lie end to end in *spans* of pages. A request cuts what it needs from a
//! free block, a free merges with both neighbours, and a block grows over a free one above it. Each
//! takes O(1), under one lock. That lock and a header on each block are why small objects, which are
//! most requests, stay in their classes. A heap too small to afford those keeps everything here.
//!
//! Spans that come to touch are joined, and whole pages within any free block can go back to the page
//! allocator, which parts the span again. So no memory is lost to where a span happens to end.

mod audit;
mod block;
mod inspect;
mod spans;

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use block::{Block, HEADER_BYTES, LEAST_BYTES};
pub use inspect::{MediumBlock, MediumStats};
use spans::Spans;

use crate::base::fault::Caller;
use crate::base::list::List;
use crate::base::sync::{Locked, SpinLock};
use crate::frame::{Descriptor, FrameRef, Owner, OwnerKind};
use crate::page::{PageAllocator, Pressure};
use crate::{AllocError, AllocFlags, Event, Frame, Mobility, Order, PAGE_BYTES, Platform, Usage};

/// Beyond this, rounding to whole pages wastes under 2%.
const LARGEST_BYTES: usize = 256 * 1024;

/// The spans grow by one part in this many, so that growing is rare and yet adds little.
const GROWTH_SHARE: usize = 8;

/// Besides two such steps, one part in this many of all memory may lie idle here until reclaim.
const IDLE_SHARE: usize = 64;

#[repr(align(8))]
pub(crate) struct Medium<P: Platform> {
    pages: &'static PageAllocator<P>,
    spans: SpinLock<Spans, P>,
    /// The frame after those that were added last, or zero.
    frontier: AtomicUsize,
    /// `changes`, as the last routine reclaim saw it.
    changes_seen: AtomicUsize,
}

/// The size of the block for `bytes`.
#[inline]
fn block_size(bytes: usize) -> usize {
    (bytes + HEADER_BYTES).next_multiple_of(HEADER_BYTES).max(LEAST_BYTES)
}

impl<P: Platform> Medium<P> {
    pub(crate) fn new(pages: &'static PageAllocator<P>) -> Self {
        let (frontier, changes_seen) = (AtomicUsize::new(0), AtomicUsize::new(0));
        Self { pages, spans: SpinLock::new(Spans::new()), frontier, changes_seen }
    }

    /// Whether `layout` is better off here than in pages of its own. A power of two fills its pages
    /// exactly; and poisoning can catch a use after free only in pages.
    #[inline]
    pub(crate) fn suits(&self, layout: Layout) -> bool {
        let fills_a_block = layout.size() >= PAGE_BYTES && layout.size().is_power_of_two();
        layout.size() <= LARGEST_BYTES
            && layout.align() < PAGE_BYTES
            && !fills_a_block
            && !self.pages.is_poisoning()
    }

    /// Whether `frame` is in a span.
    #[inline]
    pub(crate) fn owns(&self, frame: &Descriptor) -> bool {
        frame.owner() == Owner::new(OwnerKind::Medium, self)
    }

    /// Allocates a layout that [suits](Self::suits).
    #[inline]
    pub(crate) fn alloc(
        &self,
        layout: Layout,
        flags: AllocFlags,
    ) -> Result<NonNull<u8>, AllocError> {
        let size = block_size(layout.size());
        let roomy =
            size + if layout.align() > HEADER_BYTES { layout.align() + LEAST_BYTES } else { 0 };
        let mut spans = self.spans.lock();
        let free = match spans.find(roomy) {
            Some(free) => free,
            None => {
                let (free, held_bytes) = (roomy + HEADER_BYTES, spans.bytes);
                drop(spans);
                let added = self.take_pages(free.div_ceil(PAGE_BYTES), held_bytes, flags.context());
                spans = self.spans.lock();
                match added {
                    // SAFETY: the pages are new.
                    Ok(added) => unsafe { self.add(&mut spans, added) },
                    // Reclaim may have freed a block, though no page.
                    Err(error) => spans.find(roomy).ok_or(error)?,
                }
            }
        };
        let from_bytes = free.size();
        // SAFETY: either way, it has `roomy`.
        let block = unsafe { spans.take(free, size, layout.align()) };
        let (start, bytes) = (block.contents(), block.size());
        drop(spans);
        self.pages.trace(|| Event::MediumTake { address: start.addr().get(), bytes, from_bytes });
        if flags.contains(AllocFlags::ZERO) {
            // SAFETY: the block is new.
            unsafe { start.write_bytes(0, bytes - HEADER_BYTES) };
        }
        Ok(start)
    }

    /// Takes at least `needed` frames, and if they are easy to come by, a step's worth.
    #[inline(never)]
    fn take_pages(
        &self,
        needed: usize,
        held_bytes: usize,
        flags: AllocFlags,
    ) -> Result<Range<usize>, AllocError> {
        let step = (held_bytes / PAGE_BYTES / GROWTH_SHARE).min(Order::MAX.frames()).max(needed);
        // The frames that follow the last ones are best: they join its span.
        if let Some(added) = self.take_at(Frame::new(self.frontier.load(Relaxed)), step, flags) {
            return Ok(added);
        }
        let easy = (step > needed)
            .then(|| self.pages.take(step, flags | AllocFlags::NO_RETRY, Usage::Heap).ok())
            .flatten();
        let layout =
            Layout::from_size_align(needed * PAGE_BYTES, 1).map_err(|_| AllocError::BadSize)?;
        let first = easy.map_or_else(|| self.pages.take_layout(layout, flags, Usage::Heap), Ok)?;
        Ok(self.note_taken(first))
    }

    /// Takes the frames from `first` on, if they are free and not kept for another mobility.
    fn take_at(&self, first: Frame, frames: usize, flags: AllocFlags) -> Option<Range<usize>> {
        let last = self.pages.lookup(first + (frames - 1))?;
        (last.mobility() == Mobility::Unmovable)
            .then(|| self.pages.annex(first..first + frames, None, flags, Usage::Heap).ok())?
            .map(|first| self.note_taken(first))
    }

    /// Moves the frontier past the frames from `first`, and returns their addresses.
    fn note_taken(&self, first: FrameRef) -> Range<usize> {
        let (start, frames) = (self.pages.address_of(first.frame).addr(), first.tag().frames());
        self.frontier.store(first.frame.number() + frames, Relaxed);
        start..start + frames * PAGE_BYTES
    }

    /// A frame's owner changes only under the lock, so it tells whether a span is there.
    ///
    /// # Safety
    ///
    /// The pages at `addresses` are unused, and the caller's.
    #[inline(never)]
    unsafe fn add(&self, spans: &mut Spans, addresses: Range<usize>) -> Block {
        let touching = [addresses.start - 1, addresses.end].map(|address| self.holds(address));
        self.pages
            .frames_at(addresses.clone())
            .for_each(|at| at.set_owner(Owner::new(OwnerKind::Medium, self)));
        // SAFETY: by the contract.
        unsafe { spans.add(addresses, touching) }
    }

    #[inline]
    fn holds(&self, address: usize) -> bool {
        self.pages.frame_holding(address).is_some_and(|at| self.owns(&at))
    }

    /// The block in use whose contents start at `start`, if its header and the next agree that it is one.
    #[inline]
    fn block_at(&self, _: &Spans, start: NonNull<u8>) -> Option<Block> {
        let (start, page) = (start.addr().get(), |address| address / PAGE_BYTES);
        let is_ours = |address| page(address) == page(start) || self.holds(address);
        let header = Some(start - HEADER_BYTES)
            .filter(|&header| header % HEADER_BYTES == 0 && is_ours(header))?;
        // SAFETY: it is in a span, and what it says is checked before it is followed.
        let block = unsafe { Block::at(header) };
        let is_sane =
            block.size() >= LEAST_BYTES && block.size() % HEADER_BYTES == 0 && !block.is_free();
        (is_sane && is_ours(block.above().address()) && block.above().size_below() == block.size())
            .then_some(block)
    }

    /// # Safety
    ///
    /// `start` is in a frame that this [owns](Self::owns). If it starts a block in use, that is the
    /// caller's, and is not used again.
    #[inline]
    pub(crate) unsafe fn free(&self, start: NonNull<u8>, caller: Caller) {
        let mut spans = self.spans.lock();
        let Some(block) = self.block_at(&spans, start) else {
            return self.refuse(spans, start.addr().get(), caller);
        };
        let bytes = block.size();
        // SAFETY: by the contract.
        let free = unsafe { spans.merge(block) };
        spans.live -= 1;
        self.pages.trace(|| Event::MediumGive {
            address: start.addr().get(),
            bytes,
            into_bytes: free.size(),
        });
        let idle_bytes = self.pages.managed_frames() / IDLE_SHARE * PAGE_BYTES;
        if spans.free_bytes > idle_bytes + spans.bytes / (GROWTH_SHARE / 2) {
            let worthwhile = idle_bytes.clamp(PAGE_BYTES - HEADER_BYTES, LARGEST_BYTES);
            if let Some(large) = spans.find(worthwhile) {
                _ = self.give_pages_back(spans, large);
            }
        }
    }

    /// The bytes that may be used from `start`.
    ///
    /// # Safety
    ///
    /// It starts a block in use.
    pub(crate) unsafe fn usable_bytes(&self, start: NonNull<u8>) -> usize {
        self.block_at(&self.spans.lock(), start).map_or(0, |block| block.size() - HEADER_BYTES)
    }

    /// Makes the block at `start` hold `bytes` without moving it. Returns whether it could.
    ///
    /// # Safety
    ///
    /// It is in use and the caller's, and what is cut off is not used again.
    #[inline]
    pub(crate) unsafe fn resize(
        &self,
        start: NonNull<u8>,
        bytes: usize,
        flags: AllocFlags,
    ) -> bool {
        let mut spans = self.spans.lock();
        let Some(block) = self.block_at(&spans, start).filter(|_| bytes <= LARGEST_BYTES) else {
            return false;
        };
        let size = block_size(bytes);
        // SAFETY: by the contract.
        if unsafe { spans.resize(block, size) } {
            return true;
        }
        let end = if block.above().is_free() { block.above().above() } else { block.above() };
        let is_last = end.size() == 0;
        drop(spans);
        // SAFETY: by the contract.
        is_last && unsafe { self.outgrow_span(block, size, end.address() + HEADER_BYTES, flags) }
    }

    /// Makes `block`, the last in use in a span that ends at `end`, `size` long, if the frames that
    /// follow are free.
    ///
    /// # Safety
    ///
    /// It is in use and the caller's.
    #[inline(never)]
    unsafe fn outgrow_span(
        &self,
        block: Block,
        size: usize,
        end: usize,
        flags: AllocFlags,
    ) -> bool {
        let frames = (block.address() + size + HEADER_BYTES - end).div_ceil(PAGE_BYTES);
        let next = self.pages.frame_holding(end);
        let Some(added) = next.and_then(|next| self.take_at(next.frame, frames, flags.context()))
        else {
            return false;
        };
        let mut spans = self.spans.lock();
        // SAFETY: the pages are new, and the block is the caller's.
        unsafe {
            self.add(&mut spans, added);
            spans.resize(block, size)
        }
    }

    /// Gives back the whole pages of the free `block`, or if it has none, the lock.
    #[inline(never)]
    fn give_pages_back<'a>(
        &self,
        mut spans: Locked<'a, Spans, P>,
        block: Block,
    ) -> Result<(), Locked<'a, Spans, P>> {
        let Some(addresses) = spans.remove_pages(block) else { return Err(spans) };
        self.pages.frames_at(addresses.clone()).for_each(|at| at.set_owner(Owner::NOBODY));
        drop(spans);
        if let Some(first) = self.pages.frame_holding(addresses.start) {
            // SAFETY: they were ours, and are in no span now.
            unsafe {
                self.pages.release_span(first.frame..first.frame + addresses.len() / PAGE_BYTES)
            };
        }
        Ok(())
    }

    /// Gives back every whole page that is free, unless it is routine and the blocks are in demand.
    pub(crate) fn shrink(&self, pressure: Pressure) {
        let (changes, frames) = {
            let spans = self.spans.lock();
            (spans.changes, spans.bytes / PAGE_BYTES)
        };
        if self.changes_seen.swap(changes, Relaxed) != changes && pressure == Pressure::Routine {
            return;
        }
        // A block that is long enough may yet have no whole page. It is kept out of the index for a
        // while, so that the next one can be found. The count ends this even if others go on freeing.
        let mut kept = List::new();
        for _ in 0..4 * frames {
            let spans = self.spans.lock();
            let Some(block) = spans.find(PAGE_BYTES - PAGE_BYTES / 16) else { break };
            if let Err(mut spans) = self.give_pages_back(spans, block) {
                spans.unlist(block);
                // SAFETY: it counts as in use now, by us.
                unsafe { kept.push(block.node()) };
            }
        }
        while let Some(node) = kept.pop() {
            // SAFETY: as above.
            unsafe { self.spans.lock().merge(Block::at(node.addr().get())) };
        }
    }
}
