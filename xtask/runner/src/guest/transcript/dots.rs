//! Cases printed as a name, dots and then a result.
//!
//! ```text
//! Running 2 tests              running 2 tests
//! heap::boxes...  [ok]         test heap::boxes ... ok
//! heap::vectors... [failed]    test heap::vectors ... FAILED
//! ```
//!
//! Whatever the case prints comes between the dots and the result. A boot log's "Loading..."
//! looks much the same, so a start that has neither libtest's `test` nor blog_os's tab is only a
//! guess, which a result confirms.

use std::collections::HashMap;

use super::Reading;
use super::recorder::Recorder;
use crate::guest::results::shortened;
use crate::guest::verdict::{EXITED_EARLY, NO_RESULT, Outcome};

#[derive(Default)]
pub struct Dots {
    plan: Plan,
    running: Option<Start>,
    /// Whether a start that was no guess has been seen. A phrase is then no longer a guess.
    has_marked_cases: bool,
    /// Each failed case's index among the results, by name.
    failures: HashMap<String, usize>,
    /// The failed case that lines now belong to, as an index of the results.
    explaining: Option<usize>,
    /// Whether we are in the logs that libtest prints last, which may quote anything.
    in_logs: bool,
}

/// The counts that lines such as `running 3 tests` have announced.
#[derive(Default)]
struct Plan {
    /// The sum of the counts that were followed by cases, and of the latest.
    sum: usize,
    /// A count that was followed at once by another, and so is the total of those after it.
    total: usize,
    /// The latest count, and how many cases have ended since.
    latest: Option<(usize, usize)>,
    ended: usize,
}

impl Plan {
    fn announce(&mut self, count: usize) {
        if let Some((unused, 0)) = self.latest {
            self.total = self.total.max(self.sum);
            self.sum -= unused;
        }
        self.sum = self.sum.saturating_add(count);
        self.latest = Some((count, 0));
    }

    fn planned(&self) -> usize {
        self.sum.max(self.total)
    }

    fn expects_more(&self) -> bool {
        self.ended < self.planned()
    }

    /// Counts `cases` as ended, and returns the number of the last within the latest count.
    fn end(&mut self, cases: usize) -> usize {
        self.ended = self.ended.saturating_add(cases).min(self.planned());
        self.latest.as_mut().map_or(0, |(count, ended)| {
            *ended = ended.saturating_add(cases).min(*count);
            *ended
        })
    }

    /// cargo-osdk's count includes the cases that its filter leaves out, and libtest's does not.
    fn read_summary(&mut self, summary: &str) {
        let filtered = summary.split(';').find_map(|part| {
            part.trim().trim_end_matches('.').strip_suffix(" filtered out")?.parse::<usize>().ok()
        });
        if let (Some(filtered), Some((count, ended))) = (filtered, self.latest)
            && count - ended == filtered
            && !summary.contains(" measured")
        {
            self.end(filtered);
        }
    }
}

struct Start {
    name: String,
    is_guess: bool,
    should_panic: bool,
    /// The last line that the case has printed, if any.
    last_line: String,
}

