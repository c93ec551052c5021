//! The program behind `cargo xtask memmap` and `cargo xtask replay`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use quarry_lab::input::Input;
use quarry_lab::output::{self, Report};
use quarry_lab::{memmap, replay};

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Shows what the page allocator makes of the memory map in a boot log, /proc/iomem or the like
    Memmap(Common),
    /// Runs a Linux kmem trace or a slabinfo or slabtop dump through the allocators
    Replay {
        #[command(flatten)]
        common: Common,
        /// Fold a trace's CPUs onto this many [default: as in the trace]
        #[arg(long, value_parser = clap::value_parser!(u16).range(1..=replay::MAX_CPUS as i64))]
        cpus: Option<u16>,
    },
}

#[derive(clap::Args)]
struct Common {
    /// Plain or gzip text; - is standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Common {
    fn run(&self, command: impl FnOnce(Input) -> Result<Report>) -> Result<String> {
        let name = || {
            if self.file == *"-" {
                "standard input".into()
            } else {
                self.file.display().to_string()
            }
        };
        let report = Input::open(&self.file).and_then(command).with_context(name)?;
        Ok(if self.json { report.json.to_string() } else { report.text })
    }
}

fn main() -> ExitCode {
    output::finish(match Command::parse() {
        Command::Memmap(common) => common.run(memmap::run),
        Command::Replay { common, cpus } => {
            common.run(|input| replay::run(input, cpus.map(usize::from)))
        }
    })
}
