//! The values that describe the page allocator at one moment.

use core::sync::atomic::Ordering::Relaxed;

use crate::buddy::BlockCounts;
use crate::page::zone::{CpuLists, ListOrder, Watermark, Watermarks, ZoneState};
use crate::{Frame, Mobility, NodeId, Order, Platform, Usage, Zone};

/// Frames that were allocated together, or one free block. An allocation of more than 1024 frames
/// is several extents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extent {
    /// The first frame.
    pub first: Frame,
    /// How many frames.
    pub frames: usize,
    /// What they are for.
    pub usage: Usage,
    /// The mobility of the first frame's pageblock.
    pub mobility: Mobility,
}

/// What the managed frames are being used for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FrameCensus(pub(super) [usize; Usage::COUNT]);

impl FrameCensus {
    /// The frames that have `usage`.
    pub fn frames(&self, usage: Usage) -> usize {
        self.0[usage as usize]
    }

    /// All of them.
    pub fn total(&self) -> usize {
        self.0.iter().sum()
    }

    /// Those that are not free.
    pub fn in_use(&self) -> usize {
        self.total() - self.frames(Usage::Free) - self.frames(Usage::CpuList)
    }
}

/// One node at one moment. The counts are of requests for pages, by any layer. They stay at zero
/// unless the platform sets [`NUMA`](Platform::NUMA).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeStats {
    /// The frames that it can allocate.
    pub managed_frames: usize,
    /// Those that are free, including those on the CPUs' lists.
    pub free_frames: usize,
    /// The requests that wanted this node, and got it.
    pub hits: u64,
    /// Those that got it, but wanted another.
    pub misses: u64,
    /// Those that wanted it, but got another.
    pub foreign: u64,
    /// Those that got it, and were made on one of its own CPUs.
    pub local: u64,
}

/// Totals over all zones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PageStats {
    /// The frames of the map.
    pub usable_frames: usize,
    /// Those that can be allocated. The rest are frame 0 and the allocator's own tables.
    pub managed_frames: usize,
    /// Those that are free, including those on the CPUs' lists.
    pub free_frames: usize,
    /// The size of one frame's descriptor.
    pub descriptor_bytes: usize,
    /// How many rounds of reclaim there have been at critical pressure.
    pub reclaims: usize,
    /// How many requests ended in an out-of-memory report.
    pub failures: usize,
}

/// One zone at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ZoneStats {
    /// The kind of zone.
    pub zone: Zone,
    /// The node that it is on.
    pub node: NodeId,
    /// The frames from its first frame of RAM to its last, including any holes.
    pub spanned_frames: usize,
    /// Its frames of RAM, including those that hold the allocator's own tables.
    pub present_frames: usize,
    /// The frames that it can allocate.
    pub managed_frames: usize,
    /// The frames that its buddy holds.
    pub free_frames: usize,
    /// The part of those whose descriptors have not been needed yet.
    pub offline_frames: usize,
    /// The free frames on CPUs' lists, which are not in `free_frames`.
    pub cpu_list_frames: usize,
    /// The single frames that a CPU's list takes or returns at a time.
    pub batch_frames: usize,
    /// Its watermarks.
    pub marks: Watermarks,
    protection: [usize; Zone::COUNT],
    blocks: BlockCounts,
}

impl ZoneStats {
    /// The free blocks of `order`.
    pub fn free_blocks(&self, order: Order) -> usize {
        Mobility::all().map(|mobility| self.free_blocks_of(mobility, order)).sum()
    }

    /// The free blocks of `order` on `mobility`'s list.
    pub fn free_blocks_of(&self, mobility: Mobility, order: Order) -> usize {
        self.blocks[mobility as usize][order.index()]
    }

    /// The free frames that are in blocks of `order` or larger.
    pub fn free_frames_from(&self, order: Order) -> usize {
        Order::all().skip(order.index()).map(|order| self.free_blocks(order) * order.frames()).sum()
    }

    /// The frames that are protected from requests that could have used zones up to `highest`.
    pub fn protection(&self, highest: Zone) -> usize {
        self.protection[highest as usize]
    }

    /// Why a request of `order` would fail, in thousandths: near 0 for want of memory, near 1000
    /// through fragmentation. `None` if it would not fail. This is Linux's `extfrag_index`.
    pub fn fragmentation_index(&self, order: Order) -> Option<usize> {
        let blocks: usize = Order::all().map(|order| self.free_blocks(order)).sum();
        let requests_worth = 1000 + self.free_frames * 1000 / order.frames();
        let index =
            requests_worth.checked_div(blocks).map_or(0, |share| 1000_usize.saturating_sub(share));
        (self.free_frames_from(order) == 0).then_some(index)
    }

    /// The thousandths of free memory that are in blocks too small for `order`. This is Linux's
    /// `unusable_index`.
    pub fn unusable_index(&self, order: Order) -> usize {
        ((self.free_frames - self.free_frames_from(order)) * 1000)
            .checked_div(self.free_frames)
            .unwrap_or(1000)
    }
}

impl<P: Platform> ZoneState<P> {
    /// The frames on all CPUs' lists.
    pub(super) fn cpu_list_frames(&self) -> usize {
        self.cpu_lists.iter().map(CpuLists::frames).sum()
    }

    pub(crate) fn stats(&self) -> ZoneStats {
        let cpu_list_frames = self.cpu_list_frames();
        let [first, end] = self.bounds.each_ref().map(|bound| bound.load(Relaxed));
        let [min, low, high] =
            [Watermark::Min, Watermark::Low, Watermark::High].map(|mark| self.watermark(mark));
        let buddy = self.lock();
        ZoneStats {
            zone: self.zone,
            node: self.node,
            spanned_frames: end.saturating_sub(first),
            present_frames: self.present_frames.load(Relaxed),
            managed_frames: self.managed_frames(),
            free_frames: buddy.free_frames(),
            offline_frames: buddy.offline_frames(),
            cpu_list_frames,
            batch_frames: self.batch_blocks(ListOrder::Order0),
            marks: Watermarks { min, low, high },
            protection: Zone::ALL.map(|highest| self.protection(highest)),
            blocks: buddy.free_blocks(),
        }
    }
}
