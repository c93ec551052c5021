//! Unpacking Debian packages into a private folder, without root and without installing.
//!
//! apt does the resolving, downloading and signature checking, against package lists of our
//! own, so the system's lists and its installed packages stay as they are.

use std::collections::BTreeSet;
use std::env;
use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::Cache;
use super::advice::System;
use crate::base::process::{capture, start, step};
use crate::base::status;

/// Debian's own keys, which also cover the release after the installed one.
const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// Where packages wait in a tree until they are all unpacked.
const DOWNLOADS: &str = "downloads";

/// apt, with freshly fetched private package lists.
pub struct Apt {
    options: Vec<OsString>,
    /// Nobody else may use the lists meanwhile.
    _lock: File,
}

impl Apt {
    /// Uses the system's package sources.
    pub fn of_system() -> Result<Self> {
        Self::update("apt", |_| Ok(Vec::new()))
    }

    /// Uses other suites of the system's Debian mirror, preferring the last, as a system on
    /// which nothing is installed would.
    pub fn of_suites(suites: &[&str]) -> Result<Self> {
        Self::update(&format!("apt-{}", suites.join("+")), |dir| {
            let mirror = debian_mirror()?;
            let line = |suite| format!("deb [signed-by={KEYRING}] {mirror} {suite} main\n");
            fs::write(dir.join("sources.list"), String::from_iter(suites.iter().map(line)))?;
            fs::write(dir.join("status"), "")?;
            fs::create_dir_all(dir.join("none"))?;
            let dir = dir.display();
            Ok(vec![
                format!("Dir::Etc::SourceList={dir}/sources.list"),
                format!("Dir::Etc::SourceParts={dir}/none"),
                format!("Dir::Etc::PreferencesParts={dir}/none"),
                format!("Dir::State::status={dir}/status"),
                format!("APT::Default-Release={}", suites[suites.len() - 1]),
            ])
        })
    }