impl Dots {
    /// Reads a line without its prefix. A log gets it as `shown`.
    pub fn read(&mut self, line: &str, shown: &str, recorder: &mut Recorder) -> Reading {
        let text = line.trim();
        if let Some(summary) = text.strip_prefix("test result: ") {
            self.end_before_next(recorder);
            (self.in_logs, self.explaining) = (false, None);
            self.plan.read_summary(summary);
            return Reading::Other;
        } else if text == "failures:" && !self.failures.is_empty() && !self.is_in_case()
            || text == "successes:" && self.has_plan() && !self.plan.expects_more()
        {
            (self.in_logs, self.explaining) = (true, None);
        } else if self.in_logs {
            match text.strip_prefix("---- ").and_then(|rest| rest.strip_suffix(" stdout ----")) {
                Some(name) => self.explaining = self.failures.get(name).copied(),
                None => self.explain(shown, recorder),
            }
        } else if let Some(count) = plan(text).filter(|_| !self.is_in_case()) {
            (self.running, self.explaining) = (None, None);
            self.plan.announce(count);
            recorder.note_plan(count);
        } else if let Some((start, rest)) = self.start(line) {
            self.end_before_next(recorder);
            self.has_marked_cases |= !start.is_guess;
            let is_guess = start.is_guess;
            (self.running, self.explaining) = (Some(start), None);
            match result(rest) {
                Some(outcome) => self.end(outcome, recorder),
                None => {
                    self.note_output(rest);
                    return if is_guess { Reading::Other } else { Reading::CaseOutput };
                }
            }
        } else if let Some(outcome) = result(text)
            .filter(|_| self.is_in_case() || self.running.is_some() && self.plan.expects_more())
        {
            self.end(outcome, recorder);
        } else {
            self.explain(shown, recorder);
            self.note_output(text);
            return if self.is_in_case() { Reading::CaseOutput } else { Reading::Other };
        }
        Reading::Structure
    }

    /// Whether a case has certainly started, and has no result yet.
    pub fn is_in_case(&self) -> bool {
        self.running.as_ref().is_some_and(|start| !start.is_guess)
    }

    pub fn is_between_cases(&self) -> bool {
        self.plan.ended > 0 && self.plan.expects_more()
    }

    pub fn is_quoting(&self) -> bool {
        self.in_logs
    }

    pub fn has_plan(&self) -> bool {
        self.plan.latest.is_some()
    }

    /// Drops a count that no case in this format has followed: the cases came in another.
    pub fn forget_unused_plan(&mut self) {
        if self.plan.ended == 0 {
            (self.plan, self.running) = (Plan::default(), None);
        }
    }

    /// The case that `line` starts, and what follows its dots.
    fn start<'a>(&self, line: &'a str) -> Option<(Start, &'a str)> {
        let (before, rest) = line.trim_start().split_once("...")?;
        let rest = rest.trim_start_matches('.');
        let libtest = before.strip_prefix("test ").and_then(|name| name.strip_suffix(' '));
        let name = libtest.unwrap_or(before).trim_end_matches(" - should panic").trim();
        let numbered = name.split_once(". ").filter(|(number, _)| number.parse::<u32>().is_ok());
        let name = numbered.map_or(name, |(_, name)| name);

        let is_expected = self.plan.expects_more();
        let (is_word, has_result) = (!name.contains(' '), result(rest).is_some());
        let is_path = is_word && name.contains([':', '_']);
        let is_guess = match (libtest, rest.strip_prefix('\t')) {
            (Some(_), _) => !(is_expected || is_word || has_result),
            (None, Some(rest)) => {
                !(is_expected || is_path || is_word && (has_result || rest.is_empty()))
            }
            (None, None) => true,
        };
        let may_guess =
            !self.is_in_case() && (is_word || !self.has_marked_cases) && (is_expected || is_path);
        let should_panic =
            ["should panic", "should_panic"].iter().any(|mark| before.contains(mark));
        let start =
            Start { name: shortened(name), is_guess, should_panic, last_line: String::new() };
        (!name.is_empty() && (!is_guess || may_guess)).then_some((start, rest))
    }

    fn note_output(&mut self, text: &str) {
        if let Some(start) = self.running.as_mut().filter(|_| !text.trim().is_empty()) {
            text.trim().clone_into(&mut start.last_line);
        }
    }

    fn end(&mut self, outcome: Outcome, recorder: &mut Recorder) {
        let Some(start) = self.running.take() else { return };
        if start.should_panic && outcome == Outcome::Passed {
            // The case has claimed its panic, and any report of a memory bug that caused it.
            (recorder.evidence.panic, recorder.evidence.memory_bugs) = (None, 0);
        }
        recorder.record(&start.name, outcome);
        self.note_ended(start.name, recorder);
    }

    /// Ends the running case because the next case or the summary has come.
    fn end_before_next(&mut self, recorder: &mut Recorder) {
        match &self.running {
            // libtest's `ok` follows the case's output, which may have no line end.
            Some(start)
                if !start.is_guess
                    && start.last_line.ends_with("ok")
                    && !start.last_line.ends_with("not ok") =>
            {
                self.end(Outcome::Passed, recorder);
            }
            _ => self.end_without_result(NO_RESULT, recorder),
        }
    }

    /// Ends the case that is certainly running, if there is one.
    fn end_without_result(&mut self, reason: &str, recorder: &mut Recorder) {
        let Some(start) = self.running.take_if(|start| !start.is_guess) else { return };
        recorder.record_broken_plan(&start.name, reason);
        self.note_ended(start.name, recorder);
    }

    fn note_ended(&mut self, name: String, recorder: &mut Recorder) {
        recorder.note_progress(&name, self.plan.end(1));
        let index = recorder.results.len() - 1;
        // blog_os prints the panic after the result, and libtest prints it at the end of the run.
        self.explaining = recorder.results[index].failure().map(|_| index);
        self.failures.extend(self.explaining.map(|index| (name, index)));
    }

    fn explain(&self, line: &str, recorder: &mut Recorder) {
        if let Some(index) = self.explaining {
            recorder.results.explain(index, line);
        }
    }

    pub fn finish(mut self, recorder: &mut Recorder) {
        let is_expected = self.plan.expects_more();
        if let Some(start) = &mut self.running {
            let is_last_line = start.name.contains("::") && start.last_line.is_empty();
            start.is_guess &= !(is_expected || is_last_line || recorder.has_ended_badly());
        } else if is_expected && recorder.results.first_failure().is_none() {
            let name = format!("case {}", self.plan.ended + 1);
            self.running = Some(Start {
                name,
                is_guess: false,
                should_panic: false,
                last_line: String::new(),
            });
        }
        self.end_without_result(EXITED_EARLY, recorder);
        recorder
            .record_never_reached((self.plan.ended..self.plan.planned()).map(|index| index + 1));
    }
}

