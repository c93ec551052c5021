//! A kernel running in QEMU.
//!
//! [`Launch`] starts one on a [`Machine`]. The [`Guest`] that it returns is a stream of
//! [`Event`]s read from the serial port, and dropping it ends QEMU. [`Shell`] and the test
//! runner are the two conversations held over that stream. Whoever reads the events, the guest
//! keeps a [`Transcript`] of them, and `verdict::judge` alone decides whether it passed.

mod coverage;
mod deadline;
mod diagnosis;
mod examination;
mod exit;
mod gdb;
mod hardware;
mod launch;
mod log;
mod machine;
mod monitor;
mod orders;
mod pipes;
mod protocol;
mod results;
mod shell;
mod transcript;
mod verdict;

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

pub use deadline::Deadline;
pub use exit::Exit;
pub use launch::Launch;
pub use machine::{Accel, Board, DataDisk, GuestArgs, Machine, Memory};
pub use protocol::{Case, Control};
pub use results::{CaseResult, Log, MOST_CASES, Results};
pub use shell::{Reply, Shell, split_commands};
pub use transcript::{Transcript, too_many_cases};
pub use verdict::{End, Expected, Outcome};

use crate::base::child::Supervised;
use crate::base::file::TempDir;
use crate::base::text::printable;
use crate::kernel::symbols::Symbols;
use crate::kernel::symbols::code::Code;
use diagnosis::{Diagnosis, Messages, Watch};
use exit::{Observed, Request};
use log::{LogView, QemuLog};
use monitor::Monitor;
use pipes::Message;

/// Longer lines are broken here, so that a guest that never ends one cannot fill our memory.
const LONGEST_LINE_BYTES: usize = 1 << 20;

/// If a guest asks for lines and never reads them, any more than these are dropped.
const MOST_UNREAD_LINES: usize = 64;

/// A bootloader that panics halts forever. This is how long it gets to finish its message.
const PANIC_GRACE: Duration = Duration::from_secs(3);

/// How often a silent guest is checked for a reset.
const POLL: Duration = Duration::from_millis(50);

/// Something that a guest did.
#[derive(Debug)]
pub enum Event {
    /// It printed a line. Code addresses have been named, which can make it several.
    Line(String),
    Control(Control),
    Exited(Exit),
    /// It did nothing before the deadline, or never will.
    TimedOut,
}

/// A running QEMU.
pub struct Guest {
    qemu: Supervised,
    pub monitor: Monitor,
    machine: Machine,
    /// The files that QEMU was given, such as the disk image.
    scratch: TempDir,
    output: Receiver<Message>,
    /// The first request to stop and QEMU's last errors, once QEMU has closed its output.
    closed: Option<(Option<Request>, String)>,
    /// Lines for the thread that writes to the serial port, once one has been sent.
    sent: Option<SyncSender<String>>,
    unread: Vec<u8>,
    /// The start of a line, which [`Guest::next_raw`] has handed out ahead of the rest.
    handed_out: Vec<u8>,
    transcript: Transcript,
    step_started: Instant,
    /// A control line that came at the end of a line of text.
    held_back: Option<Control>,
    /// Set once the bootloader has panicked.
    given_up: Deadline,
    symbols: Symbols,
    code: Arc<Code>,
    log: LogView,
    messages: Messages,
    watch: Watch,
    /// Whether a guest that can never go on is left running, because somebody is looking at its screen.
    stays_open: bool,
    is_stuck: bool,
    diagnosis: Option<Diagnosis>,
    /// What the diagnosis of the last step adds to the reason for its failure.
    report: Option<String>,
}

impl Guest {
    /// Runs `qemu` as `machine`, whose serial port is its standard input and output.
    pub fn spawn(
        mut qemu: Command,
        machine: &Machine,
        scratch: TempDir,
        elf: &Path,
    ) -> Result<Self> {
        let monitor = Monitor::attach(qemu.args(machine.arguments()?), elf)?;
        let code = Arc::new(Code::read(elf));
        let (output, log) = pipes::attach(&mut qemu, |qemu, path| {
            QemuLog::attach(qemu, machine, path, (elf, &code), monitor.orders())
        })?;
        let qemu = Supervised::spawn(qemu.stdin(Stdio::piped()))
            .with_context(|| format!("cannot start {}", qemu.get_program().display()))?;
        Ok(Self {
            qemu,
            monitor,
            machine: machine.clone(),
            scratch,
            output,
            closed: None,
            sent: None,
            unread: Vec::new(),
            handed_out: Vec::new(),
            transcript: Transcript::default(),
            step_started: Instant::now(),
            held_back: None,
            given_up: Deadline::NEVER,
            symbols: Symbols::new(elf),
            code,
            log,
            messages: Messages::default(),
            watch: Watch::new(machine),
            stays_open: false,
            is_stuck: false,
            diagnosis: None,
            report: None,
        })
    }

