//! A kernel to boot: one of the checkout's, or anybody's ELF file.

pub mod checkout;
pub mod symbols;

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::base::progress::capture;
use crate::setup::{Firmware, ImageTool, LoaderLog, Toolchain};
use checkout::{Checkout, Profile, Program};

/// The options that choose a kernel.
#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Kernel")]
pub struct KernelArgs {
    /// Boot this ELF file, built with bootloader_api 0.11.15, in place of Quarry
    #[arg(long, value_name = "ELF", value_parser = |path: &str| checked(path, check_elf))]
    pub kernel: Option<PathBuf>,
    /// How to build Quarry
    #[arg(long, value_enum, default_value_t, conflicts_with = "kernel")]
    pub profile: Profile,
    /// Have the bootloader load this file as the ramdisk
    #[arg(long, value_name = "FILE", value_parser = |path: &str| checked(path, check_ramdisk))]
    pub ramdisk: Option<PathBuf>,
}

impl KernelArgs {
    /// The kernel that was named, or else `program`, freshly built.
    pub fn resolve(&self, toolchain: &Toolchain, program: Program) -> Result<Kernel> {
        let elf = match &self.kernel {
            Some(elf) => elf.clone(),
            None => Kernel::build(toolchain, program, self.profile)?.elf,
        };
        Ok(Kernel { elf, ramdisk: self.ramdisk.clone() })
    }
}

/// What goes on the boot disk.
#[derive(Clone)]
pub struct Kernel {
    pub elf: PathBuf,
    pub ramdisk: Option<PathBuf>,
}

impl Kernel {
    /// Builds one of the checkout's kernels.
    pub fn build(toolchain: &Toolchain, program: Program, profile: Profile) -> Result<Self> {
        Ok(Self { elf: Checkout::find()?.build(toolchain, program, profile)?, ramdisk: None })
    }

    /// Writes a disk image. The kernel in it is stripped: the loader reads the whole file
    /// into guest memory, and the debug information is many times the size of the code.
    pub fn write_image(
        &self,
        toolchain: &Toolchain,
        tool: &ImageTool,
        firmware: Firmware,
        log: LoaderLog,
        image: &Path,
    ) -> Result<()> {
        // The BIOS loader dies of this before it can say so.
        let bytes = fs::read(&self.elf)?;
        ensure!(
            bytes.rsplit(|&byte| byte == 0).any(|name| name == b".bootloader-config"),
            "{} has no .bootloader-config section; it needs bootloader_api's `entry_point!`",
            self.elf.display(),
        );
        let scratch = tempfile::tempdir()?;
        let stripped = scratch.path().join("kernel");
        let mut objcopy = toolchain.llvm_tool("llvm-objcopy");
        capture(objcopy.args(["--strip-all", "--"]).arg(&self.elf).arg(&stripped))?;
        tool.write(firmware, log, &stripped, self.ramdisk.as_deref(), image)
    }
}

fn checked(path: &str, check: fn(&Path) -> Result<()>) -> Result<PathBuf, String> {
    check(Path::new(path)).map(|()| path.into()).map_err(|error| format!("{error:#}"))
}

/// Refuses anything but an x86_64 ELF file.
pub fn check_elf(path: &Path) -> Result<()> {
    let mut header = Vec::new();
    File::open(path)
        .and_then(|file| file.take(20).read_to_end(&mut header))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(header.starts_with(b"\x7fELF"), "{} is not an ELF file", path.display());
    const MACHINE_X86_64: [u8; 2] = 62u16.to_le_bytes();
    ensure!(header.get(18..) == Some(&MACHINE_X86_64), "{} is not for x86_64", path.display());
    Ok(())
}

fn check_ramdisk(path: &Path) -> Result<()> {
    let metadata = path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(metadata.is_file(), "{} is not a file", path.display());
    ensure!(metadata.len() < 1 << 32, "a ramdisk must be under 4 GiB to fit the FAT boot disk");
    Ok(())
}
