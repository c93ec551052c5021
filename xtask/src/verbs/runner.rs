//! `quarry-xtask runner`: serving as cargo's `runner` for any kernel.
//!
//! Cargo calls `quarry-xtask runner [OPTIONS] ELF [ARGUMENTS]`. That is `run` or `test` with
//! the words in another order, so we put them back in order and parse them again.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Result, bail};

use crate::kernel::check_elf;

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
    let verb: &[&str] =
        if is_test(Path::new(&args[at])) { &["test", "--one-of-many"] } else { &["run"] };
    let head = ["quarry-xtask"].iter().chain(verb).chain(&["--kernel"]).map(OsString::from);
    Ok(head.chain([&args[at..=at], &args[..at], &args[at + 1..]].concat()).collect())
}

/// Cargo runs a test under the name that it was compiled to, which ends in a hash.
fn is_test(elf: &Path) -> bool {
    let folder = elf.parent().and_then(Path::file_name).unwrap_or_default().to_string_lossy();
    let name = elf.file_name().unwrap_or_default().to_string_lossy();
    let is_hash = |end: &str| end.len() == 16 && end.bytes().all(|byte| byte.is_ascii_hexdigit());
    folder == "deps"
        || folder.starts_with("rustdoctest")
        || name.rsplit('-').next().is_some_and(is_hash)
}
