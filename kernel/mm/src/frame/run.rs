//! Runs of usable frames, and a frame that knows its run.

use core::cell::Cell;
use core::ops::{Deref, Range};
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicPtr, AtomicU8};

use super::{Descriptor, FreeMap, Room};
use crate::memmap::Placement;
use crate::{Frame, Mobility, NodeId, Order, PAGE_BYTES, Zone};

pub(crate) const SECTION: Order = Order::MAX;

/// Consecutive usable frames of one zone of one node.
pub(crate) struct Run {
    /// The virtual page number of `first`, so that a pointer needs no translating.
    pub(super) first_page: usize,
    pub(super) frames: usize,
    /// One place for each frame.
    pub(super) descriptors: NonNull<Descriptor>,
    pub(super) first: Frame,
    /// The [`Mobility`] of each pageblock that the run touches. It is offset so that a pageblock's
    /// own number indexes it.
    pageblocks: *mut AtomicU8,
    /// The free blocks of each, indexed likewise.
    free_maps: *mut FreeMap,
    /// The next run up. The last is an empty one that starts after every frame.
    pub(super) next: AtomicPtr<Run>,
    /// The next run down, if there is one.
    pub(super) below: AtomicPtr<Run>,
    pub(super) number: u16,
    pub(crate) zone: Zone,
    /// The page allocator's state of that zone, on this run's node. It is set before the run is used.
    pub(crate) home: Cell<*const ()>,
    /// The run's node. It is set before the run is used.
    pub(crate) node: Cell<NodeId>,
    /// The lowest section that may still be offline. The zone's lock guards this and the next field.
    pub(crate) unexplored: Cell<Frame>,
    /// The zone's next run that has offline sections.
    pub(crate) next_offline: Cell<Option<&'static Run>>,
}

// SAFETY: once a run is linked, only its atomics change, and its cells under its zone's lock.
unsafe impl Sync for Run {}

impl Run {
    /// A run with no room for its descriptors yet.
    pub(super) fn new(span: Range<Frame>, placement: Placement) -> Self {
        Self {
            first_page: placement.address_of(span.start) / PAGE_BYTES,
            frames: span.end - span.start,
            descriptors: NonNull::dangling(),
            first: span.start,
            pageblocks: ptr::null_mut(),
            free_maps: ptr::null_mut(),
            next: AtomicPtr::new(ptr::null_mut()),
            below: AtomicPtr::new(ptr::null_mut()),
            number: 0,
            zone: placement.zones.zone_of(span.start),
            home: Cell::new(ptr::null()),
            node: Cell::new(NodeId::FIRST),
            unexplored: Cell::new(span.start),
            next_offline: Cell::new(None),
        }
    }

    /// The bytes that [`furnish`](Self::furnish) needs for a run of `frames`, at the most.
    pub(super) fn bytes_for(frames: usize) -> usize {
        let pageblocks = Self::most_pageblocks(frames) * (size_of::<FreeMap>() + 1);
        align_of::<FreeMap>() + pageblocks + frames * size_of::<Descriptor>()
    }

    /// The pageblocks that `frames` can touch.
    fn most_pageblocks(frames: usize) -> usize {
        frames.saturating_sub(1).div_ceil(Order::PAGEBLOCK.frames()) + 1
    }

    /// Gives the run its arrays.
    pub(super) fn furnish(&mut self, room: &mut Room) -> Option<()> {
        let (count, first) = (Self::most_pageblocks(self.frames), pageblock_number(self.first));
        self.free_maps = room.array::<FreeMap>(count)?.as_ptr().wrapping_sub(first);
        self.descriptors = room.array(self.frames)?;
        self.pageblocks = room.array::<AtomicU8>(count)?.as_ptr().wrapping_sub(first);
        Some(())
    }

