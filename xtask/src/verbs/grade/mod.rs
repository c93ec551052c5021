//! `cargo xtask grade`: checks the labs of the course. `course/grader` does the judging.

mod boot;
mod json;
mod judge;
mod lab;
mod score;
mod work;

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::base::{NotYet, file};
use crate::kernel::checkout::Checkout;
use lab::{Lab, Step};
use work::{Whose, Work};

/// The grader's name for code that is still the skeleton's.
const NOT_WRITTEN: &str = "not written";
const LAST_STEP: &str = "Now boot on it: cargo xtask grade kernel";

/// Check your allocators in course/work: what passes, what is next, and why it fails.
#[derive(clap::Args)]
pub struct Args {
    /// One lab, by name or number: arena, frames, buddy, slab, magazine or kmalloc. Or `kernel`,
    /// which boots Quarry on them
    #[arg(value_parser = parse_subject)]
    lab: Option<Subject>,
    /// Show one more hint for the step that fails
    #[arg(long)]
    hint: bool,
    /// Check our solutions instead
    #[arg(long)]
    solutions: bool,
    /// Check the files in this folder instead, and write nothing to it
    #[arg(long, value_name = "FOLDER", conflicts_with = "solutions")]
    dir: Option<PathBuf>,
    /// Print one line of JSON, with the steps and the score of each lab
    #[arg(long, conflicts_with = "hint")]
    json: bool,
}

#[derive(Clone, Copy)]
enum Subject {
    Lab(Lab),
    Kernel,
}

fn parse_subject(word: &str) -> Result<Subject, String> {
    if word == "kernel" {
        return Ok(Subject::Kernel);
    }
    let word = word.trim_end_matches(".rs").to_lowercase();
    let is_meant = |lab: &Lab| {
        let (number, name) = (lab.number(), lab.name());
        [format!("{number}"), format!("{number}-{name}"), format!("{name}s"), name].contains(&word)
    };
    let names = || Lab::ALL.map(Lab::name).join(", ");
    Lab::ALL
        .into_iter()
        .find(is_meant)
        .map(Subject::Lab)
        .ok_or_else(|| format!("the labs are {}, and then kernel", names()))
}

pub fn command(args: &Args) -> Result<()> {
    let is_kernel = matches!(args.lab, Some(Subject::Kernel));
    ensure!(!(args.json && is_kernel), "`grade kernel` has no score, so it has no `--json`");
    let checkout = Checkout::find()?;
    let whose = match &args.dir {
        Some(dir) => Whose::Folder(dir),
        None if args.solutions => Whose::Solutions,
        None => Whose::Learner,
    };
    let mut work = Work::open(&checkout, &whose)?;
    let out = &mut io::stdout();
    let lab = match args.lab {
        None if args.json => return as_json(&checkout, &mut work, &Lab::ALL),
        Some(Subject::Lab(lab)) if args.json => return as_json(&checkout, &mut work, &[lab]),
        None => return all(args, &checkout, &mut work),
        Some(Subject::Kernel) => return boot::command(&checkout, &mut work),
        Some(Subject::Lab(lab)) => lab,
    };
    work.grade_and_score(lab)?;
    report(args, &checkout, &work, lab)?;
    ensure!(work.passes(lab), NotYet(format!("Lab {} does not pass yet.", lab.number())));
    match Lab::ALL.get(lab.number()) {
        Some(next) => writeln!(out, "\nLab {} is done. Next: {}", lab.number(), next.page())?,
        None => writeln!(out, "\nLab {} is done. {LAST_STEP}", lab.number())?,
    }
    Ok(())
}

fn as_json(checkout: &Checkout, work: &mut Work, labs: &[Lab]) -> Result<()> {
    labs.iter().try_for_each(|&lab| work.grade_and_score(lab))?;
    json::print(checkout, work, labs)?;
    require_all_pass(work, labs)
}

fn require_all_pass(work: &Work, labs: &[Lab]) -> Result<()> {
    let (passing, all) = (labs.iter().filter(|&&lab| work.passes(lab)).count(), labs.len());
    ensure!(passing == all, NotYet(format!("{passing} of {all} labs pass so far.")));
    Ok(())
}

