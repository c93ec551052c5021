//! Talking to QEMU itself, over its JSON monitor (QMP).

use std::cell::Cell;
use std::io::{BufRead, BufReader};
use std::iter;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

use super::exit::Announced;
use super::log::DEVICE_WRITE;
use super::orders::{HUMAN, Orders, order};
use super::pipes::inherit;
use crate::base::file;

/// The instruction that loads `dx` with 0xcf9, the number of a PC's reset control port.
const LOAD_RESET_PORT: &[u8] = &[0xba, 0xf9, 0x0c];

/// Our end of a connection that QEMU is born with.
pub struct Monitor {
    socket: Arc<UnixStream>,
    answers: Receiver<Value>,
    /// The numbers of the last question, and of the last that was answered in time.
    asked: Cell<u64>,
    answered: Cell<u64>,
    /// One message, sent when QEMU has closed the connection.
    announced: Receiver<Announced>,
    /// Set when QEMU has paused the guest in place of a reset, and waits for [`Monitor::quit`].
    has_reset: Arc<AtomicBool>,
}

impl Monitor {
    /// Gives `qemu` the other end, which stays open in it until it is dropped.
    pub(super) fn attach(qemu: &mut Command, kernel: &Path) -> Result<Self> {
        let (socket, theirs) = UnixStream::pair()?;
        let has = |option: &str| qemu.get_args().any(|arg| arg == option);
        let has_debugger = has("-s") || has("-gdb");
        // QEMU announces nothing before it is greeted. The guest is held until then, or a quick
        // one could end unheard. A debugger, if there is one, releases it.
        let is_held_by_us = !has("-S");
        qemu.args(is_held_by_us.then_some("-S"));
        // A guest that resets is then paused, with its registers and memory as they were.
        qemu.args((!has_debugger).then_some("-no-shutdown"));
        let channel = format!("socket,id=quarry-monitor,fd={}", inherit(qemu, theirs.into()));
        qemu.args(["-chardev", &channel, "-mon", "chardev=quarry-monitor,mode=control"]);

        let ((to_answers, answers), (to_announced, announced)) = (mpsc::channel(), mpsc::channel());
        let (ours, kernel) = (socket.try_clone()?, kernel.to_owned());
        let has_reset = Arc::new(AtomicBool::new(false));
        let reset = Arc::clone(&has_reset);
        thread::spawn(move || {
            let lines = BufReader::new(&ours).lines().map_while(Result::ok);
            let mut messages = lines.filter_map(|line| serde_json::from_str::<Value>(&line).ok());
            greet(&ours, &messages.next().unwrap_or_default(), &kernel);
            if is_held_by_us {
                order(&ours, json!({ "execute": "cont" }));
            }
            to_announced.send(listen(&ours, messages, &to_answers, &reset, has_debugger))
        });
        let (asked, answered) = Default::default();
        Ok(Self { socket: Arc::new(socket), answers, asked, answered, announced, has_reset })
    }

    pub(super) fn orders(&self) -> Orders {
        Orders(Arc::clone(&self.socket))
    }

    /// Runs a command of the monitor that is meant for people, and returns what it prints.
    pub(super) fn human(&self, command: &str) -> Result<String> {
        let answer = self.ask(HUMAN, json!({ "command-line": command }))?;
        Ok(answer.as_str().unwrap_or_default().to_owned())
    }

    /// Whether the guest has reset since the last call. The caller must then call [`Monitor::quit`].
    pub(super) fn take_reset(&self) -> bool {
        self.has_reset.swap(false, Ordering::Relaxed)
    }

    pub(super) fn quit(&self) {
        self.orders().send("quit", json!({}));
    }

    /// Runs one command and returns its result.
    pub fn execute(&self, command: &str, arguments: Value) -> Result<Value> {
        self.execute_within(Duration::from_secs(60), command, arguments)
    }

    /// Like [`Monitor::execute`], for a diagnosis. That must not hold up a run whose QEMU hangs.
    pub(super) fn ask(&self, command: &str, arguments: Value) -> Result<Value> {
        let is_behind = self.answered.get() < self.asked.get();
        self.execute_within(
            Duration::from_millis(if is_behind { 20 } else { 5000 }),
            command,
            arguments,
        )
    }

    fn execute_within(&self, limit: Duration, command: &str, arguments: Value) -> Result<Value> {
        self.asked.update(|count| count + 1);
        let id = self.asked.get();
        order(&self.socket, json!({ "execute": command, "arguments": arguments, "id": id }));
        let mut answers = iter::from_fn(|| self.answers.recv_timeout(limit).ok());
        // An answer with an earlier number came too late for its question.
        let mut answer = answers.find(|answer| answer["id"] == id).unwrap_or_default();
        if !answer.is_null() {
            self.answered.set(id);
        }
        if let Some(error) = answer["error"]["desc"].as_str() {
            bail!("QEMU refused `{command}`: {error}");
        }
        answer
            .get_mut("return")
            .map(Value::take)
            .with_context(|| format!("QEMU did not answer `{command}`"))
    }

    /// What a QEMU that has exited announced.
    pub(super) fn announced(&self) -> Announced {
        self.announced.recv_timeout(Duration::from_secs(5)).unwrap_or_default()
    }
}

/// Answers QEMU's first message, which gives its version.
fn greet(socket: &UnixStream, greeting: &Value, kernel: &Path) {
    order(socket, json!({ "execute": "qmp_capabilities" }));
    // Older versions exit inside a write to a PC's exit port, so their status is the first write's.
    // They do so even if the instruction before has asked for a reboot, and then announce nothing.
    // Port 0xcf9 has no trace event of its own, so a kernel that uses it has all its writes traced.
    if greeting["QMP"]["version"]["qemu"]["major"].as_u64() >= Some(9)
        || file::contains(kernel, LOAD_RESET_PORT).unwrap_or(false)
    {
        let arguments = json!({ "name": DEVICE_WRITE, "enable": true });
        order(socket, json!({ "execute": "trace-event-set-state", "arguments": arguments }));
    }
}

/// Reads QEMU's messages until it exits.
fn listen(
    socket: &UnixStream,
    messages: impl Iterator<Item = Value>,
    answers: &Sender<Value>,
    has_reset: &AtomicBool,
    has_debugger: bool,
) -> Announced {
    let mut announced = Announced::default();
    for message in messages {
        let detail = |key: &str| message["data"][key].as_str().unwrap_or_default();
        let cause = match message["event"].as_str() {
            Some("SHUTDOWN") => detail("reason"),
            Some("GUEST_PANICKED") => "guest-panic",
            Some("WATCHDOG") if !["none", "debug", "inject-nmi"].contains(&detail("action")) => {
                "watchdog"
            }
            event => {
                announced.has_started |= event == Some("RESUME");
                if message["id"].is_u64() {
                    let _ = answers.send(message);
                }
                continue;
            }
        };
        // QEMU has only paused. That is of use to a debugger, and to the diagnosis of a reset.
        match cause {
            _ if has_debugger => {}
            "guest-reset" if announced.cause.is_none() => has_reset.store(true, Ordering::Relaxed),
            _ => order(socket, json!({ "execute": "quit" })),
        }
        announced.cause.get_or_insert(cause.to_owned());
    }
    announced
}
