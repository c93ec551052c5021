//! The suites that run on the host.
//!
//! Cargo builds the test programs, and we run them. That way a program with no selected test
//! prints nothing, and a test that aborts its program is found and the others still count.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Write};
use std::process::{Command, ExitStatus, Stdio};
use std::time::Instant;

use anyhow::Result;
use cargo_metadata::Artifact;
use quarry_runner::verbs::test::{Selection, Suite};

use crate::base::process::{capture, output, start, users_cargo};
use crate::base::{cargo, status};
use crate::guest::{CaseResult, End, Exit, Expected, Outcome, Transcript};
use crate::kernel::checkout::Checkout;
use crate::setup::{self, Firmware};

#[derive(Clone, Copy, PartialEq)]
pub enum HostSuite {
    Plain,
    Loom,
    Sanitize,
    Lto,
    Adopt,
}

impl HostSuite {
    pub fn run(self, checkout: &Checkout, selection: &Selection) -> Result<Suite> {
        let started = Instant::now();
        let (name, _) = self.command(checkout);
        status("Testing", name);
        let packages = if self == Self::Plain { host_packages(checkout)? } else { Vec::new() };
        let cargo = || {
            let mut cargo = self.command(checkout).1;
            cargo.args(packages.iter().flat_map(|name| ["--package", name]));
            cargo
        };

        let mut cases = Vec::new();
        match build(&mut cargo())? {
            Ok(programs) => {
                for program in programs {
                    cases.extend(program.run(selection)?);
                }
            }
            Err(exit) => {
                cases.push(CaseResult::new("build", Outcome::Failed(format!("cargo: {exit}"))))
            }
        }
        if self == Self::Plain {
            let mut cargo = cargo();
            cargo.args(["--doc", "--no-fail-fast", "--"]).args(&selection.filters);
            cargo.args(selection.skip.iter().flat_map(|filter| ["--skip", filter]));
            cargo
                .args(selection.exact.then_some("--exact"))
                .args(selection.list.then_some("--list"));
            let (transcript, exit) = follow(&mut cargo, selection)?;
            if !(selection.list && exit.success()) {
                let end = match exit.success() {
                    true => End::Exited(Exit::SuccessStatus),
                    false => End::Abandoned(exit.to_string()),
                };
                cases.extend(transcript.finish(end, Expected::Boot).into_vec());
            }
        }
        Ok(Suite { name: name.to_owned(), cases, time: started.elapsed() })
    }

    fn command(self, checkout: &Checkout) -> (&'static str, Command) {
        let mut cargo = users_cargo();
        cargo.current_dir(checkout.root()).arg("test");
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
            Self::Lto => {
                with_flags("lto", "");
                cargo.args(["--release", "--test", "host"]);
                for setting in ["lto='fat'", "opt-level=3", "codegen-units=1", "debug=false"] {
                    cargo.args(["--config", &format!("profile.release.{setting}")]);
                }
                "link-time optimisation"
            }
            Self::Adopt => {
                cargo.args(["--package", "xtask", "--test", "adopt"]);
                "adoption"
            }
        };
        (name, cargo)
    }
}

/// The workspace's default members, and the runner. That cannot be one, because its program has the
/// same name as xtask's.
fn host_packages(checkout: &Checkout) -> Result<Vec<String>> {
    let all = cargo::metadata(users_cargo().current_dir(checkout.root()), &["--no-deps"])?;
    let packages = all.packages.iter().filter(|package| {
        package.name == "quarry-runner" || all.workspace_default_members.contains(&package.id)
    });
    Ok(packages.map(|package| package.name.to_string()).collect())
}

/// A built test program.
struct Program(Artifact);

/// The inner error is cargo's status if the build failed.
fn build(cargo: &mut Command) -> Result<Result<Vec<Program>, ExitStatus>> {
    Ok(cargo::build(cargo.arg("--no-run"))?.map(|mut built| {
        built.retain(|artifact| artifact.profile.test && artifact.executable.is_some());
        built.sort_by(|a, b| a.target.src_path.cmp(&b.target.src_path));
        built.into_iter().map(Program).collect()
    }))
}

