//! The shell on the serial port.
//!
//! A command is a row in a table: see `commands/`. The shell itself needs no heap, so it keeps
//! working after a learner has allocated everything.

mod args;
mod commands;
mod display;
pub mod editor;
mod keys;

use arrayvec::ArrayString;

pub use self::args::Args;
use self::commands::words;
use self::editor::{Editor, Line};
pub use super::Error;
use super::screen;
use crate::base::{text, time};
use crate::machine::power::Status;
use crate::machine::{cmdline, runner};
use crate::memory::slab_debug;
use crate::println;
use crate::task::input;

const PROMPT: &str = "quarry> ";

/// One row of the command table.
struct Command {
    name: &'static str,
    /// The arguments, as `help` shows them. Tab reads them too: see `commands/words.rs`.
    usage: &'static str,
    /// One line on what it does. `help NAME` also shows any lines after the first.
    about: &'static str,
    /// Reads its arguments, calls [`Args::finish`], and only then acts.
    run: fn(&mut Args) -> Result<(), Error>,
}

/// Reads and runs commands until one turns the machine off.
pub fn run() -> Status {
    if cmdline::get().is_on("quarry.batch") {
        runner::send(format_args!("bench boot-kernel {}", time::cycles_since_entry()));
        loop {
            // A screenshot may be taken as soon as the runner hears this.
            screen::refresh();
            runner::send("ready");
            let outcome = run_line(editor::read_unechoed().inspect(|line| {
                [PROMPT, line, "\n"].into_iter().for_each(screen::write);
            }));
            runner::send(if outcome.is_ok() { "ok" } else { "failed" });
        }
    }
    // Errors have been shown by the time they are returned, and the user will try again.
    let _ = execute("tour");
    let mut editor = Editor::for_commands(PROMPT);
    loop {
        let line = editor.read_line();
        let _ = input::cancellable(|| run_line(line));
    }
}

/// Fails once Ctrl-C has been pressed. Nothing stops a command from outside, which would lose what
/// it holds: one that can take long asks this as it goes, and ends as after any other error.
fn check_cancelled() -> Result<(), Error> {
    if input::is_cancelled() { Err(Error::new("cancelled")) } else { Ok(()) }
}

fn run_line(line: Result<Line, Error>) -> Result<(), Error> {
    execute(&line.inspect_err(|error| println!("error: {}", error.message))?)
}

/// Runs the commands in `line`, which `;` separates. It prints and returns the first error.
pub fn execute(line: &str) -> Result<(), Error> {
    let uncommented = line.split('#').next().unwrap_or_default();
    uncommented.split(';').try_for_each(|words| {
        let mut args = Args::new(words);
        let Some(name) = args.next() else {
            return Ok(());
        };
        let command = commands::find(name).inspect_err(|error| println!("{}", error.message))?;
        let outcome = command.invoke(&mut args);
        slab_debug::note_caches();
        outcome
    })
}

impl Command {
    /// Runs the command and prints its error, unless a command inside it already has.
    fn invoke(&self, args: &mut Args) -> Result<(), Error> {
        if matches!(args.rest(), "--help" | "-h") {
            commands::describe(self);
            return Ok(());
        }
        let typed = args.rest();
        check_cancelled().and_then(|()| (self.run)(args)).map_err(|error| {
            if !error.is_shown {
                println!("{}: {}", self.name, error.message);
                if let Some(word) = self.correction(typed, &error) {
                    println!("did you mean `{word}`?");
                }
                if error.show_usage {
                    println!("usage: {}", self.synopsis());
                }
            }
            Error { is_shown: true, ..error }
        })
    }

    /// What may have been meant by the argument that `error` quotes.
    fn correction(&self, typed: &str, error: &Error) -> Option<words::Word> {
        let (typo, rest) = error.message.split_once('`')?.1.split_once('`')?;
        let mut args = Args::new(typed);
        while args.clone().next()? != typo {
            args.next();
        }
        let before = &typed[..typed.len() - args.rest().len()];
        let line: Line = text::truncated(format_args!("{} {before}", self.name));
        words::likeliest(&line, typo).filter(|word| !rest.contains(word.as_str()))
    }

    fn synopsis(&self) -> ArrayString<120> {
        let space = if self.usage.is_empty() { "" } else { " " };
        text::truncated(format_args!("{}{space}{}", self.name, self.usage))
    }
}
