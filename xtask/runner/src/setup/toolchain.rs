//! The Rust toolchain that builds kernels and the loader.
//!
//! It is always [`VERSION`], whichever is active, since the loader builds
//! with few others. We never change it. The cache holds a *sysroot* of our own, the folder in
//! which rustc looks for libraries, with links to all that the toolchain has and room for what
//! it lacks:
//!
//! ```text
//! bin/rustc, bin/rustdoc    scripts that run the real ones on this sysroot
//! lib/rustlib/src/rust      the library's source: the toolchain's, or Debian's
//! lib/rustlib/TARGET        `core` for a target: the toolchain's, or built once from the source
//! ```

use std::env;
use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::Value;
use which::which;

use super::debian::Apt;
use super::{Cache, seal};
use crate::base::process::{capture, cargo_at, step};
use crate::base::status;

/// The version of Rust that builds the loader.
pub const VERSION: &str = "1.95.0";

pub const KERNEL_TARGET: &str = "x86_64-unknown-none";

/// The Debian suite that has the source of each recent Rust.
const SOURCE_SUITE: &str = "trixie-backports";

/// A project that builds the library's crates. `SOURCE` stands for their folder.
const LIBRARY_PROJECT: &str = r#"
cargo-features = ["profile-rustflags"]

[package]
name = "library"
edition = "2024"

[lib]
path = "none.rs"

[dependencies]
alloc = { path = "SOURCE/alloc", features = ["compiler-builtins-mem"] }

[workspace]
resolver = "1"

[profile.release]
debug = "line-tables-only"
rustflags = ["--cap-lints=allow", "-Zforce-unstable-if-unmarked", "-Cembed-bitcode", "-Cforce-frame-pointers"]

# For the loader's 16- and 32-bit stages, which call very little of it.
[profile.loader]
inherits = "release"
debug = false
opt-level = "s"
hint-mostly-unused = true
rustflags = ["--cap-lints=allow", "-Zforce-unstable-if-unmarked", "-Cembed-bitcode"]
"#;

/// The pinned compiler, and our sysroot for it.
pub struct Toolchain {
    /// Where the compiler is installed.
    installed: PathBuf,
    /// The folder of its linker and LLVM's tools.
    tools: PathBuf,
    /// The name of our sysroot in the cache.
    name: String,
    sysroot: PathBuf,
}

