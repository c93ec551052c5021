//! The Test Anything Protocol, and KTAP, its dialect in Linux.
//!
//! ```text
//! KTAP version 1
//! 1..1
//!     # Subtest: list
//!     1..2
//!     ok 1 push
//!     ok 2 pop # SKIP no memory
//! ok 1 list
//! ```
//!
//! That is two cases, `list::push` and `list::pop`. A case is named only when it ends, so one
//! that hangs is known by its number and by the case before it.

use super::Book;
use crate::verbs::test::report::Outcome;

/// The suites that have started and not ended, outermost first.
#[derive(Default)]
pub struct Tap {
    open: Vec<Suite>,
    /// A name that was given ahead of its suite's indented lines.
    next_name: Option<String>,
}

#[derive(Default)]
struct Suite {
    indent: usize,
    name: Option<String>,
    planned: Option<usize>,
    ended: usize,
    last_ended: Option<String>,
    /// Where its cases start among the results.
    first: usize,
}

const CUT_SHORT: &str = "its suite ended without it";

impl Tap {
    /// Returns whether the line was TAP.
    pub fn read(&mut self, line: &str, book: &mut Book) -> bool {
        let text = line.trim();
        let indent = line.len() - line.trim_start().len();
        let count = text.strip_prefix("1..").and_then(|rest| rest.split(' ').next()?.parse().ok());
        if text.trim_start_matches('K').starts_with("TAP version ") {
            if self.open.last().is_some_and(|last| last.indent >= indent && last.ended > 0) {
                self.close_from(indent, CUT_SHORT, book);
            }
            self.enter(indent, book);
        } else if let Some(count) = count {
            self.enter(indent, book).planned = Some(count);
            book.note_plan();
        } else if let Some((name, outcome)) = result(text, !self.open.is_empty()) {
            self.end_case(indent, name, outcome, book);
        } else if let Some(name) = text.strip_prefix("# Subtest:").filter(|_| !self.open.is_empty())
        {
            let (suite, name) = (self.enter(indent, book), Some(name.trim().to_owned()));
            let is_new = suite.name.is_none() && suite.planned.is_none() && suite.ended == 0;
            match &mut self.open[..] {
                [_, .., inner] if is_new => inner.name = name,
                _ => self.next_name = name,
            }
        } else if text.starts_with("Bail out!") && !self.open.is_empty() {
            let before = book.results.len();
            self.close_from(0, text, book);
            if book.results.len() == before {
                book.record("bail out", Outcome::Failed(text.to_owned()));
            }
        } else {
            return text.starts_with('#') && !self.open.is_empty();
        }
        true
    }

    /// The first result that will yet get a suite's name in front of its own.
    pub fn first_open(&self) -> Option<usize> {
        self.open.get(1).map(|suite| suite.first)
    }

    /// The suite that a line at `indent` belongs to.
    fn enter(&mut self, indent: usize, book: &Book) -> &mut Suite {
        if self.open.last().is_none_or(|last| last.indent < indent) {
            let (name, first) = (self.next_name.take(), book.results.len());
            self.open.push(Suite { indent, name, first, ..Suite::default() });
        }
        self.open.last_mut().expect("there is one by now")
    }

    fn end_case(&mut self, indent: usize, name: &str, outcome: Outcome, book: &mut Book) {
        let inner = self.open.iter_mut().find(|suite| suite.indent > indent);
        let first = inner.map_or(book.results.len(), |inner| {
            inner.name.get_or_insert(name.to_owned());
            inner.first
        });
        self.close_from(indent + 1, CUT_SHORT, book);
        // The line of a suite only sums up its cases, unless it has a failure of its own to tell.
        let inner = &book.results[first..];
        let is_news = matches!(outcome, Outcome::Failed(_))
            && inner.iter().all(|case| case.failure().is_none());
        let is_case = inner.is_empty() || is_news;

        self.next_name = None;
        let suite = self.enter(indent, book);
        suite.ended += 1;
        let name = if name.is_empty() { format!("case {}", suite.ended) } else { name.to_owned() };
        if is_case {
            book.record(&name, outcome);
        }
        suite.last_ended = Some(name);
    }

    /// Ends every suite from `indent` inwards. `trouble` is laid to the first case that is missing.
    fn close_from(&mut self, indent: usize, trouble: &str, book: &mut Book) {
        let mut is_blamed = false;
        while let Some(suite) = self.open.pop_if(|suite| suite.indent >= indent) {
            let (next, planned) = (suite.ended + 1, suite.planned.unwrap_or(0));
            // Only the line that sums it up ends an inner suite that has no count.
            let is_open_ended =
                suite.planned.is_none() && trouble != CUT_SHORT && !self.open.is_empty();
            if !is_blamed && (next <= planned || is_open_ended) {
                let after = suite.last_ended.map(|last| format!(" (after {last})"));
                book.record(
                    &format!("case {next}{}", after.unwrap_or_default()),
                    Outcome::Failed(trouble.to_owned()),
                );
                is_blamed = true;
            }
            book.never_reached(next + 1..=planned);
            if let Some(outer) = self.open.last() {
                let name = suite.name.unwrap_or(format!("suite {}", outer.ended + 1));
                for case in &mut book.results[suite.first..] {
                    case.name = format!("{name}::{}", case.name);
                }
            }
        }
    }

    pub fn finish(mut self, trouble: Option<&str>, book: &mut Book) {
        self.close_from(0, trouble.unwrap_or("the guest exited early"), book);
    }
}

/// Reads `not ok 3 - name # DIRECTIVE reason`. Until TAP has begun, it must be the first case.
fn result(text: &str, has_begun: bool) -> Option<(&str, Outcome)> {
    let (is_ok, text) = text.strip_prefix("not ").map_or((true, text), |rest| (false, rest));
    let rest = text
        .strip_prefix("ok")
        .filter(|rest| rest.is_empty() || rest.starts_with(' '))?
        .trim_start();
    let (first_word, after) = rest.split_once(' ').unwrap_or((rest, ""));
    let number = first_word.parse::<u64>().ok();
    if !has_begun && number != Some(1) {
        return None;
    }
    let rest = if number.is_some() { after } else { rest };
    let (name, comment) = rest
        .split_once(" # ")
        .or(rest.strip_prefix("# ").map(|all| ("", all)))
        .unwrap_or((rest, ""));
    let (directive, reason) = comment.split_once(' ').unwrap_or((comment, ""));
    let outcome = match &*directive.to_lowercase() {
        skip if skip.starts_with("skip") => Outcome::Skipped(reason.to_owned()),
        "todo" | "xfail" if !is_ok => Outcome::Skipped(comment.to_owned()),
        "timeout" | "error" => Outcome::Failed(comment.to_owned()),
        _ if is_ok => Outcome::Passed,
        _ => Outcome::Failed("failed".into()),
    };
    Some((name.trim_start_matches("- ").trim(), outcome))
}
