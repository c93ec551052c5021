//! What every layer stands on.

pub mod file;
pub mod leash;
pub mod process;
pub mod text;

/// Ends a command with a failing status when nothing has gone wrong: a learner has work left.
#[derive(Debug)]
pub struct NotYet(pub String);

impl std::fmt::Display for NotYet {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

/// Prints a progress message in the style of cargo's, on stderr: stdout is for results.
pub fn status(verb: &str, message: impl std::fmt::Display) {
    eprintln!("{verb:>12} {message}");
}
