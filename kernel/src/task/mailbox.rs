//! Messages from interrupt handlers to a task, which get through when memory has run out.
//!
//! A handler cannot wait for reclaim, so its messages come from a [`ReservePool`].

use quarry_mm::cache::{CreateError, ReservePool, Reserved};

use crate::base::sync::IrqLock;
use crate::memory::{self, Kernel};
use crate::sched::Signal;

/// A sender that outruns its receiver is refused beyond this, and cannot use up all memory.
const MAX_MESSAGES: usize = 256;

type Link<T> = Option<Reserved<'static, Message<T>, Kernel>>;

struct Message<T: 'static> {
    value: Option<T>,
    next: Link<T>,
}

/// A queue as two stacks: the receiver turns `arrived` over when `due` runs out.
struct Queue<T: 'static> {
    arrived: Link<T>,
    due: Link<T>,
    len: usize,
}

/// A first-in, first-out queue with one receiver.
pub struct Mailbox<T: 'static> {
    pool: ReservePool<Message<T>, Kernel>,
    queue: IrqLock<Queue<T>>,
    posted: Signal,
}

impl<T> Mailbox<T> {
    /// A mailbox that always has room for `guaranteed` messages, in a cache called `name`.
    pub fn new(name: &str, guaranteed: usize) -> Result<Self, CreateError> {
        Ok(Self {
            pool: ReservePool::new(memory::caches(), name, guaranteed)?,
            queue: IrqLock::new(Queue { arrived: None, due: None, len: 0 }),
            posted: Signal::new(),
        })
    }

    /// Posts what `make` returns, and says whether there was room. If there was none, `make` is
    /// not called, so a driver can leave its data in the device.
    pub fn post_with(&'static self, make: impl FnOnce() -> T) -> bool {
        let mut queue = self.queue.lock();
        if queue.len >= MAX_MESSAGES {
            return false;
        }
        let Ok(mut message) = self.pool.alloc(Message { value: None, next: None }) else {
            return false;
        };
        *message = Message { value: Some(make()), next: queue.arrived.take() };
        queue.arrived = Some(message);
        queue.len += 1;
        drop(queue);
        self.posted.raise();
        true
    }

    /// The oldest message, if there is one.
    pub fn try_receive(&self) -> Option<T> {
        let mut queue = self.queue.lock();
        if queue.due.is_none() {
            while let Some(mut message) = queue.arrived.take() {
                queue.arrived = core::mem::replace(&mut message.next, queue.due.take());
                queue.due = Some(message);
            }
        }
        let mut message = queue.due.take()?;
        queue.due = message.next.take();
        queue.len -= 1;
        message.value.take()
    }

    /// Sleeps until there is a message, and returns the oldest.
    pub fn receive(&self) -> T {
        loop {
            match self.try_receive() {
                Some(value) => return value,
                None => self.posted.wait(),
            }
        }
    }
}