    pub fn process_id(&self) -> u32 {
        self.qemu.child.id()
    }

    /// Sends a line to the serial port. If the guest is gone, the next event says so.
    pub fn send(&mut self, line: &str) {
        // A guest that stops reading would block the writer, which therefore has its own thread.
        if self.sent.is_none()
            && let Ok(mut port) = self.input()
        {
            let (sender, lines) = mpsc::sync_channel::<String>(MOST_UNREAD_LINES);
            thread::spawn(move || {
                lines.iter().try_for_each(|line| port.write_all(line.as_bytes()))
            });
            self.sent = Some(sender);
        }
        self.step_started = Instant::now();
        self.watch.note_output();
        if let Some(sent) = &self.sent {
            let _ = sent.try_send(format!("{line}\n"));
        }
    }

    fn send_cmdline(&mut self) {
        self.send(&self.machine.cmdline.replace(['\r', '\n'], " "));
    }

    /// The serial port's input, for a keyboard to write to.
    pub fn input(&self) -> io::Result<File> {
        let port = self.qemu.child.stdin.as_ref().expect("stdin is piped");
        Ok(port.as_fd().try_clone_to_owned()?.into())
    }

    /// The evidence of the step that the guest is in.
    pub fn transcript(&self) -> &Transcript {
        &self.transcript
    }

    /// How `event` ends the step that the guest is in, if it does.
    pub fn end_of(&self, event: &Event) -> Option<End> {
        Some(match event {
            Event::Control(Control::Ready) => End::Continued,
            Event::Control(Control::Panic) => End::Panicked,
            Event::Line(_) | Event::Control(_) => return None,
            Event::Exited(exit) => End::Exited(exit.clone()),
            Event::TimedOut
                if self.given_up.left().is_none()
                    || self.is_stuck && self.given_up != Deadline::NEVER =>
            {
                End::Abandoned("the bootloader failed".to_owned())
            }
            Event::TimedOut if self.is_stuck => End::Stuck,
            Event::TimedOut => {
                let progress = self.transcript.last_progress();
                End::TimedOut(progress.unwrap_or(self.step_started).elapsed())
            }
        })
    }

    /// Judges the step that has just ended, and starts the next. There is a result for each case
    /// that the guest printed, or else one for the step.
    pub fn finish_step(&mut self, end: End, expected: Expected) -> Results {
        if end != End::Continued {
            let unfinished = if end == End::Panicked { &[][..] } else { &self.unread };
            let line = text_of(&[&self.handed_out, unfinished].concat());
            if !line.is_empty() {
                self.transcript.read(&line, &line);
            }
        }
        let next = self.transcript.next();
        let mut results =
            std::mem::replace(&mut self.transcript, next).finish(end.clone(), expected);
        self.explain(&end, &mut results);
        results
    }

    /// The exceptions and backtraces behind the last step, if the guest reset or hung in it.
    pub fn report(&self) -> Option<&str> {
        self.report.as_deref()
    }

    /// Whether the guest can never go on. Every wait then ends with [`Event::TimedOut`].
    pub fn is_stuck(&self) -> bool {
        self.is_stuck
    }

    /// Like [`Guest::finish_step`], for a caller that shows no cases. A failure is an error.
    pub fn check_step(&mut self, end: End, expected: Expected) -> Result<()> {
        let results = self.finish_step(end, expected);
        let report = self.report().unwrap_or_default().trim_end();
        match results.first_failure() {
            Some((case, reason)) if ["boot", "exit"].contains(&&*case.name) => {
                bail!("{reason}{report}")
            }
            Some((case, reason)) => bail!("test {}: {reason}{report}", case.name),
            None => Ok(()),
        }
    }

    /// Drops the evidence so far. A person who types has seen it, and may have provoked it.
    pub fn forget_evidence(&mut self) {
        self.transcript = self.transcript.next();
    }

