//! From a frame or an address to its descriptor, and back.

use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use super::sparse::Sparse;
use super::{Carver, Descriptor, FrameRef, Room, Run, SECTION, Tag};
use crate::memmap::Placement;
use crate::{Frame, NodeId, Order, PAGE_BYTES, Topology, Usage};

const FILL_STRIDE: usize = 32;

/// This many runs can be added and be as quick to find as the first ones.
const SPARE_RUNS: usize = 32;

/// The section table, as seen from virtual addresses. The heap keeps a copy beside its size
/// classes, to save a load on every free.
#[derive(Clone, Copy)]
pub(crate) struct AddressIndex {
    /// Where the first section is mapped.
    start: usize,
    /// Each entry points at the run that has most of its section if that is online, and at the
    /// empty last run if not.
    sections: *const AtomicPtr<Run>,
    len: usize,
}

// SAFETY: the entries are atomic, and live for ever.
unsafe impl Send for AddressIndex {}

impl AddressIndex {
    /// All zeros, so that a heap which has not started takes no room in the kernel's image.
    pub(crate) const EMPTY: Self = Self { start: 0, sections: ptr::null(), len: 0 };

    #[inline]
    fn section(&self, index: usize) -> Option<&'static AtomicPtr<Run>> {
        // SAFETY: there are `len` entries, which live for ever.
        (index < self.len).then(|| unsafe { &*self.sections.add(index) })
    }

    /// The descriptor for `address`, unless that takes a second look: in a section shared by
    /// several runs, only the largest is tried.
    #[inline(always)]
    pub(crate) fn quick_lookup(&self, address: usize) -> Option<&'static Descriptor> {
        self.quick_lookup_with_node(address).map(|(descriptor, _)| descriptor)
    }

    /// As [`quick_lookup`](Self::quick_lookup), with the frame's NUMA node.
    #[inline(always)]
    pub(crate) fn quick_lookup_with_node(
        &self,
        address: usize,
    ) -> Option<(&'static Descriptor, NodeId)> {
        let entry = self.section(address.wrapping_sub(self.start) / SECTION.bytes())?;
        // SAFETY: entries point at runs, which live for ever.
        let run = unsafe { &*entry.load(Acquire) };
        let index = (address / PAGE_BYTES).wrapping_sub(run.first_page);
        // SAFETY: the frame is in the run, and the entry shows that its section is online.
        (index < run.frames)
            .then(|| (unsafe { run.descriptors.add(index).as_ref() }, run.node.get()))
    }
}

pub(crate) struct FrameTable {
    pub(crate) placement: Placement,
    /// Covers the memory that there was at the start.
    index: AddressIndex,
    /// The first frame of its first section.
    origin: Frame,
    /// The runs by number: those that there were at the start, and [`SPARE_RUNS`] more.
    pub(super) first_runs: &'static [AtomicPtr<Run>],
    /// The lowest run.
    pub(super) lowest: AtomicPtr<Run>,
    /// The empty run that comes after all others.
    end: &'static Run,
    /// The entries of the sections that `index` does not cover, by section number.
    pub(super) far_sections: Sparse<5>,
    /// The other runs, by number.
    pub(super) later_runs: Sparse<3>,
    pub(super) run_count: AtomicUsize,
}

// SAFETY: after construction only atomics change, and descriptors and runs are `Sync`.
unsafe impl Sync for FrameTable {}
// SAFETY: as above; the memory pointed at lives for ever.
unsafe impl Send for FrameTable {}

