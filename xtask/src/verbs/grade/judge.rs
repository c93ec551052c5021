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
use serde_json::Value;

use super::lab::Lab;
use crate::base::file::{self, TempDir};
use crate::base::process::{self, capture, users_cargo};
use crate::kernel::checkout::Checkout;

/// Unoptimised, so that it compiles quickly and Rust's own checks are on. The line tables say
/// where a crash or a hang was.
const RUSTC_FLAGS: [&str; 4] =
    ["--edition=2024", "--crate-name=lab", "-Cdebuginfo=line-tables-only", "-Ccodegen-units=2"];
/// How many of the compiler's errors are shown.
const MAX_ERRORS: usize = 3;

/// The name of the failure in which no step runs.
pub const COMPILE_ERROR: &str = "compile error";

/// A lab, and the file that plays its part.
pub type Part = (Lab, PathBuf);

pub struct Verdict {
    /// How many steps pass.
    pub passed: usize,
    pub failure: Option<Failure>,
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
        let failure = rest
            .split_once('\n')
            .map(|(name, text)| Failure { name: name.to_owned(), explanation: text.to_owned() });
        (failure.is_none() == (passed == all))
            .then_some(Self { passed: passed.parse().ok()?, failure })
    }

    fn not_compiled(explanation: String) -> Self {
        Self { passed: 0, failure: Some(Failure { name: COMPILE_ERROR.into(), explanation }) }
    }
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
        let output = process::output(cargo.arg("--message-format=json-render-diagnostics"))?;
        ensure!(output.status.success(), "the grader did not build");
        let library = |name: &str| {
            let lines = output.stdout.split(|&byte| byte == b'\n');
            let mut messages = lines.flat_map(serde_json::from_slice::<Value>);
            let built = messages.find(|message| message["target"]["name"] == name);
            let file = built.and_then(|built| built["filenames"][0].as_str().map(PathBuf::from));
            file.with_context(|| format!("cargo did not say where it put `{name}`"))
        };
        let verdicts = checkout.target_dir("course").join("verdicts");
        fs::create_dir_all(&verdicts)?;
        let root = checkout.root().to_owned();
        Ok(Self { root, verdicts, kit: library("kit")?, grader: library("grader")? })
    }

    /// Judges the last of `parts`, which runs on the others.
    pub fn verdict(&self, parts: &[Part]) -> Result<Verdict> {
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
        let kept = self.verdict_file(&source)?;
        let text = kept.as_ref().and_then(|kept| fs::read_to_string(kept).ok());
        if let Some(verdict) = text.and_then(|text| Verdict::read(&text)) {
            return Ok(verdict);
        }
        if let Some(errors) = self.compile(&source, &program)? {
            return Ok(Verdict::not_compiled(errors));
        }
        let text =
            capture(Command::new(program).current_dir(&self.root)).context("the grader failed")?;
        // A file that was saved meanwhile may not be the one that was judged.
        if let Some(kept) = self.verdict_file(&source)?.filter(|now| Some(now) == kept.as_ref()) {
            file::write(&kept, &text)?;
        }
        Verdict::read(&text).with_context(|| format!("the grader printed no verdict: {text}"))
    }

    /// Where the verdict on the program `source` is kept. The name is a hash of all that rustc reads
    /// for it: modules, included files and environment variables. `None` if rustc cannot list those.
    fn verdict_file(&self, source: &Path) -> Result<Option<PathBuf>> {
        let listed = process::output(self.rustc(source).arg("--emit=dep-info=-"))?;
        if !listed.status.success() {
            return Ok(None);
        }
        let mut hasher = DefaultHasher::new();
        (RUSTC_FLAGS, self.grader.metadata()?.modified()?).hash(&mut hasher);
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
    fn compile(&self, source: &Path, program: &Path) -> Result<Option<String>> {
        let mut rustc = self.rustc(source);
        rustc.arg("-o").arg(program).arg("--error-format=json");
        let output = process::output(rustc.arg(option("--remap-path-prefix", &self.root) + "="))?;
        if output.status.success() {
            return Ok(None);
        }
        let stderr = String::from_utf8_lossy(&output.stderr);
        let messages = stderr.lines().flat_map(serde_json::from_str::<Value>);
        let errors = messages.filter(|message| message["level"] == "error").filter_map(|message| {
            let text = message["rendered"].as_str()?;
            (!text.starts_with("error: aborting")).then(|| text.to_owned())
        });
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
