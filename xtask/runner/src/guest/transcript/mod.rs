//! Gathering evidence from what a guest prints, and dividing it into cases.
//!
//! A kernel that takes orders gives each result in a control line. Any other kernel prints its
//! results: [`dots`] reads the formats of blog_os and libtest, and [`tap`] reads TAP and KTAP. While
//! one format has a case or a plan open, lines in the other are only that case's output. [`signs`]
//! finds panics, memory bugs and failures in the lines that are neither results nor quotations.

mod dots;
mod prefix;
mod recorder;
mod signs;
mod tap;

use std::time::Instant;

use super::Control;
use super::results::{CaseResult, Log, MOST_CASES, Results, shortened};
use super::verdict::{EXITED_EARLY, End, Expected, Outcome, Panic};
use dots::Dots;
use prefix::Prefix;
use recorder::Recorder;
use tap::Tap;

/// The evidence of one boot, or of one order to a kernel that takes orders.
#[derive(Default)]
pub struct Transcript {
    recorder: Recorder,
    prefix: Prefix,
    dots: Dots,
    tap: Tap,
    /// Whether control lines give the results, so that printed ones do not count.
    takes_orders: bool,
    /// The result that came in a control line.
    answer: Option<Outcome>,
    /// The first line that reports a failure without being the result of a case.
    stray_failure: Option<String>,
}

/// What a format's reader made of a line.
#[derive(Clone, Copy, PartialEq)]
enum Reading {
    /// It is a plan, a result or a quotation, so whatever else it says is only a mention.
    Structure,
    /// It is the output of a case whose own result is still to come.
    CaseOutput,
    Other,
}

impl Transcript {
    /// Reads a line. The log gets it as `shown`, in which code addresses have been named.
    pub fn read(&mut self, line: &str, shown: &str) {
        self.recorder.log.push(shown);
        let text = self.prefix.strip(line);
        let is_quoted = self.dots.is_quoting() || self.tap.is_quoting(text);
        // A result can end the line, so a report in the line has to be noted before that is read.
        if !is_quoted && !tap::is_result(text) {
            self.note_reports(text);
        }
        if self.takes_orders || self.is_full() {
            return;
        }
        let had_plan = self.has_plan();
        if self.read_results(text, shown) == Reading::Other && signs::is_failure(text) {
            self.stray_failure.get_or_insert_with(|| shortened(text.trim()));
        }
        if !had_plan && self.has_plan() {
            self.forget_boot_log();
        }
    }

    fn note_reports(&mut self, text: &str) {
        let evidence = &mut self.recorder.evidence;
        evidence.memory_bugs += usize::from(signs::is_memory_bug(text));
        if let Some(message) = signs::panic_message(text) {
            let first_line = shortened(text.trim());
            evidence.panic = Some(Panic { first_line, message: message.to_owned() });
        } else if let Some(Panic { message, .. }) = &mut evidence.panic
            && message.len() < Log::MOST_BYTES
            && !signs::is_place(text)
        {
            message.extend(["\n", text]);
        }
    }

    fn read_results(&mut self, text: &str, shown: &str) -> Reading {
        let Self { recorder, dots, tap, .. } = self;
        let before = recorder.results.len();
        if !dots.is_in_case() && tap.read(text, !dots.is_between_cases(), recorder) {
            if recorder.results.len() > before {
                dots.forget_unused_plan();
            }
            return Reading::Structure;
        }
        if tap.is_running() && !dots.is_in_case() {
            return Reading::Other;
        }
        let reading = dots.read(text, shown, recorder);
        if recorder.results.len() > before && dots.has_plan() {
            tap.forget_unused_plan();
        }
        reading
    }

    /// Before the tests begin, a line such as `Probing floppy... [failed]` is not about a test.
    fn forget_boot_log(&mut self) {
        self.stray_failure.take_if(|line| !signs::is_failed_summary(line));
    }

    /// Takes note of a control line.
    pub(super) fn note(&mut self, control: &Control) {
        match control {
            Control::Ready | Control::Case(_) if !self.takes_orders => {
                self.takes_orders = true;
                self.forget_boot_log();
            }
            Control::Failed => self.answer = Some(Outcome::Failed("failed".into())),
            Control::Ok => _ = self.answer.get_or_insert(Outcome::Passed),
            Control::Skipped(why) => _ = self.answer.get_or_insert(Outcome::Skipped(why.clone())),
            Control::Claim(count) => {
                let bugs = &mut self.recorder.evidence.claimed_bugs;
                *bugs = bugs.saturating_add(*count);
            }
            _ => {}
        }
    }

    /// The transcript for the same guest's next step.
    pub(super) fn next(&self) -> Self {
        Self { takes_orders: self.takes_orders, ..Self::default() }
    }

    /// The results so far whose names are final.
    pub fn settled(&self) -> &[CaseResult] {
        let results = &self.recorder.results;
        &results[..self.tap.first_unnamed().unwrap_or(results.len())]
    }

    /// When the first plan or the latest new result came. A result that is repeated is not new.
    pub fn last_progress(&self) -> Option<Instant> {
        self.recorder.last_progress
    }

    pub fn has_plan(&self) -> bool {
        self.recorder.largest_plan.is_some()
    }

    /// The most cases that one plan has announced.
    pub fn largest_plan(&self) -> usize {
        self.recorder.largest_plan.unwrap_or(0)
    }

    /// Whether there are more results than can be kept.
    pub(super) fn is_full(&self) -> bool {
        self.recorder.results.len() > MOST_CASES
    }

    /// All the results. If the guest printed none, there is one for the step itself, called `boot`.
    pub fn finish(self, end: End, expected: Expected) -> Results {
        let end = if self.is_full() { End::Abandoned(too_many_cases()) } else { end };
        let Self { mut recorder, dots, tap, takes_orders, answer, stray_failure, .. } = self;
        recorder.end = end;
        if !takes_orders {
            dots.finish(&mut recorder);
            tap.finish(&mut recorder);
        } else if expected == Expected::Boot && recorder.end != End::Continued {
            recorder.evidence.broken_plan = Some(EXITED_EARLY.to_owned());
        }
        if recorder.end == End::Panicked && recorder.evidence.panic.is_none() {
            // The report is in a form of the kernel's own, so we cannot tell where it begins.
            let message = recorder.log.text().to_owned();
            recorder.evidence.panic = Some(Panic { first_line: String::new(), message });
        }
        let stray =
            stray_failure.map(|line| Outcome::Failed(format!("the guest printed `{line}`")));
        recorder.finish(stray.or(answer), expected)
    }
}

pub fn too_many_cases() -> String {
    format!("the guest has more than {MOST_CASES} cases, which is the most that the runner keeps")
}

#[cfg(test)]
mod tests;
