//! NUMA nodes: each node's zones, and the order in which a request tries them.
//!
//! A machine without NUMA has one node, and runs the same code. If the platform does not set
//! [`NUMA`](Platform::NUMA), the compiler knows that there is only one, and leaves out the choice.

use core::alloc::Layout;
use core::cmp::Reverse;
use core::ptr::{self, NonNull};
use core::slice;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8};

use super::zone::{CpuLists, MOST_DRAIN_STEPS, ZoneState};
use crate::base::instrumentation::Instrumentation;
use crate::base::sync::{Hit, Masked, SpinLock};
use crate::frame::{Bump, FrameTable};
use crate::{AllocFlags, NodeId, Platform, Topology, Zone};

/// One more than the largest number that a [`NodeId`] can have.
const NODE_IDS: usize = Topology::MAX_NODES + 1;

/// The state of one node. It is in the node's own memory, if that has any.
pub(crate) struct Node<P: Platform> {
    /// Lowest first.
    pub(super) zones: [ZoneState<P>; Zone::COUNT],
    /// Every zone of every node, in the order in which this node's CPUs try them: nearest node first, and
    /// highest zone first. It includes zones with no memory, so it never changes.
    zonelist: &'static [&'static ZoneState<P>],
    /// Set when a request that can use no other node finds this one under its low watermark.
    pub(super) is_low: AtomicBool,
    /// The unused part of the last frames that were taken here for the allocators' permanent data.
    pub(super) permanent: SpinLock<Bump, P>,
}

impl<P: Platform> Node<P> {
    /// The memory that one of `node_count` nodes needs. Its CPUs' lists and its zonelist follow it.
    pub(super) fn layout(node_count: usize) -> Option<Layout> {
        let per_zone =
            P::cpu_count() * size_of::<CpuLists>() + node_count * size_of::<&ZoneState<P>>();
        Layout::from_size_align(size_of::<Self>() + Zone::COUNT * per_zone, align_of::<Self>()).ok()
    }

    /// Writes nodes that have no memory yet, one field at a time so as to need little stack.
    ///
    /// # Safety
    ///
    /// Each of `places` has the [`layout`](Self::layout) of a node, is unused, and is never freed.
    pub(super) unsafe fn write_all(
        places: &'static [NonNull<Self>],
        table: &'static FrameTable,
        instrumentation: &'static Instrumentation<P>,
    ) -> &'static [&'static Self] {
        let (cpus, nodes) = (P::cpu_count(), places.iter().zip((0..).map(NodeId::new)));
        // SAFETY: by the contract. A node is as well aligned as the lists that follow it.
        unsafe {
            let lists_of =
                |node: NonNull<Self>, zone| node.add(1).cast::<CpuLists>().add(zone * cpus);
            for (&place, id) in nodes.clone() {
                let this = place.as_ptr();
                for zone in Zone::ALL {
                    let lists = lists_of(place, zone as usize);
                    (0..cpus).for_each(|cpu| lists.add(cpu).write(CpuLists::default()));
                    let lists = slice::from_raw_parts(lists.as_ptr(), cpus);
                    let state = &raw mut (*this).zones[zone as usize];
                    state.write(ZoneState::new(zone, id, lists, table, instrumentation));
                }
                (&raw mut (*this).is_low).write(AtomicBool::new(false));
                (&raw mut (*this).permanent).write(SpinLock::new(Bump::default()));
            }
            for (&place, id) in nodes {
                let list = lists_of(place, Zone::COUNT).cast::<&ZoneState<P>>();
                let zones = places.iter().flat_map(|other| (*other.as_ptr()).zones.iter().rev());
                let len =
                    zones.enumerate().map(|(index, zone)| list.add(index).write(zone)).count();
                let list = slice::from_raw_parts_mut(list.as_ptr(), len);
                if let Some(topology) = table.map.topology.filter(|_| P::NUMA) {
                    // Of nodes that are equally far, each prefers those that follow it, to spread the load.
                    list.sort_unstable_by_key(|&&ZoneState { node, zone, .. }| {
                        (node != id, topology.distance(id, node), node < id, node, Reverse(zone))
                    });
                }
                (&raw mut (*place.as_ptr()).zonelist).write(list);
            }
            slice::from_raw_parts(places.as_ptr().cast(), places.len())
        }
    }

    pub(super) fn id(&self) -> NodeId {
        self.zones[0].node
    }
}

