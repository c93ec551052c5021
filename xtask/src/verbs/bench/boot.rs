//! `bench boot`: what it costs to reach the shell with 1 GiB and with 1 TiB.

use std::fs;
use std::io::{self, Write};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{Args, json_object};
use crate::base::status;
use crate::guest::{Accel, GuestArgs, Launch, Machine, Memory, Shell};
use crate::kernel::checkout::Program;
use crate::kernel::{Kernel, KernelArgs};

/// The JSON key and the heading of each figure that [`measure`] returns.
const COLUMNS: [(&str, &str); 3] = [
    ("instructions", "instructions from power-on"),
    ("kernel_instructions", "of those, in the kernel"),
    ("resident_mib", "QEMU's peak resident MiB"),
];

pub fn command(args: &Args) -> Result<()> {
    let large =
        Shell::machine(args.guest.apply(Machine { memory: Memory::gib(1024), ..super::machine() }));
    ensure!(large.accel == Accel::Tcg, "only --accel tcg can count instructions");
    let small = Machine { memory: super::machine().memory, ..large.clone() };
    let kernel = KernelArgs::default().resolve(Program::Quarry, args.guest.firmware)?;
    let less = measure(&kernel, &small, &args.guest)?;
    let more = measure(&kernel, &large, &args.guest)?;

    let mut out = io::stdout().lock();
    let sizes = [small.memory.to_string(), large.memory.to_string()];
    if args.json {
        let object = |figures: [u64; 3]| {
            Value::from_iter(COLUMNS.map(|(key, _)| key).into_iter().zip(figures))
        };
        let json = json_object(sizes.iter().zip([object(less), object(more)]));
        return Ok(writeln!(out, "{json}")?);
    }
    writeln!(out, "{:28} {:>13} {:>13} {:>7}", "", sizes[0], sizes[1], "ratio")?;
    for (((_, heading), less), more) in COLUMNS.into_iter().zip(less).zip(more) {
        writeln!(out, "{heading:28} {less:13} {more:13} {:7.2}", more as f64 / less as f64)?;
    }
    Ok(())
}

fn measure(kernel: &Kernel, machine: &Machine, args: &GuestArgs) -> Result<[u64; 3]> {
    status("Measuring", machine);
    // Here halts take real time. Were they skipped, the idle guest would run millions of
    // timer interrupts between reaching the shell and our asking for the count.
    let machine = machine.clone().with_qemu_args(&["-icount", "shift=0"]);
    let mut shell = Shell::new(Launch::new(kernel, &machine)?.start()?, args);
    let mut log = String::new();
    let boot = shell.wait(|line| {
        log.extend(["\n", line]);
        Ok(())
    });
    boot.with_context(|| format!("the boot failed:{log}\n"))?;

    let total = shell.guest().monitor.execute("query-replay", json!({}))?["icount"].as_u64();
    let in_kernel = shell.figures().iter().find(|(name, _)| name == "boot-kernel");
    Ok([
        total.context("QEMU gave no instruction count")?,
        in_kernel.context("the kernel did not report `boot-kernel`")?.1 as u64,
        peak_resident_kib(shell.guest().process_id())
            .context("cannot read QEMU's size in /proc")?
            >> 10,
    ])
}

fn peak_resident_kib(process_id: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{process_id}/status")).ok()?;
    status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()
}