impl FrameTable {
    /// Builds, at `place`, the table of what is left once that has been carved. Its ragged sections
    /// are online, with no frame free or in any extent. Returns the carver's last scrap too.
    ///
    /// # Safety
    ///
    /// `place` is unused, and lasts for ever.
    pub(crate) unsafe fn build(
        place: *mut Self,
        mut carver: Carver,
        topology: Option<&Topology>,
    ) -> Option<(&'static Self, Room)> {
        let (placement, count) = (carver.placement, carver.runs.len() - 1);
        let origin = carver.runs.first()?.first.align_down(SECTION);
        let len = (carver.runs.get(count.wrapping_sub(1))?.span().end - origin)
            .div_ceil(SECTION.frames());
        // Filling this is the one part of boot that grows with memory, so it is done in strides.
        let strides = len.div_ceil(FILL_STRIDE);
        let numbered = carver.array::<AtomicPtr<Run>>(count + SPARE_RUNS)?;
        let sections = carver.array::<[*const Run; FILL_STRIDE]>(strides)?;
        for number in 0..count {
            let run = carver.runs.get(number)?;
            let (first, bytes) = (run.first, Run::bytes_for(run.frames));
            if let Some(topology) = topology {
                carver.ensure_on(topology, topology.node_of(first), bytes);
            }
            carver.ensure(bytes)?;
            carver.runs.get_mut(number)?.furnish(&mut carver.rest)?;
        }
        for (number, run) in carver.runs.iter_mut().enumerate() {
            run.number = number as u16;
        }
        let (end, first_runs) = carver.runs.split_last()?;
        // A run that was cut away whole is left out of the chain.
        let mut lowest = end;
        for run in first_runs.iter().rev().filter(|run| run.frames > 0) {
            run.next.store(ptr::from_ref(lowest).cast_mut(), Release);
            lowest.below.store(ptr::from_ref(run).cast_mut(), Release);
            lowest = run;
        }
        for number in 0..count + SPARE_RUNS {
            let run = ptr::from_ref(first_runs.get(number).unwrap_or(end));
            // SAFETY: the array was carved for this.
            unsafe { numbered.add(number).write(AtomicPtr::new(run.cast_mut())) };
        }
        for stride in 0..strides {
            // SAFETY: the array was carved for this.
            unsafe { sections.add(stride).write([ptr::from_ref(end); FILL_STRIDE]) };
        }
        let table = Self {
            placement,
            // An `AtomicPtr` is laid out as a pointer.
            index: AddressIndex {
                start: placement.address_of(origin),
                sections: sections.as_ptr().cast(),
                len,
            },
            origin,
            // SAFETY: it has just been filled.
            first_runs: unsafe {
                NonNull::slice_from_raw_parts(numbered, count + SPARE_RUNS).as_ref()
            },
            lowest: AtomicPtr::new(ptr::from_ref(lowest).cast_mut()),
            end,
            far_sections: Sparse::new(),
            later_runs: Sparse::new(),
            run_count: AtomicUsize::new(count),
        };
        // SAFETY: by the contract.
        let table = unsafe {
            place.write(table);
            &*place
        };
        for run in table.runs() {
            // SAFETY: nobody else knows the table yet.
            run.edges().for_each(|edge| unsafe { table.bring_online(run, edge) });
        }
        Some((table, carver.rest))
    }

    pub(crate) fn address_index(&self) -> AddressIndex {
        self.index
    }

