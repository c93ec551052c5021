//! The oldest Rust that quarry-mm promises to build with.
//!
//! It is rustup's, if that has it. Otherwise it is unpacked from the Debian release that shipped
//! it. That release may be newer than the system, so the compiler gets its own C library too.

use std::env;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};

use super::Cache;
use super::debian::{Apt, library_dirs};
use crate::base::process::capture;

/// The `rust-version` of quarry-mm.
pub const VERSION: &str = "1.85";

const SUITE: &str = "trixie";

/// Finds or fetches that version's `rustc`.
pub fn rustc() -> Result<PathBuf> {
    let rustc = installed().map_or_else(fetch, Ok).map_err(|error| {
        anyhow!("Rust {VERSION} is needed, and could not be fetched: {error:#}\nInstall it with:\n    rustup toolchain install {VERSION} --profile minimal")
    })?;
    let version = capture(Command::new(&rustc).arg("--version"))?;
    ensure!(
        version.starts_with(&format!("rustc {VERSION}.")),
        "{} is {}, not {VERSION}",
        rustc.display(),
        version.trim()
    );
    Ok(rustc)
}

fn installed() -> Option<PathBuf> {
    let toolchains = capture(Command::new("rustup").args(["toolchain", "list"])).ok()?;
    let name = toolchains.split_whitespace().find(|name| name.starts_with(VERSION))?;
    let path = capture(Command::new("rustup").args(["which", "--toolchain", name, "rustc"]));
    Some(path.ok()?.trim().into())
}

fn fetch() -> Result<PathBuf> {
    Ok(Cache::locate()?.item(&format!("rust-{VERSION}"), unpack)?.join("rustc"))
}

fn unpack(tree: &Path) -> Result<()> {
    let apt = Apt::of_suites(&[SUITE])?;
    apt.unpack(&["libstd-rust-dev", "libc6"], tree)?;
    // Taken apart from the rest, because it depends on a whole C compiler.
    apt.unpack_part("rustc", "usr/bin", tree)?;

    let [libraries, _] = library_dirs(tree);
    let mut files = fs::read_dir(libraries)?.filter_map(|entry| Some(entry.ok()?.file_name()));
    let loader = files.find(|name| name.to_string_lossy().starts_with("ld-linux"));
    let loader = loader.context("the C library has no dynamic loader")?;
    let (arch, loader) = (env::consts::ARCH, loader.display());
    let script = format!(
        r#"#!/bin/sh
usr=$(dirname "$0")/usr
lib=$usr/lib/{arch}-linux-gnu
exec "$lib/{loader}" --library-path "$lib" "$usr/bin/rustc" --sysroot "$usr" "$@"
"#
    );
    fs::write(tree.join("rustc"), script)?;
    Ok(fs::set_permissions(tree.join("rustc"), Permissions::from_mode(0o755))?)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_version_is_the_promised_one() {
        let promise = format!("rust-version = \"{}\"", super::VERSION);
        assert!(include_str!("../../../kernel/mm/Cargo.toml").contains(&promise));
    }
}
