//! Commands that hand their arguments to another program.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{self, Path};
use std::process::Command;

use anyhow::{Context, Result, anyhow};

use super::runner::JUNIT_VARIABLE;
use super::test::{find_junit, refuse};
use crate::base::process::{capture, users_cargo};
use crate::kernel::checkout::Checkout;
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
/// configuration name, or else for the kernel's. The user's own settings, such as `RUSTFLAGS`,
/// apply to the user's own projects, and not to Quarry.
pub fn cargo(args: &Args) -> Result<()> {
    let (cargo_args, junit) = without_junit(&args.args);
    let junit = junit.map(path::absolute).transpose()?;
    if let Some(file) = &junit {
        // The first test program replaces this, and none starts if the set-up or the build fails.
        refuse(file, &[], &anyhow!("cargo started no test program"))?;
    }
    let toolchain = Toolchain::get()?;
    let checkout = Checkout::find().ok();
    let words = Vec::from_iter(
        args.args.iter().filter_map(|arg| arg.to_str()).take_while(|&arg| arg != "--"),
    );
    let manifest = values(&words, "--manifest-path").pop();
    let ours = checkout.as_ref().filter(|checkout| is_ours(checkout, toolchain, manifest));
    let new_cargo = || match ours {
        Some(checkout) => toolchain.cargo(checkout.root()),
        None => toolchain.users_cargo(),
    };
    let mut cargo = new_cargo()?;
    if let Some(checkout) = &checkout {
        cargo.env("CARGO_TARGET_DIR", checkout.target_dir("kernel"));
    }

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

/// Whether cargo would build the checkout's workspace or one of its examples. Anything else is the
/// user's own project, even if it is kept inside the checkout.
fn is_ours(checkout: &Checkout, toolchain: &Toolchain, manifest: Option<&str>) -> bool {
    let workspace = || {
        let mut cargo = toolchain.cargo(checkout.root()).ok()?;
        cargo.args(["locate-project", "--workspace", "--message-format=plain"]);
        cargo.args(manifest.map(|path| format!("--manifest-path={path}")));
        Path::new(capture(&mut cargo).ok()?.trim_end()).parent()?.canonicalize().ok()
    };
    let root = checkout.root();
    workspace().is_none_or(|dir| dir == root || dir.starts_with(root.join("examples")))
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
