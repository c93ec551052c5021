//! `setup`: making every tool now, instead of when it is first needed.

use std::io::{self, Write};

use anyhow::Result;

use crate::setup::{self, Arch, Cache, Firmware, KERNEL_TARGET, Qemu, Toolchain};

/// Fetch and build the tools now, and say which are used
#[derive(clap::Args)]
pub struct Args {
    /// Also get the QEMU for this kind of CPU
    #[arg(long, value_enum)]
    arch: Vec<Arch>,
}

pub fn command(args: &Args) -> Result<()> {
    setup::alongside(Firmware::Bios, || setup::alongside(Firmware::Uefi, || Ok(())))?;
    Toolchain::get()?.add_target(KERNEL_TARGET)?;
    let out = &mut io::stdout();
    writeln!(out, "cache  {}", Cache::locate()?.root().display())?;
    writeln!(out, "rust   {}", Toolchain::get()?.installed().display())?;
    writeln!(out, "uefi   {}", Qemu::ensure(Arch::X86_64)?.uefi_firmware()?.code.display())?;
    for &arch in [Arch::X86_64].iter().chain(&args.arch) {
        writeln!(out, "qemu   {}", Qemu::ensure(arch)?.program().display())?;
    }
    Ok(())
}
