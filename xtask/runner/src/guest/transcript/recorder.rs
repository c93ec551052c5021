//! Turning the evidence gathered since the last case into the next case's result.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::time::Instant;

use crate::guest::results::{CaseResult, Log, MOST_CASES, Results};
use crate::guest::verdict::{End, Evidence, Expected, Outcome, judge};

/// No more than this many cases of one plan are listed as never reached.
pub const MOST_UNREACHED: usize = 10_000;

#[derive(Default)]
pub struct Recorder {
    pub results: Results,
    /// What has been printed since the last result.
    pub log: Log,
    pub evidence: Evidence,
    /// How the guest ended, once it has.
    pub end: End,
    pub largest_plan: Option<usize>,
    pub last_progress: Option<Instant>,
    /// When the last plan or result came. A case starts then, but its name may arrive only with
    /// its result.
    case_started: Option<Instant>,
    /// The hash of the name and number of each case so far.
    seen: HashSet<u64>,
    hasher: RandomState,
}

impl Recorder {
    pub fn note_plan(&mut self, count: usize) {
        self.case_started = Some(Instant::now());
        self.last_progress = self.last_progress.or(self.case_started);
        self.largest_plan = self.largest_plan.max(Some(count));
    }

    /// Notes that case `number` of its plan has ended. In a kernel that restarts its tests, the
    /// same case ends again, and that is no progress.
    pub fn note_progress(&mut self, name: &str, number: usize) {
        if self.seen.len() < MOST_CASES && self.seen.insert(self.hasher.hash_one((name, number))) {
            self.last_progress = Some(Instant::now());
        }
    }

    /// Adds a case for which the guest printed `result`.
    pub fn record(&mut self, name: &str, result: Outcome) {
        self.evidence.result = Some(result);
        self.add(name, judge(&self.evidence, &End::Continued, Expected::Result));
    }

    /// Adds a case that stands for a result which is missing or out of place, as `reason` says.
    pub fn record_broken_plan(&mut self, name: &str, reason: &str) {
        self.evidence.broken_plan = Some(reason.to_owned());
        self.add(name, judge(&self.evidence, &self.end, Expected::Result));
    }

    /// Such cases have numbers but no names, since a name is printed only when its case runs.
    pub fn record_never_reached(&mut self, numbers: impl Iterator<Item = usize>) {
        let room = MOST_CASES.saturating_sub(self.results.len());
        for number in numbers.take(MOST_UNREACHED.min(room)) {
            self.results.push(CaseResult::new(&format!("case {number}"), Outcome::NeverReached));
        }
    }

    /// Whether the way in which the guest ended is a failure, whatever its results were.
    pub fn has_ended_badly(&self) -> bool {
        matches!(judge(&self.evidence, &self.end, Expected::Boot), Outcome::Failed(_))
    }

    fn add(&mut self, name: &str, outcome: Outcome) {
        let time = self.case_started.replace(Instant::now()).map(|at| at.elapsed());
        let (log, time) = (std::mem::take(&mut self.log), time.unwrap_or_default());
        self.results.push(CaseResult { log, time, ..CaseResult::new(name, outcome) });
        // A panic message is kept, since it also bears on a later power-off.
        self.evidence = Evidence { panic: self.evidence.panic.take(), ..Evidence::default() };
    }

    /// Judges what followed the last case, unless a case has already failed the run.
    pub fn finish(mut self, result: Option<Outcome>, expected: Expected) -> Results {
        self.evidence.result = result;
        let outcome = judge(&self.evidence, &self.end, expected);
        let has_failed = matches!(outcome, Outcome::Failed(_));
        let is_alone = self.results.is_empty();
        if has_failed && self.results.first_failure().is_none()
            || is_alone && self.largest_plan.is_none()
        {
            if expected == Expected::Boot && is_alone && self.log.text().trim().is_empty() {
                self.log
                    .push("(nothing came from the serial port; `run --display` shows the screen)");
            }
            self.add(if is_alone { "boot" } else { "exit" }, outcome);
        }
        self.results
    }
}
