//! Waking a task from anywhere.

use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::scheduler;
use super::thread::Request;
use crate::base::time::Instant;

/// An event that a task sleeps for. One raised while nobody waits is kept for the next wait.
#[derive(Default)]
pub struct Signal(AtomicBool);

impl Signal {
    /// A signal that has not been raised.
    pub const fn new() -> Self {
        Self(AtomicBool::new(false))
    }

    /// Wakes the waiter. It needs no memory, and works in an interrupt handler.
    pub fn raise(&self) {
        if !self.0.swap(true, SeqCst) {
            scheduler::wake(&self.0);
        }
    }

    /// Sleeps until the signal is raised, and lowers it.
    pub fn wait(&self) {
        self.wait_until(Instant::NEVER);
    }

    /// As [`wait`](Self::wait), but gives up at `deadline`.
    pub fn wait_until(&self, deadline: Instant) {
        while !self.0.swap(false, SeqCst) && Instant::now() < deadline {
            scheduler::suspend(Request::Wait { flag: &self.0, deadline });
        }
    }
}

/// Holds back any number of tasks until it is known whether they should go ahead.
#[derive(Default)]
pub struct Gate {
    decided: AtomicBool,
    refused: AtomicBool,
}

impl Gate {
    pub fn open(&self) {
        self.decided.store(true, SeqCst);
        scheduler::wake(&self.decided);
    }

    pub fn turn_away(&self) {
        self.refused.store(true, SeqCst);
        self.open();
    }

    /// Sleeps until the decision, and returns whether to go ahead.
    pub fn pass(&self) -> bool {
        while !self.decided.load(SeqCst) {
            scheduler::suspend(Request::Wait { flag: &self.decided, deadline: Instant::NEVER });
        }
        !self.refused.load(SeqCst)
    }
}
