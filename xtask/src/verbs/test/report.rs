//! Test results, and printing them as `cargo test` does.

use std::fmt;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, ensure};

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Passed,
    /// With the reason.
    Skipped(String),
    /// With the reason.
    Failed(String),
    /// The kernel announced it, and ended before its turn.
    NeverReached,
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Passed => write!(f, "ok"),
            Self::Skipped(reason) if reason.is_empty() => write!(f, "ignored"),
            Self::Skipped(reason) => write!(f, "ignored, {reason}"),
            Self::Failed(_) => write!(f, "FAILED"),
            Self::NeverReached => write!(f, "never reached"),
        }
    }
}

/// What a case printed. It is cut in the middle if it grows too long.
#[derive(Clone, Default)]
pub struct Log(String);

impl Log {
    const MOST_BYTES: usize = 1 << 18;

    pub fn push(&mut self, line: &str) {
        let Self(log) = self;
        log.extend([line, "\n"]);
        if log.len() > Self::MOST_BYTES {
            let kept = Self::MOST_BYTES / 4;
            let middle = log.floor_char_boundary(kept)..log.floor_char_boundary(log.len() - kept);
            log.replace_range(middle, "\n(output cut)\n");
        }
    }

    pub fn text(&self) -> &str {
        &self.0
    }
}

pub struct CaseResult {
    pub name: String,
    pub outcome: Outcome,
    pub log: Log,
    pub time: Duration,
}

impl CaseResult {
    pub fn new(name: &str, outcome: Outcome) -> Self {
        Self { name: name.to_owned(), outcome, log: Log::default(), time: Duration::ZERO }
    }

    pub fn failure(&self) -> Option<&str> {
        match &self.outcome {
            Outcome::Failed(reason) => Some(reason),
            _ => None,
        }
    }
}

/// How many cases ended each way.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub passed: usize,
    pub failed: usize,
    pub skipped: usize,
}

impl Counts {
    pub fn of<'a>(cases: impl IntoIterator<Item = &'a CaseResult>) -> Self {
        let mut counts = Self::default();
        for case in cases {
            match case.outcome {
                Outcome::Passed => counts.passed += 1,
                Outcome::Failed(_) => counts.failed += 1,
                Outcome::Skipped(_) | Outcome::NeverReached => counts.skipped += 1,
            }
        }
        counts
    }

    pub fn total(self) -> usize {
        self.passed + self.failed + self.skipped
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
        let Counts { passed, failed, skipped } = Counts::of(&self.cases);
        if failed > 0 {
            writeln!(out, "\nfailures:")?;
        }
        for case in &self.cases {
            if let Some(reason) = case.failure() {
                writeln!(
                    out,
                    "\n---- {}: {reason} ----\n{}",
                    case.name,
                    case.log.text().trim_end()
                )?;
            }
        }
        writeln!(
            out,
            "\ntest result: {}. {passed} passed; {failed} failed; {skipped} ignored; 0 measured; \
             {filtered_out} filtered out; finished in {:.2}s\n",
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
            let unreached = suite.cases.iter().filter(|case| case.outcome == Outcome::NeverReached);
            if let count @ 1.. = unreached.count() {
                writeln!(out, "{count} never reached [{}], counted as skipped", suite.name)?;
            }
        }
        let counts = self.counts();
        writeln!(
            out,
            "{} passed, {} failed, {} skipped",
            counts.passed, counts.failed, counts.skipped
        )?;
        ensure!(counts.failed == 0, "{} of {} tests failed", counts.failed, counts.total());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_keeps_its_first_and_last_lines() {
        let mut log = Log::default();
        (0..100_000).for_each(|line| log.push(&format!("línea {line}")));
        let text = log.text();
        assert!(text.len() <= Log::MOST_BYTES);
        assert!(text.starts_with("línea 0\n") && text.ends_with("línea 99999\n"));
    }
}
