//! A kernel running in QEMU.
//!
//! [`Launch`] starts one on a [`Machine`]. The [`Guest`] that it returns is a stream of
//! [`Event`]s read from the serial port, and dropping it ends QEMU. [`Shell`] and the test
//! runner are the two conversations held over that stream.

mod deadline;
mod exit;
mod gdb;
mod hardware;
mod launch;
mod machine;
mod monitor;
mod protocol;
mod shell;

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::path::Path;
use std::process::{ChildStdin, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::TempDir;

pub use deadline::Deadline;
pub use exit::Exit;
pub use launch::Launch;
pub use machine::{Accel, Board, GuestArgs, Machine, Memory};
pub use protocol::{Case, Control};
pub use shell::{Reply, Shell, split_commands};

use crate::base::leash::Leashed;
use crate::base::text::printable;
use crate::kernel::symbols::Symbols;
use monitor::Monitor;

/// Longer lines are broken here, so that a guest that never ends one cannot fill our memory.
const LONGEST_LINE_BYTES: usize = 1 << 20;

/// A bootloader that panics halts forever. This is how long it gets to finish its message.
const PANIC_GRACE: Duration = Duration::from_secs(3);

/// Something that a guest did.
#[derive(Debug)]
pub enum Event {
    /// It printed a line. Code addresses have been named, which can make it several.
    Line(String),
    Control(Control),
    Exited(Exit),
    /// It did nothing before the deadline.
    TimedOut,
}

/// A running QEMU.
pub struct Guest {
    qemu: Leashed,
    pub monitor: Monitor,
    success_status: Option<u8>,
    /// QEMU's own complaints.
    stderr: File,
    /// The disk image, deleted once QEMU has opened it so that no way of dying leaves it.
    scratch: Option<TempDir>,
    output: Receiver<Vec<u8>>,
    unread: Vec<u8>,
    /// A control line that came at the end of a line of text.
    held_back: Option<Control>,
    /// Set once the bootloader has panicked.
    given_up: Deadline,
    symbols: Symbols,
}

impl Guest {
    /// Runs `qemu` as `machine`, whose serial port is its standard input and output.
    pub fn spawn(
        mut qemu: Command,
        machine: &Machine,
        scratch: TempDir,
        elf: &Path,
    ) -> Result<Self> {
        let stderr = tempfile::tempfile()?;
        let monitor = Monitor::attach(qemu.args(machine.arguments()?))?;
        qemu.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(stderr.try_clone()?);
        let mut qemu = Leashed::spawn(&mut qemu)
            .with_context(|| format!("cannot start {}", qemu.get_program().display()))?;

        let mut serial = qemu.child.stdout.take().expect("stdout is piped");
        let (sender, output) = mpsc::sync_channel(4096);
        thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(len @ 1..) = serial.read(&mut buffer) {
                if sender.send(buffer[..len].to_vec()).is_err() {
                    break;
                }
            }
        });
        Ok(Self {
            qemu,
            monitor,
            success_status: machine.success_status,
            stderr,
            scratch: Some(scratch),
            output,
            unread: Vec::new(),
            held_back: None,
            given_up: Deadline::NEVER,
            symbols: Symbols::new(elf),
        })
    }

    pub fn process_id(&self) -> u32 {
        self.qemu.child.id()
    }

    /// Sends a line to the serial port. If the guest is gone, the next event says so.
    pub fn send(&mut self, line: &str) {
        if let Some(input) = &mut self.qemu.child.stdin {
            let _ = input.write_all(format!("{line}\n").as_bytes());
        }
    }

    /// Hands over the serial port's input, for a keyboard to write to.
    pub fn take_input(&mut self) -> Option<ChildStdin> {
        self.qemu.child.stdin.take()
    }

    /// Waits for the next event.
    pub fn next(&mut self, deadline: Deadline) -> Result<Event> {
        loop {
            if let Some(control) = self.held_back.take() {
                return Ok(Event::Control(control));
            }
            let line = match self.next_line(deadline.min(self.given_up))? {
                Ok(line) => printable(&String::from_utf8_lossy(&line)),
                Err(end) => return Ok(end),
            };
            if is_last_word_of_loader(&line) {
                self.given_up = Deadline::after(PANIC_GRACE);
            } else if line.starts_with("BdsDxe: loading") || line.starts_with("BdsDxe: starting") {
                continue;
            }
            let Some((text, control)) = line.split_once(protocol::PREFIX) else {
                return Ok(Event::Line(self.symbols.rewrite(&line)));
            };
            match Control::parse(control) {
                Ok(control) if text.is_empty() => return Ok(Event::Control(control)),
                Err(error) if text.is_empty() => {
                    return Err(error.context(format!("the guest sent `{line}`")));
                }
                // A panic can strike in mid-line. Anything else there is quoted text.
                Ok(Control::Panic) => {
                    self.held_back = Some(Control::Panic);
                    return Ok(Event::Line(self.symbols.rewrite(text)));
                }
                _ => return Ok(Event::Line(self.symbols.rewrite(&line))),
            }
        }
    }

    /// Waits for output to show on a terminal: whole lines, or a part of one such as a
    /// prompt, with escape sequences intact. The error is the event that ended the wait.
    pub fn next_raw(&mut self, deadline: Deadline) -> Result<Result<Vec<u8>, Event>> {
        if self.unread.is_empty()
            && let Err(RecvTimeoutError::Timeout) = self.receive(deadline)
        {
            return Ok(Err(Event::TimedOut));
        }
        let mut line = self.next_line(Deadline::after(Duration::from_millis(10)))?;
        // Half an address cannot be named, so wait longer for the rest of its line.
        let in_address =
            self.unread.ends_with(b"[") || self.unread.windows(2).any(|pair| pair == b"[<");
        if matches!(line, Err(Event::TimedOut)) && in_address {
            line = self.next_line(Deadline::after(Duration::from_millis(500)))?;
        }
        let bytes = match line {
            Ok(bytes) => bytes,
            Err(Event::TimedOut) => std::mem::take(&mut self.unread),
            Err(end) => return Ok(Err(end)),
        };
        let Ok(text) = str::from_utf8(&bytes) else {
            return Ok(Ok(bytes));
        };
        let body = text.trim_end_matches(['\r', '\n']);
        Ok(Ok((self.symbols.rewrite(body) + &text[body.len()..]).into_bytes()))
    }

    /// The next line with its ending, or the event that came in its place.
    fn next_line(&mut self, deadline: Deadline) -> Result<Result<Vec<u8>, Event>> {
        let mut searched = 0;
        loop {
            if let Some(at) = self.unread[searched..].iter().position(|&byte| byte == b'\n') {
                return Ok(Ok(self.unread.drain(..=searched + at).collect()));
            }
            searched = self.unread.len();
            match self.receive(deadline) {
                Ok(()) if searched < LONGEST_LINE_BYTES => {}
                Err(RecvTimeoutError::Timeout) => return Ok(Err(Event::TimedOut)),
                Err(RecvTimeoutError::Disconnected) if self.unread.is_empty() => {
                    return Ok(Err(Event::Exited(self.wait()?)));
                }
                _ => return Ok(Ok(self.unread.drain(..searched).collect())),
            }
        }
    }

    /// What the guest has printed of a line that it never finished.
    pub fn unfinished_line(&self) -> Option<String> {
        Some(printable(&String::from_utf8_lossy(&self.unread))).filter(|line| !line.is_empty())
    }

    fn receive(&mut self, deadline: Deadline) -> Result<(), RecvTimeoutError> {
        // Checked first, or a guest that never stops printing would never time out.
        let left = deadline.left().ok_or(RecvTimeoutError::Timeout)?;
        self.unread.extend(self.output.recv_timeout(left)?);
        self.scratch = None;
        Ok(())
    }

    fn wait(&mut self) -> Result<Exit> {
        let status = self.qemu.child.wait()?;
        let mut stderr = Vec::new();
        self.stderr.rewind()?;
        self.stderr.read_to_end(&mut stderr)?;
        let (reason, stderr) = (self.monitor.shutdown_reason(), String::from_utf8_lossy(&stderr));
        Ok(Exit::new(status, reason.as_deref(), &stderr, self.success_status))
    }
}

/// Whether the firmware or the bootloader has said that it will never start the kernel.
fn is_last_word_of_loader(line: &str) -> bool {
    line.contains("panicked at") && line.contains("/bootloader-x86_64-")
        || line.starts_with("BdsDxe: No bootable option")
        || line.starts_with("BdsDxe: starting") && line.contains("Internal Shell")
}
