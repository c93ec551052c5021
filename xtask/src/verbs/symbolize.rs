//! `cargo xtask symbolize`: naming the code addresses in a log from another emulator.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::base::text;
use crate::kernel;
use crate::kernel::checkout::{Checkout, Profile, Program};
use crate::kernel::symbols::Symbols;

/// Name the code addresses in a saved log.
#[derive(clap::Args)]
pub struct Args {
    /// The log [default: stdin]
    log: Option<PathBuf>,
    /// The ELF file that printed it, in place of one built from this checkout
    #[arg(long, value_name = "ELF", conflicts_with_all = ["bin", "profile"])]
    kernel: Option<PathBuf>,
    /// Which of this checkout's kernels printed it
    #[arg(long, value_enum, default_value_t)]
    bin: Program,
    /// How that kernel was built
    #[arg(long, value_enum, default_value_t)]
    profile: Profile,
}

pub fn command(args: Args) -> Result<()> {
    let log: Box<dyn BufRead> = match args.log.filter(|path| path != Path::new("-")) {
        Some(path) => {
            let file =
                File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
            Box::new(BufReader::new(file))
        }
        None => Box::new(io::stdin().lock()),
    };
    let elf = match args.kernel {
        Some(elf) => {
            kernel::check_elf(&elf)?;
            elf
        }
        None => Checkout::find()?.build(args.bin, args.profile)?,
    };
    let symbols = Symbols::new(&elf);
    for line in text::lines(log).context("cannot read the log")? {
        writeln!(io::stdout(), "{}", symbols.rewrite(&line?))?;
    }
    Ok(())
}
