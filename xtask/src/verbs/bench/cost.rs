//! `bench cost`: what it costs a small kernel to take quarry-mm, beside talc.
//!
//! The kernel is `examples/cost`. Stack and RAM are measured by booting it, and code in its ELF file.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};
use object::{Object, ObjectSection, ObjectSymbol};
use serde_json::{Value, json};

use super::json_object;
use crate::base::cargo::metadata;
use crate::base::process::step;
use crate::base::status;
use crate::guest::{GuestArgs, Launch, Machine, Shell};
use crate::kernel::Files;
use crate::kernel::checkout::Checkout;
use crate::setup::{Toolchain, oldest};

const TARGET: &str = "riscv64gc-unknown-none-elf";

/// The array that each program gives its allocator.
const HEAP_BYTES: u64 = 1 << 20;

/// The JSON key and the heading of each figure.
const ROWS: [(&str, &str); 13] = [
    ("glue_lines", "lines of glue"),
    ("stack_release_bytes", "stack to start, release"),
    ("stack_debug_bytes", "stack to start, debug"),
    ("code_bytes", "code, opt-level z with LTO"),
    ("bare_code_bytes", "  no default features"),
    ("release_code_bytes", "code, plain release"),
    ("bare_release_code_bytes", "  no default features"),
    ("call_site_bytes", "a call, over linked_list"),
    ("constant_bytes", "constants"),
    ("data_bytes", ".data"),
    ("static_bytes", ".bss, besides the heap"),
    ("least_ram_bytes", "least RAM"),
    ("oldest_rust", "oldest Rust"),
];

#[derive(clap::Args)]
pub struct Args {
    /// Print the figures as one JSON object, with the bytes of code from each source file
    #[arg(long)]
    json: bool,
}

pub fn command(args: &Args) -> Result<()> {
    let kernels = Kernels::new()?;
    let (debug, release) = (kernels.build("dev")?, kernels.build("release")?);
    let (small, bare) = (kernels.build("small")?, kernels.build("bare")?);
    let bare_release = kernels.build("bare-release")?;
    kernels.check_with_oldest_rust()?;

    let (empty, least) = (section_bytes(&small.join("empty"))?, boot(&debug.join("least"))?);
    let (empty_release, list_call) =
        (section_bytes(&release.join("empty"))?, call_site_bytes(&release, "list")?);
    let measure = |name: &str, package: &str| {
        let [code, constants, data, zeroed] = section_bytes(&small.join(name))?;
        let figures: [Value; ROWS.len()] = [
            glue_lines(&kernels.project.join(format!("src/bin/{name}.rs")))?.into(),
            boot(&release.join(name))?["stack"].into(),
            boot(&debug.join(name))?["stack"].into(),
            (code - empty[0]).into(),
            (section_bytes(&bare.join(name))?[0] - empty[0]).into(),
            (section_bytes(&release.join(name))?[0] - empty_release[0]).into(),
            (section_bytes(&bare_release.join(name))?[0] - empty_release[0]).into(),
            (call_site_bytes(&release, name)? - list_call).into(),
            constants.saturating_sub(empty[1]).into(),
            data.saturating_sub(empty[2]).into(),
            zeroed.saturating_sub(HEAP_BYTES + empty[3]).into(),
            least[name].into(),
            kernels.rust_version(package)?,
        ];
        let mut figures = Value::from_iter(ROWS.map(|(key, _)| key).into_iter().zip(figures));
        figures["code_bytes_by_file"] = json!(code_by_file(&small.join(name))?);
        figures["bare_code_bytes_by_file"] = json!(code_by_file(&bare.join(name))?);
        anyhow::Ok(figures)
    };
    let (quarry, talc) = (measure("quarry", "quarry-mm")?, measure("talc", "talc")?);

    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", json_object([("quarry", quarry), ("talc", talc)]))?);
    }
    writeln!(out, "{:28} {:>9} {:>9}", "riscv64, one CPU, one Vec", "quarry-mm", "talc")?;
    for (key, heading) in ROWS {
        let [ours, theirs] = [&quarry, &talc].map(|it| it[key].to_string().replace('"', ""));
        let unit = if key.ends_with("_bytes") { " bytes" } else { "" };
        writeln!(out, "{heading:28} {ours:>9} {theirs:>9}{unit}")?;
    }
    Ok(())
}

/// The programs of `examples/cost`.
struct Kernels {
    checkout: Checkout,
    project: PathBuf,
}

impl Kernels {
    fn new() -> Result<Self> {
        let checkout = Checkout::find()?;
        Toolchain::get()?.add_target(TARGET)?;
        Ok(Self { project: checkout.root().join("examples/cost"), checkout })
    }

    fn cargo(&self) -> Result<Command> {
        let mut cargo = Toolchain::get()?.cargo(&self.project)?;
        cargo
            .current_dir(&self.project)
            .env("CARGO_TARGET_DIR", self.checkout.target_dir("kernel"));
        Ok(cargo)
    }

