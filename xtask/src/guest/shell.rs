//! Running commands in a guest's shell, one at a time.

use std::io;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::{Control, Deadline, Event, Exit, Guest, GuestArgs, Machine};

/// How long a boot or a command may take when the user set no limit.
const STEP_LIMIT: Duration = Duration::from_secs(600);

/// How a boot or a command ended, short of a crash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    Ok,
    Failed,
    /// The guest turned itself off, with nothing wrong.
    PoweredOff,
}

/// A conversation with a shell in batch mode.
///
/// Boot a [`Shell::machine`], wrap the guest, call [`Shell::wait`] for the boot to finish,
/// then [`Shell::run`] each command. A panic, reset or timeout is an error.
pub struct Shell {
    guest: Guest,
    deadline: Option<Deadline>,
    figures: Vec<(String, f64)>,
}

impl Shell {
    /// `machine`, with its shell told to leave out the echo, prompt and tour.
    pub fn machine(machine: Machine) -> Machine {
        machine.with_cmdline("quarry.batch")
    }

    /// `--timeout` starts now, and covers the whole conversation.
    pub fn new(guest: Guest, args: &GuestArgs) -> Self {
        let deadline =
            if args.gdb { Some(Deadline::NEVER) } else { args.timeout.map(Deadline::after) };
        Self { guest, deadline, figures: Vec::new() }
    }

    pub fn guest(&self) -> &Guest {
        &self.guest
    }

    /// The benchmark figures that the guest has reported so far, in order.
    pub fn figures(&self) -> &[(String, f64)] {
        &self.figures
    }

    /// Runs one command, passing each line that it prints to `output`.
    pub fn run(
        &mut self,
        command: &str,
        output: impl FnMut(&str) -> io::Result<()>,
    ) -> Result<Reply> {
        self.guest.send(command);
        self.wait(output)
    }

    /// Passes lines to `output` until the guest wants a command or turns itself off.
    pub fn wait(&mut self, mut output: impl FnMut(&str) -> io::Result<()>) -> Result<Reply> {
        let deadline = self.deadline.unwrap_or(Deadline::after(STEP_LIMIT));
        let mut reply = Reply::Ok;
        loop {
            match self.guest.next(deadline)? {
                Event::Line(line) => output(&line)?,
                Event::Control(Control::Ready) => return Ok(reply),
                Event::Control(Control::Failed) => reply = Reply::Failed,
                Event::Control(Control::Panic) => bail!("the kernel panicked"),
                Event::Control(Control::Bench(name, value)) => self.figures.push((name, value)),
                Event::Control(_) => {}
                Event::Exited(Exit::Success) => return Ok(Reply::PoweredOff),
                Event::Exited(exit) => bail!("{exit}"),
                Event::TimedOut => {
                    self.guest.unfinished_line().map_or(Ok(()), |line| output(&line))?;
                    bail!("timed out");
                }
            }
        }
    }
}

/// Splits a script at semicolons and line ends, leaving out blanks and `#` comment lines.
pub fn split_commands(script: &str) -> Result<Vec<String>> {
    script
        .lines()
        .filter(|line| !line.trim_start().starts_with('#'))
        .flat_map(|line| line.split(';'))
        .map(|command| command.replace(char::is_whitespace, " ").trim().to_owned())
        .filter(|command| !command.is_empty())
        .map(|command| {
            // The guest's line editor would act on these instead of passing them on.
            ensure!(!command.contains(char::is_control), "control character in {command:?}");
            Ok(command)
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scripts_split_into_commands() {
        let commands = split_commands("stress;; audit \r\n # a; b\ncache\tkmalloc-64;").unwrap();
        assert_eq!(commands, ["stress", "audit", "cache kmalloc-64"]);
        assert!(split_commands("help\x1b[A").is_err());
    }
}
