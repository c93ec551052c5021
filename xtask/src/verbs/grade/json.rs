//! `grade --json`. course/README.md describes the keys.

use std::io::{self, Write};

use anyhow::Result;
use serde_json::{Value, json};

use super::lab::Lab;
use super::work::Work;
use crate::kernel::checkout::Checkout;

/// Prints one object for `labs`, which have been graded.
pub fn print(checkout: &Checkout, work: &Work, labs: &[Lab]) -> Result<()> {
    let entries = labs.iter().map(|&lab| entry(checkout, work, lab)).collect::<Result<Vec<_>>>()?;
    let total = labs.iter().map(|&lab| usize::from(work.score(lab))).sum::<usize>();
    let folder = work.dir().display().to_string();
    let object = json!({ "folder": folder, "labs": entries, "score": total / labs.len() });
    Ok(writeln!(io::stdout(), "{object}")?)
}

fn entry(checkout: &Checkout, work: &Work, lab: Lab) -> Result<Value> {
    let (verdict, comparison) = (work.verdict(lab), work.comparison(lab));
    let steps = lab.steps(checkout.root())?.into_iter().zip(1..).map(|(step, number)| {
        json!({ "number": number, "title": step.title, "passed": number <= verdict.passed })
    });
    let failure = verdict.failure().map(|failure| {
        json!({ "step": verdict.passed + 1, "name": failure.name, "explanation": failure.explanation })
    });
    Ok(json!({
        "number": lab.number(),
        "name": lab.name(),
        "passed": work.passes(lab),
        "score": work.score(lab),
        "steps": Value::from_iter(steps),
        "failure": failure,
        "costs": comparison.as_ref().map(|comparison| comparison.costs_json()),
        "waste": comparison.as_ref().map(|comparison| comparison.waste_json()),
    }))
}
