//! Results as JUnit XML, which CI servers display.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::report::{CaseResult, Counts, Outcome, Report};

pub fn write(file: &Path, report: &Report) -> Result<()> {
    file.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| fs::write(file, render(report)))
        .with_context(|| format!("cannot write {}", file.display()))
}

fn render(report: &Report) -> String {
    let totals = |counts: Counts| {
        let (tests, Counts { failed, skipped, .. }) = (counts.total(), counts);
        format!(r#"tests="{tests}" failures="{failed}" errors="0" skipped="{skipped}""#)
    };
    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
    xml += &format!("<testsuites {}>\n", totals(report.counts()));
    for suite in &report.suites {
        let (name, seconds) = (escape(&suite.name), suite.time.as_secs_f64());
        let totals = totals(Counts::of(&suite.cases));
        xml += &format!("  <testsuite name=\"{name}\" {totals} time=\"{seconds:.3}\">\n");
        xml.extend(suite.cases.iter().map(|case| render_case(case, &name)));
        xml += "  </testsuite>\n";
    }
    xml + "</testsuites>\n"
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
    fn a_guests_text_stays_text() {
        let mut failed = CaseResult::new("Cache<T>", Outcome::Failed("said \"no\"".into()));
        failed.log.push("</failure> & \0");
        let cases = vec![failed, CaseResult::new("b", Outcome::Skipped("one CPU".into()))];
        let xml = render(&Report { suites: vec![Suite { cases, ..Suite::default() }] });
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
