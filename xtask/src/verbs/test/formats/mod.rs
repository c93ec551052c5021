//! Reading test cases out of what a program prints, when it takes no orders from us.
//!
//! [`dots`] reads the formats of blog_os and libtest, and [`tap`] that of Linux's KUnit. Both
//! are given every line, and add to one list of results.

mod dots;
mod tap;

use std::time::Instant;

use super::report::{CaseResult, Log, Outcome};
use dots::Dots;
use tap::Tap;

/// No more than this many cases that were announced and never reached are listed.
const MOST_UNREACHED: usize = 10_000;

/// Everything that has been printed so far, as cases.
#[derive(Default)]
pub struct Transcript {
    book: Book,
    dots: Dots,
    tap: Tap,
}

/// The results, and what has been printed since the last.
#[derive(Default)]
struct Book {
    results: Vec<CaseResult>,
    log: Log,
    /// When the last count or verdict came. A case starts then, but its name arrives with the end
    /// of the line, which may be its own verdict.
    last_step: Option<Instant>,
    /// Whether a number of cases has been announced.
    has_plan: bool,
}

impl Book {
    fn note_plan(&mut self) {
        (self.has_plan, self.last_step) = (true, Some(Instant::now()));
    }

    fn record(&mut self, name: &str, outcome: Outcome) {
        let time =
            self.last_step.replace(Instant::now()).map(|at| at.elapsed()).unwrap_or_default();
        let log = std::mem::take(&mut self.log);
        self.results.push(CaseResult { log, time, ..CaseResult::new(name, outcome) });
    }

    /// Such cases have numbers but no names, since a name is printed only when its case runs.
    fn never_reached(&mut self, numbers: impl Iterator<Item = usize>) {
        let unreached = |number| CaseResult::new(&format!("case {number}"), Outcome::NeverReached);
        self.results.extend(numbers.take(MOST_UNREACHED).map(unreached));
    }
}

impl Transcript {
    pub fn read(&mut self, line: &str) {
        self.book.log.push(line);
        let text = without_prefix(line);
        if !self.tap.read(text, &mut self.book) {
            self.dots.read(text, &mut self.book);
        }
    }

    /// The results so far whose names are final.
    pub fn settled(&self) -> &[CaseResult] {
        &self.book.results[..self.tap.first_open().unwrap_or(self.book.results.len())]
    }

    /// When the program last showed that it was getting on with its cases.
    pub fn last_step(&self) -> Option<Instant> {
        self.book.last_step
    }

    pub fn has_plan(&self) -> bool {
        self.book.has_plan
    }

    /// All the results, now that the program has ended. If it did not end well, `trouble` says
    /// how, and is laid to the case that was running.
    pub fn finish(self, trouble: Option<&str>) -> Vec<CaseResult> {
        let Self { mut book, dots, tap } = self;
        dots.finish(trouble, &mut book);
        tap.finish(trouble, &mut book);
        let has_failure = book.results.iter().any(|case| case.failure().is_some());
        let name = if book.results.is_empty() { "boot" } else { "exit" };
        match trouble {
            Some(trouble) if book.results.is_empty() && book.log.text().trim().is_empty() => {
                book.log
                    .push("(nothing came from the serial port; `run --display` shows the screen)");
                book.record(name, Outcome::Failed(trouble.to_owned()));
            }
            Some(trouble) if !has_failure => book.record(name, Outcome::Failed(trouble.to_owned())),
            // A kernel that names no cases is one case, judged by its exit.
            None if book.results.is_empty() && !book.has_plan => book.record(name, Outcome::Passed),
            _ => {}
        }
        book.results
    }
}

/// Takes off what loggers put in front, such as `<6>[    1.25][ T1] ` or `[INFO] `.
fn without_prefix(line: &str) -> &str {
    let mut rest = line;
    while let Some((tag, after)) =
        rest.strip_prefix(['[', '<']).and_then(|tag| tag.split_once([']', '>']))
    {
        let is_level = ["info", "debug", "trace", "warn", "error", "kernel"]
            .contains(&&*tag.trim().to_lowercase());
        if !is_level && !tag.contains(|c: char| c.is_ascii_digit()) || tag.contains('<') {
            break;
        }
        // One space belongs to the prefix. Any more are KTAP's indentation.
        rest = after.strip_prefix(' ').unwrap_or(after);
    }
    rest
}

#[cfg(test)]
mod tests;
