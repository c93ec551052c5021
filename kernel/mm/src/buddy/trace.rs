//! Telling a tracer what the buddy did. The steps follow from where a block began and ended, so
//! they are worked out afterwards, and the loops that split and merge need not know of tracing.

use super::Buddy;
use crate::{Event, Frame, Order, Platform};

impl<P: Platform> Buddy<P> {
    #[cold]
    pub(super) fn trace_take(&self, frame: Frame, found: Order, order: Order) {
        if found > order {
            P::trace(&Event::Split { frame, from: found, to: order });
        }
        P::trace(&Event::BuddyTake { frame, order });
    }

    #[cold]
    pub(super) fn trace_give(&self, frame: Frame, order: Order, merged: Order) {
        P::trace(&Event::BuddyGive { frame, order });
        for order in Order::all().take(merged.index()).skip(order.index()) {
            P::trace(&Event::Merge { frame: frame.align_down(order), order });
        }
    }
}
