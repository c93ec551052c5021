//! The command `quarry-xtask`, with the verbs that apply to any kernel.

use std::process::ExitCode;

use quarry_runner::verbs::{self, Verb};

fn main() -> ExitCode {
    verbs::exit_code(verbs::execute::<Verb>(std::env::args_os().collect()))
}
