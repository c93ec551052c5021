//! Progress messages. They go to stderr, which leaves stdout to results.

use std::env;
use std::fmt::Display;
use std::io::{self, BufRead, BufReader, IsTerminal};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

/// How much of a failed step's output its error repeats.
const TAIL_LINES: usize = 30;

/// Prints one line in the style of cargo's.
pub fn status(verb: &str, message: impl Display) {
    eprintln!("{verb:>12} {message}");
}

/// Runs a long command, showing the time taken and its latest line in place of its output.
pub fn step(mut command: Command) -> Result<()> {
    let name = program_name(&command);
    let (output, writer) = io::pipe()?;
    command.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer);
    let mut child = command.spawn().with_context(|| format!("cannot start {name}"))?;
    // The command holds the pipe's write end, which would keep the reader waiting.
    drop(command);

    let (sender, lines) = mpsc::channel();
    thread::spawn(move || {
        let mut lines = BufReader::new(output).split(b'\n').map_while(Result::ok);
        lines.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
    });

    let mut ticker = Ticker::new();
    let mut log = Vec::new();
    loop {
        match lines.recv_timeout(Duration::from_millis(250)) {
            Ok(line) => log.push(line),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
        // Of all that cargo says, the crate it is working on tells the most.
        let compiling = log.iter().rev().find_map(|line| Some(&line[line.find("Compiling ")?..]));
        ticker.tick(compiling.or(log.last().map(|line| line.trim())).unwrap_or_default());
    }
    drop(ticker);

    let status = child.wait()?;
    if !status.success() {
        let tail = &log[log.len().saturating_sub(TAIL_LINES)..];
        bail!("{name} failed ({status}):\n{}", tail.join("\n"));
    }
    Ok(())
}

/// Runs a quick command and returns what it printed.
pub fn capture(command: &mut Command) -> Result<String> {
    let name = program_name(command);
    let output = command.output().with_context(|| format!("cannot start {name}"))?;
    if !output.status.success() {
        let errors = String::from_utf8_lossy(&output.stderr);
        bail!("{name} failed ({}): {}", output.status, errors.trim());
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Removes what `cargo run` told us about our own package. Build scripts that watch these
/// variables would otherwise rerun whenever cargo is called through xtask and then directly.
pub fn forget_own_package(command: &mut Command) {
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(&name);
        }
    }
}

fn program_name(command: &Command) -> String {
    command.get_program().display().to_string()
}

/// A sign of life: one line redrawn on a terminal, a line now and then in a log.
struct Ticker {
    started: Instant,
    shown: Instant,
    on_terminal: bool,
}

impl Ticker {
    fn new() -> Self {
        let now = Instant::now();
        Self { started: now, shown: now, on_terminal: io::stderr().is_terminal() }
    }

    fn tick(&mut self, latest: &str) {
        let period_ms = if self.on_terminal { 200 } else { 10_000 };
        if self.shown.elapsed() < Duration::from_millis(period_ms) {
            return;
        }
        self.shown = Instant::now();
        let seconds = self.started.elapsed().as_secs();
        let line = format!("{:>9}:{:02} {latest:.64}", seconds / 60, seconds % 60);
        if self.on_terminal {
            eprint!("\r\x1b[K{line}");
        } else {
            eprintln!("{line}");
        }
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        if self.on_terminal {
            eprint!("\r\x1b[K");
        }
    }
}
