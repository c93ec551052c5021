//! The commands. Results go to stdout and progress to stderr.

mod bench;
mod forward;
mod grade;
mod quarry;
mod test;
mod view;

use std::ffi::OsString;

use anyhow::Result;
use clap::Parser;
use quarry_runner::verbs::{Commands, execute, runner};

use crate::kernel::Files;
use crate::kernel::checkout::Checkout;

/// Builds, boots, tests and measures Quarry. Tools that are missing are set up on first use.
#[derive(Parser)]
#[command(name = "quarry-xtask", bin_name = "cargo xtask", version, args_override_self = true)]
pub enum Verb {
    Run(quarry::Run),
    Test(test::Args),
    #[command(subcommand)]
    Bench(bench::Target),
    /// Show what the page allocator makes of the memory map in a Linux boot log
    Memmap(forward::Args),
    /// Run a Linux kmem trace or slabinfo dump through the allocators
    Replay(forward::Args),
    View(view::Args),
    Grade(grade::Args),
    Image(quarry::Image),
    Symbolize(quarry::Symbolize),
    /// Run cargo with the kernel's toolchain and target:
    /// `cargo xtask cargo clippy -p quarry-kernel`
    Cargo(forward::Args),
    Runner(runner::Args),
    Setup(quarry::Setup),
}

impl Commands for Verb {
    fn kernel_with_settings(&self) -> Option<&Files> {
        let files = match self {
            Self::Run(args) => &args.common.kernel,
            Self::Test(args) => &args.common.kernel,
            _ => return None,
        };
        (files.file().is_some() || Checkout::find().is_err()).then_some(files)
    }

    fn execute(self, words: &[OsString]) -> Result<()> {
        match self {
            Self::Run(args) => args.execute(),
            Self::Test(args) => test::command(&args, words),
            Self::Bench(target) => bench::command(target),
            Self::Memmap(args) => forward::lab("memmap", &args),
            Self::Replay(args) => forward::lab("replay", &args),
            Self::View(args) => view::command(args),
            Self::Grade(args) => grade::command(&args),
            Self::Image(args) => args.execute(),
            Self::Symbolize(args) => args.execute(),
            Self::Cargo(args) => forward::cargo(&args),
            Self::Runner(args) => execute::<Self>(runner::translate(&args)?),
            Self::Setup(args) => args.execute(),
        }
    }
}
