//! Machines with several nodes. Each node has zones of its own, and a request tries them nearest
//! node first.
//!
//! A free needs nothing from here: a frame's run leads to its zone, and each zone has a list for
//! every CPU, near or far. So what is freed on another node waits apart from that CPU's local
//! frames, and goes home in batches.
//!
//! All of this is reached through [`PageAllocator::nodes`], which is `None` for one node, and known
//! to be when compiling unless the platform sets [`NUMA`](Platform::NUMA).

use core::alloc::Layout;
use core::ptr::{self, NonNull};
use core::slice;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicPtr};

use super::PageAllocator;
use super::lists::{CpuLists, Listed};
use super::zone::{Depth, ZoneState, Zones, down_from};
use crate::base::counter::Counter;
use crate::base::sync::{Hit, Masked};
use crate::base::watch::Switches;
use crate::frame::{Carver, FrameRef};
use crate::{
    AllocError, AllocFlags, Event, Frame, NodeId, PAGE_BYTES, Platform, Topology, Usage, Zone,
};

/// One node at one moment. The counts are of requests for pages, by any layer, and stay at zero on
/// a machine with one node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeStats {
    /// The frames that it can allocate.
    pub managed_frames: usize,
    /// Those that are free, on the CPUs' lists included.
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

/// One CPU's part of a node's [`NodeStats`].
#[repr(align(64))]
struct Tally {
    hits: Counter,
    misses: Counter,
    foreign: Counter,
    local: Counter,
}

/// The zones, lists and tallies are in the node's own memory, if it has any.
struct Node<P: Platform> {
    zones: NonNull<Zones<P>>,
    lists: NonNull<CpuLists>,
    tallies: &'static [Tally],
    /// The highest zone that has memory, of the nearest node that has any. Null until the start.
    nearest: AtomicPtr<ZoneState<P>>,
    /// A request that could use no other node found this one under its low watermark.
    is_low: AtomicBool,
    /// Every node, this one first.
    by_distance: [NodeId; Topology::MAX_NODES],
}

pub(crate) struct Nodes<P: Platform> {
    pub(super) topology: &'static Topology,
    all: &'static [Node<P>],
}

// SAFETY: it never changes, and what it points at is `Sync`.
unsafe impl<P: Platform> Sync for Nodes<P> {}

impl<P: Platform> Node<P> {
    #[inline]
    fn zones(&self) -> &Zones<P> {
        // SAFETY: `start_nodes` wrote them before anything could ask, and they live for ever.
        unsafe { self.zones.as_ref() }
    }

    #[inline]
    fn has_memory(&self) -> bool {
        self.zones().iter().any(ZoneState::has_memory)
    }
}

