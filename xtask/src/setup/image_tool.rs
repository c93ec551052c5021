//! Building and calling `quarry-boot`, which wraps a kernel in a disk image.
//!
//! Its source is compiled into this program, so an installed runner needs no checkout. It is
//! always built in the same folder of the cache, and the result is named after its source:
//! every checkout shares one build, and editing `boot/` does not rebuild the bootloader.

use std::fmt;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use clap::ValueEnum;

use super::{Cache, Toolchain};
use crate::base::progress::{capture, status, step};

const SOURCE: [(&str, &str); 3] = [
    ("Cargo.toml", include_str!("../../../boot/Cargo.toml")),
    ("Cargo.lock", include_str!("../../../boot/Cargo.lock")),
    ("src/main.rs", include_str!("../../../boot/src/main.rs")),
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Firmware {
    #[default]
    Bios,
    Uefi,
}

impl fmt::Display for Firmware {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bios => "bios",
            Self::Uefi => "uefi",
        })
    }
}

/// How much the bootloader says on the serial port.
#[derive(Clone, Copy)]
pub enum LoaderLog {
    Quiet,
    Verbose,
}

/// The built `quarry-boot`.
pub struct ImageTool {
    program: PathBuf,
}

impl ImageTool {
    pub fn ensure(cache: &Cache, toolchain: &Toolchain) -> Result<Self> {
        let mut hasher = DefaultHasher::new();
        SOURCE.hash(&mut hasher);
        let name = format!("boot/quarry-boot-{:016x}", hasher.finish());
        let program = cache.item(&name, |program| {
            build(&cache.root().join("boot"), toolchain, program)
                .context("cannot build the bootloader")
        })?;
        Ok(Self { program })
    }

    pub fn program(&self) -> &Path {
        &self.program
    }

    /// Writes a disk image that boots `elf`.
    pub fn write(
        &self,
        firmware: Firmware,
        log: LoaderLog,
        elf: &Path,
        ramdisk: Option<&Path>,
        image: &Path,
    ) -> Result<()> {
        let log = match log {
            LoaderLog::Quiet => "quiet",
            LoaderLog::Verbose => "verbose",
        };
        let mut tool = Command::new(&self.program);
        tool.arg(firmware.to_string()).arg(log).arg(elf).arg(image).args(ramdisk);
        capture(&mut tool).with_context(|| format!("cannot write {}", image.display()))?;
        Ok(())
    }
}

fn build(dir: &Path, toolchain: &Toolchain, program: &Path) -> Result<()> {
    status("Building", "the bootloader, once for all checkouts (about 4 minutes on two cores)");
    let source = dir.join("source");
    fs::create_dir_all(source.join("src"))?;
    for (name, text) in SOURCE {
        fs::write(source.join(name), text)?;
    }
    let mut cargo = toolchain.cargo();
    // `-vv` passes on the output of the build script, where nearly all the time goes.
    cargo.current_dir(&source).args(["build", "--locked", "-vv", "--target-dir", "../target"]);
    // That script runs `cargo install` for each stage of the loader. Given a folder, those
    // builds survive an interruption.
    cargo.env("CARGO_TARGET_DIR", dir.join("stages"));
    step(cargo)?;
    fs::copy(dir.join("target/debug/quarry-boot"), program)?;
    Ok(())
}
