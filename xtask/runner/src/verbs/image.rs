//! `image`: disk images to boot elsewhere.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use quarry_boot::{Contents, Log};

use crate::base::file;
use crate::base::process::capture;
use crate::kernel::{Boot, Disk, Kernel, KernelArgs, Medium, is_multiboot};
use crate::setup::{Arch, Firmware, Toolchain, grub};

/// Write images of a kernel for a USB stick, a board or another emulator.
#[derive(clap::Args)]
pub struct Args {
    /// Write only this firmware's image [default: each that can start the kernel]
    #[arg(long, value_enum)]
    pub firmware: Option<Firmware>,
    /// The folder to write to [default: target/images]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    pub kernel: KernelArgs,
}

impl Args {
    /// The kernel that the options name.
    pub fn named_kernel(&self) -> Result<Kernel> {
        // BIOS needs no check: every x86 disk is for that, unless UEFI is asked for.
        self.kernel.inspect(self.firmware.filter(|&firmware| firmware == Firmware::Uefi))
    }
}

/// Writes the images of `kernel`, to `usual_dir` unless the options name a folder.
pub fn command(args: &Args, kernel: &Kernel, usual_dir: &Path) -> Result<()> {
    let (file, dir) = (kernel.file(), args.out.as_deref().unwrap_or(usual_dir));
    let write = |ending: &str, make: &dyn Fn(&Path) -> Result<()>| {
        fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
        let image = dir.join(format!("{}{ending}", file.file_stem().unwrap_or_default().display()));
        file::write_with(&image, make)?;
        anyhow::Ok(writeln!(io::stdout(), "{}", image.display())?)
    };
    let copy = |ending: &str, from: &Path| write(ending, &|new| Ok(fs::copy(from, new).map(drop)?));

    match &kernel.boot {
        Boot::Loader => {
            let disk = Disk::new(kernel)?;
            let firmwares =
                args.firmware.map_or(vec![Firmware::Bios, Firmware::Uefi], |one| vec![one]);
            firmwares.into_iter().try_for_each(|firmware| {
                write(&format!("-{firmware}.img"), &|new| disk.write(firmware, Log::Quiet, new))
            })
        }
        Boot::Image(image) => {
            let firmware = args.firmware.unwrap_or_default();
            ensure!(
                args.kernel.image.is_some() || firmware == Firmware::Bios,
                "bootloader 0.9 starts only under BIOS"
            );
            let extension = match image.medium {
                Medium::RawDisk => "img",
                Medium::Qcow2Disk => "qcow2",
                Medium::Cd => "iso",
            };
            copy(&format!("-{firmware}.{extension}"), &image.file)
        }
        Boot::Direct { arch: Arch::X86_64, .. } if is_multiboot(file)? => {
            let contents = Contents { kernel: file, ramdisk: kernel.ramdisk(), log: Log::Quiet };
            write("-bios.img", &|new| grub::write_disk(&contents, new))
        }
        Boot::Direct { arch, .. } => {
            ensure!(kernel.ramdisk().is_none(), "this kernel's image has no place for a --ramdisk");
            match arch {
                // Only hypervisors know the PVH protocol, and they take the ELF file as it is.
                Arch::X86_64 => copy("-pvh.elf", file),
                _ => write(&format!("-{arch}.bin"), &|new| {
                    let mut objcopy = Toolchain::get()?.objcopy();
                    capture(objcopy.args(["-O", "binary", "--"]).arg(file).arg(new)).map(drop)
                }),
            }
        }
    }
}
