//! Following each object between its slab's free list, the magazines and the depots.
//!
//! All of those are stacks, so an event that gives only a count still says which objects moved.

use std::collections::HashMap;

use quarry_trace::Event;

use super::dump::{Refill, Step};
use super::state::{Key, Magazine, Pending, Place, Row, State};

/// One-byte objects have a free list for each group of this many slots, headed by its first.
const BYTE_GROUP: u64 = 256;

/// Who takes a step. A task can move to another CPU between two steps, and a handler cannot.
#[derive(PartialEq, Eq, Hash)]
enum Context {
    Task(u64),
    HandlerOn(u64),
}

/// What earlier steps say about the meaning of later ones.
#[derive(Default)]
pub struct Objects {
    /// Each CPU's latest event. A CPU masks interrupts from a miss in its magazines until it has been
    /// to the depot, so the miss says which magazine is exchanged there.
    latest: HashMap<u64, Event>,
    /// The objects that a grace period last released, by cache and context.
    released: HashMap<(String, Context), Vec<u64>>,
}

/// The magazines of one cache.
struct Magazines<'a> {
    state: &'a mut State,
    cache: &'a str,
}

impl Magazines<'_> {
    /// Puts `magazine` at `place`, and returns the one that was there.
    fn replace(&mut self, place: Place, magazine: Option<Magazine>) -> Option<Magazine> {
        let key = Key::Magazine(self.cache.to_owned(), place);
        let old = match self.state.get(&key) {
            Some(Row::Magazine(old)) => Some(old.clone()),
            _ => None,
        };
        self.state.set(key, magazine.map(Row::Magazine));
        old
    }

    fn take(&mut self, place: Place) -> Option<Magazine> {
        self.replace(place, None)
    }

    /// Calls `edit` with the objects of the magazine at `place`, if there is one.
    fn edit<R>(&mut self, place: Place, edit: impl FnOnce(&mut Vec<u64>) -> R) -> Option<R> {
        let mut magazine = self.take(place)?;
        let result = edit(&mut magazine.rounds);
        self.replace(place, Some(magazine));
        Some(result)
    }

    /// Makes `magazine` the loaded or the remote one, and returns the magazine that the CPU gives up
    /// for it. The one that was loaded becomes the previous one.
    fn load(&mut self, place: Place, magazine: Option<Magazine>) -> Option<Magazine> {
        let old = self.replace(place, magazine);
        match place {
            Place::Loaded(cpu) => self.replace(Place::Previous(cpu), old),
            _ => old,
        }
    }

    fn pop_from_depot(&mut self, node: u64) -> Option<Magazine> {
        let height = self.state.depot_height(self.cache, node).checked_sub(1)?;
        self.take(Place::Depot { node, height })
    }

    /// Returns whether there was a `magazine` to push, with that many `rounds`.
    fn push_to_depot(&mut self, node: u64, magazine: Option<Magazine>, rounds: u64) -> bool {
        let agrees = has_rounds(&magazine, rounds);
        self.state.push_to_depot(self.cache, node, magazine);
        agrees
    }

    /// Hands the first magazine that `cpu` still has to a depot.
    fn unload(&mut self, cpu: u64, node: u64, rounds: u64) -> bool {
        let mut places = [Place::Loaded, Place::Previous, Place::Remote].into_iter();
        let magazine = places.find_map(|place| self.take(place(cpu)));
        self.push_to_depot(node, magazine, rounds)
    }

    /// Marks the objects of `magazine` as on their way to their slabs.
    fn empty_into_slabs(&mut self, magazine: Option<Magazine>) {
        self.state.set_pending(&magazine.unwrap_or_default().rounds, Some(Pending::Returning));
    }
}

fn has_rounds(magazine: &Option<Magazine>, rounds: u64) -> bool {
    magazine.as_ref().is_some_and(|magazine| magazine.rounds.len() as u64 == rounds)
}

