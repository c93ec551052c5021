//! `--coverage`: which lines of a kernel ran, as an lcov file and a summary.
//!
//! Cargo starts a runner for each test program. Those of one run of cargo add to one file, which
//! they recognise by the name of its test.

use std::env;
use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::Write;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::program::{is_test_program, run_of_cargo};
use crate::base::file;
use crate::guest::GuestArgs;
use crate::kernel::KernelArgs;
use crate::kernel::symbols::lines::Lines;

/// Names the file for `--coverage`, which rustdoc would refuse among the words after cargo's `--`.
pub const VARIABLE: &str = "QUARRY_COVERAGE";

#[derive(clap::Args)]
#[group(id = "coverage-args")]
pub struct Args {
    /// Write the kernel's line coverage to this file in lcov's format, and print a summary
    #[arg(long, value_name = "FILE")]
    coverage: Option<PathBuf>,
}

impl Args {
    /// Calls `boot`, and writes the coverage of the guests that it starts, even if they fail.
    pub fn collect(
        &self,
        guest: &GuestArgs,
        kernel: &KernelArgs,
        summary: impl Write,
        boot: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let Some(file) = &self.coverage else { return boot() };
        let test = match kernel.file().filter(|file| is_test_program(file)) {
            Some(_) => {
                format!("cargo_{}", run_of_cargo().replace(|c: char| !c.is_alphanumeric(), "_"))
            }
            None => String::new(),
        };
        // This finds a bad path at once, and leaves no earlier run's figures to pass for this one's.
        merge(file, &test, Lines::new())?;
        guest.coverage.start();
        let outcome = boot();
        let write = || {
            let Some(lines) = guest.coverage.lines()? else { return Ok(()) };
            let lines = merge(file, &test, lines)?;
            ensure!(
                !lines.is_empty(),
                "--coverage needs the kernel's line tables; set `debug = \"line-tables-only\"` in \
                 its cargo profile"
            );
            Ok(summarize(&lines, file, summary)?)
        };
        outcome.and(write())
    }
}

/// Writes `lines` and those that the file already has of the same `test`, and returns them all.
fn merge(file: &Path, test: &str, mut lines: Lines) -> Result<Lines> {
    let lock_folder = || {
        let file = path::absolute(file)?;
        let folder = file.parent().unwrap_or(&file);
        fs::create_dir_all(folder)?;
        let lock = File::open(folder)?;
        lock.lock().map(|()| lock)
    };
    let _lock = lock_folder().with_context(|| format!("cannot write {}", file.display()))?;
    if !test.is_empty() && file.is_file() {
        add_lcov(&String::from_utf8_lossy(&fs::read(file)?), test, &mut lines);
    }
    file::write(file, lcov(&lines, test)).map(|()| lines)
}

fn lcov(lines: &Lines, test: &str) -> String {
    let mut text = String::new();
    for (source, lines) in lines {
        let _ = writeln!(text, "TN:{test}\nSF:{}", source.display());
        for (line, &is_hit) in lines {
            let _ = writeln!(text, "DA:{line},{}", u8::from(is_hit));
        }
        let hit = lines.values().filter(|&&is_hit| is_hit).count();
        let _ = writeln!(text, "LF:{}\nLH:{hit}\nend_of_record", lines.len());
    }
    text
}

/// Adds the lines of `test` in a file that [`lcov`] wrote.
fn add_lcov(text: &str, test: &str, lines: &mut Lines) {
    for record in text.split("end_of_record\n") {
        let Some(record) = record.strip_prefix(&format!("TN:{test}\nSF:")) else { continue };
        let Some((source, entries)) = record.split_once('\n') else { continue };
        let known = lines.entry(source.into()).or_default();
        for (line, count) in
            entries.lines().filter_map(|it| it.strip_prefix("DA:")?.split_once(','))
        {
            if let Ok(line) = line.parse() {
                *known.entry(line).or_default() |= count != "0";
            }
        }
    }
}

fn summarize(lines: &Lines, file: &Path, mut out: impl Write) -> std::io::Result<()> {
    let here = env::current_dir()?;
    writeln!(out, "\n  lines     run  share  file")?;
    let mut row = |all: usize, hit: usize, name: &dyn std::fmt::Display| {
        // Rounding down keeps 100% for a file with no line left out.
        writeln!(out, "{all:>7} {hit:>7} {:>5}%  {name}", hit * 100 / all.max(1))
    };
    let (mut all, mut all_hit) = (0, 0);
    for (source, lines) in lines {
        let hit = lines.values().filter(|&&is_hit| is_hit).count();
        row(lines.len(), hit, &source.strip_prefix(&here).unwrap_or(source).display())?;
        (all, all_hit) = (all + lines.len(), all_hit + hit);
    }
    row(all, all_hit, &format_args!("in all; written to {}", file.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_programs_of_one_run_of_cargo_are_merged() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let write = |test: &str, lines: &[(u64, bool)]| {
            let lines = Lines::from([("/a, b.rs".into(), lines.iter().copied().collect())]);
            merge(file.path(), test, lines).unwrap();
            fs::read_to_string(&file).unwrap().replace('\n', " ")
        };
        write("one", &[(1, true), (2, false), (3, false)]);
        assert_eq!(
            write("one", &[(1, false), (2, true), (4, false)]),
            "TN:one SF:/a, b.rs DA:1,1 DA:2,1 DA:3,0 DA:4,0 LF:4 LH:2 end_of_record "
        );
        assert!(write("two", &[(1, false)]).contains("DA:1,0 LF:1"));
        write("", &[(1, true)]);
        assert!(write("", &[(1, false)]).contains("DA:1,0 LF:1"));
    }
}
