//! What a replay skipped or had to interpret.

use std::collections::BTreeMap;

use crate::input::Line;
use crate::trace::{Event, Record};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Oddity {
    NullFree,
    UnmatchedFree,
    ReusedAddress,
    UnmatchedPageFree,
    ReusedFrame,
    ZeroSize,
    FailedInLinux,
    Refused,
    Lost,
    Unreadable,
    HiddenPointer,
    OtherLine,
    NoCpu,
    NoTime,
    BackInTime,
    FoldedCpu,
}

impl Oddity {
    /// Its JSON key, and its explanation.
    pub(super) fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::NullFree => ("null_frees", "frees of null: skipped"),
            Self::UnmatchedFree => {
                ("unmatched_frees", "frees of objects with no allocation in the trace: skipped")
            }
            Self::ReusedAddress => {
                ("reused_addresses", "addresses handed out again with no free logged: freed first")
            }
            Self::UnmatchedPageFree => {
                ("unmatched_page_frees", "frees of pages with no allocation in the trace: skipped")
            }
            Self::ReusedFrame => {
                ("reused_frames", "frames handed out again with no free logged: freed first")
            }
            Self::ZeroSize => {
                ("zero_size_allocs", "allocations of zero bytes: counted, but given nothing")
            }
            Self::FailedInLinux => ("failed_allocs", "allocations that failed in Linux: skipped"),
            Self::Refused => (
                "refused_allocs",
                "allocations too large for the simulated machine: counted, but skipped",
            ),
            Self::Lost => ("lost_events", "events that the recording lost"),
            Self::Unreadable => {
                ("unreadable_events", "events without a readable address or size: skipped")
            }
            Self::HiddenPointer => (
                "hidden_pointers",
                "events whose address is `(____ptrval____)`, as just after boot: skipped",
            ),
            Self::OtherLine => ("other_lines", "other events and lines: skipped"),
            Self::NoCpu => ("events_without_cpu", "events that name no CPU: run on CPU 0"),
            Self::NoTime => {
                ("events_without_time", "events with no time in seconds: no time passes for them")
            }
            Self::BackInTime => (
                "steps_back_in_time",
                "steps back in time, as between two traces: replayed in the file's order",
            ),
            Self::FoldedCpu => {
                ("folded_events", "events of further CPUs: run on the simulated ones (see --cpus)")
            }
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Sightings {
    pub(super) count: u64,
    pub(super) first_line: u64,
}

#[derive(Default)]
pub(super) struct Tally(BTreeMap<Oddity, Sightings>);

impl Tally {
    pub(super) fn note(&mut self, oddity: Oddity, line: u64, count: u64) {
        if count > 0 {
            let seen = self.0.entry(oddity).or_insert(Sightings { count: 0, first_line: line });
            seen.count = seen.count.saturating_add(count);
        }
    }

    /// Passes an event through, and counts anything else.
    pub(super) fn sift(&mut self, line: &Line, record: Record) -> Option<Event> {
        match record {
            Record::Event(event) => return Some(event),
            Record::Heading { lost, .. } | Record::Lost(lost) => {
                self.note(Oddity::Lost, line.number, lost)
            }
            Record::Unreadable => self.note(Oddity::Unreadable, line.number, 1),
            Record::HiddenPointer => self.note(Oddity::HiddenPointer, line.number, 1),
            Record::Other => self.note(Oddity::OtherLine, line.number, 1),
            Record::Blank => {}
        }
        None
    }

    /// The likeliest reason for a file to have given no allocation.
    pub(super) fn why_nothing_was_allocated(&self) -> String {
        let only_frees = "the trace frees memory but allocates none; record the other events too";
        let causes = [
            (
                Oddity::HiddenPointer,
                "the addresses are `(____ptrval____)`, because Linux had no random numbers yet to \
                 hash them with; record again later, or boot with `no_hash_pointers`",
            ),
            (
                Oddity::Unreadable,
                "an event lacks its address or size, and no allocation can be read",
            ),
            (Oddity::FailedInLinux, "every allocation has a null address: it failed, or is hidden"),
            (Oddity::UnmatchedFree, only_frees),
            (Oddity::UnmatchedPageFree, only_frees),
            (Oddity::NullFree, only_frees),
        ];
        let explain =
            |(oddity, cause)| Some(format!("line {}: {cause}", self.0.get(&oddity)?.first_line));
        causes.into_iter().find_map(explain).unwrap_or_else(|| {
            "this is neither a kmem trace with allocations in it nor a /proc/slabinfo dump. A trace \
             is the text of ftrace, `trace-cmd report` or `perf script`; a dump is that of \
             `sudo cat /proc/slabinfo` or `sudo slabtop -o`"
                .into()
        })
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Oddity, Sightings)> {
        self.0.iter().map(|(&oddity, &seen)| (oddity, seen))
    }
}
