//! `cargo`: running cargo with a toolchain that has the kernel's target.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{self, Path};
use std::process::Command;

use anyhow::{Context, Result, anyhow};

use super::runner::JUNIT_VARIABLE;
use super::test::{find_junit, refuse};
use crate::base::process::capture;
use crate::kernel::project::{Project, require_llvm_tools};
use crate::setup::{KERNEL_TARGET, RUST_VERSION, Toolchain};

/// Arguments that are passed on unread, `--help` among them.
#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Args {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    pub args: Vec<OsString>,
}

/// Runs cargo with the kernel's toolchain, for the target that the arguments or the project's
/// configuration name, or else for x86_64. `new_cargo` makes the command, given the
/// `--manifest-path`.
pub fn command(
    args: &Args,
    new_cargo: impl Fn(&Toolchain, Option<&str>) -> Result<Command>,
) -> Result<()> {
    let (cargo_args, junit) = without_junit(&args.args);
    let junit = junit.map(path::absolute).transpose()?;
    if let Some(file) = &junit {
        // The first test program replaces this, and none starts if the set-up or the build fails.
        refuse(file, &[], &anyhow!("cargo started no test program"))?;
    }
    let toolchain = Toolchain::get()?;
    let words = Vec::from_iter(
        args.args.iter().filter_map(|arg| arg.to_str()).take_while(|&arg| arg != "--"),
    );
    let manifest = values(&words, "--manifest-path").pop();
    let new_cargo = || new_cargo(toolchain, manifest);
    let mut cargo = new_cargo()?;

    let mut targets = values(&words, "--target");
    let configured =
        capture(new_cargo()?.args(["config", "get", "-Zunstable-options", "build.target"]));
    if targets.is_empty() {
        // The answer is `build.target = "NAME"`, or a list.
        targets.extend(configured.as_deref().unwrap_or_default().split('"').skip(1).step_by(2));
    }
    if targets.is_empty() {
        targets.push(KERNEL_TARGET);
        cargo.env("CARGO_BUILD_TARGET", KERNEL_TARGET);
    }
    // The runner would find this out only after the kernel had been built.
    let boots = words.iter().any(|word| ["run", "r", "test", "t", "bench"].contains(word))
        && !words.contains(&"--no-run")
        && targets.iter().any(|target| target.ends_with(".json") || target.contains("-none"));
    let remedy = format!("rustup component add --toolchain {RUST_VERSION} llvm-tools");
    if boots
        && let Err(missing) = require_llvm_tools(toolchain.tools(), &remedy)
        && let Some(project) = Project::of(manifest.map(Path::new))
        && project.needs_bootimage(new_cargo()?)
    {
        return Err(missing);
    }
    for target in targets.into_iter().filter(|&target| target != "host-tuple") {
        if target.ends_with(".json") {
            cargo.env("CARGO_UNSTABLE_JSON_TARGET_SPEC", "true");
            cargo.env("CARGO_UNSTABLE_BUILD_STD", "core,alloc");
            cargo.env("CARGO_UNSTABLE_BUILD_STD_FEATURES", "compiler-builtins-mem");
        } else {
            toolchain.add_target(target)?;
        }
    }
    replace_with(cargo.args(cargo_args).envs(junit.map(|file| (JUNIT_VARIABLE, file))))
}

/// Takes `--junit FILE` out of the words after `--`, which rustdoc would be given too.
fn without_junit(args: &[OsString]) -> (Vec<OsString>, Option<OsString>) {
    let (mut args, dashes) = (args.to_vec(), args.iter().position(|arg| arg == "--"));
    let is_test = args.iter().take(dashes.unwrap_or(0)).any(|arg| arg == "test" || arg == "t");
    let start = dashes.filter(|_| is_test).unwrap_or(args.len());
    let Some((words, file)) = find_junit(&args[start..]) else { return (args, None) };
    args.drain(start + words.start..start + words.end);
    (args, Some(file))
}

/// The values of a cargo option, written as `--name VALUE` or `--name=VALUE`.
fn values<'a>(words: &[&'a str], name: &str) -> Vec<&'a str> {
    let apart = words.windows(2).filter(|pair| pair[0] == name).map(|pair| pair[1]);
    let joined = words.iter().filter_map(|word| word.strip_prefix(name)?.strip_prefix('='));
    apart.chain(joined).collect()
}

/// Turns this process into `command`, a cargo.
pub fn replace_with(command: &mut Command) -> Result<()> {
    Err(command.exec()).context("cannot start cargo")
}
