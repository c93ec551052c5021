//! What each event does to the state.
//!
//! The guest describes its state before and after each command. Replay works out the states between,
//! and [`mismatches`] checks that they lead to the second description.

use std::collections::HashMap;
use std::ops::Range;

use quarry_trace::Event;

use super::dump::{Dump, Step};
use super::objects::Objects;
use super::state::{FREE, Key, PAGEBLOCK_FRAMES, Row, State};
use super::{arena, spaces};

/// Frames between two owners. The guest does not tell these from those on a CPU's list.
const IN_TRANSIT: &str = "in transit";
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

    /// Applies the dump's step at `index`. Returns whether the state bears out the step's numbers.
    pub fn apply(&mut self, state: &mut State, index: usize) -> bool {
        let (step, later) = (&self.dump.steps[index], &self.dump.steps[index + 1..]);
        self.apply_to_pages(state, step);
        if !step.cache.is_empty() {
            self.apply_to_cache(state, step);
            apply_to_slabs(state, step);
        }
        let agrees = self.objects.apply(state, step);
        apply_to_task(state, step);
        arena::apply(state, step, later);
        spaces::apply(state, step.event);
        agrees
    }

    fn apply_to_cache(&self, state: &mut State, step: &Step) {
        let key = Key::Cache(step.cache.clone());
        // A cache that the command made is only in the snapshot after it. If it replaces a cache of
        // the same name, as `scatter`'s does, then it is the one that objects are allocated from.
        let (now, after) = (state.get(&key), self.dump.after.as_ref().and_then(|it| it.get(&key)));
        let known = match (now, after, step.event) {
            (
                Some(Row::Cache { bytes: old, .. }),
                Some(Row::Cache { bytes: new, .. }),
                Event::MagazineEmpty { .. } | Event::RemoteEmpty { .. } | Event::SlabsFull { .. },
            ) if old != new => after,
            _ => now.or(after),
        };
        let unknown = || Row::Cache { bytes: 0, rounds: 0, pool: step.cache.clone() };
        let mut row = known.cloned().unwrap_or_else(unknown);
        if let (Event::NewMagazine { rounds: capacity, .. }, Row::Cache { rounds, .. }) =
            (step.event, &mut row)
        {
            *rounds = capacity;
        }
        state.set(key, Some(row));
    }

    /// The key of the count of offline frames that includes `frame`.
    fn offline_key(&self, frame: u64) -> Option<Key> {
        let (_, node) = self.dump.ram.iter().find(|(run, _)| run.contains(&frame))?;
        let (zone, _) = self.dump.zones.iter().find(|(_, span)| span.contains(&frame))?;
        Some(Key::Offline(*node, zone.clone()))
    }

    fn apply_to_pages(&mut self, state: &mut State, step: &Step) {
        match step.event {
            Event::SectionOnline { frame, order } => {
                if let Some(key) = self.offline_key(frame)
                    && let Some(&Row::Offline { frames }) = state.get(&key)
                {
                    let frames = frames.saturating_sub(block(frame, order).count() as u64);
                    state.set(key, Some(Row::Offline { frames }));
                }
            }
            Event::Steal { mobility, frame, order } => {
                state.set_mobility(block(frame, order), &mobility);
            }
            Event::Split { frame, from, to } => {
                for order in to..from {
                    state.set_extent(block(frame + (1 << order), order), FREE);
                }
                state.set_extent(block(frame, to), FREE);
            }
            Event::BuddyTake { frame, order } => {
                state.set_extent(block(frame, order), IN_TRANSIT);
                self.taken.entry(step.cpu).or_default().push(block(frame, order));
            }
            Event::BuddyGive { frame, order } => free_block(state, frame, order),
            Event::Merge { frame, order } => free_block(state, frame, order + 1),
            // The list's blocks were cut from the last few that this CPU took.
            Event::CpuListRefill { order, blocks } => {
                let frames = self.taken.remove(&step.cpu).into_iter().flatten().rev().flatten();
                for first in frames.step_by(1 << order.min(10)).take(blocks as usize) {
                    state.set_extent(block(first, order), CPU_LIST);
                }
            }
            Event::CpuListTake { frame, order } => {
                state.set_extent(block(frame, order), IN_TRANSIT)
            }
            // The guest reports this afterwards, so another task may have taken the block already.
            Event::CpuListGive { frame, order } => {
                if matches!(state.get(&Key::Extent(frame)), Some(Row::Extent { usage, .. }) if usage == IN_TRANSIT)
                {
                    state.set_extent(block(frame, order), CPU_LIST);
                }
            }
            Event::PagesAllocated { usage, frame, frames } => {
                state.set_extent(frame..frame + frames, &usage);
            }
            Event::PagesFreed { frame, frames, .. } => {
                state.set_extent(frame..frame + frames, IN_TRANSIT)
            }
            _ => {}
        }
    }
}

