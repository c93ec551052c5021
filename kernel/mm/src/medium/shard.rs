//! One shard: allocating and freeing its blocks, and taking and returning its pages.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::block::{Block, HEADER_BYTES, LEAST_BYTES};
use super::spans::{PROBES, Spans, block_size, room_for};
use super::{LARGEST_BYTES, Request};
use crate::base::fault::Caller;
use crate::base::sync::{Locked, SpinLock};
use crate::frame::{Descriptor, FrameRef, Owner, OwnerKind};
use crate::page::{PageAllocator, Pressure};
use crate::{AllocError, AllocFlags, Event, Frame, Mobility, NodeId, PAGE_BYTES, Platform, Usage};

/// The spans grow by at most this many frames at a time, unless one request needs more. A larger
/// step could seldom reuse the frames that slabs have released.
pub(crate) const STEP_FRAMES: usize = LARGEST_BYTES / PAGE_BYTES;

/// A free returns a large free block's pages once the free blocks take more than two steps and one
/// part in this many of all memory.
const IDLE_SHARE: usize = 64;

/// How many blocks of each size are tried when memory is low. It bounds the time under the lock.
const MAX_PROBES: usize = 1024;

/// The spans that one CPU, or a group of CPUs, uses on one node. It has cache lines of its own.
#[repr(align(64))]
pub(crate) struct Shard<P: Platform> {
    pub(super) pages: &'static PageAllocator<P>,
    pub(super) spans: SpinLock<Spans, P>,
    /// `Spans::changes`, as the last routine reclaim saw it.
    changes_seen: AtomicUsize,
    node: NodeId,
    /// How many shards the heap has. They share the limits on idle memory and on headroom.
    pub(super) shard_count: usize,
}

