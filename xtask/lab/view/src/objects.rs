//! Following each object between its slab's free list, the magazines and the depot.
//!
//! All of those are stacks, so an event that gives only a count still says which objects moved.

use std::collections::HashMap;

use super::dump::Event;
use super::state::{Branch, DEFERRED, Key, Magazine, Place, Row, State};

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

/// Takes the depot's top magazine.
fn withdraw(state: &mut State, cache: &Branch) -> Option<Magazine> {
    let places = state.magazines(cache).map(|(place, _)| place);
    let top = places.filter(|place| matches!(place, Place::Depot(_))).last()?;
    take(state, &Key::Rounds(cache.clone(), top))
}

impl Objects {
    /// Applies a cache's `event`. `later` are the events after it.
    pub fn apply(&mut self, state: &mut State, kind: &str, event: &Event, later: &[Event]) {
        let mut later = later.iter().filter(|other| other.cpu == event.cpu);
        let [first, second, _] = event.numbers;
        let doer =
            if event.task == 0 { Doer::HandlerOn(event.cpu) } else { Doer::Task(event.task) };
        match kind {
            "defer" | "defer-loose" => set_aside(state, &[second], Some(DEFERRED)),
            // It is for deferred objects, and is not one of the CPU's pair.
            "new-magazine"
                if later
                    .clone()
                    .find(|it| it.subject == event.subject)
                    .is_some_and(|it| it.kind == "cache.defer") => {}
            "grace-over" => {
                set_aside(state, &event.details, Some("released"));
                self.released.insert((event.subject.clone(), doer), event.details.clone());
            }
            "depot-release" => {
                if let Some(rounds) = self.released.remove(&(event.subject.clone(), doer)) {
                    set_aside(state, &rounds, None);
                    state.deposit(&event.branch(), Some(Magazine { capacity: first, rounds }));
                }
            }
            "evacuate" => self.evacuated = Some(first),
            "moved" | "dropped" => set_aside(state, &[first], Some("pinned")),
            "new-slab" | "slab-give" | "slab-released" => self.apply_to_slab(state, kind, event),
            "slab-take" => {
                let objects = take_from_slab(state, event);
                if self.evacuated.take_if(|slab| *slab == first).is_some() {
                    return set_aside(state, &objects, Some("pinned"));
                }
                // They are a refill if a pop follows, from a magazine that lacks them.
                let next = later.find(|other| other.kind != "cache.slab-take");
                if let Some(pop) = next.filter(|next| next.kind == "cache.pop") {
                    let key = Key::Rounds(pop.branch(), Place::Loaded(event.cpu));
                    let mut loaded = take(state, &key).unwrap_or_default();
                    if loaded.rounds.len() as u64 <= pop.numbers[0] {
                        loaded.rounds.extend(objects);
                    }
                    put(state, &key, Some(loaded));
                }
            }
            _ => self.apply_to_pair(state, kind, event),
        }
    }

    fn apply_to_pair(&mut self, state: &mut State, kind: &str, event: &Event) {
        let (cache, [count, object, _]) = (&event.branch(), event.numbers);
        let keys =
            [Place::Loaded, Place::Previous].map(|at| Key::Rounds(cache.clone(), at(event.cpu)));
        let [mut loaded, mut previous] = keys.each_ref().map(|key| take(state, key));
        let holds = |magazine: &Option<Magazine>| magazine.as_ref().map_or(0, |it| it.rounds.len());
        match kind {
            "pop" => loaded.get_or_insert_default().rounds.retain(|&round| round != object),
            "push" | "new-magazine" => {
                let is_new = kind == "new-magazine";
                if is_new || loaded.is_none() || count == 1 && holds(&loaded) > 0 {
                    // If the previous magazine is still there, the depot had no room for it.
                    if holds(&loaded) > 0 {
                        self.start_emptying(state, event, previous);
                        previous = loaded;
                    }
                    let capacity = match state.get(&Key::Cache(cache.0.clone())) {
                        Some(&Row::Cache { rounds, .. }) => rounds,
                        _ => 0,
                    };
                    loaded = Some(Magazine { capacity, rounds: Vec::new() });
                }
                loaded.get_or_insert_default().rounds.extend((!is_new).then_some(object));
                set_aside(state, &[object], None);
            }
            "swap" => (loaded, previous) = (previous, loaded),
            "share" => {
                let moved = (0..count).map_while(|_| previous.as_mut()?.rounds.pop());
                loaded.get_or_insert_default().rounds.extend(moved);
            }
            "depot-take" => (loaded, previous) = (withdraw(state, cache), loaded),
            "depot-give" => state.deposit(cache, previous.take()),
            "unload" | "unload-empty" => {
                state.deposit(cache, loaded.take().or_else(|| previous.take()))
            }
            "depot-trim" => {
                let magazine = withdraw(state, cache);
                self.start_emptying(state, event, magazine);
            }
            _ => {}
        }
        put(state, &keys[0], loaded);
        put(state, &keys[1], previous);
    }

    fn start_emptying(&mut self, state: &mut State, event: &Event, magazine: Option<Magazine>) {
        let key = Key::Rounds(event.branch(), Place::Emptying(event.cpu));
        if let Some(earlier) = self.emptying.insert(event.cpu, key.clone()) {
            state.set(earlier, None);
        }
        put(state, &key, magazine);
    }

    fn apply_to_slab(&mut self, state: &mut State, kind: &str, event: &Event) {
        let (key, objects) = (Key::Slots(event.numbers[0]), event.numbers[1]);
        let row = match (kind, state.get(&key).cloned(), &event.details[..]) {
            ("new-slab", _, &[first, 1]) => {
                let list = (0..).filter(|index| index % BYTE_GROUP != 0).take(objects as usize);
                Some(Row::Slots { first, stride: 1, list: list.collect(), unused: 0 })
            }
            ("new-slab", _, &[first, stride]) => {
                Some(Row::Slots { first, stride, list: Vec::new(), unused: objects })
            }
            ("slab-give", Some(Row::Slots { first, stride, mut list, unused }), given) => {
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
                Some(Row::Slots { first, stride, list, unused })
            }
            _ => None,
        };
        state.set(key, row);
    }
}

/// The free list gives its objects first, and then those that were never used, from the lowest.
fn take_from_slab(state: &mut State, event: &Event) -> Vec<u64> {
    let [frame, count, _] = event.numbers;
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
