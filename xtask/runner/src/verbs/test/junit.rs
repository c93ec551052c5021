//! Results as JUnit XML, which CI servers display.
//!
//! The file is green only after a run that passed. Before anything else happens it is given a
//! failure that says that the run has not finished, and the results later replace that in one step.
//!
//! Cargo starts a runner for each test program, and rustdoc several at once. Those of one run of
//! cargo share the file: a suite's properties say which run and which program it is from.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::path::{self, Path};

use anyhow::{Context, Error, Result};
use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite};

use super::program::{is_test_program, run_of_cargo};
use super::report::{Report, Suite};
use crate::base::file;
use crate::guest::{CaseResult, Outcome};

/// The names of those properties.
const RUN: &str = "cargo";
const PROGRAM: &str = "program";

/// A file that is waiting for this command's results.
pub struct Junit<'a> {
    file: &'a Path,
    /// If the file is shared, by which run of cargo.
    run: Option<String>,
    /// A hash of this command's words.
    program: String,
}

/// Where the last `--junit FILE` is among `words`, and its file.
pub fn find_junit(words: &[OsString]) -> Option<(Range<usize>, OsString)> {
    (0..words.len()).rev().find_map(|at| match words[at].to_str()?.strip_prefix("--junit")? {
        "" => Some((at..at + 2, words.get(at + 1)?.clone())),
        rest => Some((at..at + 1, rest.strip_prefix('=')?.into())),
    })
}

impl<'a> Junit<'a> {
    /// Marks the run of the command line `words` as unfinished. A bad path is thus found out at once.
    pub fn begin(file: &'a Path, words: &[OsString]) -> Result<Self> {
        let is_shared = words.iter().any(|word| is_test_program(word.as_ref()) && word != file);
        let run = is_shared.then(run_of_cargo);
        let mut hasher = DefaultHasher::new();
        words.hash(&mut hasher);
        let junit = Self { file, run, program: format!("{:016x}", hasher.finish()) };
        // A pipe cannot take back what it was given.
        if file.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir()) {
            return Ok(junit);
        }
        junit.write(&[&runner_failure("the run did not finish")]).map(|()| junit)
    }

    /// Writes the results. `error` is what the command fails with, which no case may explain.
    pub fn finish(self, report: &Report, error: Option<&Error>) -> Result<()> {
        let unexplained = error.filter(|_| report.counts().failed == 0);
        let failure = unexplained.map(|error| runner_failure(&format!("{error:#}")));
        self.write(&Vec::from_iter(report.suites.iter().chain(&failure)))
    }

    fn write(&self, suites: &[&Suite]) -> Result<()> {
        let _lock = self.lock().with_context(|| format!("cannot write {}", self.file.display()))?;
        let mut report = quick_junit::Report::new("quarry-xtask");
        report.add_test_suites(self.suites_of_other_programs());
        for suite in suites {
            let is_free =
                |name: &String| report.test_suites.iter().all(|it| it.name.as_str() != name);
            let mut suite =
                convert_suite(suite, &numbered(&suite.name).find(is_free).unwrap_or_default());
            if let Some(run) = &self.run {
                suite.add_properties([(RUN, &**run), (PROGRAM, &*self.program)]);
            }
            report.add_test_suite(suite);
        }
        let xml = report.to_string()?;
        file::write(self.file, xml).inspect_err(|_| self.remove_if_green())
    }

    /// Makes the file's folder, and keeps the other programs of the run from writing meanwhile.
    fn lock(&self) -> Result<Option<File>> {
        let file = path::absolute(self.file)?;
        let folder = file.parent().unwrap_or(&file);
        fs::create_dir_all(folder)?;
        if self.run.is_none() {
            return Ok(None);
        }
        let lock = File::open(folder)?;
        lock.lock()?;
        Ok(Some(lock))
    }

    /// What the other programs of this run of cargo have written.
    fn suites_of_other_programs(&self) -> Vec<TestSuite> {
        let Some(run) = self.run.as_ref().filter(|_| self.file.is_file()) else {
            return Vec::new();
        };
        let old = fs::read_to_string(self.file).unwrap_or_default();
        let old = quick_junit::Report::deserialize_from_str(&old);
        let mut suites = old.map(|old| old.test_suites).unwrap_or_default();
        let has = |suite: &TestSuite, name: &str, value: &str| {
            suite.properties.iter().any(|it| it.name.as_str() == name && it.value.as_str() == value)
        };
        suites.retain(|suite| has(suite, RUN, run) && !has(suite, PROGRAM, &self.program));
        suites
    }

    /// On a full disk the old file cannot be replaced, and it must not pass for this run's.
    fn remove_if_green(&self) {
        let is_green = |xml: String| !xml.contains("<failure ");
        if self.file.is_file() && fs::read_to_string(self.file).is_ok_and(is_green) {
            // If the folder is read-only, emptying the file is the next best thing.
            let _ = fs::remove_file(self.file).or_else(|_| fs::write(self.file, ""));
        }
    }
}

