//! Taking on more memory while the allocator is in use.

use core::alloc::Layout;
use core::fmt;
use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

use super::PageAllocator;
use crate::base::units::pieces;
use crate::frame::Room;
use crate::memmap::{MapError, Region, whole_frames};
use crate::{AllocFlags, Frame, PAGE_BYTES, Platform};

/// A new run's tables come from older memory if they need at most one part in this many of what is
/// free. The run then stays whole, so it can merge with its neighbours or be one huge page.
const SPARE_SHARE: usize = 8;

/// Why memory could not be added. None of it was touched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AddError {
    /// The addresses are backwards or too high.
    BadRange(MapError),
    /// This frame is managed already.
    Overlaps(Frame),
    /// There is no whole frame, or too few to hold their own descriptors when memory has run out.
    TooSmall,
    /// Memory has been added about 65,000 times.
    TooManyRuns,
}

impl fmt::Display for AddError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadRange(error) => error.fmt(f),
            Self::Overlaps(frame) => write!(f, "frame {frame} is managed already"),
            Self::TooSmall => f.write_str("too few whole frames to be of use"),
            Self::TooManyRuns => f.write_str("memory has been added too many times"),
        }
    }
}

impl core::error::Error for AddError {}

impl<P: Platform> PageAllocator<P> {
    /// Takes over the whole frames within the physical `addresses`, which may be anywhere. Other CPUs
    /// may allocate and add meanwhile, and it never waits. Returns how many more frames are managed: fewer
    /// than were given, if they had to hold their own descriptors.
    ///
    /// # Safety
    ///
    /// The frames are in the direct map, and nothing else uses them, now or later. They have not been
    /// given to this allocator before.
    pub unsafe fn add_memory(&self, addresses: Range<u64>) -> Result<usize, AddError> {
        let placement = self.table.placement;
        let addresses = Region::usable(addresses).checked().map_err(AddError::BadRange)?;
        let span = placement.reachable(whole_frames(addresses));
        let overlap = |run: Range<Frame>| run.start.max(span.start)..run.end.min(span.end);
        if let Some(both) = self.runs().map(overlap).find(|both| !both.is_empty()) {
            return Err(AddError::Overlaps(both.start));
        }
        let parts = pieces(span, |frame| self.border_above(frame));
        let numbers =
            self.table.reserve_runs(parts.clone().count()).ok_or(AddError::TooManyRuns)?;
        // SAFETY: by the contract.
        let added =
            parts.zip(numbers).filter_map(|(part, number)| unsafe { self.add_run(part, number) });
        Some(added.sum()).filter(|&frames| frames > 0).ok_or(AddError::TooSmall)
    }

    /// # Safety
    ///
    /// As for [`add_memory`](Self::add_memory). `span` is in one zone, and `number` is reserved.
    unsafe fn add_run(&self, mut span: Range<Frame>, number: usize) -> Option<usize> {
        let (given, bytes) = (span.end - span.start, self.table.bytes_to_describe(&span, number));
        let frames = bytes.div_ceil(PAGE_BYTES);
        let is_spare = frames <= (self.free_in_zones() / SPARE_SHARE).max(1);
        let layout = Layout::from_size_align(bytes, 1).ok().filter(|_| is_spare);
        // Better the run's own frames than another node's, if it has enough.
        let (zone, mut flags) = (self.zone_holding(span.start), AllocFlags::NO_RETRY);
        flags.set(AllocFlags::THIS_NODE, frames < given);
        let flags = flags.on_node(zone.node);
        let start = match layout.and_then(|layout| self.permanent_bytes(layout, flags).ok()) {
            Some(place) => place.addr().get(),
            None if frames < given => {
                let own = self.address_of(span.start).addr();
                span.start = span.start + frames;
                own
            }
            None => return None,
        };
        let (home, mut room) = (ptr::from_ref(zone).cast(), Room(start..start + bytes));
        // SAFETY: that room is unused, either way.
        let new = unsafe { self.table.describe(span.clone(), home, zone.node, number, &mut room) }?;
        let _linking = self.state.room.lock();
        let run = zone.with_buddy(|buddy| {
            // SAFETY: by the contract, and both locks are held.
            let run = unsafe { self.table.link(new) };
            // SAFETY: the run is new.
            unsafe { buddy.adopt(run) };
            run
        });
        self.count_run(run);
        self.tune_zones();
        self.state.usable_frames.fetch_add(given, Relaxed);
        Some(span.end - span.start)
    }
}
