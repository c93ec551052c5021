//! Finding QEMU and its UEFI firmware.

use std::env;
use std::fmt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};
use clap::ValueEnum;
use which::which;

use super::Cache;
use super::advice::System;
use super::debian::{self, Apt};
use crate::base::process::capture;

/// The first QEMU that can give a guest memory without reserving it.
const OLDEST: Version = (6, 1);

/// A major and a minor number.
type Version = (u32, u32);

/// A kind of CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Arch {
    #[value(name = "x86_64")]
    X86_64,
    Riscv64,
    Riscv32,
    Aarch64,
}

impl Arch {
    /// Its name in QEMU's programs, and that of its family in Debian's packages.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::X86_64 => ("x86_64", "x86"),
            Self::Riscv64 => ("riscv64", "riscv"),
            Self::Riscv32 => ("riscv32", "riscv"),
            Self::Aarch64 => ("aarch64", "arm"),
        }
    }
}

impl fmt::Display for Arch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.names().0)
    }
}

/// Where systems keep OVMF's code and variable store, relative to `share`.
const UEFI_FILES: [(&str, &str); 7] = [
    ("OVMF/OVMF_CODE_4M.fd", "OVMF/OVMF_VARS_4M.fd"),
    ("OVMF/OVMF_CODE.fd", "OVMF/OVMF_VARS.fd"),
    ("edk2/ovmf/OVMF_CODE.fd", "edk2/ovmf/OVMF_VARS.fd"),
    ("edk2/x64/OVMF_CODE.4m.fd", "edk2/x64/OVMF_VARS.4m.fd"),
    ("qemu/edk2-x86_64-code.fd", "qemu/edk2-i386-vars.fd"),
    ("qemu/ovmf-x86_64-4m-code.bin", "qemu/ovmf-x86_64-4m-vars.bin"),
    ("qemu/ovmf-x86_64-code.bin", "qemu/ovmf-x86_64-vars.bin"),
];

/// OVMF's two flash images.
pub struct UefiFirmware {
    pub code: PathBuf,
    pub variables: PathBuf,
}

/// A system emulator.
#[derive(Clone)]
pub struct Qemu {
    arch: Arch,
    program: PathBuf,
    /// The tree of Debian packages that it lives in, if it is ours.
    private_tree: Option<PathBuf>,
}

impl Qemu {
    /// The QEMU that the user chose, or the one on the path, or Debian's.
    pub fn ensure(arch: Arch) -> Result<Self> {
        let variable = match arch {
            Arch::X86_64 => "QUARRY_QEMU".to_owned(),
            _ => format!("QUARRY_QEMU_{arch}").to_uppercase(),
        };
        let program = match env::var_os(&variable) {
            Some(chosen) => Some(which(&chosen).ok().with_context(|| {
                format!(
                    "{variable} names {}, which does not exist or cannot be run",
                    chosen.display()
                )
            })?),
            None => which(format!("qemu-system-{arch}")).ok(),
        };
        let Some(program) = program else { return Self::debians(arch, None) };
        let qemu = Self { arch, program, private_tree: None };
        qemu.require(OLDEST, "the runner").map(|()| qemu)
    }

    /// Debian's QEMU, with an `extra` part such as `gui`.
    fn debians(arch: Arch, extra: Option<&str>) -> Result<Self> {
        let family = arch.names().1;
        let item = ["qemu"].into_iter().chain(Some(family).filter(|_| arch != Arch::X86_64));
        let tree = fetch(&Vec::from_iter(item.chain(extra)).join("-"), "QEMU", arch, |apt| {
            // Until Debian 13, RISC-V had no package of its own.
            let has_own = apt.field(&format!("qemu-system-{family}"), "Version").is_ok();
            // Each is named, so that it lands in our tree even if the system has it.
            let parts = [if has_own { family } else { "misc" }, "common", "data"];
            let packages = parts.into_iter().chain(extra).map(|part| format!("qemu-system-{part}"));
            packages.chain((arch == Arch::X86_64).then(|| "seabios".to_owned())).collect()
        })?;
        let program = tree.join(format!("usr/bin/qemu-system-{arch}"));
        Ok(Self { arch, program, private_tree: Some(tree) })
    }

