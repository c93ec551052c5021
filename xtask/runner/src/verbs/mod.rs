//! The commands. Results go to stdout and progress to stderr.

pub mod cargo;
pub mod image;
pub mod run;
pub mod runner;
mod settings;
pub mod setup;
pub mod symbolize;
pub mod test;

use std::ffi::OsString;
use std::io;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::Parser;

use crate::base::report;
use crate::kernel::KernelArgs;
use crate::kernel::project::Project;

/// A program's commands. A project that builds its own kernel can have more than [`Verb`].
pub trait Commands: Parser {
    /// The kernel options of a `run` or `test` that takes settings from the kernel's `Cargo.toml`.
    fn kernel_with_settings(&self) -> Option<&KernelArgs>;

    /// Carries out the command. `words` is the command line as it was given.
    fn execute(self, words: &[OsString]) -> Result<()>;
}

/// Boots and tests any kernel in QEMU. Tools that are missing are set up on first use.
#[derive(Parser)]
#[command(name = "quarry-xtask", version, args_override_self = true)]
pub enum Verb {
    Run(run::Args),
    Test(test::Args),
    Image(image::Args),
    Symbolize(symbolize::Args),
    /// Run cargo with a toolchain that has the kernel's target: `quarry-xtask cargo test`
    Cargo(cargo::Args),
    Runner(runner::Args),
    Setup(setup::Args),
}

impl Commands for Verb {
    fn kernel_with_settings(&self) -> Option<&KernelArgs> {
        match self {
            Self::Run(args) => Some(&args.kernel),
            Self::Test(args) => Some(&args.kernel),
            _ => None,
        }
    }

    fn execute(self, words: &[OsString]) -> Result<()> {
        match self {
            Self::Run(args) => {
                run::command(&args, None, || args.kernel.resolve(args.guest.firmware))
            }
            Self::Test(args) => test::command(&args, words),
            Self::Image(args) => {
                image::command(&args, &args.named_kernel()?, "target/images".as_ref())
            }
            Self::Symbolize(args) => {
                symbolize::command(&args, || args.kernel.clone().context("pass --kernel ELF"))
            }
            Self::Cargo(args) => cargo::command(&args, |toolchain, _| toolchain.users_cargo()),
            Self::Runner(args) => execute::<Self>(runner::translate(&args)?),
            Self::Setup(args) => setup::command(&args),
        }
    }
}

/// Prints the error of a command that failed.
pub fn exit_code(result: Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    // A reader such as `head` that has seen enough is not worth a message.
    let is_unread = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    if !error.downcast_ref().is_some_and(is_unread) {
        report(format_args!("error: {error:#}"));
    }
    ExitCode::FAILURE
}

/// Carries out a command line.
pub fn execute<C: Commands>(words: Vec<OsString>) -> Result<()> {
    let mut all = words.clone();
    let verb = with_settings::<C>(&mut all).or_else(|error| {
        let usage = error.downcast_ref::<clap::Error>();
        // The results of an earlier run must not pass for those of this one.
        if let Some((_, file)) = test::find_junit(&all)
            && words.get(1).is_some_and(|verb| verb == "test")
            && usage.is_none_or(clap::Error::use_stderr)
        {
            test::refuse(file.as_ref(), &words, &error)?;
        }
        usage.map_or(Ok(()), |usage| usage.exit()).and(Err(error))
    });
    verb?.execute(&words)
}

/// Parses `words`, having added the options that the kernel has in its `Cargo.toml`.
fn with_settings<C: Commands>(words: &mut Vec<OsString>) -> Result<C> {
    let verb = C::try_parse_from(&*words)?;
    let Some(project) = verb.kernel_with_settings().and_then(|kernel| Project::of(kernel.file()))
    else {
        return Ok(verb);
    };
    let name = words[1].to_string_lossy().into_owned();
    let mut all = words[..2].to_vec();
    for (metadata, dir) in project.metadata()? {
        all.extend(settings::options(&metadata, &name, &dir)?.into_iter().map(OsString::from));
    }
    let checked = C::try_parse_from(&all);
    words.splice(..2, all);
    if let Err(error) = checked {
        let error = error.to_string();
        let cause = error.lines().next().unwrap_or_default().trim_start_matches("error: ");
        bail!("the metadata in {} does not suit `{name}`: {cause}", project.manifest.display());
    }
    Ok(C::try_parse_from(&*words)?)
}
