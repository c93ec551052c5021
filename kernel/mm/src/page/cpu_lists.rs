//! Each CPU's own free blocks, of the small orders that slabs and stacks are made of.
//!
//! They are refilled and drained a batch at a time, so most requests take no lock and split or
//! merge nothing, and the frame they get is likely still in this CPU's cache.

use super::PageAllocator;
use super::zone::Depth;
use crate::base::list::List;
use crate::base::sync::{Counter, CpuCell, Masked};
use crate::base::watch::Switches;
use crate::frame::{Descriptor, FrameRef, Tag};
use crate::{AllocFlags, Event, Frame, Mobility, Order, Platform, Usage, Zone};

const ORDERS: usize = 4;

/// A list is drained when it holds this many batches, so that a CPU which allocates and frees in
/// bursts of a few batches never reaches the zone.
const HIGH_BATCHES: usize = 3;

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

impl<P: Platform> PageAllocator<P> {
    /// The order of the lists that keep extents of `frames` for `zone`, if any do.
    #[inline(always)]
    pub(super) fn listed_order(&self, zone: Zone, frames: usize) -> Option<Order> {
        let fits = frames.is_power_of_two()
            && frames < 1 << ORDERS
            && frames <= self.zone(zone).batch_frames;
        fits.then(|| Order::new(frames.trailing_zeros() as usize))?
    }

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

    /// Takes a block from this CPU's list, refilling it if the zone can spare a batch.
    #[inline(always)]
    pub(super) fn pop_listed(
        &self,
        zone: Zone,
        order: Order,
        mobility: Mobility,
    ) -> Option<FrameRef> {
        let node = self.with_cpu_lists(zone, |lists, frames| {
            let list = &mut lists[mobility as usize][order.index()];
            if list.is_empty() {
                frames.add(self.refill(list, zone, order, mobility) as u64);
            }
            let node = list.pop()?;
            frames.subtract(order.frames() as u64);
            Some(node)
        })?;
        // SAFETY: only this table's descriptors are listed.
        let block = unsafe { self.table.resolve(node) };
        self.trace(|| Event::CpuListTake { frame: block.frame, order });
        Some(block)
    }

    /// Moves single frames from this CPU's list to `out`, under one masking, for as long as it has
    /// any. `claim` tags each. Returns how many; it is zero while anything is being watched.
    #[inline]
    pub(crate) fn pop_singles(
        &self,
        out: &mut [Frame],
        flags: AllocFlags,
        claim: impl Fn(FrameRef),
    ) -> usize {
        if self.watch.any(Switches::all()) {
            return 0;
        }
        self.with_cpu_lists(flags.highest_zone().min(self.top_zone), |lists, frames| {
            let list = &mut lists[flags.mobility() as usize][Order::MIN.index()];
            let count = list.len().min(out.len());
            for (place, node) in out.iter_mut().zip(core::iter::from_fn(|| list.pop())) {
                // SAFETY: only this table's descriptors are listed.
                let page = unsafe { self.table.resolve(node) };
                claim(page);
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
    ) -> usize {
        let state = self.zone(zone);
        state.with_buddy(|buddy| {
            let spare = buddy.free_frames().saturating_sub(state.floor(Depth::Low, zone));
            let mut wanted = state.batch_frames.min(spare);
            while wanted >= order.frames()
                && let Some(most) = Order::new(wanted.ilog2() as usize)
                && let Some((block, got)) = buddy.alloc_between(order, most, mobility)
            {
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

    /// # Safety
    ///
    /// `block` is an aligned block of `order` in `zone`, unused, on no list and tagged `CpuList`.
    #[inline(always)]
    pub(super) unsafe fn push_listed(&self, zone: Zone, block: FrameRef, order: Order) {
        let (mobility, batch_frames) = (self.table.mobility(block), self.zone(zone).batch_frames);
        self.with_cpu_lists(zone, |lists, frames| {
            let list = &mut lists[mobility as usize][order.index()];
            if list.len() << order.index() >= HIGH_BATCHES * batch_frames {
                frames
                    .subtract(self.drain(list, zone, order, batch_frames >> order.index()) as u64);
            }
            // SAFETY: by the contract.
            unsafe { list.push(block.node()) };
            frames.add(order.frames() as u64);
        });
        self.trace(|| Event::CpuListGive { frame: block.frame, order });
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

    /// Empties all of this CPU's lists.
    pub(super) fn drain_this_cpu(&self) {
        for zone in Zone::ALL {
            self.with_cpu_lists(zone, |lists, frames| {
                for (list, order) in
                    lists.iter_mut().flat_map(|lists| lists.iter_mut().zip(Order::all()))
                {
                    if !list.is_empty() {
                        frames.subtract(self.drain(list, zone, order, list.len()) as u64);
                    }
                }
            });
        }
    }
}
