//! Following each object between its slab's free list, the magazines and the depot.
//!
//! All of those are stacks, so an event that gives only a count still says which objects moved.

use std::collections::{HashMap, HashSet};

use quarry_trace::Event;

use super::dump::Step;
use super::state::{DEFERRED, Key, Magazine, Place, Row, State};

/// One-byte objects have a free list for each group of this many slots, headed by its first.
const BYTE_GROUP: u64 = 256;

/// A task can move to another CPU between two steps, and a handler cannot.
#[derive(PartialEq, Eq, Hash)]
enum Doer {
    Task(u64),
    HandlerOn(u64),
}

#[derive(Default)]
pub struct Objects {
    /// The magazine that each CPU is emptying into the slabs.
    emptying: HashMap<u64, Key>,
    /// What a grace period last released, for each cache and whoever asked.
    released: HashMap<(String, Doer), Vec<u64>>,
    /// The slab that is about to give up its free objects, so that it can be emptied.
    evacuated: Option<u64>,
    /// The CPUs whose present miss is about their remote magazine.
    missing_remotely: HashSet<u64>,
}

fn take(state: &mut State, key: &Key) -> Option<Magazine> {
    let Some(Row::Rounds(magazine)) = state.get(key).cloned() else { return None };
    state.set(key.clone(), None);
    Some(magazine)
}

fn set_aside(state: &mut State, objects: &[u64], why: Option<&'static str>) {
    objects.iter().for_each(|&it| state.set(Key::Aside(it), why.map(|why| Row::Aside { why })));
}

fn put(state: &mut State, key: &Key, magazine: Option<Magazine>) {
    state.set(key.clone(), magazine.map(Row::Rounds));
}

/// Takes the top magazine of a depot.
fn withdraw(state: &mut State, cache: &str, node: u64) -> Option<Magazine> {
    let height = state.depot_height(cache, node).checked_sub(1)?;
    take(state, &Key::Rounds(cache.to_owned(), Place::Depot { node, height }))
}

/// Moves the first magazine that `cpu` still has to a depot.
fn unload(state: &mut State, cache: &str, cpu: u64, node: u64) {
    let mut places = [Place::Loaded, Place::Previous, Place::Remote].into_iter();
    let magazine = places.find_map(|place| take(state, &Key::Rounds(cache.to_owned(), place(cpu))));
    state.deposit(cache, node, magazine);
}

