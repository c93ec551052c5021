//! Compiling a lab with the grader, and running it.
//!
//! Cargo builds only the grader. Each lab is then a program of its own, made by one call of rustc,
//! so a file that does not compile is in nobody's way. A verdict is kept until one of the files
//! changes that rustc says the program is made of.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use cargo_metadata::diagnostic::{Diagnostic, DiagnosticLevel};

use super::lab::Lab;
use super::score::Figures;
use crate::base::cargo::build;
use crate::base::file::{self, TempDir};
use crate::base::process::{self, capture, users_cargo};
use crate::kernel::checkout::Checkout;

/// Unoptimised, so that it compiles quickly and Rust's own checks are on. The line tables and unwind
/// tables say where a failure was. The LLVM options are for the two passes in [`passes`].
const RUSTC_FLAGS: [&str; 12] = [
    "--edition=2024",
    "--crate-name=lab",
    "-Cdebuginfo=line-tables-only",
    "-Ccodegen-units=1",
    "-Cpanic=abort",
    "-Cforce-unwind-tables=yes",
    "-Cllvm-args=-sanitizer-coverage-level=2 -sanitizer-coverage-trace-pc-guard",
    "-Cllvm-args=-sanitizer-coverage-prune-blocks=0",
    "-Cllvm-args=-force-attribute=sanitize_thread",
    "-Cllvm-args=-tsan-instrument-func-entry-exit=0",
    "-Cllvm-args=-tsan-instrument-read-before-write",
    "-Cllvm-args=-tsan-distinguish-volatile",
];
/// How many of the compiler's errors are shown.
const MAX_ERRORS: usize = 3;

/// The name of the failure in which no step runs.
pub const COMPILE_ERROR: &str = "compile error";

/// A lab, and the file that plays its part.
pub type Part = (Lab, PathBuf);

/// What the grader is asked to do.
#[derive(Clone, Copy, Hash)]
pub enum Job {
    /// Check the steps, and measure the lab if they pass.
    Grade,
    /// Only measure it.
    Measure,
}

pub struct Verdict {
    /// How many steps pass, and how many there are.
    pub passed: usize,
    pub steps: usize,
    pub outcome: Result<Figures, Failure>,
}

pub struct Failure {
    pub name: String,
    pub explanation: String,
}

impl Verdict {
    /// Reads what the grader printed.
    fn read(text: &str) -> Option<Self> {
        let (counts, rest) = text.split_once('\n')?;
        let (passed, all) = counts.split_once(' ')?;
        let outcome = if passed == all {
            Ok(Figures::read(rest)?)
        } else {
            let (name, text) = rest.split_once('\n')?;
            Err(Failure { name: name.to_owned(), explanation: text.to_owned() })
        };
        Some(Self { passed: passed.parse().ok()?, steps: all.parse().ok()?, outcome })
    }

    fn not_compiled(explanation: String) -> Self {
        let outcome = Err(Failure { name: COMPILE_ERROR.into(), explanation });
        Self { passed: 0, steps: 1, outcome }
    }

    pub fn failure(&self) -> Option<&Failure> {
        self.outcome.as_ref().err()
    }
}

/// The LLVM passes that instrument `lab`: SanitizerCoverage and ThreadSanitizer, whose calls go to
/// course/grader/src/probe.rs. Unlike `-Zsanitizer`, naming the passes works on stable Rust.
///
/// Inlining first leaves fewer blocks and accesses to report. `sroa` also splits the copy of a struct
/// into accesses whose alignment can be checked. But ThreadSanitizer misses those of odd sizes, and
/// the search for races has to undo every write, so labs with races get `mem2reg` instead.
///
/// ThreadSanitizer also misses `fetch_max` and `fetch_min`. On x86, `atomic-expand` makes loops of
/// `compare_exchange` of them. On other hosts it may hide more operations than it shows.
fn passes(lab: Lab) -> String {
    let locals = if lab < Lab::Magazine { "sroa" } else { "mem2reg" };
    let atomics = if cfg!(target_arch = "x86_64") { "atomic-expand" } else { "" };
    format!(
        "-Cpasses=forceattrs {atomics} cgscc(inline) globaldce function({locals},simplifycfg) sancov-module tsan"
    )
}

pub struct Judge {
    root: PathBuf,
    verdicts: PathBuf,
    kit: PathBuf,
    grader: PathBuf,
}

impl Judge {
    /// Builds the grader, if it has changed.
    pub fn new(checkout: &Checkout) -> Result<Self> {
        let mut cargo = users_cargo();
        cargo.current_dir(checkout.root());
        cargo.args(["build", "--package=quarry-grader", "--profile=grader"]);
        cargo.args(checkout.target_dir("course").exists().then_some("--quiet"));
        let built = build(&mut cargo)?.ok().context("the grader did not build")?;
        let library = |name: &str| {
            let artifact = built.iter().find(|artifact| artifact.target.name == name);
            let file = artifact.and_then(|artifact| artifact.filenames.first()).map(PathBuf::from);
            file.with_context(|| format!("cargo did not say where it put `{name}`"))
        };
        let verdicts = checkout.target_dir("course").join("verdicts");
        fs::create_dir_all(&verdicts)?;
        let root = checkout.root().to_owned();
        Ok(Self { root, verdicts, kit: library("kit")?, grader: library("grader")? })
    }

