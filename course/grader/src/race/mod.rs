//! Finding races between two CPUs, and between a task and an interrupt handler.
//!
//! A race has two *parties*. The *task* makes one call on CPU 0. Its *rival*, which is CPU 1 or a
//! handler on CPU 0, makes several in the middle of that call. One thread plays both.
//!
//! - [`search`] chooses the allocator's state and the calls of each party, and [`aba`] adds some.
//! - [`schedule`] runs them once for each point at which the rival can start.
//! - [`world`] checks the blocks that they get, and [`history`] checks their accesses for a data race.
//! - [`journal`] undoes each interleaving before the next.
//! - [`story`] explains a failure, after the script has been shrunk and replayed in a new process.

mod aba;
pub mod history;
pub mod journal;
pub mod schedule;
mod search;
mod story;
pub mod world;

use std::cell::Cell;
use std::rc::Rc;

use crate::labs::Times;
use crate::script::{self, below};
use crate::trial::{self, Failure, Pace, require};
use crate::{locks, shared};
use schedule::{Plan, Points};
use story::Story;
use world::{Subject, World};

const DATA_RACE: &str = "data race";
/// The most lines that a script has.
const MAX_LINES: usize = 64;
/// Of the points that a loop reaches again and again, this many are tried at its start.
const EARLY_TURNS: usize = 2;

#[derive(Clone, Copy, PartialEq)]
pub enum Party {
    Task,
    Rival,
}

