//! A child process that cannot outlive us, however we die.
//!
//! No handler runs on SIGKILL, so the duty falls to a watchdog: a shell that leads a new
//! process group and reads a pipe whose only writer is this process. When we are gone the
//! read ends and it kills its group. The child joins that group before it starts, so there
//! is no moment at which it is unwatched.

use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Output, Stdio};
use std::thread;

pub struct Supervised {
    pub child: Child,
    watchdog: Child,
}

impl Supervised {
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

    /// Waits for the child to end, and returns what it wrote to those of its streams that are piped.
    pub fn wait_with_output(mut self) -> io::Result<Output> {
        fn read(pipe: Option<impl Read>) -> io::Result<Vec<u8>> {
            let mut bytes = Vec::new();
            pipe.map_or(Ok(0), |mut pipe| pipe.read_to_end(&mut bytes)).map(|_| bytes)
        }
        let stderr = self.child.stderr.take();
        let stderr = thread::spawn(|| read(stderr));
        let stdout = read(self.child.stdout.take())?;
        let stderr = stderr.join().expect("reading does not panic")?;
        Ok(Output { status: self.child.wait()?, stdout, stderr })
    }
}

impl Drop for Supervised {
    fn drop(&mut self) {
        // These fail only for a process that is already gone. `wait` closes the pipe first.
        let _ = self.child.kill();
        let _ = self.watchdog.wait();
        let _ = self.child.wait();
    }
}
