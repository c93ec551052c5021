//! Results as JUnit XML, which CI servers display.

use std::fs;
use std::os::unix::process::parent_id;
use std::path::Path;

use anyhow::{Context, Result};

use super::report::{CaseResult, Outcome, Report};

/// A file of results, and the suites that it held before and is to keep.
pub struct Junit<'a> {
    file: &'a Path,
    /// A comment that tells which run of cargo wrote the file.
    mark: String,
    kept: String,
}

impl<'a> Junit<'a> {
    /// Cargo starts a runner for each test program. Those that `share` a file add to it.
    pub fn create(file: &'a Path, share: bool) -> Result<Self> {
        let mark = if share { format!("<!-- cargo {} -->\n", parent_id()) } else { String::new() };
        let old = fs::read_to_string(file).unwrap_or_default();
        let kept = old.split_once(&mark).filter(|_| share).unwrap_or_default().1;
        let junit = Self { file, kept: kept.replace("</testsuites>\n", ""), mark };
        // A bad path is found out now, not after a quarter of an hour.
        junit.write(&Report::default()).map(|()| junit)
    }

    pub fn write(&self, report: &Report) -> Result<()> {
        let mut suites = self.kept.clone();
        for suite in &report.suites {
            let (name, seconds) = (escape(&suite.name), suite.time.as_secs_f64());
            let opening = format!("  <testsuite name=\"{name}\"");
            // In a container, an earlier run of cargo can have had the same process id.
            if self.kept.contains(&opening) {
                suites.clear();
            }
            let cases = String::from_iter(suite.cases.iter().map(|case| render_case(case, &name)));
            suites += &format!(
                "{opening} {} time=\"{seconds:.3}\">\n{cases}  </testsuite>\n",
                totals(&cases)
            );
        }
        let head = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
        let xml = format!(
            "{head}\n<testsuites {}>\n{}{suites}</testsuites>\n",
            totals(&suites),
            self.mark
        );
        let folder = self.file.parent().map_or(Ok(()), fs::create_dir_all);
        folder
            .and_then(|()| fs::write(self.file, xml))
            .with_context(|| format!("cannot write {}", self.file.display()))
    }
}

/// Counts by tags, which is sound because text has been escaped.
fn totals(xml: &str) -> String {
    let [tests, failed, skipped] =
        ["<testcase ", "<failure ", "<skipped "].map(|tag| xml.matches(tag).count());
    format!(r#"tests="{tests}" failures="{failed}" errors="0" skipped="{skipped}""#)
}

fn render_case(case: &CaseResult, class: &str) -> String {
    let body = match &case.outcome {
        Outcome::Passed => String::new(),
        Outcome::Skipped(reason) => format!("<skipped message=\"{}\"/>", escape(reason)),
        Outcome::NeverReached => format!("<skipped message=\"{}\"/>", case.outcome),
        Outcome::Failed(reason) => {
            format!("<failure message=\"{}\">{}</failure>", escape(reason), escape(case.log.text()))
        }
    };
    let (name, seconds) = (escape(&case.name), case.time.as_secs_f64());
    format!(
        "    <testcase classname=\"{class}\" name=\"{name}\" time=\"{seconds:.3}\">{body}</testcase>\n"
    )
}

fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' => escaped += "&amp;",
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '"' => escaped += "&quot;",
            '\n' | '\t' => escaped.push(c),
            // XML has no way to write these, even escaped.
            ..' ' | '\u{fffe}' | '\u{ffff}' => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(c),
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::super::report::Suite;
    use super::*;

    #[test]
    fn the_programs_of_one_cargo_test_share_a_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let cases_after = |name: &str, share| {
            let cases = vec![CaseResult::new("case", Outcome::Passed)];
            let report =
                Report { suites: vec![Suite { name: name.into(), cases, ..Suite::default() }] };
            Junit::create(file.path(), share).unwrap().write(&report).unwrap();
            fs::read_to_string(&file).unwrap().matches("<testcase").count()
        };
        let runs = [("a", true), ("b", true), ("a", true), ("b", false), ("c", true)];
        assert_eq!(runs.map(|(name, share)| cases_after(name, share)), [1, 2, 1, 1, 1]);
    }

    #[test]
    fn a_guests_text_stays_text() {
        let mut failed = CaseResult::new("Cache<T>", Outcome::Failed("said \"no\"".into()));
        failed.log.push("</failure> & \0");
        let cases = vec![failed, CaseResult::new("b", Outcome::Skipped("one CPU".into()))];
        let file = tempfile::NamedTempFile::new().unwrap();
        let report = Report { suites: vec![Suite { cases, ..Suite::default() }] };
        Junit::create(file.path(), false).unwrap().write(&report).unwrap();
        let xml = fs::read_to_string(file).unwrap();
        for part in [
            r#"<testsuites tests="2" failures="1" errors="0" skipped="1">"#,
            r#"name="Cache&lt;T&gt;""#,
            "<failure message=\"said &quot;no&quot;\">&lt;/failure&gt; &amp; \u{fffd}\n</failure>",
            r#"<skipped message="one CPU"/>"#,
        ] {
            assert!(xml.contains(part), "{part} is not in {xml}");
        }
    }
}
