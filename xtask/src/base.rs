//! The runner's lowest layer, and the error that `grade` ends with.

use std::fmt::Display;

pub use quarry_runner::base::*;

/// Ends a command with a failing status when nothing has gone wrong: a learner has work left.
#[derive(Debug)]
pub struct NotYet(pub String);

impl Display for NotYet {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}
