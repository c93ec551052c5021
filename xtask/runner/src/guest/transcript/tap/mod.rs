//! The Test Anything Protocol, version 14, and KTAP, its dialect in Linux.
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
//! that hangs is known by its number and by the case before it. kselftest nests a suite by putting
//! `# ` before each of its lines, which is read as very deep indentation.

mod line;

use std::collections::HashSet;

use super::recorder::Recorder;
use crate::guest::results::{MOST_CASES, shortened};
use crate::guest::verdict::{EXITED_EARLY, Outcome};
use line::{COMMENT_DEPTH, Line, TestPoint};

/// A suite nested deeper than this is read as part of the one around it.
const MOST_NESTED: usize = 16;
const CUT_SHORT: &str = "its suite ended without it";

#[derive(Default)]
pub struct Tap {
    /// The suites that have started and not ended, outermost first.
    open: Vec<Suite>,
    /// A name that was given ahead of its suite's indented lines.
    next_name: Option<String>,
    /// Whether the version line was KTAP's, in which every result has a number.
    is_ktap: bool,
    /// The indentation of the last line, if that was a result, which a YAML block may follow.
    after_result: Option<usize>,
    /// The indentation of the YAML block that is being read.
    yaml: Option<usize>,
}

#[derive(Default)]
struct Suite {
    depth: usize,
    name: Option<String>,
    has_version: bool,
    planned: Option<usize>,
    ended: usize,
    /// The numbers that its results have had.
    numbers: HashSet<usize>,
    /// The names in lines such as `ok to go on`, which may be results or part of a log. The numbers
    /// of the other results decide.
    doubtful: Vec<String>,
    /// Whether it has a result that does not merely sum up a nested suite.
    has_case: bool,
    last_ended: Option<String>,
    /// Where its cases start among the results.
    first: usize,
}

impl Suite {
    fn expects_more(&self) -> bool {
        self.planned.is_some_and(|planned| self.ended + self.doubtful.len() < planned)
    }

    /// Whether only the indentation of its results suggests that it is a suite.
    fn is_bare(&self) -> bool {
        !self.has_version && self.planned.is_none() && self.name.is_none()
    }

    /// Counts a result, and returns its name.
    fn count(&mut self, name: &str, recorder: &mut Recorder) -> String {
        self.ended += 1;
        let name = if name.is_empty() { format!("case {}", self.ended) } else { shortened(name) };
        recorder.note_progress(&name, self.ended);
        self.last_ended.insert(name).clone()
    }

    /// Takes the doubtful lines for results if `are_results`, and else drops them.
    fn settle(&mut self, are_results: bool, recorder: &mut Recorder) {
        for name in std::mem::take(&mut self.doubtful).iter().filter(|_| are_results) {
            let name = self.count(name, recorder);
            self.has_case = true;
            recorder.record(&name, Outcome::Passed);
        }
    }
}

/// Whether the line has the form of a numbered result, so that the rest of it is a case's name.
pub fn is_result(text: &str) -> bool {
    matches!(Line::parse(text), (_, Line::Result(TestPoint { number: Some(_), .. })))
}

impl Tap {
    /// Returns whether the line was TAP. Unless `may_start`, only a version line or a failure can
    /// be the first line of TAP.
    pub fn read(&mut self, text: &str, may_start: bool, recorder: &mut Recorder) -> bool {
        if self.read_yaml(text) {
            return true;
        }
        let (depth, line) = Line::parse(text);
        let has_begun = !self.open.is_empty();
        let is_commented = depth >= COMMENT_DEPTH;
        let innermost = self.open.last().map_or(0, |suite| suite.depth);
        match line {
            Line::Other => return false,
            _ if is_commented && !has_begun => return false,
            Line::Plan(_) if !may_start && !has_begun => return false,
            // Behind `# ` these are comments, unless a version or a plan has started a suite there.
            Line::Result(_) | Line::BailOut(_) | Line::Subtest(_)
                if depth / COMMENT_DEPTH > innermost / COMMENT_DEPTH =>
            {
                return false;
            }
            Line::Version { is_ktap } => {
                self.is_ktap = is_ktap;
                self.start_suite(depth, |suite| suite.ended > 0, recorder).has_version = true;
            }
            Line::Plan(count) => {
                let is_used = |suite: &Suite| suite.planned.is_some() && suite.ended > 0;
                let suite = self.start_suite(depth, is_used, recorder);
                suite.planned = suite.planned.max(Some(count));
                recorder.note_plan(count);
            }
            Line::Subtest(name) => self.name_suite(depth, shortened(name), recorder),
            Line::BailOut(text) => {
                let before = recorder.results.len();
                let outer =
                    self.open.iter().filter(|suite| is_commented && suite.depth < depth).count();
                self.close_from(outer, Some(text), recorder);
                if recorder.results[before..].iter().all(|case| case.failure().is_none()) {
                    recorder.record("bail out", Outcome::Failed(text.to_owned()));
                }
            }
            Line::Result(point) => {
                let is_failure = matches!(point.outcome, Outcome::Failed(_));
                if !has_begun && (point.number != Some(1) || !may_start && !is_failure) {
                    return false;
                } else if point.is_doubtful() {
                    return self.note_doubtful(depth, point, recorder);
                }
                self.end_case(depth, point, recorder);
                self.after_result = Some(indentation(text));
            }
        }
        true
    }

