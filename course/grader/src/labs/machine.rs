//! The machines that the heap of lab 6 is started on.

use std::alloc::GlobalAlloc;
use std::ops::Range;

use kit::{Frame, Region};

use super::buddy;
use super::kmalloc::New;
use crate::meter::learner;
use crate::trial::{self, fail};
use crate::{locks, memory};

/// A machine that is quick to fill.
pub const SMALL: Machine = Machine { base: 0, frames: 128 };
/// A machine that scripts cannot fill.
pub const LARGE: Machine = Machine { base: 0, frames: 4200 };

/// The frames that the firmware keeps, counted from the base.
const HOLE: Range<usize> = 29..32;

/// A machine whose memory is `frames` frames from frame `base`, less the first and a hole.
#[derive(Clone, Copy, PartialEq)]
pub struct Machine {
    pub base: usize,
    pub frames: usize,
}

impl Machine {
    fn safe_frames(self) -> [Range<usize>; 2] {
        [1..HOLE.start, HOLE.end..self.frames].map(|run| self.base + run.start..self.base + run.end)
    }

    /// The addresses that a heap may use.
    pub fn safe(self) -> [Range<usize>; 2] {
        self.safe_frames().map(memory::addresses)
    }

    /// Opens the memory, and makes a heap of it from a messy map.
    pub fn start(self, new: New) -> Box<dyn GlobalAlloc + Sync> {
        for run in self.safe_frames() {
            memory::open(run.clone());
            memory::spoil(run);
        }
        let region = |start: usize, end: usize, usable| Region {
            start: start as u64,
            end: end as u64,
            usable,
        };
        let [low, high] = self.safe();
        let middle = high.start.midpoint(high.end) + 100;
        // Frame 0 is never safe, even if the map says so.
        let start = if self.base == 0 { 0 } else { low.start };
        let regions = [
            region(middle, high.end + 100, true),
            region(low.end + 100, high.start - 100, false),
            region(start, middle, true),
        ];
        let [low, high] = self.safe_frames();
        trial::call(format_args!("Heap::new(a map with frames {low:?} and {high:?})"));
        buddy::allow_for(Frame(high.end));
        // SAFETY: what the map leaves usable is open, and only this heap has it.
        let heap = learner(|| unsafe { new(&regions) })
            .unwrap_or_else(|| fail("refused", 0..0, format_args!("`Heap::new` returned None.")));
        locks::track_order();
        heap
    }
}
