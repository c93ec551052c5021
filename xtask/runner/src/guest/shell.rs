//! Running commands in a guest's shell, one at a time.

use std::io;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::{Control, Deadline, End, Event, Expected, Guest, GuestArgs, MOST_CASES, Machine};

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
/// then [`Shell::run`] each command. Any failure is an error, except that of a command which the
/// shell survives.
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
        let end = self.listen(output)?;
        let has_survived = end == End::Continued;
        match self.guest.check_step(end, Expected::ResultOrExit) {
            Err(_) if has_survived => Ok(Reply::Failed),
            checked => checked.map(|()| if has_survived { Reply::Ok } else { Reply::PoweredOff }),
        }
    }

    /// Passes lines to `output` until the boot wants a command or turns the machine off.
    pub fn wait(&mut self, output: impl FnMut(&str) -> io::Result<()>) -> Result<Reply> {
        let end = self.listen(output)?;
        let reply = if end == End::Continued { Reply::Ok } else { Reply::PoweredOff };
        self.guest.check_step(end, Expected::Boot).map(|()| reply)
    }

    fn listen(&mut self, mut output: impl FnMut(&str) -> io::Result<()>) -> Result<End> {
        let deadline = self.deadline.unwrap_or(Deadline::after(STEP_LIMIT));
        loop {
            let event = self.guest.next(deadline)?;
            let end = self.guest.end_of(&event);
            match event {
                Event::Line(line) => output(&line)?,
                Event::Control(Control::Bench(name, value)) => {
                    ensure!(self.figures.len() < MOST_CASES, "the guest sent too many figures");
                    self.figures.push((name, value));
                }
                Event::TimedOut => {
                    self.guest.unfinished_line().map_or(Ok(()), |line| output(&line))?
                }
                _ => {}
            }
            if let Some(end) = end {
                return Ok(end);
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