impl Objects {
    /// Applies a cache's `step`, which comes between the `earlier` and the `later` ones.
    pub fn apply(&mut self, state: &mut State, earlier: &[Step], step: &Step, later: &[Step]) {
        let previous = earlier.iter().rfind(|other| other.cpu == step.cpu).map(|it| it.event);
        let mut later = later.iter().filter(|other| other.cpu == step.cpu);
        let doer = if step.task == 0 { Doer::HandlerOn(step.cpu) } else { Doer::Task(step.task) };
        match step.event {
            Event::Defer { object, .. } | Event::DeferLoose { object, .. } => {
                set_aside(state, &[object], Some(DEFERRED));
            }
            // It is for deferred objects, and is not one of the CPU's pair.
            Event::NewMagazine { .. }
                if later
                    .clone()
                    .find(|it| it.cache == step.cache)
                    .is_some_and(|it| matches!(it.event, Event::Defer { .. })) => {}
            Event::GraceOver { .. } => {
                set_aside(state, &step.objects, Some("released"));
                self.released.insert((step.cache.clone(), doer), step.objects.clone());
            }
            // A magazine that reaches the depot when none was full comes from a grace period.
            Event::DepotGive { rounds: capacity, node, .. }
                if !matches!(
                    previous,
                    Some(Event::MagazineFull { .. } | Event::RemoteFull { .. })
                ) =>
            {
                if let Some(rounds) = self.released.remove(&(step.cache.clone(), doer)) {
                    set_aside(state, &rounds, None);
                    state.deposit(&step.cache, node, Some(Magazine { capacity, rounds }));
                }
            }
            Event::Evacuate { frame, .. } => self.evacuated = Some(frame),
            Event::ObjectMoved { old, .. } | Event::ObjectDropped { old, .. } => {
                set_aside(state, &[old], Some("pinned"));
            }
            Event::NewSlab { frame, objects, .. } => {
                state.set(Key::Slots(frame), step.layout.map(|layout| new_slots(layout, objects)));
            }
            Event::SlabReleased { frame, .. } => state.set(Key::Slots(frame), None),
            Event::SlabGive { frame, .. } => self.give_to_slab(state, frame, &step.objects),
            Event::SlabTake { frame, objects, .. } => {
                let objects = take_from_slab(state, frame, objects);
                if self.evacuated.take_if(|slab| *slab == frame).is_some() {
                    return set_aside(state, &objects, Some("pinned"));
                }
                // They are a refill if a pop follows, from a magazine that lacks them.
                let next = later.find(|other| !matches!(other.event, Event::SlabTake { .. }));
                let (place, rounds) = match next.map(|next| next.event) {
                    Some(Event::Pop { rounds, .. }) => (Place::Loaded(step.cpu), rounds),
                    Some(Event::RemotePop { rounds, .. }) => (Place::Remote(step.cpu), rounds),
                    _ => return,
                };
                let key = Key::Rounds(next.map(|pop| pop.cache.clone()).unwrap_or_default(), place);
                let mut refilled = take(state, &key).unwrap_or_default();
                if refilled.rounds.len() as u64 <= rounds {
                    refilled.rounds.extend(objects);
                }
                put(state, &key, Some(refilled));
            }
            Event::Unload { cpu, node, .. } => unload(state, &step.cache, cpu, node),
            Event::UnloadEmpty { cpu, .. } => unload(state, &step.cache, cpu, 0),
            Event::DepotTrim { node, .. } => {
                let magazine = withdraw(state, &step.cache, node);
                self.start_emptying(state, step, magazine);
            }
            Event::RemoteEmpty { .. } | Event::RemoteFull { .. } => {
                self.missing_remotely.insert(step.cpu);
            }
            Event::MagazineEmpty { .. } | Event::MagazineFull { .. } => {
                self.missing_remotely.remove(&step.cpu);
            }
            _ => self.apply_to_cpu(state, step),
        }
    }

    /// Applies a step that may change the magazines of the CPU that took it.
    fn apply_to_cpu(&mut self, state: &mut State, step: &Step) {
        let is_remote = match step.event {
            Event::RemotePop { .. } | Event::RemotePush { .. } => true,
            Event::NewMagazine { .. } | Event::DepotTake { .. } | Event::DepotGive { .. } => {
                self.missing_remotely.contains(&step.cpu)
            }
            _ => false,
        };
        let key = |place| Key::Rounds(step.cache.clone(), place);
        let active_key = key(if is_remote { Place::Remote } else { Place::Loaded }(step.cpu));
        let previous_key = key(Place::Previous(step.cpu));
        let (mut active, mut previous) = (take(state, &active_key), take(state, &previous_key));
        let has_objects = active.as_ref().is_some_and(|it| !it.rounds.is_empty());
        let loads_an_empty_one = match step.event {
            Event::NewMagazine { .. } => true,
            Event::Push { rounds, .. } | Event::RemotePush { rounds, .. } => {
                active.is_none() || rounds == 1 && has_objects
            }
            _ => false,
        };
        if loads_an_empty_one {
            // If the full magazine is still there, no depot would take it.
            if has_objects {
                let full =
                    if is_remote { active } else { std::mem::replace(&mut previous, active) };
                self.start_emptying(state, step, full);
            }
            let capacity = match state.get(&Key::Cache(step.cache.clone())) {
                Some(&Row::Cache { rounds, .. }) => rounds,
                _ => 0,
            };
            active = Some(Magazine { capacity, rounds: Vec::new() });
        }
        match step.event {
            Event::Pop { object, .. } | Event::RemotePop { object, .. } => {
                active.get_or_insert_default().rounds.retain(|&round| round != object);
            }
            Event::Push { object, .. } | Event::RemotePush { object, .. } => {
                active.get_or_insert_default().rounds.push(object);
                set_aside(state, &[object], None);
            }
            Event::Swap { .. } => (active, previous) = (previous, active),
            Event::Share { rounds, .. } => {
                let moved = (0..rounds).map_while(|_| previous.as_mut()?.rounds.pop());
                active.get_or_insert_default().rounds.extend(moved);
            }
            Event::DepotTake { node, .. } => {
                let empty = std::mem::replace(&mut active, withdraw(state, &step.cache, node));
                previous = if is_remote { previous } else { empty };
            }
            Event::DepotGive { node, .. } => {
                let full = if is_remote { active.take() } else { previous.take() };
                state.deposit(&step.cache, node, full);
            }
            _ => {}
        }
        put(state, &active_key, active);
        put(state, &previous_key, previous);
    }

