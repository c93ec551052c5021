//! Adding a run to a table that is in use.
//!
//! The slow part, writing the run's tables, comes first, while no other CPU can find the run. Linking it
//! into the table then takes a few stores.

use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{Bump, FrameTable, Run};
use crate::Frame;

/// A run that has its descriptors, but is not in the table yet.
pub(crate) struct NewRun {
    pub(crate) run: &'static Run,
    /// Some run below it. The search for its place starts there, to keep the locked part short.
    below: Option<&'static Run>,
}

impl FrameTable {
    /// Reserves numbers for `count` more runs, unless they would not fit in a descriptor.
    pub(crate) fn reserve_run_numbers(&self, count: usize) -> Option<Range<usize>> {
        let more = |used: usize| Some(used + count).filter(|&used| used <= usize::from(u16::MAX));
        self.run_count.fetch_update(Relaxed, Relaxed, more).ok().map(|first| first..first + count)
    }

    /// The most memory that [`new_run`](Self::new_run) needs, for `span` or any part of it.
    pub(crate) fn bytes_for_new_run(&self, span: &Range<Frame>, number: usize) -> usize {
        let has_slot = number < self.first_runs.len();
        size_of::<Run>()
            + align_of::<Run>()
            + self.bytes_for_tables(span)
            + if has_slot { 0 } else { self.later_runs.bytes_for(number..number + 1) }
    }

    /// Makes a run of `span`, with its tables in `memory`.
    ///
    /// # Safety
    ///
    /// `number` has been reserved for this run. The memory is unused and is never freed.
    pub(crate) unsafe fn new_run(
        &self,
        span: Range<Frame>,
        number: usize,
        memory: &mut Bump,
    ) -> Option<NewRun> {
        let mut run = Run::new(span, &self.map);
        self.allocate_tables(&mut run, number, memory)?;
        let place = memory.array::<Run>(1)?;
        // SAFETY: by the contract.
        let run = unsafe {
            place.write(run);
            place.as_ref()
        };
        // SAFETY: no other CPU can find the run's frames yet.
        run.partial_sections().for_each(|part| unsafe { run.initialise(part) });
        let slot = self.first_runs.get(number).or_else(|| {
            self.later_runs.prepare(number..number + 1, memory)?;
            self.later_runs.get(number)
        });
        slot?.store(place.as_ptr(), Release);
        Some(NewRun { run, below: self.runs().take_while(|other| other.first < run.first).last() })
    }

    /// Links a run into the table, with its partial sections online and none of its frames free.
    ///
    /// # Safety
    ///
    /// The run overlaps no other. No other run is being linked, and the run's zone is locked.
    pub(crate) unsafe fn link(&self, NewRun { run, below }: NewRun) {
        let candidates = below.or_else(|| self.runs().next()).into_iter().flat_map(Run::and_above);
        let below = candidates.take_while(|other| other.first < run.first).last();
        let link = below.map_or(&self.lowest, |below| &below.above);
        let (this, above) = (ptr::from_ref(run).cast_mut(), link.load(Acquire));
        run.above.store(above, Relaxed);
        run.below.store(below.map_or(ptr::null(), ptr::from_ref).cast_mut(), Relaxed);
        // SAFETY: runs are never freed, and the list ends with an empty run, so there is one above.
        unsafe { &*above }.below.store(this, Release);
        run.partial_sections().for_each(|part| self.set_entry(run, part.start));
        // The entries must be set before the run is listed. A search that cannot look up a frame of a listed
        // run takes it for a whole free section that is offline.
        debug_assert!(run.partial_sections().all(|part| self.entry(part.start).frames > 0));
        link.store(this, Release);
        // A pageblock has one mobility, however many runs share it.
        let ends = [run.first, Frame::new(run.span().end.number() - 1)];
        for end in ends.into_iter().filter_map(|frame| self.lookup(frame)) {
            if let Some(older) = end.pageblock_parts().find(|part| !ptr::eq(part.run, run)) {
                end.set_mobility(older.mobility());
            }
        }
    }
}
