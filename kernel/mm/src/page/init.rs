//! Starting the page allocator, adding memory to it, and allocating the allocators' own permanent data.

use core::alloc::Layout;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use super::PageAllocator;
use super::error::{AddError, InitError};
use super::nodes::{Node, Nodes};
use super::zone::{Watermark, ZoneState};
use crate::base::instrumentation::Instrumentation;
use crate::base::sync::SpinLock;
use crate::ext::compaction::Compactor;
use crate::ext::debug::PageDebug;
use crate::frame::{BootAllocator, Bump, FrameRef, FrameTable};
use crate::memmap::{AddressMap, Ram, Region, Regions, RunSource, whole_frames};
use crate::reclaim::{Pressure, Reclaimer};
use crate::{AllocError, AllocFlags, Frame, NodeId, PAGE_BYTES, Platform, Usage};

/// The tables for added memory come from older memory if they need at most one part in this many of what is
/// free. The new run then stays whole, so it can merge with its neighbours or be one huge page.
const TABLES_SHARE: usize = 8;

impl<P: Platform> PageAllocator<P> {
    /// Takes over the frames of `ram`, and builds the allocator in some of them. Frame 0 is left alone,
    /// because firmware keeps data there.
    ///
    /// # Safety
    ///
    /// Those frames are mapped as `ram` says, and nothing else uses them, now or later. If the
    /// platform is [`SingleCpu`](crate::SingleCpu), what it assumes is true.
    pub unsafe fn start(ram: &Ram<impl Regions>) -> Result<&'static Self, InitError> {
        let map = ram.address_map::<P>();
        if map.direct_map % PAGE_BYTES != 0 {
            return Err(InitError::MisalignedDirectMap);
        }
        if P::cpu_count() == 0 {
            return Err(InitError::NoCpus);
        }
        // SAFETY: the same contract.
        let built = unsafe { Self::build(&|visit| ram.for_each_run(visit), map) };
        built.filter(|pages| pages.managed_frames() > 0).ok_or(InitError::TooLittleMemory)
    }

    /// # Safety
    ///
    /// As for [`start`](Self::start).
    unsafe fn build(source: RunSource<'_>, map: AddressMap) -> Option<&'static Self> {
        // All memory is allocated first, because the frame table describes only what is left after that.
        // SAFETY: by the contract.
        let mut boot = unsafe { BootAllocator::new(source, map) }?;
        let node_count = map.topology.map_or(1, |topology| topology.nodes().len());
        let this = boot.array::<Self>(1, NodeId::FIRST)?.as_ptr();
        let nodes = boot.array::<NonNull<Node<P>>>(node_count, NodeId::FIRST)?;
        let node_layout = Node::<P>::layout(node_count)?;
        for index in 0..node_count {
            // SAFETY: the array has an element for each node.
            unsafe { nodes.add(index).write(boot.alloc(node_layout, NodeId::new(index))?.cast()) };
        }
        let (table, leftover) = FrameTable::new(boot)?;

        // The allocator is larger than some boot stacks, so it is written in place, one field at a time.
        // SAFETY: each place was allocated for the value that is written to it, and is never freed. Every field
        // has been written before the allocator is borrowed.
        let this = unsafe {
            (&raw mut (*this).table).write(table);
            (&raw mut (*this).instrumentation).write(Instrumentation::new());
            let places = NonNull::slice_from_raw_parts(nodes, node_count).as_ref();
            let nodes = Node::write_all(places, &(*this).table, &(*this).instrumentation);
            (&raw mut (*this).nodes).write(Nodes::new(nodes));
            (&raw mut (*this).managed_frames).write(AtomicUsize::new(0));
            (&raw mut (*this).reclaimer).write(Reclaimer::new());
            (&raw mut (*this).compactor).write(Compactor::new());
            (&raw mut (*this).debug).write(PageDebug::new());
            (&raw mut (*this).add_lock).write(SpinLock::new(()));
            (&raw mut (*this).is_low).write(AtomicBool::new(false));
            (&raw mut (*this).reclaims).write(AtomicUsize::new(0));
            (&raw mut (*this).failures).write(AtomicUsize::new(0));
            (&raw mut (*this).large_heap_frames).write(AtomicUsize::new(0));
            &*this
        };

        this.keep_leftover(leftover);
        source(&mut |span| {
            map.split(span).for_each(|part| this.zone_holding(part.start).add_present(part))
        });
        for run in this.table.runs() {
            // SAFETY: the table is new, so each of its runs is unused and is added once.
            let frames = unsafe { this.zone_holding(run.span().start).add_run(run, || {}) };
            this.managed_frames.fetch_add(frames, Relaxed);
        }
        this.nodes.update(this.managed_frames());
        Some(this)
    }

    /// Takes over the whole frames within the physical `addresses`, which may be anywhere. Other CPUs
    /// may allocate and add meanwhile, and it works in any context. Returns how many more frames are managed. That is
    /// fewer than were given, if they had to hold their own descriptors.
    ///
    /// # Safety
    ///
    /// The frames are in the direct map, and nothing else uses them, now or later. They have not been
    /// given to this allocator before.
    pub unsafe fn add_memory(&self, addresses: Range<u64>) -> Result<usize, AddError> {
        let addresses = Region::usable(addresses).checked().map_err(AddError::BadRange)?;
        let span = self.table.map.reachable(whole_frames(addresses));
        let overlap = |run: Range<Frame>| run.start.max(span.start)..run.end.min(span.end);
        if let Some(both) = self.runs().map(overlap).find(|both| !both.is_empty()) {
            return Err(AddError::Overlaps(both.start));
        }
        let parts = self.table.map.split(span);
        let numbers =
            self.table.reserve_run_numbers(parts.clone().count()).ok_or(AddError::TooManyRuns)?;
        // SAFETY: by the contract.
        let added =
            parts.zip(numbers).filter_map(|(part, number)| unsafe { self.add_run(part, number) });
        Some(added.sum()).filter(|&frames| frames > 0).ok_or(AddError::TooSmall)
    }

    /// Adds the frames of `given` as the run numbered `number`, and returns how many of them are managed.
    ///
    /// # Safety
    ///
    /// As for [`add_memory`](Self::add_memory). `given` is in one zone of one node, and `number` is reserved.
    unsafe fn add_run(&self, given: Range<Frame>, number: usize) -> Option<usize> {
        let (zone, bytes) =
            (self.zone_holding(given.start), self.table.bytes_for_new_run(&given, number));
        let table_frames = bytes.div_ceil(PAGE_BYTES);
        let can_hold_tables = table_frames < given.end - given.start;
        // The run's own frames are a better place for its tables than another node's.
        let flags = if can_hold_tables { AllocFlags::THIS_NODE } else { AllocFlags::KERNEL };
        let flags = flags.on_node(zone.node);
        let is_affordable = table_frames <= (self.nodes.frames_in_buddies() / TABLES_SHARE).max(1);
        let layout = Layout::from_size_align(bytes, 1).ok().filter(|_| is_affordable);
        let take_frames = || self.take_table_frames(table_frames, flags);
        let tables =
            layout.and_then(|layout| self.permanent_with(layout, flags, &take_frames).ok());
        let (start, span) = match tables {
            Some(tables) => (tables.addr().get(), given.clone()),
            None if can_hold_tables => {
                (self.address_of(given.start).addr(), given.start + table_frames..given.end)
            }
            None => return None,
        };
        // SAFETY: that memory is unused in both cases.
        let new = unsafe { self.table.new_run(span, number, &mut Bump(start..start + bytes)) }?;

        let (adding, node_had_memory) = (self.add_lock.lock(), self.nodes.has_memory(zone.node));
        // SAFETY: by the contract. Both the lock for adding and the zone's lock are held while it is linked.
        let frames = unsafe { zone.add_run(new.run, || self.table.link(new)) };
        zone.add_present(given);
        self.nodes.update(self.managed_frames.fetch_add(frames, Relaxed) + frames);
        drop(adding);
        // The node's CPUs have cached objects from another node, which they should now stop handing out.
        if !node_had_memory {
            if let Some(mut guard) = self.reclaimer.try_lock() {
                self.reclaimer.shrink_builtin(Pressure::Critical, &mut guard);
            }
        }
        Some(frames)
    }

    /// Takes `frames` for the tables of a new run, next to those of earlier runs if it can.
    fn take_table_frames(&self, frames: usize, flags: AllocFlags) -> Result<FrameRef, AllocError> {
        let search = |zone: &ZoneState<P>| {
            zone.search_oldest_runs(frames, zone.floor(Watermark::Min, flags))
        };
        match self.nodes.zones_for(flags).find_map(search) {
            Some(first) if self.finish_alloc(first, frames, flags) => Ok(first),
            _ => self.alloc_extent(frames, flags | AllocFlags::NO_RETRY, Usage::Metadata),
        }
    }

    /// Memory for a layer's own state, which is never freed.
    pub(crate) fn permanent<T>(&self) -> Result<&'static mut MaybeUninit<T>, AllocError> {
        self.permanent_in(AllocFlags::KERNEL)
    }

    /// As [`permanent`](Self::permanent), on the node that `flags` name.
    pub(crate) fn permanent_in<T>(
        &self,
        flags: AllocFlags,
    ) -> Result<&'static mut MaybeUninit<T>, AllocError> {
        const { assert!(align_of::<T>() <= PAGE_BYTES) };
        let place = self.permanent_bytes(Layout::new::<T>(), flags)?;
        // SAFETY: the memory is new, fits a `T`, and is never freed.
        Ok(unsafe { place.cast().as_mut() })
    }

    /// Uninitialised memory for `count` values, which is never freed.
    pub(crate) fn permanent_array<T>(&self, count: usize) -> Result<NonNull<T>, AllocError> {
        let layout = Layout::array::<T>(count).map_err(|_| AllocError::BadSize)?;
        Ok(self.permanent_bytes(layout, AllocFlags::KERNEL)?.cast())
    }

    fn permanent_bytes(
        &self,
        layout: Layout,
        flags: AllocFlags,
    ) -> Result<NonNull<u8>, AllocError> {
        self.permanent_with(layout, flags, &|| self.alloc_layout(layout, flags, Usage::Metadata))
    }

    /// Allocates `layout` from what the wanted node has left of its last permanent frames, or else from the
    /// new frames that `take_frames` gives.
    fn permanent_with(
        &self,
        layout: Layout,
        flags: AllocFlags,
        take_frames: &dyn Fn() -> Result<FrameRef, AllocError>,
    ) -> Result<NonNull<u8>, AllocError> {
        if let Some(place) = self.nodes.get(self.nodes.wanted(flags)).permanent.lock().alloc(layout)
        {
            return Ok(place);
        }
        let place = self.pointer_to(take_frames()?.frame);
        let end = place.addr().get() + layout.size();
        self.keep_leftover(Bump(end..end.next_multiple_of(PAGE_BYTES)));
        Ok(place)
    }

    /// Keeps `leftover` for later permanent data on its node, unless that node has a larger one.
    fn keep_leftover(&self, leftover: Bump) {
        let node = self.table.map.node_of(self.table.map.frame_at(leftover.0.start));
        let mut kept = self.nodes.get(node).permanent.lock();
        if leftover.0.len() > kept.0.len() {
            *kept = leftover;
        }
    }
}
