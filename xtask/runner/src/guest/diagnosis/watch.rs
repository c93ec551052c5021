//! Noticing that a guest can never go on.
//!
//! A silent guest is looked at four times a second. It is stuck if, in three looks in a row, each of
//! its CPUs is in one of these states:
//!
//! - halted, with interrupts off;
//! - in a loop that tests nothing, either with interrupts off or inside a panic;
//! - repeating the same states with interrupts off, and reading no device or clock;
//! - on RISC-V and aarch64, taking one exception again and again because it has no handler.
//!
//! Any other guest may be idle, slow or waiting for input, and is left to its time limit.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::cause::{is_lock, is_panic_symbol};
use super::cpu::{Cpu, Isa};
use super::faults::unhandled;
use super::instructions::is_in_empty_loop;
use super::program::Program;
use super::target::Target;
use super::unwind::{Kind, Unwinder};
use crate::guest::Machine;
use crate::guest::log::Activity;

const INTERVAL: Duration = Duration::from_millis(250);
/// Single steps slow a guest down, so one that they showed to be alive is left alone for longer.
const INTERVAL_AFTER_STEPS: Duration = Duration::from_millis(750);
const LOOKS: u32 = 3;

pub struct Watch {
    /// `None` if the guest is not watched.
    next_look: Option<Instant>,
    has_printed: bool,
    /// In how many looks in a row the guest seemed stuck, and how many exceptions it had taken by then.
    suspicious_looks: u32,
    exceptions: u64,
    /// The last empty loop that was searched for a panic, by its stack pointer, and the answer.
    last_search: Option<(u64, bool)>,
    /// Whether the user has added a device, which may write to memory at any time.
    has_other_devices: bool,
    /// What the CPUs were doing at the last look.
    pub activity: Activity,
}

impl Watch {
    pub fn new(machine: &Machine) -> Self {
        let has = |option: &str| machine.given(option).any(|value| value != "none");
        // A person at a debugger or a monitor, or a watchdog, can get any guest going again.
        let is_watchdog =
            |arg: &String| ["watchdog", "i6300esb", "ib700"].iter().any(|it| arg.contains(it));
        let can_be_revived = machine.gdb
            || ["s", "gdb", "monitor", "qmp", "mon"].into_iter().any(has)
            || machine.qemu_args.iter().any(is_watchdog);
        Self {
            next_look: (!can_be_revived).then(|| Instant::now() + INTERVAL),
            has_printed: false,
            suspicious_looks: 0,
            exceptions: 0,
            last_search: None,
            has_other_devices: ["drive", "nic", "net", "netdev"].into_iter().any(has)
                || !machine.disks.is_empty()
                || machine.given("device").any(|device| !device.starts_with("isa-debug")),
            activity: Activity::Unknown,
        }
    }

    pub fn is_due(&self) -> bool {
        self.next_look.is_some_and(|time| time <= Instant::now())
    }

    pub fn note_output(&mut self) {
        self.has_printed = true;
    }

    /// Looks at the guest. Once this has returned true, no more looks are due.
    pub fn is_stuck(&mut self, target: &Target) -> bool {
        self.activity = Activity::Unknown;
        // If QEMU cannot answer, it has ended, and its output will say how.
        let seems_stuck = self.look(target).unwrap_or(false);
        self.suspicious_looks = if seems_stuck { self.suspicious_looks + 1 } else { 0 };
        let was_stepped = !seems_stuck && self.activity != Activity::Unknown;
        let interval = if was_stepped { INTERVAL_AFTER_STEPS } else { INTERVAL };
        self.next_look = (self.suspicious_looks < LOOKS).then(|| Instant::now() + interval);
        self.next_look.is_none()
    }

    fn look(&mut self, target: &Target) -> Result<bool> {
        let exceptions = target.log.lock().exceptions.clone();
        let was_interrupted =
            std::mem::replace(&mut self.exceptions, exceptions.count) != exceptions.count;
        // A RISC-V kernel that each exception restarts may print all the time.
        let has_printed = std::mem::take(&mut self.has_printed);
        if has_printed && !exceptions.has_repeating_fault() {
            return Ok(false);
        }
        let cpus = target.cpus()?;
        let (mut spinning, mut is_faulting) = (Vec::new(), false);
        for cpu in &cpus {
            // On aarch64 an interrupt ends `wfi` even if it is masked.
            let is_off = cpu.is_halted && cpu.is_masked && cpu.isa != Isa::Aarch64;
            if unhandled(cpu, target.code.entry, &exceptions).is_some() {
                is_faulting = true;
            } else if is_off || cpu.is_unstarted() || self.loops_for_good(cpu, target) {
                continue;
            } else if cpu.is_masked && !cpu.is_halted {
                spinning.push(cpu);
            } else {
                return Ok(false);
            }
        }
        // An NMI, or a hypervisor's timer, interrupts even a CPU that has interrupts off.
        let is_active = has_printed || was_interrupted && cpus.iter().all(|cpu| cpu.is_masked);
        if is_active && !is_faulting || !target.is_running()? {
            return Ok(false);
        } else if spinning.is_empty() {
            return Ok(true);
        }
        self.activity = target.observe(&spinning);
        let Activity::Repeating(addresses) = &self.activity else { return Ok(false) };
        if !self.has_other_devices {
            return Ok(true);
        }
        // The loop may be waiting for a device to write to memory, unless it is a lock's.
        let program = Program::find(target, &cpus);
        let is_in_handler = |cpu: &&Cpu| {
            let frames = Unwinder::new(cpu, &target.memory(cpu), &program, &exceptions).frames();
            frames.iter().any(|frame| matches!(frame.kind, Kind::Interrupted { .. }))
        };
        Ok(addresses.iter().flat_map(|&address| program.locations(address)).any(|it| is_lock(&it))
            || spinning.iter().all(is_in_handler))
    }

    fn loops_for_good(&mut self, cpu: &Cpu, target: &Target) -> bool {
        let memory = target.memory(cpu);
        if !is_in_empty_loop(cpu, &memory) {
            return false;
        } else if cpu.is_masked {
            return true;
        }
        // With interrupts on, this is also how a kernel waits whose handlers do all the work.
        let search = || {
            let (program, exceptions) =
                (Program::find(target, std::slice::from_ref(cpu)), Default::default());
            let frames = Unwinder::new(cpu, &memory, &program, &exceptions).frames();
            frames
                .iter()
                .filter_map(|frame| program.function(frame.place))
                .any(|it| is_panic_symbol(it.1))
        };
        let known = self.last_search.filter(|&(sp, _)| sp == cpu.sp());
        self.last_search.insert(known.unwrap_or_else(|| (cpu.sp(), search()))).1
    }
}
