//! Adding a run to a table that is in use.
//!
//! All that takes long is done first, where nobody can see it. Linking the run is then a few stores.

use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{FrameTable, Room, Run, SECTION};
use crate::{Frame, NodeId};

/// A run that has its descriptors, and that nothing leads to yet.
pub(crate) struct NewRun {
    run: &'static Run,
    /// Some run below it, to start looking for its place from.
    below: Option<&'static Run>,
}

impl FrameTable {
    /// Numbers for `count` more runs, while a descriptor has room for them.
    pub(crate) fn reserve_runs(&self, count: usize) -> Option<Range<usize>> {
        let more = |used: usize| Some(used + count).filter(|&used| used <= usize::from(u16::MAX));
        self.run_count.fetch_update(Relaxed, Relaxed, more).ok().map(|first| first..first + count)
    }

    /// The sections of `span` that may need entries of the far kind.
    fn far_keys(&self, span: &Range<Frame>) -> Range<usize> {
        let last = Frame::new(span.end.number() - 1);
        let is_near = self.near_slot(span.start).is_some() && self.near_slot(last).is_some();
        let first = span.start.number() / SECTION.frames();
        first..if is_near { first } else { last.number() / SECTION.frames() + 1 }
    }

    /// The most that [`describe`](Self::describe) will take, for `span` or any part of it.
    pub(crate) fn bytes_to_describe(&self, span: &Range<Frame>, number: usize) -> usize {
        let has_slot = number < self.first_runs.len();
        size_of::<Run>()
            + align_of::<Run>()
            + Run::bytes_for(span.end - span.start)
            + self.far_sections.bytes_for(self.far_keys(span))
            + if has_slot { 0 } else { self.later_runs.bytes_for(number..number + 1) }
    }

    /// Makes a run of `span`, which is in the zone at `home`, with its tables in `room`.
    ///
    /// # Safety
    ///
    /// `number` has been reserved for this, and the room is unused and lasts for ever.
    pub(crate) unsafe fn describe(
        &self,
        span: Range<Frame>,
        home: *const (),
        node: NodeId,
        number: usize,
        room: &mut Room,
    ) -> Option<NewRun> {
        let mut run = Run::new(span.clone(), self.placement);
        run.number = number as u16;
        run.home.set(home);
        run.node.set(node);
        run.furnish(room)?;
        let place = room.array::<Run>(1)?;
        // SAFETY: by the contract.
        let run = unsafe {
            place.write(run);
            place.as_ref()
        };
        // SAFETY: nothing leads to the run yet.
        run.edges().for_each(|edge| unsafe { run.initialise(edge) });
        self.far_sections.prepare(self.far_keys(&span), room)?;
        let slot = self.first_runs.get(number).or_else(|| {
            self.later_runs.prepare(number..number + 1, room)?;
            self.later_runs.get(number)
        });
        slot?.store(place.as_ptr(), Release);
        Some(NewRun { run, below: self.runs().take_while(|other| other.first < run.first).last() })
    }

    /// Puts a run among the others, with its ragged sections online and no frame free.
    ///
    /// # Safety
    ///
    /// It overlaps no other run. No other is being linked, and its zone is locked.
    pub(crate) unsafe fn link(&self, NewRun { run, below }: NewRun) -> &'static Run {
        let from = below.or_else(|| self.runs().next());
        let below = from
            .into_iter()
            .flat_map(Run::onwards)
            .take_while(|other| other.first < run.first)
            .last();
        let (link, this) =
            (below.map_or(&self.lowest, |below| &below.next), ptr::from_ref(run).cast_mut());
        let above = link.load(Acquire);
        run.next.store(above, Relaxed);
        run.below.store(below.map_or(ptr::null(), ptr::from_ref).cast_mut(), Relaxed);
        // SAFETY: runs live for ever, and there is always one above.
        unsafe { &*above }.below.store(this, Release);
        run.edges().for_each(|edge| self.publish(run, edge.start));
        // Last, because a search takes any frame of a listed run that it cannot look up to be offline.
        link.store(this, Release);
        // A pageblock has one mobility, however many runs share it.
        let ends = [run.first, Frame::new(run.span().end.number() - 1)];
        for end in ends.into_iter().filter_map(|frame| self.lookup(frame)) {
            if let Some(older) = end.pageblock_parts().find(|part| !ptr::eq(part.run, run)) {
                end.set_mobility(older.mobility());
            }
        }
        run
    }
}
