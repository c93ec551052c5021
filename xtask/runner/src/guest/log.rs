//! QEMU's own log, which shows how a guest asked to stop.
//!
//! The runner turns on a few trace events, and `-d cpu_reset` for its line `Triple fault`. QEMU has
//! only one log, so what the user asked for with `-d` or `-trace` arrives here too. That is passed
//! on to standard error, or to the file of the user's `-D`.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::process::Command;

use anyhow::{Context, Result};

use super::Machine;
use super::exit::Request;
use crate::setup::Arch;

const SHUTDOWN: &str = "qemu_system_shutdown_request";
const DEBUGGER_COMMAND: &str = "gdbstub_io_command";
const SERIAL_WRITE: &str = "serial_write";
/// Writes to the PC's devices that can reset it and have trace events of their own.
const KEYBOARD_COMMAND: &str = "pckbd_kbd_write_command";
const KEYBOARD_OUTPUT_PORT: &str = "pckbd_outport_write";
const PORT_92: &str = "port92_write";
/// Every write to a device. This makes writes to a PC's text screen four times slower, so there the
/// monitor turns it on only for a QEMU that needs it.
pub(super) const DEVICE_WRITE: &str = "memory_region_ops_write";

pub(super) struct QemuLog {
    /// The first request to stop the machine.
    pub request: Option<Request>,
    /// What the guest wrote to a serial port after that request.
    pub printed_late: Vec<u8>,
    /// The trace events that only the runner asked for.
    hidden_events: Vec<&'static str>,
    hides_resets: bool,
    /// Whether the user has told QEMU to start the machine again after a reset.
    survives_reboot: bool,
    /// Whether the last line was part of the registers that are logged at each reset.
    in_reset: bool,
    users: BufWriter<Box<dyn Write + Send>>,
}

impl QemuLog {
    /// Adds the options that make `qemu` write its log to `path`. They override the user's.
    pub fn attach(qemu: &mut Command, machine: &Machine, path: &str) -> Result<Self> {
        let arch = machine.board.arch();
        let mut items =
            Vec::from_iter(machine.given("d").last().into_iter().flat_map(|all| all.split(',')));
        let hides_resets = !items.contains(&"cpu_reset");
        let traced = items.iter().filter_map(|item| item.strip_prefix("trace:"));
        let patterns = Vec::from_iter(traced.chain(machine.given("trace")).map(|pattern| {
            pattern.trim_start_matches("enable=").split(['*', ',']).next().unwrap_or_default()
        }));

        let mut events = vec![SHUTDOWN, DEBUGGER_COMMAND, SERIAL_WRITE];
        events.extend(matches!(arch, Arch::Riscv64 | Arch::Riscv32).then_some(DEVICE_WRITE));
        if arch == Arch::X86_64 {
            events.extend([KEYBOARD_COMMAND, KEYBOARD_OUTPUT_PORT, PORT_92]);
        }
        qemu.args(events.iter().flat_map(|event| ["-trace", event]));
        events.push(DEVICE_WRITE);
        events.retain(|event| !patterns.iter().any(|pattern| event.starts_with(pattern)));
        items.extend((arch == Arch::X86_64).then_some("cpu_reset"));
        if !items.is_empty() {
            qemu.args(["-d", &items.join(",")]);
        }
        qemu.args(["-D", path]);

        let users: Box<dyn Write + Send> = match machine.given("D").last() {
            Some(file) => {
                Box::new(File::create(file).with_context(|| format!("cannot write {file}"))?)
            }
            None => Box::new(io::stderr()),
        };
        Ok(Self {
            request: None,
            printed_late: Vec::new(),
            hidden_events: events,
            hides_resets,
            survives_reboot: machine.given("action").any(|it| it.contains("reboot=reset")),
            in_reset: false,
            users: BufWriter::new(users),
        })
    }