/// A line for each lab, and a report on the one that is being worked on.
fn all(args: &Args, checkout: &Checkout, work: &mut Work) -> Result<()> {
    let out = &mut io::stdout();
    for lab in Lab::ALL {
        work.grade_and_score(lab)?;
        let (verdict, steps) = (work.verdict(lab), lab.steps(checkout.root())?.len());
        let state = match verdict.failure() {
            None => "done",
            Some(failure) if failure.name != NOT_WRITTEN => &failure.name,
            Some(_) if work.edited(lab).is_some() => "under way",
            Some(_) => "not started",
        };
        let line = format!(
            "{} {:9} {} of {steps} steps  {state:14}",
            lab.number(),
            lab.name(),
            verdict.passed
        );
        let on = if lab.needs().is_empty() { "" } else { "  on " };
        let (score, whose) = (work.score(lab), work.whose(lab.needs()));
        writeln!(out, "{line}  score {score:3}{on}{whose}")?;
    }
    let failing = Vec::from_iter(Lab::ALL.into_iter().filter(|&lab| !work.passes(lab)));
    let latest = Lab::ALL.into_iter().rev().max_by_key(|&lab| work.edited(lab));
    if let Some(&lab) = failing.iter().find(|&&lab| Some(lab) >= latest).or(failing.first()) {
        writeln!(out)?;
        report(args, checkout, work, lab)?;
    }
    require_all_pass(work, &Lab::ALL)?;
    Ok(writeln!(out, "\nEvery lab passes. {LAST_STEP}")?)
}

/// A line for each step, and then the score or why the first step that fails does.
fn report(args: &Args, checkout: &Checkout, work: &Work, lab: Lab) -> Result<()> {
    let (out, verdict) = (&mut io::stdout(), work.verdict(lab));
    let on = if lab.needs().is_empty() { "" } else { ", on " };
    writeln!(out, "Lab {}: {}{on}{}", lab.number(), work.shown(lab), work.whose(lab.needs()))?;
    let steps = lab.steps(checkout.root())?;
    if let Some(failure) = verdict.failure().filter(|failure| failure.name == judge::COMPILE_ERROR)
    {
        return Ok(write!(out, "\nNo step ran: {}\n\n{}", failure.name, failure.explanation)?);
    }
    for (index, step) in steps.iter().enumerate() {
        let mark = match verdict.failure() {
            _ if index < verdict.passed => "ok",
            Some(failure) if index == verdict.passed && failure.name == NOT_WRITTEN => "next",
            Some(_) if index == verdict.passed => "FAIL",
            _ => "",
        };
        writeln!(out, "  {mark:4}  {}. {}", index + 1, step.title)?;
    }
    if let Some(comparison) = work.comparison(lab) {
        write!(out, "\n{comparison}")?;
    }
    let reached = work.reached(lab);
    let (Some(failure), number) = (verdict.failure(), verdict.passed + 1) else { return Ok(()) };
    write!(out, "\nStep {number}: {}\n{}", failure.name, failure.explanation)?;
    // Code for a later step can break an earlier one, and then the later one's hints are the help.
    let mut wanted = number;
    if reached >= number {
        write!(
            out,
            "\nThis step has passed before, so look first at what you have changed since."
        )?;
        wanted = if reached < steps.len() { reached + 1 } else { number };
    }
    match steps.get(wanted - 1).filter(|_| args.hint) {
        Some(step) => hint(checkout, wanted, step, lab),
        None => {
            let (page, name) = (lab.page(), lab.name());
            Ok(writeln!(
                out,
                "\nSee step {wanted} of {page}. For a hint: cargo xtask grade {name} --hint"
            )?)
        }
    }
}

/// Shows the hints that have been given for `step`, and one more.
fn hint(checkout: &Checkout, number: usize, step: &Step, lab: Lab) -> Result<()> {
    let (out, file) = (
        &mut io::stdout(),
        checkout.target_dir("course").join(format!("hints-{}-{number}", lab.name())),
    );
    let given = fs::read_to_string(&file).ok().and_then(|text| text.parse::<usize>().ok());
    let (count, all) = (given.map_or(1, |given| given.saturating_add(1)), step.hints.len());
    file::write(&file, count.to_string())?;
    for (index, hint) in step.hints.iter().take(count).enumerate() {
        writeln!(out, "\nHint {} of {all} for step {number}: {hint}", index + 1)?;
    }
    if count > all {
        writeln!(
            out,
            "\nThat is all of them. Our solution is course/solutions/{}.",
            lab.file_name()
        )?;
    }
    Ok(())
}