/// Makes the block of `order` that holds `frame` free. All of it gets that frame's mobility.
fn free_block(state: &mut State, frame: u64, order: u64) {
    let free = block(frame, order);
    if free.end - free.start > PAGEBLOCK_FRAMES {
        let mobility = state.mobility(frame).to_owned();
        state.set_mobility(free.clone(), &mobility);
    }
    state.set_extent(free, FREE);
}

fn apply_to_task(state: &mut State, step: &Step) {
    let Event::ArenaGrew { bytes } = step.event else { return };
    // A task that started during the command is in no snapshot yet.
    let mut task = state.get(&Key::Task(step.task)).cloned().unwrap_or(Row::Task {
        name: step.task.to_string(),
        used_bytes: 0,
        peak_bytes: 0,
        chunk_bytes: 0,
    });
    if let Row::Task { chunk_bytes, .. } = &mut task {
        *chunk_bytes += bytes;
    }
    state.set(Key::Task(step.task), Some(task));
}

fn apply_to_slabs(state: &mut State, step: &Step) {
    let (frame, change) = match step.event {
        Event::NewSlab { frame, objects, .. } => {
            let slab = Row::Slab { cache: step.cache.clone(), objects, taken: 0 };
            return state.set(Key::Slab(frame), Some(slab));
        }
        Event::SlabReleased { frame, .. } => return state.set(Key::Slab(frame), None),
        Event::SlabTake { frame, objects, .. } => (frame, objects as i64),
        Event::SlabGive { frame, objects, .. } => (frame, -(objects as i64)),
        _ => return,
    };
    if let Some(Row::Slab { cache, objects, taken }) = state.get(&Key::Slab(frame)).cloned() {
        let taken = taken.saturating_add_signed(change);
        state.set(Key::Slab(frame), Some(Row::Slab { cache, objects, taken }));
    }
}

/// The rows in which the replayed state is not the guest's, of those that events account for.
pub fn mismatches(replayed: &State, guest: &State) -> Vec<Key> {
    let differences = with_runs_joined(replayed).differences(&with_runs_joined(guest));
    // Making a cache or a task is no event.
    differences.into_iter().filter(|key| !matches!(key, Key::Cache(_) | Key::Task(_))).collect()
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

    fn replay(state: &mut State, events: &[Event]) {
        let step = |&event| Step::new(quarry_trace::Step { cpu: 0, task: 1, event, sentence: "" });
        let dump = Dump { steps: events.iter().map(step).collect(), ..Dump::default() };
        let mut replay = Replay::new(&dump);
        (0..dump.steps.len()).for_each(|index| assert!(replay.apply(state, index)));
    }

    #[test]
    fn merges_undo_a_split_and_a_missing_one_is_noticed() {
        let (mut state, mut guest) = (State::default(), State::default());
        let (frame, order, usage) = (1024, 8, "pages".parse().unwrap());
        let taking =
            [Event::Split { frame, from: 10, to: order }, Event::BuddyTake { frame, order }];
        replay(&mut state, &taking);
        replay(&mut state, &[Event::PagesAllocated { usage, frame, frames: 256 }]);
        guest.set_extent(1024..1280, "pages");
        guest.set_extent(1280..1536, FREE);
        guest.set_extent(1536..2048, FREE);
        assert_eq!(mismatches(&state, &guest).len(), 0);

        replay(&mut state, &[Event::BuddyGive { frame, order }, Event::Merge { frame, order }]);
        assert_eq!(mismatches(&state, &State::default()).len(), 2);
        replay(&mut state, &[Event::Merge { frame, order: 9 }]);
        assert_eq!(mismatches(&state, &State::default()).len(), 0);
    }
}
