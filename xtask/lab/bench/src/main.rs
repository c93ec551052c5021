//! `cargo xtask bench host`: Quarry beside other allocators, on the same work in the same run.
//!
//! It is a package of its own so that the rest of the lab need not compile the peers.

mod actions;
mod arena;
mod client;
mod cpus;
mod exclusion;
#[allow(dead_code, reason = "the module is shared with xtask, which uses all of it")]
#[path = "../../../runner/src/base/file.rs"]
mod file;
mod fill;
mod fragmentation;
mod level;
mod locks;
mod machine;
mod pages;
mod peers;
mod random;
mod report;
mod timing;
mod workloads;

use std::env;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use quarry_lab::input::Input;
use quarry_lab::output::progress;

use crate::fill::Pattern;
use crate::machine::Memory;
use crate::peers::Peer;
use crate::report::{Fill, Results};
use crate::timing::{Timing, Trial};
use crate::workloads::{Script, Workload, crew};

/// Times Quarry beside other allocators, and measures how well each uses memory.
#[derive(Parser)]
#[command(
    bin_name = "cargo xtask bench host",
    args_conflicts_with_subcommands = true,
    disable_help_subcommand = true
)]
struct Args {
    /// Run only the workloads whose names contain one of these
    filter: Vec<String>,
    /// Run only these heaps beside Quarry's
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = Peer::named)]
    peers: Vec<Peer>,
    /// Print the workloads' names
    #[arg(long)]
    list: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Also draw the timings as a chart
    #[arg(long, value_name = "FILE.svg")]
    svg: Option<PathBuf>,
    /// Time this Linux kmem trace instead of the sample
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Samples of each allocator on each workload
    #[arg(long, default_value_t = 101, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    rounds: u32,
    #[command(subcommand)]
    child: Option<Child>,
}

/// The measurements that need a process to themselves.
#[derive(clap::Subcommand)]
enum Child {
    #[command(hide = true)]
    FillOnce {
        pattern: Pattern,
        #[arg(value_parser = Peer::named)]
        peer: Peer,
    },
    #[command(hide = true)]
    LevelOnce { workload: String, scale: usize },
}

impl Args {
    fn heaps(&self) -> impl Iterator<Item = Peer> {
        Peer::ALL.into_iter().filter(|peer| {
            *peer == Peer::Quarry || self.peers.is_empty() || self.peers.contains(peer)
        })
    }
}

fn main() -> ExitCode {
    let args = Args::parse();
    quarry_lab::output::finish(match &args.child {
        None => run(&args),
        Some(Child::FillOnce { pattern, peer }) => fill_here(*pattern, *peer),
        Some(Child::LevelOnce { workload, scale }) => {
            level::run_once(workload, *scale).map(|()| String::new())
        }
    })
}

fn run(args: &Args) -> Result<String> {
    let names: Vec<&str> = crew::WORKLOADS
        .into_iter()
        .chain(Workload::all().map(Workload::name))
        .chain(arena::WORKLOADS)
        .chain(pages::all().map(|row| row.name.as_str()))
        .chain(Pattern::ALL.map(Pattern::name))
        .chain(level::WORKLOADS.map(|(name, _)| name))
        .chain(locks::Workload::ALL.map(locks::Workload::name))
        .chain([fragmentation::NAME])
        .collect();
    for word in &args.filter {
        ensure!(
            names.iter().any(|name| name.contains(word)),
            "no workload matches `{word}`; they are {}",
            names.join(", ")
        );
    }
    let wanted =
        |name: &str| args.filter.is_empty() || args.filter.iter().any(|word| name.contains(word));
    if args.list {
        return Ok(names.into_iter().filter(|name| wanted(name)).collect::<Vec<_>>().join("\n"));
    }
    if let Some(folder) =
        args.svg.as_ref().and_then(|path| path.parent()).filter(|folder| *folder != "")
    {
        ensure!(folder.is_dir(), "cannot write the chart: {} is not a folder", folder.display());
    }

    let mut results = Results { timings: time(args, &wanted)?, ..Results::default() };
    for pattern in Pattern::ALL.into_iter().filter(|pattern| wanted(pattern.name())) {
        progress(format_args!("Running {}", pattern.name()));
        let bytes = fill::bytes_with_vmalloc(pattern)?;
        results.fills.push(Fill::new(pattern, fill::WITH_VMALLOC, bytes));
        for peer in args.heaps().filter(|peer| peer.can_fill(pattern)) {
            results.fills.push(fill_in_child(pattern, peer)?);
        }
    }
    for workload in level::WORKLOADS.into_iter().filter(|(name, _)| wanted(name)) {
        progress(format_args!("Running {}", workload.0));
        match level::measure(workload)? {
            Some(level) => results.levels.push(level),
            None => progress("Skipped: counting instructions needs valgrind."),
        }
    }
    for workload in locks::Workload::ALL.into_iter().filter(|workload| wanted(workload.name())) {
        progress(format_args!("Running {}", workload.name()));
        results.locks.push(locks::measure(workload)?);
    }
    results.fragmentation = wanted(fragmentation::NAME)
        .then(|| fragmentation::run(random::Random::SEED))
        .transpose()?;
    if let Some(path) = &args.svg {
        file::write(path, report::svg(&results))?;
    }
    Ok(if args.json { results.json().to_string() } else { results.text() })
}

