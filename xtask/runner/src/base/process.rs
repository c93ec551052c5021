//! Running other programs. None of them, or of those that they start, outlives this process.

use std::env;
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::child::Supervised;
use super::status;
use super::text::printable;

/// How much of a failed step's output its error repeats.
const EXCERPT_LINES: usize = 30;

/// How often a step shows that it is still at work.
const SIGN_OF_LIFE: Duration = Duration::from_secs(20);

/// Runs a long command, which works on `what`, without showing its output unless it fails.
pub fn step(what: &str, command: &mut Command) -> Result<()> {
    let name = command.get_program().display().to_string();
    // The log has no name, so a kill leaves nothing.
    let mut log = tempfile::tempfile().context("cannot make a temporary file")?;
    command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log.try_clone()?);
    let mut running = start(command)?;

    let (started, mut next_sign) = (Instant::now(), SIGN_OF_LIFE);
    let exit = loop {
        if let Some(exit) = running.child.try_wait()? {
            break exit;
        } else if started.elapsed() > next_sign {
            status("Still at", format_args!("{what} ({} s)", next_sign.as_secs()));
            next_sign += SIGN_OF_LIFE;
        }
        thread::sleep(Duration::from_millis(50));
    };
    if !exit.success() {
        let mut printed = Vec::new();
        log.rewind().and_then(|()| log.read_to_end(&mut printed))?;
        let cause = excerpt(&String::from_utf8_lossy(&printed));
        // The step may have failed because the disk is full, and then the excerpt must do.
        let rest =
            keep_log(&printed).map(|log| format!("\nAll of its output is in {}", log.display()));
        bail!("{name} failed ({exit}):\n{cause}{}", rest.unwrap_or_default());
    }
    Ok(())
}

fn keep_log(printed: &[u8]) -> Result<PathBuf> {
    let mut log = tempfile::Builder::new().prefix("quarry-").suffix(".log").tempfile()?;
    log.write_all(printed)?;
    Ok(log.keep()?.1)
}

/// The lines from the first error on, since later ones follow from it. Failing that, the last.
fn excerpt(log: &str) -> String {
    let lines = Vec::from_iter(log.lines().map(printable));
    let is_error =
        |line: &String| ["error", "E: ", "Err:"].iter().any(|mark| line.starts_with(mark));
    let first =
        lines.iter().position(is_error).unwrap_or(lines.len().saturating_sub(EXCERPT_LINES));
    lines[first..lines.len().min(first + EXCERPT_LINES)].join("\n")
}

/// Runs a quick command and returns what it printed.
pub fn capture(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = output(command.stderr(Stdio::piped()))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{name} failed ({}): {}", output.status, errors.trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Runs a command to its end, and collects its stdout. Its stderr is ours unless it has been piped.
pub fn output(command: &mut Command) -> Result<Output> {
    Ok(start(command.stdin(Stdio::null()).stdout(Stdio::piped()))?.wait_with_output()?)
}

/// Starts a command, which is killed when the result is dropped.
pub fn start(command: &mut Command) -> Result<Supervised> {
    Supervised::spawn(command)
        .with_context(|| format!("cannot start {}", command.get_program().display()))
}

/// The cargo that started us, as the user has configured it.
pub fn users_cargo() -> Command {
    cargo_at(env::var_os("CARGO").unwrap_or("cargo".into()).as_ref())
}

/// The cargo that is `program`, as the user has configured it.
pub fn cargo_at(program: &Path) -> Command {
    let mut cargo = Command::new(program);
    // `cargo run` set these for our own package. Build scripts that watch them would rerun
    // whenever cargo is called through xtask and then directly.
    remove_variables(&mut cargo, |name| {
        name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
    });
    cargo
}

/// Keeps `command` from inheriting the environment variables that are `unwanted`.
pub fn remove_variables(command: &mut Command, unwanted: impl Fn(&str) -> bool) {
    for (name, _) in env::vars_os().filter(|(name, _)| unwanted(&name.to_string_lossy())) {
        command.env_remove(name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_shows_its_first_error_however_much_follows() {
        let chatter = "   Compiling something\n".repeat(100);
        let shown = excerpt(&format!(
            "{chatter}\x1b[31merror\x1b[0m: no linker\n{chatter}error: gave up\n"
        ));
        assert!(shown.starts_with("error: no linker\n"), "{shown}");
        assert!(excerpt(&format!("{chatter}out of space\n")).ends_with("\nout of space"));
    }
}
