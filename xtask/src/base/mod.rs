//! What every layer stands on.

pub mod leash;
pub mod process;
pub mod text;

/// Prints a progress message in the style of cargo's, on stderr: stdout is for results.
pub fn status(verb: &str, message: impl std::fmt::Display) {
    eprintln!("{verb:>12} {message}");
}
