//! `quarry-xtask runner`: serving as cargo's `runner` for any kernel.
//!
//! Cargo calls `quarry-xtask runner [OPTIONS] ELF [ARGUMENTS]`. That is `run` or `test` with
//! the words in another order, so we put them back in order and parse them again.

use std::env;
use std::ffi::OsString;
use std::path::Path;

use anyhow::{Result, bail};

use super::test::{coverage, is_test_program};
use crate::kernel::check_elf;

/// Names the file for `--junit`. Cargo gives the words after its `--` to rustdoc too, which refuses
/// that option, so a crate with doctests needs another way.
pub const JUNIT_VARIABLE: &str = "QUARRY_JUNIT";

/// Serve as the `runner` of any kernel in its .cargo/config.toml
///
/// A test program is handled as by `test --kernel ELF`, and any other as by `run --kernel ELF`.
/// `test --help` and `run --help` list the options. They can also be kept in Cargo.toml, under
/// [package.metadata.quarry] or [package.metadata.bootimage].
#[derive(clap::Args)]
#[command(override_usage = "quarry-xtask runner [OPTIONS] ELF [OPTIONS]", verbatim_doc_comment)]
pub struct Args {
    /// The kernel, and options before or after it
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    args: Vec<OsString>,
}

/// The `run` or `test` command line that `args` stand for.
pub fn translate(Args { args }: &Args) -> Result<Vec<OsString>> {
    let is_kernel = |&index: &usize| {
        (index == 0 || args[index - 1] != "--ramdisk") && check_elf(Path::new(&args[index])).is_ok()
    };
    let Some(at) = (0..args.len()).find(is_kernel) else {
        bail!("no ELF file was given; see `quarry-xtask runner --help`");
    };
    let mut words = vec![OsString::from("quarry-xtask")];
    if is_test_program(Path::new(&args[at])) {
        words.extend(["test", "--one-of-many"].map(OsString::from));
        words.extend(
            env::var_os(JUNIT_VARIABLE).into_iter().flat_map(|file| ["--junit".into(), file]),
        );
        let coverage = env::var_os(coverage::VARIABLE);
        words.extend(coverage.into_iter().flat_map(|file| ["--coverage".into(), file]));
    } else {
        words.push("run".into());
    }
    words.extend(["--kernel".into(), args[at].clone()]);
    Ok([words, with_qemu_args(&args[..at])?, with_qemu_args(&args[at + 1..])?].concat())
}

/// Turns words such as `-s -S` into `--qemu-args`, since bootimage gives its arguments to QEMU.
///
/// QEMU's words start at an option with one dash that is not libtest's, and end before the next
/// with two.
fn with_qemu_args(words: &[OsString]) -> Result<Vec<OsString>> {
    let mut translated = Vec::<OsString>::new();
    let mut is_qemus = false;
    for (at, word) in words.iter().enumerate() {
        let text = word.to_string_lossy();
        let is_value =
            at > 0 && ["--qemu-args", "--cmdline"].iter().any(|name| words[at - 1] == *name);
        let is_ours =
            text.starts_with("--") || ["-q", "-h", "-Z", "-Zunstable-options"].contains(&&*text);
        is_qemus = !is_ours && !is_value && (is_qemus || text.starts_with('-'));
        translated.push(match is_qemus {
            true => format!("--qemu-args={}", shlex::try_quote(&text)?).into(),
            false => word.clone(),
        });
    }
    Ok(translated)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_with_one_dash_are_qemus() {
        let words = ["heap", "-q", "-s", "-name", "my os", "--cmdline", "-v", "pages"];
        let translated = with_qemu_args(&words.map(OsString::from)).unwrap();
        assert_eq!(
            translated.join("|".as_ref()),
            "heap|-q|--qemu-args=-s|--qemu-args=-name|--qemu-args='my os'|--cmdline|-v|pages"
        );
    }
}
