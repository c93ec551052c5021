//! A kernel to boot: an ELF file or disk image.

mod disk;
mod format;
pub mod project;
pub mod symbols;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::setup::{self, Arch, Firmware};
pub use disk::Disk;
pub use format::{Image, Medium, check_elf, is_multiboot};
use project::Project;

/// The options that choose a kernel.
#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Kernel")]
pub struct KernelArgs {
    /// Boot this ELF file: x86_64, RISC-V or aarch64
    #[arg(long, value_name = "ELF", value_parser = |path: &str| checked(path, check_elf))]
    pub kernel: Option<PathBuf>,
    /// Boot this disk or ISO image, which is left unchanged; --kernel then only names addresses
    #[arg(long, value_name = "FILE", conflicts_with = "ramdisk")]
    pub image: Option<PathBuf>,
    /// Have the bootloader load this file as the ramdisk
    #[arg(long, value_name = "FILE", value_parser = |path: &str| checked(path, check_ramdisk))]
    pub ramdisk: Option<PathBuf>,
}

impl KernelArgs {
    /// The file to boot, if one was named.
    pub fn file(&self) -> Option<&Path> {
        self.kernel.as_deref().or(self.image.as_deref())
    }

    /// Like [`KernelArgs::inspect`], and sets up what is needed to boot the kernel.
    pub fn resolve(&self, firmware: Option<Firmware>) -> Result<Kernel> {
        let kernel = self.inspect(firmware)?;
        if let Boot::Loader = kernel.boot {
            setup::alongside(firmware.unwrap_or_default(), || Ok(()))?;
        }
        Ok(kernel)
    }

    /// The kernel that was named, if it can be booted with the firmware that was `chosen`.
    pub fn inspect(&self, chosen: Option<Firmware>) -> Result<Kernel> {
        let firmware = chosen.unwrap_or_default();
        let boot = match (&self.image, &self.kernel) {
            (Some(image), _) => Boot::Image(Image::inspect(image, firmware)?),
            (None, Some(elf)) => match format::inspect_elf(elf)? {
                Some(boot) => boot,
                None => Boot::Image(Image::inspect(&Project::bootimage(elf)?, firmware)?),
            },
            (None, None) => bail!("no kernel was named; pass --kernel ELF or --image FILE"),
        };
        match boot {
            Boot::Image(_) if self.ramdisk.is_some() => {
                bail!("this kernel's loader takes no --ramdisk")
            }
            Boot::Direct { arch: Arch::Aarch64, .. } if self.ramdisk.is_some() => bail!(
                "QEMU gives no --ramdisk to an aarch64 ELF file. To put a file in its memory, pass\n    \
                 --qemu-args \"-device loader,force-raw=on,addr=ADDRESS,file=FILE\""
            ),
            Boot::Direct { .. } if chosen.is_some() => {
                bail!("QEMU loads this kernel itself, so --firmware does not apply")
            }
            _ => {}
        }
        Ok(Kernel { boot, elf: self.kernel.clone(), ramdisk: self.ramdisk.clone(), strip: false })
    }
}

/// How a kernel gets into memory.
#[derive(Clone)]
pub enum Boot {
    /// It uses `bootloader_api`, and we put it on a disk with that loader.
    Loader,
    /// It is on a disk already, with a loader of its own.
    Image(Image),
    /// QEMU loads it. On RISC-V it may take the place of the firmware.
    Direct { arch: Arch, replaces_firmware: bool },
}

#[derive(Clone)]
pub struct Kernel {
    pub boot: Boot,
    /// Only an image can come without one.
    pub elf: Option<PathBuf>,
    pub ramdisk: Option<PathBuf>,
    /// Whether to leave its symbols and debug information off the boot disk.
    pub strip: bool,
}

impl Kernel {
    /// The file that the kernel is known by.
    pub fn file(&self) -> &Path {
        match (&self.elf, &self.boot) {
            (Some(elf), _) => elf,
            (None, Boot::Image(image)) => &image.file,
            (None, _) => unreachable!("a kernel that is not an image is an ELF file"),
        }
    }

    /// The ramdisk, unless it is empty. Loaders hang on an empty file, and tell a kernel that there
    /// is no ramdisk by giving it a length of zero anyway.
    pub fn ramdisk(&self) -> Option<&Path> {
        self.ramdisk.as_deref().filter(|file| !file.metadata().is_ok_and(|it| it.len() == 0))
    }
}

fn checked(path: &str, check: fn(&Path) -> Result<()>) -> Result<PathBuf, String> {
    check(Path::new(path)).map(|()| path.into()).map_err(|error| format!("{error:#}"))
}

fn check_ramdisk(path: &Path) -> Result<()> {
    let metadata = path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(metadata.is_file(), "{} is not a file", path.display());
    ensure!(metadata.len() < 1 << 32, "a ramdisk must be under 4 GiB to fit the FAT boot disk");
    Ok(())
}
