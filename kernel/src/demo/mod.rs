//! What shows the kernel at work. The rest builds without it: turn off the feature `demo`.

pub mod bugs;
pub(crate) mod screen;
pub mod shell;
pub mod stress;

use core::fmt;

use arrayvec::ArrayString;

use crate::base::text;

/// Why a command, or a deliberate bug, failed.
#[derive(Clone, Copy, Debug)]
pub struct Error {
    message: ArrayString<116>,
    show_usage: bool,
    is_shown: bool,
}

impl Error {
    /// The command was understood, but did not succeed.
    pub fn new(message: impl fmt::Display) -> Self {
        Self { message: text::truncated(message), show_usage: false, is_shown: false }
    }

    /// The arguments were wrong.
    pub fn usage(message: impl fmt::Display) -> Self {
        Self { show_usage: true, ..Self::new(message) }
    }

    /// What went wrong.
    pub fn message(&self) -> &str {
        &self.message
    }
}