fn runner_failure(reason: &str) -> Suite {
    let case = CaseResult::new("runner", Outcome::Failed(reason.to_owned()));
    Suite { name: "quarry-xtask".to_owned(), cases: vec![case], ..Suite::default() }
}

/// `name`, `name#2`, `name#3` and so on. GitLab keeps only the first case of each name.
fn numbered(name: &str) -> impl Iterator<Item = String> {
    (1..).map(move |number| if number == 1 { name.to_owned() } else { format!("{name}#{number}") })
}

fn convert_suite(suite: &Suite, class: &str) -> TestSuite {
    let mut converted = TestSuite::new(xml_text(class));
    let (mut names, mut taken) = (HashMap::new(), HashSet::new());
    for case in &suite.cases {
        let names = names.entry(&case.name).or_insert_with(|| numbered(&case.name));
        let name = names.find(|name| taken.insert(name.clone())).unwrap_or_default();
        let mut test = TestCase::new(xml_text(&name), status_of(case));
        test.set_classname(xml_text(class)).set_time(case.time);
        converted.add_test_case(test);
    }
    converted.set_time(suite.time);
    converted
}

fn status_of(case: &CaseResult) -> TestCaseStatus {
    let (mut status, message) = match &case.outcome {
        Outcome::Passed => return TestCaseStatus::success(),
        Outcome::Skipped(reason) => (TestCaseStatus::skipped(), reason.clone()),
        Outcome::NeverReached => (TestCaseStatus::skipped(), case.outcome.to_string()),
        Outcome::Failed(reason) => {
            let mut status = TestCaseStatus::non_success(NonSuccessKind::Failure);
            status.set_description(xml_text(case.log.text()));
            (status, reason.clone())
        }
    };
    status.set_message(xml_text(&message));
    status
}

/// The library drops tabs, and keeps two characters that XML has no way to write.
fn xml_text(text: &str) -> String {
    text.replace('\t', "    ").replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(suite: &str, cases: Vec<CaseResult>) -> Report {
        Report { suites: vec![Suite { name: suite.into(), cases, ..Suite::default() }] }
    }

    fn passed(name: &str) -> CaseResult {
        CaseResult::new(name, Outcome::Passed)
    }

    #[test]
    fn the_programs_of_one_cargo_test_share_a_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let begin = |program: &str| Junit::begin(file.path(), &[program.into()]).unwrap();
        let count = |part: &str| fs::read_to_string(&file).unwrap().matches(part).count();
        let finish = |junit: Junit| {
            junit.finish(&report("os", vec![passed("case")]), None).unwrap();
            (count("<testcase"), count("<failure"))
        };
        let (a, b) = (begin("deps/a"), begin("deps/b"));
        assert_eq!([finish(b), finish(a)], [(2, 1), (2, 0)]);
        assert_eq!((count("classname=\"os\""), count("classname=\"os#2\"")), (1, 1));
        let later = ["deps/a", "os.img", "deps/c"].map(|program| finish(begin(program)));
        assert_eq!(later, [(2, 0), (1, 0), (1, 0)]);
    }

    #[test]
    fn a_guests_text_stays_text_and_names_are_unique() {
        let mut failed = CaseResult::new("Cache<T>", Outcome::Failed("said \"no\"".into()));
        failed.log.push("</failure> & \0\u{ffff}");
        let skipped = CaseResult::new("b", Outcome::Skipped("one CPU".into()));
        let report = report("os", vec![failed, skipped, passed("b#2"), passed("b")]);
        let file = tempfile::NamedTempFile::new().unwrap();
        Junit::begin(file.path(), &[]).unwrap().finish(&report, None).unwrap();
        let xml = fs::read_to_string(file).unwrap();
        for part in [
            r#"tests="4" skipped="1" failures="1" errors="0""#,
            r#"name="Cache&lt;T&gt;""#,
            "<failure message=\"said &quot;no&quot;\">&lt;/failure&gt; &amp; \u{fffd}\n</failure>",
            r#"<skipped message="one CPU"/>"#,
            r#"name="b#3""#,
        ] {
            assert!(xml.contains(part), "{part} is not in {xml}");
        }
    }
}
