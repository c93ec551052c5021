//! Finding out from outside why a guest reset, stopped or ran out of time.
//!
//! The kernel takes no part. QEMU's monitor gives its registers and memory, QEMU's log the exceptions
//! that it took, and its ELF file the names. [`Watch`] notices a guest that can never go on, and
//! [`examine`] writes the report. A diagnosis only explains a failure: it never decides a verdict.

mod cause;
mod cpu;
mod faults;
mod instructions;
mod memory;
mod messages;
mod program;
mod report;
mod snapshot;
mod tables;
mod target;
mod unwind;
mod watch;

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

pub use messages::Messages;
pub use target::Target;
pub use watch::Watch;

use super::log::{Activity, DOUBLE_FAULT, Exception, Exceptions};
use crate::kernel::symbols::code::HIGH_MEMORY;
use crate::setup::Arch;
use cpu::{Cpu, Isa};
use program::Program;
use snapshot::Snapshot;
use unwind::Frame;

/// How many more times a CPU that is still running is looked at, to see which frames stay.
const SAMPLES: usize = 5;

const HOW_TO_END: &str = "(If the kernel is meant to stop here, let it power off or exit with its success status.\n \
                          To look at its screen, use `run --display`, which leaves it running.)";

/// Why a guest is examined.
#[derive(Clone, Debug, PartialEq)]
pub enum Occasion {
    /// QEMU has paused it in place of a reset.
    Reset,
    /// It can never go on. This is what its running CPUs do.
    Stuck(Activity),
    TimedOut,
}

#[derive(Clone, Debug)]
pub struct Diagnosis {
    /// What went wrong and where, in one line.
    pub cause: String,
    /// The exceptions, each CPU's backtrace and the text on the screen.
    pub details: String,
}

pub fn examine(target: &Target, occasion: &Occasion) -> Result<Diagnosis> {
    target.stop()?;
    let (exceptions, is_triple_fault) = {
        let log = target.log.lock();
        (log.exceptions.clone(), log.has_triple_faulted)
    };
    let mut cpus = Vec::from_iter(target.cpus()?.into_iter().map(|cpu| (cpu, None)));
    if is_triple_fault {
        find_triple_fault(target, &mut cpus, &exceptions);
    } else if *occasion != Occasion::Reset {
        find_unhandled(target, &mut cpus, &exceptions)?;
    }
    let program = Program::find(target, &Vec::from_iter(cpus.iter().map(|(cpu, _)| cpu.clone())));
    let take = |(cpu, fatal): (Cpu, Option<Exception>)| {
        let read =
            |memory| Snapshot::take(cpu.clone(), &memory, &program, &exceptions, fatal.clone());
        let mapped = read(target.memory(&cpu));
        // After a fault with no backtrace, the page tables may be damaged. A kernel whose code is at
        // the same physical address most likely has its stack there too.
        let physical = target.memory(&cpu).physical();
        let is_identity = || {
            let code = program.code(cpu.pc).filter(|_| cpu.pc < HIGH_MEMORY);
            code.is_some_and(|code| code.starts_with(&physical.bytes(cpu.pc, 8)))
        };
        if fatal.is_none() || mapped.frames.len() > 1 || !is_identity() {
            return mapped;
        }
        Some(read(physical)).filter(|snapshot| snapshot.frames.len() > 1).unwrap_or(mapped)
    };
    let mut snapshots = Vec::from_iter(cpus.into_iter().map(take));
    let is_pc = target.arch == Arch::X86_64;
    let screen = if is_pc { target.memory(&snapshots[0].cpu).screen() } else { Vec::new() };
    let main = snapshots.iter_mut().max_by_key(|it| cause::rank(it, &program)).context("no CPU")?;

    let (mut looping, mut activity) = (main.frames.clone(), Activity::Unknown);
    if let Occasion::Stuck(known) = occasion {
        activity = known.clone();
    }
    if *occasion != Occasion::Reset && main.fault.is_none() && !main.cpu.is_halted {
        // The guest runs on for this, and may end meanwhile. What has been read is then enough.
        let _ = sample(target, main, &mut looping, &program, |cpu| take((cpu, None)));
        if *occasion == Occasion::TimedOut && !main.cpu.is_halted {
            activity = target.observe(&[&main.cpu]);
        }
    }
    let cause = match occasion {
        Occasion::Reset if main.fault.as_ref().is_none_or(|_| !is_triple_fault) => {
            format!("the reset came {}", cause::place(&main.frames, &program))
        }
        _ => cause::explain(main, &looping, &activity, &program),
    };

    let may_be_deliberate = *occasion == Occasion::Stuck(Activity::Unknown)
        && main.fault.is_none()
        && !cause::has_panicked(main, &program);
    let (mut lines, advice) =
        (report::chain(main, is_triple_fault), report::advice(main, &program));
    lines.extend(report::cpus(&snapshots, &program));
    if !screen.is_empty() {
        lines.push("The screen shows:".to_owned());
        lines.extend(screen.iter().map(|row| format!("    {row}")));
    }
    lines.extend(advice.map(str::to_owned));
    if may_be_deliberate {
        lines.push(HOW_TO_END.to_owned());
    }
    Ok(Diagnosis { cause, details: lines.join("\n") })
}

