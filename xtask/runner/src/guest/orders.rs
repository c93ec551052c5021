//! Commands for QEMU's monitor whose answers do not matter, and which any thread can therefore send.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use serde_json::{Value, json};

/// Runs a command of the monitor that is meant for people.
pub(super) const HUMAN: &str = "human-monitor-command";

/// The connection to the monitor.
pub(super) struct Orders(pub Arc<UnixStream>);

impl Orders {
    pub fn send(&self, command: &str, arguments: Value) {
        order(&self.0, json!({ "execute": command, "arguments": arguments }));
    }

    pub fn human(&self, command: &str) {
        self.send(HUMAN, json!({ "command-line": command }));
    }
}

/// Sends a command. If QEMU has gone, its output shows that.
pub(super) fn order(mut socket: &UnixStream, command: Value) {
    let _ = socket.write_all(format!("{command}\n").as_bytes());
}
