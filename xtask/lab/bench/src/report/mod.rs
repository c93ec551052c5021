//! The figures of one run, as text, JSON or a chart.

mod chart;

use quarry_lab::output::{JSON_VERSION, Table};
use serde_json::{Value, json};

pub use chart::svg;

use crate::level::Level;
use crate::locks::{self, Holds};
use crate::peers::Peer;
use crate::timing::Timing;
use crate::{exclusion, fill, fragmentation};

#[derive(Default)]
pub struct Results {
    pub timings: Vec<Timing>,
    pub fills: Vec<Fill>,
    pub levels: Vec<Level>,
    pub locks: Vec<Holds>,
    pub fragmentation: Option<fragmentation::Outcome>,
}

/// The share of one heap in use at its first failure, unless it ran out of time.
pub struct Fill {
    pub workload: &'static str,
    pub allocator: &'static str,
    pub percent: Option<f64>,
}

impl Fill {
    pub fn new(pattern: fill::Pattern, allocator: &'static str, bytes: Option<usize>) -> Self {
        let percent = bytes.map(|bytes| 100.0 * bytes as f64 / pattern.heap_bytes() as f64);
        Self { workload: pattern.name(), allocator, percent }
    }
}

impl Results {
    fn rows(&self) -> impl Iterator<Item = &[Timing]> {
        self.timings.chunk_by(|one, next| one.workload == next.workload)
    }

    fn median_ns(&self, workload: &str, allocator: &str) -> Option<f64> {
        let mut timings = self.timings.iter();
        Some(
            timings
                .find(|timing| (timing.workload, timing.allocator) == (workload, allocator))?
                .median_ns,
        )
    }

    /// How many times as long as Quarry's `timing` is.
    fn ratio(&self, timing: &Timing) -> f64 {
        self.median_ns(timing.workload, Peer::Quarry.name())
            .map_or(f64::NAN, |ours| timing.median_ns / ours)
    }

    /// The fastest of the other crates that run without an operating system.
    fn best_no_std_peer(&self, workload: &str) -> Option<&Timing> {
        let is_peer = |timing: &&Timing| {
            ![Peer::Quarry.name(), Peer::Mimalloc.name()].contains(&timing.allocator)
        };
        let peers =
            self.timings.iter().filter(|timing| timing.workload == workload).filter(is_peer);
        peers.min_by(|one, other| one.median_ns.total_cmp(&other.median_ns))
    }

    pub fn text(&self) -> String {
        let mut times = Table::new(&["<workload", "<allocator", "median ns", "spread", "x quarry"]);
        for (place, timing) in self.rows().flat_map(|row| row.iter().enumerate()) {
            times.row(&[
                &if place == 0 { timing.workload } else { "" },
                &timing.allocator,
                &format!("{:.2}", timing.median_ns),
                &format!("{:.0}%", 100.0 * timing.spread_ns / timing.median_ns),
                &format!("{:.2}", self.ratio(timing)),
            ]);
        }
        let mut fills = Table::new(&["<full heap", "<allocator", "in use at first failure"]);
        for fill in &self.fills {
            let too_slow = || format!("not full after {:?}", fill::TIME_LIMIT);
            fills.row(&[
                &fill.workload,
                &fill.allocator,
                &fill.percent.map_or_else(too_slow, |share| format!("{share:.1}%")),
            ]);
        }
        let mut levels =
            Table::new(&["<instructions per pair", "live", "cost", "10x live", "cost"]);
        for level in &self.levels {
            let [small, large] = level.instructions.map(|count| format!("{count:.1}"));
            levels.row(&[&level.workload, &level.live, &small, &(10 * level.live), &large]);
        }
        let [few, more, most] = locks::CPU_COUNTS.map(|cpus| format!("{cpus} CPUs"));
        let mut holds = Table::new(&["<lock holds per 1,000 calls", &few, &more, &most]);
        for row in &self.locks {
            let [few, more, most] = row.per_thousand.map(|holds| format!("{holds:.2}"));
            holds.row(&[&row.workload, &few, &more, &most]);
        }
        let mut grouping = Table::new(&["<fragmentation", "free memory in 2 MiB blocks"]);
        if let Some(outcome) = &self.fragmentation {
            grouping.row(&[&"grouping on", &format!("{:.1}%", outcome.grouped_percent)]);
            grouping.row(&[&"grouping off", &format!("{:.1}%", outcome.ungrouped_percent)]);
        }
        let note = if self.timings.is_empty() {
            String::new()
        } else {
            format!("\n{}\n", exclusion::NOTE)
        };
        format!("{times}{note}{fills}{levels}{holds}{grouping}")
    }

    pub fn json(&self) -> Value {
        let mut all = json!({ "version": JSON_VERSION });
        for timing in &self.timings {
            all["timings"][timing.workload][timing.allocator] = json!({
                "median_ns": timing.median_ns,
                "spread_ns": timing.spread_ns,
                "samples": timing.samples,
                "ratio": self.ratio(timing),
            });
        }
        for fill in &self.fills {
            all["percent_in_use"][fill.workload][fill.allocator] = json!(fill.percent);
        }
        for level in &self.levels {
            all["levels"][level.workload] = json!({ "live": [level.live, 10 * level.live], "instructions": level.instructions });
        }
        for row in &self.locks {
            all["lock_holds"][row.workload] =
                json!({ "cpus": locks::CPU_COUNTS, "per_thousand": row.per_thousand });
        }
        if let Some(outcome) = &self.fragmentation {
            all["fragmentation"] = json!({ "grouped_percent": outcome.grouped_percent, "ungrouped_percent": outcome.ungrouped_percent });
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn results() -> Results {
        let timing = |(workload, allocator, median_ns)| Timing {
            workload,
            allocator,
            median_ns,
            spread_ns: 1.0,
            samples: 9,
        };
        let timings = [
            ("kmalloc-random", "quarry", 10.0),
            ("kmalloc-random", "mimalloc", 8.0),
            ("kmalloc-random", "talc", 40.0),
            ("kmalloc-random", "rlsf", 25.0),
        ];
        let fills = vec![Fill { workload: "fill-small", allocator: "quarry", percent: None }];
        Results { timings: timings.map(timing).into(), fills, ..Results::default() }
    }

    #[test]
    fn each_time_is_also_given_as_a_multiple_of_quarrys() {
        let (json, text) = (results().json(), results().text());
        let ratio = |allocator| json["timings"]["kmalloc-random"][allocator]["ratio"].as_f64();
        assert_eq!(["quarry", "mimalloc", "talc"].map(ratio), [1.0, 0.8, 4.0].map(Some));
        assert!(text.lines().any(|line| line.contains("mimalloc") && line.ends_with("0.80")));
        assert!(json["percent_in_use"]["fill-small"]["quarry"].is_null());
        assert!(text.contains("not full after"), "{text}");
    }

    #[test]
    fn the_chart_shows_the_best_peer_and_scales_to_the_slowest_shown() {
        let svg = svg(&results());
        assert!(svg.contains(">25.0 rlsf<") && !svg.contains("talc"), "{svg}");
        assert!(svg.contains(r#"width="400.0""#) && svg.contains(r#"width="160.0""#), "{svg}");
    }
}
