//! Finding the descriptor of a frame or an address, and the frame of a descriptor.

use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use super::radix::RadixTree;
use super::run::follow;
use super::{BootAllocator, Bump, Descriptor, FrameRef, Run, SECTION};
use crate::memmap::AddressMap;
use crate::{Frame, NodeId, PAGE_BYTES};

/// The flat table is filled this many entries at a time. That loop is the only part of start-up
/// whose length grows with memory.
const FILL_STRIDE: usize = 32;

/// This many runs can be added later and still be found by number in one load.
const SPARE_RUNS: usize = 32;

/// The flat table of sections, indexed by virtual address. The heap keeps a copy beside its size
/// classes, to save a load on every free.
#[derive(Clone, Copy)]
pub(crate) struct AddressIndex {
    /// The virtual address of the first section.
    start: usize,
    /// Each entry points at the run that has most of its section if that is online, and otherwise at the
    /// empty run that ends the list.
    sections: *const AtomicPtr<Run>,
    len: usize,
}

// SAFETY: the entries are atomic, and are never freed.
unsafe impl Send for AddressIndex {}

impl AddressIndex {
    /// All zeros, so that a heap which has not started takes no space in the kernel's image.
    pub(crate) const EMPTY: Self = Self { start: 0, sections: ptr::null(), len: 0 };

    #[inline]
    fn section(&self, index: usize) -> Option<&'static AtomicPtr<Run>> {
        // SAFETY: there are `len` entries, which are never freed.
        (index < self.len).then(|| unsafe { &*self.sections.add(index) })
    }

    /// The descriptor and node for `address`, if the flat table leads straight to them. If not, the frame may
    /// still have a descriptor, which [`FrameTable::lookup`] finds.
    #[inline]
    pub(crate) fn quick_lookup_with_node(
        &self,
        address: usize,
    ) -> Option<(&'static Descriptor, NodeId)> {
        let entry = self.section(address.wrapping_sub(self.start) / SECTION.bytes())?;
        // SAFETY: entries point at runs, which are never freed.
        let run = unsafe { &*entry.load(Acquire) };
        let index = (address / PAGE_BYTES).wrapping_sub(run.first_page);
        // SAFETY: the frame is in the run, and the entry shows that its section is online.
        (index < run.frames).then(|| (unsafe { run.descriptors.add(index).as_ref() }, run.node))
    }
}

/// Every run of managed frames, and the indexes that lead to them.
pub(crate) struct FrameTable {
    pub(crate) map: AddressMap,
    /// The flat table of sections. It covers the memory that there was at the start, as a rule.
    pub(crate) index: AddressIndex,
    /// The first frame of the flat table's first section.
    origin: Frame,
    /// The entries of the sections that the flat table does not cover, by section number.
    far_sections: RadixTree<5>,
    /// The runs by number: those that there were at the start, and [`SPARE_RUNS`] more.
    pub(super) first_runs: &'static [AtomicPtr<Run>],
    /// The other runs, by number.
    pub(super) later_runs: RadixTree<3>,
    pub(super) run_count: AtomicUsize,
    /// The head of the list of runs.
    pub(super) lowest: AtomicPtr<Run>,
    /// The empty run that ends the list.
    end: &'static Run,
}

// SAFETY: after construction only atomics change, and descriptors and runs are `Sync`.
unsafe impl Sync for FrameTable {}
// SAFETY: as above, and the memory that it points at is never freed.
unsafe impl Send for FrameTable {}

