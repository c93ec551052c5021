//! `cargo xtask view`: a page on which to step through what the allocators did.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use quarry_view::{Chapter, Dump, Reader};

use crate::base::{file, status};
use crate::guest::{GuestArgs, Launch, Machine, Reply, Shell, split_commands};
use crate::kernel::KernelArgs;
use crate::kernel::checkout::Program;

/// The commands that run when none are given, each with what to look for.
const TOUR: &[(&str, &str)] = &[
    ("pages 5 --zone dma", "A split: a large free block is halved until one half fits."),
    ("free last", "Merges: the block joins its buddy again and again."),
    ("alloc 200 --cache demo", "A new cache has nothing, so its first object takes the long way."),
    ("alloc 200 3 --cache demo", "The magazine is refilled, and then serves objects by itself."),
    ("alloc 200 8 --cache demo", "More objects, for another CPU to free."),
    ("free 2-13 --cpu last", "The last CPU frees them. Its magazines fill; one goes to the depot."),
    ("alloc 200 4 --cache demo", "CPU 0 allocates again, and finds that magazine waiting."),
    ("free 14-16", "Three of those are freed again, and one is kept."),
    ("shrink", "Magazines are emptied. The slab stays for one object, and the rest are holes."),
    ("alloc 200 2 --cache demo", "The refill follows the free list from hole to hole."),
    ("alloc 900 --arena", "An arena takes a chunk, and allocates by moving a pointer through it."),
    ("scope 800 (1200 5000) 600", "A scope puts the pointer back, even from another chunk."),
    ("free all", "Everything goes back: objects to slabs, and slabs to pages."),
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
    // However slow the host, each command then starts where the one before it ended.
    let machine = machine.with_cmdline("no_background_reclaim");
    status("Booting", &machine);
    let mut shell = Shell::new(Launch::new(&kernel, &machine)?.start()?, &args.guest);
    shell.wait(|line| writeln!(io::stderr(), "{line}")).context("the boot failed")?;

    let (boot, _) =
        record(&mut shell, "dump", io::sink()).context("the guest did not describe its memory")?;
    // A crash loses only its own command: the page still shows how things stood before it.
    let mut chapters = Vec::new();
    let outcome = script.into_iter().try_for_each(|(command, caption)| {
        status("Running", &command);
        let (dump, reply) = record(&mut shell, &format!("dump {command}"), io::stdout())
            .with_context(|| format!("`{command}` is not shown"))?;
        if let omitted @ 1.. = dump.omitted_events {
            let shown = dump.steps.len();
            status("Note", format_args!("`{command}`: {shown} steps shown, {omitted} left out"));
        }
        chapters.push(Chapter { command, caption, dump, failed: reply == Reply::Failed });
        anyhow::Ok(())
    });

    file::write(&args.out, quarry_view::render(&machine.to_string(), &boot, &chapters))?;
    status("Saved", format_args!("{}; open it in a browser", args.out.display()));
    outcome?;
    let failed: Vec<_> =
        chapters.iter().filter(|chapter| chapter.failed).map(|chapter| &*chapter.command).collect();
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

/// Runs a `dump` command, and passes on the output that is not its records.
fn record(shell: &mut Shell, command: &str, mut shown: impl Write) -> Result<(Dump, Reply)> {
    let mut reader = Reader::default();
    let reply = shell.run(command, |line| {
        let output = reader.read(line).map_err(|error| io::Error::other(format!("{error:#}")))?;
        output.map_or(Ok(()), |text| writeln!(shown, "{text}"))
    })?;
    ensure!(reply != Reply::PoweredOff, "the guest powered off");
    Ok((reader.finish()?, reply))
}
