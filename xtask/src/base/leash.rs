//! A child process that cannot outlive us, however we die.
//!
//! No handler runs on SIGKILL, so the duty falls to a watchdog: a shell that leads a new
//! process group and reads a pipe whose only writer is this process. When we are gone the
//! read ends and it kills its group. The child joins that group before it starts, so there
//! is no moment at which it is unwatched.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

pub struct Leashed {
    pub child: Child,
    watchdog: Child,
}

impl Leashed {
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        let mut watchdog = Command::new("/bin/sh")
            .args(["-c", "read -r line; kill -s KILL 0"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        match command.process_group(watchdog.id().cast_signed()).spawn() {
            Ok(child) => Ok(Self { child, watchdog }),
            Err(error) => {
                watchdog.wait()?;
                Err(error)
            }
        }
    }
}

impl Drop for Leashed {
    fn drop(&mut self) {
        // These fail only for a process that is already gone. `wait` closes the pipe first.
        let _ = self.child.kill();
        let _ = self.watchdog.wait();
        let _ = self.child.wait();
    }
}
