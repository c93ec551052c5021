//! Commands about the kernel itself.

use super::{Args, Command, Error, show};
use crate::base::text::{self, Bytes};
use crate::base::{cpu, time};
use crate::machine::power::{self, Status};
use crate::machine::{cmdline, log, runner};
use crate::memory::slab_debug;
use crate::sched::timer;
use crate::{print, println, task};

pub(super) const COMMANDS: &[Command] = &[
    Command { name: "tasks", usage: "", about: "List the tasks and their arenas", run: tasks },
    Command { name: "dmesg", usage: "", about: "Show the kernel log", run: dmesg },
    Command { name: "cpus", usage: "", about: "List the CPUs and their timer ticks", run: cpus },
    Command { name: "cmdline", usage: "", about: "Show the kernel command line", run: cmdline },
    Command {
        name: "tour",
        usage: "",
        about: "Show the allocators at work",
        run: super::tour::run,
    },
    Command {
        name: "help",
        usage: "[COMMAND]",
        about: "List the commands, or describe one",
        run: super::help,
    },
    Command {
        name: "clear",
        usage: "",
        about: "Clear the screen (also Ctrl-L)",
        run: |args| show(args, crate::demo::shell::display::CLEAR),
    },
    Command {
        name: "poweroff",
        usage: "",
        about: "Turn the machine off (also Ctrl-D)",
        run: poweroff,
    },
    Command { name: "exit", usage: "", about: "The same as `poweroff`", run: poweroff },
];

fn tasks(args: &mut Args) -> Result<(), Error> {
    args.finish()?;
    println!("      ID NAME             STATE   CPU  MOVES      ARENA       PEAK      QUOTA");
    for task in task::list() {
        let state = text::truncated::<8>(format_args!("{:?}", task.state));
        let [used, peak] = [task.arena.used_bytes, task.arena.peak_bytes].map(Bytes::of);
        let quota = match task.arena.quota_bytes {
            Some(bytes) => text::truncated::<16>(Bytes::of(bytes)),
            None => text::truncated("none"),
        };
        println!(
            "{:>8} {:<16} {state:<7} {:>3} {:>6} {used:>10} {peak:>10} {quota:>10}",
            task.id, task.name, task.cpu, task.migrations,
        );
    }
    Ok(())
}

fn dmesg(args: &mut Args) -> Result<(), Error> {
    args.finish()?;
    let printed = log::lines().inspect(|line| print!("{line}"));
    // The runner counted these reports when they were first printed, and must not count them again.
    if let repeated @ 1.. = printed.filter(|line| line.contains("] memory bug: ")).count() {
        runner::send(format_args!("claim {repeated}"));
    }
    Ok(())
}

fn cpus(args: &mut Args) -> Result<(), Error> {
    args.finish()?;
    println!("CPU      TICKS  (up {:.2?})", time::uptime());
    for cpu in cpu::online() {
        println!("{:>3} {:>10}", cpu.index(), timer::ticks(cpu));
    }
    Ok(())
}

fn cmdline(args: &mut Args) -> Result<(), Error> {
    args.finish()?;
    println!("{}", cmdline::get().as_str());
    Ok(())
}

fn poweroff(args: &mut Args) -> Result<(), Error> {
    args.finish()?;
    slab_debug::require_matches();
    power::off(Status::Success)
}
