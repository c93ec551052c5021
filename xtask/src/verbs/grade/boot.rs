//! `grade kernel`: booting Quarry on the labs' allocators, and counting their instructions.

use std::fs::File;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::judge::modules;
use super::lab::Lab;
use super::work::Work;
use crate::base::{file, status};
use crate::guest::{GuestArgs, Launch, Machine, Reply, Shell};
use crate::kernel::checkout::{Checkout, Program};
use crate::kernel::{Kernel, KernelArgs};
use crate::verbs::bench;

/// A boot takes some seconds. One that takes this long has hung.
const LIMIT: Duration = Duration::from_secs(180);
/// How much of a failed boot's output is shown.
const LAST_LINES: usize = 40;

/// What a boot printed and measured, and what went wrong with it.
struct Boot {
    lines: Vec<String>,
    figures: Vec<(String, f64)>,
    outcome: Result<()>,
}

impl Boot {
    fn run(kernel: &Kernel, machine: Machine, cmdline: &str) -> Result<Self> {
        let guest = Launch::new(kernel, &machine.with_cmdline(cmdline))?.start()?;
        let mut shell =
            Shell::new(guest, &GuestArgs { timeout: Some(LIMIT), ..GuestArgs::default() });
        let mut lines = Vec::new();
        let reply = shell.wait(|line| {
            lines.push(line.to_owned());
            Ok(())
        });
        let outcome = match reply {
            Ok(Reply::PoweredOff) => Ok(()),
            Ok(_) => bail!("the kernel did not finish"),
            Err(error) => Err(error),
        };
        Ok(Self { lines, figures: shell.figures().to_vec(), outcome })
    }

    /// Shows the end of its output, if it failed.
    fn check(&self, doing: &str) -> Result<()> {
        let Err(error) = &self.outcome else { return Ok(()) };
        let last = &self.lines[self.lines.len().saturating_sub(LAST_LINES)..];
        writeln!(io::stdout(), "\n{}", last.join("\n"))?;
        bail!("while {doing}: {error:#}")
    }
}

pub fn command(checkout: &Checkout, work: &mut Work) -> Result<()> {
    let out = &mut io::stdout();
    Lab::ALL.into_iter().try_for_each(|lab| work.grade(lab))?;
    writeln!(out, "Quarry's global allocator is made of {}.", work.whose(&Lab::ALL))?;

    // There is one list of files and one kernel, so two commands take turns.
    let dir = checkout.target_dir("course");
    let turn = File::create(dir.join("kernel.lock"))?;
    turn.lock()?;
    file::write(&dir.join("labs.rs"), modules(&work.parts(&Lab::ALL))?)?;
    let kernel = KernelArgs::default().resolve(Program::QuarryCourse, None)?;

    let machine = Machine::usual_for(&kernel);
    status("Booting", &machine);
    let trial = Boot::run(&kernel, machine, "quarry.course=trial")?;
    trial.check("running on 4 CPUs")?;
    for line in trial.lines.iter().filter_map(|line| line.strip_prefix("course: ")) {
        writeln!(out, "  {line}")?;
    }

    status("Measuring", "the labs' allocators");
    let labs = Boot::run(&kernel, bench::counting_machine(), "quarry.course=counts")?;
    if !labs.figures.is_empty() {
        compare(checkout, &labs.figures)?;
    }
    labs.check("counting instructions")?;
    let file = kernel.file().strip_prefix(checkout.root()).unwrap_or(kernel.file());
    writeln!(out, "\nFor a shell on this kernel: cargo xtask run --kernel {}", file.display())?;

    let failing =
        Vec::from_iter(Lab::ALL.into_iter().filter(|&lab| !work.passes(lab)).map(Lab::name));
    ensure!(
        failing.is_empty(),
        "our solutions stood in for labs that do not pass yet: {}",
        failing.join(", ")
    );
    Ok(())
}

/// Measures the same workloads on Quarry's own allocators, and prints all three.
fn compare(checkout: &Checkout, figures: &[(String, f64)]) -> Result<()> {
    let kernel = KernelArgs::default().resolve(Program::QuarryBench, None)?;
    status("Measuring", "Quarry's allocators");
    let names = Vec::from_iter(figures.iter().map(|(name, _)| name.as_str())).join(",");
    let quarry = Boot::run(&kernel, bench::counting_machine(), &format!("quarry.bench={names}"))?;
    quarry.check("measuring Quarry")?;

    let (out, linux) = (&mut io::stdout(), bench::linux_figures(checkout)?);
    let version = linux["linux"].as_str().unwrap_or("?");
    writeln!(out, "\nInstructions per allocation and free, loop included. Linux is {version}.\n")?;
    writeln!(out, "{:20} {:>10} {:>10} {:>10}", "workload", "labs", "Quarry", "Linux")?;
    for (name, labs) in figures {
        let ours = quarry.figures.iter().find(|(other, _)| other == name).map(|(_, count)| *count);
        let [ours, theirs] = [ours, linux[name].as_f64()]
            .map(|count| count.map_or("-".into(), |count| format!("{count:.1}")));
        writeln!(out, "{name:20} {labs:10.1} {ours:>10} {theirs:>10}")?;
    }
    Ok(writeln!(out, "\nThe end of {} says what these mean.", Lab::Kmalloc.page())?)
}
