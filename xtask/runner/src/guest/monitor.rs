//! Talking to QEMU itself, over its JSON monitor (QMP).

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

use super::exit::Announced;
use super::log::DEVICE_WRITE;
use super::pipes::inherit;
use crate::base::file;

/// The instruction that loads `dx` with 0xcf9, the number of a PC's reset control port.
const LOAD_RESET_PORT: &[u8] = &[0xba, 0xf9, 0x0c];

/// Our end of a connection that QEMU is born with.
pub struct Monitor {
    socket: UnixStream,
    answers: Receiver<Value>,
    /// One message, sent when QEMU has closed the connection.
    announced: Receiver<Announced>,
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
        let channel = format!("socket,id=quarry-monitor,fd={}", inherit(qemu, theirs.into()));
        qemu.args(["-chardev", &channel, "-mon", "chardev=quarry-monitor,mode=control"]);

        let ((to_answers, answers), (to_announced, announced)) = (mpsc::channel(), mpsc::channel());
        let (ours, kernel) = (socket.try_clone()?, kernel.to_owned());
        thread::spawn(move || {
            let lines = BufReader::new(&ours).lines().map_while(Result::ok);
            let mut messages = lines.filter_map(|line| serde_json::from_str::<Value>(&line).ok());
            greet(&ours, &messages.next().unwrap_or_default(), &kernel);
            if is_held_by_us {
                order(&ours, json!({ "execute": "cont" }));
            }
            to_announced.send(listen(&ours, messages, &to_answers, has_debugger))
        });
        Ok(Self { socket, answers, announced })
    }

    /// Runs one command and returns its result.
    pub fn execute(&self, command: &str, arguments: Value) -> Result<Value> {
        let request = json!({ "execute": command, "arguments": arguments, "id": "question" });
        writeln!(&self.socket, "{request}").ok().context("QEMU has gone")?;
        let mut answer = self.answers.recv_timeout(Duration::from_secs(60)).unwrap_or_default();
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

/// Sends a command whose answer does not matter. If QEMU has gone, its output shows that.
fn order(mut socket: &UnixStream, command: Value) {
    let _ = socket.write_all(format!("{command}\n").as_bytes());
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
                if message["id"] == "question" {
                    let _ = answers.send(message);
                }
                continue;
            }
        };
        announced.cause.get_or_insert(cause.to_owned());
        // With options such as `-no-shutdown` QEMU only pauses, which is of use only to a debugger.
        if !has_debugger {
            order(socket, json!({ "execute": "quit" }));
        }
    }
    announced
}