impl<P: Platform> Nodes<P> {
    /// Finds room for each node's state. The first node's zones and lists have theirs already.
    pub(super) fn carve(
        carver: &mut Carver,
        topology: &'static Topology,
        first: (NonNull<Zones<P>>, NonNull<CpuLists>),
    ) -> Option<&'static Self> {
        let (count, cpus) = (topology.nodes().len(), P::cpu_count());
        let (this, all) = (carver.array::<Self>(1)?, carver.array::<Node<P>>(count)?);
        for node in topology.nodes() {
            carver.ensure_on(topology, node, Self::bytes_for_one());
            let (zones, lists) = match node {
                NodeId::FIRST => first,
                _ => (carver.array(1)?, carver.array(Zone::COUNT * cpus)?),
            };
            let tallies = carver.array::<Tally>(cpus)?;
            let mut by_distance = core::array::from_fn(NodeId::new);
            // Of nodes that are equally far, each prefers those that follow it, to spread the load.
            by_distance[..count].sort_unstable_by_key(|&other: &NodeId| {
                (other != node, topology.distance(node, other), other < node, other)
            });
            // SAFETY: each place was carved for this, and a tally starts as zeros.
            unsafe {
                tallies.write_bytes(0, cpus);
                let tallies = slice::from_raw_parts(tallies.as_ptr(), cpus);
                let (nearest, is_low) = Default::default();
                all.add(node.index()).write(Node {
                    zones,
                    lists,
                    tallies,
                    nearest,
                    is_low,
                    by_distance,
                });
            }
        }
        // SAFETY: as above, and every node has been written.
        unsafe {
            this.write(Self { topology, all: slice::from_raw_parts(all.as_ptr(), count) });
            Some(this.as_ref())
        }
    }

    /// Enough for one node's state, however it falls on cache lines.
    pub(super) fn bytes_for_one() -> usize {
        let per_cpu = Zone::COUNT * size_of::<CpuLists>() + size_of::<Tally>();
        size_of::<Zones<P>>() + (P::cpu_count() + 1) * per_cpu
    }

    pub(super) fn zones(&self, node: NodeId) -> &Zones<P> {
        self.all[node.index()].zones()
    }

    pub(super) fn all_zones(&self) -> impl Iterator<Item = &ZoneState<P>> + Clone {
        self.all.iter().flat_map(Node::zones)
    }

    #[inline]
    fn named(&self, flags: AllocFlags) -> Option<NodeId> {
        flags.node().filter(|node| node.index() < self.all.len())
    }

    /// The node from which a request's distances are measured.
    #[inline]
    fn origin(&self, flags: AllocFlags) -> NodeId {
        self.named(flags).unwrap_or_else(P::node)
    }

    /// The node that a request would like best: the nearest that has memory, unless it insists.
    #[inline]
    pub(crate) fn wanted(&self, flags: AllocFlags) -> NodeId {
        let insisted = self.named(flags).filter(|_| flags.contains(AllocFlags::THIS_NODE));
        insisted.or_else(|| Some(self.nearest(self.origin(flags))?.node)).unwrap_or(NodeId::FIRST)
    }

    #[inline]
    fn nearest(&self, node: NodeId) -> Option<&ZoneState<P>> {
        // SAFETY: zones live for ever.
        unsafe { self.all.get(node.index())?.nearest.load(Relaxed).as_ref() }
    }

    /// The only node that a request may use, if it insists on one.
    pub(super) fn only(&self, flags: AllocFlags) -> Option<NodeId> {
        flags.contains(AllocFlags::THIS_NODE).then(|| self.wanted(flags))
    }

    /// Notes that a request has gone under the low watermarks.
    pub(super) fn note_low(&self, flags: AllocFlags) {
        self.only(flags).inspect(|node| self.all[node.index()].is_low.store(true, Relaxed));
    }

    /// The nodes that have been noted since the last call.
    pub(super) fn take_low(&self) -> impl Iterator<Item = NodeId> {
        self.topology.nodes().filter(|node| self.all[node.index()].is_low.swap(false, Relaxed))
    }

    /// Finds each node's nearest memory anew, since some has been added.
    pub(super) fn survey(&self) {
        for (node, state) in self.topology.nodes().zip(self.all) {
            if let Some(zone) =
                self.zones_for(AllocFlags::KERNEL.on_node(node), Zone::Normal).next()
            {
                state.nearest.store(ptr::from_ref(zone).cast_mut(), Relaxed);
            }
        }
    }

    /// The nodes that a request may use and that have memory, best first.
    #[inline]
    fn allowed(&self, flags: AllocFlags) -> impl Iterator<Item = NodeId> + Clone {
        let (from, count) = match flags.contains(AllocFlags::THIS_NODE) {
            true => (self.wanted(flags), 1),
            false => (self.origin(flags), self.all.len()),
        };
        let order = &self.all.get(from.index()).unwrap_or(&self.all[0]).by_distance[..count];
        order.iter().copied().filter(|node| self.all[node.index()].has_memory())
    }

    #[inline]
    pub(super) fn zones_for(
        &self,
        flags: AllocFlags,
        top: Zone,
    ) -> impl Iterator<Item = &ZoneState<P>> + Clone {
        let zones = move |node| down_from(self.zones(node), top);
        self.allowed(flags).flat_map(zones).filter(|zone| zone.has_memory())
    }
}

