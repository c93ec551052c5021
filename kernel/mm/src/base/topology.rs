//! Nodes: which memory is near which CPUs.

use core::fmt;
use core::ops::Range;

use crate::{Frame, PAGE_BYTES};

/// Some CPUs and the memory that is nearest to them, numbered from zero without gaps. A node may
/// lack either.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct NodeId(u8);

impl NodeId {
    /// The node that every machine has.
    pub const FIRST: Self = Self(0);

    /// The node numbered `index`.
    pub const fn new(index: usize) -> Self {
        // INVARIANT: the number is at most `MAX_NODES`, which no real node has. Saturating keeps a number
        // that is far too large from wrapping round to a real node's.
        Self(if index < Topology::MAX_NODES { index } else { Topology::MAX_NODES } as u8)
    }

    /// The node whose [`index`](Self::index) was stored as `byte`. It skips the range check of `new`.
    ///
    /// # Safety
    ///
    /// `byte` is the index of some `NodeId`.
    #[inline]
    pub(crate) const unsafe fn from_byte(byte: u8) -> Self {
        Self(byte)
    }

    /// This node's number.
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Why a change to a [`Topology`] failed. The topology is unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TopologyError {
    /// There would be more than [`Topology::MAX_NODES`].
    TooManyNodes,
    /// There would be more than [`Topology::MAX_RANGES`].
    TooManyRanges,
    /// This address would be on two nodes.
    Overlap(u64),
}

impl fmt::Display for TopologyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooManyNodes => write!(f, "there are more than {} nodes", Topology::MAX_NODES),
            Self::TooManyRanges => {
                write!(f, "the nodes have more than {} ranges", Topology::MAX_RANGES)
            }
            Self::Overlap(address) => write!(f, "address {address:#x} is on two nodes"),
        }
    }
}

impl core::error::Error for TopologyError {}

/// A machine's nodes, their memory, and the distances between them. It takes 10 KiB, which may
/// be too much for a boot stack.
///
/// ```
/// use quarry_mm::{Frame, NodeId, Topology};
///
/// let [near, far] = [0, 1].map(NodeId::new);
/// let mut topology = Topology::new();
/// topology.add_memory(near, 0..0x4000_0000)?;
/// topology.add_memory(far, 0x4000_0000..0x8000_0000)?;
/// assert_eq!(topology.node_of(Frame::containing(0x5000_0000)), far);
/// assert_eq!((topology.distance(near, near), topology.distance(near, far)), (10, 20));
/// # Ok::<(), quarry_mm::TopologyError>(())
/// ```
///
/// # Invariants
///
/// `ranges[..len]` are sorted, are not empty and do not overlap.
#[derive(Clone)]
pub struct Topology {
    nodes: usize,
    ranges: [(u64, u64, NodeId); Self::MAX_RANGES],
    len: usize,
    /// The distance between each pair of nodes, or zero where none was set.
    distances: [[u8; Self::MAX_NODES]; Self::MAX_NODES],
}

impl Default for Topology {
    fn default() -> Self {
        Self::new()
    }
}

impl Topology {
    /// The most nodes that a machine may have.
    pub const MAX_NODES: usize = 64;
    /// The most ranges of memory that its nodes may have, once those that touch are merged.
    pub const MAX_RANGES: usize = 256;
    /// The distance from a node to itself. The others are in proportion, as in ACPI.
    pub const LOCAL_DISTANCE: u8 = 10;

    /// One node, which has all the memory.
    pub const fn new() -> Self {
        Self {
            nodes: 1,
            ranges: [(0, 0, NodeId::FIRST); Self::MAX_RANGES],
            len: 0,
            distances: [[0; Self::MAX_NODES]; Self::MAX_NODES],
        }
    }

    /// Makes sure that `node` exists, and so every node below it. Only a node without memory needs
    /// this call.
    pub fn add_node(&mut self, node: NodeId) -> Result<(), TopologyError> {
        if node.index() >= Self::MAX_NODES {
            return Err(TopologyError::TooManyNodes);
        }
        self.nodes = self.nodes.max(node.index() + 1);
        Ok(())
    }

