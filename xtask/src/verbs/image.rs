//! `cargo xtask image`: disk images to boot elsewhere.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use quarry_boot::Log;

use crate::base::file;
use crate::kernel::checkout::{Checkout, Program};
use crate::kernel::{Boot, Disk, Kernel, KernelArgs};
use crate::setup::Firmware;

/// Write raw disk images for a USB stick or another emulator.
#[derive(clap::Args)]
pub struct Args {
    /// Write only this firmware's image [default: both]
    #[arg(long, value_enum)]
    firmware: Option<Firmware>,
    /// The folder to write to [default: target/images]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    kernel: KernelArgs,
}

pub fn command(args: Args) -> Result<()> {
    ensure!(
        args.kernel.image.is_none(),
        "--image is a disk already; this command makes one from an ELF file"
    );
    let is_ours = args.kernel.kernel.is_none();
    let elf = match args.kernel.kernel {
        Some(elf) => elf,
        None => Checkout::find()?.build(Program::Quarry, args.kernel.profile)?,
    };
    let kernel =
        Kernel { boot: Boot::Loader, elf: Some(elf), ramdisk: args.kernel.ramdisk, is_ours };
    let disk = Disk::new(&kernel)?;

    let dir = args.out.unwrap_or_else(|| {
        Checkout::find().map_or("target/images".into(), |checkout| checkout.target_dir("images"))
    });
    fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
    let name = kernel.file().file_stem().unwrap_or_default().display();
    for firmware in args.firmware.map_or(vec![Firmware::Bios, Firmware::Uefi], |one| vec![one]) {
        let image = dir.join(format!("{name}-{firmware}.img"));
        file::write_with(&image, |new| disk.write(firmware, Log::Quiet, new))?;
        writeln!(io::stdout(), "{}", image.display())?;
    }
    Ok(())
}
