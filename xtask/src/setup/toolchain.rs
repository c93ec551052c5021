//! The Rust toolchain that builds the kernel and the bootloader.
//!
//! The bootloader compiles `core` for targets of its own, so it needs the library's source,
//! LLVM's tools and cargo's unstable `build-std`. Kernels are built the same way, which also
//! gives `core` the frame pointers that backtraces follow.

use std::env;
use std::fs;
use std::ops::RangeInclusive;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};

use super::Cache;
use super::debian::{self, Apt};
use crate::base::progress::{capture, forget_own_package, status};

/// The Rust 1.x releases that can build the pinned bootloader. Older cargos lack a flag that
/// it passes; newer compilers changed unstable traits that its locked dependencies implement.
const USABLE_MINORS: RangeInclusive<u32> = 95..=97;

const ADVICE: &str = "rustup toolchain install 1.95.0 --component rust-src,llvm-tools,clippy";

/// Tools that the bootloader's build looks for, and their names in LLVM.
const LLVM_TOOLS: [(&str, &str); 3] =
    [("llvm-objcopy", "llvm-objcopy"), ("llvm-objdump", "llvm-objdump"), ("rust-lld", "lld")];

/// Settings meant for host builds or for the cargo that started us.
const HOST_SETTINGS: [&str; 11] = [
    "CARGO",
    "CARGO_BUILD_RUSTFLAGS",
    "CARGO_BUILD_TARGET",
    "CARGO_ENCODED_RUSTFLAGS",
    "CARGO_UNSTABLE_BUILD_STD",
    "CARGO_UNSTABLE_BUILD_STD_FEATURES",
    "LD_LIBRARY_PATH",
    "RUSTC",
    "RUSTC_WORKSPACE_WRAPPER",
    "RUSTDOC",
    "RUSTFLAGS",
];

/// A toolchain that has been checked to have all that the bootloader needs.
pub struct Toolchain {
    sysroot: PathBuf,
    llvm_bin: PathBuf,
    /// The tree of Debian packages that it lives in, if it is ours.
    private_tree: Option<PathBuf>,
}

impl Toolchain {
    /// The user's own toolchain if it will do, and otherwise Debian's.
    pub fn ensure(cache: &Cache) -> Result<Self> {
        let lack = match Self::inspect(None) {
            Ok(toolchain) => {
                // As cargo's runner we may find our own compiler on the path.
                let tree = cache.root().join("rust").canonicalize().ok();
                let private_tree = tree.filter(|tree| toolchain.sysroot.starts_with(tree));
                return Ok(Self { private_tree, ..toolchain });
            }
            Err(lack) => lack,
        };
        cache
            .item("rust", |tree| {
                status("Setting up", format_args!("Rust in {}: {lack:#}", cache.root().display()));
                unpack(cache, tree)
            })
            .and_then(|tree| Self::inspect(Some(tree)))
            .map_err(|error| {
                anyhow!("{lack:#}, and no other could be set up: {error:#}\nInstall one with:\n    {ADVICE}")
            })
    }

    fn inspect(private_tree: Option<PathBuf>) -> Result<Self> {
        let rustc = |args: &[&str]| {
            let mut rustc = Command::new("rustc");
            if let Some(tree) = &private_tree {
                rustc = Command::new(tree.join("usr/bin/rustc"));
                debian::use_libraries(&mut rustc, tree);
            }
            capture(rustc.args(args))
        };
        let version = rustc(&["--version"])?;
        let version = version.split(' ').nth(1).unwrap_or_default().trim();
        check_version(version)?;

        let places = rustc(&["--print=sysroot", "--print=target-libdir"])?;
        let (sysroot, libdir) = places.trim().split_once('\n').context("rustc has no sysroot")?;
        let (sysroot, llvm_bin) = (PathBuf::from(sysroot), Path::new(libdir).with_file_name("bin"));
        let has_source = sysroot.join("lib/rustlib/src/rust/library/core").is_dir();
        ensure!(has_source, "Rust {version} lacks the rust-src component");
        let has_tools = LLVM_TOOLS.iter().all(|(tool, _)| llvm_bin.join(tool).exists());
        ensure!(has_tools, "Rust {version} lacks the llvm-tools component");
        Ok(Self { sysroot, llvm_bin, private_tree })
    }

