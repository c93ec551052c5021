//! `test`: a kernel's cases in QEMU.

pub(super) mod coverage;
mod junit;
mod program;
mod qemu;
mod report;
mod selection;
mod unchanged;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, ensure};

use crate::base::file::TempDir;
use crate::base::status;
use crate::guest::{GuestArgs, Machine};
use crate::kernel::{Boot, Kernel, KernelArgs};
use junit::Junit;
pub(super) use junit::find_junit;
pub(super) use program::is_test_program;
pub use qemu::{QemuSuite, Scope};
pub use report::{Report, Suite};
use selection::ALL_CASES;
pub use selection::Selection;

/// Odd, so that the ramdisk ends in the middle of a frame.
const RAMDISK_BYTES: usize = 70_001;

/// Run a kernel's test cases.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pub selection: Selection,
    /// Also write the results to this file as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    #[command(flatten)]
    coverage: coverage::Args,
    #[command(flatten)]
    pub guest: GuestArgs,
    #[command(flatten)]
    pub kernel: KernelArgs,
    /// Cargo is running each of a project's test programs with these same filters.
    #[arg(long, hide = true)]
    one_of_many: bool,
}

/// Tests the kernel that `args` name.
pub fn command(args: &Args, words: &[OsString]) -> Result<()> {
    with_report(args, words, |report| {
        let scratch = TempDir::new()?;
        report.add(args.suite(args.kernel.resolve(args.guest.firmware)?, &scratch)?.run()?);
        Ok(())
    })
}

/// Calls `run` to add suites to a report, then prints the totals and writes the JUnit file. `words`
/// is the command line, which tells this run from others in that file.
pub fn with_report(
    args: &Args,
    words: &[OsString],
    run: impl FnOnce(&mut Report) -> Result<()>,
) -> Result<()> {
    // A listing has no results, and must not replace those of a run.
    let junit = args
        .junit
        .as_deref()
        .filter(|_| !args.selection.list)
        .map(|file| Junit::begin(file, words))
        .transpose()?;
    let mut report = Report::default();
    let outcome = match args.selection.list {
        true => run(&mut report),
        false => {
            args.coverage.collect(&args.guest, &args.kernel, io::stdout(), || run(&mut report))
        }
    };
    let outcome = outcome.and_then(|()| args.conclude(&report));
    let written = junit.map_or(Ok(()), |junit| junit.finish(&report, outcome.as_ref().err()));
    written.and(outcome)
}

/// Records in the JUnit `file` that the command line `words` ran no test, because of `error`.
pub(super) fn refuse(file: &Path, words: &[OsString], error: &anyhow::Error) -> Result<()> {
    Junit::begin(file, words)?.finish(&Report::default(), Some(error))
}

impl Args {
    /// The selected cases of `kernel`, on the machine that the options describe. The suite's ramdisk
    /// may be in `scratch`.
    pub fn suite(&self, mut kernel: Kernel, scratch: &TempDir) -> Result<QemuSuite> {
        if kernel.ramdisk.is_none() && matches!(kernel.boot, Boot::Loader) {
            let pattern = scratch.path().join("ramdisk");
            let bytes: Vec<u8> = (0..=250).cycle().take(RAMDISK_BYTES).collect();
            fs::write(&pattern, bytes).context("cannot write the ramdisk")?;
            kernel.ramdisk = Some(pattern);
        }
        if self.selection.test_threads.is_some_and(|count| count.get() > 1) {
            status("Note", "a kernel's cases run one at a time, whatever --test-threads says");
        }
        let mut selection = self.selection.clone();
        if selection.filters.iter().any(|filter| filter == ALL_CASES) {
            selection.filters.clear();
        }
        let machine = self.guest.apply(Machine::usual_for(&kernel));
        Ok(QemuSuite {
            machine: if selection.list { machine.without_disk_writes() } else { machine },
            kernel,
            has_harness: false,
            is_debug: false,
            selection,
            scope: Scope::All,
            timeout: self.guest.timeout,
        })
    }

    fn conclude(&self, report: &Report) -> Result<()> {
        let Selection { filters, list, ignored, .. } = &self.selection;
        if *list {
            return report.check_listing();
        }
        report.conclude()?;
        // As under libtest, a program of cargo's passes with no match: another may have the case.
        let is_unfiltered = filters.is_empty() || filters.iter().any(|filter| filter == ALL_CASES);
        let may_be_empty =
            self.one_of_many || is_unfiltered && (self.kernel.file().is_some() || *ignored);
        ensure!(
            report.counts().total() > 0 || may_be_empty,
            "no test matches `{}`",
            filters.join(" ")
        );
        Ok(())
    }
}
