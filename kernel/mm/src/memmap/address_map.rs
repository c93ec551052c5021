//! Which virtual address, zone and node each frame has.

use core::ops::Range;

use crate::base::units::pieces;
use crate::{Frame, NodeId, PAGE_BYTES, Topology, ZoneLimits};

/// Translates a frame to its address in the direct map, its zone and its node. It never changes.
#[derive(Clone, Copy)]
pub(crate) struct AddressMap {
    /// The virtual address of frame 0. It is an integer because for an identity map the pointer would be
    /// null, and the compiler may delete any use of a pointer that is derived from null.
    pub(crate) direct_map: usize,
    pub(crate) zones: ZoneLimits,
    /// `None` if the machine has one node.
    pub(crate) topology: Option<&'static Topology>,
    /// False if the frame numbers were made up by [`Ram::at`](super::Ram::at).
    pub(crate) is_physical: bool,
}

impl AddressMap {
    #[inline]
    pub(crate) fn address_of(&self, frame: Frame) -> usize {
        self.direct_map.wrapping_add(frame.number().wrapping_mul(PAGE_BYTES))
    }

    /// The frame that holds `address`, assuming that it is in the direct map.
    #[inline]
    pub(crate) fn frame_at(&self, address: usize) -> Frame {
        Frame::new(address.wrapping_sub(self.direct_map) / PAGE_BYTES)
    }

    pub(crate) fn node_of(&self, frame: Frame) -> NodeId {
        self.topology.map_or(NodeId::FIRST, |topology| topology.node_of(frame))
    }

    /// The first frame above `frame` that is in another zone or on another node.
    pub(crate) fn border_above(&self, frame: Frame) -> Frame {
        let border = self.zones.span(self.zones.zone_of(frame)).end;
        self.topology.map_or(border, |topology| border.min(topology.border_above(frame)))
    }

    /// Cuts `span` into pieces that each lie in one zone of one node.
    pub(crate) fn split(&self, span: Range<Frame>) -> impl Iterator<Item = Range<Frame>> + Clone {
        pieces(span, |frame| self.border_above(frame))
    }

    /// `span` without frame 0, where firmware keeps data, and without the frames that no pointer can reach.
    /// Those are the first and last pages of the address space, and frames past the end of a 32-bit one.
    pub(crate) fn reachable(&self, span: Range<Frame>) -> Range<Frame> {
        let is_unusable = |frame: Frame| frame.number() == 0 || self.address_of(frame) == 0;
        let start = span.start + usize::from(is_unusable(span.start));
        let pages_left = (usize::MAX - self.address_of(start)) / PAGE_BYTES;
        let limit = start.number().saturating_add(pages_left).min(usize::MAX / PAGE_BYTES + 1);
        start..span.end.min(Frame::new(limit))
    }
}
