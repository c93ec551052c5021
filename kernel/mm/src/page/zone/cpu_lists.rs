//! Each CPU's own free blocks of a zone: Linux's `per_cpu_pages`.
//!
//! There are lists for the small orders that slabs and stacks are made of, and for huge pages. They are
//! refilled and drained a batch at a time. So most requests take no lock and split or merge nothing, and
//! the frame that they get is probably still in this CPU's cache.

use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use super::{Watermark, ZoneState};
use crate::base::counter::Counter;
use crate::base::error::{FOUND_AND_COUNTED, ensure, ensure_equal};
use crate::base::list::Stack;
use crate::base::prefetch;
use crate::base::sync::{CpuCell, Hit, Masked, Pinned};
use crate::frame::{Descriptor, FrameRef, Tag};
use crate::{
    AllocFlags, AuditError, CACHE_LINE_BYTES, Event, Frame, Mobility, Order, Platform, Usage, Zone,
};

/// The most blocks that move between a list and the buddy under one hold of the zone's lock. It is enough
/// to make the lock's cost negligible, and few enough that interrupts are not masked for long.
const MAX_BATCH_BLOCKS: usize = 64;

/// A list returns a batch to the buddy when it holds this many batches. So a CPU that allocates and frees in
/// bursts of a few batches never takes the zone's lock.
pub(super) const HIGH_BATCHES: usize = 3;

/// This many [steps](ZoneState::drain_step) empty a CPU's lists for one node, even if every list is full.
pub(in crate::page) const MOST_DRAIN_STEPS: usize =
    Zone::COUNT * Mobility::COUNT * ListOrder::COUNT * HIGH_BATCHES;

/// One of the orders that CPUs keep lists of.
#[derive(Clone, Copy)]
pub(in crate::page) enum ListOrder {
    Order0,
    Order1,
    Order2,
    Order3,
    Pageblock,
}

impl ListOrder {
    pub(super) const COUNT: usize = 5;
    pub(super) const ALL: [Self; Self::COUNT] =
        [Self::Order0, Self::Order1, Self::Order2, Self::Order3, Self::Pageblock];

    /// The list for blocks of `frames`, if there is one.
    #[inline]
    pub(in crate::page) fn of(frames: usize) -> Option<Self> {
        Self::ALL.into_iter().find(|list| list.order().frames() == frames)
    }

    /// The list for an extent that is being freed. One that has been resized or split can have the length of
    /// a block without its alignment.
    #[inline]
    fn of_extent(first: Frame, frames: usize) -> Option<Self> {
        Self::of(frames).filter(|_| first.number() & (frames - 1) == 0)
    }

    #[inline]
    pub(in crate::page) fn order(self) -> Order {
        let small = Order::new(self as usize).filter(|_| !matches!(self, Self::Pageblock));
        small.unwrap_or(Order::PAGEBLOCK)
    }

    /// The blocks in a batch of at most about `frames`.
    pub(super) fn batch_blocks(self, frames: usize) -> usize {
        match (self, frames.max(1) >> self.order().index()) {
            // A small zone cannot leave huge pages idle on lists.
            (Self::Pageblock, ..2) => 0,
            // Taking the zone's lock costs as much as taking several huge pages, so their batches are doubled.
            (Self::Pageblock, blocks) => (2 * blocks).min(MAX_BATCH_BLOCKS / 8),
            (_, blocks) => blocks.min(MAX_BATCH_BLOCKS),
        }
    }
}

/// Selects one of a CPU's lists for a zone.
type ListId = (Mobility, ListOrder);

fn all_lists() -> impl Iterator<Item = ListId> {
    let id =
        |index| (Mobility::ALL[index / ListOrder::COUNT], ListOrder::ALL[index % ListOrder::COUNT]);
    (0..Mobility::COUNT * ListOrder::COUNT).map(id)
}

/// One CPU's lists for one zone, by mobility and order, and the counts of its requests that add up to
/// [`NodeStats`](crate::page::NodeStats).
#[derive(Default)]
#[repr(align(64))]
pub(in crate::page) struct CpuLists {
    stacks: CpuCell<[[Stack<Descriptor>; ListOrder::COUNT]; Mobility::COUNT]>,
    /// The length of each stack. They change only while `stacks` is borrowed, and are outside it so that other
    /// CPUs can read them.
    lengths: [[AtomicU32; ListOrder::COUNT]; Mobility::COUNT],
    /// The requests that the zone served while the CPU was on the zone's node, and while it was on another.
    pub(in crate::page) local: Counter,
    pub(in crate::page) remote: Counter,
    /// Those of both kinds that wanted another node.
    pub(in crate::page) misses: Counter,
    /// The requests that wanted the zone's node, and got another.
    pub(in crate::page) foreign: Counter,
}

