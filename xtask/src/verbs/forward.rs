//! Commands that hand their arguments to another program.

use std::env;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};

use crate::base::process::{capture, users_cargo};
use crate::kernel::checkout::Checkout;
use crate::kernel::project::Project;
use crate::setup::{KERNEL_TARGET, Toolchain};

/// Arguments that are passed on unread, `--help` among them.
#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Args {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    pub args: Vec<OsString>,
}

/// Runs cargo with the kernel's toolchain, for the target that the arguments or the project's
/// configuration name, or else for the kernel's.
pub fn cargo(args: &Args) -> Result<()> {
    let toolchain = Toolchain::get()?;
    let checkout = Checkout::find().ok();
    let root = match (&checkout, Project::of(None)) {
        (Some(checkout), _) => checkout.root().to_owned(),
        (None, Some(project)) => project.root().to_owned(),
        (None, None) => env::current_dir()?,
    };
    let mut cargo = toolchain.cargo(&root)?;
    if let Some(checkout) = checkout {
        cargo.env("CARGO_TARGET_DIR", checkout.target_dir("kernel"));
    }

    let words = Vec::from_iter(
        args.args.iter().filter_map(|arg| arg.to_str()).take_while(|&arg| arg != "--"),
    );
    let mut targets =
        Vec::from_iter(words.windows(2).filter(|pair| pair[0] == "--target").map(|pair| pair[1]));
    targets.extend(words.iter().filter_map(|word| word.strip_prefix("--target=")));
    let configured = capture(toolchain.cargo(&root)?.args([
        "config",
        "get",
        "-Zunstable-options",
        "build.target",
    ]));
    if targets.is_empty() {
        // The answer is `build.target = "NAME"`, or a list.
        targets.extend(configured.as_deref().unwrap_or_default().split('"').skip(1).step_by(2));
    }
    if targets.is_empty() {
        targets.push(KERNEL_TARGET);
        cargo.env("CARGO_BUILD_TARGET", KERNEL_TARGET);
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
    replace_with(cargo.args(&args.args))
}

/// Runs one of `quarry-lab`'s commands. It is a program of its own so that this one stays
/// quick to compile, and optimised because it runs the real allocators.
pub fn lab(verb: &str, args: &Args) -> Result<()> {
    replace_with(optimised("quarry-lab")?.arg(verb).args(&args.args))
}

/// Runs the comparison with other allocators, which only it has to compile.
pub fn host_bench(args: &Args) -> Result<()> {
    replace_with(optimised("quarry-host-bench")?.args(&args.args))
}

fn optimised(package: &str) -> Result<Command> {
    Checkout::find()?;
    let mut cargo = users_cargo();
    cargo.args(["run", "--release", "--package", package, "--"]);
    Ok(cargo)
}

fn replace_with(command: &mut Command) -> Result<()> {
    Err(command.exec()).context("cannot start cargo")
}