    fn start_emptying(&mut self, state: &mut State, step: &Step, magazine: Option<Magazine>) {
        let key = Key::Rounds(step.cache.clone(), Place::Emptying(step.cpu));
        if let Some(earlier) = self.emptying.insert(step.cpu, key.clone()) {
            state.set(earlier, None);
        }
        put(state, &key, magazine);
    }

    fn give_to_slab(&self, state: &mut State, frame: u64, given: &[u64]) {
        let key = Key::Slots(frame);
        let Some(Row::Slots { first, stride, mut list, unused }) = state.get(&key).cloned() else {
            return;
        };
        let index = |address: &u64| address.checked_sub(first)?.checked_div(stride);
        set_aside(state, given, None);
        list.splice(0..0, given.iter().rev().filter_map(index));
        if stride == 1 {
            list.sort_by_key(|index| index / BYTE_GROUP);
        }
        // The task may have moved to another CPU since it began.
        for key in self.emptying.values() {
            let Some(mut magazine) = take(state, key) else { continue };
            magazine.rounds.retain(|round| !given.contains(round));
            put(state, key, Some(magazine).filter(|it| !it.rounds.is_empty()));
        }
        state.set(key, Some(Row::Slots { first, stride, list, unused }));
    }
}

/// The slots of a new slab of `objects`, given its first object and its stride.
fn new_slots((first, stride): (u64, u64), objects: u64) -> Row {
    if stride > 1 {
        return Row::Slots { first, stride, list: Vec::new(), unused: objects };
    }
    let list = (0..).filter(|index| index % BYTE_GROUP != 0).take(objects as usize);
    Row::Slots { first, stride, list: list.collect(), unused: 0 }
}

/// The free list gives its objects first, and then those that were never used, from the lowest.
fn take_from_slab(state: &mut State, frame: u64, count: u64) -> Vec<u64> {
    let (Some(Row::Slots { first, stride, mut list, unused }), Some(&Row::Slab { objects, .. })) =
        (state.get(&Key::Slots(frame)).cloned(), state.get(&Key::Slab(frame)))
    else {
        return Vec::new();
    };
    let listed = list.len().min(count as usize);
    let fresh = unused.min(count - listed as u64);
    let indices =
        list.drain(..listed).chain((objects.saturating_sub(unused)..).take(fresh as usize));
    let taken = indices.map(|index| first + index * stride).collect();
    state.set(Key::Slots(frame), Some(Row::Slots { first, stride, list, unused: unused - fresh }));
    taken
}

/// `state` without what events do not settle, which is how much room each magazine has.
pub fn settled(state: &State) -> State {
    let mut settled = state.clone();
    for (key, row) in state.rows() {
        if let Row::Rounds(Magazine { rounds, .. }) = row {
            put(&mut settled, key, Some(Magazine { capacity: 0, rounds: rounds.clone() }));
        }
    }
    settled
}