impl<P: Platform> PageAllocator<P> {
    /// The nodes, if there are several.
    #[inline(always)] // Even a debug build must see that it is `None`, or it spends stack on them.
    pub(crate) fn nodes(&self) -> Option<&'static Nodes<P>> {
        if P::NUMA { self.state.nodes } else { None }
    }

    /// The machine's nodes.
    pub fn topology(&self) -> &'static Topology {
        self.nodes().map_or(&const { Topology::new() }, |nodes| nodes.topology)
    }

    /// The running CPU's node or, if that has no memory, the nearest that has.
    pub fn local_node(&self) -> NodeId {
        self.nodes().map_or(NodeId::FIRST, |nodes| nodes.wanted(AllocFlags::KERNEL))
    }

    /// The node of the frame that holds `address`, if that is in use and in the direct map.
    #[inline]
    pub fn node_at(&self, address: usize) -> Option<NodeId> {
        self.frame_holding(address).map(FrameRef::node_id)
    }

    /// The memory of `node`, and how well it has served.
    pub fn node_stats(&self, node: NodeId) -> NodeStats {
        let mut stats = NodeStats::default();
        for zone in self.zones().filter(|zone| zone.node == node) {
            stats.managed_frames += zone.managed_frames;
            stats.free_frames += zone.free_frames + zone.cpu_list_frames;
        }
        let state = self.nodes().and_then(|nodes| nodes.all.get(node.index()));
        for tally in state.into_iter().flat_map(|state| state.tallies) {
            stats.hits += tally.hits.get();
            stats.misses += tally.misses.get();
            stats.foreign += tally.foreign.get();
            stats.local += tally.local.get();
        }
        stats
    }

    #[inline]
    pub(crate) fn node_count(&self) -> usize {
        self.nodes().map_or(1, |nodes| nodes.all.len())
    }

    /// The node that a request would like best: the nearest that has memory, unless it insists on one.
    #[inline]
    #[allow(dead_code)]
    pub(crate) fn wanted_node(&self, flags: AllocFlags) -> NodeId {
        self.nodes().map_or(NodeId::FIRST, |nodes| nodes.wanted(flags))
    }

    /// The nodes that have memory and that a request may use, nearest first.
    #[inline]
    #[allow(dead_code)]
    pub(crate) fn allowed_nodes(&self, flags: AllocFlags) -> impl Iterator<Item = NodeId> + Clone {
        let many = self.nodes().map(|nodes| nodes.allowed(flags));
        crate::base::one_or_many::<P, _, _, _>(core::iter::once(NodeId::FIRST), many)
    }

    /// Whether `node` has enough free frames to serve a request and stay above the low watermark. It
    /// takes no lock.
    #[inline]
    #[allow(dead_code)]
    pub(crate) fn node_has_room(&self, node: NodeId, frames: usize, flags: AllocFlags) -> bool {
        let (zones, top) =
            (self.nodes().map_or(&self.zones, |it| it.zones(node)), self.best_zone(flags));
        down_from(zones, top).any(|zone| zone.free_frames() >= zone.floor(Depth::Low, top) + frames)
    }

    /// Whether `frame` is on the node that `flags` name, if they name one.
    #[inline]
    pub(crate) fn is_as_named(&self, frame: Frame, flags: AllocFlags) -> bool {
        let Some(nodes) = self.nodes() else { return true };
        nodes.named(flags).is_none_or(|node| node == nodes.topology.node_of(frame))
    }

    /// `flags`, naming the node that they mean now, so that the task may move meanwhile.
    #[inline]
    pub(super) fn pin_node(&self, flags: AllocFlags) -> AllocFlags {
        let Some(nodes) = self.nodes() else { return flags };
        let is_strict = flags.contains(AllocFlags::THIS_NODE);
        flags.on_node(if is_strict { nodes.wanted(flags) } else { nodes.origin(flags) })
    }

    /// Writes the zones of every node but the first, and sends requests off the hit.
    ///
    /// # Safety
    ///
    /// The allocator is being built, and `nodes` are its own.
    pub(super) unsafe fn start_nodes(&'static self, nodes: &Nodes<P>) {
        for (node, state) in nodes.topology.nodes().zip(nodes.all).skip(1) {
            // SAFETY: the room was carved for this.
            unsafe { ZoneState::write(state.zones, state.lists, node, &self.table, &self.watch) };
        }
        self.watch.switch_on(Switches::NODES);
    }

    /// The allocation hit, where there are several nodes: a block from this CPU's list for the best
    /// zone of the node that is wanted.
    #[inline]
    pub(super) fn pop_nearby(&self, frames: usize, flags: AllocFlags) -> Option<FrameRef> {
        let (nodes, listed, own) = (self.nodes()?, Listed::of(frames)?, P::node());
        let zone = nodes.nearest(flags.node().unwrap_or(own))?;
        let is_elsewhere = flags.node().is_some_and(|named| named != zone.node);
        if is_elsewhere || zone.zone > flags.highest_zone() || self.watch.any(Switches::all()) {
            return None;
        }
        let (tallies, hit) = (nodes.all.get(zone.node.index())?.tallies, Hit::<P>::new());
        let tally = tallies.get(hit.cpu().index())?;
        let block = zone.my_list(&hit, flags.mobility(), listed).pop(&hit)?;
        tally.hits.add(1);
        tally.local.add(u64::from(zone.node == own));
        drop(hit);
        // SAFETY: only this table's descriptors are listed.
        Some(unsafe { self.table.resolve(block) })
    }

    /// Counts a request that has been given the frames at `first`.
    #[inline]
    pub(super) fn count_placement(&self, first: FrameRef, flags: AllocFlags) {
        let Some(nodes) = self.nodes() else { return };
        let (wanted, got, masked) =
            (nodes.wanted(flags), self.zone_at(first).node, Masked::<P>::new());
        let tally = |node: NodeId| &nodes.all[node.index()].tallies[masked.cpu().index()];
        tally(got).local.add(u64::from(got == P::node()));
        if got == wanted {
            return tally(got).hits.add(1);
        }
        tally(got).misses.add(1);
        tally(wanted).foreign.add(1);
        self.trace(|| Event::OtherNode { wanted, got });
    }

    /// Serves a request for a layer that keeps a stock on each node. `attempt` draws on the stock of
    /// the node in its flags, and may add to it from that node alone, at least `frames` at a time.
    pub(crate) fn try_nodes<R>(
        &self,
        flags: AllocFlags,
        frames: usize,
        attempt: impl Fn(NodeId, AllocFlags) -> Result<R, AllocError>,
    ) -> Result<R, AllocError> {
        let Some(nodes) = self.nodes() else { return attempt(NodeId::FIRST, flags) };
        let flags = self.pin_node(flags);
        let (wanted, was_armed) = (nodes.wanted(flags), self.watch.is_armed());
        if flags.contains(AllocFlags::THIS_NODE) {
            return attempt(wanted, flags);
        }
        // `None` if another node might do better. A failure that was injected is meant to be seen.
        let on = |got: NodeId, manner| match attempt(got, flags.on_node(got) | manner) {
            Err(AllocError::OutOfMemory) if was_armed == self.watch.is_armed() => None,
            result => Some(result.inspect(|_| {
                if got != wanted {
                    self.trace(|| Event::OtherNode { wanted, got });
                }
            })),
        };
        let anywhere = |manner| nodes.allowed(flags).find_map(|node| on(node, manner));
        // When every node is low, reclaim must stop as soon as any of them could serve. An ordinary
        // request for pages does just that, and so shows which node to ask.
        let layout =
            Layout::from_size_align(frames * PAGE_BYTES, 1).or(Err(AllocError::BadSize))?;
        let after_reclaim =
            || match self.take_layout(layout, flags - AllocFlags::ZERO, Usage::Metadata) {
                Ok(block) => {
                    let node = self.zone_at(block).node;
                    // SAFETY: it is new, and nobody has seen it.
                    unsafe { self.release(block) };
                    on(node, AllocFlags::KERNEL)
                }
                Err(error) => (was_armed != self.watch.is_armed()).then_some(Err(error)),
            };
        anywhere(AllocFlags::NO_RETRY | AllocFlags::IF_PLENTY)
            .or_else(after_reclaim)
            // Reclaim may have freed objects, though no page; or another CPU took the block.
            .or_else(|| anywhere(AllocFlags::NO_RETRY))
            .unwrap_or(Err(AllocError::OutOfMemory))
    }
}
