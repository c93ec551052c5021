//! The part of a task that the scheduler sees. The task's memory belongs to a higher layer.

use core::cell::{Cell, UnsafeCell};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed};

use arrayvec::ArrayString;

use super::queue::{Links, Queue};
use crate::base::context::Context;
use crate::base::cpu::{self, CpuId};
use crate::base::time::Instant;

/// A task's name, cut to this length.
pub type Name = ArrayString<24>;

/// What a task is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Waiting for a CPU.
    Ready,
    /// On a CPU.
    Running,
    /// Asleep, or waiting for a signal or another task.
    Blocked,
    /// Finished, but not yet joined.
    Exited,
}

/// Why a task left its CPU.
#[derive(Clone, Copy)]
pub enum Request {
    Yield,
    /// Block until the event is set, or until the deadline.
    Wait(*const Event, Instant),
    Exit,
}

/// The queue that a thread's state puts it in: a run queue, or an event's waiters.
pub type StateQueue = Queue<Thread, 0>;
/// A blocked thread that has a deadline is in one of these as well.
pub type DeadlineQueue = Queue<Thread, 1>;

/// Something to wait for.
pub struct Event {
    pub is_set: AtomicBool,
    pub(super) waiters: StateQueue,
}

// SAFETY: the waiters are touched only under the scheduler's lock.
unsafe impl Sync for Event {}

impl Event {
    pub const fn new() -> Self {
        Self { is_set: AtomicBool::new(false), waiters: Queue::new() }
    }
}

/// # Invariants
/// The cells belong to the CPU that runs the task, and while it is queued to whoever holds the
/// scheduler's lock.
pub struct Thread {
    /// Its id as it is shown, written before it starts.
    pub number: Cell<u64>,
    pub name: Name,
    /// False for a daemon, which the kernel cannot do without.
    pub has_joiner: bool,
    pub context: UnsafeCell<Context>,
    pub request: Cell<Request>,
    links: [Links<Self>; 2],
    /// Its place in the order in which threads became ready.
    pub turn: Cell<u64>,
    pub slice_end: Cell<Instant>,
    /// One bit for each CPU that may run it: all of them, or one.
    pub allowed_cpus: AtomicU64,
    state: AtomicU8,
    pub exited: Event,
    pub last_cpu: AtomicUsize,
    pub migrations: AtomicUsize,
}

// SAFETY: by the invariant, no cell is written while another CPU uses it.
unsafe impl Sync for Thread {}
// SAFETY: nothing in a thread is tied to the CPU that made it.
unsafe impl Send for Thread {}

impl AsRef<[Links<Self>; 2]> for Thread {
    fn as_ref(&self) -> &[Links<Self>; 2] {
        &self.links
    }
}

impl Thread {
    /// A thread that is ready to run on any CPU, once it has a context.
    pub fn new(name: Name) -> Self {
        Self {
            number: Cell::new(0),
            name,
            has_joiner: true,
            context: UnsafeCell::new(Context::EMPTY),
            request: Cell::new(Request::Yield),
            links: [Links::new(), Links::new()],
            turn: Cell::new(0),
            slice_end: Cell::new(Instant::NEVER),
            allowed_cpus: u64::MAX.into(),
            state: (State::Ready as u8).into(),
            exited: Event::new(),
            last_cpu: cpu::id().index().into(),
            migrations: 0.into(),
        }
    }

    /// The CPU that it is pinned to, if it is.
    pub fn pin(&self) -> Option<CpuId> {
        let allowed = self.allowed_cpus.load(Relaxed);
        cpu::in_mask(allowed).next().filter(|_| allowed != u64::MAX)
    }

    pub fn state(&self) -> State {
        [State::Ready, State::Running, State::Blocked, State::Exited]
            [usize::from(self.state.load(Relaxed))]
    }

    pub fn set_state(&self, state: State) {
        self.state.store(state as u8, Relaxed);
    }
}

/// Calls `f` on the thread that is running or, in a handler, was interrupted.
#[inline]
pub fn with_current<R>(f: impl FnOnce(&Thread) -> R) -> Option<R> {
    // SAFETY: a task is not freed before it has exited, and this one is still running.
    unsafe { (cpu::task_address() as *const Thread).as_ref() }.map(f)
}
