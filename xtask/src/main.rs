//! Everything a developer does with Quarry, one verb each.
//!
//! Each folder is a layer, and imports only from those below it:
//!
//! | layer | job |
//! |---|---|
//! | [`verbs`] | the commands |
//! | [`guest`] | starts QEMU and listens to it |
//! | [`kernel`] | builds a kernel, or takes somebody else's |
//! | [`setup`] | finds, fetches and builds the tools |
//! | [`base`] | progress messages, child processes, files and text |

// The printing macros panic when a pipe is closed.
#![warn(clippy::print_stdout, clippy::print_stderr)]

mod base;
mod guest;
mod kernel;
mod setup;
mod verbs;

use std::io;
use std::process::ExitCode;

fn main() -> ExitCode {
    let Err(error) = verbs::execute(std::env::args_os().collect()) else {
        return ExitCode::SUCCESS;
    };
    // A reader such as `head` that has seen enough is not worth a message.
    let is_unread = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    if error.is::<base::NotYet>() {
        base::report(format_args!("\n{error}"));
    } else if !error.downcast_ref().is_some_and(is_unread) {
        base::report(format_args!("error: {error:#}"));
    }
    ExitCode::FAILURE
}
