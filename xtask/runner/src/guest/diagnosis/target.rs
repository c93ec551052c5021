//! The questions that a diagnosis asks QEMU.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::cpu::{Cpu, Isa};
use super::instructions::{self, Instruction};
use super::memory::Memory;
use crate::guest::Deadline;
use crate::guest::log::{Activity, DEVICE_READ, LogView, Steps};
use crate::guest::monitor::Monitor;
use crate::kernel::symbols::Symbols;
use crate::kernel::symbols::code::Code;
use crate::setup::Arch;

/// How long the guest may run for the answer to one question.
const PATIENCE: Duration = Duration::from_millis(500);

/// A guest that is being examined.
pub struct Target<'a> {
    pub arch: Arch,
    pub monitor: &'a Monitor,
    pub log: &'a LogView,
    pub code: &'a Code,
    pub symbols: &'a Symbols,
    /// A folder for QEMU to write in.
    pub scratch: &'a Path,
}

impl Target<'_> {
    pub(super) fn memory(&self, cpu: &Cpu) -> Memory<'_> {
        Memory::new(cpu, self.monitor, self.scratch)
    }

    pub(super) fn cpus(&self) -> Result<Vec<Cpu>> {
        let mut cpus = Cpu::parse_all(self.arch, &self.monitor.human("info registers -a")?);
        ensure!(!cpus.is_empty(), "QEMU printed its registers in an unknown form");
        // Only on x86 does QEMU say whether a CPU is halted.
        for cpu in cpus.iter_mut().filter(|cpu| !cpu.isa.is_x86()) {
            let last = instructions::read(cpu.isa, &self.memory(cpu), cpu.pc.wrapping_sub(4));
            cpu.is_halted = matches!(last, Some((Instruction::WaitForInterrupt, _)));
            if cpu.isa == Isa::Aarch64 {
                cpu.is_halted |= cpu.is_unstarted();
            } else if self.code.at(cpu.pc).is_none() {
                // OpenSBI enables external interrupts on a hart that waits to be started.
                cpu.is_masked |= cpu.is_halted && cpu.get("mie") == Some(0x808);
            }
        }
        Ok(cpus)
    }

    pub(super) fn is_running(&self) -> Result<bool> {
        Ok(self.monitor.ask("query-status", json!({}))?["running"] == true)
    }

    /// Pauses the guest, and waits until the log has been read up to that moment.
    pub(super) fn stop(&self) -> Result<()> {
        self.monitor.ask("stop", json!({}))?;
        wait_until(|| self.log.lock().is_running != Some(true));
        Ok(())
    }

    pub(super) fn resume(&self) -> Result<()> {
        self.monitor.ask("cont", json!({})).map(drop)
    }

    /// Runs `cpus` one instruction at a time, until it is clear what they are doing.
    pub(super) fn observe(&self, cpus: &[&Cpu]) -> Activity {
        if !cpus.iter().all(|cpu| self.log.shows_steps_at(cpu.pc)) {
            return Activity::Unknown;
        }
        // No answer is awaited, so no failure can leave a healthy guest paused or slowed.
        let set_stepping = |steps: Option<Steps>| {
            let (orders, is_on) = (self.monitor.orders(), steps.is_some());
            orders.send("stop", json!({}));
            orders.send("trace-event-set-state", json!({ "name": DEVICE_READ, "enable": is_on }));
            // QEMU 8.1 renamed this command.
            for command in ["singlestep", "one-insn-per-tb"] {
                orders.human(&format!("{command} {}", if is_on { "on" } else { "off" }));
            }
            let ended = self.log.lock().replace_steps(steps);
            orders.send("cont", json!({}));
            ended
        };
        set_stepping(Some(Steps::of(&Vec::from_iter(cpus.iter().map(|cpu| cpu.index)))));
        wait_until(|| {
            self.log.lock().steps.as_ref().is_none_or(|steps| steps.conclusion.is_some())
        });
        let activity = set_stepping(None).and_then(|steps| steps.conclusion).unwrap_or_default();

        // A loop that reads a timer's status from a system register only seems to have no way out.
        if let (Activity::Repeating(addresses), [cpu, ..]) = (&activity, cpus) {
            let memory = self.memory(cpu);
            let instruction = |&address: &u64| instructions::read(cpu.isa, &memory, address);
            if addresses.iter().filter_map(instruction).any(|(it, _)| it == Instruction::System) {
                return Activity::Polling("a system register".to_owned());
            }
        }
        activity
    }

    /// Lets the guest run until a CPU is at `address`. Only QEMU's gdb server has breakpoints.
    pub(super) fn run_to(&self, address: u64) -> Result<()> {
        let path = self.scratch.join("gdb");
        let name = path.to_str().context("the path is not text")?.replace(',', ",,");
        self.monitor.human(&format!("gdbserver \"unix:{name},server=on,wait=off\""))?;
        let socket = UnixStream::connect(path)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let mut replies = BufReader::new(&socket).split(b'#');
        for (packet, reply) in [(format!("Z0,{address:x},4"), "$OK"), ("c".to_owned(), "$T05")] {
            let checksum = packet.bytes().fold(0, u8::wrapping_add);
            (&socket).write_all(format!("+${packet}#{checksum:02x}").as_bytes())?;
            while !String::from_utf8_lossy(&replies.next().context("QEMU has gone")??)
                .contains(reply)
            {}
        }
        Ok(())
    }
}

fn wait_until(is_done: impl Fn() -> bool) {
    let deadline = Deadline::after(PATIENCE);
    while !is_done() && deadline.left().is_some() {
        thread::sleep(Duration::from_micros(500));
    }
}
