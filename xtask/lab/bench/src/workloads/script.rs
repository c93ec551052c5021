//! The object events of a Linux trace, boiled down so that playing them costs next to nothing.

use std::alloc::GlobalAlloc;
use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use quarry_lab::input::Input;
use quarry_lab::output::progress;
use quarry_lab::trace::{self, Action, Record};

use super::{empty_slots, repeat};
use crate::client::Client;

/// A longer trace is cut here, to keep the slowest heap's turn short.
const MAX_ALLOCATIONS: usize = 200_000;

/// A trace is also cut before its live objects come near filling a heap.
const MAX_LIVE_BYTES: usize = 32 << 20;

/// Frees what is in a slot, then allocates `bytes` there unless that is zero.
struct Step {
    slot: u32,
    bytes: u32,
}

pub struct Script {
    steps: Vec<Step>,
    slots: usize,
    allocations: usize,
}

impl Script {
    /// The trace that comes with the source.
    pub fn sample() -> Result<Self> {
        Self::read(Input::new(&include_bytes!("../../../samples/files-and-sockets.trace.gz")[..])?)
    }

    pub fn read(input: Input) -> Result<Self> {
        let mut script = Self { steps: Vec::new(), slots: 0, allocations: 0 };
        let (mut live, mut spare_slots, mut live_bytes) = (HashMap::new(), Vec::new(), 0);
        for line in input {
            let Record::Event(event) = trace::parse(&line?.text) else { continue };
            let bytes = match event.action {
                Action::AllocObject { bytes, .. } if event.key != 0 => bytes,
                Action::FreeObject => 0,
                _ => continue,
            };
            if let Some((slot, bytes)) = live.remove(&event.key) {
                script.steps.push(Step { slot, bytes: 0 });
                spare_slots.push(slot);
                live_bytes -= bytes;
            }
            if script.allocations == MAX_ALLOCATIONS || bytes > MAX_LIVE_BYTES - live_bytes {
                progress(format_args!(
                    "Only the trace's first {} allocations are timed.",
                    script.allocations
                ));
                break;
            }
            if bytes > 0 {
                let slot = spare_slots.pop().unwrap_or(live.len() as u32);
                live.insert(event.key, (slot, bytes));
                live_bytes += bytes;
                script.steps.push(Step { slot, bytes: bytes as u32 });
                script.slots = script.slots.max(live.len());
                script.allocations += 1;
            }
        }
        ensure!(script.allocations > 0, "no kmalloc or kmem_cache_alloc events found");
        Ok(script)
    }

    pub fn allocations(&self) -> usize {
        self.allocations
    }

    /// Plays the script on one thread. Each pass ends by freeing what is still live.
    pub fn time(&self, heap: &Client<'_, impl GlobalAlloc>, passes: usize) -> Duration {
        let mut slots = empty_slots(self.slots);
        repeat(passes, || {
            for &Step { slot, bytes } in &self.steps {
                match bytes {
                    0 => heap.clear(&mut slots[slot as usize]),
                    _ => slots[slot as usize] = Some(heap.alloc(bytes as usize)),
                }
            }
            slots.iter_mut().for_each(|slot| heap.clear(slot));
        })
    }
}