    /// Gives up the first `frames`, before the run is in use.
    pub(super) fn cut(&mut self, frames: usize) -> Room {
        let start = self.first_page * PAGE_BYTES;
        self.first_page += frames;
        self.frames -= frames;
        self.first = self.first + frames;
        // The run may have its array already, of which the first places now go unused.
        let skip = frames * size_of::<Descriptor>();
        self.descriptors = self.descriptors.map_addr(|at| at.saturating_add(skip));
        Room(start..start + frames * PAGE_BYTES)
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
    pub(crate) fn edges(&self) -> impl Iterator<Item = Range<Frame>> {
        let (span, whole) = (self.span(), self.whole_sections());
        [span.start..whole.start, whole.end..span.end].into_iter().filter(|edge| !edge.is_empty())
    }

    /// The run that has `frame` if any does, found by walking from this one. The empty run leads nowhere.
    #[cold]
    pub(super) fn towards(&'static self, frame: Frame) -> Option<&'static Self> {
        let mut run = Some(self).filter(|run| run.frames > 0)?;
        // SAFETY: runs live for ever.
        let follow = |link: &AtomicPtr<Self>| unsafe { link.load(Acquire).as_ref() };
        while frame < run.first {
            run = follow(&run.below)?;
        }
        while frame >= run.span().end {
            run = follow(&run.next)?;
        }
        Some(run)
    }

    /// This run and those above it.
    pub(super) fn onwards(&'static self) -> impl Iterator<Item = &'static Self> + Clone {
        // SAFETY: runs live for ever.
        let runs =
            core::iter::successors(Some(self), |run| unsafe { run.next.load(Acquire).as_ref() });
        runs.take_while(|run| run.frames > 0)
    }

    /// The lowest run that ends after `frame`, which is near this one.
    #[cold]
    fn reaching(&'static self, frame: Frame) -> Option<&'static Self> {
        // SAFETY: runs live for ever.
        let downwards =
            core::iter::successors(Some(self), |run| unsafe { run.below.load(Acquire).as_ref() });
        let reaches = |run: &&Self| frame < run.span().end;
        downwards.take_while(reaches).last().or_else(|| self.onwards().find(reaches))
    }

    /// The run of this one's zone that may hold `frame`, which is near this one.
    #[cold]
    fn beside(&'static self, frame: Frame) -> Option<&'static Self> {
        self.reaching(frame).filter(|run| run.home == self.home)
    }

    /// # Safety
    ///
    /// If `frame` is in this run, its section is online.
    #[inline]
    pub(super) unsafe fn frame(&'static self, frame: Frame) -> Option<FrameRef> {
        let index = frame.number().wrapping_sub(self.first.number());
        // SAFETY: the array has a place for each frame, and by the contract it is initialised.
        let descriptor =
            (index < self.frames).then(|| unsafe { self.descriptors.add(index).as_ref() })?;
        Some(FrameRef { frame, descriptor, run: self })
    }

    /// Writes the descriptors of `span` as [`Tag::INTERIOR`](super::Tag::INTERIOR).
    ///
    /// # Safety
    ///
    /// `span` is all that this run has of one section, and nobody can look at it yet.
    pub(super) unsafe fn initialise(&self, span: Range<Frame>) {
        for place in span.start - self.first..span.end - self.first {
            // SAFETY: by the contract.
            unsafe { self.descriptors.add(place).write(Descriptor::new(self.number)) };
        }
        for number in
            pageblock_number(span.start)..span.end.number().div_ceil(Order::PAGEBLOCK.frames())
        {
            let pageblock = Frame::new(number * Order::PAGEBLOCK.frames());
            // SAFETY: the arrays have a place for each pageblock that the run touches.
            unsafe {
                self.pageblocks.wrapping_add(number).write(AtomicU8::new(Mobility::Movable as u8));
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
        unsafe { self.run.frame(frame).or_else(|| self.run.beside(frame)?.frame(frame)) }
    }

    #[inline]
    pub(crate) fn node(self) -> NonNull<Descriptor> {
        NonNull::from(self.descriptor)
    }

    #[inline]
    pub(crate) fn zone(self) -> Zone {
        self.run.zone
    }

    /// The NUMA node that the frame is on.
    #[inline]
    pub(crate) fn node_id(self) -> NodeId {
        self.run.node.get()
    }

    #[inline]
    fn pageblock(self) -> &'static AtomicU8 {
        // SAFETY: the section is online, so its pageblocks are initialised.
        unsafe { &*self.run.pageblocks.wrapping_add(pageblock_number(self.frame)) }
    }

    #[inline]
    pub(crate) fn free_map(self) -> &'static FreeMap {
        // SAFETY: the section is online, so its maps are initialised.
        unsafe { &*self.run.free_maps.wrapping_add(pageblock_number(self.frame)) }
    }

    /// Whether a free block of `order` starts here, where one could.
    #[inline]
    pub(crate) fn is_free(self, order: Order) -> bool {
        self.free_map().contains(self.frame, order)
    }

    /// The free block that holds this frame. Unless its zone is locked, it may be gone by the answer.
    pub(crate) fn free_block(self) -> Option<(Self, Order)> {
        let holding = |order| Some((self.sibling(self.frame.align_down(order))?, order));
        Order::all().map_while(holding).find(|&(block, order)| block.is_free(order))
    }

    #[inline]
    pub(crate) fn mobility(self) -> Mobility {
        // SAFETY: only a mobility's number is ever stored there.
        unsafe { core::mem::transmute::<u8, Mobility>(self.pageblock().load(Relaxed)) }
    }

    /// Sets the mobility of this frame's pageblock, in each of the zone's runs that has part of it.
    #[inline]
    pub(crate) fn set_mobility(self, mobility: Mobility) {
        let (start, span) = (self.frame.align_down(Order::PAGEBLOCK), self.run.span());
        if span.start <= start && start + Order::PAGEBLOCK.frames() <= span.end {
            return self.pageblock().store(mobility as u8, Relaxed);
        }
        crate::base::cold_path();
        self.pageblock_parts().for_each(|part| part.pageblock().store(mobility as u8, Relaxed));
    }

    /// The first frame that each of the zone's runs has in this frame's pageblock.
    pub(crate) fn pageblock_parts(self) -> impl Iterator<Item = Self> {
        let start = self.frame.align_down(Order::PAGEBLOCK);
        let runs = self.run.reaching(start).unwrap_or(self.run).onwards();
        runs.take_while(move |run| run.first < start + Order::PAGEBLOCK.frames())
            .filter(move |run| run.home == self.run.home)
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
