//! The out-of-memory report: why each zone refused a request.

use core::fmt;

use super::PageAllocator;
use crate::base::event::Count;
use crate::base::show;
use crate::{AllocFlags, Order, Platform};

impl<P: Platform> PageAllocator<P> {
    /// Says why a request for `frames` would fail now.
    pub fn out_of_memory_report(&self, frames: usize, flags: AllocFlags) -> impl fmt::Display + '_ {
        show(move |f| {
            let (top, depth) = (self.best_zone(flags), Self::deepest(flags));
            write!(f, "out of memory: wanted {} in a row, flags ", Count(frames, "frame"))?;
            if flags.is_empty() {
                f.write_str("KERNEL")
            } else {
                bitflags::parser::to_writer(&flags, &mut *f)
            }?;
            for zone in self.zones() {
                let floor = self.zone(zone.zone).floor(depth, top);
                let largest = Order::all()
                    .rfind(|&order| zone.free_blocks(order) > 0)
                    .map_or(0, Order::frames);
                write!(
                    f,
                    "\n  {:>6}: {} of {} frames free",
                    zone.zone, zone.free_frames, zone.managed_frames
                )?;
                write!(f, " and {} on CPUs' lists; ", zone.cpu_list_frames)?;
                match zone.free_frames {
                    _ if zone.zone > top => f.write_str("the flags rule it out"),
                    free if free < floor.saturating_add(frames) => {
                        write!(f, "{floor} must stay free for more urgent requests")
                    }
                    _ => write!(f, "the largest block has {largest}"),
                }?;
            }
            Ok(())
        })
    }
}