impl CpuLists {
    #[inline]
    fn len(&self, (mobility, order): ListId) -> usize {
        self.lengths[mobility as usize][order as usize].load(Relaxed) as usize
    }

    #[inline]
    fn count_hits<P: Platform>(&self, hits: usize) {
        if P::NUMA {
            self.local.add(hits as u64);
        }
    }

    /// The frames on all of these lists.
    pub(in crate::page) fn frames(&self) -> usize {
        all_lists().map(|id| self.len(id) * id.1.order().frames()).sum()
    }
}

/// One of the running CPU's lists, while it is borrowed.
struct CpuList<'a> {
    stack: &'a mut Stack<Descriptor>,
    len: usize,
}

impl CpuList<'_> {
    #[inline]
    fn pop(&mut self) -> Option<NonNull<Descriptor>> {
        self.stack.pop().inspect(|_| self.len -= 1)
    }

    /// # Safety
    ///
    /// `block` belongs on this list. It is unused, on no list, and tagged `CpuList`.
    #[inline]
    unsafe fn push(&mut self, block: FrameRef) {
        // SAFETY: by the contract.
        unsafe { self.stack.push(block.descriptor_ptr()) };
        self.len += 1;
    }

    /// Cuts a block of the order `whole` into blocks of `order`, and pushes them. The highest goes first, so
    /// that they are handed out in ascending order.
    ///
    /// # Safety
    ///
    /// The block belongs to the caller, and its parts belong on this list.
    #[inline(never)]
    unsafe fn push_parts(&mut self, block: FrameRef, whole: Order, order: Order) {
        let (tag, mut offset) = (Tag::new(Usage::CpuList, order.frames()), whole.frames());
        self.len += whole.frames() >> order.index();
        let stack = &mut *self.stack;
        while offset > 0 {
            offset -= order.frames();
            let Some(part) = block.sibling(block.frame + offset) else { break };
            part.set_tag(tag);
            // SAFETY: by the contract.
            unsafe { stack.push(part.descriptor_ptr()) };
            // The buddy gives out its lowest block, so the next batch is probably the one after this.
            prefetch(part.descriptor_ptr().as_ptr().wrapping_add(whole.frames()));
        }
    }
}

impl<P: Platform> ZoneState<P> {
    /// The lists of the CPU that the caller is pinned to.
    #[inline]
    pub(in crate::page) fn own_lists<const FOR_HIT: bool>(
        &self,
        pinned: &Pinned<P, FOR_HIT>,
    ) -> &CpuLists {
        let offset = pinned.cpu().line_offset() * (size_of::<CpuLists>() / CACHE_LINE_BYTES);
        // SAFETY: there are lists for each CPU, and the platform promises that its number is in range.
        unsafe { &*self.cpu_lists.as_ptr().byte_add(offset) }
    }

