//! Judges a lab by what its calls return and what happens to memory, never by how it is written.
//!
//! `cargo xtask grade` compiles a lab's file with its *plug*, from `../plugs`, into a program that
//! links this library. The library is built once, so an edit costs only a small compilation. The
//! compiler adds calls to `probe`, which show the grader each basic block and each memory access.
//!
//! Most steps of a lab are a family of *scripts*: seeded random lists of calls, shortest first, and
//! then some with extreme values. A script runs in a process of its own, so that nothing that it does
//! can take the grader down. The first one to fail is shrunk, and then run once more to tell its
//! story. The steps about interrupts and other CPUs are in `race`, and the score's figures in `costs`.

mod costs;
mod cpus;
pub mod labs;
mod ledger;
mod locks;
mod memory;
mod meter;
mod picture;
mod place;
mod probe;
mod race;
mod script;
mod shared;
mod trial;

/// For the plugs, which like the labs have no standard library.
pub use std::boxed::Box;
use std::{env, thread};

use fastrand::Rng;

use script::Call;
use trial::{Failure, Pace};

/// How many random scripts a step has.
const SCRIPTS: usize = 24;

/// What the grader knows about one lab.
trait Lab: Sync {
    type Call: Call;
    const STEPS: usize;

    /// A script of about `len` calls for `step`, which counts from 1.
    fn script(step: usize, rng: &mut Rng, len: usize) -> Vec<Self::Call>;

    /// The scripts with large or odd values that follow the random ones.
    fn extremes(_step: usize, _rng: &mut Rng) -> Vec<Vec<Self::Call>> {
        Vec::new()
    }

    /// Makes the calls, and ends in [`trial::fail`] if a rule is broken. Shrinking makes all sorts
    /// of scripts, so it leaves out any call that is illegal or needs a later step.
    fn run(&self, step: usize, script: &[Self::Call]);

    /// If `step` is about races, the tours to search for them. It then has no scripts.
    fn tours(&self, _step: usize) -> Option<Vec<race::Tour>> {
        None
    }

    fn measures(&self) -> costs::Measures;
}

/// Prints how many steps pass and how many there are. If one fails, the next line names the failure
/// and the rest explain it. Otherwise the rest are from [`costs::measure`].
///
/// With the argument `measure`, the steps are taken to pass.
fn grade<L: Lab>(lab: L) {
    // The plug has run by now. Without this check, every race would pass.
    assert!(meter::blocks() > 0, "this compiler did not instrument the lab");
    let steps = if env::args().any(|word| word == "measure") { 0 } else { L::STEPS };
    let judge = || {
        trial::prepare();
        let outcome = match (1..=steps).find_map(|step| Some((step, check(&lab, step)?))) {
            Some(failed) => Err(failed),
            None => costs::measure(&lab.measures()).map_err(|failure| (L::STEPS, *failure)),
        };
        match outcome {
            Ok(figures) => print!("{0} {0}\n{figures}", L::STEPS),
            Err((step, failure)) => {
                print!("{} {}\n{}\n{failure}", step - 1, L::STEPS, failure.name)
            }
        }
    };
    // On a thread, the stack has a known size whatever the user's limits are.
    let thread = thread::Builder::new().stack_size(trial::STACK_BYTES);
    thread::scope(|scope| drop(thread.spawn_scoped(scope, judge).expect("a thread")));
}

/// The first failure of `step`, explained.
fn check<L: Lab>(lab: &L, step: usize) -> Option<Failure> {
    if let Some(tours) = lab.tours(step) {
        return tours.iter().find_map(race::check);
    }
    let mut rng = Rng::with_seed(step as u64);
    let random =
        (0..SCRIPTS).map(|index| L::script(step, &mut rng, 1 + index + index.pow(3) / 100));
    let scripts = [random.collect(), L::extremes(step, &mut rng)];
    scripts.into_iter().flatten().find_map(|script| {
        let failure = trial::run(Pace::Patient, || lab.run(step, &script))?;
        Some(explain(lab, step, script, failure))
    })
}

fn explain<L: Lab>(lab: &L, step: usize, script: Vec<L::Call>, failure: Failure) -> Failure {
    if failure.name == trial::NOT_WRITTEN {
        return failure;
    }
    let fails_alike = |pace, script: &[L::Call]| {
        trial::run(pace, || lab.run(step, script)).filter(|other| other.name == failure.name)
    };
    let fails = trial::within_budget(|script| fails_alike(Pace::Hasty, script).is_some());
    let short = script::shrink(script.clone(), fails);
    // In its haste, shrinking may have taken a slow call for a hang.
    let told = fails_alike(Pace::Telling, &short).or_else(|| fails_alike(Pace::Telling, &script));
    told.unwrap_or(failure)
}
