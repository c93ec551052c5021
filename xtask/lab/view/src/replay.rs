//! What each event does to the state.
//!
//! The guest's next snapshot always has the last word. Replay supplies the moments in between, and
//! [`mismatches`] checks that they lead there.

use std::collections::HashMap;
use std::ops::Range;

use super::dump::{Dump, Event};
use super::objects::{self, Objects};
use super::state::{FREE, Key, PAGEBLOCK_FRAMES, Row, State};
use super::{arena, spaces};

/// Frames between two owners. The guest does not tell these from those on a CPU's list.
const MOVING: &str = "in transit";
const CPU_LIST: &str = "per-CPU list";

/// One command's replay.
pub struct Replay<'a> {
    dump: &'a Dump,
    objects: Objects,
    /// The blocks that each CPU has taken from the buddy, for a refill to claim.
    taken: HashMap<u64, Vec<Range<u64>>>,
}

/// The block of `order` that holds `frame`.
fn block(frame: u64, order: u64) -> Range<u64> {
    let frames = 1 << order.min(10);
    frame - frame % frames..frame - frame % frames + frames
}

impl<'a> Replay<'a> {
    pub fn new(dump: &'a Dump) -> Self {
        Self { dump, objects: Objects::default(), taken: HashMap::new() }
    }

    /// Applies the dump's event at `index`.
    pub fn apply(&mut self, state: &mut State, index: usize) {
        let (event, later) = (&self.dump.events[index], &self.dump.events[index + 1..]);
        match event.kind.split_once('.') {
            Some(("page", kind)) => self.apply_to_pages(state, kind, event),
            Some(("cache", kind)) => {
                let key = Key::Cache(event.subject.clone());
                if state.get(&key).is_none() {
                    let unknown = Row::Cache { bytes: 0, rounds: 0, pool: event.subject.clone() };
                    // The snapshot ahead describes the caches that were made on the way.
                    let row = self.dump.after.get(&key).cloned().unwrap_or(unknown);
                    state.set(key.clone(), Some(row));
                }
                // A depot's magazine that follows no full one comes from a grace period.
                let mut earlier = self.dump.events[..index].iter().filter(|it| it.cpu == event.cpu);
                let was_full = |last: &Event| last.kind == "cache.magazine-full";
                let is_release = kind == "depot-give" && !earlier.next_back().is_some_and(was_full);
                let kind = if is_release { "depot-release" } else { kind };
                if let ("new-magazine", Some(Row::Cache { bytes, pool, .. })) =
                    (kind, state.get(&key).cloned())
                {
                    state.set(key, Some(Row::Cache { bytes, rounds: event.numbers[0], pool }));
                }
                apply_to_slabs(state, kind, event);
                self.objects.apply(state, kind, event, later);
            }
            Some(("arena", "grew")) => {
                // A task that was born during the command is in no snapshot yet.
                let mut task = state.get(&Key::Task(event.task)).cloned().unwrap_or(Row::Task {
                    name: event.task.to_string(),
                    used_bytes: 0,
                    peak_bytes: 0,
                    chunk_bytes: 0,
                });
                if let Row::Task { chunk_bytes, .. } = &mut task {
                    *chunk_bytes += event.numbers[0];
                }
                state.set(Key::Task(event.task), Some(task));
            }
            _ => {}
        }
        arena::apply(state, event, later);
        spaces::apply(state, event);
    }

    fn apply_to_pages(&mut self, state: &mut State, kind: &str, event: &Event) {
        let [frame, size, to] = event.numbers;
        match kind {
            "steal" => state.set_mobility(block(frame, size), &event.subject),
            "split" => {
                for order in to..size {
                    state.set_extent(block(frame + (1 << order), order), FREE);
                }
                state.set_extent(block(frame, to), FREE);
            }
            "take" => {
                state.set_extent(block(frame, size), MOVING);
                self.taken.entry(event.cpu).or_default().push(block(frame, size));
            }
            "give" | "merge" => {
                let free = block(frame, size + u64::from(kind == "merge"));
                if free.end - free.start > PAGEBLOCK_FRAMES {
                    let mobility = state.mobility(frame).to_owned();
                    state.set_mobility(free.clone(), &mobility);
                }
                state.set_extent(free, FREE);
            }
            // The list's blocks were cut from the last few that this CPU took.
            "refill" => {
                let (taken, [order, blocks, _]) = (self.taken.remove(&event.cpu), event.numbers);
                let frames = taken.into_iter().flatten().rev().flatten();
                for first in frames.step_by(1 << order.min(10)).take(blocks as usize) {
                    state.set_extent(block(first, order), CPU_LIST);
                }
            }
            "list-take" => state.set_extent(block(frame, size), MOVING),
            // This event follows the deed, so another task may have taken the block already.
            "list-give" => {
                if matches!(state.get(&Key::Extent(frame)), Some(Row::Extent { usage, .. }) if usage == MOVING)
                {
                    state.set_extent(block(frame, size), CPU_LIST);
                }
            }
            "allocated" => state.set_extent(frame..frame + size, &event.subject),
            "freed" => state.set_extent(frame..frame + size, MOVING),
            _ => {}
        }
    }
}