impl Objects {
    /// Applies `step`. Returns whether the magazines held what the step says that they did.
    pub fn apply(&mut self, state: &mut State, step: &Step) -> bool {
        let (cpu, latest) = (step.cpu, self.latest.insert(step.cpu, step.event));
        let (loaded, previous) = (Place::Loaded(cpu), Place::Previous(cpu));
        let remote = Place::Remote(cpu);
        let context =
            if step.task == 0 { Context::HandlerOn(cpu) } else { Context::Task(step.task) };
        let mut magazines = Magazines { state, cache: &step.cache };
        let place = match step.event {
            Event::RemotePop { .. } | Event::RemotePush { .. } => remote,
            Event::LoadEmpty { is_remote: 1, .. } => remote,
            Event::DepotTake { .. } if matches!(latest, Some(Event::RemoteEmpty { .. })) => remote,
            _ => loaded,
        };
        match step.event {
            Event::Pop { object, rounds, .. } | Event::RemotePop { object, rounds, .. } => {
                let popped = magazines.edit(place, |objects| (objects.pop(), objects.len() as u64));
                popped == Some((Some(object), rounds))
            }
            Event::Push { object, rounds, .. } | Event::RemotePush { object, rounds, .. } => {
                magazines.state.set_pending(&[object], None);
                let push = |objects: &mut Vec<u64>| {
                    objects.push(object);
                    objects.len() as u64
                };
                magazines.edit(place, push) == Some(rounds)
            }
            Event::Swap { .. } => {
                let other = magazines.take(previous);
                magazines.load(loaded, other);
                true
            }
            Event::Share { rounds, .. } => {
                let pop = |objects: &mut Vec<u64>| {
                    Vec::from_iter((0..rounds).map_while(|_| objects.pop()))
                };
                let moved = magazines.edit(previous, pop).unwrap_or_default();
                magazines.edit(loaded, |objects| objects.extend(moved)).is_some()
            }
            // The magazine that is given up still has its objects if no depot would take it.
            Event::LoadEmpty { capacity, .. } => {
                let full = magazines.load(place, Some(Magazine { capacity, rounds: Vec::new() }));
                magazines.empty_into_slabs(full);
                true
            }
            Event::DepotTake { node, rounds, .. } => {
                let full = magazines.pop_from_depot(node);
                let agrees = has_rounds(&full, rounds);
                magazines.load(place, full);
                agrees
            }
            Event::DepotGive { node, rounds, .. } => {
                let full = match latest {
                    Some(Event::MagazineFull { .. }) => magazines.take(previous),
                    Some(Event::RemoteFull { .. }) => magazines.take(remote),
                    // Without a miss, it is a full magazine of objects whose grace period is over.
                    _ => self.released.remove(&(step.cache.clone(), context)).map(|objects| {
                        magazines.state.set_pending(&objects, None);
                        Magazine { capacity: rounds, rounds: objects }
                    }),
                };
                magazines.push_to_depot(node, full, rounds)
            }
            Event::Unload { cpu, node, rounds, .. } => magazines.unload(cpu, node, rounds),
            Event::UnloadEmpty { cpu, .. } => magazines.unload(cpu, 0, 0),
            Event::DepotTrim { node, rounds, .. } => {
                let full = magazines.pop_from_depot(node);
                let agrees = has_rounds(&full, rounds);
                magazines.empty_into_slabs(full);
                agrees
            }
            Event::GraceOver { objects, .. } => {
                state.set_pending(&step.objects, Some(Pending::Released));
                self.released.insert((step.cache.clone(), context), step.objects.clone());
                step.objects.len() as u64 == objects
            }
            _ => apply_to_slots(state, step, latest),
        }
    }
}

/// Applies a step that changes no magazine, except by refilling it.
fn apply_to_slots(state: &mut State, step: &Step, latest: Option<Event>) -> bool {
    match step.event {
        Event::Defer { object, .. } | Event::DeferLoose { object, .. } => {
            state.set_pending(&[object], Some(Pending::Deferred));
        }
        Event::ObjectMoved { old, .. } | Event::ObjectDropped { old, .. } => {
            state.set_pending(&[old], Some(Pending::Isolated));
        }
        Event::NewMagazine { .. } => refill(state, step, Vec::new()),
        Event::NewSlab { frame, objects, .. } => {
            state.set(Key::Slots(frame), step.layout.map(|layout| new_slots(layout, objects)));
        }
        Event::SlabReleased { frame, .. } => state.set(Key::Slots(frame), None),
        Event::SlabGive { frame, .. } => give_to_slab(state, frame, &step.objects),
        Event::SlabTake { frame, objects, .. } => {
            let taken = take_from_slab(state, frame, objects);
            let agrees = taken.len() as u64 == objects;
            match latest {
                Some(Event::Evacuate { .. }) => state.set_pending(&taken, Some(Pending::Isolated)),
                _ => refill(state, step, taken),
            }
            return agrees;
        }
        _ => {}
    }
    true
}

/// Adds `objects` to the magazine that `step` refills, if it is part of a refill.
fn refill(state: &mut State, step: &Step, objects: Vec<u64>) {
    let Some(Refill { cache, place, capacity }) = &step.refill else { return };
    let mut magazines = Magazines { state, cache };
    let mut rounds = magazines.take(*place).unwrap_or_default().rounds;
    // The first object that a refill takes ends up on top.
    rounds.splice(..0, objects.into_iter().rev());
    magazines.replace(*place, Some(Magazine { capacity: *capacity, rounds }));
}

fn give_to_slab(state: &mut State, frame: u64, given: &[u64]) {
    state.set_pending(given, None);
    let key = Key::Slots(frame);
    let Some(Row::Slots { first, stride, mut list, unused }) = state.get(&key).cloned() else {
        return;
    };
    let index = |address: &u64| address.checked_sub(first)?.checked_div(stride);
    list.splice(0..0, given.iter().rev().filter_map(index));
    if stride == 1 {
        list.sort_by_key(|index| index / BYTE_GROUP);
    }
    state.set(key, Some(Row::Slots { first, stride, list, unused }));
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
