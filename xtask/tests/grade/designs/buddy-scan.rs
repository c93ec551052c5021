//! A buddy with no lists and no merging: a flag for each frame, searched from the start in each call.

use kit::{Frame, Order, Run};

use crate::arena::Arena;

pub struct Buddy(&'static mut [bool]);

impl Buddy {
    pub fn new(end: Frame, arena: &mut Arena) -> Option<Self> {
        Some(Self(arena.alloc_slice(end.0, false)?))
    }

    fn is_free(&self, first: usize, order: usize) -> bool {
        self.0.get(first..first + (1 << order)).is_some_and(|block| block.iter().all(|&free| free))
    }

    pub fn alloc(&mut self, order: Order) -> Option<Frame> {
        // The smallest free block that is not half of a larger one.
        let first = (order.0..=Order::MAX.0).find_map(|size| {
            (0..self.0.len()).step_by(1 << size).find(|&first| {
                self.is_free(first, size)
                    && (size == Order::MAX.0 || !self.is_free(first ^ 1 << size, size))
            })
        })?;
        self.0[first..][..order.frames()].fill(false);
        Some(Frame(first))
    }

    /// # Safety
    /// As in the lab.
    pub unsafe fn free(&mut self, block: Frame, order: Order) {
        self.0[block.0..][..order.frames()].fill(true);
    }

    /// # Safety
    /// As in the lab.
    pub unsafe fn add(&mut self, run: Run) {
        self.0[run.first.0..][..run.count].fill(true);
    }
}
