//! Runs of usable frames, and references to their frames.

use core::cell::Cell;
use core::ops::{Deref, Range};
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicPtr, AtomicU8};

use super::{Bump, Descriptor, FreeMap};
use crate::memmap::AddressMap;
use crate::{Frame, Mobility, NodeId, Order, PAGE_BYTES, Zone};

/// The unit in which frames are looked up and brought online.
pub(crate) const SECTION: Order = Order::MAX;

/// Consecutive usable frames of one zone of one node.
pub(crate) struct Run {
    /// The virtual page number of `first`, so that a look-up by address needs no translation.
    pub(super) first_page: usize,
    pub(super) frames: usize,
    /// One descriptor for each frame.
    pub(super) descriptors: NonNull<Descriptor>,
    pub(super) first: Frame,
    /// The [`Mobility`] of each pageblock that the run touches. The pointer is offset so that a pageblock's
    /// own number is its index.
    mobilities: *mut AtomicU8,
    /// The free map of each of those pageblocks, indexed in the same way.
    free_maps: *mut FreeMap,
    /// The next run up. The last is an empty one that starts after every frame.
    pub(super) above: AtomicPtr<Run>,
    /// The next run down, or null.
    pub(super) below: AtomicPtr<Run>,
    pub(super) number: u16,
    pub(crate) zone: Zone,
    pub(crate) node: NodeId,
    /// The page layer's state for this zone of this node. It is set before any of the run's frames is free.
    pub(crate) zone_state: Cell<*const ()>,
    /// The lowest section that may still be offline. The zone's lock guards this field and the next.
    pub(crate) first_offline: Cell<Frame>,
    /// The zone's next run that may have offline sections.
    pub(crate) next_offline_run: Cell<Option<&'static Run>>,
}

// SAFETY: once a run is linked, only its atomics change, and its cells under its zone's lock.
unsafe impl Sync for Run {}

/// The run that `link` points at, unless it is null.
pub(super) fn follow(link: &AtomicPtr<Run>) -> Option<&'static Run> {
    // SAFETY: this layer stores only null or the address of a run in a link, and runs are never freed.
    unsafe { link.load(Acquire).as_ref() }
}

impl Run {
    /// A run that has no arrays yet.
    pub(super) fn new(span: Range<Frame>, map: &AddressMap) -> Self {
        Self {
            first_page: map.address_of(span.start) / PAGE_BYTES,
            frames: span.end - span.start,
            descriptors: NonNull::dangling(),
            first: span.start,
            mobilities: ptr::null_mut(),
            free_maps: ptr::null_mut(),
            above: AtomicPtr::new(ptr::null_mut()),
            below: AtomicPtr::new(ptr::null_mut()),
            number: 0,
            zone: map.zones.zone_of(span.start),
            node: map.node_of(span.start),
            zone_state: Cell::new(ptr::null()),
            first_offline: Cell::new(span.start),
            next_offline_run: Cell::new(None),
        }
    }

    /// The most memory that [`allocate_arrays`](Self::allocate_arrays) needs for a run of `frames`.
    pub(super) fn bytes_for(frames: usize) -> usize {
        let pageblocks = Self::most_pageblocks(frames) * (size_of::<FreeMap>() + 1);
        align_of::<FreeMap>() + pageblocks + frames * size_of::<Descriptor>()
    }

    /// The most pageblocks that `frames` consecutive frames can touch.
    fn most_pageblocks(frames: usize) -> usize {
        frames.saturating_sub(1).div_ceil(Order::PAGEBLOCK.frames()) + 1
    }

    /// Allocates the run's arrays, without initialising them. The descriptors lie between the other two, so
    /// they never touch another run's descriptors.
    pub(super) fn allocate_arrays(&mut self, memory: &mut Bump) -> Option<()> {
        let (count, first) = (Self::most_pageblocks(self.frames), pageblock_number(self.first));
        self.free_maps = memory.array::<FreeMap>(count)?.as_ptr().wrapping_sub(first);
        self.descriptors = memory.array(self.frames)?;
        self.mobilities = memory.array::<AtomicU8>(count)?.as_ptr().wrapping_sub(first);
        Some(())
    }

