//! `cargo xtask test`: the host tests, then the kernel's cases in QEMU.

mod host;
mod junit;
mod matrix;
mod program;
mod qemu;
mod report;
mod selection;
mod sources;
mod unchanged;

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::base::file::TempDir;
use crate::base::status;
use crate::guest::{GuestArgs, Machine};
use crate::kernel::checkout::{Checkout, Program};
use crate::kernel::{Boot, Kernel, KernelArgs};
use host::HostSuite;
use junit::Junit;
pub use junit::find_junit;
pub use program::is_test_program;
use qemu::QemuSuite;
use report::Report;
use selection::Selection;

/// Odd, so that the ramdisk ends in the middle of a frame.
const RAMDISK_BYTES: usize = 70_001;

/// Run the host tests and the QEMU tests, or the suites named.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
    /// Also write the results to this file as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Run the QEMU tests on every machine shape as well
    #[arg(long, conflicts_with_all = ["firmware", "cpus", "memory", "profile", "gdb"])]
    matrix: bool,
    #[command(flatten)]
    suites: Suites,
    #[command(flatten)]
    guest: GuestArgs,
    #[command(flatten)]
    pub kernel: KernelArgs,
    /// Cargo is running each of a project's test programs with these same filters.
    #[arg(long, hide = true)]
    one_of_many: bool,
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

/// Runs the tests. `words` is the command line, which tells this run from others in a JUnit file.
pub fn command(args: &Args, words: &[OsString]) -> Result<()> {
    let junit = args.junit.as_deref().map(|file| Junit::begin(file, words)).transpose()?;
    let mut report = Report::default();
    let outcome = run(args, &mut report);
    let written = junit.map_or(Ok(()), |junit| junit.finish(&report, outcome.as_ref().err()));
    written.and(outcome)
}

/// Records in the JUnit `file` that the command line `words` ran no test, because of `error`.
pub fn refuse(file: &Path, words: &[OsString], error: &anyhow::Error) -> Result<()> {
    Junit::begin(file, words)?.finish(&Report::default(), Some(error))
}

fn run(args: &Args, report: &mut Report) -> Result<()> {
    let Suites { host, qemu, loom, sanitize, lto, adopt } = args.suites;
    let default = !(host || qemu || loom || sanitize || lto || adopt);
    let (is_own, filters) = (args.kernel.foreign().is_none(), &args.selection.filters);
    let host = host || default && is_own && !args.guest.gdb;
    // A filter that no kernel case can match is not worth a build and a boot.
    let may_match = || {
        Checkout::find().map(|checkout| sources::mention(&checkout.root().join("tests"), filters))
    };
    let qemu = qemu || args.matrix || default && (!is_own || may_match()?);
    // No kernel has ignored cases.
    let qemu = qemu && !args.selection.ignored;

    let host_suites = [
        (host, HostSuite::Plain),
        (loom, HostSuite::Loom),
        (sanitize, HostSuite::Sanitize),
        (lto, HostSuite::Lto),
        (adopt, HostSuite::Adopt),
    ];
    // Built before anything runs, so that a kernel that does not compile is reported at once.
    let kernel =
        qemu.then(|| args.kernel.resolve(Program::QuarryTests, args.guest.firmware)).transpose()?;
    for (_, suite) in host_suites.into_iter().filter(|(chosen, _)| *chosen) {
        report.add(suite.run(&Checkout::find()?, &args.selection)?);
    }
    kernel.map_or(Ok(()), |kernel| run_in_qemu(args, kernel, report))?;

    if args.selection.list {
        return report.check_listing();
    }
    report.conclude()?;
    // As under libtest, a program of cargo's passes with no match: another may have the case.
    let may_be_empty =
        args.one_of_many || filters.is_empty() && (!is_own || args.selection.ignored);
    ensure!(report.counts().total() > 0 || may_be_empty, "no test matches `{}`", filters.join(" "));
    Ok(())
}

fn run_in_qemu(args: &Args, mut kernel: Kernel, report: &mut Report) -> Result<()> {
    let scratch = TempDir::new()?;
    if kernel.ramdisk.is_none() && matches!(kernel.boot, Boot::Loader) {
        let pattern = scratch.path().join("ramdisk");
        let bytes: Vec<u8> = (0..=250).cycle().take(RAMDISK_BYTES).collect();
        fs::write(&pattern, bytes).context("cannot write the ramdisk")?;
        kernel.ramdisk = Some(pattern);
    }
    let suite = QemuSuite {
        is_own: args.kernel.foreign().is_none(),
        profile: args.kernel.profile,
        machine: args.guest.apply(Machine::usual_for(&kernel)),
        kernel,
        selection: args.selection.clone(),
        scope: qemu::Scope::All,
        timeout: args.guest.timeout,
    };
    let has_loader = matches!(suite.kernel.boot, Boot::Loader);
    ensure!(
        !args.matrix || has_loader,
        "--matrix tries both firmwares, so it needs a bootloader_api kernel"
    );
    if args.selection.test_threads.is_some_and(|count| count.get() > 1) {
        status("Note", "a kernel's cases run one at a time, whatever --test-threads says");
    }
    report.add(suite.run()?);
    if args.matrix && !args.selection.list {
        matrix::run(&suite, args, report)?;
    }
    Ok(())
}