impl FrameTable {
    /// Builds the table of the frames that `boot` has left once the table itself has been allocated. The
    /// partial sections are online, and no frame is free or in an extent yet. Also returns the memory
    /// that `boot` took but did not use.
    pub(crate) fn new(mut boot: BootAllocator) -> Option<(Self, Bump)> {
        // The runs are changed until every table has been allocated, so the empty one is split off first.
        let (end, runs) = core::mem::take(&mut boot.runs).split_last_mut()?;
        let (end, count) = (&*end, runs.len());
        let (origin, len) = flat_table_extent(runs)?;
        boot.runs = runs;
        let end_pointer = ptr::from_ref(end).cast_mut();
        let strides = len.div_ceil(FILL_STRIDE);
        let numbered = boot.array::<*mut Run>(count + SPARE_RUNS, NodeId::FIRST)?;
        let sections = boot.array::<[*mut Run; FILL_STRIDE]>(strides, NodeId::FIRST)?;
        // SAFETY: both arrays were allocated for this, and an `AtomicPtr` is laid out as a pointer.
        let first_runs = unsafe {
            (0..strides).for_each(|stride| sections.add(stride).write([end_pointer; FILL_STRIDE]));
            (0..count + SPARE_RUNS).for_each(|number| numbered.add(number).write(end_pointer));
            NonNull::slice_from_raw_parts(numbered.cast(), count + SPARE_RUNS).as_ref()
        };
        let start = boot.map.address_of(origin);
        let table = Self {
            map: boot.map,
            index: AddressIndex { start, sections: sections.as_ptr().cast(), len },
            origin,
            far_sections: RadixTree::new(),
            first_runs,
            later_runs: RadixTree::new(),
            run_count: AtomicUsize::new(count),
            lowest: AtomicPtr::new(end_pointer),
            end,
        };
        for number in 0..count {
            let run = boot.runs.get(number)?;
            boot.reserve(table.bytes_for_tables(&run.span()), run.node)?;
            table.allocate_tables(boot.runs.get_mut(number)?, number, &mut boot.leftover)?;
        }
        // A run whose frames all went to tables stays out of the list.
        let (runs, mut above): (&'static [Run], _) = (boot.runs, end);
        for run in runs.iter().rev().filter(|run| run.frames > 0) {
            let this = ptr::from_ref(run).cast_mut();
            run.above.store(table.lowest.swap(this, Relaxed), Relaxed);
            above.below.store(this, Relaxed);
            table.first_runs.get(usize::from(run.number))?.store(this, Relaxed);
            // SAFETY: no other CPU knows the table yet.
            run.partial_sections().for_each(|part| unsafe { table.bring_online(run, part) });
            above = run;
        }
        Some((table, boot.leftover))
    }

    /// The most memory that [`allocate_tables`](Self::allocate_tables) needs for a run within `span`.
    pub(super) fn bytes_for_tables(&self, span: &Range<Frame>) -> usize {
        Run::bytes_for(span.end - span.start) + self.far_sections.bytes_for(self.far_keys(span))
    }

    /// Gives `run` its number and its arrays, and makes sure that each of its sections has an entry.
    pub(super) fn allocate_tables(
        &self,
        run: &mut Run,
        number: usize,
        memory: &mut Bump,
    ) -> Option<()> {
        run.number = number as u16;
        run.allocate_arrays(memory)?;
        self.far_sections.prepare(self.far_keys(&run.span()), memory)
    }

    /// The section numbers of `span`, or none if the flat table covers them all.
    fn far_keys(&self, span: &Range<Frame>) -> Range<usize> {
        let last = Frame::new(span.end.number() - 1);
        let is_near = self.near_slot(span.start).is_some() && self.near_slot(last).is_some();
        let first = span.start.number() / SECTION.frames();
        first..if is_near { first } else { last.number() / SECTION.frames() + 1 }
    }

    /// Every run, lowest first.
    pub(crate) fn runs(&self) -> impl Iterator<Item = &'static Run> + Clone + use<> {
        follow(&self.lowest).unwrap_or(self.end).and_above()
    }