    /// Removes the first `frames` from a run that is not in use yet, and returns their memory.
    pub(super) fn remove_front(&mut self, frames: usize) -> Bump {
        let start = self.address();
        self.first_page += frames;
        self.frames -= frames;
        self.first = self.first + frames;
        // The run may have its descriptors already. The first of those are now unused.
        let skip = frames * size_of::<Descriptor>();
        self.descriptors = self.descriptors.map_addr(|at| at.saturating_add(skip));
        Bump(start..start + frames * PAGE_BYTES)
    }

    /// The virtual address of the first frame.
    pub(super) fn address(&self) -> usize {
        self.first_page * PAGE_BYTES
    }

    pub(crate) fn span(&self) -> Range<Frame> {
        self.first..self.first + self.frames
    }

    /// The part that is made of whole sections. It may be empty.
    pub(crate) fn whole_sections(&self) -> Range<Frame> {
        let Range { start, end } = self.span();
        let start = (start + (SECTION.frames() - 1)).align_down(SECTION).min(end);
        start..end.align_down(SECTION).max(start)
    }

    /// The parts before and after the whole sections. Each lies in one section.
    pub(crate) fn partial_sections(&self) -> impl Iterator<Item = Range<Frame>> {
        let (span, whole) = (self.span(), self.whole_sections());
        [span.start..whole.start, whole.end..span.end].into_iter().filter(|part| !part.is_empty())
    }

