//! `symbolize`: naming the code addresses in a log from another emulator.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::base::text;
use crate::kernel;
use crate::kernel::symbols::Symbols;

/// Name the code addresses in a saved log.
#[derive(clap::Args)]
pub struct Args {
    /// The log [default: stdin]
    log: Option<PathBuf>,
    /// The ELF file that printed it
    #[arg(long, value_name = "ELF")]
    pub kernel: Option<PathBuf>,
    /// Take this off each address: how far above its linked address the kernel was loaded
    #[arg(long, value_name = "HEX", value_parser = parse_hex)]
    offset: Option<u64>,
}

fn parse_hex(text: &str) -> Result<u64, &'static str> {
    let digits = text.to_lowercase().replace('_', "");
    u64::from_str_radix(digits.strip_prefix("0x").unwrap_or(&digits), 16)
        .map_err(|_| "expected a hexadecimal number, such as 0x10000000000")
}

/// `elf` gives the file that printed the log.
pub fn command(args: &Args, elf: impl FnOnce() -> Result<PathBuf>) -> Result<()> {
    let log: Box<dyn Read> = match args.log.as_deref().filter(|&path| path != Path::new("-")) {
        Some(path) => {
            let file =
                File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
            Box::new(file)
        }
        None => Box::new(io::stdin().lock()),
    };
    let elf = elf()?;
    kernel::check_elf(&elf)?;
    let symbols = Symbols::new(&elf).loaded_at(args.offset.unwrap_or(0));
    for line in text::Lines::new(log) {
        writeln!(io::stdout(), "{}", symbols.rewrite(&line.context("cannot read the log")?))?;
    }
    Ok(())
}
