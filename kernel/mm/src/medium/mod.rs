//! Medium blocks: the heap's allocator for requests of up to 256 KiB that a size class does not serve.
//!
//! # The problem
//!
//! A size class rounds up by as much as a fifth, and an object cannot grow into its neighbour. Whole
//! pages round up too, and the unused end of one run is of no use to another. For buffers of some tens
//! of kilobytes that come, go and change size, the two together can waste half of memory.
//!
//! So blocks of any size lie end to end in *spans* of pages, as in the two-level segregated fit
//! allocator (TLSF). A request cuts what it needs from a free block, a free merges with both
//! neighbours, and a block grows over a free block above it.
//!
//! ```text
//!  Medium.shards, by node and then by CPU
//!    Shard --lock--> Spans: free blocks listed by size, and a list of headroom
//!                             |                       |
//!                             v                       v
//!    a span  | in use  |    free     | in use  |  headroom  | in use |end|
//!            '------- whole pages, whose descriptors point at the shard -'
//! ```
//!
//! A block is *in use*, *free*, or [*headroom*](headroom) that is kept for the block below it. Spans that
//! come to touch are joined. Whole pages inside a free block can go back to the page allocator, which
//! splits the span again. So no memory is lost because of where a span happens to end.
//!
//! # Locks
//!
//! Each [`Shard`] has one spin lock, which is never held across a call to the page allocator. A CPU
//! allocates from its own shard on the best node, so the lock is seldom contended. Any CPU may
//! free: the block's frame names its shard.
//!
//! # Rejected: medium blocks for every size
//!
//! The lock and the 16-byte header cost too much for small objects, which are most requests. Only a
//! heap without size classes keeps small objects here.

mod block;
mod headroom;
mod inspect;
mod resize;
mod shard;
mod spans;

use core::alloc::Layout;
use core::ptr::NonNull;

use block::HEADER_BYTES;
pub use inspect::{MediumBlock, MediumStats};
pub(crate) use shard::{STEP_FRAMES, Shard};
use spans::room_for;

use crate::base::sync::Hit;
use crate::page::{Demand, InitError, PageAllocator, Remainder, Shrinker};
use crate::{AllocError, AllocFlags, NodeId, PAGE_BYTES, Platform};

/// Beyond this, rounding to whole pages wastes under 2%.
const LARGEST_BYTES: usize = 256 * 1024;

/// One shard cannot use the gaps between another's blocks. So CPUs share a shard unless each would have
/// this much memory.
const FRAMES_PER_SHARD: usize = 2048;

/// All of a heap's medium blocks.
pub(crate) struct Medium<P: Platform> {
    pages: &'static PageAllocator<P>,
    /// By node, and then by CPU.
    shards: &'static [&'static Shard<P>],
    shards_per_node: usize,
}

/// A request for a medium block.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) layout: Layout,
    /// Whether it is for something that grows by steps, and so gets [headroom].
    pub(crate) will_grow: bool,
}

impl<P: Platform> Medium<P> {
    #[inline(never)] // Its locals would stay on the boot stack while the caches start.
    pub(crate) fn new(pages: &'static PageAllocator<P>) -> Result<&'static Self, InitError> {
        let affordable = pages.managed_frames() / pages.node_count() / FRAMES_PER_SHARD;
        let shards_per_node = affordable.min(pages.cpu_count()).max(1);
        let count = pages.node_count() * shards_per_node;
        let places = pages.permanent_array::<&Shard<P>>(count)?;
        for index in 0..count {
            let shard = Shard::new(pages, NodeId::new(index / shards_per_node), count)?;
            // SAFETY: there are `count` places.
            unsafe { places.add(index).write(shard) };
        }
        // SAFETY: each place has been written, and lives for ever.
        let shards = unsafe { NonNull::slice_from_raw_parts(places, count).as_ref() };
        let medium = &*pages.permanent()?.write(Self { pages, shards, shards_per_node });
        pages.reclaimer().register_builtin(medium)?;
        Ok(medium)
    }

    /// Whether `request` should get a medium block instead of pages of its own. A power of two fills
    /// its pages exactly, so it gets a block only if its headroom can hold a doubling.
    #[inline]
    pub(crate) fn suits(&self, Request { layout, will_grow }: Request) -> bool {
        let gets_headroom =
            will_grow && layout.size() < LARGEST_BYTES / 2 && !self.pages.should_pack();
        let fills_pages = layout.size() >= PAGE_BYTES && layout.size().is_power_of_two();
        layout.size() <= LARGEST_BYTES
            && layout.align() < PAGE_BYTES
            && (!fills_pages || gets_headroom)
    }

    /// Serves a request that [suits](Self::suits). `before_growing` is called before pages are taken.
    #[inline]
    pub(crate) fn alloc(
        &self,
        request: Request,
        flags: AllocFlags,
        before_growing: impl Fn(),
    ) -> Result<NonNull<u8>, AllocError> {
        // The task may move to another CPU at once, which costs only a shared lock.
        let cpu = Hit::<P>::new().cpu().index() % self.shards_per_node;
        let shards_of = |node: NodeId| &self.shards[node.index() * self.shards_per_node..];
        let own = shards_of(self.pages.wanted_node(flags))[cpu];
        // Only the loop below checks that a node which the request insists on exists.
        let may_use_own = !flags.contains(AllocFlags::THIS_NODE);
        if let Some(start) = may_use_own.then(|| own.alloc(request, flags)).flatten() {
            return Ok(start);
        }
        crate::base::cold_path();
        let frames = (room_for(request.layout) + HEADER_BYTES).div_ceil(PAGE_BYTES);
        let grow = |shard: &Shard<P>, page_flags| {
            before_growing();
            let (node, addresses) = shard.take_pages(request, page_flags)?;
            // SAFETY: the pages are new, and are on that node.
            Ok(unsafe { shards_of(node)[cpu].alloc_in_new_pages(addresses, request, flags) })
        };

        // Try this CPU's shard on each node, nearest first. No pages are requested from a node that
        // is under its low watermark.
        for node in self.pages.allowed_nodes(flags) {
            let shard = shards_of(node)[cpu];
            if let Some(start) = shard.alloc(request, flags) {
                return Ok(start);
            }
            if self.pages.node_has_room(node, frames, flags) {
                let only_here =
                    (flags | AllocFlags::THIS_NODE | AllocFlags::NO_RETRY).on_node(node);
                if let found @ Ok(_) = grow(shard, only_here.context()) {
                    return found;
                }
            }
        }

        // Memory is low, so any CPU's free block will do. Failing that, ask for pages with reclaim. Even if
        // that frees no page, a shrinker may have freed a block.
        let from_any_shard = || {
            let nodes = self.pages.allowed_nodes(flags);
            let mut shards = nodes.flat_map(|node| &shards_of(node)[..self.shards_per_node]);
            shards.find_map(|shard| shard.alloc_by_search(request.layout, flags))
        };
        let with_reclaim = || grow(own, flags.context()).or_else(|it| from_any_shard().ok_or(it));
        from_any_shard().map_or_else(with_reclaim, Ok)
    }
}

impl<P: Platform> Shrinker for Medium<P> {
    fn shrink(&self, demand: Demand) -> Remainder {
        self.shards.iter().for_each(|shard| shard.shrink(demand.pressure));
        Remainder::Nothing
    }
}
