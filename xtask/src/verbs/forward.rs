//! Commands that hand their arguments to another program.

use std::cell::OnceCell;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
pub use quarry_runner::verbs::cargo::Args;
use quarry_runner::verbs::cargo::{self, replace_with};

use crate::base::process::{capture, users_cargo};
use crate::kernel::checkout::Checkout;
use crate::setup::Toolchain;

/// Runs cargo with the kernel's toolchain. The user's own settings, such as `RUSTFLAGS`, apply to
/// the user's own projects, and not to Quarry.
pub fn cargo(args: &Args) -> Result<()> {
    let (checkout, builds_quarry) = (Checkout::find().ok(), OnceCell::new());
    cargo::command(args, |toolchain, manifest| {
        let Some(checkout) = &checkout else { return toolchain.users_cargo() };
        let mut cargo = match builds_quarry.get_or_init(|| is_ours(checkout, toolchain, manifest)) {
            true => toolchain.cargo(checkout.root())?,
            false => toolchain.users_cargo()?,
        };
        cargo.env("CARGO_TARGET_DIR", checkout.target_dir("kernel"));
        Ok(cargo)
    })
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
