//! Commands that hand their arguments to another program.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};

use crate::kernel::checkout::Checkout;
use crate::setup::{Cache, Toolchain};

/// Arguments that are passed on unread, `--help` among them.
#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Args {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    pub args: Vec<OsString>,
}

/// Runs cargo with the kernel's toolchain and target.
pub fn cargo(args: &Args) -> Result<()> {
    let toolchain = Toolchain::ensure(&Cache::locate()?)?;
    let mut cargo = match Checkout::find() {
        Ok(checkout) => checkout.kernel_cargo(&toolchain),
        Err(_) => toolchain.bare_metal_cargo(),
    };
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
    let mut cargo = Checkout::find()?.host_cargo();
    cargo.args(["run", "--release", "--package", package, "--"]);
    Ok(cargo)
}

fn replace_with(command: &mut Command) -> Result<()> {
    Err(command.exec()).context("cannot start cargo")
}
