//! Which task runs where: the queues, sleeping and waking, the tick, and calls between CPUs.
//!
//! Nothing here allocates, so the allocators can use all of it.

pub mod cross_call;
mod queue;
mod run_queue;
pub(crate) mod scheduler;
mod signal;
mod thread;
pub mod timer;

use core::fmt;
use core::sync::atomic::Ordering;

pub use self::scheduler::can_wait;
pub(crate) use self::scheduler::suspend;
pub use self::signal::Signal;
pub(crate) use self::thread::{Event, Request, Thread, with_current};
pub use self::thread::{Name, State};
use crate::base::cpu::{self, CpuId};
use crate::base::time::{Duration, Instant};

/// The calling task's number: zero in start-up code, and in any handler.
pub(crate) fn current_number() -> u64 {
    with_current(|task| task.number.get()).filter(|_| !cpu::in_handler()).unwrap_or(0)
}

/// Lets other tasks run.
pub fn yield_now() {
    suspend(Request::Yield);
}

/// Sleeps until the first tick after `duration`.
pub fn sleep(duration: Duration) {
    let never_set = Event::new();
    let deadline = Instant::now() + duration;
    while Instant::now() < deadline {
        suspend(Request::Wait(&never_set, deadline));
    }
}

/// Sleeps until `event` is set.
pub(crate) fn wait_for(event: &Event) {
    while !event.is_set.load(Ordering::SeqCst) {
        suspend(Request::Wait(event, Instant::NEVER));
    }
}

/// Moves the calling task to `cpu`, and keeps it there while `body` runs.
///
/// # Panics
/// If `cpu` is not running.
pub fn on_cpu<R>(cpu: CpuId, body: impl FnOnce() -> R) -> R {
    let before = allow_cpus(pinned_to(cpu));
    let result = body();
    allow_cpus(before);
    result
}

pub(crate) fn pinned_to(cpu: CpuId) -> u64 {
    assert!(cpu::get(cpu.index()).is_some(), "CPU {} is not running", cpu.index());
    cpu::bit(cpu)
}

fn allow_cpus(mask: u64) -> u64 {
    let before = with_current(|task| task.allowed_cpus.swap(mask, Ordering::SeqCst));
    if mask & cpu::bit(cpu::id()) == 0 {
        yield_now();
    }
    before.expect("only a task can move between CPUs")
}

/// Names the running task for a report, taking no lock.
pub(crate) fn describe_current() -> impl fmt::Display {
    fmt::from_fn(|f| {
        with_current(|task| write!(f, "task `{}`", task.name))
            .unwrap_or_else(|| f.write_str("no task"))
    })
}
