//! The part of a task that the scheduler sees. The task's memory belongs to a higher layer.

use core::cell::{Cell, UnsafeCell};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed};

use arrayvec::ArrayString;

use crate::base::context::Context;
use crate::base::cpu;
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
    /// Block until the flag is set and `wake` is called with it, or until the deadline.
    Wait {
        flag: *const AtomicBool,
        deadline: Instant,
    },
    Exit,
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
    pub next: Cell<Option<&'static Thread>>,
    pub slice_end: Cell<Instant>,
    /// One bit for each CPU that may run it.
    pub allowed_cpus: AtomicU64,
    state: AtomicU8,
    pub exited: AtomicBool,
    pub last_cpu: AtomicUsize,
    pub migrations: AtomicUsize,
}

// SAFETY: by the invariant, no cell is written while another CPU uses it.
unsafe impl Sync for Thread {}
// SAFETY: nothing in a thread is tied to the CPU that made it.
unsafe impl Send for Thread {}

impl Thread {
    /// A thread that is ready to run on any CPU, once it has a context.
    pub fn new(name: Name) -> Self {
        Self {
            number: Cell::new(0),
            name,
            has_joiner: true,
            context: UnsafeCell::new(Context::EMPTY),
            request: Cell::new(Request::Yield),
            next: Cell::new(None),
            slice_end: Cell::new(Instant::NEVER),
            allowed_cpus: u64::MAX.into(),
            state: (State::Ready as u8).into(),
            exited: false.into(),
            last_cpu: cpu::id().index().into(),
            migrations: 0.into(),
        }
    }

    pub fn allowed(&self) -> u64 {
        self.allowed_cpus.load(Relaxed)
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
