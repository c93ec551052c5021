//! What a request for frames asks for.

use core::ops::Range;

use super::zone::ListOrder;
use crate::{AllocFlags, Frame, Order, Usage};

/// A length and an alignment: `frames` consecutive frames, of which the first is `offset` past a multiple
/// of `align`, a power of two. The offset is zero unless the direct map is less well aligned than that.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) frames: usize,
    pub(crate) align: usize,
    pub(crate) offset: usize,
}

impl Shape {
    /// From 1 to 1024 `frames`, aligned like the smallest buddy block that holds them.
    #[inline]
    pub(crate) const fn extent(frames: usize) -> Self {
        Self { frames, align: frames.next_power_of_two(), offset: 0 }
    }

    /// The order of the smallest buddy block that begins with this shape, if any block does.
    #[inline]
    pub(crate) fn order(self) -> Option<Order> {
        Order::holding(self.frames.max(self.align)).filter(|_| self.offset == 0)
    }

    /// The lowest frames of this shape that start at `least` or above.
    pub(crate) fn lowest_from(self, least: Frame) -> Option<Range<Frame>> {
        let skipped = self.offset.wrapping_sub(least.number()) & (self.align - 1);
        let start = least.number().checked_add(skipped)?;
        Some(Frame::new(start)..Frame::new(start.checked_add(self.frames)?))
    }
}

/// One request, as the slow path sees it.
pub(super) struct Request {
    pub(super) shape: Shape,
    pub(super) flags: AllocFlags,
    pub(super) usage: Usage,
    /// The order of the buddy block that can serve it, if any can.
    pub(super) order: Option<Order>,
    /// The kind of CPU list that can serve it, if any can. The shape is then a whole block.
    pub(super) list: Option<ListOrder>,
}

impl Request {
    #[inline]
    pub(super) fn new(shape: Shape, flags: AllocFlags, usage: Usage) -> Self {
        let order = shape.order();
        let list = ListOrder::of(shape.frames).filter(|list| order == Some(list.order()));
        Self { shape, flags, usage, order, list }
    }

    /// Whether to search for adjacent free frames when the buddy has no free block for this request. A search
    /// cannot do better if the shape is exactly a block, and is too slow for a caller that must not wait.
    pub(super) fn should_search(&self) -> bool {
        self.shape.frames != self.shape.align
            && !self.flags.intersects(AllocFlags::NO_RETRY | AllocFlags::ATOMIC)
    }
}
