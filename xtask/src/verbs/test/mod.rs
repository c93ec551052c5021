//! `cargo xtask test`: the host tests, then the kernel's cases in QEMU.

mod host;
mod matrix;

use std::ffi::OsString;

use anyhow::{Result, ensure};
use quarry_runner::verbs::test::{self, QemuSuite, Report};

use crate::base::file::TempDir;
use crate::kernel::checkout::{Checkout, Profile, Program};
use crate::kernel::{Boot, Build, Kernel};
use host::HostSuite;

/// Run the host tests and the QEMU tests, or the suites named.
#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Run the QEMU tests on every machine shape as well
    #[arg(long, conflicts_with_all = ["firmware", "cpus", "memory", "profile", "gdb"])]
    matrix: bool,
    #[command(flatten)]
    pub common: test::Args,
    #[command(flatten)]
    build: Build,
    #[command(flatten)]
    suites: Suites,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Suites (default: --host --qemu)")]
struct Suites {
    /// The tests that run on the host, the runner's own among them
    #[arg(long, conflicts_with_all = ["kernel", "image"])]
    host: bool,
    /// The kernel's cases
    #[arg(long)]
    qemu: bool,
    /// quarry-mm's concurrency models, under loom
    #[arg(long, conflicts_with_all = ["kernel", "image"])]
    loom: bool,
    /// quarry-mm's tests under AddressSanitizer
    #[arg(long, conflicts_with_all = ["kernel", "image"])]
    sanitize: bool,
    /// quarry-mm's tests, fully optimised and with link-time optimisation
    #[arg(long, conflicts_with_all = ["kernel", "image"])]
    lto: bool,
    /// The example kernels, and the crate and the runner as they are used outside the checkout
    #[arg(long, conflicts_with_all = ["kernel", "image"])]
    adopt: bool,
}

pub fn command(args: &Args, words: &[OsString]) -> Result<()> {
    test::with_report(&args.common, words, |report| run(args, report))
}

fn run(args: &Args, report: &mut Report) -> Result<()> {
    let Suites { host, qemu, loom, sanitize, lto, adopt } = args.suites;
    let default = !(host || qemu || loom || sanitize || lto || adopt);
    let test::Args { selection, guest, kernel: files, .. } = &args.common;
    let host = host || default && files.file().is_none() && !guest.gdb;
    let qemu = (qemu || args.matrix || default) && !selection.ignored;

    let host_suites = [
        (host, HostSuite::Plain),
        (loom, HostSuite::Loom),
        (sanitize, HostSuite::Sanitize),
        (lto, HostSuite::Lto),
        (adopt, HostSuite::Adopt),
    ];
    // Built before anything runs, so that a kernel that does not compile is reported at once.
    let kernel = qemu
        .then(|| args.build.resolve(files, Program::QuarryTests, guest.firmware))
        .transpose()?;
    for (_, suite) in host_suites.into_iter().filter(|(chosen, _)| *chosen) {
        report.add(suite.run(&Checkout::find()?, selection)?);
    }
    kernel.map_or(Ok(()), |kernel| run_in_qemu(args, kernel, report))
}

fn run_in_qemu(args: &Args, kernel: Kernel, report: &mut Report) -> Result<()> {
    ensure!(
        !args.matrix || matches!(kernel.boot, Boot::Loader),
        "--matrix tries both firmwares, so it needs a bootloader_api kernel"
    );
    let scratch = TempDir::new()?;
    let suite = QemuSuite {
        has_harness: args.common.kernel.file().is_none(),
        is_debug: args.build.profile == Profile::Debug,
        ..args.common.suite(kernel, &scratch)?
    };
    report.add(suite.run()?);
    if args.matrix && !args.common.selection.list {
        matrix::run(&suite, &args.common, report)?;
    }
    Ok(())
}