impl Toolchain {
    /// Finds it the first time, and makes the sysroot if there is none.
    pub fn get() -> Result<&'static Self> {
        static FOUND: LazyLock<Result<Toolchain>> = LazyLock::new(Toolchain::find);
        FOUND.as_ref().map_err(|error| anyhow!("{error:#}"))
    }

    fn find() -> Result<Self> {
        let places = ask_pinned_rustc(&["--print=sysroot", "--print=target-libdir"]).map_err(|error| {
            anyhow!("Rust {VERSION} is needed: {error:#}\nInstall it with:\n    rustup toolchain install {VERSION} --component rust-src")
        })?;
        let (installed, libraries) =
            places.trim().split_once('\n').context("rustc has no sysroot")?;
        let (installed, tools) =
            (PathBuf::from(installed), Path::new(libraries).with_file_name("bin"));

        let rustlib = fs::read_dir(installed.join("lib/rustlib"))?;
        let mut parts = Vec::from_iter(rustlib.filter_map(|entry| Some(entry.ok()?.path())));
        parts.retain(|part| part.join("lib").is_dir() || part.join("rust/library/core").is_dir());
        parts.sort();

        let cache = Cache::locate()?;
        let name = Cache::name("rust", (VERSION, &parts, LIBRARY_PROJECT));
        let sysroot = cache.root().join(&name);
        let toolchain = Self { installed, tools, name, sysroot };
        cache.item(&toolchain.name, |partial| toolchain.make_sysroot(partial, &parts))?;
        Ok(toolchain)
    }

    fn make_sysroot(&self, dir: &Path, parts: &[PathBuf]) -> Result<()> {
        if dir.exists() {
            fs::remove_dir_all(dir)?;
        }
        let rustlib = dir.join("lib/rustlib");
        fs::create_dir_all(&rustlib)?;
        for part in parts {
            symlink(part, rustlib.join(part.file_name().unwrap_or_default()))?;
        }
        if !rustlib.join("src").exists() {
            let source = Cache::locate()?.item(&format!("rust-src-{VERSION}"), unpack_source);
            let source = source.map_err(|error| {
                anyhow!("Rust {VERSION} lacks the rust-src component, and it could not be fetched: {error:#}\nInstall it with:\n    rustup component add --toolchain {VERSION} rust-src")
            })?;
            symlink(source, rustlib.join("src"))?;
        }

        fs::create_dir(dir.join("bin"))?;
        let quoted =
            |path: &Path| anyhow::Ok(shlex::try_quote(&path.to_string_lossy())?.into_owned());
        for name in ["rustc", "rustdoc"] {
            let (real, sysroot) =
                (quoted(&self.installed.join("bin").join(name))?, quoted(&self.sysroot)?);
            // Cargo rebuilds when the answer to -vV changes, as it must for another `core`.
            let script = format!(
                "#!/bin/sh\n[ \"$1\" = -vV ] && {real} -vV && exec echo sysroot: {sysroot}\n\
                 exec {real} --sysroot {sysroot} \"$@\"\n"
            );
            fs::write(dir.join("bin").join(name), script)?;
            fs::set_permissions(dir.join("bin").join(name), Permissions::from_mode(0o755))?;
        }
        Ok(())
    }

    pub fn installed(&self) -> &Path {
        &self.installed
    }

    /// Builds `core` for a target that has none yet. A target in a JSON file is one of the
    /// loader's; any other also gets `alloc`, and the frame pointers that backtraces follow.
    pub fn add_target(&self, target: &str) -> Result<()> {
        let own = target.strip_suffix(".json").and_then(|path| path.rsplit('/').next());
        let name = own.unwrap_or(target);
        let (package, profile) = match own {
            Some(_) => ("compiler_builtins", "loader"),
            None => ("alloc", "release"),
        };
        let build = |dir: &Path| {
            let mut known = Command::new(self.sysroot.join("bin/rustc"));
            known.args(["--print=cfg", "-Zunstable-options", "--target", target]);
            capture(known.env("RUSTC_BOOTSTRAP", "1"))?;

            let what = format!("Rust's library for {name}");
            status("Building", &what);
            let project = dir.join("project");
            fs::create_dir_all(&project)?;
            let source = self.sysroot.join("lib/rustlib/src/rust/library").canonicalize()?;
            let source = Value::from(source.to_string_lossy()).to_string();
            fs::write(
                project.join("Cargo.toml"),
                LIBRARY_PROJECT.replace("\"SOURCE", &source[..source.len() - 1]),
            )?;
            let mut cargo = self.build(&project, package, target, profile)?;
            step(&what, cargo.arg("--offline"))?;
            move_folder(&project.join(format!("target/{name}/{profile}/deps")), &dir.join("lib"))?;
            Ok(fs::remove_dir_all(project)?)
        };
        Cache::locate()?.item(&format!("{}/lib/rustlib/{name}", self.name), build).map(drop)
    }

    /// Builds a package of one of set-up's own projects, in that project's `target` folder.
    pub(super) fn build(
        &self,
        project: &Path,
        package: &str,
        target: &str,
        profile: &str,
    ) -> Result<Command> {
        let mut cargo = self.cargo(project)?;
        cargo.current_dir(project).args(["build", "--package", package, "--target", target]);
        cargo.args(["--profile", profile, "--target-dir", "target"]);
        cargo.args(["-Zjson-target-spec", "-Zprofile-hint-mostly-unused"]);
        Ok(cargo)
    }

    /// This toolchain's cargo, for one of our own projects. Of the configuration outside `project`
    /// it sees only what cannot change a build.
    pub fn cargo(&self, project: &Path) -> Result<Command> {
        self.with_our_sysroot(seal::cargo(&self.installed.join("bin/cargo"), project)?)
    }

    /// This toolchain's cargo with all of the user's settings, for the user's own project.
    pub fn users_cargo(&self) -> Result<Command> {
        self.with_our_sysroot(cargo_at(&self.installed.join("bin/cargo")))
    }

    /// Also allows unstable flags.
    fn with_our_sysroot(&self, mut cargo: Command) -> Result<Command> {
        let bin = self.installed.join("bin");
        cargo.env("RUSTC_BOOTSTRAP", "1");
        // Clippy is looked for on the path, and is told its sysroot in a variable.
        let path = env::var_os("PATH").unwrap_or_default();
        cargo.env("PATH", env::join_paths([bin].into_iter().chain(env::split_paths(&path)))?);
        cargo.env("SYSROOT", &self.sysroot);
        cargo.env("RUSTC", self.sysroot.join("bin/rustc"));
        cargo.env("RUSTDOC", self.sysroot.join("bin/rustdoc"));
        Ok(cargo)
    }

    /// The folder of its linker and LLVM's tools.
    pub fn tools(&self) -> &Path {
        &self.tools
    }

    /// LLVM's objcopy, which comes with every rustc.
    pub fn objcopy(&self) -> Command {
        let mut objcopy = Command::new(self.tools.join("rust-objcopy"));
        for variable in ["LD_LIBRARY_PATH", "DYLD_FALLBACK_LIBRARY_PATH"] {
            objcopy.env(variable, self.installed.join("lib"));
        }
        objcopy
    }

    /// The `llvm-tools` component's objdump, or else the system's.
    pub fn objdump(&self) -> Command {
        Command::new(which(self.tools.join("llvm-objdump")).unwrap_or("objdump".into()))
    }
}

/// Asks rustup for our version by name. Without rustup, the `rustc` on the path must be it.
fn ask_pinned_rustc(args: &[&str]) -> Result<String> {
    if which("rustup").is_ok() {
        return capture(Command::new("rustup").args(["run", VERSION, "rustc"]).args(args));
    }
    let version = capture(Command::new("rustc").arg("--version"))?;
    let version = version.split(' ').nth(1).unwrap_or_default().trim();
    ensure!(version == VERSION, "there is no rustup, and rustc is {version}");
    capture(Command::new("rustc").args(args))
}

/// Lays out Debian's copy of the library's source as the `rust-src` component does.
fn unpack_source(dir: &Path) -> Result<()> {
    let apt = Apt::of_suites(&[SOURCE_SUITE])?;
    let package = format!("rust-src={}", apt.version("rust-src", VERSION)?);
    let library = format!("usr/src/rustc-{VERSION}/library");
    apt.unpack_part(&package, &library, dir)?;
    fs::create_dir_all(dir.join("rust"))?;
    move_folder(&dir.join(library), &dir.join("rust/library"))
}

/// An interrupted run may have moved an earlier copy already.
fn move_folder(from: &Path, to: &Path) -> Result<()> {
    if to.exists() {
        fs::remove_dir_all(to)?;
    }
    Ok(fs::rename(from, to)?)
}
