//! The commands. Results go to stdout and progress to stderr.

mod bench;
mod forward;
mod grade;
mod image;
mod run;
mod runner;
mod settings;
mod setup;
mod symbolize;
mod test;
mod view;

use std::ffi::OsString;

use anyhow::{Result, bail};
use clap::Parser;

use crate::kernel::checkout::Checkout;
use crate::kernel::project::Project;

/// Builds, boots, tests and measures Quarry. Tools that are missing are set up on first use.
#[derive(Parser)]
#[command(name = "quarry-xtask", bin_name = "cargo xtask", version, args_override_self = true)]
enum Verb {
    Run(run::Args),
    Test(test::Args),
    #[command(subcommand)]
    Bench(bench::Target),
    /// Show what the page allocator makes of the memory map in a Linux boot log
    Memmap(forward::Args),
    /// Run a Linux kmem trace or slabinfo dump through the allocators
    Replay(forward::Args),
    View(view::Args),
    Grade(grade::Args),
    Image(image::Args),
    Symbolize(symbolize::Args),
    /// Run cargo with the kernel's toolchain and target:
    /// `cargo xtask cargo clippy -p quarry-kernel`
    Cargo(forward::Args),
    Runner(runner::Args),
    Setup(setup::Args),
}

/// Carries out a command line.
pub fn execute(words: Vec<OsString>) -> Result<()> {
    let mut all = words.clone();
    let verb = with_settings(&mut all).or_else(|error| {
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
    match verb? {
        Verb::Run(args) => run::command(args),
        Verb::Test(args) => test::command(&args, &words),
        Verb::Bench(target) => bench::command(target),
        Verb::Memmap(args) => forward::lab("memmap", &args),
        Verb::Replay(args) => forward::lab("replay", &args),
        Verb::View(args) => view::command(args),
        Verb::Grade(args) => grade::command(&args),
        Verb::Image(args) => image::command(args),
        Verb::Symbolize(args) => symbolize::command(args),
        Verb::Cargo(args) => forward::cargo(&args),
        Verb::Runner(args) => execute(runner::translate(&args)?),
        Verb::Setup(args) => setup::command(&args),
    }
}

/// Parses `words`, having added the options that somebody else's kernel has in its `Cargo.toml`.
fn with_settings(words: &mut Vec<OsString>) -> Result<Verb> {
    let verb = Verb::try_parse_from(&*words)?;
    let (name, file) = match &verb {
        Verb::Run(args) => ("run", args.kernel.foreign()),
        Verb::Test(args) => ("test", args.kernel.foreign()),
        _ => return Ok(verb),
    };
    let Some(project) = Project::of(file).filter(|_| file.is_some() || Checkout::find().is_err())
    else {
        return Ok(verb);
    };
    let mut all = words[..2].to_vec();
    for (metadata, dir) in project.metadata()? {
        all.extend(settings::options(&metadata, name, &dir)?.into_iter().map(OsString::from));
    }
    let checked = Verb::try_parse_from(&all);
    words.splice(..2, all);
    if let Err(error) = checked {
        let error = error.to_string();
        let cause = error.lines().next().unwrap_or_default().trim_start_matches("error: ");
        bail!("the metadata in {} does not suit `{name}`: {cause}", project.manifest.display());
    }
    Ok(Verb::try_parse_from(&*words)?)
}
