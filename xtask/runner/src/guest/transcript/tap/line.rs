//! The grammar of one line of TAP.

use crate::guest::verdict::Outcome;

/// The depth that each `# ` before a line adds. It is more than any indentation can give.
pub const COMMENT_DEPTH: usize = 1 << 24;

pub enum Line<'a> {
    Version { is_ktap: bool },
    Plan(usize),
    Result(TestPoint<'a>),
    Subtest(&'a str),
    BailOut(&'a str),
    Other,
}

/// A line such as `not ok 3 - name # DIRECTIVE reason`.
pub struct TestPoint<'a> {
    pub number: Option<usize>,
    pub name: &'a str,
    pub outcome: Outcome,
    /// Whether its directive says that it is expected to fail.
    pub is_todo: bool,
    has_dash: bool,
}

impl<'a> Line<'a> {
    /// The line, and how deeply it is nested.
    pub fn parse(line: &'a str) -> (usize, Self) {
        let (mut rest, mut depth) = (line, 0);
        while let Some(inner) =
            rest.strip_prefix("# ").filter(|inner| !inner.starts_with("Subtest:"))
        {
            (rest, depth) = (inner, depth + COMMENT_DEPTH);
        }
        let text = rest.trim();
        let indent =
            rest.chars().take_while(|c| c.is_whitespace()).map(|c| if c == '\t' { 4 } else { 1 });
        // Loggers pad `INFO` to the width of `ERROR`, so a single space means nothing.
        depth += indent.sum::<usize>() / 2;

        let version = text.trim_start_matches('K').strip_prefix("TAP version ");
        let line = if version.is_some_and(|number| number.parse::<u8>().is_ok()) {
            Self::Version { is_ktap: text.starts_with('K') }
        } else if let Some(count) = plan(text) {
            Self::Plan(count)
        } else if let Some(name) = text.strip_prefix("# Subtest:") {
            Self::Subtest(name.trim())
        } else if text.get(..9).is_some_and(|start| start.eq_ignore_ascii_case("bail out!")) {
            Self::BailOut(text)
        } else {
            TestPoint::parse(text).map_or(Self::Other, Self::Result)
        };
        (depth, line)
    }
}

/// Reads `1..3`, which only a comment may follow.
fn plan(text: &str) -> Option<usize> {
    let count = text.strip_prefix("1..")?.split('#').next()?.trim_end();
    let is_number = !count.is_empty() && count.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| count.parse().unwrap_or(usize::MAX))
}

impl<'a> TestPoint<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let (is_ok, text) = text.strip_prefix("not ").map_or((true, text), |rest| (false, rest));
        let rest = text
            .strip_prefix("ok")
            .filter(|rest| rest.is_empty() || rest.starts_with([' ', '\t']))?;
        let rest = rest.trim_start();
        let (first_word, after) = rest.split_once([' ', '\t']).unwrap_or((rest, ""));
        let number = first_word.parse().ok();
        let rest = if number.is_some() { after } else { rest };

        let mut hashes =
            rest.match_indices('#').map(|(at, _)| at).filter(|&at| !rest[..at].ends_with('\\'));
        let directive =
            hashes.find_map(|at| Some((&rest[..at], directive(&rest[at + 1..], is_ok)?)));
        let (name, (outcome, is_todo)) = directive.unwrap_or_else(|| {
            let outcome = if is_ok { Outcome::Passed } else { Outcome::Failed("failed".into()) };
            (
                if rest.starts_with("# ") { "" } else { rest.split(" # ").next().unwrap_or(rest) },
                (outcome, false),
            )
        });
        let name = name.trim_start_matches("- ").trim();
        Some(Self { number, name, outcome, is_todo, has_dash: rest.starts_with("- ") })
    }

    /// Whether the line could as well be a log's, as `ok to enable interrupts` is.
    pub fn is_doubtful(&self) -> bool {
        self.number.is_none() && !self.has_dash && self.outcome == Outcome::Passed
    }
}

/// The outcome that the text after a `#` gives its result, and whether that text is `TODO`. Free text
/// gives none.
fn directive(comment: &str, is_ok: bool) -> Option<(Outcome, bool)> {
    let comment = comment.trim_start();
    let (word, reason) =
        comment.split_at(comment.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(comment.len()));
    let is = |name: &str| word.eq_ignore_ascii_case(name);
    if is("skip") || is("skipped") {
        Some((Outcome::Skipped(reason.trim_start_matches([':', ' ']).to_owned()), false))
    } else if is("todo") || is("xfail") {
        Some((if is_ok { Outcome::Passed } else { Outcome::Skipped(comment.to_owned()) }, true))
    } else {
        // KTAP's directives for a failure are in capitals, unlike `# timeout was 30 ms`.
        ["TIMEOUT", "ERROR"].contains(&word).then(|| (Outcome::Failed(comment.to_owned()), false))
    }
}