    /// Refuses a QEMU that is too old for `purpose`.
    pub fn require(&self, oldest: Version, purpose: &str) -> Result<()> {
        let banner = capture(self.command().arg("--version"))?;
        let mut numbers = banner.split_once("version ").unwrap_or_default().1.split(['.', ' ']);
        // A program that gives no version may be the user's wrapper, and is trusted.
        let mut number = || numbers.next()?.trim().parse().ok();
        let (major, minor) = number().zip(number()).unwrap_or(oldest);
        ensure!(
            (major, minor) >= oldest,
            "{purpose} needs QEMU {}.{} or later, and {} is {major}.{minor}",
            oldest.0,
            oldest.1,
            self.program.display(),
        );
        Ok(())
    }

    /// A QEMU that can open a window, and the name of its display for that.
    pub fn with_window(&self) -> Result<(Self, &'static str)> {
        if let Some(display) = self.window_display() {
            return Ok((self.clone(), display));
        }
        let qemu = Self::debians(self.arch, Some("gui"))?;
        let display = qemu.window_display().context("this QEMU cannot open a window")?;
        Ok((qemu, display))
    }

    fn window_display(&self) -> Option<&'static str> {
        let known = capture(self.command().args(["-display", "help"])).ok()?;
        ["cocoa", "sdl", "gtk"].into_iter().find(|name| known.lines().any(|line| line == *name))
    }

    pub fn program(&self) -> &Path {
        &self.program
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        if let Some(tree) = &self.private_tree {
            debian::use_libraries(&mut command, tree);
            command.env("QEMU_MODULE_DIR", debian::library_dirs(tree)[0].join("qemu"));
            for data in ["usr/share/qemu", "usr/share/seabios"] {
                command.arg("-L").arg(tree.join(data));
            }
        }
        command
    }

    /// `$QUARRY_OVMF_CODE` and `$QUARRY_OVMF_VARS`, or the system's OVMF, or Debian's.
    pub fn uefi_firmware(&self) -> Result<UefiFirmware> {
        match ["QUARRY_OVMF_CODE", "QUARRY_OVMF_VARS"]
            .map(|name| env::var_os(name).map(PathBuf::from))
        {
            [Some(code), Some(variables)] => return Ok(UefiFirmware { code, variables }),
            chosen => {
                ensure!(chosen == [None, None], "set both QUARRY_OVMF_CODE and QUARRY_OVMF_VARS")
            }
        }
        let beside_qemu = self.program.ancestors().nth(2).map(|prefix| prefix.join("share"));
        let mut shares = beside_qemu.into_iter().chain(["/usr/share".into()]);
        if let Some(firmware) = shares.find_map(|share| uefi_in(&share)) {
            return Ok(firmware);
        }
        let tree = fetch("ovmf", "UEFI firmware", self.arch, |_| vec!["ovmf".to_owned()])?;
        uefi_in(&tree.join("usr/share")).context("Debian's ovmf package holds no firmware we know")
    }
}

fn fetch(
    item: &str,
    what: &str,
    arch: Arch,
    packages: impl Fn(&Apt) -> Vec<String>,
) -> Result<PathBuf> {
    let unpack = |tree: &Path| {
        let apt = Apt::of_system()?;
        apt.unpack(&Vec::from_iter(packages(&apt).iter().map(String::as_str)), tree)
    };
    Cache::locate()?.item(item, unpack).map_err(|error| {
        let advice = System::detect().install_qemu(arch.names().1);
        anyhow!("{what} was not found and could not be set up: {error:#}\nInstall it with:\n    {advice}")
    })
}

fn uefi_in(share: &Path) -> Option<UefiFirmware> {
    UEFI_FILES
        .iter()
        .map(|(code, variables)| UefiFirmware {
            code: share.join(code),
            variables: share.join(variables),
        })
        .find(|firmware| firmware.code.is_file() && firmware.variables.is_file())
}
