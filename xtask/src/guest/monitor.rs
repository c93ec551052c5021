//! Talking to QEMU itself, over its JSON monitor (QMP).

use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::io::{FdFlags, fcntl_setfd};
use serde_json::{Value, json};

/// Our end of a connection that QEMU is born with.
pub struct Monitor {
    socket: UnixStream,
    /// Answers to our questions, and the announcement that the machine has stopped.
    messages: Receiver<Value>,
}

impl Monitor {
    /// Gives `qemu` the other end, which stays open in it until it is dropped.
    pub fn attach(qemu: &mut Command) -> Result<Self> {
        let (mut socket, theirs) = UnixStream::pair()?;
        // QEMU announces nothing before it is greeted. The guest is held until then, or a quick
        // one could end unheard. A debugger, if there is one, releases it.
        writeln!(socket, "{}", json!({ "execute": "qmp_capabilities" }))?;
        if !qemu.get_args().any(|arg| arg == "-S") {
            qemu.arg("-S");
            writeln!(socket, "{}", json!({ "execute": "cont" }))?;
        }
        let channel = format!("socket,id=quarry-monitor,fd={}", theirs.as_raw_fd());
        qemu.args(["-chardev", &channel, "-mon", "chardev=quarry-monitor,mode=control"]);
        let inherit = move || fcntl_setfd(&theirs, FdFlags::empty()).map_err(io::Error::from);
        // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
        unsafe { qemu.pre_exec(inherit) };

        let (sender, messages) = mpsc::channel();
        let lines = BufReader::new(socket.try_clone()?).lines().map_while(Result::ok);
        thread::spawn(move || {
            lines
                .filter_map(|line| serde_json::from_str::<Value>(&line).ok())
                .filter(|message| message["id"] == "question" || message["event"] == "SHUTDOWN")
                .try_for_each(|message| sender.send(message))
        });
        Ok(Self { socket, messages })
    }

    /// Runs one command and returns its result.
    pub fn execute(&self, command: &str, arguments: Value) -> Result<Value> {
        let request = json!({ "execute": command, "arguments": arguments, "id": "question" });
        writeln!(&self.socket, "{request}").ok().context("QEMU has gone")?;
        let mut answer = self.messages.recv_timeout(Duration::from_secs(60)).unwrap_or_default();
        if let Some(error) = answer["error"]["desc"].as_str() {
            bail!("QEMU refused `{command}`: {error}");
        }
        answer
            .get_mut("return")
            .map(Value::take)
            .with_context(|| format!("QEMU did not answer `{command}`"))
    }

    /// Why a QEMU that has exited stopped its machine, if it said: `guest-reset`, for example.
    pub fn shutdown_reason(&self) -> Option<String> {
        let event = self.messages.recv_timeout(Duration::from_secs(5)).ok()?;
        Some(event["data"]["reason"].as_str()?.to_owned())
    }
}
