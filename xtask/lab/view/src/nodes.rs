//! Which node's magazines each step of a cache is about.
//!
//! Saying so would slow every miss in the guest. But a miss ends at an object or a slab, and a node's
//! magazines hold only its own objects, and are made from its own slabs.

use std::collections::HashMap;

use quarry_trace::Event;

use super::dump::{Dump, Step};

/// `dump`, with the node filled in for each step of a cache.
pub fn located(dump: &Dump) -> Dump {
    let node_of = |step: &Step| {
        let frame = match step.event {
            Event::Unload { node, .. }
            | Event::UnloadEmpty { node, .. }
            | Event::DepotTrim { node, .. } => return Some(node),
            Event::NewSlab { frame, .. } => frame,
            event => event.frame().filter(|_| !step.cache.is_empty())?,
        };
        dump.ram.iter().find(|(run, _)| run.contains(&frame)).map(|&(_, node)| node)
    };
    let (mut dump, mut nearest) = (dump.clone(), HashMap::new());
    let mut settle = |step: &mut Step, is_unsettled: bool| {
        nearest.extend(node_of(step).map(|node| (step.cpu, node)));
        if is_unsettled {
            step.node = nearest.get(&step.cpu).copied().unwrap_or(0);
        }
    };
    // A step takes the node of its CPU's next one that has a place, but a new magazine its slab's.
    for step in dump.steps.iter_mut().rev() {
        settle(step, !step.cache.is_empty());
    }
    for step in &mut dump.steps {
        settle(step, matches!(step.event, Event::NewMagazine { .. }));
    }
    dump
}
