//! Filling the buddy: ragged sections at boot, whole ones on demand.

use core::ops::Range;

use super::Buddy;
use crate::base::list::List;
use crate::base::watch::Watch;
use crate::frame::FrameTable;
use crate::{Event, Frame, Mobility, Order, Platform, Zone};

impl<P: Platform> Buddy<P> {
    /// A buddy in which all of `zone` is free.
    ///
    /// # Safety
    ///
    /// The zone's sections are all offline, and it gets no other buddy.
    pub(crate) unsafe fn new(
        table: &'static FrameTable,
        watch: &'static Watch<P>,
        zone: Zone,
    ) -> Self {
        let mut buddy = Self {
            table,
            watch,
            lists: [const { [const { List::new() }; Order::COUNT] }; Mobility::COUNT],
            stocked: [0; Mobility::COUNT],
            free_frames: 0,
            offline_sections: 0,
            unexplored: zone.span(),
        };
        for run in table.runs_in(zone.span()) {
            let whole = whole_sections(&run);
            buddy.offline_sections += (whole.end - whole.start) / Order::MAX.frames();
            buddy.free_frames += whole.end - whole.start;
            // A run with no whole section may still straddle a boundary, so try both of its ends.
            for edge in [run.start..whole.start, whole.end..run.end]
                .into_iter()
                .filter(|edge| !edge.is_empty())
            {
                // SAFETY: nobody else knows the zone, and each frame is freed once.
                unsafe {
                    if table.lookup(edge.start).is_none() {
                        table.bring_online(edge.start);
                    }
                    buddy.free_span(edge);
                }
            }
        }
        buddy
    }

    /// Brings the lowest offline section online, if there is one.
    pub(super) fn online_next(&mut self) -> Option<()> {
        while self.offline_sections > 0 {
            let mut runs = self.table.runs_in(self.unexplored.clone());
            let section = runs
                .find_map(|run| Some(whole_sections(&run)).filter(|whole| !whole.is_empty()))?
                .start;
            self.unexplored.start = section + Order::MAX.frames();
            if self.ensure_online(section).is_some() {
                return Some(());
            }
        }
        None
    }

    /// Brings the section of `frame`, which is in this zone, online. Returns `None` if that
    /// changed nothing: it was online already, or it is a hole.
    pub(crate) fn ensure_online(&mut self, frame: Frame) -> Option<()> {
        if self.table.lookup(frame).is_some() {
            return None;
        }
        self.table.runs_in(frame..frame + 1).next()?;
        let section = frame.align_down(Order::MAX);
        self.watch.trace(|| Event::SectionOnline { frame: section });
        // SAFETY: a managed frame with no descriptor is in an offline section, and `&mut self`
        // shuts out everyone else who could bring it online.
        unsafe { self.table.bring_online(section) };
        self.list(self.table.lookup(section)?, Order::MAX, Mobility::Movable);
        self.offline_sections -= 1;
        Some(())
    }
}

/// The part of `run` made of whole sections. If there is none, it is empty, and parts what comes
/// before and after it into pieces that each lie in one section.
fn whole_sections(run: &Range<Frame>) -> Range<Frame> {
    let start = (run.start + (Order::MAX.frames() - 1)).align_down(Order::MAX).min(run.end);
    start..run.end.align_down(Order::MAX).max(start)
}
