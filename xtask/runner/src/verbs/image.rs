//! `image`: disk images to boot elsewhere.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use quarry_boot::Log;

use crate::base::file;
use crate::kernel::{Disk, Kernel, KernelArgs};
use crate::setup::Firmware;

/// Write raw disk images for a USB stick or another emulator.
#[derive(clap::Args)]
pub struct Args {
    /// Write only this firmware's image [default: both]
    #[arg(long, value_enum)]
    pub firmware: Option<Firmware>,
    /// The folder to write to [default: target/images]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    pub kernel: KernelArgs,
}

/// Writes the images of `kernel`, to `usual_dir` unless the options name a folder.
pub fn command(args: &Args, kernel: &Kernel, usual_dir: &Path) -> Result<()> {
    ensure!(
        args.kernel.image.is_none(),
        "--image is a disk already; this command makes one from an ELF file"
    );
    let disk = Disk::new(kernel)?;
    let dir = args.out.as_deref().unwrap_or(usual_dir);
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    let name = kernel.file().file_stem().unwrap_or_default().display();
    for firmware in args.firmware.map_or(vec![Firmware::Bios, Firmware::Uefi], |one| vec![one]) {
        let image = dir.join(format!("{name}-{firmware}.img"));
        file::write_with(&image, |new| disk.write(firmware, Log::Quiet, new))?;
        writeln!(io::stdout(), "{}", image.display())?;
    }
    Ok(())
}
