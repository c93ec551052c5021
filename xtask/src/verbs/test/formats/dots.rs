//! Cases printed as a name, dots and then a verdict.
//!
//! ```text
//! Running 2 tests              running 2 tests
//! heap::boxes...  [ok]         test heap::boxes ... ok
//! heap::vectors... [failed]    test heap::vectors ... FAILED
//! ```
//!
//! Whatever the case prints comes between the dots and the verdict. A boot log's "Loading..."
//! looks much the same, so a start that has no other sign of being a case is only a guess,
//! which a verdict confirms.

use super::Book;
use crate::verbs::test::report::Outcome;

#[derive(Default)]
pub struct Dots {
    /// How many cases have been announced, and how many of those have ended.
    planned: usize,
    ended: usize,
    running: Option<Start>,
    /// The failed case that lines now belong to, as an index of the results.
    explaining: Option<usize>,
    /// Whether we are in the logs that libtest prints last, which may quote anything.
    in_logs: bool,
}

struct Start {
    name: String,
    is_guess: bool,
}

impl Dots {
    pub fn read(&mut self, line: &str, book: &mut Book) {
        let text = line.trim();
        if text == "failures:" || text == "successes:" || text.starts_with("test result: ") {
            (self.in_logs, self.explaining) = (text.ends_with(':'), None);
        } else if self.in_logs {
            match text.strip_prefix("---- ").and_then(|rest| rest.strip_suffix(" stdout ----")) {
                Some(name) => {
                    self.explaining = book.results.iter().rposition(|case| case.name == name)
                }
                None => self.explain(line, book),
            }
        } else if let Some(count) = plan(text).filter(|_| !self.is_sure()) {
            (self.planned, self.running, self.explaining) =
                (self.planned.saturating_add(count), None, None);
            book.note_plan();
        } else if let Some((start, rest)) = self.start(line) {
            if self.is_sure() {
                // libtest's `ok` may follow output that has no line end.
                let mut printed = book.log.text().lines().rev().skip(1);
                let passed = printed.next().is_some_and(|last| last.ends_with("ok"));
                self.end(
                    if passed {
                        Outcome::Passed
                    } else {
                        Outcome::Failed("gave no verdict".into())
                    },
                    book,
                );
            }
            (self.running, self.explaining) = (Some(start), None);
            if let Some(outcome) = verdict(rest) {
                self.end(outcome, book);
            }
        } else if let Some(outcome) = verdict(text)
            .filter(|_| self.is_sure() || self.running.is_some() && self.planned > self.ended)
        {
            self.end(outcome, book);
        } else {
            self.explain(line, book);
        }
    }

    fn is_sure(&self) -> bool {
        self.running.as_ref().is_some_and(|start| !start.is_guess)
    }

    /// The case that `line` starts, and what follows its dots.
    fn start<'a>(&self, line: &'a str) -> Option<(Start, &'a str)> {
        let (before, rest) = line.trim_start().split_once("...")?;
        let rest = rest.trim_start_matches('.');
        let libtest = before.strip_prefix("test ").and_then(|name| name.strip_suffix(' '));
        let name = libtest.unwrap_or(before).trim_end_matches(" - should panic").trim();
        let numbered = name.split_once(". ").filter(|(number, _)| number.parse::<u32>().is_ok());
        let name = numbered.map_or(name, |(_, name)| name);

        let (is_expected, is_word) = (self.planned > self.ended, !name.contains(' '));
        let is_marked = libtest.is_some() || rest.starts_with('\t');
        let is_guess = !(is_marked && (is_expected || is_word));
        let may_guess = !self.is_sure() && (is_expected || is_word && name.contains([':', '_']));
        (!name.is_empty() && (!is_guess || may_guess))
            .then(|| (Start { name: name.to_owned(), is_guess }, rest))
    }

    fn end(&mut self, outcome: Outcome, book: &mut Book) {
        let Some(start) = self.running.take() else { return };
        // blog_os prints the panic after the verdict.
        self.explaining = matches!(outcome, Outcome::Failed(_)).then_some(book.results.len());
        self.ended += usize::from(self.ended < self.planned);
        book.record(&start.name, outcome);
    }

    fn explain(&self, line: &str, book: &mut Book) {
        if let Some(index) = self.explaining {
            book.results[index].log.push(line);
        }
    }

    pub fn finish(mut self, trouble: Option<&str>, book: &mut Book) {
        let is_expected = self.planned > self.ended;
        let failed = Outcome::Failed(trouble.unwrap_or("the guest exited early").to_owned());
        if self.running.is_some() && (is_expected || trouble.is_some()) {
            self.end(failed, book);
        } else if self.is_sure() {
            // A lone case that is meant to crash may leave the verdict to its exit.
            self.end(Outcome::Passed, book);
        } else if is_expected && book.results.iter().all(|case| case.failure().is_none()) {
            self.running =
                Some(Start { name: format!("case {}", self.ended + 1), is_guess: false });
            self.end(failed, book);
        }
        book.never_reached((self.ended..self.planned).map(|index| index + 1));
    }
}

/// Reads `Running 3 tests`.
fn plan(text: &str) -> Option<usize> {
    let text = text.to_lowercase();
    let (count, rest) = text.split_once("running ")?.1.split_once(' ')?;
    count.parse().ok().filter(|_| rest.starts_with("test"))
}

/// A verdict is all of `text`, or else in brackets at its end. One of failure may also start it.
fn verdict(text: &str) -> Option<Outcome> {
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
