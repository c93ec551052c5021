//! Looking at the page allocator: statistics, what each frame is used for, the out-of-memory report, and the
//! audit. Nothing here is on the path of a request that succeeds.

mod audit;
mod stats;

use core::fmt;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

pub use stats::{Extent, FrameCensus, NodeStats, PageStats, ZoneStats};

use super::PageAllocator;
use super::zone::{CpuLists, Watermark, ZoneState};
use crate::base::{counted, show};
use crate::frame::{Descriptor, Run, SECTION};
use crate::{AllocFlags, CpuId, Frame, Mobility, NodeId, Order, Platform, Usage, Zone};

/// Statistics.
impl<P: Platform> PageAllocator<P> {
    /// The free frames, including those on the CPUs' lists.
    pub fn free_frames(&self) -> usize {
        self.nodes.zones().map(|zone| zone.free_frames() + zone.cpu_list_frames()).sum()
    }

    /// Totals over all zones.
    pub fn stats(&self) -> PageStats {
        let zones = self.nodes.all().iter().flat_map(|node| &node.zones);
        PageStats {
            usable_frames: zones.map(|zone| zone.present_frames.load(Relaxed)).sum(),
            managed_frames: self.managed_frames(),
            free_frames: self.free_frames(),
            descriptor_bytes: size_of::<Descriptor>(),
            reclaims: self.reclaims.load(Relaxed),
            failures: self.failures.load(Relaxed),
        }
    }

    /// The zones that have memory: node by node, and lowest first.
    pub fn zones(&self) -> impl Iterator<Item = ZoneStats> + Clone + '_ {
        self.nodes.zones().map(ZoneState::stats)
    }

    /// The memory of `node`, and the requests that it has served.
    pub fn node_stats(&self, node: NodeId) -> NodeStats {
        let mut stats = NodeStats::default();
        for zone in self.nodes.all().get(node.index()).into_iter().flat_map(|node| &node.zones) {
            stats.managed_frames += zone.managed_frames();
            stats.free_frames += zone.free_frames() + zone.cpu_list_frames();
            for counters in zone.cpu_lists {
                // A miss is counted after its request, so reading the misses first keeps the difference right.
                let misses = counters.misses.get();
                let (local, remote) = (counters.local.get(), counters.remote.get());
                stats.hits += (local + remote).saturating_sub(misses);
                stats.misses += misses;
                stats.foreign += counters.foreign.get();
                stats.local += local;
            }
        }
        stats
    }

    /// The free frames of `zone`, on all nodes, that are on `cpu`'s own lists.
    pub fn cpu_list_frames(&self, cpu: CpuId, zone: Zone) -> usize {
        self.nodes.all().iter().map(|node| self.cpu_list_frames_on(node.id(), cpu, zone)).sum()
    }

    /// As [`cpu_list_frames`](Self::cpu_list_frames), on one node.
    pub(crate) fn cpu_list_frames_on(&self, node: NodeId, cpu: CpuId, zone: Zone) -> usize {
        let lists = self.nodes.get(node).zones[zone as usize].cpu_lists.get(cpu.index());
        lists.map_or(0, CpuLists::frames)
    }

    /// How many of the pageblocks of `zone` on `node` have `mobility`.
    pub(crate) fn pageblocks(&self, node: NodeId, zone: Zone, mobility: Mobility) -> usize {
        let (mut count, mut next) = (0, Frame::new(0));
        for span in self.nodes.get(node).zones[zone as usize].spans() {
            next = next.max(span.start);
            while next < span.end {
                let found = self.table.lookup(next).map_or(Mobility::Movable, |at| at.mobility());
                count += usize::from(found == mobility);
                next = next.align_down(Order::PAGEBLOCK) + Order::PAGEBLOCK.frames();
            }
        }
        count
    }

    /// Says for each zone why a request for `frames` would fail now.
    pub fn out_of_memory_report(&self, frames: usize, flags: AllocFlags) -> impl fmt::Display + '_ {
        show(move |f| {
            let (has_nodes, mark) = (self.node_count() > 1, Watermark::lowest_for::<P>(flags));
            let shown = if has_nodes {
                flags.on_node(self.wanted_node(flags))
            } else {
                flags.on_any_node()
            };
            let wanted = counted(frames, "frame");
            write!(f, "out of memory: wanted {wanted} in a row, flags {shown:?}")?;
            for state in self.nodes.zones() {
                let (zone, floor) = (state.stats(), state.floor(mark, flags));
                f.write_str("\n  ")?;
                if has_nodes {
                    write!(f, "node {} ", zone.node)?;
                }
                let ZoneStats { free_frames, managed_frames, cpu_list_frames, .. } = zone;
                write!(f, "{:>6}: {free_frames} of {managed_frames} frames free", zone.zone)?;
                write!(f, " and {cpu_list_frames} on CPUs' lists; ")?;
                if !self.nodes.zones_for(flags).any(|allowed| core::ptr::eq(allowed, state)) {
                    f.write_str("the flags rule it out")?;
                } else if free_frames < floor.saturating_add(frames) {
                    write!(f, "{floor} must stay free for more urgent requests")?;
                } else {
                    let largest = Order::all().rfind(|&order| zone.free_blocks(order) > 0);
                    write!(f, "the largest block has {}", largest.map_or(0, Order::frames))?;
                }
            }
            Ok(())
        })
    }
}