    /// Whether the line is inside a YAML block, which may quote anything.
    pub fn is_quoting(&self, text: &str) -> bool {
        self.yaml.is_some_and(|indent| text.trim().is_empty() || indentation(text) >= indent)
    }

    fn read_yaml(&mut self, text: &str) -> bool {
        let (is_inside, indent) = (self.is_quoting(text), indentation(text));
        let content = text.trim_start_matches(['#', ' ', '\t']).trim_end();
        if !is_inside || content == "..." && self.yaml == Some(indent) {
            self.yaml = None;
        }
        if self.after_result.take().is_some_and(|result| indent > result) && content == "---" {
            self.yaml = Some(indent);
            return true;
        }
        is_inside
    }

    /// Whether TAP has certainly begun, and more of it is to come.
    pub fn is_running(&self) -> bool {
        self.open.first().is_some_and(|root| {
            (root.has_version || root.ended > 0 || self.open.len() > 1)
                && (root.expects_more() || root.planned.is_none() && root.has_version)
        })
    }

    /// Drops a lone `1..N` that no TAP has followed: the cases came in another format.
    pub fn forget_unused_plan(&mut self) {
        if matches!(&self.open[..], [root] if !root.has_version && root.ended == 0) {
            self.open.clear();
        }
    }

    /// The first result that will yet get a suite's name in front of its own.
    pub fn first_unnamed(&self) -> Option<usize> {
        self.open.get(1).map(|suite| suite.first)
    }

    /// The index of the suite that a line at `depth` belongs to, which is started if need be.
    fn locate(&mut self, depth: usize, recorder: &Recorder) -> usize {
        let index = self.open.iter().take_while(|suite| suite.depth < depth).count();
        let (first, name) = match self.open.get(index) {
            Some(suite) if suite.depth == depth => return index,
            // The line is indented less than the plan that still waits for it.
            Some(suite) if suite.expects_more() && (index > 0 || suite.name.is_none()) => {
                return index;
            }
            _ if self.open.len() == MOST_NESTED => return index.min(MOST_NESTED - 1),
            Some(inner) => (inner.first, None),
            None => (recorder.results.len(), self.next_name.take()),
        };
        self.open.insert(index, Suite { depth, name, first, ..Suite::default() });
        index
    }

    /// The suite at `depth`. If that `is_over`, it is ended and a new one takes its place.
    fn start_suite(
        &mut self,
        depth: usize,
        is_over: fn(&Suite) -> bool,
        recorder: &mut Recorder,
    ) -> &mut Suite {
        let mut index = self.locate(depth, recorder);
        self.close_from(index + 1, Some(CUT_SHORT), recorder);
        let suite = &mut self.open[index];
        suite.settle(suite.numbers.is_empty(), recorder);
        if is_over(suite) {
            self.close_from(index, Some(CUT_SHORT), recorder);
            index = self.locate(depth, recorder);
        }
        &mut self.open[index]
    }

    /// KTAP puts `# Subtest:` inside the suite that it names, and TAP 14 puts it before.
    fn name_suite(&mut self, depth: usize, name: String, recorder: &Recorder) {
        let index = self.locate(depth, recorder);
        match &mut self.open[index] {
            suite @ Suite { name: None, planned: None, ended: 0, depth: 1.., .. } => {
                suite.name = Some(name)
            }
            _ => self.next_name = Some(name),
        }
    }

    /// Returns whether the line may be a result.
    fn note_doubtful(&mut self, depth: usize, point: TestPoint, recorder: &mut Recorder) -> bool {
        let Some((suite, outer)) = self.open.split_last_mut().filter(|_| !self.is_ktap) else {
            return false;
        };
        let has_room = suite.expects_more() || suite.planned.is_none();
        if outer.iter().any(|outer| outer.depth == depth && outer.numbers.is_empty()) {
            // It stands where the line that sums up the nested suite belongs.
            self.end_case(depth, point, recorder);
        } else if suite.depth <= depth && has_room && suite.doubtful.len() < MOST_CASES {
            suite.doubtful.push(shortened(point.name));
            recorder.note_progress(point.name, suite.ended + suite.doubtful.len());
        } else {
            return false;
        }
        true
    }