    /// Waits for the next event.
    pub fn next(&mut self, deadline: Deadline) -> Result<Event> {
        ensure!(!self.transcript.is_full(), too_many_cases());
        let control = loop {
            if let Some(control) = self.held_back.take() {
                break control;
            }
            let line = match self.next_line(deadline.min(self.given_up))? {
                Ok(line) => text_of(&line),
                Err(end) => return Ok(end),
            };
            if is_last_word_of_loader(&line) {
                self.given_up = self.given_up.min(Deadline::after(PANIC_GRACE));
            } else if line.starts_with("BdsDxe: loading") || line.starts_with("BdsDxe: starting") {
                continue;
            } else if line == protocol::CMDLINE_REQUEST {
                self.send_cmdline();
                continue;
            }
            let parts = line.split_once(protocol::PREFIX);
            let text = match parts.map(|(text, control)| (text, Control::parse(control))) {
                Some(("", control)) => {
                    break control.with_context(|| format!("the guest sent `{line}`"))?;
                }
                // A panic can strike in mid-line. Anything else there is quoted text.
                Some((text, Ok(Control::Panic))) => {
                    self.held_back = Some(Control::Panic);
                    text
                }
                _ => &line,
            };
            let shown = self.name_addresses(text);
            self.transcript.read(text, &shown);
            return Ok(Event::Line(shown));
        };
        self.transcript.note(&control);
        Ok(Event::Control(control))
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
        self.handed_out.extend(&bytes);
        if matches!(bytes.last(), Some(b'\n' | b'\r'))
            || self.handed_out.len() >= LONGEST_LINE_BYTES
        {
            let line = text_of(&std::mem::take(&mut self.handed_out));
            if line == protocol::CMDLINE_REQUEST {
                self.send_cmdline();
                return Ok(Ok(Vec::new()));
            }
            self.transcript.read(&line, &line);
        }
        let Ok(text) = str::from_utf8(&bytes) else {
            return Ok(Ok(bytes));
        };
        let body = text.trim_end_matches(['\r', '\n']);
        Ok(Ok((self.name_addresses(body) + &text[body.len()..]).into_bytes()))
    }

    fn name_addresses(&mut self, line: &str) -> String {
        let line = self.symbols.rewrite(line);
        match self.log.load_offset().filter(|_| !self.code.is_empty()) {
            Some(offset) => self.messages.annotate(&line, &self.code, &self.symbols, offset),
            None => line,
        }
    }

    /// The next line with its ending, or the event that came in its place.
    fn next_line(&mut self, deadline: Deadline) -> Result<Result<Vec<u8>, Event>> {
        let mut searched = 0_usize;
        loop {
            if let Some(at) = (searched.saturating_sub(1)..self.unread.len())
                .find(|&at| ends_line(&self.unread, at))
            {
                return Ok(Ok(self.unread.drain(..=at).collect()));
            }
            searched = self.unread.len();
            match self.receive(deadline) {
                Ok(()) if searched < LONGEST_LINE_BYTES => {}
                Err(RecvTimeoutError::Timeout) => return Ok(Err(Event::TimedOut)),
                Err(RecvTimeoutError::Disconnected) if self.unread.is_empty() => {
                    return Ok(Err(self.wait(deadline)?));
                }
                _ => return Ok(Ok(self.unread.drain(..searched).collect())),
            }
        }
    }

    /// What the guest has printed of a line that it never finished.
    pub fn unfinished_line(&self) -> Option<String> {
        Some(text_of(&self.unread)).filter(|line| !line.is_empty())
    }

    fn receive(&mut self, deadline: Deadline) -> Result<(), RecvTimeoutError> {
        let had = self.unread.len();
        while self.unread.len() == had {
            // Checked first, or a guest that never stops printing would never time out.
            let left =
                deadline.left().filter(|_| !self.is_stuck).ok_or(RecvTimeoutError::Timeout)?;
            match self.output.recv_timeout(left.min(POLL)) {
                Ok(message) => self.accept(message),
                Err(RecvTimeoutError::Timeout) => {}
                Err(closed) => return Err(closed),
            }
            self.check_health();
        }
        Ok(())
    }

    fn accept(&mut self, message: Message) {
        self.watch.note_output();
        match message {
            Message::Output(bytes) => self.unread.extend(bytes),
            Message::Closed { request, errors } => self.closed = Some((request, errors)),
        }
    }

    /// Waits for a QEMU that has closed its output to exit.
    fn wait(&mut self, deadline: Deadline) -> Result<Event> {
        let status = loop {
            match self.qemu.child.try_wait()? {
                Some(status) => break status,
                None if deadline.left().is_none() => return Ok(Event::TimedOut),
                None => thread::sleep(Duration::from_millis(1)),
            }
        };
        let (request, errors) = self.closed.take().context("QEMU's output was lost")?;
        let observed = Observed { request, announced: self.monitor.announced(), status, errors };
        Ok(Event::Exited(Exit::new(observed, &self.machine)))
    }
}

/// A line ends in a line feed, or in a carriage return that has text on both sides.
fn ends_line(bytes: &[u8], at: usize) -> bool {
    match bytes[at..] {
        [b'\r', next, ..] => at > 0 && !b"\r\n".contains(&next),
        _ => bytes[at] == b'\n',
    }
}

fn text_of(line: &[u8]) -> String {
    printable(&String::from_utf8_lossy(line))
}

/// Whether the firmware or the bootloader has said that it will never start the kernel.
fn is_last_word_of_loader(line: &str) -> bool {
    line.contains("panicked at") && line.contains("/bootloader-x86_64-")
        || line.starts_with("BdsDxe: No bootable option")
        || line.starts_with("BdsDxe: starting") && line.contains("Internal Shell")
}
