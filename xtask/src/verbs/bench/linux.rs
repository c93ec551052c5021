//! `bench linux`: the same workloads on Debian's newest Linux.
//!
//! A module must be built by the compiler that built its kernel, so we unpack that compiler,
//! with the kernel and its headers, as a small root file system in the cache, and build in
//! there from a user namespace. That needs no root and installs nothing.

use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::{COUNT_INSTRUCTIONS, json_object};
use crate::base::file::TempDir;
use crate::base::process::step;
use crate::base::status;
use crate::guest::{Guest, GuestArgs, Shell};
use crate::kernel::checkout::Checkout;
use crate::setup::debian::Apt;
use crate::setup::{Arch, Cache, Qemu};

/// The Debian release whose backports carry the newest kernel.
const RELEASE: &str = "trixie";
const HEADERS: &str = "linux-headers-cloud-amd64";

/// What kbuild and `build.sh` call, beside the compiler that the headers bring.
const USERLAND: &str =
    "base-files binutils busybox-static coreutils dash diffutils findutils grep libc6 make sed";

/// Every run-time option that makes Linux's allocators faster is on.
const CMDLINE: &str = "console=ttyS0 quiet panic=-1 mitigations=off init_on_alloc=0 init_on_free=0 \
                       cgroup_disable=memory kfence.sample_interval=0";

/// Rerun the Linux side of `bench kernel` (needs Debian on x86_64)
#[derive(clap::Args)]
pub struct Args {
    /// Print one JSON object: workload name to instructions, and `linux` to its version
    #[arg(long)]
    json: bool,
}

pub fn command(args: &Args) -> Result<()> {
    let source = Checkout::find()?.root().join("xtask/linux");
    let qemu = Qemu::ensure(Arch::X86_64)?;
    let root = Cache::locate()?.item("linux", unpack)?;

    status("Building", "the benchmark module");
    let scratch = TempDir::new()?;
    let mut build = Command::new("unshare");
    build.args(["--map-root-user", "--mount", "sh"]).arg(source.join("build.sh"));
    build.arg(&root).arg(scratch.path());
    step("the benchmark module", &mut build)
        .context("cannot build the module in a user namespace")?;
    let version = fs::read_to_string(scratch.path().join("version"))?.trim().to_owned();

    status("Measuring", format_args!("Linux {version} on {}", super::machine()));
    let image = scratch.path().join("vmlinuz");
    let mut qemu = qemu.command();
    qemu.args(COUNT_INSTRUCTIONS).args(["-display", "none", "-append", CMDLINE]);
    qemu.arg("-kernel").arg(&image).arg("-initrd").arg(scratch.path().join("initrd"));
    let figures = collect(Guest::spawn(qemu, &super::machine(), scratch, &image)?)?;

    let mut out = io::stdout().lock();
    if args.json {
        let figures = figures.into_iter().map(|(name, count)| (name, Value::from(count)));
        let members = [("linux".to_owned(), Value::from(version))].into_iter().chain(figures);
        return Ok(writeln!(out, "{}", json_object(members))?);
    }
    for (name, count) in figures {
        writeln!(out, "{name:28} {count:10.1}")?;
    }
    Ok(())
}

fn collect(guest: Guest) -> Result<Vec<(String, f64)>> {
    let timeout = Some(Duration::from_secs(900));
    let mut shell = Shell::new(guest, &GuestArgs { timeout, ..GuestArgs::default() });
    shell.wait(|line| writeln!(io::stderr(), "{line}")).context("the module failed")?;
    ensure!(!shell.figures().is_empty(), "the module reported nothing");
    Ok(shell.figures().to_vec())
}

fn unpack(root: &Path) -> Result<()> {
    let apt = Apt::of_suites(&[RELEASE, &format!("{RELEASE}-backports")])?;
    let image =
        apt.dependency(HEADERS, "linux-headers-")?.replace("linux-headers-", "linux-binary-");
    let packages: Vec<&str> = USERLAND.split(' ').chain([HEADERS, &image]).collect();
    apt.unpack(&packages, root)
}