/// What each frame is used for.
impl<P: Platform> PageAllocator<P> {
    /// The runs of managed frames, lowest first. Each is in one zone of one node. Memory that was
    /// added later is in runs of its own.
    pub fn runs(&self) -> impl Iterator<Item = Range<Frame>> {
        self.table.runs().map(Run::span)
    }

    /// The extent that holds `frame`, if it is managed. An offline section is a free block.
    pub fn extent_at(&self, frame: Frame) -> Option<Extent> {
        self.extent_in(self.table.run_holding(frame)?, frame)
    }

    fn extent_in(&self, run: &Run, frame: Frame) -> Option<Extent> {
        if self.table.lookup(frame).is_none() {
            let (first, frames) = (frame.align_down(SECTION), SECTION.frames());
            return Some(Extent { first, frames, usage: Usage::Free, mobility: Mobility::Movable });
        }
        let _locked = self.zone_of(run).lock();
        let (first, tag) = self.table.extent_holding(frame)?;
        let mobility = first.mobility();
        Some(Extent { first: first.frame, frames: tag.frames(), usage: tag.usage()?, mobility })
    }

    /// Every extent, lowest first. No lock is held between items, so they cover memory exactly only
    /// if nothing is allocated or freed meanwhile.
    pub fn extents(&self) -> impl Iterator<Item = Extent> + '_ {
        self.extents_in(self.table.runs())
    }

    fn extents_in(&self, runs: impl Iterator<Item = &'static Run>) -> impl Iterator<Item = Extent> {
        self.extent_parts(runs)
            .filter_map(|(span, extent)| (span.start == extent.first).then_some(extent))
    }

    /// Counts the frames by their descriptors, without checking anything.
    pub fn census(&self) -> FrameCensus {
        let mut census = FrameCensus::default();
        self.extent_parts(self.table.runs())
            .for_each(|(span, extent)| census.0[extent.usage as usize] += span.end - span.start);
        census
    }

    /// Each extent, with the part of it that is in the current run and has not been yielded yet. Those
    /// parts cover each frame once, even while extents are being split and merged.
    fn extent_parts(
        &self,
        runs: impl Iterator<Item = &'static Run>,
    ) -> impl Iterator<Item = (Range<Frame>, Extent)> {
        runs.flat_map(move |run| {
            let mut rest = run.span();
            let extent_parts = core::iter::from_fn(move || {
                let start = Some(rest.start).filter(|&start| start < rest.end)?;
                let extent = self.extent_in(run, start);
                rest.start =
                    extent.map_or(start + 1, |extent| rest.end.min(extent.first + extent.frames));
                Some(extent.map(|extent| (start..rest.start, extent)))
            });
            extent_parts.flatten()
        })
    }
}