impl<P: Platform> Shard<P> {
    pub(super) fn new(
        pages: &'static PageAllocator<P>,
        node: NodeId,
        shard_count: usize,
    ) -> Result<&'static Self, AllocError> {
        let place = pages.permanent_in::<Self>(AllocFlags::KERNEL.on_node(node))?.as_mut_ptr();
        // SAFETY: the room is new and lasts for ever, and every field is written.
        unsafe {
            // A constant is copied straight to its place, which spares the boot stack.
            #[cfg(not(loom))]
            (&raw mut (*place).spans).write(const { SpinLock::new(Spans::new()) });
            #[cfg(loom)]
            (&raw mut (*place).spans).write(SpinLock::new(Spans::new()));
            (&raw mut (*place).pages).write(pages);
            (&raw mut (*place).changes_seen).write(AtomicUsize::new(0));
            (&raw mut (*place).node).write(node);
            (&raw mut (*place).shard_count).write(shard_count);
            Ok(&*place)
        }
    }

    /// The shard that has `frame` in a span, if one does.
    #[inline]
    pub(crate) fn owning(frame: &Descriptor) -> Option<&'static Self> {
        // SAFETY: shards live for ever.
        frame.owner().get(OwnerKind::Medium).map(|shard| unsafe { shard.as_ref() })
    }

    /// Whether `address` is in one of this shard's spans.
    #[inline]
    pub(super) fn holds(&self, address: usize) -> bool {
        let owner = Owner::new(OwnerKind::Medium, self);
        self.pages.frame_holding(address).is_some_and(|frame| frame.owner() == owner)
    }

    /// Allocates from a free block, if one can be found in O(1).
    #[inline]
    pub(super) fn alloc(&self, request: Request, flags: AllocFlags) -> Option<NonNull<u8>> {
        let (spans, layout) = (self.spans.lock(), request.layout);
        let headroom = self.headroom_for(&spans, request);
        // A block that only just fits may happen to be aligned, as one freed with this layout is.
        let is_strict = layout.align() > HEADER_BYTES && headroom == 0;
        let close_fit = is_strict.then(|| spans.search(layout, PROBES)).flatten();
        let free = close_fit.or_else(|| spans.find(room_for(layout) + headroom))?;
        // SAFETY: either way, the block has that room.
        Some(unsafe { self.cut_from(spans, free, layout, headroom, flags) })
    }

    /// Frees all headroom, and allocates from any free block that is large enough.
    #[cold]
    pub(super) fn alloc_by_search(&self, layout: Layout, flags: AllocFlags) -> Option<NonNull<u8>> {
        self.free_headroom();
        let spans = self.spans.lock();
        let free = spans.find(room_for(layout)).or_else(|| spans.search(layout, MAX_PROBES))?;
        // SAFETY: either way, the block has that room.
        Some(unsafe { self.cut_from(spans, free, layout, 0, flags) })
    }

    /// Adds the pages at `addresses`, and allocates from them before anyone else can.
    ///
    /// # Safety
    ///
    /// They came from [`take_pages`](Self::take_pages) for this request, and are on this shard's node.
    pub(super) unsafe fn alloc_in_new_pages(
        &self,
        addresses: Range<usize>,
        request: Request,
        flags: AllocFlags,
    ) -> NonNull<u8> {
        let mut spans = self.spans.lock();
        // SAFETY: by the contract, the pages are unused and have room for the layout.
        unsafe {
            let free = self.add(&mut spans, addresses);
            let spare = free.size() - room_for(request.layout);
            let headroom = self.headroom_for(&spans, request).min(spare);
            self.cut_from(spans, free, request.layout, headroom, flags)
        }
    }

    /// # Safety
    ///
    /// `free` is a free block of `spans`, with room for `layout` and `headroom` more.
    #[inline(always)] // Out of line, its eight words of arguments and its saved registers add a tenth.
    unsafe fn cut_from(
        &self,
        mut spans: Locked<'_, Spans, P>,
        free: Block,
        layout: Layout,
        headroom: usize,
        flags: AllocFlags,
    ) -> NonNull<u8> {
        let size = block_size(layout);
        // SAFETY: by the contract.
        let block = unsafe { spans.take(free, size + headroom, layout.align()) };
        // SAFETY: the block is new.
        unsafe { spans.keep_headroom(block, size) };
        let (start, bytes) = (block.contents(), block.size());
        self.pages.trace(|| {
            let (address, [free_below, headroom, free_above]) =
                (start.addr().get(), unused_around(block));
            Event::MediumTake { address, bytes, free_below, headroom, free_above }
        });
        drop(spans);
        if flags.contains(AllocFlags::ZERO) {
            // SAFETY: the block is new.
            unsafe { start.write_bytes(0, bytes - HEADER_BYTES) };
        }
        start
    }

    /// Takes enough pages for `request`, and returns their node and their addresses. It takes a whole
    /// buddy block if it can: if the end of the block stayed free, slabs would be put there, and the
    /// span could never grow past them.
    #[inline(never)]
    pub(super) fn take_pages(
        &self,
        request: Request,
        flags: AllocFlags,
    ) -> Result<(NodeId, Range<usize>), AllocError> {
        let spans = self.spans.lock();
        let bytes = room_for(request.layout) + HEADER_BYTES;
        let wanted = (bytes + self.headroom_for(&spans, request)).div_ceil(PAGE_BYTES);
        // The spans double until they reach a whole step.
        let step = (spans.bytes / PAGE_BYTES).min(self.pages.managed_frames() / 4);
        let step = (1 << step.clamp(1, STEP_FRAMES).ilog2()).max(wanted.next_power_of_two());
        drop(spans);

        // Headroom and the rest of a step never come from the reserve, and never cause reclaim.
        let optional =
            (flags - AllocFlags::ATOMIC - AllocFlags::ANY_CONTEXT) | AllocFlags::NO_RETRY;
        let mut sizes = core::iter::successors(Some(step), |&frames| Some(frames / 2))
            .take_while(|&frames| frames >= wanted);
        let layout = Layout::from_size_align(bytes, 1).map_err(|_| AllocError::BadSize)?;
        let first = sizes
            .find_map(|frames| self.pages.alloc_extent(frames, optional, Usage::Heap).ok())
            .map_or_else(|| self.pages.alloc_layout(layout, flags, Usage::Heap), Ok)?;

        // Free blocks beside the new frames are taken too, if they are smaller than a step. They would
        // otherwise lie between two spans, and keep the free blocks of those from merging.
        let mut frames = first.frame..first.frame + self.pages.frames_in_chain(first);
        let take_gap = |frame: Frame| {
            let (gap, order) = self.pages.lookup(frame)?.free_block()?;
            let is_gap = order.frames() < step.min(STEP_FRAMES) && gap.node_id() == first.node_id();
            is_gap.then(|| self.take_at(gap.frame, order.frames(), optional))??;
            Some(gap.frame..gap.frame + order.frames())
        };
        while let Some(gap) = take_gap(Frame::new(frames.start.number() - 1)) {
            frames.start = gap.start;
        }
        while let Some(gap) = take_gap(frames.end) {
            frames.end = gap.end;
        }
        let address_of = |frame| self.pages.address_of(frame).addr();
        Ok((first.node_id(), address_of(frames.start)..address_of(frames.end)))
    }

    /// Takes the frames from `first` on, if they are free, on this node and not kept for another mobility.
    pub(super) fn take_at(
        &self,
        first: Frame,
        frames: usize,
        flags: AllocFlags,
    ) -> Option<FrameRef> {
        let is_suitable =
            |last: &FrameRef| last.mobility() == Mobility::Unmovable && last.node_id() == self.node;
        self.pages.lookup(first + (frames - 1)).filter(is_suitable)?;
        self.pages.alloc_range(first..first + frames, flags, Usage::Heap).ok()
    }

    /// Makes the pages at `addresses` part of a span, and returns the free block that holds them.
    /// A frame's owner changes only under the lock, so it tells whether a span is there.
    ///
    /// # Safety
    ///
    /// The pages at `addresses` are unused, and the caller's.
    #[inline(never)]
    pub(super) unsafe fn add(&self, spans: &mut Spans, addresses: Range<usize>) -> Block {
        let touching = [addresses.start - 1, addresses.end].map(|address| self.holds(address));
        for frame in self.pages.frames_at(addresses.clone()) {
            frame.set_owner(Owner::new(OwnerKind::Medium, self));
        }
        self.pages.large_heap_frames.fetch_add(addresses.len() / PAGE_BYTES, Relaxed);
        // SAFETY: by the contract.
        let free = unsafe { spans.add(addresses.clone(), touching) };
        self.pages.trace(|| Event::SpanGrew {
            address: addresses.start,
            bytes: addresses.len(),
            joins: touching,
            free_address: free.address(),
            free_bytes: free.size(),
        });
        free
    }

    /// The block in use whose contents start at `start`, if its header and the next agree that it is one.
    #[inline]
    pub(super) fn block_at(&self, _: &Spans, start: NonNull<u8>) -> Option<Block> {
        let (start, page) = (start.addr().get(), |address| address / PAGE_BYTES);
        let is_ours = |address| page(address) == page(start) || self.holds(address);
        let header = Some(start - HEADER_BYTES)
            .filter(|&header| header % HEADER_BYTES == 0 && is_ours(header))?;
        // SAFETY: it is in a span, and what it says is checked before it is followed.
        let block = unsafe { Block::at(header) };
        let is_sane =
            block.size() >= LEAST_BYTES && block.size() % HEADER_BYTES == 0 && block.is_in_use();
        (is_sane && is_ours(block.above().address()) && block.above().size_below() == block.size())
            .then_some(block)
    }

    /// Frees the block at `start`, or reports why that is a mistake.
    ///
    /// # Safety
    ///
    /// `start` is in one of this shard's spans. If it starts a block in use, that block is the
    /// caller's, and is not used again.
    #[inline]
    pub(crate) unsafe fn free(&self, start: NonNull<u8>, caller: Caller) {
        let (mut spans, address) = (self.spans.lock(), start.addr().get());
        let Some(block) = self.block_at(&spans, start) else {
            return self.report_bad_free(spans, address, caller);
        };
        self.pages.trace(|| {
            let (bytes, [free_below, headroom, free_above]) = (block.size(), unused_around(block));
            Event::MediumGive { address, bytes, free_below, headroom, free_above }
        });
        spans.absorb_headroom(block);
        // SAFETY: by the contract.
        let free = unsafe { spans.merge(block) };
        spans.live -= 1;

        let idle_frames = self.pages.managed_frames() / IDLE_SHARE / self.shard_count;
        let limit = (idle_frames + 2 * STEP_FRAMES) * PAGE_BYTES;
        // A free block of up to two steps is kept, or one request could add and remove its pages
        // again and again.
        let is_excess = free.size() > 2 * LARGEST_BYTES && spans.free_bytes > limit;
        // An empty span would be chosen for small blocks, which would then keep its pages from large ones.
        let is_empty_span = free.below().is_none() && free.above().size() == 0;
        if is_excess || is_empty_span && spans.free_bytes > free.size() {
            self.free_pages(spans, free);
        }
    }

    /// Returns the whole pages of the free `block` to the page allocator. Says whether it had any.
    #[inline(never)]
    fn free_pages(&self, mut spans: Locked<'_, Spans, P>, block: Block) -> bool {
        let (free_address, free_bytes) = (block.address(), block.size());
        let Some(addresses) = spans.remove_pages(block) else { return false };
        let (address, bytes) = (addresses.start, addresses.len());
        self.pages.trace(|| Event::SpanShrank { address, bytes, free_address, free_bytes });
        self.pages.frames_at(addresses.clone()).for_each(|frame| frame.set_owner(Owner::NOBODY));
        self.pages.large_heap_frames.fetch_sub(bytes / PAGE_BYTES, Relaxed);
        drop(spans);
        if let Some(first) = self.pages.frame_holding(addresses.start) {
            let end = first.frame + addresses.len() / PAGE_BYTES;
            // SAFETY: the pages were this shard's, and are in no span now.
            unsafe { self.pages.free_span(first.frame..end) };
        }
        true
    }

    /// Frees all headroom, and then the whole pages in free blocks. Routine reclaim leaves the pages if
    /// the shard has been used since the last time. The lock is held for one block at a time.
    pub(super) fn shrink(&self, pressure: Pressure) {
        let (changes, frames) = (self.spans.lock().changes, self.pages.managed_frames());
        self.free_headroom();
        if pressure == Pressure::Routine && self.changes_seen.swap(changes, Relaxed) != changes {
            return;
        }
        // A free block of the largest of these sizes always contains a whole page. For the other two
        // sizes, the loop stops at the first block that has none.
        for least in [3 * (PAGE_BYTES + LEAST_BYTES), 2 * PAGE_BYTES, PAGE_BYTES - HEADER_BYTES] {
            // Each round frees at least a frame, so the loop ends even if others go on freeing.
            for _ in 0..frames {
                let spans = self.spans.lock();
                if !spans.find(least).is_some_and(|block| self.free_pages(spans, block)) {
                    break;
                }
            }
        }
    }
}

/// The sizes of the free block below `block`, of its headroom, and of the free block above that. The
/// caller holds the shard's lock.
fn unused_around(block: Block) -> [usize; 3] {
    let (above, beyond) = (block.above(), block.beyond_headroom());
    let below = block.free_below().map_or(0, Block::size);
    [below, beyond.address() - above.address(), if beyond.is_free() { beyond.size() } else { 0 }]
}
