//! `cargo xtask view`: a page on which to step through what the allocators did.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use quarry_view::{Command, Dump, Outcome, Reader};

use crate::base::{file, status};
use crate::guest::{GuestArgs, Launch, Machine, Reply, Shell, split_commands};
use crate::kernel::KernelArgs;
use crate::kernel::checkout::Program;

/// The commands that run when none are given, each with what to look for.
const TOUR: &[(&str, &str)] = &[
    ("pages 5 --zone dma", "Look for a split: a large free block is halved until one half fits."),
    ("free last", "Look for merges: the freed block joins its buddy, and then the next one."),
    ("alloc 200 --cache demo", "A new cache has no magazine and no slab, so it has to make both."),
    ("alloc 200 3 --cache demo", "The magazine is refilled from the slab, and serves all three."),
    ("alloc 200 8 --cache demo", "CPU 0 allocates eight more objects, for the last CPU to free."),
    ("free 2-13 --cpu last", "The last CPU frees them. A full magazine goes to the depot."),
    ("alloc 200 4 --cache demo", "CPU 0 allocates again. It uses its magazines before the depot."),
    ("free 14-16", "Three of those objects are freed, and one is kept."),
    ("shrink", "Every magazine is emptied. The slab of demo stays, because one object is in use."),
    ("alloc 200 2 --cache demo", "The refill takes objects in the order of the slab's free list."),
    ("alloc 900 --arena", "An arena takes a chunk, and allocates by moving a pointer through it."),
    ("scope 800 (1200 5000) 600", "Closing a scope moves the pointer back, even to another chunk."),
    ("free all", "The cache is destroyed and the arena is emptied, so their frames are freed."),
];

/// Write a page that shows the allocators at work, step by step
#[derive(clap::Args)]
pub struct Args {
    /// Show these commands, separated by semicolons, in place of the tour
    #[arg(long, value_name = "COMMANDS")]
    exec: Option<String>,
    /// Where to write the page
    #[arg(long, value_name = "FILE", default_value = "quarry-view.html")]
    out: PathBuf,
    #[command(flatten)]
    guest: GuestArgs,
    #[command(flatten)]
    kernel: KernelArgs,
}

pub fn command(args: Args) -> Result<()> {
    let script: Vec<(String, &str)> = match &args.exec {
        Some(text) => split_commands(text)?.into_iter().map(|command| (command, "")).collect(),
        None => TOUR.iter().map(|&(command, caption)| (command.to_owned(), caption)).collect(),
    };
    check_destination(&args.out)?;
    let kernel = args.kernel.resolve(Program::Quarry, args.guest.firmware)?;
    let machine = Shell::machine(args.guest.apply(Machine::usual_for(&kernel)));
    // With these, nothing allocates or frees between two commands.
    let machine = machine.with_cmdline("no_background_reclaim").with_cmdline("quarry.polled_input");
    status("Booting", &machine);
    let mut shell = Shell::new(Launch::new(&kernel, &machine)?.start()?, &args.guest);
    shell.wait(|line| writeln!(io::stderr(), "{line}")).context("the boot failed")?;

    let (boot, reply) = record(&mut shell, "dump", io::sink());
    reply.context("the guest did not describe its memory")?;

    // If the guest stops, the page still shows all that happened until then.
    let (mut commands, mut stop) = (Vec::new(), None);
    for (text, caption) in script {
        if stop.is_some() {
            commands.push(Command {
                text,
                caption,
                dump: Dump::default(),
                outcome: Outcome::NotRun,
            });
            continue;
        }
        status("Running", &text);
        let (dump, reply) = record(&mut shell, &format!("dump {text}"), io::stdout());
        if let Some(name) = &dump.ambiguous_name {
            bail!(
                "after `{text}` two caches are called `{name}`, and the page could not tell them \
                 apart; give yours another name"
            );
        }
        if let omitted @ 1.. = dump.omitted_steps {
            let shown = dump.steps.len();
            status("Note", format_args!("`{text}`: {shown} steps shown, {omitted} left out"));
        }
        let outcome = reply.unwrap_or_else(|error| {
            let reason = format!("{error:#}");
            stop = Some(error.context(format!("`{text}` did not finish")));
            Outcome::Stopped(reason)
        });
        commands.push(Command { text, caption, dump, outcome });
    }

    file::write(&args.out, quarry_view::render(&machine.to_string(), &boot, &commands))?;
    status("Saved", format_args!("{}; open it in a browser", args.out.display()));
    stop.map_or(Ok(()), Err)?;
    let failed = commands.iter().filter(|command| command.outcome == Outcome::Failed);
    let failed = Vec::from_iter(failed.map(|command| command.text.as_str()));
    ensure!(failed.is_empty(), "failed: {}", failed.join("; "));
    Ok(())
}

/// Refuses a path that cannot work, before the guest has spent any time.
fn check_destination(file: &Path) -> Result<()> {
    ensure!(!file.is_dir(), "--out: {} is a folder, not a file", file.display());
    let folder = file.parent().filter(|folder| !folder.as_os_str().is_empty());
    folder.map_or(Ok(()), |folder| {
        ensure!(folder.is_dir(), "--out: there is no folder {}", folder.display());
        Ok(())
    })
}

/// Runs a `dump` command, and passes on the output that is not its records. It returns as much of the
/// dump as arrived, and an error if the guest did not come back to its prompt.
fn record(shell: &mut Shell, command: &str, mut shown: impl Write) -> (Dump, Result<Outcome>) {
    let mut reader = Reader::default();
    let reply = shell.run(command, |line| {
        let output = reader.read(line).map_err(|error| io::Error::other(format!("{error:#}")))?;
        output.map_or(Ok(()), |text| writeln!(shown, "{text}"))
    });
    let dump = reader.finish();
    let outcome = reply.and_then(|reply| match reply {
        Reply::Ok if dump.after.is_some() => Ok(Outcome::Finished),
        Reply::Ok => bail!("the dump is incomplete"),
        Reply::Failed => Ok(Outcome::Failed),
        Reply::PoweredOff => bail!("the guest powered off"),
    });
    (dump, outcome)
}
