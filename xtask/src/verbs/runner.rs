//! `quarry-xtask runner`: serving as cargo's `runner` for any kernel.
//!
//! Cargo calls `quarry-xtask runner [OPTIONS] ELF [ARGUMENTS]`. That is `run` or `test` with
//! the words in another order, so we put them back in order and parse them again.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result};

use crate::kernel::check_elf;

/// The `run` or `test` command line that `args` stand for.
pub fn translate(args: &[OsString]) -> Result<Vec<OsString>> {
    let is_kernel = |&index: &usize| {
        (index == 0 || args[index - 1] != "--ramdisk") && check_elf(Path::new(&args[index])).is_ok()
    };
    let at = (0..args.len()).find(is_kernel).context(
        "no x86_64 ELF file was given\n\
         usage: quarry-xtask runner [OPTIONS] ELF [OPTIONS], with the options of `run` or `test`",
    )?;
    // Cargo runs a test from where it was compiled, and links anything else up out of there.
    let is_test = Path::new(&args[at]).parent().is_some_and(|dir| dir.ends_with("deps"));
    let verb = if is_test { "test" } else { "run" };
    let head = ["quarry-xtask".into(), verb.into(), "--kernel".into(), args[at].clone()];
    Ok([&head, &args[..at], &args[at + 1..]].concat())
}
