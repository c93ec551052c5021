//! Test results, and printing them as `cargo test` does.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::guest::{CaseResult, Outcome};

/// How many cases ended each way.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub passed: usize,
    pub failed: usize,
    pub skipped: usize,
    pub never_reached: usize,
}

impl Counts {
    pub fn of<'a>(cases: impl IntoIterator<Item = &'a CaseResult>) -> Self {
        let mut counts = Self::default();
        for case in cases {
            match case.outcome {
                Outcome::Passed => counts.passed += 1,
                Outcome::Failed(_) => counts.failed += 1,
                Outcome::Skipped(_) => counts.skipped += 1,
                Outcome::NeverReached => counts.never_reached += 1,
            }
        }
        counts
    }

    pub fn total(self) -> usize {
        self.passed + self.failed + self.skipped + self.never_reached
    }
}

/// The results of one run of cargo, or of one machine shape.
#[derive(Default)]
pub struct Suite {
    pub name: String,
    pub cases: Vec<CaseResult>,
    pub time: Duration,
}

impl Suite {
    /// Prints each failure with its log, then the totals.
    pub fn print_ending(&self, filtered_out: usize) -> io::Result<()> {
        let mut out = io::stdout().lock();
        let Counts { passed, failed, skipped, never_reached } = Counts::of(&self.cases);
        let unreached = if never_reached > 0 {
            format!("{never_reached} never reached; ")
        } else {
            String::new()
        };
        if failed > 0 {
            writeln!(out, "\nfailures:")?;
        }
        for case in &self.cases {
            if let Some(reason) = case.failure() {
                writeln!(
                    out,
                    "\n---- {}: {reason} ----\n{}",
                    case.name,
                    case.log.text().trim_start_matches('\n').trim_end()
                )?;
            }
        }
        writeln!(
            out,
            "\ntest result: {}. {passed} passed; {failed} failed; {skipped} ignored; 0 measured; \
             {filtered_out} filtered out; {unreached}finished in {:.2}s\n",
            if failed == 0 { "ok" } else { "FAILED" },
            self.time.as_secs_f64(),
        )
    }
}

/// The results of a whole `cargo xtask test`.
#[derive(Default)]
pub struct Report {
    pub suites: Vec<Suite>,
}

impl Report {
    pub fn add(&mut self, suite: Suite) {
        self.suites.push(suite);
    }

    pub fn counts(&self) -> Counts {
        Counts::of(self.suites.iter().flat_map(|suite| &suite.cases))
    }

    /// A listing has no results, unless something went wrong in making it.
    pub fn check_listing(&self) -> Result<()> {
        ensure!(self.counts().failed == 0, "the tests could not be listed");
        Ok(())
    }

    /// Names the failures and prints the grand total. An error unless all went well.
    pub fn conclude(&self) -> Result<()> {
        let mut out = io::stdout().lock();
        for suite in &self.suites {
            for case in &suite.cases {
                if let Some(reason) = case.failure() {
                    writeln!(out, "FAILED {} [{}]: {reason}", case.name, suite.name)?;
                }
            }
            if let count @ 1.. = Counts::of(&suite.cases).never_reached {
                writeln!(out, "{count} never reached [{}], counted as skipped", suite.name)?;
            }
        }
        let counts = self.counts();
        writeln!(
            out,
            "{} passed, {} failed, {} skipped",
            counts.passed,
            counts.failed,
            counts.skipped + counts.never_reached
        )?;
        ensure!(counts.failed == 0, "{} of {} tests failed", counts.failed, counts.total());
        Ok(())
    }
}
