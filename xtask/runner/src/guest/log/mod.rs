//! QEMU's own log, which shows how a guest asked to stop, and what its CPUs did.
//!
//! The runner turns on a few trace events, `-d cpu_reset` for its line `Triple fault`, and the items
//! that [`Detail`] chooses. QEMU has only one log, so what the user asked for with `-d` or `-trace`
//! arrives here too. That is passed on to standard error, or to the file of the user's `-D`.

mod detail;
mod exceptions;
mod steps;
mod translated;

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use detail::Detail;
pub use exceptions::{DOUBLE_FAULT, Exception, Exceptions, NMI, PAGE_FAULT, Source};
pub use steps::{Activity, Steps};
use translated::Translated;

use super::Machine;
use super::exit::Request;
use super::orders::Orders;
use crate::kernel::symbols::code::{Code, HIGH_MEMORY};
use crate::setup::Arch;

/// The guest was paused or let run.
const RUN_STATE: &str = "vm_state_notify";
/// Every read of a device. It is on only while QEMU runs one instruction at a time.
pub(super) const DEVICE_READ: &str = "memory_region_ops_read";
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

/// What the log has shown so far, for the thread that examines the guest.
#[derive(Clone)]
pub struct LogView {
    detail: Arc<Mutex<Detail>>,
    is_relocatable: bool,
    /// The lowest address at which single steps can be logged, if they can be at all.
    steps_from: Option<u64>,
}

impl LogView {
    pub fn lock(&self) -> MutexGuard<'_, Detail> {
        self.detail.lock().expect("no holder panics")
    }

    /// How far above its linked address the kernel runs, if that is known.
    pub fn load_offset(&self) -> Option<u64> {
        if self.is_relocatable { self.lock().translated.entry_offset } else { Some(0) }
    }

    pub fn shows_steps_at(&self, address: u64) -> bool {
        self.steps_from.is_some_and(|lowest| address >= lowest) && self.lock().is_running.is_some()
    }
}

pub(super) struct QemuLog {
    pub view: LogView,
    /// The first request to stop the machine.
    pub request: Option<Request>,
    /// What the guest wrote to a serial port after that request.
    pub printed_late: Vec<u8>,
    /// The trace events that only the runner asked for.
    hidden_events: Vec<&'static str>,
    /// Whether the user has left out each of `cpu_reset`, `int` and `in_asm`.
    hides_resets: bool,
    hides_exceptions: bool,
    hides_blocks: bool,
    /// Whether the user has told QEMU to start the machine again after a reset.
    survives_reboot: bool,
    /// Whether the last line was hidden. Any registers that follow it belong to it.
    was_hidden: bool,
    /// Whether the lines are those of single steps.
    in_steps: bool,
    users: BufWriter<Box<dyn Write + Send>>,
}

impl QemuLog {
    /// Adds the options that make `qemu` write its log to `path`. They override the user's.
    pub fn attach(
        qemu: &mut Command,
        machine: &Machine,
        path: &str,
        (elf, code): (&Path, &Arc<Code>),
        orders: Orders,
    ) -> Result<Self> {
        let arch = machine.board.arch();
        let mut items =
            Vec::from_iter(machine.given("d").last().into_iter().flat_map(|all| all.split(',')));
        let has =
            |wanted: &[&str]| items.iter().any(|item| *item == "all" || wanted.contains(item));
        let [hides_resets, hides_exceptions, hides_blocks] =
            ["cpu_reset", "int", "in_asm"].map(|item| !has(&[item]));
        let has_filter = machine.given("dfilter").count() > 0;
        let logs_code = has_filter || has(&["in_asm", "out_asm", "op", "op_opt", "exec", "cpu"]);
        let traced = items.iter().filter_map(|item| item.strip_prefix("trace:"));
        let patterns = Vec::from_iter(traced.chain(machine.given("trace")).map(|pattern| {
            pattern.trim_start_matches("enable=").split(['*', ',']).next().unwrap_or_default()
        }));

        let mut events = vec![SHUTDOWN, DEBUGGER_COMMAND, SERIAL_WRITE, RUN_STATE];
        events.extend(matches!(arch, Arch::Riscv64 | Arch::Riscv32).then_some(DEVICE_WRITE));
        if arch == Arch::X86_64 {
            events.extend([KEYBOARD_COMMAND, KEYBOARD_OUTPUT_PORT, PORT_92]);
        }
        qemu.args(events.iter().flat_map(|event| ["-trace", event]));
        events.extend([DEVICE_WRITE, DEVICE_READ]);
        events.retain(|event| !patterns.iter().any(|pattern| event.starts_with(pattern)));
        items.extend((arch == Arch::X86_64).then_some("cpu_reset"));

        let coverage = Some(&machine.coverage).filter(|coverage| coverage.is_on());
        if coverage.is_some() {
            ensure!(
                !code.is_empty(),
                "--coverage needs the kernel's ELF file; pass it as --kernel"
            );
            ensure!(
                !machine.uses_kvm(),
                "--coverage needs QEMU to emulate the CPUs, so it cannot go with KVM"
            );
            ensure!(!has_filter, "--coverage cannot go with QEMU's -dfilter");
            items.push("in_asm");
        }
        let mut detail =
            Detail::new(arch, Translated::new(Arc::clone(code), coverage, elf), orders);
        detail.fixed_items = items.iter().map(|&item| item.to_owned()).collect();
        // The firmware's code would make `in_asm` slow, and can be left out only by its addresses.
        let is_filtered = code.is_relocatable && code.runs_high && !logs_code;
        if is_filtered {
            qemu.args(["-dfilter", &format!("{HIGH_MEMORY:#x}..{:#x}", u64::MAX)]);
        }
        detail.awaits_entry = is_filtered;
        qemu.args(["-d", &detail.items(), "-D", path]);
        // Single steps would be mixed up with the user's log, or upset a count of instructions.
        let is_counting = machine.given("icount").count() > 0;
        let can_step =
            !(logs_code || is_counting || machine.uses_kvm()) && events.contains(&DEVICE_READ);
        let view = LogView {
            detail: Arc::new(Mutex::new(detail)),
            // QEMU loads the other machines' kernels, and never moves them.
            is_relocatable: code.is_relocatable && arch == Arch::X86_64,
            steps_from: can_step.then_some(if is_filtered { HIGH_MEMORY } else { 0 }),
        };

        let users: Box<dyn Write + Send> = match machine.given("D").last() {
            Some(file) => {
                Box::new(File::create(file).with_context(|| format!("cannot write {file}"))?)
            }
            None => Box::new(io::stderr()),
        };
        Ok(Self {
            view,
            request: None,
            printed_late: Vec::new(),
            hidden_events: events,
            hides_resets,
            hides_exceptions,
            hides_blocks: hides_blocks && (is_filtered || coverage.is_some()),
            survives_reboot: machine.given("action").any(|it| it.contains("reboot=reset")),
            was_hidden: false,
            in_steps: false,
            users: BufWriter::new(users),
        })
    }