    /// Reads whole lines of the log.
    pub fn read(&mut self, lines: &str) {
        for line in lines.lines() {
            // With `-msg timestamp=on`, an event's name follows the thread and the time.
            let (stamped, details) = line.split_once(' ').unwrap_or((line, ""));
            let (event, details) = match stamped.rsplit(':').next().unwrap_or_default() {
                _ if stamped.ends_with('Z') => details.split_once(' ').unwrap_or_default(),
                event => (event, details),
            };
            if self.request.is_none() {
                self.request = request(event, details)
                    .filter(|&request| !(request == Request::Reboot && self.survives_reboot));
            } else if event == SERIAL_WRITE {
                self.printed_late
                    .extend(number_after("write addr 0x00 val 0x", details).map(|byte| byte as u8));
            }
            self.in_reset = line.starts_with("CPU Reset") || self.in_reset && is_registers(line);
            let is_of_reset = self.in_reset || line == "Triple fault";
            if !(self.hidden_events.contains(&event) || is_of_reset && self.hides_resets) {
                // QEMU too goes on when its log cannot be written.
                let _ = writeln!(self.users, "{line}");
            }
        }
        let _ = self.users.flush();
    }
}

fn request(event: &str, details: &str) -> Option<Request> {
    let reboot_if = |label: &str, resets: fn(u64) -> bool| {
        resets(number_after(label, details)?).then_some(Request::Reboot)
    };
    match (event, details) {
        // Bit 0 of the keyboard controller's output port is the reset line, which is active low.
        (KEYBOARD_COMMAND, _) => reboot_if("0x", |command| command & 0xf1 == 0xf0),
        (KEYBOARD_OUTPUT_PORT, _) => reboot_if("0x", |value| value & 1 == 0),
        (PORT_92, _) => reboot_if("0x", |value| value & 1 != 0),
        (DEVICE_WRITE, _) if details.ends_with("-reset-control'") => {
            reboot_if("value 0x", |value| value & 4 != 0)
        }
        ("Triple", "fault") => Some(Request::TripleFault),
        // The number is that of `guest-shutdown` in QMP's `ShutdownCause`.
        (SHUTDOWN, "reason=6") => Some(Request::Shutdown),
        (DEBUGGER_COMMAND, _)
            if details == "Received: k" || details.starts_with("Received: vKill") =>
        {
            Some(Request::DebuggerKill)
        }
        (DEVICE_WRITE, _) if details.ends_with("'isa-debug-exit'") => {
            Some(Request::ExitPort(number_after("value 0x", details)? as u8))
        }
        (DEVICE_WRITE, _) if details.ends_with("'riscv.sifive.test'") => {
            let value = number_after("value 0x", details)?;
            match value & 0xffff {
                0x3333 => Some(Request::FailureCode((value >> 16) as u16)),
                0x5555 => Some(Request::PassCode),
                0x7777 => Some(Request::Reboot),
                _ => None,
            }
        }
        _ => None,
    }
}

fn number_after(label: &str, details: &str) -> Option<u64> {
    u64::from_str_radix(details.split_once(label)?.1.split(' ').next()?, 16).ok()
}

/// Whether the line starts like `EAX=` or `CS =`.
fn is_registers(line: &str) -> bool {
    line.split_once('=').is_some_and(|(name, _)| {
        name.starts_with(|c: char| c.is_ascii_uppercase())
            && name
                .trim_end()
                .bytes()
                .all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit())
    })
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn the_first_request_stands_and_the_user_gets_only_what_they_asked_for() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let args = ["-d", "int", "-D", file.path().to_str().unwrap()];
        let machine = Machine::default().with_qemu_args(&args);
        let mut log = QemuLog::attach(&mut Command::new("qemu"), &machine, "log").unwrap();
        let theirs = "     0: v=0e e=0002\nRAX=0 RBX=0\n";
        log.read("CPU Reset (CPU 0)\nEAX=0 EBX=0\nES =0000\n");
        log.read(theirs);
        log.read(
            "serial_write write addr 0x00 val 0x61\n7@1.5:qemu_system_shutdown_request reason=6\n",
        );
        log.read("2026-01-01T00:00:00Z serial_write write addr 0x00 val 0x62\nTriple fault\n");
        assert_eq!((log.request, &log.printed_late[..]), (Some(Request::Shutdown), &b"b"[..]));
        assert_eq!(fs::read_to_string(file).unwrap(), theirs);
    }
}
