//! Giving memory to the buddy. A run's partial sections are freed at once. Its whole sections are counted
//! as free, and are brought online when the free lists run out.

use super::Buddy;
use crate::base::instrumentation::Instrumentation;
use crate::base::list::List;
use crate::frame::{FrameTable, Run, SECTION};
use crate::{Event, Frame, Mobility, Order, Platform};

impl<P: Platform> Buddy<P> {
    /// A buddy with no memory.
    pub(crate) fn new(
        table: &'static FrameTable,
        instrumentation: &'static Instrumentation<P>,
    ) -> Self {
        Self {
            table,
            instrumentation,
            lists: [const { [const { List::new() }; Order::COUNT] }; Mobility::COUNT],
            blocks: [[0; Order::COUNT]; Mobility::COUNT],
            nonempty_orders: [0; Mobility::COUNT],
            free_frames: 0,
            offline_sections: 0,
            offline_runs: None,
        }
    }

    /// Makes all of `run` free.
    ///
    /// # Safety
    ///
    /// It is in this zone and in the table, is unused, and has not been given to a buddy before.
    pub(crate) unsafe fn add_run(&mut self, run: &'static Run) {
        // SAFETY: by the contract; and a run's partial sections are online from the start.
        run.partial_sections().for_each(|part| unsafe { self.free_span(part) });
        let whole = run.whole_sections();
        run.first_offline.set(whole.start);
        if !whole.is_empty() {
            self.offline_sections += (whole.end - whole.start) / SECTION.frames();
            self.free_frames += whole.end - whole.start;
            self.offline_runs.inspect(|(_, last)| last.next_offline_run.set(Some(run)));
            self.offline_runs = Some((self.offline_runs.map_or(run, |(first, _)| first), run));
        }
    }

    pub(crate) fn offline_frames(&self) -> usize {
        self.offline_sections * SECTION.frames()
    }

    /// Brings the next offline section online, if there is one.
    pub(super) fn online_next(&mut self) -> Option<()> {
        loop {
            let (run, last) = self.offline_runs?;
            match self.online_next_in(run) {
                Some(true) => return Some(()),
                Some(false) => {}
                None => self.offline_runs = run.next_offline_run.get().map(|next| (next, last)),
            }
        }
    }

    /// Advances `first_offline` of `run`, which is in this zone, by one section. Returns whether that section
    /// had to be brought online, or `None` at the end of the run.
    pub(crate) fn online_next_in(&mut self, run: &'static Run) -> Option<bool> {
        let section =
            Some(run.first_offline.get()).filter(|&next| next < run.whole_sections().end)?;
        run.first_offline.set(section + SECTION.frames());
        Some(self.ensure_online(run, section))
    }

    /// Brings the section of `frame` online, and says whether it had to. `run` holds the frame, and
    /// is in this zone.
    pub(crate) fn ensure_online(&mut self, run: &'static Run, frame: Frame) -> bool {
        if self.table.lookup(frame).is_some() {
            return false;
        }
        let section = frame.align_down(SECTION);
        self.instrumentation.trace(|| Event::SectionOnline { frame: section });
        // SAFETY: a managed frame with no descriptor is in an offline section, which lies wholly in its
        // run. Bringing it online needs the zone's lock, which `&mut self` proves that we hold.
        unsafe { self.table.bring_online(run, section..section + SECTION.frames()) };
        self.table
            .lookup(section)
            .inspect(|&block| self.insert_block(block, SECTION, Mobility::Movable));
        self.offline_sections -= 1;
        true
    }
}
