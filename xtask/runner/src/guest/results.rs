//! The results of a kernel's cases, in a bounded amount of memory.

use std::ops::Deref;
use std::time::Duration;

use super::Outcome;

/// The most cases that one boot may announce or report.
pub const MOST_CASES: usize = 250_000;
/// Longer names and reasons are cut.
const LONGEST_NAME_BYTES: usize = 512;
/// The most that the logs of all of a kernel's failures may hold. Later failures get no log.
const MOST_LOG_BYTES: usize = 16 << 20;

/// What a case printed. It is cut in the middle if it grows too long.
#[derive(Clone, Default)]
pub struct Log(String);

impl Log {
    pub(super) const MOST_BYTES: usize = 1 << 18;

    pub fn push(&mut self, line: &str) {
        let Self(log) = self;
        log.extend([line, "\n"]);
        if log.len() > Self::MOST_BYTES {
            let kept = Self::MOST_BYTES / 4;
            let middle = log.floor_char_boundary(kept)..log.floor_char_boundary(log.len() - kept);
            log.replace_range(middle, "\n(output cut)\n");
            log.shrink_to(Self::MOST_BYTES);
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
        Self { name: shortened(name), outcome, log: Log::default(), time: Duration::ZERO }
    }

    pub fn failure(&self) -> Option<&str> {
        match &self.outcome {
            Outcome::Failed(reason) => Some(reason),
            _ => None,
        }
    }
}

/// A list of results. It keeps only the logs of failures, since no other log is shown.
#[derive(Default)]
pub struct Results {
    cases: Vec<CaseResult>,
    log_bytes: usize,
}

impl Results {
    pub fn push(&mut self, mut case: CaseResult) {
        if let Outcome::Failed(reason) | Outcome::Skipped(reason) = &mut case.outcome {
            *reason = shortened(reason);
        }
        if case.failure().is_none() || self.log_bytes > MOST_LOG_BYTES {
            case.log = Log::default();
        }
        self.log_bytes += case.log.text().len();
        self.cases.push(case);
    }

    /// Adds a line that was printed after the case's result to its log.
    pub(super) fn explain(&mut self, index: usize, line: &str) {
        let log = &mut self.cases[index].log;
        if self.log_bytes <= MOST_LOG_BYTES {
            self.log_bytes -= log.text().len();
            log.push(line);
            self.log_bytes += log.text().len();
        }
    }

    /// Adds the `cause` of the guest's end to the last failure, if that failed for this `reason`.
    /// Returns whether it did.
    pub(super) fn add_cause(&mut self, reason: &str, cause: &str) -> bool {
        match self.cases.iter_mut().rfind(|case| case.failure().is_some()) {
            Some(case) if case.failure() == Some(reason) => {
                case.outcome = Outcome::Failed(shortened(&format!("{reason}: {cause}")));
                true
            }
            _ => false,
        }
    }

    /// Adds the report of a diagnosis to the log of the last failure, however much is logged already.
    pub(super) fn add_report(&mut self, report: &str) {
        if let Some(case) = self.cases.iter_mut().rfind(|case| case.failure().is_some()) {
            case.log.push(report);
        }
    }

    /// Puts `suite::` before the name of each case from `first` on.
    pub(super) fn qualify(&mut self, first: usize, suite: &str) {
        for case in &mut self.cases[first..] {
            case.name = shortened(&format!("{suite}::{}", case.name));
        }
    }

    /// Makes each case from `first` on that reported a failure count as skipped, because its suite is
    /// expected to fail. That does not excuse a report of a memory bug.
    pub(super) fn expect_failures(&mut self, first: usize) {
        for case in &mut self.cases[first..] {
            if case.failure() == Some("failed") && !case.log.text().contains("memory bug:") {
                case.outcome = Outcome::Skipped("its suite is marked TODO".to_owned());
                self.log_bytes -= std::mem::take(&mut case.log).text().len();
            }
        }
    }

    /// The first failure and the case that it belongs to.
    pub fn first_failure(&self) -> Option<(&CaseResult, &str)> {
        self.iter().find_map(|case| Some((case, case.failure()?)))
    }

    pub fn into_vec(self) -> Vec<CaseResult> {
        self.cases
    }
}

impl Deref for Results {
    type Target = [CaseResult];

    fn deref(&self) -> &[CaseResult] {
        &self.cases
    }
}

pub(super) fn shortened(text: &str) -> String {
    text[..text.floor_char_boundary(LONGEST_NAME_BYTES)].to_owned()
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

    #[test]
    fn only_failures_keep_logs_and_those_have_a_limit() {
        let (mut results, log) = (Results::default(), Log("x".repeat(100_000)));
        for outcome in [Outcome::Passed, Outcome::Failed("failed".into())] {
            for _ in 0..500 {
                results
                    .push(CaseResult { log: log.clone(), ..CaseResult::new("a", outcome.clone()) });
            }
        }
        let kept = |cases: &[CaseResult]| cases.iter().map(|case| case.log.0.len()).sum::<usize>();
        assert_eq!((kept(&results[..500]), kept(&results[500..501])), (0, 100_000));
        assert!(kept(&results) <= MOST_LOG_BYTES + 100_000);
    }
}
