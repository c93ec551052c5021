//! Finding QEMU and its UEFI firmware.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};

use super::Cache;
use super::advice::System;
use super::debian::{self, Apt};
use crate::base::progress::{capture, status};

const PROGRAM: &str = "qemu-system-x86_64";

/// Named one by one so that they land in our tree even if the system has some of them.
const PACKAGES: [&str; 4] =
    ["qemu-system-x86", "qemu-system-common", "qemu-system-data", "seabios"];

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

/// An x86_64 system emulator.
#[derive(Clone)]
pub struct Qemu {
    program: PathBuf,
    /// The tree of Debian packages that it lives in, if it is ours.
    private_tree: Option<PathBuf>,
}

impl Qemu {
    /// `$QUARRY_QEMU`, or the QEMU on the path, or Debian's.
    pub fn ensure(cache: &Cache) -> Result<Self> {
        if let Some(chosen) = env::var_os("QUARRY_QEMU") {
            let program = on_path(Path::new(&chosen)).with_context(|| {
                format!("QUARRY_QEMU names {}, which does not exist", chosen.display())
            })?;
            return Ok(Self { program, private_tree: None });
        }
        match on_path(Path::new(PROGRAM)) {
            Some(program) => Ok(Self { program, private_tree: None }),
            None => Ok(Self::private(fetch(cache, "qemu", "QEMU", &PACKAGES)?)),
        }
    }

    fn private(tree: PathBuf) -> Self {
        Self { program: tree.join("usr/bin").join(PROGRAM), private_tree: Some(tree) }
    }

    /// A QEMU that can open a window, and the name of its display for that.
    pub fn with_window(&self, cache: &Cache) -> Result<(Self, &'static str)> {
        if let Some(display) = self.window_display() {
            return Ok((self.clone(), display));
        }
        let packages = [&PACKAGES[..], &["qemu-system-gui"]].concat();
        let qemu = Self::private(fetch(cache, "qemu-gui", "QEMU with a window", &packages)?);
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
    pub fn uefi_firmware(&self, cache: &Cache) -> Result<UefiFirmware> {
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
        let tree = fetch(cache, "ovmf", "UEFI firmware", &["ovmf"])?;
        uefi_in(&tree.join("usr/share")).context("Debian's ovmf package holds no firmware we know")
    }
}

fn fetch(cache: &Cache, item: &str, what: &str, packages: &[&str]) -> Result<PathBuf> {
    let unpack = |tree: &Path| {
        status("Setting up", format_args!("{what} in {}", cache.root().display()));
        Apt::update(cache)?.unpack(packages, tree)
    };
    cache.item(item, unpack).map_err(|error| {
        let advice = System::detect().install_qemu();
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

/// Finds a program as a shell would.
fn on_path(program: &Path) -> Option<PathBuf> {
    if program.components().count() > 1 {
        return program.is_file().then(|| program.to_owned());
    }
    env::split_paths(&env::var_os("PATH")?).map(|dir| dir.join(program)).find(|file| file.is_file())
}
