//! Choosing the races to try, without knowing how the allocator is designed.
//!
//! A race needs an exact state, such as the last free place in a magazine, which chance would seldom
//! find. Coverage finds it: a call that runs a basic block for the first time has met a new case.
//! So the task's call is each such call of a tour, and the call before it. The rival's calls are
//! repeated until each new case that they meet, and until just before it.

use std::collections::BTreeSet;

use super::schedule::Points;
use super::world::World;
use super::{Call, Explorer, Rival, Role, Verb};
use crate::{locks, meter};

/// The passes over a tour, and how many basic blocks each may run. Our solutions need under a third
/// of that. A much slower design is tried in fewer races, and still gets a prompt answer.
const PASSES: [(Lengths, u64); 4] = [
    (Lengths::One, 100_000_000),
    (Lengths::Longest, 50_000_000),
    (Lengths::Others, 20_000_000),
    (Lengths::Aba, 20_000_000),
];

/// Which lengths of the rival's calls a pass over the tour tries.
#[derive(Clone, Copy, PartialEq)]
enum Lengths {
    /// A single call, which gives the shortest story.
    One,
    /// The length that meets every case, which is enough to find most races.
    Longest,
    Others,
    /// Those that bring an atomic variable back to an earlier value.
    Aba,
}

impl Explorer<'_> {
    /// Tries the tour's races, and ends in a failure if one breaks a rule.
    pub(super) fn search(&self, rivals: &[Rival], points: Points) {
        let world = self.start();
        let mut chosen = BTreeSet::new();
        meter::forget_coverage();
        locks::track_order();
        self.walk(&world, |number, before, call| {
            self.announce(&[before, &[call]].concat(), None);
            let is_new = meter::covers_more(|| world.make_once(call));
            if is_new || call.verb == Verb::Drain {
                chosen.extend([number.saturating_sub(1), number]);
            }
        });
        locks::stop_tracking_order();
        for (lengths, budget) in PASSES {
            // With every access as a point, the verdict is known and only its story is at stake.
            let end = meter::blocks() + if points == Points::All { budget / 5 } else { budget };
            self.walk(&world, |number, before, call| {
                if chosen.contains(&number) && call.cpu() == 0 && meter::blocks() < end {
                    let task = Call { role: Role::Task, ..call };
                    for &rival in rivals {
                        for script in self.scripts(&world, before, task, (rival, lengths)) {
                            self.race(&world, &script, points, None);
                        }
                    }
                }
                world.make_once(call);
            });
        }
    }

    /// Gives `make` the number of each single call of the tour, the script that leads to it, and the
    /// call. Afterwards it undoes them all.
    fn walk(&self, world: &World, mut make: impl FnMut(usize, &[Call], Call)) {
        world.and_undo(|| {
            let (mut before, mut number) = (Vec::new(), 0);
            for &line in &self.tour.calls {
                before.push(line);
                for count in 0..line.count {
                    *before.last_mut().expect("a line was pushed") = Call { count, ..line };
                    let made = &before[..before.len() - usize::from(count == 0)];
                    make(number, made, Call { count: 1, ..line });
                    number += 1;
                }
                *before.last_mut().expect("a line was pushed") = line;
            }
        });
    }

    /// The scripts in which `rival` races with `task`, in the state that `world` is in after `before`.
    fn scripts(
        &self,
        world: &World,
        before: &[Call],
        task: Call,
        (rival, lengths): (Rival, Lengths),
    ) -> Vec<Vec<Call>> {
        if lengths == Lengths::Aba {
            return if rival == Rival::Cpu {
                self.aba_scripts(world, before, task)
            } else {
                Vec::new()
            };
        }
        let with_role =
            |role, calls: &[Call]| Vec::from_iter(calls.iter().map(|&call| Call { role, ..call }));
        let mut scripts = Vec::new();
        for calls in (self.tour.rivals)(task) {
            let counts = if lengths == Lengths::One {
                Vec::from_iter(
                    calls.iter().all(|call| calls.len() == 1 || call.count == 1).then_some(1),
                )
            } else {
                let alone = with_role(Role::Alone { cpu: rival.cpu() }, &calls);
                self.announce(&[before, &alone].concat(), None);
                let mut counts = counts_worth_trying(world, &alone);
                let longest = counts.pop_last();
                if lengths == Lengths::Longest {
                    Vec::from_iter(longest)
                } else {
                    Vec::from_iter(counts)
                }
            };
            let mut script = [before, &[task], &with_role(Role::Rival(rival), &calls)].concat();
            for count in counts {
                script.last_mut().expect("the rival makes a call").count = count;
                scripts.push(script.clone());
            }
        }
        scripts
    }
}

/// How many times to repeat the last of `calls`, up to its own count.
fn counts_worth_trying(world: &World, calls: &[Call]) -> BTreeSet<usize> {
    let (&last, earlier) = calls.split_last().expect("the rival makes a call");
    world.and_undo(|| {
        earlier.iter().for_each(|&call| world.make(call));
        meter::forget_coverage();
        let new_cases = (1..=last.count).filter(|_| meter::covers_more(|| world.make_once(last)));
        new_cases.flat_map(|count| [count - 1, count]).filter(|&count| count > 0).collect()
    })
}
