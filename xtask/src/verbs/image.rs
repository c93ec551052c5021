//! `cargo xtask image`: disk images to boot elsewhere.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::kernel::KernelArgs;
use crate::kernel::checkout::{Checkout, Program};
use crate::setup::{Cache, Firmware, ImageTool, LoaderLog, Toolchain};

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
    let cache = Cache::locate()?;
    let toolchain = Toolchain::ensure(&cache)?;
    let tool = ImageTool::ensure(&cache, &toolchain)?;
    let kernel = args.kernel.resolve(&toolchain, Program::Quarry)?;

    let dir = args.out.unwrap_or_else(|| {
        Checkout::find().map_or("target/images".into(), |checkout| checkout.target_dir("images"))
    });
    fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
    let name = kernel.elf.file_stem().unwrap_or_default().display();
    for firmware in args.firmware.map_or(vec![Firmware::Bios, Firmware::Uefi], |one| vec![one]) {
        let image = dir.join(format!("{name}-{firmware}.img"));
        kernel.write_image(&toolchain, &tool, firmware, LoaderLog::Quiet, &image)?;
        println!("{}", image.display());
    }
    Ok(())
}
