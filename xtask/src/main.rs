//! Everything a developer does with Quarry, one verb each.
//!
//! `quarry-runner` boots and tests any kernel. This program adds what needs Quarry's checkout:
//!
//! | layer | job |
//! |---|---|
//! | [`verbs`] | the commands |
//! | [`kernel`] | builds the checkout's kernels |
//! | [`setup`] | fetches the tools that only Quarry's own tests need |

// The printing macros panic when a pipe is closed.
#![warn(clippy::print_stdout, clippy::print_stderr)]

mod base;
mod kernel;
mod setup;
mod verbs;

use std::process::ExitCode;

use quarry_runner::guest;
use quarry_runner::verbs::{execute, exit_code};

fn main() -> ExitCode {
    match execute::<verbs::Verb>(std::env::args_os().collect()) {
        Err(error) if error.is::<base::NotYet>() => {
            base::report(format_args!("\n{error}"));
            ExitCode::FAILURE
        }
        result => exit_code(result),
    }
}