    fn end_case(&mut self, depth: usize, point: TestPoint, recorder: &mut Recorder) {
        let TestPoint { number, name, outcome, is_todo, .. } = point;
        // A result that continues a suite's numbers belongs to it, however deep it is indented.
        let continues = |suite: &Suite| {
            suite.depth < depth && suite.ended > 0 && number == Some(suite.ended + 1)
        };
        let index = match self.open.last() {
            Some(innermost) if continues(innermost) => self.open.len() - 1,
            _ => self.locate(depth, recorder),
        };
        self.close_from(index + 2, Some(CUT_SHORT), recorder);
        let mut first = recorder.results.len();
        if let [suite, inner] = &mut self.open[index..]
            && !(inner.is_bare() && number == Some(suite.ended + inner.ended + 1))
        {
            inner.name.get_or_insert(shortened(name));
            first = inner.first;
        }
        // A suite that skips itself part of the way through owes no more results.
        let is_skipped = matches!(outcome, Outcome::Skipped(_));
        self.close_from(index + 1, (!is_skipped).then_some(CUT_SHORT), recorder);
        self.next_name = None;
        if is_todo {
            recorder.results.expect_failures(first);
        }

        // The line of a suite only sums up its cases, unless it has a failure of its own to tell.
        let inner = &recorder.results[first..];
        let is_news = matches!(outcome, Outcome::Failed(_))
            && inner.iter().all(|case| case.failure().is_none());
        let is_case = inner.is_empty() || is_news;

        let suite = &mut self.open[index];
        let after_doubtful = suite.ended + suite.doubtful.len() + 1;
        suite.settle(number.map_or(suite.numbers.is_empty(), |it| it == after_doubtful), recorder);
        let name = suite.count(name, recorder);
        suite.has_case |= is_case;
        match number {
            Some(number) if !suite.numbers.insert(number) => {
                recorder
                    .record_broken_plan(&name, &format!("two results have the number {number}"));
            }
            _ if is_case => recorder.record(&name, outcome),
            _ => {}
        }
    }

    /// Ends the suite at `index` and those in it. The first missing case fails for `reason`.
    fn close_from(&mut self, index: usize, mut reason: Option<&str>, recorder: &mut Recorder) {
        let is_interrupted = reason.is_some_and(|reason| reason != CUT_SHORT);
        while self.open.len() > index {
            let mut suite = self.open.pop().expect("the list is not empty");
            suite.settle(suite.numbers.is_empty(), recorder);
            let is_root = self.open.is_empty();
            if let Some(outer) = self.open.last_mut().filter(|_| suite.is_bare()) {
                // No line has summed these results up, so they were only indented too far.
                outer.ended += suite.ended;
                outer.has_case |= suite.has_case;
                outer.numbers.extend(suite.numbers);
                outer.last_ended = suite.last_ended.or(outer.last_ended.take());
                continue;
            }
            let next = suite.ended + 1;
            let after = suite.last_ended.as_ref().map(|last| format!(" (after {last})"));
            let next_name = format!("case {next}{}", after.unwrap_or_default());
            let highest = suite.numbers.iter().copied().max().unwrap_or(0).max(suite.ended);
            match (suite.planned, reason) {
                (Some(planned), _) if highest > planned || suite.numbers.contains(&0) => {
                    let reason = format!("the results do not fit the plan 1..{planned}");
                    recorder.record_broken_plan("plan", &reason);
                }
                (Some(planned), Some(why)) if next <= planned => {
                    recorder.record_broken_plan(&next_name, why);
                    recorder.record_never_reached(next + 1..=planned);
                    reason = None;
                }
                // The case that failed in a nested suite was this suite's next.
                (Some(planned), None) if is_interrupted => {
                    recorder.record_never_reached(next + 1..=planned)
                }
                (None, Some(_)) if is_root && (suite.has_version || suite.has_case) => {
                    recorder.record_broken_plan(&next_name, "TAP ended with no plan");
                }
                // A nested suite needs no plan, but then only the line that sums it up can end it.
                (None, Some(why)) if !is_root && is_interrupted => {
                    recorder.record_broken_plan(&next_name, why);
                    reason = None;
                }
                _ => {}
            }
            if let Some(outer) = self.open.last() {
                let name = suite.name.unwrap_or(format!("suite {}", outer.ended + 1));
                recorder.results.qualify(suite.first, &name);
            }
        }
    }

    pub fn finish(mut self, recorder: &mut Recorder) {
        self.close_from(0, Some(EXITED_EARLY), recorder);
    }
}

/// The width of the spaces and of kselftest's `#` before a line's text.
fn indentation(text: &str) -> usize {
    text.len() - text.trim_start_matches(['#', ' ', '\t']).len()
}