    /// Every run, lowest first.
    pub(crate) fn runs(&self) -> impl Iterator<Item = &'static Run> + Clone + use<> {
        // SAFETY: runs live for ever.
        unsafe { &*self.lowest.load(Acquire) }.onwards()
    }

    /// The run that holds `frame`. Unless that is online, this walks them all.
    pub(crate) fn run_holding(&self, frame: Frame) -> Option<&'static Run> {
        let online = self.lookup(frame).map(|at| at.run);
        online.or_else(|| self.runs().find(|run| run.span().contains(&frame)))
    }

    #[inline]
    pub(super) fn near_slot(&self, frame: Frame) -> Option<&AtomicPtr<Run>> {
        self.index.section(frame.number().wrapping_sub(self.origin.number()) / SECTION.frames())
    }

    #[cold]
    fn far_slot(&self, frame: Frame) -> Option<&AtomicPtr<Run>> {
        self.far_sections.get(frame.number() / SECTION.frames())
    }

    /// The largest run in the section of `frame` if that is online, and otherwise the empty last run.
    #[inline]
    pub(super) fn entry(&self, frame: Frame) -> &'static Run {
        match self.near_slot(frame) {
            // SAFETY: these entries point at runs, which live for ever.
            Some(slot) => unsafe { &*slot.load(Acquire) },
            None => self.far_entry(frame),
        }
    }

    #[cold]
    fn far_entry(&self, frame: Frame) -> &'static Run {
        // SAFETY: these entries are null, or point at runs.
        self.far_slot(frame)
            .and_then(|slot| unsafe { slot.load(Acquire).as_ref() })
            .unwrap_or(self.end)
    }

    /// The descriptor of `frame`, if it is managed and online.
    #[inline]
    pub(crate) fn lookup(&self, frame: Frame) -> Option<FrameRef> {
        let run = self.entry(frame);
        // SAFETY: an offline section's entry leads to the empty run, so any that is found is online.
        unsafe { run.frame(frame).or_else(|| run.towards(frame)?.frame(frame)) }
    }

    /// Each frame of `span`, which is managed and online.
    #[inline]
    pub(crate) fn frames_in(&self, span: Range<Frame>) -> impl Iterator<Item = FrameRef> {
        (span.start.number()..span.end.number())
            .filter_map(|number| self.lookup(Frame::new(number)))
    }

    /// The first frame of the extent or free block that holds `frame`, and what that is.
    pub(crate) fn extent_holding(&self, frame: Frame) -> Option<(FrameRef, Tag)> {
        let mut head = self.lookup(frame)?;
        if let Some((block, order)) =
            (head.tag() == Tag::INTERIOR).then(|| head.free_block()).flatten()
        {
            return Some((block, Tag::new(Usage::Free, order.frames())));
        }
        while head.tag() == Tag::INTERIOR && frame - head.frame < Order::MAX.frames() {
            head = self.lookup(Frame::new(head.frame.number().wrapping_sub(1)))?;
        }
        Some((head, head.tag())).filter(|(_, tag)| frame - head.frame < tag.frames())
    }

    /// Adds up every free map. What is offline has none, and is all free.
    pub(crate) fn frames_marked_free(&self) -> usize {
        let (mut frames, step) = (0, Order::PAGEBLOCK.frames());
        for Range { mut start, end } in self.runs().map(Run::span) {
            while start < end {
                frames += self.lookup(start).map_or(step, |at| {
                    Order::all().map(|order| at.free_map().count(order) * order.frames()).sum()
                });
                start = start.align_down(Order::PAGEBLOCK) + step;
            }
        }
        frames
    }

    /// The frame that a listed descriptor describes.
    ///
    /// # Safety
    ///
    /// `node` came from [`FrameRef::node`] on this table.
    #[inline]
    pub(crate) unsafe fn resolve(&self, node: NonNull<Descriptor>) -> FrameRef {
        // SAFETY: the descriptor is initialised.
        let descriptor = unsafe { node.as_ref() };
        let number = usize::from(descriptor.run);
        let run = match self.first_runs.get(number) {
            // SAFETY: these point at runs, which live for ever.
            Some(run) => unsafe { &*run.load(Acquire) },
            None => self.later_run(number),
        };
        let index = (node.addr().get() - run.descriptors.addr().get()) / size_of::<Descriptor>();
        FrameRef { frame: run.first + index, descriptor, run }
    }

    #[cold]
    fn later_run(&self, number: usize) -> &'static Run {
        // SAFETY: runs live for ever.
        let run =
            self.later_runs.get(number).and_then(|slot| unsafe { slot.load(Acquire).as_ref() });
        run.unwrap_or(self.end)
    }

    /// Writes the descriptors of `span`, and lets them be found.
    ///
    /// # Safety
    ///
    /// `span` is all that `run` has of one section, and is offline. Nobody else is bringing any of
    /// that section online.
    pub(crate) unsafe fn bring_online(&self, run: &'static Run, span: Range<Frame>) {
        // SAFETY: by the contract.
        unsafe { run.initialise(span.clone()) };
        self.publish(run, span.start);
    }

    /// Makes the section of `frame` lead to `run`, unless it leads to one that has more of it.
    pub(super) fn publish(&self, run: &'static Run, frame: Frame) {
        let start = frame.align_down(SECTION);
        let share = |run: &Run| {
            let end = run.span().end.min(start + SECTION.frames());
            end.number().saturating_sub(run.first.max(start).number())
        };
        let slot = self.near_slot(frame).or_else(|| self.far_slot(frame));
        if let Some(slot) = slot.filter(|_| share(run) > share(self.entry(frame))) {
            slot.store(ptr::from_ref(run).cast_mut(), Release);
        }
    }
}
