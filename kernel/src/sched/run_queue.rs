//! The threads that are ready, in order of arrival.
//!
//! A pinned thread waits in a queue of its CPU's, so that no CPU has to search past another's.

use super::thread::{State, StateQueue, Thread};
use crate::base::cpu::{self, CpuId};

pub struct RunQueue {
    anywhere: StateQueue,
    pinned: [StateQueue; cpu::MAX],
    /// The CPUs whose own queue is not empty.
    has_pinned: u64,
    turns: u64,
}

impl RunQueue {
    pub const fn new() -> Self {
        let pinned = [const { StateQueue::new() }; cpu::MAX];
        Self { anywhere: StateQueue::new(), pinned, has_pinned: 0, turns: 0 }
    }

    fn queue_of(&self, task: &Thread) -> &StateQueue {
        task.pin().map_or(&self.anywhere, |cpu| &self.pinned[cpu.index()])
    }

    pub fn push(&mut self, task: &'static Thread) {
        task.set_state(State::Ready);
        self.turns += 1;
        task.turn.set(self.turns);
        self.has_pinned |= task.pin().map_or(0, cpu::bit);
        self.queue_of(task).push(task);
    }

    /// Takes the thread that has waited longest, of those that `cpu` may run.
    pub fn pop(&mut self, cpu: CpuId) -> Option<&'static Thread> {
        let own = &self.pinned[cpu.index()];
        let candidates = own.first().into_iter().chain(self.anywhere.first());
        let task = candidates.min_by_key(|task| task.turn.get())?;
        self.queue_of(task).remove(task);
        if own.first().is_none() {
            self.has_pinned &= !cpu::bit(cpu);
        }
        Some(task)
    }

    /// The CPUs for which there is work.
    pub fn wanted_cpus(&self) -> u64 {
        if self.anywhere.first().is_some() { u64::MAX } else { self.has_pinned }
    }
}
