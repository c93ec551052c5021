//! The control lines that a guest sends to its runner. `docs/runner.md` is the specification.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};

use super::machine::parse_seconds;

/// What the guest finds in the fw_cfg file `opt/quarry/runner`.
pub const VERSION: &str = "1";

/// The line by which a guest asks for its command line. It is answered at once, and is no event.
pub const CMDLINE_REQUEST: &str = "@quarry cmdline";

/// What a control line starts with.
pub const PREFIX: &str = "@quarry ";

#[derive(Clone, Debug, PartialEq)]
pub enum Control {
    /// The guest wants a line of input.
    Ready,
    Ok,
    Failed,
    Skipped(String),
    /// The guest has printed a panic report and is about to exit.
    Panic,
    /// This many `memory bug:` reports of the running case or command are provoked on purpose.
    Claim(usize),
    Case(Case),
    Bench(String, f64),
}

/// A test case, as the guest announces it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Case {
    pub name: String,
    /// The case must panic, with this text in the message. Any message holds the empty text.
    pub should_panic: Option<String>,
    pub timeout: Option<Duration>,
    /// The case needs a boot to itself.
    pub alone: bool,
}

impl Control {
    /// Reads what follows `@quarry `.
    pub fn parse(text: &str) -> Result<Self> {
        let (word, rest) = first_word(text);
        Ok(match word {
            "ready" => Self::Ready,
            "ok" => Self::Ok,
            "failed" => Self::Failed,
            "skipped" => Self::Skipped(rest.to_owned()),
            "panic" => Self::Panic,
            "claim" => Self::Claim(rest.parse().ok().context("the count is not a number")?),
            "case" => Self::Case(Case::parse(rest)?),
            "bench" => {
                let (name, value) = first_word(rest);
                let value = value.parse().ok().filter(|value: &f64| value.is_finite());
                Self::Bench(name.to_owned(), value.context("the value is not a number")?)
            }
            _ => bail!("protocol version {VERSION} has no such message"),
        })
    }
}

impl Case {
    fn parse(text: &str) -> Result<Self> {
        let (text, expected) = match text.split_once(" should-panic=") {
            Some((before, expected)) => (before, Some(expected.to_owned())),
            None => (text, None),
        };
        let mut words = text.split_whitespace();
        let name = words.next().context("the case has no name")?.to_owned();
        let mut case = Self { name, should_panic: expected, ..Self::default() };
        for word in words {
            match word.split_once('=') {
                None if word == "should-panic" => case.should_panic = Some(String::new()),
                None if word == "alone" => case.alone = true,
                Some(("timeout", seconds)) => {
                    case.timeout = Some(parse_seconds(seconds).map_err(|error| anyhow!(error))?);
                }
                _ => bail!("unknown attribute `{word}`"),
            }
        }
        Ok(case)
    }
}

fn first_word(text: &str) -> (&str, &str) {
    let text = text.trim();
    text.split_once(' ').unwrap_or((text, ""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expected_panic_text_runs_to_the_end_of_the_line() {
        let case = Case {
            name: "a::b".into(),
            should_panic: Some("left alone timeout=1".into()),
            timeout: Some(Duration::from_secs(5)),
            alone: false,
        };
        let parsed = Control::parse("case a::b timeout=5 should-panic=left alone timeout=1");
        assert_eq!(parsed.unwrap(), Control::Case(case));
    }

    #[test]
    fn attributes_come_in_any_order() {
        let case = Case::parse("c should-panic alone").unwrap();
        assert_eq!((case.should_panic.as_deref(), case.alone), (Some(""), true));
    }

    #[test]
    fn malformed_lines_are_errors() {
        for text in [
            "",
            "okay",
            "case",
            "case a often",
            "case a timeout=0",
            "bench a",
            "bench a NaN",
            "claim",
        ] {
            assert!(Control::parse(text).is_err(), "{text}");
        }
    }
}