    /// Every run, in the order in which they were added. The last few may not be linked yet.
    pub(crate) fn runs_by_age(&self) -> impl Iterator<Item = &'static Run> {
        let runs = (0..self.run_count.load(Relaxed)).map(|number| self.run_numbered(number));
        runs.filter(|run| run.frames > 0)
    }

    /// The run that holds `frame`. If the frame is offline or not managed, this visits every run.
    pub(crate) fn run_holding(&self, frame: Frame) -> Option<&'static Run> {
        let online = self.lookup(frame).map(|at| at.run);
        online.or_else(|| self.runs().find(|run| run.span().contains(&frame)))
    }

    #[inline]
    fn near_slot(&self, frame: Frame) -> Option<&AtomicPtr<Run>> {
        self.index.section(frame.number().wrapping_sub(self.origin.number()) / SECTION.frames())
    }

    #[cold]
    fn far_slot(&self, frame: Frame) -> Option<&AtomicPtr<Run>> {
        self.far_sections.get(frame.number() / SECTION.frames())
    }

    /// The largest run in the section of `frame` if that is online, and otherwise the empty run.
    #[inline]
    pub(super) fn entry(&self, frame: Frame) -> &'static Run {
        match self.near_slot(frame) {
            // SAFETY: the flat table's entries point at runs, which are never freed.
            Some(slot) => unsafe { &*slot.load(Acquire) },
            None => self.far_entry(frame),
        }
    }

    #[cold]
    fn far_entry(&self, frame: Frame) -> &'static Run {
        self.far_slot(frame).and_then(follow).unwrap_or(self.end)
    }

    /// `frame` with its descriptor, if it is managed and online.
    #[inline]
    pub(crate) fn lookup(&self, frame: Frame) -> Option<FrameRef> {
        let run = self.entry(frame);
        // SAFETY: an offline section's entry leads to the empty run, so any frame that is found is online.
        unsafe { run.frame(frame).or_else(|| run.walk_to(frame)?.frame(frame)) }
    }

    /// Each frame of `span`, which is managed and online.
    #[inline]
    pub(crate) fn frames_in(&self, span: Range<Frame>) -> impl Iterator<Item = FrameRef> {
        (span.start.number()..span.end.number())
            .filter_map(|number| self.lookup(Frame::new(number)))
    }

    /// The free block or offline section that holds `frame`, which is managed. Unless the zone is locked,
    /// the answer may be out of date at once.
    pub(crate) fn free_span_holding(&self, frame: Frame) -> Option<Range<Frame>> {
        let order = self.lookup(frame).map_or(Some(SECTION), |at| Some(at.free_block()?.1))?;
        Some(frame.align_down(order)..frame.align_down(order) + order.frames())
    }

    /// The frame that a descriptor describes. Lists of frames link descriptors, and this leads back.
    ///
    /// # Safety
    ///
    /// `pointer` came from [`FrameRef::descriptor_ptr`], for a frame of this table.
    #[inline]
    pub(crate) unsafe fn resolve(&self, pointer: NonNull<Descriptor>) -> FrameRef {
        // SAFETY: by the contract, the descriptor is initialised.
        let descriptor = unsafe { pointer.as_ref() };
        let run = self.run_numbered(descriptor.run_number.into());
        let index = (pointer.addr().get() - run.descriptors.addr().get()) / size_of::<Descriptor>();
        FrameRef { frame: run.first + index, descriptor, run }
    }

    #[inline]
    fn run_numbered(&self, number: usize) -> &'static Run {
        match self.first_runs.get(number) {
            // SAFETY: these entries point at runs, which are never freed.
            Some(run) => unsafe { &*run.load(Acquire) },
            None => self.later_run(number),
        }
    }

    #[cold]
    fn later_run(&self, number: usize) -> &'static Run {
        self.later_runs.get(number).and_then(follow).unwrap_or(self.end)
    }

    /// Writes the descriptors of `span`, and then lets [`lookup`](Self::lookup) find them.
    ///
    /// # Safety
    ///
    /// `span` is all that `run` has of one section, and is offline. No other CPU is bringing any of
    /// that section online.
    pub(crate) unsafe fn bring_online(&self, run: &'static Run, span: Range<Frame>) {
        // SAFETY: by the contract.
        unsafe { run.initialise(span.clone()) };
        self.set_entry(run, span.start);
    }

    /// Points the entry for the section of `frame` at `run`, unless its present run has more of the section.
    pub(super) fn set_entry(&self, run: &'static Run, frame: Frame) {
        let start = frame.align_down(SECTION);
        let frames_in_section = |run: &Run| {
            let end = run.span().end.min(start + SECTION.frames());
            end.number().saturating_sub(run.first.max(start).number())
        };
        let is_larger = frames_in_section(run) > frames_in_section(self.entry(frame));
        let slot = self.near_slot(frame).or_else(|| self.far_slot(frame));
        if let Some(slot) = slot.filter(|_| is_larger) {
            slot.store(ptr::from_ref(run).cast_mut(), Release);
        }
    }
}

/// The first frame that the flat table covers, and its number of sections. It covers as many of `runs` as it
/// can with one entry for each frame of RAM, so it takes at most 1/512 of memory however large the holes are.
fn flat_table_extent(runs: &[Run]) -> Option<(Frame, usize)> {
    let origin = runs.first()?.first.align_down(SECTION);
    let limit = runs.iter().map(|run| run.frames).sum();
    let lengths = runs.iter().map(|run| (run.span().end - origin).div_ceil(SECTION.frames()));
    Some((origin, lengths.take_while(|&sections| sections <= limit).last().unwrap_or(0)))
}
