//! A lab's score, from its steps and from what the grader counted for it and for our solution.

use std::fmt::{self, Display};

use serde_json::{Value, json};

/// The points for passing every step, for costs that grow no faster than ours, and for wasting no
/// more memory than ours.
const STEP_POINTS: f64 = 60.0;
const GROWTH_POINTS: f64 = 30.0;
const WASTE_POINTS: f64 = 10.0;
/// A cost that grows this many times as much as ours loses nothing. A search of a tree is within it.
const TOLERATED_GROWTH: f64 = 1.5;
/// One that grows this many times as much loses every point: it is linear where ours is constant.
const LINEAR_GROWTH: f64 = 10.0;
/// Wasting this much more of the memory than ours loses every point.
const EXCESSIVE_WASTE: f64 = 0.25;

/// What one kind of call costs, in basic blocks.
#[derive(Clone)]
struct Cost {
    call: String,
    /// The smaller size, and what it is a number of. The larger size is ten times it.
    size: (usize, String),
    /// At each size. It is infinite if it was too much to count.
    blocks: [f64; 2],
}

impl Cost {
    fn growth(&self) -> f64 {
        let [small, large] = self.blocks;
        if large.is_finite() { large / small } else { large }
    }

    fn json(&self) -> Value {
        json!({ "blocks": self.blocks, "growth": self.growth() })
    }
}

impl Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [small, large] = self.blocks;
        if large.is_finite() {
            f.pad(&format!("{small:7.0} {large:8.0} {:6.1}x", self.growth()))
        } else {
            f.pad("too slow to count")
        }
    }
}

/// What the grader counted for a lab that passes.
#[derive(Clone)]
pub struct Figures {
    costs: Vec<Cost>,
    wasted_bytes: usize,
    total_bytes: usize,
}

impl Figures {
    /// Reads what the grader printed.
    pub fn read(text: &str) -> Option<Self> {
        let mut costs = Vec::new();
        for line in text.lines() {
            match Vec::from_iter(line.split('\t'))[..] {
                ["cost", call, size, unit, small, large] => costs.push(Cost {
                    call: call.to_owned(),
                    size: (size.parse().ok()?, unit.to_owned()),
                    blocks: [small.parse().ok()?, large.parse().ok()?],
                }),
                ["waste", wasted, total] => {
                    let (wasted_bytes, total_bytes) = (wasted.parse().ok()?, total.parse().ok()?);
                    return Some(Self { costs, wasted_bytes, total_bytes });
                }
                _ => return None,
            }
        }
        None
    }

    fn wasted_share(&self) -> f64 {
        self.wasted_bytes as f64 / self.total_bytes as f64
    }

    fn waste_json(&self) -> Value {
        json!({ "bytes": self.wasted_bytes, "of": self.total_bytes })
    }
}

/// The score of a lab that passes only `passed` of its `steps`.
pub fn unfinished(passed: usize, steps: usize) -> u8 {
    (STEP_POINTS * passed as f64 / steps as f64) as u8
}

/// A lab that passes, beside our solution.
pub struct Comparison<'a> {
    pub yours: &'a Figures,
    pub ours: &'a Figures,
}

impl Comparison<'_> {
    fn costs(&self) -> impl Iterator<Item = (&Cost, &Cost)> {
        self.yours.costs.iter().zip(&self.ours.costs)
    }

    /// The points for growth. The call that compares worst decides them.
    fn growth_points(&self) -> u8 {
        let worst =
            self.costs().map(|(yours, ours)| excess(yours, ours)).fold(TOLERATED_GROWTH, f64::max);
        let lost = (worst / TOLERATED_GROWTH).log(LINEAR_GROWTH / TOLERATED_GROWTH);
        (GROWTH_POINTS * (1.0 - lost.min(1.0))) as u8
    }

    fn waste_points(&self) -> u8 {
        let lost = (self.yours.wasted_share() - self.ours.wasted_share()) / EXCESSIVE_WASTE;
        (WASTE_POINTS * (1.0 - lost.clamp(0.0, 1.0))).round() as u8
    }

    pub fn score(&self) -> u8 {
        STEP_POINTS as u8 + self.growth_points() + self.waste_points()
    }

    pub fn costs_json(&self) -> Value {
        let cost = |(yours, ours): (&Cost, &Cost)| {
            let (size, unit) = &yours.size;
            json!({
                "call": yours.call,
                "sizes": [size, 10 * size],
                "unit": unit,
                "yours": yours.json(),
                "solution": ours.json(),
            })
        };
        self.costs().map(cost).collect()
    }

    pub fn waste_json(&self) -> Value {
        json!({ "yours": self.yours.waste_json(), "solution": self.ours.waste_json() })
    }
}

/// How many times as much `yours` grows as `ours`. A cost that falls counts as constant.
fn excess(yours: &Cost, ours: &Cost) -> f64 {
    yours.growth() / ours.growth().max(1.0)
}

impl Display for Comparison<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "Basic blocks run by one call, at one size and at ten times that size:\n")?;
        writeln!(f, "{:30}{:^24}  {:>18}", "", "yours", "our solution")?;
        let mut last_size = None;
        for (yours, ours) in self.costs() {
            if last_size.replace(&yours.size) != Some(&yours.size) {
                let (size, unit) = &yours.size;
                writeln!(f, "  {size} and {} {unit}", 10 * size)?;
            }
            let remark = if excess(yours, ours) > TOLERATED_GROWTH { "  <-- grows" } else { "" };
            writeln!(f, "    {:26}{yours:>24}  {ours:>24}{remark}", yours.call)?;
        }
        let [yours, ours] = [self.yours, self.ours].map(|figures| {
            format!("{} bytes, {:.1}%", figures.wasted_bytes, 100.0 * figures.wasted_share())
        });
        writeln!(f, "  {:28}{yours:>24}  {ours:>24}\n", "memory wasted")?;
        writeln!(
            f,
            "Score: {} of 100 (steps {STEP_POINTS} of {STEP_POINTS}, growth {} of {GROWTH_POINTS}, \
             waste {} of {WASTE_POINTS})",
            self.score(),
            self.growth_points(),
            self.waste_points()
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn score(large: &str, wasted: usize) -> u8 {
        let figures = |large, wasted| {
            Figures::read(&format!("cost\tfree\t5\tframes\t20\t{large}\nwaste\t{wasted}\t100\n"))
        };
        Comparison { yours: &figures(large, wasted).unwrap(), ours: &figures("20", 10).unwrap() }
            .score()
    }

    #[test]
    fn growth_and_waste_beyond_ours_cost_points() {
        assert_eq!([score("10", 0), score("20", 10), score("30", 10)], [100; 3]);
        assert_eq!([score("31", 10), score("200", 10), score("inf", 10)], [99, 70, 70]);
        assert_eq!([score("20", 20), score("20", 100), score("inf", 100)], [96, 90, 60]);
        assert_eq!([unfinished(0, 6), unfinished(5, 6)], [0, 50]);
    }
}