    /// Builds those that are measured in `profile`, and returns their folder.
    fn build(&self, profile: &str) -> Result<PathBuf> {
        let (folder, more) = match profile {
            "dev" => ("debug", &["--bin=least"][..]),
            "small" => (profile, &["--bin=empty"][..]),
            "release" => (profile, &["--bin=empty", "--bin=*_calls"][..]),
            _ => (profile, &["--no-default-features"][..]),
        };
        let what = format!("examples/cost, {folder}");
        status("Building", &what);
        let mut cargo = self.cargo()?;
        cargo.args(["build", "--locked", "--bin=quarry", "--bin=talc", "--profile", profile]);
        step(&what, cargo.args(more))?;
        Ok(self.checkout.target_dir("kernel").join(TARGET).join(folder))
    }

    /// That compiler has a library only for the host, which is as good for finding what is too new.
    fn check_with_oldest_rust(&self) -> Result<()> {
        let (rustc, root) = (oldest::rustc()?, self.checkout.root());
        for features in ["--no-default-features", "--all-features"] {
            let what = format!("quarry-mm {features} with Rust {}", oldest::VERSION);
            status("Checking", &what);
            let mut cargo = Toolchain::get()?.cargo(root)?;
            cargo.current_dir(root).env("CARGO_TARGET_DIR", self.checkout.target_dir("oldest"));
            cargo.env("RUSTC", &rustc).env_remove("RUSTC_BOOTSTRAP");
            step(&what, cargo.args(["check", "--locked", "--package", "quarry-mm", features]))?;
        }
        Ok(())
    }

    /// The version that `package` declares.
    fn rust_version(&self, package: &str) -> Result<Value> {
        let all = metadata(&mut self.cargo()?, &["--locked", "--filter-platform", TARGET])?;
        let found = all.packages.into_iter().find(|it| it.name == package);
        let version =
            found.with_context(|| format!("examples/cost has no {package}"))?.rust_version;
        Ok(version.map(|version| version.to_string().trim_end_matches(".0").to_owned()).into())
    }
}

/// The lines of code in `source`, less those that every program has.
fn glue_lines(source: &Path) -> Result<usize> {
    let is_glue = |line: &&str| {
        !line.is_empty() && !["//", "#![", "use cost "].iter().any(|start| line.starts_with(start))
    };
    Ok(fs::read_to_string(source)?.lines().map(str::trim).filter(is_glue).count())
}

/// The figures that a program reports.
fn boot(elf: &Path) -> Result<BTreeMap<String, u64>> {
    let kernel = Files { kernel: Some(elf.to_owned()), ..Files::default() };
    let kernel = kernel.resolve(None)?;
    let guest = Launch::new(&kernel, &Machine::usual_for(&kernel))?.start()?;
    let mut shell = Shell::new(guest, &GuestArgs::default());
    shell.wait(|_| Ok(())).with_context(|| format!("{} failed", elf.display()))?;
    ensure!(!shell.figures().is_empty(), "{} reported nothing", elf.display());
    Ok(shell.figures().iter().map(|(name, figure)| (name.clone(), *figure as u64)).collect())
}

fn section_bytes(elf: &Path) -> Result<[u64; 4]> {
    let bytes = fs::read(elf)?;
    let file = object::File::parse(&*bytes).map_err(|error| anyhow!("{error}"))?;
    let size = |name| file.section_by_name(name).map_or(0, |section| section.size());
    Ok([".text", ".rodata", ".data", ".bss"].map(size))
}

/// The mean size of the functions that only call `allocator`, in the program for it in `folder`.
fn call_site_bytes(folder: &Path, allocator: &str) -> Result<i64> {
    let bytes = fs::read(folder.join(format!("{allocator}_calls")))?;
    let file = object::File::parse(&*bytes).map_err(|error| anyhow!("{error}"))?;
    let sites = file.symbols().filter(|it| it.name().is_ok_and(|name| name.contains("call_site_")));
    let sizes = Vec::from_iter(sites.map(|site| site.size()));
    ensure!(!sizes.is_empty(), "the program for {allocator} has no call sites");
    Ok(sizes.iter().sum::<u64>().div_ceil(sizes.len() as u64) as i64)
}

/// Counts inlined code to the file it was written in, which a list of symbols would not show.
fn code_by_file(elf: &Path) -> Result<BTreeMap<String, u64>> {
    // The lines of functions that the linker dropped are left near address zero.
    const LOAD_ADDRESS: u64 = 0x8000_0000;
    let lines = addr2line::Loader::new(elf).map_err(|error| anyhow!("{error}"))?;
    let places = lines.find_location_range(LOAD_ADDRESS, u64::MAX);
    let mut files = BTreeMap::new();
    for (_, bytes, place) in places.map_err(|error| anyhow!("{error}"))? {
        // From the crate's folder on.
        let path = place.file.unwrap_or("?");
        let start =
            path.rfind("/src/").and_then(|src| path[..src].rfind('/')).map_or(0, |at| at + 1);
        *files.entry(path[start..].to_owned()).or_default() += bytes;
    }
    Ok(files)
}
