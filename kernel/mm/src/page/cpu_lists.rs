//! Each CPU's own free blocks, of the small orders that slabs and stacks are made of.
//!
//! They are refilled and drained a batch at a time, so most requests take no lock and split or
//! merge nothing, and the frame they get is likely still in this CPU's cache.

use super::PageAllocator;
use super::zone::{Depth, MAX_BATCH_FRAMES};
use crate::base::counter::Counter;
use crate::base::list::List;
use crate::base::sync::{CpuCell, Masked};
use crate::base::watch::Switches;
use crate::frame::{Descriptor, FrameRef, Tag};
use crate::{AllocFlags, Event, Frame, Mobility, Order, Platform, Usage, Zone};

const ORDERS: usize = 4;

/// A list is drained when it holds this many batches, so that a CPU which allocates and frees in
/// bursts of a few batches never reaches the zone.
const HIGH_BATCHES: usize = 3;

/// The most blocks given back under one masking of interrupts when the lists are emptied.
const DRAIN_BLOCKS: usize = 128;

/// That many times empties the fullest lists there can be.
pub(super) const MOST_DRAINS: usize =
    (Zone::COUNT * Mobility::COUNT * 2 * HIGH_BATCHES * MAX_BATCH_FRAMES).div_ceil(DRAIN_BLOCKS);

type Lists = [[[List<Descriptor>; ORDERS]; Mobility::COUNT]; Zone::COUNT];

#[repr(align(64))]
pub(super) struct CpuLists {
    lists: CpuCell<Lists>,
    /// The frames on each zone's lists, for other CPUs to read.
    pub(super) frames: [Counter; Zone::COUNT],
}

impl CpuLists {
    pub(super) fn new() -> Self {
        Self {
            lists: CpuCell::new(Lists::default()),
            frames: [const { Counter::new() }; Zone::COUNT],
        }
    }
}

/// The order of the lists that keep extents of `frames`, if any do.
#[inline]
fn listed_order(frames: usize) -> Option<Order> {
    (frames.is_power_of_two() && frames < 1 << ORDERS)
        .then(|| Order::new(frames.trailing_zeros() as usize))?
}

impl<P: Platform> PageAllocator<P> {
    /// Runs `work` on this CPU's lists for `zone`, and on their count of frames.
    #[inline(always)]
    pub(super) fn with_cpu_lists<R>(
        &self,
        zone: Zone,
        work: impl FnOnce(&mut [[List<Descriptor>; ORDERS]; Mobility::COUNT], &Counter) -> R,
    ) -> R {
        let masked = Masked::<P>::new();
        let cpu = &self.cpus[masked.cpu().index()];
        // SAFETY: they are this CPU's, and `work` goes no further than a zone's buddy.
        unsafe {
            cpu.lists
                .with(&masked, |lists| work(&mut lists[zone as usize], &cpu.frames[zone as usize]))
        }
    }

    /// The hit: a block from this CPU's list for the best zone, while nothing is being watched.
    #[inline(always)]
    pub(super) fn pop_hit(&self, frames: usize, flags: AllocFlags) -> Option<FrameRef> {
        let order = listed_order(frames).filter(|_| !self.watch.any(Switches::all()))?;
        let node = self.with_cpu_lists(self.best_zone(flags), |lists, counted| {
            let node = lists[flags.mobility() as usize][order.index()].pop()?;
            counted.subtract(frames as u64);
            Some(node)
        })?;
        // SAFETY: only this table's descriptors are listed.
        Some(unsafe { self.table.resolve(node) })
    }

    /// Takes a block from this CPU's list for `zone`, refilling it if the zone can spare a batch for
    /// a request that may use zones up to `top`.
    #[inline]
    pub(super) fn pop_or_refill(
        &self,
        zone: Zone,
        top: Zone,
        frames: usize,
        mobility: Mobility,
    ) -> Option<FrameRef> {
        let (order, state) = (listed_order(frames)?, self.zone(zone));
        let floor = state.floor(Depth::Low, top);
        let can_spare = state.free_frames() >= floor + frames;
        // What is on a lower zone's list is as much that zone's as what its buddy has.
        if frames > state.batch_frames() || zone != top && !can_spare {
            return None;
        }
        let node = self.with_cpu_lists(zone, |lists, counted| {
            let list = &mut lists[mobility as usize][order.index()];
            if list.is_empty() && can_spare {
                counted.add(self.refill(list, zone, order, mobility, floor) as u64);
            }
            list.pop().inspect(|_| counted.subtract(frames as u64))
        })?;
        // SAFETY: only this table's descriptors are listed.
        let block = unsafe { self.table.resolve(node) };
        self.trace(|| Event::CpuListTake { frame: block.frame, order });
        Some(block)
    }