    /// Runs `work` on one of the pinned CPU's lists. No caller in this file uses another list in `work`.
    #[inline(always)] // The list's length must stay in a register, or the hit grows by a third.
    fn with_list<R, const FOR_HIT: bool>(
        &self,
        pinned: &Pinned<P, FOR_HIT>,
        (mobility, order): ListId,
        work: impl FnOnce(&mut CpuList<'_>, &CpuLists) -> R,
    ) -> R {
        let lists = self.own_lists(pinned);
        let len = &lists.lengths[mobility as usize][order as usize];
        let borrow = |stacks: &mut [[_; ListOrder::COUNT]; Mobility::COUNT]| {
            let stack = &mut stacks[mobility as usize][order as usize];
            let mut list = CpuList { stack, len: len.load(Relaxed) as usize };
            let result = work(&mut list, lists);
            len.store(list.len as u32, Relaxed);
            result
        };
        // SAFETY: the lists are the pinned CPU's, and `work` does not borrow them again.
        unsafe { lists.stacks.with(pinned, borrow) }
    }

    /// The blocks that a list of `order` takes from the buddy or returns to it at a time.
    #[inline]
    pub(in crate::page) fn batch_blocks(&self, order: ListOrder) -> usize {
        self.batch_blocks[order as usize].load(Relaxed).into()
    }

    #[inline]
    fn list_limit(&self, order: ListOrder) -> usize {
        self.list_limits[order as usize].load(Relaxed).into()
    }

    /// The allocation hit: pops a block from this CPU's list, and counts the request. The zone is on the
    /// CPU's own node.
    #[inline(always)] // A call would cost a quarter as much as the hit.
    pub(in crate::page) fn pop_hit(
        &self,
        order: ListOrder,
        mobility: Mobility,
    ) -> Option<NonNull<Descriptor>> {
        self.with_list(&Hit::new(), (mobility, order), |list, lists| {
            list.pop().inspect(|_| lists.count_hits::<P>(1))
        })
    }

    /// As [`pop_hit`](Self::pop_hit), for as many single frames as fit in `out`. It tags them with `usage`,
    /// and returns how many there were.
    #[inline]
    #[cfg(feature = "vmalloc")]
    pub(in crate::page) fn pop_bulk(
        &self,
        out: &mut [Frame],
        mobility: Mobility,
        usage: Usage,
    ) -> usize {
        self.with_list(&Hit::new(), (mobility, ListOrder::Order0), |list, lists| {
            let count = list.len.min(out.len());
            for (frame, descriptor) in out.iter_mut().zip(core::iter::from_fn(|| list.pop())) {
                // SAFETY: only this table's descriptors are on the lists.
                let page = unsafe { self.table.resolve(descriptor) };
                page.set_tag(Tag::new(usage, 1));
                *frame = page.frame;
            }
            lists.count_hits::<P>(count);
            count
        })
    }

    /// Pops a block from this CPU's list. If the list is empty, it is first refilled with up to a batch from
    /// above the low watermark: Linux's `rmqueue_pcplist`.
    #[inline]
    pub(in crate::page) fn pop_or_refill(
        &self,
        list_order: ListOrder,
        flags: AllocFlags,
    ) -> Option<FrameRef> {
        let (order, mobility) = (list_order.order(), flags.mobility());
        let floor = self.floor(Watermark::Low, flags);
        let can_spare = self.can_spare(order.frames(), floor);
        // The frames that a lower zone protects from this request may be the very ones on the list.
        if !can_spare && self.protection(flags.highest_zone()) > 0 {
            return None;
        }
        let descriptor = self.with_list(&Masked::new(), (mobility, list_order), |list, _| {
            if can_spare && list.len == 0 {
                let mut buddy = self.lock();
                let spare = buddy.free_frames().saturating_sub(floor);
                let mut wanted = spare.min(self.batch_blocks(list_order) * order.frames());
                while wanted >= order.frames() {
                    let most = Order::largest_at(Frame::new(0), wanted);
                    let Some((block, got)) = buddy.alloc(order, most, mobility) else { break };
                    // SAFETY: the block has just left the buddy.
                    unsafe { list.push_parts(block, got, order) };
                    wanted -= got.frames();
                }
                if let blocks @ 1.. = list.len {
                    self.instrumentation.trace(|| Event::CpuListRefill { order, blocks });
                }
            }
            list.pop()
        })?;
        // SAFETY: only this table's descriptors are on the lists.
        let block = unsafe { self.table.resolve(descriptor) };
        self.instrumentation.trace(|| Event::CpuListTake { frame: block.frame, order });
        Some(block)
    }

    /// The free hit: pushes an extent onto this CPU's list. Returns false if it belongs on none, or the
    /// list is full.
    ///
    /// # Safety
    ///
    /// The extent is in this zone and has `frames`. It is unused, on no list, and tagged `CpuList`.
    #[inline(always)] // As for `pop_hit`.
    pub(in crate::page) unsafe fn push_hit(&self, first: FrameRef, frames: usize) -> bool {
        let Some(order) = ListOrder::of_extent(first.frame, frames) else { return false };
        let (limit, mobility) = (self.list_limit(order), first.mobility());
        self.with_list(&Hit::new(), (mobility, order), |list, _| {
            // SAFETY: by the contract.
            (list.len < limit).then(|| unsafe { list.push(first) }).is_some()
        })
    }

    /// Pushes single `frames` in one hit, for as long as the list has room and they have the run and the
    /// mobility of `first`. Returns how many.
    ///
    /// # Safety
    ///
    /// Each frame is an allocation of the caller's, and is not used again. `first` is one of them, and is
    /// in this zone.
    #[inline]
    #[cfg(feature = "vmalloc")]
    pub(in crate::page) unsafe fn push_bulk(&self, first: FrameRef, frames: &[Frame]) -> usize {
        let order = ListOrder::Order0;
        let (limit, mobility) = (self.list_limit(order), first.mobility());
        self.with_list(&Hit::new(), (mobility, order), |list, _| {
            let before = list.len;
            for &frame in frames.iter().take(limit.saturating_sub(before)) {
                // SAFETY: an allocated frame is online.
                let page = unsafe { first.run.frame(frame) };
                let Some(page) = page.filter(|page| page.mobility() == mobility) else { break };
                page.set_tag(Tag::new(Usage::CpuList, 1));
                // SAFETY: by the contract.
                unsafe { list.push(page) };
            }
            list.len - before
        })
    }

    /// Pushes an extent onto this CPU's list, after draining a batch if the list is full. Returns false if
    /// the extent belongs on no list, or the zone is short.
    ///
    /// # Safety
    ///
    /// As for [`push_hit`](Self::push_hit).
    #[inline]
    pub(in crate::page) unsafe fn drain_and_push(&self, first: FrameRef, frames: usize) -> bool {
        let Some(list_order) = ListOrder::of_extent(first.frame, frames) else { return false };
        let (limit, order) = (self.list_limit(list_order), list_order.order());
        if limit == 0 {
            return false;
        }
        self.with_list(&Masked::new(), (first.mobility(), list_order), |list, _| {
            if list.len >= limit {
                self.drain(list, order, limit / HIGH_BATCHES);
            }
            // SAFETY: by the contract.
            unsafe { list.push(first) };
        });
        self.instrumentation.trace(|| Event::CpuListGive { frame: first.frame, order });
        true
    }

    /// Gives `blocks` of `list`, which has at least that many, to the buddy.
    ///
    /// Blocks that were freed together are often adjacent. Those are freed as one extent, which saves the buddy
    /// from listing each of them only to merge it at once. Adjacent descriptors are those of adjacent frames,
    /// because no two runs' arrays of descriptors touch.
    #[inline(never)]
    fn drain(&self, list: &mut CpuList<'_>, order: Order, blocks: usize) {
        self.instrumentation.trace(|| Event::CpuListDrain { order, blocks });
        list.len -= blocks;
        let stack = &mut *list.stack;
        // SAFETY: descriptors are never freed.
        let untag = |block: &NonNull<Descriptor>| unsafe { block.as_ref() }.set_tag(Tag::INTERIOR);
        let mut popped = (0..blocks).map_while(|_| stack.pop()).inspect(untag);
        let (mut buddy, mut next) = (self.lock(), popped.next());
        while let Some(mut first) = next.take() {
            let mut frames = order.frames();
            for block in popped.by_ref() {
                if block.as_ptr().wrapping_add(order.frames()) == first.as_ptr() {
                    first = block;
                } else if first.as_ptr().wrapping_add(frames) != block.as_ptr() {
                    next = Some(block);
                    break;
                }
                frames += order.frames();
            }
            // SAFETY: the list held free blocks of this table and zone.
            unsafe { buddy.free_extent(self.table.resolve(first), frames) };
        }
    }

    /// Drains up to [`MAX_BATCH_BLOCKS`] from this CPU's lists for `zones`. Returns whether there may be more.
    pub(in crate::page) fn drain_step(
        zones: impl Iterator<Item = &'static Self>,
        masked: &Masked<P>,
    ) -> bool {
        let mut budget = MAX_BATCH_BLOCKS;
        for zone in zones {
            for id in all_lists().filter(|&id| zone.own_lists(masked).len(id) > 0) {
                zone.with_list(masked, id, |list, _| {
                    let blocks = list.len.min(budget);
                    zone.drain(list, id.1.order(), blocks);
                    budget -= blocks;
                });
                if budget == 0 {
                    return true;
                }
            }
        }
        false
    }

    /// Checks this CPU's lists, and returns the frames on them.
    pub(in crate::page) fn audit_own_lists(&self, masked: &Masked<P>) -> Result<usize, AuditError> {
        for id in all_lists() {
            let tag = Tag::new(Usage::CpuList, id.1.order().frames());
            self.with_list(masked, id, |list, _| {
                // One block more than there should be is enough to show a list that has become a cycle.
                let mut found = 0;
                for descriptor in list.stack.nodes().take(list.len + 1) {
                    // SAFETY: only this table's descriptors are on the lists.
                    let block = unsafe { self.table.resolve(descriptor) };
                    let is_in_zone = ptr::addr_eq(block.run.zone_state.get(), self);
                    ensure(block.tag() == tag, "a CPU's list holds its own order")
                        .and(ensure(is_in_zone, "a CPU's list holds its own zone"))
                        .map_err(|error| error.at_frame(block.frame))?;
                    found += 1;
                }
                ensure_equal(
                    (found, list.len),
                    FOUND_AND_COUNTED,
                    "a CPU's count matches its lists",
                )
            })?;
        }
        Ok(self.own_lists(masked).frames())
    }
}
