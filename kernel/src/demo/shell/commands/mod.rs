//! The command table. Each file holds one group; add a file and a line in [`GROUPS`] for more.

mod caches;
mod checks;
mod debugging;
mod dump;
mod explain;
mod hand;
mod pages;
mod system;
mod whatis;

use super::{Args, Command, Error};
use crate::{print, println};

/// The heading that `help` gives each group, and its commands.
const GROUPS: &[(&str, &[Command])] = &[
    ("Pages", pages::COMMANDS),
    ("Object caches", caches::COMMANDS),
    ("By hand", hand::COMMANDS),
    ("Explanations", explain::COMMANDS),
    ("Checks", checks::COMMANDS),
    ("Debugging", debugging::COMMANDS),
    ("System", system::COMMANDS),
];

fn all() -> impl Iterator<Item = &'static Command> {
    GROUPS.iter().flat_map(|(_, commands)| *commands)
}

pub fn find(name: &str) -> Result<&'static Command, Error> {
    all().find(|command| command.name == name).ok_or_else(|| {
        let likeness = |command: &&Command| common_prefix(command.name, name).len();
        match all().max_by_key(likeness).filter(|command| likeness(command) >= 3) {
            Some(Command { name: similar, .. }) => {
                Error::new(format_args!("unknown command `{name}`; did you mean `{similar}`?"))
            }
            None => Error::new(format_args!("unknown command `{name}`; `help` lists them all")),
        }
    })
}

/// The command that the next word names, unless it is one of `refused`.
fn inner_command(args: &mut Args, refused: &[&str]) -> Result<&'static Command, Error> {
    let command = find(args.word("COMMAND")?)?;
    if refused.contains(&command.name) {
        return Err(Error::usage(format_args!("COMMAND cannot be `{}`", command.name)));
    }
    Ok(command)
}

/// The longest text that starts every command beginning with `prefix`.
pub fn complete(prefix: &str) -> Option<&'static str> {
    all().map(|command| command.name).filter(|name| name.starts_with(prefix)).reduce(common_prefix)
}

fn common_prefix<'a>(name: &'a str, other: &str) -> &'a str {
    &name[..name.bytes().zip(other.bytes()).take_while(|(a, b)| a == b).count()]
}

pub fn describe(command: &Command) {
    println!("usage: {}\n{}", command.synopsis(), command.about);
}

/// The whole of a command that takes no arguments and prints `report`.
fn show(args: &mut Args, report: impl core::fmt::Display) -> Result<(), Error> {
    args.finish()?;
    print!("{report}");
    Ok(())
}

fn help(args: &mut Args) -> Result<(), Error> {
    let name = args.next();
    args.finish()?;
    if let Some(name) = name {
        return find(name).map(describe);
    }
    for (heading, commands) in GROUPS {
        println!("{heading}");
        for command in *commands {
            println!("  {:<13} {}", command.name, command.about.lines().next().unwrap_or_default());
        }
    }
    println!("`help COMMAND` shows a command's arguments. `;` separates commands on a line.");
    Ok(())
}
