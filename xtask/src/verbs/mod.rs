//! The commands. Results go to stdout and progress to stderr.

mod bench;
mod forward;
mod image;
mod run;
mod runner;
mod symbolize;
mod test;
mod view;

use anyhow::Result;
use clap::Parser;

use crate::setup;

/// Builds, boots, tests and measures Quarry. Tools that are missing are set up on first use.
#[derive(Parser)]
#[command(name = "quarry-xtask", bin_name = "cargo xtask", version, args_override_self = true)]
pub enum Verb {
    Run(run::Args),
    Test(test::Args),
    #[command(subcommand)]
    Bench(bench::Target),
    /// Show what the page allocator makes of the memory map in a Linux boot log
    Memmap(forward::Args),
    /// Run a Linux kmem trace or slabinfo dump through the allocators
    Replay(forward::Args),
    View(view::Args),
    Image(image::Args),
    Symbolize(symbolize::Args),
    /// Run cargo with the kernel's toolchain and target:
    /// `cargo xtask cargo clippy -p quarry-kernel`
    Cargo(forward::Args),
    /// Serve as the `runner` of any kernel in its .cargo/config.toml
    Runner(forward::Args),
    /// Fetch and build the tools now, and say which are used
    Setup,
}

impl Verb {
    pub fn execute(self) -> Result<()> {
        match self {
            Self::Run(args) => run::command(args),
            Self::Test(args) => test::command(args),
            Self::Bench(target) => bench::command(target),
            Self::Memmap(args) => forward::lab("memmap", &args),
            Self::Replay(args) => forward::lab("replay", &args),
            Self::View(args) => view::command(args),
            Self::Image(args) => image::command(args),
            Self::Symbolize(args) => symbolize::command(args),
            Self::Cargo(args) => forward::cargo(&args),
            Self::Runner(args) => Self::parse_from(runner::translate(&args.args)?).execute(),
            Self::Setup => setup::command(),
        }
    }
}
