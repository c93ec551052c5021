//! What a request for frames asks for.

use super::zone::ListOrder;
pub(crate) use crate::base::units::Shape;
use crate::{AllocFlags, Order, Usage};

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
