//! Following a kernel that runs its cases by itself, and tells of them in its own way.
//!
//! Every kernel is taken for one of these until it sends a control line. Such a kernel cannot be
//! asked for a list, told which cases to run, or restarted after the one that crashed.

use std::io::{self, Write};

use anyhow::{Result, ensure};

use super::formats::Transcript;
use super::report::{CaseResult, Outcome};
use super::selection::Selection;
use crate::base::status;

const NO_LIST: &str = "this kernel starts its cases unasked, so it cannot list them, and was stopped. \
                       One that uses quarry-harness can";

pub struct Follower<'a> {
    selection: &'a Selection,
    transcript: Transcript,
    /// How many results have been printed or passed over.
    shown: usize,
    has_spoken: bool,
}

impl<'a> Follower<'a> {
    pub fn new(selection: &'a Selection) -> Self {
        Self { selection, transcript: Transcript::default(), shown: 0, has_spoken: false }
    }

    /// Takes a line, and returns whether the time limit should start again: it does for the
    /// kernel's first words, and for each case.
    pub fn hear(&mut self, line: &str) -> Result<bool> {
        let before = (self.has_spoken, self.transcript.last_step());
        self.has_spoken |= !line.trim().is_empty();
        self.transcript.read(line);
        if self.transcript.has_plan() {
            ensure!(!self.selection.list, NO_LIST);
            self.show(&self.transcript.settled()[self.shown..])?;
            self.shown = self.transcript.settled().len();
        }
        Ok(before != (self.has_spoken, self.transcript.last_step()))
    }

    /// The selected results, and how many others there were. `trouble` is what was wrong with
    /// the way that the kernel ended.
    pub fn finish(mut self, trouble: Option<&str>) -> Result<(Vec<CaseResult>, usize)> {
        ensure!(!self.selection.list || trouble.is_some(), NO_LIST);
        let mut results = std::mem::take(&mut self.transcript).finish(trouble);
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
