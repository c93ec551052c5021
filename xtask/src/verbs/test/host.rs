//! The suites that `cargo test` runs on the host. Its output is passed on, and read for results.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result};

use super::Selection;
use super::report::{CaseResult, Counts, Outcome, Suite};
use crate::base::progress::status;
use crate::kernel::checkout::Checkout;

#[derive(Clone, Copy)]
pub enum HostSuite {
    Plain,
    Loom,
    Sanitize,
    Adopt,
}

impl HostSuite {
    pub fn run(self, checkout: &Checkout, selection: &Selection) -> Result<Suite> {
        let started = Instant::now();
        let (name, mut cargo) = self.command(checkout);
        status("Testing", name);
        cargo.arg("--").args(&selection.filters);
        cargo.args(selection.skip.iter().flat_map(|filter| ["--skip", filter]));
        let flags = [
            ("--exact", selection.exact),
            ("--list", selection.list),
            ("--show-output", selection.nocapture),
        ];
        cargo.args(flags.iter().filter(|(_, given)| *given).map(|(flag, _)| flag));

        let mut child = cargo.stdout(Stdio::piped()).spawn().context("cannot start cargo")?;
        let mut output = String::new();
        for line in BufReader::new(child.stdout.take().expect("stdout is piped")).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).into_owned() + "\n";
            io::stdout().write_all(line.as_bytes())?;
            output += &line;
        }
        let exit = child.wait()?;

        let mut cases = read_results(&output);
        // A build error or a crash leaves no line for the test at fault.
        if !exit.success() && Counts::of(&cases).failed == 0 {
            cases.push(CaseResult::new("cargo test", Outcome::Failed(exit.to_string())));
        }
        Ok(Suite { name: name.to_owned(), cases, time: started.elapsed() })
    }

    fn command(self, checkout: &Checkout) -> (&'static str, Command) {
        let mut cargo = checkout.host_cargo();
        cargo.current_dir(checkout.root()).args(["test", "--no-fail-fast"]);
        let mut with_flags = |dir: &str, flags: &str| {
            cargo.args(["--package", "quarry-mm", "--target-dir"]).arg(checkout.target_dir(dir));
            cargo.env_remove("CARGO_ENCODED_RUSTFLAGS").env("RUSTFLAGS", flags);
        };
        let name = match self {
            Self::Plain => "host",
            Self::Loom => {
                with_flags("loom", "--cfg loom");
                cargo.args(["--release", "--test", "loom"]);
                "loom"
            }
            Self::Sanitize => {
                with_flags("sanitize", "-Zsanitizer=address");
                // Naming the target keeps the flag off build scripts and procedural macros.
                cargo.args(["--tests", "--target", "host-tuple"]).env("RUSTC_BOOTSTRAP", "1");
                "AddressSanitizer"
            }
            Self::Adopt => {
                cargo.args(["--package", "xtask", "--test", "adopt"]);
                "adoption"
            }
        };
        (name, cargo)
    }
}

/// Reads libtest's `test NAME ... RESULT` lines, and the logs that follow for failures.
fn read_results(output: &str) -> Vec<CaseResult> {
    let mut cases = Vec::new();
    // A test's own output may quote a test run, so results count only in a live list.
    let (mut in_list, mut in_logs) = (false, false);
    for line in output.lines() {
        match line {
            "failures:" | "successes:" => (in_list, in_logs) = (false, true),
            _ if line.starts_with("test result: ") => (in_list, in_logs) = (false, false),
            _ if line.starts_with("running ") && !in_logs => in_list = true,
            _ if in_list => cases.extend(read_result(line, output)),
            _ => {}
        }
    }
    cases
}

fn read_result(line: &str, output: &str) -> Option<CaseResult> {
    let (name, result) = line.strip_prefix("test ")?.split_once(" ... ")?;
    let name = name.trim_end_matches(" - should panic");
    Some(match result {
        "ok" => CaseResult::new(name, Outcome::Passed),
        "FAILED" => {
            let log =
                output.split_once(&format!("---- {name} stdout ----\n")).unwrap_or_default().1;
            let end = ["\n---- ", "\nfailures:\n"].iter().filter_map(|next| log.find(next)).min();
            let log = log[..end.unwrap_or(log.len())].trim().to_owned();
            CaseResult { log, ..CaseResult::new(name, Outcome::Failed("failed".into())) }
        }
        _ => CaseResult::new(name, Outcome::Skipped(result.strip_prefix("ignored")?.to_owned())),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_and_logs_are_read_and_quoted_results_are_not() {
        let cases = read_results(
            "running 3 tests\ntest a - should panic ... ok\ntest b ... FAILED\ntest c ... ignored\n\n\
             failures:\n\n---- b stdout ----\nrunning 1 test\ntest quoted ... ok\n\nfailures:\n    b\n\n\
             test result: FAILED.\n\nrunning 1 test\ntest src/lib.rs - d (line 3) ... ok\n",
        );
        let names: Vec<&str> = cases.iter().map(|case| case.name.as_str()).collect();
        assert_eq!(names, ["a", "b", "c", "src/lib.rs - d (line 3)"]);
        assert_eq!(cases[1].log, "running 1 test\ntest quoted ... ok");
        let Counts { passed, failed, skipped } = Counts::of(&cases);
        assert_eq!((passed, failed, skipped), (2, 1, 1));
    }
}
