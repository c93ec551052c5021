//! Finding GRUB, which starts a Multiboot kernel from a disk.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use quarry_boot::Contents;
use which::which;

use super::Cache;
use super::debian::{self, Apt};
use crate::base::file::TempDir;
use crate::base::process::capture;

/// Where GRUB keeps its parts for a BIOS, relative to the folder above its programs.
const BIOS_PARTS: &str = "lib/grub/i386-pc";

/// Writes a BIOS disk on which GRUB starts the kernel at once, with the ramdisk as its first module.
pub fn write_disk(contents: &Contents, image: &Path) -> Result<()> {
    let ((mut make_core, parts), scratch) = (find()?, TempDir::new()?);
    let [config, core] = ["config", "core.img"].map(|name| scratch.path().join(name));
    let module = if contents.ramdisk.is_some() { "module --nounzip /ramdisk\n" } else { "" };
    fs::write(&config, format!("multiboot /kernel-x86_64\n{module}boot\n"))?;

    make_core.args(["--format=i386-pc", "--prefix=(,msdos2)/", "--directory"]).arg(&parts);
    make_core.arg("--config").arg(config).arg("--output").arg(&core);
    capture(make_core.args(["biosdisk", "part_msdos", "fat", "multiboot", "vbe"]))?;
    contents.write_grub(&parts.join("boot.img"), &core, image).context("cannot make the boot disk")
}

/// The system's `grub-mkimage`, or else Debian's, and the folder of its parts.
fn find() -> Result<(Command, PathBuf)> {
    for program in ["grub-mkimage", "grub2-mkimage"].into_iter().flat_map(which) {
        let parts = program.ancestors().nth(2).unwrap_or(&program).join(BIOS_PARTS);
        if parts.join("boot.img").is_file() {
            return Ok((Command::new(program), parts));
        }
    }
    let unpack = |tree: &Path| Apt::of_system()?.unpack(&["grub-common", "grub-pc-bin"], tree);
    let tree = Cache::locate()?.item("grub", unpack).context(
        "GRUB was not found and could not be set up; install it with its modules for i386-pc",
    )?;
    let mut program = Command::new(tree.join("usr/bin/grub-mkimage"));
    debian::use_libraries(&mut program, &tree);
    Ok((program, tree.join("usr").join(BIOS_PARTS)))
}