impl Party {
    pub fn other(self) -> Self {
        if self == Self::Task { Self::Rival } else { Self::Task }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Rival {
    Handler,
    Cpu,
}

impl Rival {
    fn cpu(self) -> usize {
        usize::from(self == Self::Cpu)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// The call is made before or after the race, while nothing else runs.
    Alone {
        cpu: usize,
    },
    Task,
    Rival(Rival),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Alloc,
    /// Frees the oldest block that the party has allocated in this race, or else an older one.
    Free,
    /// Frees the newest block from before the race.
    FreeOlder,
    Resize {
        to: usize,
    },
    Drain,
}

/// One line of a script: a call on blocks of `bytes`, made `count` times.
#[derive(Clone, Copy, PartialEq)]
pub struct Call {
    role: Role,
    pub verb: Verb,
    pub bytes: usize,
    count: usize,
}

impl Call {
    pub const fn on(cpu: usize, verb: Verb, bytes: usize, count: usize) -> Self {
        Self { role: Role::Alone { cpu }, verb, bytes, count }
    }

    fn cpu(self) -> usize {
        match self.role {
            Role::Alone { cpu } => cpu,
            Role::Task => 0,
            Role::Rival(rival) => rival.cpu(),
        }
    }

    fn describe(self, subject: &dyn Subject) -> String {
        let which = if self.verb == Verb::FreeOlder { " of an older block" } else { "" };
        format!("{}{which}{}", subject.describe(self.verb, self.bytes), Times(self.count))
    }
}

impl script::Call for Call {
    fn simpler(self) -> Vec<Self> {
        // A state comes round again with each magazine, so halving alone would miss the first.
        let small = (1..=3).chain((8..=64).step_by(8)).filter(|&count| count < self.count);
        let counts = small.chain(below(self.count, 1).skip(2));
        let mut all = Vec::from_iter(counts.map(|count| Self { count, ..self }));
        if self.role == (Role::Alone { cpu: 1 }) {
            all.push(Self { role: Role::Alone { cpu: 0 }, ..self });
        }
        all
    }

    /// Frees undo allocations, so the two counts can fall together.
    fn simpler_with(self, next: Self) -> Vec<[Self; 2]> {
        let least = self.count.min(next.count);
        let less =
            |left| [self, next].map(|call| Self { count: call.count - (least - left), ..call });
        below(least, 0).map(less).collect()
    }

    fn joined(self, next: Self) -> Option<Self> {
        let count = self.count + next.count;
        (Self { count, ..self } == Self { count, ..next }).then_some(Self { count, ..self })
    }
}

/// A sequence of calls that takes an allocator through its states.
pub struct Tour {
    /// Makes the allocator.
    pub start: Box<dyn Fn() -> Box<dyn Subject>>,
    pub calls: Vec<Call>,
    /// The scripts for a rival to a call. The count of each one's last line is a maximum.
    pub rivals: fn(Call) -> Vec<Vec<Call>>,
}

/// The script that a trial is running, and the point at which its rival starts.
#[derive(Clone, Copy)]
struct Attempt {
    lines: [Option<Call>; MAX_LINES],
    point: Option<usize>,
}

struct Explorer<'a> {
    tour: &'a Tour,
    attempt: &'static Cell<Attempt>,
}

/// Searches `tour` for a failure, and explains it.
pub fn check(tour: &Tour) -> Option<Failure> {
    let attempt = shared::variable(Attempt { lines: [None; MAX_LINES], point: None });
    let explorer = Explorer { tour, attempt };
    let points = Points::Synchronising;
    let failure =
        trial::run(Pace::Patient, || explorer.search(&[Rival::Handler, Rival::Cpu], points))?;
    let script = explorer.last_script();
    // A data race is easier to believe once it is seen to do harm.
    if let (DATA_RACE, Some(&Call { role: Role::Rival(rival), .. })) =
        (&*failure.name, script.last())
        && let Some(harm) = trial::run(Pace::Hasty, || explorer.search(&[rival], Points::All))
        && let Some(told) = explorer.explain(explorer.last_script(), &harm, Points::All)
    {
        return Some(told.caused_by(&failure));
    }
    Some(explorer.explain(script, &failure, points).unwrap_or(failure))
}

impl Explorer<'_> {
    fn start(&self) -> Rc<World> {
        let world = Rc::new(World::new((self.tour.start)()));
        schedule::prepare();
        world
    }

    /// Leaves the grader a note of what is about to run, in case it fails.
    fn announce(&self, script: &[Call], point: Option<usize>) {
        assert!(script.len() <= MAX_LINES);
        let lines = std::array::from_fn(|index| script.get(index).copied());
        self.attempt.set(Attempt { lines, point });
    }

    fn last_script(&self) -> Vec<Call> {
        self.attempt.get().lines.into_iter().flatten().collect()
    }

    /// Shrinks `script`, which ends in `failure`, and tells its story.
    fn explain(&self, script: Vec<Call>, failure: &Failure, points: Points) -> Option<Failure> {
        let fails_alike = |script: &[Call]| {
            let other = trial::run(Pace::Hasty, || self.replay(script, points, None));
            other.is_some_and(|other| other.name == failure.name)
        };
        let short = script::shrink(script.clone(), trial::within_budget(fails_alike));
        self.tell(&short, points).or_else(|| self.tell(&script, points))
    }

    /// Finds the first point at which `script` fails, and runs only that one to tell its story.
    fn tell(&self, script: &[Call], points: Points) -> Option<Failure> {
        self.announce(script, None);
        trial::run(Pace::Hasty, || self.replay(script, points, None))?;
        let point = self.attempt.get().point;
        trial::run(Pace::Telling, || self.replay(script, points, point))
    }

    /// Runs `script` on a new allocator, with the rival starting at `point` or else at each in turn.
    fn replay(&self, script: &[Call], points: Points, point: Option<usize>) {
        let world = self.start();
        locks::track_order();
        let before = script.iter().filter(|call| matches!(call.role, Role::Alone { .. }));
        before.for_each(|&call| world.make(call));
        locks::stop_tracking_order();
        self.race(&world, script, points, point);
    }

    /// Runs the race that ends `script`, if it has one, and leaves `world` as it was.
    ///
    /// With [`Points::All`] a data race is known to exist, and this looks for the harm that it does.
    fn race(&self, world: &Rc<World>, script: &[Call], points: Points, point: Option<usize>) {
        let Some(index) = script.iter().position(|call| call.role == Role::Task) else { return };
        let (task, calls) = (script[index], Rc::<[Call]>::from(&script[index + 1..]));
        let Some(&Call { role: Role::Rival(rival), .. }) = calls.first() else { return };
        let interleave = |start| {
            let (shared_world, calls) = (world.clone(), calls.clone());
            let rivals_calls = move || calls.iter().for_each(|&call| shared_world.make(call));
            schedule::run(Plan { rival, points, start }, || world.make(task), rivals_calls)
        };
        self.announce(script, None);
        let starts = match point {
            Some(point) => vec![point],
            None => points_worth_trying(&world.and_undo(|| interleave(None))),
        };
        if trial::is_telling() {
            trial::call(format_args!("(the interleaving below)"));
            let world = world.clone();
            trial::draw_with(move |_| tell_interleaving(&world, rival));
        }
        for start in starts {
            self.announce(script, Some(start));
            world.and_undo(|| {
                interleave(Some(start));
                if points == Points::Synchronising {
                    require_no_data_race(rival);
                }
                world.subject.afterwards(task.bytes).into_iter().for_each(|call| world.make(call));
                world.require_intact();
                world.subject.require_sound();
            });
        }
    }
}

/// The numbers of the points to try, given the path to each: all but the middle turns of a loop.
fn points_worth_trying(paths: &[u64]) -> Vec<usize> {
    let is_worth_trying = |&number: &usize| {
        let earlier = paths[..number].iter().filter(|&&path| path == paths[number]);
        earlier.take(EARLY_TURNS).count() < EARLY_TURNS
            || !paths[number + 1..].contains(&paths[number])
    };
    (0..paths.len()).filter(is_worth_trying).collect()
}

fn require_no_data_race(rival: Rival) {
    let race = schedule::with_history(|history| history::data_race(&history.events, rival));
    let (who, advice) = match rival {
        Rival::Handler => (
            "A task and an interrupt handler",
            "Use a CPU's value only inside `with`, locked data only while its guard exists, and a \
             block only until it is freed.",
        ),
        Rival::Cpu => (
            "Two CPUs",
            "Both must hold the same lock, or pass it on with `Release` and `Acquire`. Masking \
             interrupts does not stop another CPU.",
        ),
    };
    require!(
        race.is_none(),
        "data race",
        0..0,
        "{who} can use the same memory at the same time, and one of them writes to it.\n{advice}"
    );
}

/// Adds the latest interleaving to the failure. There is no picture of the memory, so this returns
/// an empty one.
fn tell_interleaving(world: &World, rival: Rival) -> String {
    schedule::with_history(|history| {
        let story = Story::new(history, &*world.subject, rival);
        trial::interleaving(format_args!(
            "The shortest interleaving found that shows it:\n\n{}{}",
            story.columns(),
            story.race_in_full()
        ));
    });
    String::new()
}
