//! Unpacking Debian packages into a private folder, without root and without installing.
//!
//! apt does the resolving, downloading and signature checking, against package lists of our
//! own, so the system's lists and its installed packages stay as they are.

use std::collections::BTreeSet;
use std::env;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::Cache;
use super::advice::System;
use crate::base::progress::{capture, status, step};

/// apt, with freshly fetched private package lists.
pub struct Apt {
    options: Vec<OsString>,
}

impl Apt {
    /// Uses the system's package sources.
    pub fn update(cache: &Cache) -> Result<Self> {
        Self::update_in(&cache.root().join("apt"), &[])
    }

    /// Keeps the lists in `dir`, and passes `settings` (`Name=value`) to every call.
    pub fn update_in(dir: &Path, settings: &[String]) -> Result<Self> {
        ensure!(System::detect() == System::Debian, "only Debian's packages can be fetched");
        capture(Command::new("apt-get").arg("--version"))?;
        fs::create_dir_all(dir.join("lists/partial"))?;
        fs::create_dir_all(dir.join("cache/archives/partial"))?;
        // The system's hooks would refresh system-wide databases after our update.
        let config = dir.join("apt.conf");
        let hooks = ["Pre-Invoke", "Post-Invoke", "Post-Invoke-Success"];
        fs::write(&config, hooks.map(|hook| format!("#clear APT::Update::{hook};\n")).concat())?;

        let ours = [
            format!("Dir::State::Lists={}", dir.join("lists").display()),
            format!("Dir::Cache={}", dir.join("cache").display()),
            "Acquire::Languages=none".to_owned(),
            "Acquire::Retries=3".to_owned(),
        ];
        let mut options = vec!["-c".into(), config.into()];
        options.extend(ours.iter().chain(settings).flat_map(|value| ["-o".into(), value.into()]));
        let apt = Self { options };

        status("Fetching", "Debian's package lists");
        // One broken third-party source fails the update, though Debian's lists arrived.
        if let Err(error) = step(apt.command("apt-get", &["update"])) {
            status("Warning", format_args!("{error:#}"));
        }
        Ok(apt)
    }

    /// One field of the package's control data, such as `Version` or `Depends`.
    pub fn field(&self, package: &str, name: &str) -> Result<String> {
        let show = capture(&mut self.command("apt-cache", &["show", "--no-all-versions", package]))
            .with_context(|| format!("the package sources have no {package}"))?;
        show.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
            .map(str::to_owned)
            .with_context(|| format!("{package} has no {name} field"))
    }

    /// The first dependency of `package` whose name starts with `prefix`.
    pub fn dependency(&self, package: &str, prefix: &str) -> Result<String> {
        let depends = self.field(package, "Depends")?;
        let name = depends.split([',', ' ']).find(|name| name.starts_with(prefix));
        Ok(name.with_context(|| format!("{package} does not depend on {prefix}*"))?.to_owned())
    }

    /// The address of the Debian archive that the system uses.
    pub fn debian_mirror(&self) -> Result<String> {
        let query = ["indextargets", "--format", "$(REPO_URI)", "Label: Debian"];
        let mirrors = capture(&mut self.command("apt-get", &query))?;
        Ok(mirrors.lines().next().context("Debian is not among the package sources")?.to_owned())
    }

    /// Unpacks `packages`, and those of their dependencies that the system lacks, into `tree`.
    /// Called again after an interruption, it does only what is left.
    pub fn unpack(&self, packages: &[&str], tree: &Path) -> Result<()> {
        let mut plan =
            self.command("apt-get", &["install", "--simulate", "--no-install-recommends"]);
        let plan = capture(plan.args(packages))?;
        let mut names: BTreeSet<&str> = packages.iter().copied().collect();
        names.extend(would_install(&plan));
        let names = Vec::from_iter(names);

        let downloads = tree.join("downloads");
        fs::create_dir_all(&downloads)?;
        let mut listing = self.command("apt-get", &["download", "--print-uris"]);
        // Asked where nothing has been downloaded, apt lists every file.
        let listing = capture(listing.args(&names).current_dir(tree))?;
        let files: Vec<(&str, u64)> = listing.lines().filter_map(file_and_size).collect();
        let megabytes = files.iter().map(|(_, size)| size).sum::<u64>().div_ceil(1_000_000);
        status("Fetching", format_args!("{megabytes} MB: {}", names.join(" ")));
        let mut download = self.command("apt-get", &["download"]);
        download.args(&names).current_dir(&downloads);
        step(download)?;

        for (index, (file, _)) in files.iter().enumerate() {
            let done = downloads.join(format!("{file}.unpacked"));
            if !done.exists() {
                status("Unpacking", format_args!("[{}/{}] {file}", index + 1, files.len()));
                let mut extract = Command::new("dpkg-deb");
                extract.arg("--extract").arg(downloads.join(file)).arg(tree);
                step(extract)?;
                fs::write(done, "")?;
            }
        }
        Ok(fs::remove_dir_all(downloads)?)
    }

    fn command(&self, program: &str, args: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.env("LC_ALL", "C").args(&self.options).args(args);
        command
    }
}

/// The folders of an unpacked tree that hold shared libraries.
pub fn library_dirs(tree: &Path) -> [PathBuf; 2] {
    ["usr/lib", "lib"].map(|lib| tree.join(lib).join(format!("{}-linux-gnu", env::consts::ARCH)))
}

/// Lets `command` load the shared libraries of an unpacked tree.
pub fn use_libraries(command: &mut Command, tree: &Path) {
    let [first, second] = library_dirs(tree);
    let mut path = first.into_os_string();
    path.push(":");
    path.push(second);
    command.env("LD_LIBRARY_PATH", path);
}

/// The packages that a simulated installation adds. The C library is left out: it only
/// works with the system's own dynamic loader.
fn would_install(plan: &str) -> impl Iterator<Item = &str> {
    plan.lines()
        .filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next())
        .filter(|name| !name.starts_with("libc6") && !name.starts_with("libc-"))
}

/// Reads a line of `--print-uris`: `'URI' FILE SIZE HASH`.
fn file_and_size(line: &str) -> Option<(&str, u64)> {
    let mut words = line.strip_prefix('\'')?.split(' ').skip(1);
    Some((words.next()?, words.next()?.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plan_yields_additions_and_never_removals_or_the_c_library() {
        let plan = "Remv qemu-utils [1:10.0]\nInst libfdt1 (1.6 Debian [amd64])\n\
                    Inst libc6 [2.36-8] (2.36-9 Debian [amd64])\nConf libfdt1 (1.6)\n";
        assert_eq!(Vec::from_iter(would_install(plan)), ["libfdt1"]);
    }
}