    pub fn sysroot(&self) -> &Path {
        &self.sysroot
    }

    /// This toolchain's cargo, building for the host, with unstable flags allowed.
    pub fn cargo(&self) -> Command {
        let bin = self.sysroot.join("bin");
        let mut cargo = self.command(&bin.join("cargo"));
        let mut path = bin.into_os_string();
        path.push(":");
        path.push(env::var_os("PATH").unwrap_or_default());
        // Unless its home is on the path, cargo looks there first and finds rustup's clippy.
        if let Some(home) = env::var_os("CARGO_HOME") {
            path.push(":");
            path.push(Path::new(&home).join("bin"));
        }
        cargo.env("PATH", path).env("RUSTC_BOOTSTRAP", "1");
        if self.private_tree.is_some() {
            // Debian's cargo cannot fetch with the old libgit2 that it is linked to.
            cargo.env("CARGO_NET_GIT_FETCH_WITH_CLI", "true");
        }
        forget_own_package(&mut cargo);
        cargo
    }

    /// This toolchain's cargo, building for `x86_64-unknown-none`.
    pub fn bare_metal_cargo(&self) -> Command {
        let mut cargo = self.cargo();
        cargo.env("CARGO_BUILD_TARGET", "x86_64-unknown-none");
        cargo.env("CARGO_UNSTABLE_BUILD_STD", "core,alloc");
        cargo.env("CARGO_UNSTABLE_BUILD_STD_FEATURES", "compiler-builtins-mem");
        cargo
    }

    /// `llvm-objcopy` or `llvm-objdump`.
    pub fn llvm_tool(&self, name: &str) -> Command {
        self.command(&self.llvm_bin.join(name))
    }

    fn command(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        for name in HOST_SETTINGS {
            command.env_remove(name);
        }
        if let Some(tree) = &self.private_tree {
            debian::use_libraries(&mut command, tree);
        }
        command
    }
}

fn check_version(version: &str) -> Result<()> {
    let minor = version.strip_prefix("1.").and_then(|rest| rest.split('.').next()?.parse().ok());
    ensure!(
        minor.is_some_and(|minor| USABLE_MINORS.contains(&minor)),
        "the bootloader needs Rust 1.{} to 1.{}, not {version}",
        USABLE_MINORS.start(),
        USABLE_MINORS.end(),
    );
    Ok(())
}

/// Unpacks the recent Rust that Debian keeps for building web browsers.
fn unpack(cache: &Cache, tree: &Path) -> Result<()> {
    let apt = Apt::update(cache)?;
    check_version(&apt.field("rustc-web", "Version")?).context("Debian's rustc-web will not do")?;
    let libstd = apt.dependency("libstd-rust-web-dev", "libstd-rust-web-1")?;
    let libllvm = apt.dependency(&libstd, "libllvm")?;
    let llvm = libllvm.replace("libllvm", "llvm-");
    let lld = libllvm.replace("libllvm", "lld-");
    let rust = ["rustc-web", "cargo-web", "rust-web-src", "rust-web-clippy", "libstd-rust-web-dev"];
    apt.unpack(&[&rust[..], &[&libstd, &libllvm, &llvm, &lld]].concat(), tree)?;

    let bin = tree.join(format!("usr/lib/rustlib/{}-unknown-linux-gnu/bin", env::consts::ARCH));
    fs::create_dir_all(&bin)?;
    for (name, llvm_name) in LLVM_TOOLS {
        let link = bin.join(name);
        if !link.is_symlink() {
            symlink(format!("../../../{llvm}/bin/{llvm_name}"), link)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_compilers_that_can_build_the_bootloader_pass() {
        for usable in ["1.95.0", "1.96.0+dfsg1-1~deb12u2", "1.97.0-nightly"] {
            check_version(usable).unwrap();
        }
        for unusable in ["1.85.0", "1.9.5", "1.100.0-nightly", "2.95.0", ""] {
            let error = check_version(unusable).unwrap_err().to_string();
            assert!(error.contains("1.95 to 1.97"), "{error}");
        }
    }
}
