//! Reading everything that QEMU writes, on one thread and in bounded memory.
//!
//! A guest can run on after it has asked to stop, until QEMU's main thread notices. What it does in
//! that time depends on the host's scheduler, so none of it may count. [`QemuLog`] shows the first
//! request and the bytes that were printed after it, and those are cut from the guest's output.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{FdFlags, fcntl_setfd, ioctl_fionbio};

use super::exit::Request;
use super::log::{LogView, QemuLog};

/// A pipe holds no more than this, so one read takes all that had been written before it.
const READ_BYTES: usize = 1 << 20;
/// How many reads of the guest's output may wait for the thread that judges them.
const QUEUED_READS: usize = 256;
/// How long the log is left to collect in its pipe.
const LOG_PAUSE: Duration = Duration::from_micros(500);
/// How many of QEMU's last error messages are kept.
const KEPT_ERRORS: usize = 20;

pub(super) enum Message {
    /// The guest printed this.
    Output(Vec<u8>),
    /// QEMU has closed its output. `errors` are its last error messages.
    Closed { request: Option<Request>, errors: String },
}

/// Keeps `file` open in `qemu`, and returns its number there.
pub(super) fn inherit(qemu: &mut Command, file: OwnedFd) -> RawFd {
    let number = file.as_raw_fd();
    let keep_open = move || fcntl_setfd(&file, FdFlags::empty()).map_err(io::Error::from);
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { qemu.pre_exec(keep_open) };
    number
}

/// Connects `qemu`'s output to a new thread, which ends when QEMU does or the receiver is dropped.
/// `open_log` is given the path that QEMU can write its log to.
pub(super) fn attach(
    qemu: &mut Command,
    open_log: impl FnOnce(&mut Command, &str) -> Result<QemuLog>,
) -> Result<(Receiver<Message>, LogView)> {
    let ((output, stdout), (errors, stderr), (log_pipe, to_log)) = (pipe()?, pipe()?, pipe()?);
    let is_semihosting = |arg: &str| arg.trim_start_matches('-').starts_with("semihosting");
    if qemu.get_args().filter_map(|arg| arg.to_str()).any(is_semihosting) {
        // QEMU writes semihosted output to stderr, and one pipe keeps it in order with the serial
        // port's. The pipe is opened anew because QEMU makes its stdout non-blocking.
        qemu.stderr(File::options().write(true).open(path_of(stdout.as_raw_fd()))?);
    } else {
        qemu.stderr(stderr);
    }
    qemu.stdout(stdout);
    let log_path = path_of(inherit(qemu, to_log));
    let log = open_log(qemu, &log_path)?;
    let view = log.view.clone();

    let (sender, receiver) = mpsc::sync_channel(QUEUED_READS);
    let reader = Reader { output, errors, log_pipe, log, last_errors: VecDeque::new() };
    thread::spawn(move || reader.run(&sender));
    Ok((receiver, view))
}

fn path_of(descriptor: RawFd) -> String {
    format!("/dev/fd/{descriptor}")
}

/// Our end of a pipe from QEMU. Reading it never waits.
struct Pipe {
    /// This is `None` once QEMU has closed its end.
    reader: Option<PipeReader>,
    unread: Vec<u8>,
}

fn pipe() -> io::Result<(Pipe, OwnedFd)> {
    let (reader, writer) = io::pipe()?;
    ioctl_fionbio(&reader, true)?;
    Ok((Pipe { reader: Some(reader), unread: Vec::new() }, writer.into()))
}

impl Pipe {
    /// Adds what is in the pipe to `unread`.
    fn fill(&mut self, buffer: &mut [u8]) {
        match self.reader.as_mut().map(|reader| reader.read(buffer)) {
            Some(Ok(len @ 1..)) => self.unread.extend(&buffer[..len]),
            Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => {}
            _ => self.reader = None,
        }
    }

    /// Takes the whole lines that have arrived. A line that is too long to keep is broken.
    fn lines(&mut self, buffer: &mut [u8]) -> String {
        self.fill(buffer);
        let end = match self.unread.iter().rposition(|&byte| byte == b'\n') {
            _ if self.reader.is_none() || self.unread.len() > READ_BYTES => self.unread.len(),
            last => last.map_or(0, |at| at + 1),
        };
        String::from_utf8_lossy(self.unread.drain(..end).as_slice()).into_owned()
    }
}

struct Reader {
    output: Pipe,
    errors: Pipe,
    log_pipe: Pipe,
    log: QemuLog,
    last_errors: VecDeque<String>,
}

impl Reader {
    fn run(mut self, sender: &SyncSender<Message>) -> Option<()> {
        let buffer = &mut vec![0; READ_BYTES];
        let send = |bytes: Vec<u8>| match bytes.is_empty() {
            true => Some(()),
            false => sender.send(Message::Output(bytes)).ok(),
        };
        let mut patience = None;
        while self.output.reader.is_some() {
            self.wait(patience);
            // The log is read second, so it has any request that came before this output.
            self.output.fill(buffer);
            patience = self.log.read(&self.log_pipe.lines(buffer));
            self.read_errors(buffer);
            // QEMU writes its log in small pieces, and waking for each costs more than reading it.
            if self.output.unread.is_empty() && self.log.request.is_none() {
                thread::sleep(LOG_PAUSE);
            }
            // After a request the output is held back, until it is known how much came too late.
            if self.log.request.is_none() || self.output.unread.len() > READ_BYTES {
                self.log.printed_late.clear();
                send(std::mem::take(&mut self.output.unread))?;
            }
        }
        let output = &self.output.unread[..];
        // QEMU may have exited between logging the last byte and printing it.
        let late = &self.log.printed_late[..];
        let but_last = &late[..late.len().saturating_sub(1)];
        send(
            output.strip_suffix(late).or(output.strip_suffix(but_last)).unwrap_or(output).to_vec(),
        )?;
        let errors = Vec::from(self.last_errors).join("\n");
        sender.send(Message::Closed { request: self.log.request, errors }).ok()
    }

    fn wait(&self, patience: Option<Duration>) {
        let timeout = patience.and_then(|time| Timespec::try_from(time).ok());
        let pipes = [&self.output, &self.errors, &self.log_pipe];
        let open = pipes.into_iter().filter_map(|pipe| pipe.reader.as_ref());
        // After an error, such as an interruption, the reads find nothing and we wait again.
        let _ = poll(
            &mut Vec::from_iter(open.map(|end| PollFd::new(end, PollFlags::IN))),
            timeout.as_ref(),
        );
    }

    /// Keeps QEMU's own messages for the report of its failure, and passes on any other line.
    fn read_errors(&mut self, buffer: &mut [u8]) {
        for line in self.errors.lines(buffer).lines().filter(|line| !line.contains("warning:")) {
            if line.contains("qemu") {
                if self.last_errors.len() == KEPT_ERRORS {
                    self.last_errors.pop_front();
                }
                self.last_errors.push_back(line.to_owned());
            } else {
                let _ = writeln!(io::stderr(), "{line}");
            }
        }
    }
}
