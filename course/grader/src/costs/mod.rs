//! Measuring a lab that passes: what its calls cost at two sizes, and how much memory it wastes.
//!
//! A cost is a count of basic blocks. `cargo xtask grade` measures our solution in the same way, and
//! makes a score of the comparison.

pub mod workloads;

use std::cell::{Cell, RefCell};
use std::fmt::Write;

use crate::meter::{self, learner};
use crate::shared;
use crate::trial::{self, Failure, Pace};

/// How many times larger the second size of a workload is.
const SCALE: usize = 10;
/// A workload stops after this many blocks. A cost that it has not counted by then is infinite.
const BUDGET: u64 = 100_000_000;
/// The most kinds of call that one workload measures.
const MAX_CALLS: usize = 4;

/// Calls that are measured together.
pub struct Workload {
    /// The names of the calls, in the order in which `run` measures them.
    pub calls: &'static [&'static str],
    /// The smaller size, and what it is a number of.
    pub size: (usize, &'static str),
    pub run: Box<RunAtSize>,
}

type RunAtSize = dyn Fn(usize, &Tally);

/// How many bytes of some memory held nothing that was asked for.
#[derive(Clone, Copy)]
pub struct Waste {
    pub bytes: usize,
    pub of: usize,
}

/// How a lab is measured.
pub struct Measures {
    pub workloads: Vec<Workload>,
    pub waste: Box<dyn Fn() -> Waste>,
}

thread_local! {
    /// The blocks that an earlier lab has run on behalf of this one.
    static BELOW: Cell<u64> = const { Cell::new(0) };
}

/// Runs the code of an earlier lab, whose cost is not this lab's.
pub fn uncounted<R>(code: impl FnOnce() -> R) -> R {
    let start = meter::blocks();
    let result = code();
    BELOW.set(BELOW.get() + meter::blocks() - start);
    result
}

/// Collects the costs of a workload's calls.
pub struct Tally {
    samples: RefCell<Vec<u64>>,
    results: &'static Cell<[f64; MAX_CALLS]>,
    finished: Cell<usize>,
}

impl Tally {
    /// Makes a call of the learner's, and notes its cost.
    fn count<R>(&self, call: impl FnOnce() -> R) -> R {
        if meter::blocks() > BUDGET {
            trial::pass();
        }
        let own_blocks = || meter::blocks() - BELOW.get();
        let start = own_blocks();
        let result = learner(call);
        self.samples.borrow_mut().push(own_blocks() - start);
        result
    }

    /// Makes the mean of the noted costs the next result.
    fn mean(&self) {
        let samples = self.samples.take();
        self.finish(samples.iter().sum::<u64>() as f64 / samples.len() as f64);
    }

    /// Makes their median the next result.
    fn median(&self) {
        let mut samples = self.samples.take();
        samples.sort_unstable();
        self.finish(samples[samples.len() / 2] as f64);
    }

    fn finish(&self, cost: f64) {
        let mut results = self.results.get();
        results[self.finished.replace(self.finished.get() + 1)] = cost;
        self.results.set(results);
    }
}

/// A line for the cost of each call, and one for the waste, with tabs between their fields.
pub fn measure(measures: &Measures) -> Result<String, Box<Failure>> {
    let mut lines = String::new();
    let results = shared::variable([0.0; MAX_CALLS]);
    for Workload { calls, size: (size, unit), run } in &measures.workloads {
        let at_size = |size| {
            results.set([f64::INFINITY; MAX_CALLS]);
            let tally = Tally { samples: RefCell::default(), results, finished: 0.into() };
            let failure = trial::run(Pace::Patient, || run(size, &tally));
            let during = format!("It happened while costs were being counted, with {size} {unit}.");
            failure
                .map_or_else(|| Ok(results.get()), |failure| Err(Box::new(failure.noting(&during))))
        };
        let (small, large) = (at_size(*size)?, at_size(size * SCALE)?);
        for ((call, small), large) in calls.iter().zip(small).zip(large) {
            _ = writeln!(lines, "cost\t{call}\t{size}\t{unit}\t{small}\t{large}");
        }
    }
    let waste = shared::variable(Waste { bytes: 0, of: 0 });
    if let Some(failure) = trial::run(Pace::Patient, || waste.set((measures.waste)())) {
        return Err(failure.noting("It happened while wasted memory was being counted.").into());
    }
    Ok(lines + &format!("waste\t{}\t{}\n", waste.get().bytes, waste.get().of))
}
