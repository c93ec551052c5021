//! Building the bootloader's stages, and writing disks with them.
//!
//! A built stage is named after everything that went into it, so every checkout shares it, and
//! one that was built in any other way is never picked up.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result};
use clap::ValueEnum;
use quarry_boot::{Contents, LOADER_PROJECT};

use super::toolchain::VERSION;
use super::{Cache, KERNEL_TARGET, Toolchain, join};
use crate::base::process::{capture, step};
use crate::base::status;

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

/// A package of `boot/loader` after `bootloader-x86_64-`, its target, and its profile.
type Stage = (&'static str, &'static str, &'static str);

/// Stages share a `core` where they can: the first two one, and the last the kernel's.
const BIOS: [Stage; 4] = [
    ("bios-boot-sector", "real-mode.json", "small"),
    ("bios-stage-2", "real-mode.json", "smaller"),
    ("bios-stage-3", "protected-mode.json", "release"),
    ("bios-stage-4", KERNEL_TARGET, "release"),
];
const UEFI: Stage = ("uefi", "x86_64-unknown-uefi", "release");

/// The built loader of one firmware.
pub enum Loader {
    Bios([PathBuf; 4]),
    Uefi(PathBuf),
}

impl Loader {
    pub fn ensure(firmware: Firmware) -> Result<Self> {
        Ok(match firmware {
            Firmware::Uefi => Self::Uefi(ensure_stage(UEFI)?),
            Firmware::Bios => {
                let [a, b, c, d] = thread::scope(|scope| {
                    BIOS.map(|stage| scope.spawn(move || ensure_stage(stage))).map(join)
                });
                Self::Bios([a?, b?, c?, d?])
            }
        })
    }

    pub fn write(&self, contents: &Contents, image: &Path) -> Result<()> {
        match self {
            Self::Bios(stages) => {
                contents.write_bios(stages.each_ref().map(|stage| &**stage), image)
            }
            Self::Uefi(loader) => contents.write_uefi(loader, image),
        }
        .context("cannot make the boot disk")
    }
}

fn ensure_stage(stage: Stage) -> Result<PathBuf> {
    let name = Cache::name(&format!("loader/{}", stage.0), (stage, LOADER_PROJECT, VERSION));
    let built = Cache::locate()?.item(&name, |dir| build(stage, dir));
    Ok(built.with_context(|| format!("cannot build the bootloader's {}", stage.0))?.join("stage"))
}

fn build((name, target, profile): Stage, dir: &Path) -> Result<()> {
    let toolchain = Toolchain::get()?;
    let project = dir.join("project");
    fs::create_dir_all(project.join("font"))?;
    for (file, text) in LOADER_PROJECT {
        fs::write(project.join(file), text)?;
    }
    let described = project.join(target);
    toolchain.add_target(described.to_str().filter(|_| described.exists()).unwrap_or(target))?;

    let what = format!("the bootloader's {name}");
    status("Building", &what);
    let package = format!("bootloader-x86_64-{name}");
    let mut cargo = toolchain.build(&project, &package, target, profile)?;
    let built = project.join("target").join(target.trim_end_matches(".json")).join(profile);
    if name == UEFI.0 {
        step(&what, cargo.arg("--locked"))?;
        fs::rename(built.join(package).with_extension("efi"), dir.join("stage"))?;
    } else {
        // The stage before copies this one to a fixed address, and jumps to its first byte.
        step(&what, cargo.arg("--locked").env("RUSTFLAGS", "-Crelocation-model=static"))?;
        let mut flatten = toolchain.objcopy();
        capture(flatten.args(["-O", "binary"]).arg(built.join(package)).arg(dir.join("stage")))?;
    }
    Ok(fs::remove_dir_all(project)?)
}
