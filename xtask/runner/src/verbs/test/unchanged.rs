//! Following a kernel that runs its cases by itself, and tells of them in its own way.
//!
//! Every kernel is taken for one of these until it sends a control line. Such a kernel cannot be
//! asked for a list, told which cases to run, or restarted after the one that crashed.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::selection::Selection;
use crate::base::status;
use crate::guest::{CaseResult, Deadline, MOST_CASES, Outcome, Results, Transcript};

/// The whole boot may take the limit of one case for each case in its largest plan, and this many
/// more. That ends a kernel that makes up new cases for ever.
const SPARE_LIMITS: u32 = 20;

pub struct Follower<'a> {
    selection: &'a Selection,
    /// How many results have been printed or passed over.
    shown: usize,
    /// When the kernel first printed something.
    first_words: Option<Instant>,
}

impl<'a> Follower<'a> {
    pub fn new(selection: &'a Selection) -> Self {
        Self { selection, shown: 0, first_words: None }
    }

    /// Shows the results that `line` has added to `transcript`, and returns the deadline once the
    /// kernel has spoken. The `limit` starts with its first words, and again with each new case.
    pub fn hear(
        &mut self,
        line: &str,
        transcript: &Transcript,
        limit: Duration,
    ) -> Result<Option<Deadline>> {
        if transcript.has_plan() {
            if self.selection.list {
                // The kernel has started its cases unasked, which is all that a listing needs to know.
                return Ok(Some(Deadline::after(Duration::ZERO)));
            }
            let new = transcript.settled().get(self.shown..).unwrap_or_default();
            self.show(new)?;
            self.shown += new.len();
        }
        if !line.trim().is_empty() {
            self.first_words.get_or_insert_with(Instant::now);
        }
        Ok(self.first_words.map(|first| {
            let planned = transcript.largest_plan().min(MOST_CASES) as u32;
            let whole_boot = Deadline::since(first, limit.saturating_mul(planned + SPARE_LIMITS));
            Deadline::since(transcript.last_progress().unwrap_or(first), limit).min(whole_boot)
        }))
    }

    /// The selected results, and how many others there were.
    pub fn finish(self, results: Results) -> Result<(Vec<CaseResult>, usize)> {
        let mut results = results.into_vec();
        self.show(&results[self.shown..])?;
        let all = results.len();
        results.retain(|case| self.is_shown(case));
        if !self.selection.is_everything() && all > 0 {
            status(
                "Note",
                "this kernel runs all its cases; filters only hide those that did not fail",
            );
        }
        let hidden = all - results.len();
        Ok((results, hidden))
    }

    fn is_shown(&self, case: &CaseResult) -> bool {
        self.selection.includes(&case.name)
            || matches!(case.outcome, Outcome::Failed(_) | Outcome::NeverReached)
    }

    fn show(&self, results: &[CaseResult]) -> io::Result<()> {
        let mut shown = results.iter().filter(|case| self.is_shown(case));
        shown.try_for_each(|case| writeln!(io::stdout(), "test {} ... {}", case.name, case.outcome))
    }
}
