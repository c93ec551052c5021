//! `bench masking`: the longest section with interrupts masked, at the usual size and at ten times.

use std::collections::HashMap;
use std::io::{self, Write};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::{Args, COUNT_INSTRUCTIONS, json_object};
use crate::base::status;
use crate::guest::{Accel, GuestArgs, Launch, Machine, Memory, Reply, Shell};
use crate::kernel::checkout::Program;
use crate::kernel::{Kernel, KernelArgs};

const USUAL_MIB: u64 = 256;
const SCALE: u64 = 10;

/// A frame in one of these places only masks or unmasks, and says nothing of why.
const PLUMBING: [&str; 8] = [
    "/base/backtrace.rs",
    "/base/meter.rs",
    "/base/irq.rs",
    "/base/sync.rs",
    "/memory/platform.rs",
    "/memory/trace.rs",
    "/sched/cross_call.rs",
    " at library/",
];

/// The longest section in one phase of the workload.
struct Longest {
    phase: String,
    instructions: u64,
    place: String,
}

pub fn command(args: &Args) -> Result<()> {
    let machine = args.guest.apply(super::machine().with_qemu_args(&COUNT_INSTRUCTIONS));
    ensure!(machine.accel == Accel::Tcg, "only --accel tcg can count instructions");
    ensure!(machine.cpus == 1, "QEMU counts all CPUs' instructions together, so there must be one");
    ensure!(args.guest.memory.is_none(), "the memory is part of what is varied; drop --memory");
    let kernel = KernelArgs::default().resolve(Program::QuarryMasking, args.guest.firmware)?;
    let usual = measure(&kernel, &machine, 1, &args.guest)?;
    let large = measure(&kernel, &machine, SCALE, &args.guest)?;

    let (mut out, rows) = (io::stdout().lock(), usual.iter().zip(&large));
    if args.json {
        let one = |it: &Longest| json!({ "instructions": it.instructions, "place": it.place });
        let both = rows.map(|(a, b)| (&a.phase, json!({ "usual": one(a), "ten_times": one(b) })));
        return Ok(writeln!(out, "{}", json_object(both))?);
    }
    writeln!(out, "Instructions in the longest section with interrupts masked.\n")?;
    writeln!(
        out,
        "{:20} {:>9} {:>9}  where it ended, at ten times",
        "phase", "usual", "ten times"
    )?;
    for (a, b) in rows {
        writeln!(out, "{:20} {:9} {:9}  {}", a.phase, a.instructions, b.instructions, b.place)?;
    }
    let most = |phases: &[Longest]| phases.iter().map(|it| it.instructions).max().unwrap_or(0);
    Ok(writeln!(out, "{:20} {:9} {:9}", "all", most(&usual), most(&large))?)
}

fn measure(
    kernel: &Kernel,
    machine: &Machine,
    scale: u64,
    args: &GuestArgs,
) -> Result<Vec<Longest>> {
    let machine = Machine { memory: Memory::mib(USUAL_MIB * scale), ..machine.clone() }
        .with_cmdline(&format!("quarry.scale={scale}"));
    status("Measuring", &machine);
    let mut launch = Launch::new(kernel, &machine)?;
    launch.has_viewer = true;
    let (mut shell, mut lines) = (Shell::new(launch.start()?, args), Vec::new());
    let reply = shell.wait(|text| {
        lines.extend(text.lines().map(str::to_owned));
        Ok(())
    });
    let last_words = || lines[lines.len().saturating_sub(60)..].join("\n");
    let reply = reply.with_context(|| format!("the benchmark failed:\n{}\n", last_words()))?;
    ensure!(reply == Reply::PoweredOff, "the benchmark did not finish");

    let mut places = places(&lines);
    let describe = |(phase, instructions): &(String, f64)| Longest {
        phase: phase.clone(),
        instructions: *instructions as u64,
        place: places.remove(phase.as_str()).unwrap_or("?").to_owned(),
    };
    Ok(shell.figures().iter().map(describe).collect())
}

/// For each phase, the first telling frame of the backtrace that the guest printed.
fn places(lines: &[String]) -> HashMap<&str, &str> {
    let is_telling = |frame: &&String| !PLUMBING.iter().any(|place| frame.contains(place));
    let place = |at: usize| {
        let phase = lines[at].strip_prefix("longest in ")?.strip_suffix(':')?;
        let mut frames = lines[at + 1..].iter().take_while(|line| line.starts_with(' '));
        Some((phase, frames.find(is_telling)?.trim().trim_start_matches("inlined into ")))
    };
    (0..lines.len()).filter_map(place).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_place_is_the_first_frame_that_is_not_masking_itself() {
        let log = "noise\nlongest in audit:\n  restore at kernel/src/base/irq.rs:3\n  walk at a.rs:1\n\
                   longest in leaks:\n  drop at library/core/src/mem.rs:9\nmore noise";
        let lines = Vec::from_iter(log.lines().map(str::to_owned));
        assert_eq!(super::places(&lines), [("audit", "walk at a.rs:1")].into());
    }
}