/// Pairs the CPU that had a triple fault with the exception that began it.
fn find_triple_fault(
    target: &Target,
    cpus: &mut [(Cpu, Option<Exception>)],
    exceptions: &Exceptions,
) {
    for (cpu, fatal) in cpus.iter_mut() {
        let chain = exceptions.chain_at(cpu.pc, cpu.sp());
        *fatal =
            chain.first().filter(|_| chain.iter().any(|it| it.is_fault(DOUBLE_FAULT))).cloned();
    }
    if cpus.iter().all(|(_, fatal)| fatal.is_none()) {
        for (cpu, fatal) in cpus.iter_mut().filter(|(cpu, _)| !cpu.is_halted) {
            *fatal = faults::deduce(cpu, &target.memory(cpu), cpu.pc, cpu.sp());
        }
    }
}

/// Pairs each CPU that has an exception without a handler with that, and puts it where that came.
fn find_unhandled(
    target: &Target,
    cpus: &mut [(Cpu, Option<Exception>)],
    exceptions: &Exceptions,
) -> Result<()> {
    for (cpu, fatal) in cpus {
        let Some(unhandled) = faults::unhandled(cpu, target.code.entry, exceptions) else {
            continue;
        };
        // The CPU may be in OpenSBI, or in a restarted kernel. At the vector, its registers are
        // those of the code that faulted.
        if cpu.isa != Isa::Aarch64 && cpu.pc != unhandled.vector {
            let has_arrived = target.run_to(unhandled.vector).is_ok();
            target.stop()?;
            let now = target.cpus()?.into_iter().find(|it| it.index == cpu.index);
            match now.filter(|now| has_arrived && now.pc == unhandled.vector) {
                Some(now) => *cpu = now,
                None => cpu.registers = [0; 32],
            }
        }
        (cpu.pc, cpu.is_halted) = (unhandled.exception.pc, false);
        *fatal = Some(unhandled.exception);
    }
    Ok(())
}

/// Lets a running CPU go on a few times, and cuts from `looping` the frames that come and go. If
/// `main` was only passing through an interrupt handler, it is replaced.
fn sample(
    target: &Target,
    main: &mut Snapshot,
    looping: &mut Vec<Frame>,
    program: &Program,
    take: impl Fn(Cpu) -> Snapshot,
) -> Result<()> {
    let function =
        |frame: &Frame| program.function(frame.place).map(|(addresses, _)| addresses.start);
    for _ in 0..SAMPLES {
        target.resume()?;
        thread::sleep(Duration::from_millis(2));
        target.stop()?;
        let cpu = target.cpus()?.into_iter().find(|cpu| cpu.index == main.cpu.index);
        let later = take(cpu.context("the CPU has gone")?);
        if main.interrupted().is_some() && later.interrupted().is_none() {
            (*looping, *main) = (later.frames.clone(), later);
            continue;
        }
        let pairs = looping.iter().rev().zip(later.frames.iter().rev());
        let shared = pairs.take_while(|(old, new)| function(old) == function(new)).count();
        if shared > 0 {
            looping.drain(..looping.len() - shared);
        }
    }
    Ok(())
}