impl Program {
    fn command(&self) -> Command {
        let package = self.0.manifest_path.with_file_name("");
        let mut command =
            Command::new(self.0.executable.as_ref().expect("`build` keeps only programs"));
        command.current_dir(&package).env("CARGO_MANIFEST_DIR", &package);
        command
    }

    fn run(&self, selection: &Selection) -> Result<Vec<CaseResult>> {
        let target = &self.0.target;
        let listing = capture(
            self.command()
                .args(["--list", "--format=terse"])
                .args(selection.ignored.then_some("--ignored")),
        )?;
        let names =
            listing.lines().filter_map(|line| Some(line.strip_suffix(": test")?.to_owned()));
        let names = Vec::from_iter(names.filter(|name| selection.includes(name)));
        if names.is_empty() || selection.list {
            names.iter().try_for_each(|name| writeln!(io::stdout(), "{name}: test"))?;
            return Ok(Vec::new());
        }
        let file = target.src_path.as_str();
        if file.contains("/xtask/tests/") && !file.ends_with("/layers.rs") {
            // These boot guests, and would hide the progress of a first set-up.
            setup::alongside(Firmware::Bios, || Ok(()))?;
        }
        status("Running", file);
        let (transcript, exit) = follow(self.command().arg("--exact").args(&names), selection)?;

        // Taken by name, because a test's output may quote a test run.
        let read = transcript.finish(End::Exited(Exit::SuccessStatus), Expected::Boot).into_vec();
        let mut read: HashMap<_, _> =
            read.into_iter().rev().map(|case| (case.name.clone(), case)).collect();
        let (mut cases, mut unfinished) = (Vec::new(), Vec::new());
        for name in &names {
            match read.remove(name).filter(|case| exit.code().is_some() || case.failure().is_none())
            {
                Some(case) => cases.push(case),
                None => unfinished.push(name),
            }
        }
        if !unfinished.is_empty() {
            status("Warning", format_args!("it ended early ({exit}); running the rest one by one"));
        }
        for name in unfinished {
            cases.push(self.run_alone(name, selection)?);
        }
        if !exit.success() && cases.iter().all(|case| case.failure().is_none()) {
            let reason = format!("{exit}, though no test fails on its own");
            cases.push(CaseResult::new(&target.name, Outcome::Failed(reason)));
        }
        Ok(cases)
    }

    fn run_alone(&self, name: &str, selection: &Selection) -> Result<CaseResult> {
        let mut command = self.command();
        command.args(["--exact", name, "--nocapture"]).args(ignored_option(selection));
        let ended = output(command.stderr(Stdio::piped()))?;
        let printed = String::from_utf8_lossy(&[ended.stdout, ended.stderr].concat()).into_owned();
        let outcome = match ended.status.code() {
            Some(0) if printed.contains("ok. 1 passed") => Outcome::Passed,
            Some(0) if printed.contains("; 1 ignored") => Outcome::Skipped(String::new()),
            Some(101) => Outcome::Failed("failed".into()),
            _ => Outcome::Failed(format!("aborted, {}", ended.status)),
        };
        let mut case = CaseResult::new(name, outcome);
        case.log.push(&printed);
        let shown = if case.failure().is_some() { &printed } else { "" };
        write!(io::stdout(), "test {name} ... {}\n{shown}", case.outcome)?;
        Ok(case)
    }
}

fn ignored_option(selection: &Selection) -> Option<&'static str> {
    selection
        .ignored
        .then_some("--ignored")
        .or(selection.include_ignored.then_some("--include-ignored"))
}

/// Runs libtest, and passes on what it prints.
fn follow(command: &mut Command, selection: &Selection) -> Result<(Transcript, ExitStatus)> {
    command.args(selection.nocapture.then_some("--show-output"));
    command.args(ignored_option(selection));
    command.args(selection.test_threads.map(|count| format!("--test-threads={count}")));
    let mut tests = start(command.stdin(Stdio::null()).stdout(Stdio::piped()))?;
    let child = &mut tests.child;
    let mut transcript = Transcript::default();
    for line in BufReader::new(child.stdout.take().expect("stdout is piped")).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).into_owned();
        writeln!(io::stdout(), "{line}")?;
        transcript.read(&line, &line);
    }
    Ok((transcript, child.wait()?))
}