/// Reads `Running 3 tests`.
fn plan(text: &str) -> Option<usize> {
    let text = text.to_lowercase();
    let (before, after) = text.split_once("running ")?;
    let (count, rest) = after.split_once(' ')?;
    let noun = rest.split(|c: char| !c.is_alphabetic()).next()?;
    let is_plan =
        ["test", "tests"].contains(&noun) && !before.ends_with("not ") && !before.contains("...");
    count.parse().ok().filter(|_| is_plan)
}

/// A result is all of `text`, or else in brackets at its end. One of failure may also start it.
fn result(text: &str) -> Option<Outcome> {
    let text = text.trim();
    let last = text.strip_suffix(']').and_then(|rest| Some(rest.rsplit_once('[')?.1));
    let first = text.strip_prefix('[').and_then(|rest| Some(rest.split_once(']')?.0));
    let failure = first.and_then(word).filter(|outcome| matches!(outcome, Outcome::Failed(_)));
    // What follows in round or angle brackets is the time that it took.
    let timed =
        text.split_once(['(', '<']).map(|(before, _)| before.trim().trim_matches(['[', ']']));
    failure.or_else(|| [Some(text), last, timed].into_iter().flatten().find_map(word))
}

fn word(text: &str) -> Option<Outcome> {
    let (word, reason) = text.split_once(',').unwrap_or((text, ""));
    Some(match &*word.trim().to_lowercase() {
        "ok" | "pass" | "passed" if reason.is_empty() => Outcome::Passed,
        "failed" | "fail" if reason.is_empty() => Outcome::Failed("failed".into()),
        "test did not panic" => Outcome::Failed("did not panic".into()),
        "ignored" | "skip" | "skipped" => Outcome::Skipped(reason.trim().to_owned()),
        _ => return None,
    })
}
