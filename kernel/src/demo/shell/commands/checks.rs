//! Commands that put the allocators to the test.

use super::{Args, Command, Error};
use crate::base::cpu;
use crate::demo::stress::{self, Options};
use crate::memory::{HEAP, reclaim, space};
use crate::println;
use crate::task::input;

pub(super) const COMMANDS: &[Command] = &[
    Command {
        name: "stress",
        usage: "[OPERATIONS] [--seed N] [--exhaust TIMES] [--tasks N]",
        about: "Allocate from every layer in tasks and handlers on all CPUs, checking contents\n\
                The tasks stop after OPERATIONS allocations and frees, 200000 unless given.\n\
                Handlers, and freeing what is left, add to that.\n\
                --exhaust runs out of memory that many times on the way.\n\
                --tasks is two more than the CPUs, up to 10, unless given.",
        run: stress,
    },
    Command {
        name: "audit",
        usage: "",
        about: "Walk every layer and account for each frame and object",
        run: audit,
    },
];

fn stress(args: &mut Args) -> Result<(), Error> {
    let mut options = Options::default();
    if args.is_at_number() {
        options.operations = args.number("OPERATIONS")?;
    }
    while let Some(word) = args.next() {
        match word {
            "--seed" => options.seed = args.number("the seed")? as u64,
            "--tasks" => options.tasks = args.number("the number of tasks")?,
            "--exhaust" => options.exhaustions = args.number("TIMES")?,
            _ => return Err(Args::unexpected(word)),
        }
    }
    println!("stress: seed {}, CPUs: {}", options.seed, cpu::count());
    println!("{}", stress::run(options).map_err(Error::new)?);
    Ok(())
}

fn audit(args: &mut Args) -> Result<(), Error> {
    args.finish()?;
    // An audit needs the allocators at rest, and these two are all that allocate beside the shell.
    let (heap, spaces) = reclaim::paused(|| input::paused(|| (HEAP.audit(), space::audit())));
    println!("{}", heap.map_err(show_whole)?);
    let spaces = spaces.map_err(show_whole)?;
    if spaces.spaces > 0 {
        println!("{spaces}");
    }
    println!("audit: ok");
    Ok(())
}

/// A broken rule with its figures can be longer than an [`Error`]'s message, so it is printed here.
fn show_whole(error: impl core::fmt::Display) -> Error {
    println!("audit: {error}");
    Error { is_shown: true, ..Error::new(error) }
}
