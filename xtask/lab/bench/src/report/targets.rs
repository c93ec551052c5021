//! What Quarry sets out to reach, and whether this run did.

use std::fmt;

use super::Results;
use crate::arena;
use crate::fill::Pattern;
use crate::peers::Peer;
use crate::workloads::{Workload, crew};

pub struct Target {
    pub name: String,
    pub measured: f64,
    pub bound: Bound,
}

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

impl Target {
    pub fn is_met(&self) -> bool {
        match self.bound {
            Bound::AtLeast(least) => self.measured >= least,
            Bound::AtMost(most) => self.measured <= most,
        }
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(least) => write!(f, ">= {least}"),
            Self::AtMost(most) => write!(f, "<= {most}"),
        }
    }
}

/// The targets that `results` have figures for.
pub fn judge(results: &Results) -> Vec<Target> {
    let mut targets = Vec::new();
    let mut add = |workload: &str, what: &str, measured: Option<f64>, bound| {
        targets.extend(measured.map(|measured| Target {
            name: format!("{workload}: {what}"),
            measured,
            bound,
        }));
    };
    let ours = |workload| results.median_ns(workload, Peer::Quarry.name());
    let lead_over_best =
        |workload| results.best_no_std_peer(workload).map(|peer| results.ratio(peer));
    // How many times as fast as the fastest of `others` Quarry is.
    let lead_over = |workload, others: &[&str]| {
        let times = others.iter().filter_map(|other| results.median_ns(workload, other));
        Some(times.reduce(f64::min)? / ours(workload)?)
    };

    for workload in results.rows().map(|row| row[0].workload) {
        for (what, others) in [
            ("speed against mimalloc", &[Peer::Mimalloc.name()][..]),
            ("speed against talc and rlsf", &[Peer::Talc.name(), Peer::Rlsf.name()]),
        ] {
            add(workload, what, lead_over(workload, others), Bound::AtLeast(1.0));
        }
    }
    for workload in Workload::SMALL_OBJECTS.map(Workload::name) {
        add(
            workload,
            "speed against the best no_std peer",
            lead_over_best(workload),
            Bound::AtLeast(2.0),
        );
    }
    for [one, two] in
        [crew::WORKLOADS, [Workload::KmallocRandom, Workload::TwoThreadsAged].map(Workload::name)]
    {
        let gain = ours(one).zip(ours(two)).map(|(one, two)| one / two);
        add(two, "throughput against one thread", gain, Bound::AtLeast(1.8));
    }
    for workload in arena::WORKLOADS {
        add(workload, "speed against the best peer", lead_over_best(workload), Bound::AtLeast(1.0));
    }
    for (pattern, least) in [(Pattern::Small, 90.0), (Pattern::Mixed, 85.0)] {
        for fill in results.fills.iter().filter(|fill| fill.workload == pattern.name()) {
            if let Some(set_up) = fill.allocator.strip_prefix(Peer::Quarry.name()) {
                let percent = fill.percent.unwrap_or(f64::NAN);
                add(
                    fill.workload,
                    &format!("percent in use{set_up}"),
                    Some(percent),
                    Bound::AtLeast(least),
                );
            }
        }
    }
    for (pattern, least) in [(Pattern::Efficiency, 93.0), (Pattern::TightEfficiency, 80.0)] {
        let row = (pattern.name(), Peer::Quarry.name());
        let fill = results.fills.iter().find(|fill| (fill.workload, fill.allocator) == row);
        add(row.0, "percent in use", fill.and_then(|fill| fill.percent), Bound::AtLeast(least));
    }
    for level in &results.levels {
        let [small, large] = level.instructions;
        add(level.workload, "cost at ten times the size", Some(large / small), Bound::AtMost(1.1));
    }
    for holds in &results.locks {
        // Under one hold in a thousand calls, a ratio would only magnify chance.
        let [few, more, most] = holds.per_thousand.map(|holds| holds.max(1.0));
        let growth = more.max(most) / few;
        add(holds.workload, "lock holds against two CPUs", Some(growth), Bound::AtMost(1.1));
    }
    let grouped = results.fragmentation.as_ref().map(|outcome| outcome.grouped_percent);
    add(crate::fragmentation::NAME, "percent in 2 MiB blocks", grouped, Bound::AtLeast(90.0));
    targets
}