    /// Follows the list from this run to the one that holds `frame`. If `frame` is in a hole, the result is a
    /// run beside it or `None`. The empty run leads nowhere.
    #[cold]
    pub(super) fn walk_to(&'static self, frame: Frame) -> Option<&'static Self> {
        Some(self).filter(|run| run.frames > 0)?.first_ending_after(frame)
    }

    /// This run and those above it.
    pub(super) fn and_above(&'static self) -> impl Iterator<Item = &'static Self> + Clone {
        let runs = core::iter::successors(Some(self), |run| follow(&run.above));
        runs.take_while(|run| run.frames > 0)
    }

    /// The lowest run that ends after `frame`, found by following the list from this one.
    fn first_ending_after(&'static self, frame: Frame) -> Option<&'static Self> {
        let downwards = core::iter::successors(Some(self), |run| follow(&run.below));
        let ends_after = |run: &&Self| frame < run.span().end;
        downwards.take_while(ends_after).last().or_else(|| self.and_above().find(ends_after))
    }

    /// As [`walk_to`](Self::walk_to), but only for a run of the same zone and node.
    #[cold]
    fn walk_within_zone(&'static self, frame: Frame) -> Option<&'static Self> {
        self.first_ending_after(frame).filter(|run| run.is_in_zone_of(self))
    }

    fn is_in_zone_of(&self, other: &Self) -> bool {
        (self.zone, self.node) == (other.zone, other.node)
    }

    /// `frame` with its descriptor, if it is in this run.
    ///
    /// # Safety
    ///
    /// If `frame` is in this run, its section is online.
    #[inline]
    pub(crate) unsafe fn frame(&'static self, frame: Frame) -> Option<FrameRef> {
        let index = frame.number().wrapping_sub(self.first.number());
        // SAFETY: the array has an element for each frame, and by the contract it is initialised.
        let descriptor =
            (index < self.frames).then(|| unsafe { self.descriptors.add(index).as_ref() })?;
        Some(FrameRef { frame, descriptor, run: self })
    }

    /// Writes the descriptors of `span` as [`Tag::INTERIOR`](super::Tag::INTERIOR).
    ///
    /// # Safety
    ///
    /// `span` is all that this run has of one section, and no other CPU can look it up yet.
    pub(super) unsafe fn initialise(&self, span: Range<Frame>) {
        for index in span.start - self.first..span.end - self.first {
            // SAFETY: by the contract.
            unsafe { self.descriptors.add(index).write(Descriptor::new(self.number)) };
        }
        for number in
            pageblock_number(span.start)..span.end.number().div_ceil(Order::PAGEBLOCK.frames())
        {
            let pageblock = Frame::new(number * Order::PAGEBLOCK.frames());
            // SAFETY: the arrays have an element for each pageblock that the run touches.
            unsafe {
                self.mobilities.wrapping_add(number).write(AtomicU8::new(Mobility::Movable as u8));
                self.free_maps.wrapping_add(number).write(FreeMap::new(pageblock));
            }
        }
    }
}

#[inline]
fn pageblock_number(frame: Frame) -> usize {
    frame.number() / Order::PAGEBLOCK.frames()
}

/// A frame together with its descriptor.
///
/// # Invariants
///
/// The frame is in `run`, and its section is online.
#[derive(Clone, Copy)]
pub(crate) struct FrameRef {
    pub(crate) frame: Frame,
    pub(super) descriptor: &'static Descriptor,
    pub(crate) run: &'static Run,
}

impl FrameRef {
    /// Another frame of the same section, if it is managed and in the same zone.
    #[inline]
    pub(crate) fn sibling(self, frame: Frame) -> Option<Self> {
        debug_assert_eq!(frame.align_down(SECTION), self.frame.align_down(SECTION));
        // SAFETY: the section is online.
        unsafe { self.run.frame(frame).or_else(|| self.run.walk_within_zone(frame)?.frame(frame)) }
    }

    /// A pointer to the descriptor, to put on a list.
    #[inline]
    pub(crate) fn descriptor_ptr(self) -> NonNull<Descriptor> {
        NonNull::from(self.descriptor)
    }

    #[inline]
    pub(crate) fn zone(self) -> Zone {
        self.run.zone
    }

    /// The NUMA node that the frame is on.
    #[inline]
    pub(crate) fn node_id(self) -> NodeId {
        self.run.node
    }

    #[inline]
    fn mobility_byte(self) -> &'static AtomicU8 {
        // SAFETY: the section is online, so its pageblocks are initialised.
        unsafe { &*self.run.mobilities.wrapping_add(pageblock_number(self.frame)) }
    }

    /// The free map of this run's part of this frame's pageblock.
    #[inline]
    pub(crate) fn free_map(self) -> &'static FreeMap {
        // SAFETY: the section is online, so its maps are initialised.
        unsafe { &*self.run.free_maps.wrapping_add(pageblock_number(self.frame)) }
    }

    /// Whether a free block of `order` starts at this frame, which is aligned to that order.
    #[inline]
    pub(crate) fn is_free(self, order: Order) -> bool {
        self.free_map().contains(self.frame, order)
    }

    /// The free block that holds this frame. Unless its zone is locked, the answer may be out of date.
    pub(crate) fn free_block(self) -> Option<(Self, Order)> {
        let holding = |order| Some((self.sibling(self.frame.align_down(order))?, order));
        Order::all().map_while(holding).find(|&(block, order)| block.is_free(order))
    }

    /// The mobility of this frame's pageblock.
    #[inline]
    pub(crate) fn mobility(self) -> Mobility {
        // SAFETY: only a mobility's number is ever stored there.
        unsafe { core::mem::transmute::<u8, Mobility>(self.mobility_byte().load(Relaxed)) }
    }

    /// Sets the mobility of this frame's pageblock, in each of the zone's runs that has part of it.
    #[inline]
    pub(crate) fn set_mobility(self, mobility: Mobility) {
        let (start, span) = (self.frame.align_down(Order::PAGEBLOCK), self.run.span());
        if span.start <= start && start + Order::PAGEBLOCK.frames() <= span.end {
            return self.mobility_byte().store(mobility as u8, Relaxed);
        }
        crate::base::cold_path();
        self.pageblock_parts().for_each(|part| part.mobility_byte().store(mobility as u8, Relaxed));
    }

    /// The first frame that each of the zone's runs has in this frame's pageblock.
    pub(crate) fn pageblock_parts(self) -> impl Iterator<Item = Self> {
        let start = self.frame.align_down(Order::PAGEBLOCK);
        let runs = self.run.first_ending_after(start).unwrap_or(self.run).and_above();
        runs.take_while(move |run| run.first < start + Order::PAGEBLOCK.frames())
            .filter(move |run| run.is_in_zone_of(self.run))
            // SAFETY: the pageblock is in this frame's section.
            .filter_map(move |run| unsafe { run.frame(run.first.max(start)) })
    }
}

impl Deref for FrameRef {
    type Target = Descriptor;

    #[inline]
    fn deref(&self) -> &Descriptor {
        self.descriptor
    }
}
