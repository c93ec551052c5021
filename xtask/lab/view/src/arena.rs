//! Following an arena's chunks and scopes. The guest describes the chunks after each step that the
//! shell takes in its own arena, and this fills in the moments between.

use quarry_trace::Event;

use super::dump::Step;
use super::state::{Chunk, FRAME_BYTES, Key, Row, ScopeStart, State};

fn used_bytes(chunks: &[Chunk]) -> u64 {
    chunks.iter().map(|chunk| chunk.used.end - chunk.used.start).sum()
}

/// Applies `step`, if it concerns an arena. `later` are the steps after it.
pub fn apply(state: &mut State, step: &Step, later: &[Step]) {
    let key = Key::Arena(step.task);
    let (mut chunks, mut scopes) = match state.get(&key).cloned() {
        Some(Row::Arena { chunks, scopes }) => (chunks, scopes),
        _ => Default::default(),
    };
    let in_use = |chunks: &[Chunk]| chunks.iter().filter(|chunk| !chunk.is_spare()).count();
    match step.event {
        Event::ArenaAllocated { .. } => chunks.clone_from(&step.chunks),
        Event::ScopeOpened => {
            chunks.clone_from(&step.chunks);
            let pointer = chunks.first().map(|chunk| (chunk.address, chunk.used.end));
            scopes.push(ScopeStart { pointer, used_bytes: used_bytes(&chunks) });
        }
        Event::ScopeClosed => {
            chunks.clone_from(&step.chunks);
            scopes.pop();
        }
        // The next description has the new chunk, after those that are in use now.
        Event::ArenaGrew { .. } => {
            let next = later.iter().find(|next| next.task == step.task && !next.chunks.is_empty());
            let Some(next) = next else { return };
            let Some(place) = in_use(&next.chunks).checked_sub(in_use(&chunks) + 1) else { return };
            let Chunk { address, bytes, ref used } = next.chunks[place];
            chunks.retain(|chunk| chunk.address != address);
            chunks.insert(0, Chunk { address, bytes, used: used.start..used.start });
        }
        Event::PagesFreed { usage, frame, .. } if &usage == "arena" => {
            chunks.retain(|chunk| chunk.address / FRAME_BYTES != frame);
        }
        _ => return,
    }
    if !chunks.is_empty()
        && let Some(Row::Task { name, peak_bytes, .. }) = state.get(&Key::Task(step.task)).cloned()
    {
        let used_bytes = used_bytes(&chunks);
        let chunk_bytes = chunks.iter().filter(|it| !it.is_spare()).map(|it| it.bytes).sum();
        let peak_bytes = peak_bytes.max(used_bytes);
        let task = Row::Task { name, used_bytes, peak_bytes, chunk_bytes };
        state.set(Key::Task(step.task), Some(task));
    }
    state.set(key, Some(Row::Arena { chunks, scopes }));
}
