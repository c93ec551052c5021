//! Following which address spaces map each frame.

use quarry_trace::Event;

use super::state::{Key, Row, State};

/// Applies `event`, if it changes who maps a frame.
pub fn apply(state: &mut State, event: Event) {
    match event {
        Event::PageZeroed { space, frame, address } => {
            state.edit_mappers(frame, |pages| pages.push((space, address)));
        }
        Event::PageCopied { space, to, address, from } => {
            state.edit_mappers(from, |pages| pages.retain(|&page| page != (space, address)));
            state.edit_mappers(to, |pages| pages.push((space, address)));
        }
        Event::PageUnshared { space, frame, address } => {
            state.edit_mappers(frame, |pages| pages.retain(|&page| page != (space, address)));
        }
        Event::SpaceCloned { space, original, .. } => {
            let copies = state.rows().filter_map(|entry| match entry {
                (&Key::Mapped(frame), Row::Mapped(pages)) => {
                    Some((frame, pages.iter().find(|page| page.0 == original)?.1))
                }
                _ => None,
            });
            for (frame, address) in Vec::from_iter(copies) {
                state.edit_mappers(frame, |pages| pages.push((space, address)));
            }
        }
        Event::FrameMoved { from, to } => {
            let mut moved = Vec::new();
            state.edit_mappers(from, |pages| moved = std::mem::take(pages));
            state.edit_mappers(to, |pages| *pages = moved);
        }
        Event::PagesFreed { usage, frame, .. } if &usage == "pages" => {
            state.edit_mappers(frame, Vec::clear);
        }
        _ => {}
    }
}