fn apply_to_slabs(state: &mut State, kind: &str, event: &Event) {
    let [frame, count, _] = event.numbers;
    let slab = match (kind, state.get(&Key::Slab(frame)).cloned()) {
        ("new-slab", _) => Some((event.subject.clone(), count, 0)),
        ("slab-take", Some(Row::Slab { cache, objects, taken })) => {
            Some((cache, objects, taken + count))
        }
        ("slab-give", Some(Row::Slab { cache, objects, taken })) => {
            Some((cache, objects, taken.saturating_sub(count)))
        }
        ("slab-released", _) => None,
        _ => return,
    };
    let row = slab.map(|(cache, objects, taken)| Row::Slab { cache, objects, taken });
    state.set(Key::Slab(frame), row);
}

/// The rows in which the replayed state is not the guest's, of those that events account for.
pub fn mismatches(replayed: &State, guest: &State) -> Vec<Key> {
    let [replayed, guest] = [replayed, guest].map(|it| objects::settled(&with_runs_joined(it)));
    let differences = replayed.differences(&guest);
    // Making a cache or a task is no event, and nor is unmapping a frame that is still shared.
    let has_events = |key: &Key| match key {
        Key::Cache(_) | Key::Task(_) => false,
        Key::Mapped(_) => match (replayed.get(key), guest.get(key)) {
            (Some(Row::Mapped(ours)), Some(Row::Mapped(its))) => {
                !its.iter().all(|page| ours.contains(page))
            }
            _ => true,
        },
        _ => true,
    };
    differences.into_iter().filter(has_events).collect()
}

/// Events do not tell a run that grew in place from two neighbours, so neither does the check.
fn with_runs_joined(state: &State) -> State {
    let (mut joined, mut run) = (state.clone(), (0..0, ""));
    for (key, row) in state.rows() {
        if let (&Key::Extent(first), Row::Extent { frames, usage }) = (key, row)
            && matches!(usage.as_str(), "pages" | "heap")
        {
            let start = if run.0.end == first && run.1 == usage { run.0.start } else { first };
            run = (start..first + frames, usage);
            joined.set_extent(run.0.clone(), usage);
        }
    }
    joined
}

#[cfg(test)]
mod tests {
    use super::*;

    fn replay(state: &mut State, events: &[(&str, [u64; 3])]) {
        let events = events.iter().map(|&(kind, numbers)| Event {
            kind: kind.into(),
            subject: "pages".into(),
            numbers,
            ..Event::default()
        });
        let dump = Dump { events: events.collect(), ..Dump::default() };
        let mut replay = Replay::new(&dump);
        (0..dump.events.len()).for_each(|index| replay.apply(state, index));
    }

    #[test]
    fn merges_undo_a_split_and_a_missing_one_is_noticed() {
        let (mut state, mut guest) = (State::default(), State::default());
        let taking = [("page.split", [1024, 10, 8]), ("page.take", [1024, 8, 0])];
        replay(&mut state, &taking);
        replay(&mut state, &[("page.allocated", [1024, 256, 0])]);
        guest.set_extent(1024..1280, "pages");
        guest.set_extent(1280..1536, FREE);
        guest.set_extent(1536..2048, FREE);
        assert_eq!(mismatches(&state, &guest).len(), 0);

        replay(&mut state, &[("page.give", [1024, 8, 0]), ("page.merge", [1024, 8, 0])]);
        assert_eq!(mismatches(&state, &State::default()).len(), 2);
        replay(&mut state, &[("page.merge", [1024, 9, 0])]);
        assert_eq!(mismatches(&state, &State::default()).len(), 0);
    }
}
