//! What every layer stands on.

pub mod cargo;
pub mod child;
pub mod file;
pub mod process;
pub mod text;

use std::fmt::Display;
use std::io::{self, Write};

/// Prints a progress message in the style of cargo's, on stderr: stdout is for results.
pub fn status(verb: &str, message: impl Display) {
    report(format_args!("{verb:>12} {message}"));
}

/// Prints a line on stderr. If that fails, there is nowhere to say so, and the work goes on.
pub fn report(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}
