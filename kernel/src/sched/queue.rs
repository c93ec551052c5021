//! A queue of tasks, linked through the tasks themselves so that scheduling needs no memory.

use super::thread::Thread;

/// A task is in at most one queue, and is not freed while it is there.
pub struct Queue {
    head: Option<&'static Thread>,
    tail: Option<&'static Thread>,
}

impl Queue {
    pub const fn new() -> Self {
        Self { head: None, tail: None }
    }

    pub fn push(&mut self, task: &'static Thread) {
        task.next.set(None);
        match self.tail.replace(task) {
            Some(tail) => tail.next.set(Some(task)),
            None => self.head = Some(task),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &'static Thread> {
        core::iter::successors(self.head, |task| task.next.get())
    }

    /// Removes the oldest task that is `wanted`.
    pub fn take_first(&mut self, wanted: impl Fn(&Thread) -> bool) -> Option<&'static Thread> {
        let mut before = None;
        let task = self.iter().find(|&task| {
            let found = wanted(task);
            if !found {
                before = Some(task);
            }
            found
        })?;
        match before {
            Some(before) => before.next.set(task.next.get()),
            None => self.head = task.next.get(),
        }
        if task.next.get().is_none() {
            self.tail = before;
        }
        Some(task)
    }
}