/// Every node of the machine.
pub(crate) struct Nodes<P: Platform> {
    /// For each node, its highest zone that has memory. The hit uses this to find its list in one load.
    top_zones: [AtomicPtr<ZoneState<P>>; NODE_IDS],
    /// For each node, the number of the nearest node that has memory.
    nearest: [AtomicU8; NODE_IDS],
    /// It is never empty.
    all: &'static [&'static Node<P>],
}

impl<P: Platform> Nodes<P> {
    /// The tables for `all`. They are not valid until [`update`](Self::update) has been called.
    pub(super) fn new(all: &'static [&'static Node<P>]) -> Self {
        let top_zones = [const { AtomicPtr::new(ptr::null_mut()) }; NODE_IDS];
        Self { top_zones, nearest: [const { AtomicU8::new(0) }; NODE_IDS], all }
    }

    /// Recomputes the watermarks and the tables after memory has been added. The machine now has
    /// `managed_frames`.
    pub(super) fn update(&self, managed_frames: usize) {
        for node in self.all() {
            let mut zones = node.zones.iter();
            while let Some(zone) = zones.next() {
                zone.set_watermarks(zones.as_slice(), managed_frames);
            }
        }
        for (index, (top, nearest)) in self.top_zones.iter().zip(&self.nearest).enumerate() {
            let node = self.get(NodeId::new(index));
            let Some(&best) = node.zonelist.iter().find(|zone| zone.has_memory()) else { return };
            nearest.store(best.node.index() as u8, Relaxed);
            // A node with no memory uses one of its empty zones, so that its hits always miss.
            let top_zone = if best.node == node.id() { best } else { &node.zones[0] };
            top.store(ptr::from_ref(top_zone).cast_mut(), Relaxed);
        }
    }

    #[inline]
    pub(super) fn all(&self) -> &'static [&'static Node<P>] {
        // SAFETY: there is at least one node.
        if P::NUMA { self.all } else { unsafe { self.all.get_unchecked(..1) } }
    }

    /// The node `id`, or the first node if the machine has no such node.
    #[inline]
    pub(super) fn get(&self, id: NodeId) -> &'static Node<P> {
        let all = self.all();
        // SAFETY: there is at least one node.
        all.get(id.index()).unwrap_or(unsafe { all.get_unchecked(0) })
    }

    /// The node that `flags` name, if the machine has it.
    #[inline]
    fn named(&self, flags: AllocFlags) -> Option<NodeId> {
        flags.node().filter(|node| P::NUMA && node.index() < self.all.len())
    }

    /// The node from which a request's distances are measured: the named one, or else the running CPU's.
    #[inline]
    fn origin(&self, flags: AllocFlags) -> NodeId {
        self.named(flags).unwrap_or_else(running_node::<P>)
    }

    #[inline]
    fn nearest_with_memory(&self, node: NodeId) -> NodeId {
        if !P::NUMA {
            return NodeId::FIRST;
        }
        // SAFETY: the table has an entry for every number that a `NodeId` can have, and holds such numbers.
        unsafe { NodeId::from_byte(self.nearest.get_unchecked(node.index()).load(Relaxed)) }
    }

    #[inline]
    pub(super) fn has_memory(&self, node: NodeId) -> bool {
        self.nearest_with_memory(node) == node
    }

    /// The node that a request would like best: the nearest that has memory, unless it insists on one.
    #[inline]
    pub(super) fn wanted(&self, flags: AllocFlags) -> NodeId {
        let insisted = self.named(flags).filter(|_| flags.contains(AllocFlags::THIS_NODE));
        insisted.unwrap_or_else(|| self.nearest_with_memory(self.origin(flags)))
    }

    /// The only node that a request may use, if there are several and it insists on one.
    #[inline]
    pub(super) fn required(&self, flags: AllocFlags) -> Option<NodeId> {
        (self.all().len() > 1 && flags.contains(AllocFlags::THIS_NODE)).then(|| self.wanted(flags))
    }

    /// The highest zone of the running CPU's node, unless `flags` rule it out or name another node.
    #[inline]
    pub(super) fn local_zone(&self, flags: AllocFlags) -> Option<&ZoneState<P>> {
        let own = running_node::<P>();
        // SAFETY: the table has an entry for every number that a `NodeId` can have. `update` has pointed
        // each at a zone, and zones are never freed.
        let zone = unsafe { &*self.top_zones.get_unchecked(own.index()).load(Relaxed) };
        let is_local = flags.node().is_none_or(|named| named == own);
        (is_local && zone.zone <= flags.highest_zone()).then_some(zone)
    }

    /// The zones of the nodes that a request may use, in the order in which it tries them.
    #[inline]
    fn zonelist(&self, flags: AllocFlags) -> &'static [&'static ZoneState<P>] {
        match self.required(flags) {
            // The request insists on a node that the machine lacks.
            Some(node) if flags.node().is_some_and(|named| named != node) => &[],
            Some(node) => self.get(node).zonelist.get(..Zone::COUNT).unwrap_or_default(),
            None => self.get(self.origin(flags)).zonelist,
        }
    }

    /// The nodes that have memory and that a request may use, nearest first.
    #[inline]
    pub(super) fn allowed(&self, flags: AllocFlags) -> impl Iterator<Item = NodeId> + Clone {
        let nodes = self.zonelist(flags).chunks(Zone::COUNT).map(|zones| zones[0].node);
        nodes.filter(|&node| self.has_memory(node))
    }

    /// The zones that have memory and that a request may use, in the order in which it tries them.
    #[inline]
    pub(crate) fn zones_for(
        &self,
        flags: AllocFlags,
    ) -> impl Iterator<Item = &'static ZoneState<P>> + use<P> {
        let highest = flags.highest_zone();
        self.zonelist(flags)
            .iter()
            .copied()
            .filter(move |zone| zone.has_memory() && zone.zone <= highest)
    }

    /// Every zone that has memory: node by node, and lowest first.
    pub(crate) fn zones(&self) -> impl Iterator<Item = &'static ZoneState<P>> + Clone + use<P> {
        self.all().iter().flat_map(|node| &node.zones).filter(|zone| zone.has_memory())
    }

    /// The free frames that are not on a CPU's list.
    pub(crate) fn frames_in_buddies(&self) -> usize {
        self.zones().map(ZoneState::free_frames).sum()
    }

    /// Counts a request that wanted the node `wanted`, and that the slow path served from `zone`.
    #[inline]
    pub(super) fn count_request(&self, zone: &ZoneState<P>, wanted: NodeId) {
        if P::NUMA {
            let (is_local, hit) = (zone.node == P::node(), Hit::<P>::new());
            let counters = zone.own_lists(&hit);
            if is_local { &counters.local } else { &counters.remote }.add(1);
            if zone.node != wanted {
                counters.misses.add(1);
                self.get(wanted).zones[0].own_lists(&hit).foreign.add(1);
            }
        }
    }

    /// Gives every block on this CPU's lists back to its buddy. Interrupts are unmasked between steps.
    pub(crate) fn drain_this_cpu(&self) {
        self.repeat_drain(&|step| step());
    }

    /// The same for every CPU, by one cross-CPU call for each step. The caller can wait.
    pub(crate) fn drain_every_cpu(&self) {
        self.repeat_drain(&P::on_each_cpu);
    }

    /// Has `run` call a bounded step of draining, until no CPU on which it ran has more. Other tasks may go on
    /// freeing, so it also stops after as many steps as full lists would take.
    fn repeat_drain(&self, run: &dyn Fn(&(dyn Fn() + Sync))) {
        for _ in 0..MOST_DRAIN_STEPS * self.all().len() {
            let has_more = AtomicBool::new(false);
            run(&|| {
                if ZoneState::drain_step(self.zones(), &Masked::new()) {
                    has_more.store(true, Relaxed);
                }
            });
            if !has_more.into_inner() {
                break;
            }
        }
    }
}

#[inline]
fn running_node<P: Platform>() -> NodeId {
    if P::NUMA { P::node() } else { NodeId::FIRST }
}