fn time(args: &Args, wanted: &dyn Fn(&str) -> bool) -> Result<Vec<Timing>> {
    let script = &match &args.trace {
        Some(path) => {
            Input::open(path).and_then(Script::read).with_context(|| path.display().to_string())?
        }
        None => Script::sample()?,
    };
    // Two threads are judged against one, so one must run too.
    let is_baseline =
        |workload| workload == Workload::KmallocRandom && wanted(Workload::TwoThreadsAged.name());
    let workloads: Vec<_> = Workload::all()
        .filter(|&workload| wanted(workload.name()) || is_baseline(workload))
        .collect();
    let scaling = crew::WORKLOADS.into_iter().any(wanted);
    let start = |peer: Peer| Ok((peer.name(), peer.start(Memory::resident(fill::HEAP_BYTES)?)?));
    let heaps = args
        .heaps()
        .filter(|_| scaling || !workloads.is_empty())
        .map(start)
        .collect::<Result<Vec<_>>>()?;
    let interleave = |trials: Vec<Trial<'_>>| {
        if !trials.is_empty() {
            progress(format_args!("Timing {} rounds of {} trials", args.rounds, trials.len()));
        }
        timing::interleave(trials, args.rounds)
    };

    // The lasting threads go first, while the heaps are new.
    let crews: Vec<_> =
        heaps.iter().filter(|_| scaling).map(|(name, heap)| (*name, heap.crew())).collect();
    let mut trials = Vec::new();
    for (threads, workload) in (1..).zip(crew::WORKLOADS) {
        trials.extend(crews.iter().map(|(allocator, crew)| Trial {
            workload,
            allocator,
            operations: threads * crew::PAIRS,
            run: Box::new(move |passes| crew.time(threads, passes)),
        }));
    }
    let mut timings = interleave(trials);
    drop(crews);

    let mut trials = Vec::new();
    for workload in workloads {
        trials.extend(heaps.iter().map(|(allocator, heap)| Trial {
            workload: workload.name(),
            allocator,
            operations: workload.operations(script),
            run: Box::new(move |passes| heap.time(workload, script, passes)),
        }));
    }
    trials.extend(arena::trials()?.into_iter().filter(|trial| wanted(trial.workload)));
    timings.extend(interleave(trials));
    timings.extend(interleave(pages::trials(wanted)?));
    Ok(timings)
}

fn fill_in_child(pattern: Pattern, peer: Peer) -> Result<Fill> {
    let output = Command::new(env::current_exe()?)
        .args(["fill-once", pattern.name(), peer.name()])
        .output()?;
    ensure!(
        output.status.success(),
        "{} failed: {}",
        peer.name(),
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(Fill::new(pattern, peer.name(), serde_json::from_slice(&output.stdout)?))
}

fn fill_here(pattern: Pattern, peer: Peer) -> Result<String> {
    let heap = peer.start(Memory::resident(pattern.heap_bytes())?)?;
    Ok(serde_json::to_string(&heap.bytes_at_failure(pattern))?)
}