    /// Moves single frames from this CPU's list to `out`, under one masking, for as long as it has
    /// any. Returns how many, which is zero while anything is being watched.
    #[inline]
    pub(crate) fn pop_singles(&self, out: &mut [Frame], flags: AllocFlags, usage: Usage) -> usize {
        if self.watch.any(Switches::all()) {
            return 0;
        }
        self.with_cpu_lists(self.best_zone(flags), |lists, frames| {
            let list = &mut lists[flags.mobility() as usize][Order::MIN.index()];
            let count = list.len().min(out.len());
            for (place, node) in out.iter_mut().zip(core::iter::from_fn(|| list.pop())) {
                // SAFETY: only this table's descriptors are listed.
                let page = unsafe { self.table.resolve(node) };
                page.set_tag(Tag::new(usage, 1));
                *place = page.frame;
            }
            frames.subtract(count as u64);
            count
        })
    }

    /// Returns the frames added to the empty `list`.
    #[inline(never)]
    fn refill(
        &self,
        list: &mut List<Descriptor>,
        zone: Zone,
        order: Order,
        mobility: Mobility,
        floor: usize,
    ) -> usize {
        let state = self.zone(zone);
        state.with_buddy(|buddy| {
            let spare = buddy.free_frames().saturating_sub(floor);
            let mut wanted = state.batch_frames().min(spare);
            while wanted >= order.frames() {
                let most = Order::largest_at(Frame::new(0), wanted);
                let Some((block, got)) = buddy.alloc_between(order, most, mobility) else { break };
                // Highest first, so that they are handed out in ascending order.
                let pieces = (0..got.frames() >> order.index()).rev();
                for piece in
                    pieces.filter_map(|piece| block.sibling(block.frame + (piece << order.index())))
                {
                    piece.set_tag(Tag::new(Usage::CpuList, order.frames()));
                    // SAFETY: the buddy has just let go of it.
                    unsafe { list.push(piece.node()) };
                }
                wanted -= got.frames();
            }
        });
        if !list.is_empty() {
            self.trace(|| Event::CpuListRefill { order, blocks: list.len() });
        }
        list.len() << order.index()
    }

    /// Puts the extent at `first` on this CPU's list, if it belongs on one. Returns that list's order.
    ///
    /// # Safety
    ///
    /// The extent has `frames`, and is unused, on no list and tagged `CpuList`.
    #[inline(always)]
    pub(super) unsafe fn push_listed(&self, first: FrameRef, frames: usize) -> Option<Order> {
        let (order, zone) = (listed_order(frames)?, first.zone());
        let batch_frames = self.zone(zone).list_frames();
        // A run that has grown in place can have a block's length without its alignment.
        if frames > batch_frames || first.frame != first.frame.align_down(order) {
            return None;
        }
        let mobility = first.mobility();
        self.with_cpu_lists(zone, |lists, counted| {
            let list = &mut lists[mobility as usize][order.index()];
            if list.len() << order.index() >= HIGH_BATCHES * batch_frames {
                counted
                    .subtract(self.drain(list, zone, order, batch_frames >> order.index()) as u64);
            }
            // SAFETY: by the contract.
            unsafe { list.push(first.node()) };
            counted.add(frames as u64);
        });
        Some(order)
    }

    /// Gives `blocks` of `list` to the buddy, and returns their frames.
    #[inline(never)]
    fn drain(&self, list: &mut List<Descriptor>, zone: Zone, order: Order, blocks: usize) -> usize {
        self.trace(|| Event::CpuListDrain { order, blocks });
        self.zone(zone).with_buddy(|buddy| {
            for node in core::iter::from_fn(|| list.pop()).take(blocks) {
                // SAFETY: the list held free blocks of this zone and order.
                unsafe { buddy.free(self.table.resolve(node), order) };
            }
        });
        blocks << order.index()
    }

    /// Empties this CPU's lists, or a good part of them. Returns whether there may be more.
    pub(super) fn drain_this_cpu(&self) -> bool {
        let mut budget = DRAIN_BLOCKS;
        for zone in Zone::ALL {
            self.with_cpu_lists(zone, |lists, counted| {
                for (index, list) in lists.as_flattened_mut().iter_mut().enumerate() {
                    let (blocks, order) = (list.len().min(budget), Order::new(index % ORDERS));
                    if let Some(order) = order.filter(|_| blocks > 0) {
                        counted.subtract(self.drain(list, zone, order, blocks) as u64);
                        budget -= blocks;
                    }
                }
            });
        }
        budget == 0
    }
}