    /// Puts the physical `addresses` on `node`. They may come in any order, lie between another
    /// node's, and include holes or memory that is yet to be plugged in.
    pub fn add_memory(&mut self, node: NodeId, addresses: Range<u64>) -> Result<(), TopologyError> {
        let Range { mut start, mut end } = addresses;
        if start >= end {
            return self.add_node(node);
        }
        let ranges = &self.ranges[..self.len];
        // The node's own ranges merge with the new one even if they only touch it.
        let first = ranges.partition_point(|it| it.1 < start || it.1 == start && it.2 != node);
        let last = ranges.partition_point(|it| it.0 < end || it.0 == end && it.2 == node);
        for &(other_start, other_end, owner) in &ranges[first..last] {
            if owner != node {
                return Err(TopologyError::Overlap(other_start.max(start)));
            }
            (start, end) = (start.min(other_start), end.max(other_end));
        }
        if first == last && self.len == Self::MAX_RANGES {
            return Err(TopologyError::TooManyRanges);
        }
        self.add_node(node)?;
        self.ranges.copy_within(last..self.len, first + 1);
        self.ranges[first] = (start, end, node);
        self.len = self.len + 1 - (last - first);
        Ok(())
    }

    /// Sets how far the memory of `to` is from the CPUs of `from`, and adds both nodes if need be.
    pub fn set_distance(
        &mut self,
        from: NodeId,
        to: NodeId,
        distance: u8,
    ) -> Result<(), TopologyError> {
        self.add_node(from.max(to))?;
        self.distances[from.index()][to.index()] = distance;
        Ok(())
    }

    /// How far the memory of `to` is from the CPUs of `from`. Unless it was set, another node is
    /// twice as far as a node's own.
    pub fn distance(&self, from: NodeId, to: NodeId) -> u8 {
        match self.distances.get(from.index()).and_then(|row| row.get(to.index())) {
            Some(&distance @ 1..) => distance,
            _ if from == to => Self::LOCAL_DISTANCE,
            _ => 2 * Self::LOCAL_DISTANCE,
        }
    }

    /// Every node, in order.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = NodeId> + Clone + use<> {
        (0..self.nodes).map(NodeId::new)
    }

    /// The ranges of memory, lowest first.
    pub fn ranges(&self) -> impl Iterator<Item = (Range<u64>, NodeId)> + Clone + '_ {
        self.ranges[..self.len].iter().map(|&(start, end, node)| (start..end, node))
    }

    /// How many bytes of `addresses` are in no range. Such bytes belong to the node of the range
    /// below them, or else to that of the lowest range.
    pub fn unlisted_bytes(&self, addresses: Range<u64>) -> u64 {
        let shared = |(range, _): (Range<u64>, _)| {
            range.end.min(addresses.end).saturating_sub(range.start.max(addresses.start))
        };
        addresses.end.saturating_sub(addresses.start) - self.ranges().map(shared).sum::<u64>()
    }

    /// The node that has the first byte of `frame`.
    pub fn node_of(&self, frame: Frame) -> NodeId {
        self.ranges[self.range_index(frame)].2
    }

    /// The first frame above `frame` that is on another node.
    pub(crate) fn border_above(&self, frame: Frame) -> Frame {
        let index = self.range_index(frame);
        let next = self.ranges[index..self.len].iter().find(|it| it.2 != self.ranges[index].2);
        let border = next.and_then(|it| usize::try_from(it.0.div_ceil(PAGE_BYTES as u64)).ok());
        border.map_or(Frame::MAX, Frame::new)
    }

    /// The last range that starts at or below `frame`, or else the first range.
    fn range_index(&self, frame: Frame) -> usize {
        let address = (frame.number() as u64).saturating_mul(PAGE_BYTES as u64);
        self.ranges[..self.len].partition_point(|it| it.0 <= address).saturating_sub(1)
    }
}

impl fmt::Debug for Topology {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.ranges()).finish()
    }
}