    /// Judges the last of `parts`, which runs on the others.
    pub fn verdict(&self, parts: &[Part], job: Job) -> Result<Verdict> {
        let (lab, file) = parts.last().expect("there is a lab");
        let source = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
        if String::from_utf8_lossy(&source)
            .lines()
            .any(|line| line.trim_start().starts_with("extern crate"))
        {
            let why = "A lab has only `core` and `kit`: in the kernel there is no `std`, and `alloc` \
                       is what you are writing. Remove `extern crate`.\n";
            return Ok(Verdict::not_compiled(why.into()));
        }
        let plugs =
            Vec::from_iter(parts.iter().map(|(lab, _)| {
                (*lab, self.root.join("course/grader/plugs").join(lab.file_name()))
            }));
        let main = format!(
            "#![no_std]\n{}mod plugs {{\n{}}}\nfn main() {{ plugs::{}::main() }}\n",
            modules(parts)?,
            modules(&plugs)?,
            lab.name()
        );

        let scratch = TempDir::beside(&self.verdicts)?;
        let [source, program] = ["main.rs", "lab"].map(|name| scratch.path().join(name));
        fs::write(&source, &main)?;
        let kept = self.verdict_file(&source, (*lab, job))?;
        let text = kept.as_ref().and_then(|kept| fs::read_to_string(kept).ok());
        if let Some(verdict) = text.and_then(|text| Verdict::read(&text)) {
            return Ok(verdict);
        }
        if let Some(errors) = self.compile(*lab, &source, &program)? {
            return Ok(Verdict::not_compiled(errors));
        }
        let mut run = Command::new(program);
        run.current_dir(&self.root).args(matches!(job, Job::Measure).then_some("measure"));
        let text = capture(&mut run).context("the grader failed")?;
        // A file that was saved meanwhile may not be the one that was judged.
        if let Some(kept) =
            self.verdict_file(&source, (*lab, job))?.filter(|now| Some(now) == kept.as_ref())
        {
            file::write(&kept, &text)?;
        }
        Verdict::read(&text).with_context(|| format!("the grader printed no verdict: {text}"))
    }

    /// Where the verdict on the program `source` is kept. The name is a hash of all that rustc reads
    /// for it: modules, included files and environment variables. `None` if rustc cannot list those.
    fn verdict_file(&self, source: &Path, (lab, job): (Lab, Job)) -> Result<Option<PathBuf>> {
        let listed = process::output(self.rustc(source).arg("--emit=dep-info=-"))?;
        if !listed.status.success() {
            return Ok(None);
        }
        let mut hasher = DefaultHasher::new();
        (RUSTC_FLAGS, passes(lab), job, self.grader.metadata()?.modified()?).hash(&mut hasher);
        // The list is a makefile, with an empty rule for each file and a comment for each variable.
        for line in String::from_utf8_lossy(&listed.stdout).lines() {
            if line.starts_with("# env-dep:") {
                line.hash(&mut hasher);
            } else if let Some(file) = line.strip_suffix(':') {
                let Ok(bytes) = fs::read(self.root.join(file.replace("\\ ", " "))) else {
                    return Ok(None);
                };
                bytes.hash(&mut hasher);
            }
        }
        Ok(Some(self.verdicts.join(format!("{:016x}", hasher.finish()))))
    }

    fn rustc(&self, source: &Path) -> Command {
        let mut rustc = Command::new(env::var_os("RUSTC").unwrap_or("rustc".into()));
        rustc.current_dir(&self.root).args(RUSTC_FLAGS).arg(source).stderr(Stdio::piped());
        rustc.arg(option("--extern=kit", &self.kit)).arg(option("--extern=grader", &self.grader));
        rustc.arg(option("-Ldependency", self.kit.parent().expect("a file is in a folder")));
        rustc
    }

    /// Returns the compiler's first errors, if it has any.
    fn compile(&self, lab: Lab, source: &Path, program: &Path) -> Result<Option<String>> {
        let mut rustc = self.rustc(source);
        rustc.arg(passes(lab)).arg("-o").arg(program).arg("--error-format=json");
        let output = process::output(rustc.arg(option("--remap-path-prefix", &self.root) + "="))?;
        if output.status.success() {
            return Ok(None);
        }
        let stderr = String::from_utf8_lossy(&output.stderr);
        let messages = stderr.lines().flat_map(serde_json::from_str::<Diagnostic>);
        let errors = messages.filter(|message| message.level == DiagnosticLevel::Error);
        let errors = errors.filter_map(|error| error.rendered);
        let errors = errors.filter(|text| !text.starts_with("error: aborting"));
        let mut errors = String::from_iter(errors.take(MAX_ERRORS));
        ensure!(!errors.is_empty(), "rustc failed ({}): {stderr}", output.status);
        if errors.contains("cannot find macro `println`") {
            errors += "A lab prints with `kit::println!`.\n";
        }
        if errors.contains("--> course/grader/plugs/") {
            errors += "A plug is how the grader calls your code. Keep the public names and \
                       signatures that the skeleton has.\n";
        }
        Ok(Some(errors.trim_end().to_owned() + "\n"))
    }
}

/// The Rust that declares each of `parts` as a module.
pub fn modules(parts: &[Part]) -> Result<String> {
    let line = |(lab, file): &Part| {
        let file = file.to_str().with_context(|| format!("{} is not UTF-8", file.display()))?;
        Ok(format!("#[allow(warnings)]\n#[path = {file:?}]\npub mod {};\n", lab.name()))
    };
    parts.iter().map(line).collect()
}

fn option(name: &str, path: &Path) -> String {
    format!("{name}={}", path.display())
}