    /// Keeps the lists in the cache's folder `name`, and passes `settings` to every call.
    fn update(name: &str, settings: impl Fn(&Path) -> Result<Vec<String>>) -> Result<Self> {
        ensure!(System::detect() == System::Debian, "only Debian's packages can be fetched");
        capture(Command::new("apt-get").arg("--version"))?;
        let cache = Cache::locate()?;
        let (dir, _lock) = (cache.root().join(name), cache.lock(name)?);
        fs::create_dir_all(dir.join("lists/partial"))?;
        fs::create_dir_all(dir.join("cache/archives/partial"))?;
        let settings = settings(&dir)?;
        // The system's hooks would refresh system-wide databases after our update.
        let config = dir.join("apt.conf");
        let hooks = ["Pre-Invoke", "Post-Invoke", "Post-Invoke-Success"];
        fs::write(&config, hooks.map(|hook| format!("#clear APT::Update::{hook};\n")).concat())?;

        let ours = [
            format!("Dir::State::Lists={}", dir.join("lists").display()),
            format!("Dir::Cache={}", dir.join("cache").display()),
            "Acquire::Languages=none".to_owned(),
            "Acquire::IndexTargets::deb::DEP-11::DefaultEnabled=false".to_owned(),
            "Acquire::Retries=3".to_owned(),
        ];
        let mut options = vec!["-c".into(), config.into()];
        options.extend(ours.iter().chain(&settings).flat_map(|value| ["-o".into(), value.into()]));
        let apt = Self { options, _lock };

        // One broken third-party source fails the update, though Debian's lists arrived.
        if let Err(error) = step("Debian's package lists", &mut apt.command("apt-get", &["update"]))
        {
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

    /// Debian's full version of release `upstream` of `package`.
    pub fn version(&self, package: &str, upstream: &str) -> Result<String> {
        let table = capture(&mut self.command("apt-cache", &["madison", package]))?;
        let mut versions = table.lines().filter_map(|row| Some(row.split('|').nth(1)?.trim()));
        let version = versions.find(|version| version.split(['+', '-']).next() == Some(upstream));
        Ok(version.with_context(|| format!("Debian has no {package} {upstream}"))?.to_owned())
    }

    /// Unpacks `packages`, and those of their dependencies that the system lacks, into `tree`.
    /// Called again after an interruption, it does only what is left.
    pub fn unpack(&self, packages: &[&str], tree: &Path) -> Result<()> {
        let mut plan =
            self.command("apt-get", &["install", "--simulate", "--no-install-recommends"]);
        let plan = capture(plan.args(packages))?;
        let mut names: BTreeSet<&str> = packages.iter().copied().collect();
        names.extend(would_install(&plan));
        for file in self.download(&Vec::from_iter(names), tree)? {
            let done = file.with_extension("unpacked");
            if !done.exists() {
                capture(Command::new("dpkg-deb").arg("--extract").arg(file).arg(tree))?;
                fs::write(done, "")?;
            }
        }
        Ok(fs::remove_dir_all(tree.join(DOWNLOADS))?)
    }

    /// Unpacks one folder of one package into `tree`.
    pub fn unpack_part(&self, package: &str, folder: &str, tree: &Path) -> Result<()> {
        for file in self.download(&[package], tree)? {
            let mut archive = Command::new("dpkg-deb");
            let mut archive =
                start(archive.arg("--fsys-tarfile").arg(file).stdout(Stdio::piped()))?;
            let mut tar = Command::new("tar");
            tar.args(["--extract", "--file=-", &format!("./{folder}")]).current_dir(tree);
            tar.stdin(archive.child.stdout.take().expect("stdout is piped")).stderr(Stdio::piped());
            let unpacked = start(&mut tar)?.wait_with_output()?;
            let errors = String::from_utf8_lossy(&unpacked.stderr);
            ensure!(
                unpacked.status.success() && archive.child.wait()?.success(),
                "cannot unpack {package}: {}",
                errors.trim()
            );
        }
        Ok(fs::remove_dir_all(tree.join(DOWNLOADS))?)
    }

    fn download(&self, packages: &[&str], tree: &Path) -> Result<Vec<PathBuf>> {
        let downloads = tree.join(DOWNLOADS);
        fs::create_dir_all(&downloads)?;
        let mut listing = self.command("apt-get", &["download", "--print-uris"]);
        // Asked where nothing has been downloaded, apt lists every file.
        let listing = capture(listing.args(packages).current_dir(tree))?;
        let files: Vec<(&str, u64)> = listing.lines().filter_map(file_and_size).collect();
        let megabytes = files.iter().map(|(_, size)| size).sum::<u64>().div_ceil(1_000_000);
        let what = format!("{megabytes} MB: {}", packages.join(" "));
        status("Fetching", &what);
        step(&what, self.command("apt-get", &["download"]).args(packages).current_dir(&downloads))?;
        Ok(files.iter().map(|(file, _)| downloads.join(file)).collect())
    }

    fn command(&self, program: &str, args: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.env("LC_ALL", "C").args(&self.options).args(args);
        command
    }
}

/// The address from which the system gets its own release.
fn debian_mirror() -> Result<String> {
    let release = capture(
        Command::new("/bin/sh").args(["-c", ". /etc/os-release; echo $ID $VERSION_CODENAME"]),
    )?;
    let codename =
        release.trim().strip_prefix("debian ").context("this system is not Debian itself")?;
    let mut query = Command::new("apt-get");
    query.args(["indextargets", "--no-release-info", "--format", "$(RELEASE) $(REPO_URI)"]);
    let sources = capture(query.arg("Component: main"))?;
    // Other vendors name their suites after Debian's too, but rarely have one for its updates.
    let suites = [&format!("{codename}-updates"), codename, "stable", "oldstable", "testing"];
    let address =
        |suite| sources.lines().find_map(|line| line.strip_prefix(suite)?.strip_prefix(' '));
    Ok(suites
        .into_iter()
        .find_map(address)
        .context("Debian is not among the package sources")?
        .to_owned())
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