    /// Reads whole lines of the log. Returns when this should next be called, even with no lines.
    pub fn read(&mut self, lines: &str) -> Option<Duration> {
        let view = self.view.clone();
        let detail = &mut *view.lock();
        for line in lines.lines() {
            // Most lines are registers, so those come first.
            if !is_registers(line) {
                self.was_hidden = self.read_line(line, detail);
            } else if let Some(steps) = detail.steps.as_mut().filter(|_| self.in_steps) {
                steps.read(line);
            }
            if !self.was_hidden {
                // QEMU too goes on when its log cannot be written.
                let _ = writeln!(self.users, "{line}");
            }
        }
        let _ = self.users.flush();
        detail.adjust()
    }

    /// Returns whether the line is there only because the runner asked for it.
    fn read_line(&mut self, line: &str, detail: &mut Detail) -> bool {
        // With `-msg timestamp=on`, an event's name follows the thread and the time.
        let (stamped, details) = line.split_once(' ').unwrap_or((line, ""));
        let (event, details) = match stamped.rsplit(':').next().unwrap_or_default() {
            _ if stamped.ends_with('Z') => details.split_once(' ').unwrap_or_default(),
            event => (event, details),
        };
        if self.request.is_none() {
            self.request = request(event, details)
                .filter(|&request| !(request == Request::Reboot && self.survives_reboot));
            detail.has_triple_faulted = self.request == Some(Request::TripleFault);
        } else if event == SERIAL_WRITE {
            self.printed_late
                .extend(number_after("write addr 0x00 val 0x", details).map(|byte| byte as u8));
        }
        if event == RUN_STATE {
            let is_running = details.starts_with("running 1");
            detail.is_running = Some(is_running);
            self.in_steps = is_running && detail.steps.is_some();
        } else if let Some(steps) = detail.steps.as_mut().filter(|_| event == DEVICE_READ) {
            steps.note_device_read(details.split('\'').nth(1).unwrap_or_default());
        }

        if self.hidden_events.contains(&event) {
            true
        } else if line.starts_with("CPU Reset") || line == "Triple fault" {
            self.hides_resets
        } else if detail.translated.read(line) {
            // An empty line may also be the end of a hidden line that another CPU's line has split.
            self.hides_blocks || line.is_empty() && self.was_hidden
        } else if detail.exceptions.read(line) {
            self.hides_exceptions
        } else {
            if let Some(steps) = detail.steps.as_mut().filter(|_| self.in_steps) {
                steps.read(line);
            }
            // Trace events and QEMU's messages start in lower case, and registers do not.
            self.in_steps && matches!(line.as_bytes(), [b' ' | b'A'..=b'Z', ..])
        }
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
    u64::from_str_radix(details.split_once(label)?.1.split([' ', ',']).next()?, 16).ok()
}

/// Whether the line starts like `EAX=`, `CS =`, `EFER=` or `XMM00=`.
fn is_registers(line: &str) -> bool {
    matches!(
        line.as_bytes(),
        [b'A'..=b'Z', b'0'..=b'Z', _, b'=', ..]
            | [b'A'..=b'Z', b'0'..=b'Z', _, _, b'=', ..]
            | [b'A'..=b'Z', b'0'..=b'Z', _, _, _, b'=', ..]
    )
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
        let (mut qemu, kernel) = (Command::new("qemu"), (Path::new(""), &Arc::default()));
        let orders = Orders(Arc::new(std::os::unix::net::UnixStream::pair().unwrap().0));
        let mut log = QemuLog::attach(&mut qemu, &machine, "log", kernel, orders).unwrap();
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

    #[test]
    fn an_exception_that_another_cpus_line_has_split_stays_hidden() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let machine = Machine::default().with_qemu_args(&["-D", file.path().to_str().unwrap()]);
        let (mut qemu, kernel) = (Command::new("qemu"), (Path::new(""), &Arc::default()));
        let orders = Orders(Arc::new(std::os::unix::net::UnixStream::pair().unwrap().0));
        let mut log = QemuLog::attach(&mut qemu, &machine, "log", kernel, orders).unwrap();
        for rest in [" CR2=0000000000003000", " env->regs[R_EAX]=0000000000000001", ""] {
            log.read("     0: v=0e e=0002 SP=0010:00ffcheck_exception old: 0xffffffff new 0xe\n");
            log.read(&format!("{rest}\nRAX=0 RBX=0\n"));
        }
        assert_eq!(fs::read_to_string(file).unwrap(), "");
    }
}
