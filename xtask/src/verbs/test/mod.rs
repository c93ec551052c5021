//! `cargo xtask test`: the host tests, then the kernel's cases in QEMU.

mod host;
mod junit;
mod matrix;
mod qemu;
mod report;

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use crate::guest::{GuestArgs, Machine};
use crate::kernel::checkout::{Checkout, Program};
use crate::kernel::{Kernel, KernelArgs};
use crate::setup::Tools;
use host::HostSuite;
use qemu::QemuSuite;
use report::Report;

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
    kernel: KernelArgs,
}

/// Which tests to run and how to show them, in the words of `cargo test`.
#[derive(Clone, clap::Args)]
struct Selection {
    /// Run only tests whose names contain one of these
    #[arg(value_name = "FILTER")]
    filters: Vec<String>,
    /// Leave out tests whose names contain this
    #[arg(long, value_name = "FILTER")]
    skip: Vec<String>,
    /// Match whole names
    #[arg(long)]
    exact: bool,
    /// List the tests without running them
    #[arg(long)]
    list: bool,
    /// Show what each test prints, as it runs
    #[arg(long, aliases = ["no-capture", "show-output"])]
    nocapture: bool,
    /// `cargo test --quiet` passes this to a runner.
    #[arg(long = "quiet", short = 'q', hide = true)]
    _quiet: bool,
}

impl Selection {
    fn includes(&self, name: &str) -> bool {
        let matches = |filter: &String| {
            if self.exact { name == filter } else { name.contains(filter) }
        };
        (self.filters.is_empty() || self.filters.iter().any(matches))
            && !self.skip.iter().any(matches)
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Suites (default: --host --qemu)")]
struct Suites {
    /// The tests that run on the host, the runner's own among them
    #[arg(long, conflicts_with = "kernel")]
    host: bool,
    /// The kernel's cases
    #[arg(long)]
    qemu: bool,
    /// quarry-mm's concurrency models, under loom
    #[arg(long, conflicts_with = "kernel")]
    loom: bool,
    /// quarry-mm's tests under AddressSanitizer
    #[arg(long, conflicts_with = "kernel")]
    sanitize: bool,
    /// The example kernel and the runner, built and used outside the checkout
    #[arg(long, conflicts_with = "kernel")]
    adopt: bool,
}

pub fn command(args: Args) -> Result<()> {
    let Suites { host, qemu, loom, sanitize, adopt } = args.suites;
    let default = !(host || qemu || loom || sanitize || adopt);
    let host = host || default && args.kernel.kernel.is_none() && !args.guest.gdb;
    let qemu = qemu || default || args.matrix;

    let mut report = Report::default();
    if let Some(file) = &args.junit {
        // Found out now, not after a quarter of an hour.
        junit::write(file, &report)?;
    }
    // Some host tests boot a guest. Setting up here shows the progress that they would hide.
    let tools = if host || qemu || adopt { Some(Tools::ensure()?) } else { None };

    let host_suites = [
        (host, HostSuite::Plain),
        (loom, HostSuite::Loom),
        (sanitize, HostSuite::Sanitize),
        (adopt, HostSuite::Adopt),
    ];
    // Built before anything runs, so that a kernel that does not compile is reported at once.
    let tools = tools.filter(|_| qemu);
    let kernel =
        tools.as_ref().map(|tools| args.kernel.resolve(&tools.toolchain, Program::QuarryTests));
    let kernel = kernel.transpose()?;
    for (_, suite) in host_suites.into_iter().filter(|(chosen, _)| *chosen) {
        report.add(suite.run(&Checkout::find()?, &args.selection)?);
    }
    let outcome = match (tools, kernel) {
        (Some(tools), Some(kernel)) => run_in_qemu(&args, &tools, kernel, &mut report),
        _ => Ok(()),
    };

    if let Some(file) = &args.junit {
        junit::write(file, &report)?;
    }
    outcome?;
    if args.selection.list {
        return report.check_listing();
    }
    report.conclude()?;
    // Cargo gives one filter to each of another kernel's test files, and most will not match.
    let filters = args.selection.filters.join(" ");
    ensure!(
        report.counts().total() > 0 || args.kernel.kernel.is_some(),
        "no test matches `{filters}`"
    );
    Ok(())
}

fn run_in_qemu(args: &Args, tools: &Tools, mut kernel: Kernel, report: &mut Report) -> Result<()> {
    let pattern = tempfile::NamedTempFile::new()?;
    if kernel.ramdisk.is_none() {
        let bytes: Vec<u8> = (0..=250).cycle().take(RAMDISK_BYTES).collect();
        fs::write(&pattern, bytes).context("cannot write the ramdisk")?;
        kernel.ramdisk = Some(pattern.path().to_owned());
    }
    let suite = QemuSuite {
        tools,
        kernel,
        profile: args.kernel.profile,
        machine: args.guest.apply(Machine::default()),
        selection: args.selection.clone(),
        scope: qemu::Scope::All,
        timeout: args.guest.timeout,
    };
    report.add(suite.run()?);
    if args.matrix && !args.selection.list {
        matrix::run(&suite, args, report)?;
    }
    Ok(())
}
