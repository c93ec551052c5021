//! Waking a task from anywhere.

use core::sync::atomic::Ordering::SeqCst;

use super::scheduler;
use super::thread::{Event, Request};
use crate::base::time::Instant;

/// An event that a task sleeps for. One raised while nobody waits is kept for the next wait.
pub struct Signal(Event);

impl Default for Signal {
    fn default() -> Self {
        Self::new()
    }
}

impl Signal {
    /// A signal that has not been raised.
    pub const fn new() -> Self {
        Self(Event::new())
    }

    /// Wakes one waiter. It needs no memory, and works in an interrupt handler.
    pub fn raise(&self) {
        if !self.0.is_set.swap(true, SeqCst) {
            scheduler::wake_one(&self.0);
        }
    }

    /// Sleeps until the signal is raised, and lowers it.
    pub fn wait(&self) {
        self.wait_until(Instant::NEVER);
    }

    /// As [`wait`](Self::wait), but gives up at `deadline`.
    pub fn wait_until(&self, deadline: Instant) {
        while !self.0.is_set.swap(false, SeqCst) && Instant::now() < deadline {
            scheduler::suspend(Request::Wait(&self.0, deadline));
        }
    }
}
