//! Round-robin scheduling from one queue that all CPUs share.
//!
//! One queue does not scale, but it moves tasks between CPUs all the time, which is the hard
//! case for per-CPU allocators.
//!
//! Each CPU runs [`run`] on a stack of its own. A task never queues itself: it switches to that
//! loop and leaves a [`Request`]. By the time another CPU can see the task its registers are
//! saved, and no lock is ever held across a switch.

use core::cell::UnsafeCell;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

use super::cross_call;
use super::queue::Queue;
use super::thread::{Request, State, Thread, with_current};
use crate::base::context::{self, Context};
use crate::base::sync::IrqLock;
use crate::base::time::Instant;
use crate::base::{cpu, irq};
use crate::machine::apic;

/// A tick leaves alone a task that has run for less than this.
const MIN_SLICE_NS: u64 = 2_000_000;

struct Queues {
    ready: Queue,
    blocked: Queue,
}

static QUEUES: IrqLock<Queues> =
    IrqLock::new(Queues { ready: Queue::new(), blocked: Queue::new() });

// These three change only under the lock. They let a tick see that there is nothing to do
// without taking it.
/// The CPUs that are halted and have not been told to wake.
static IDLE_CPUS: AtomicU64 = AtomicU64::new(0);
static ANY_READY: AtomicBool = AtomicBool::new(false);
/// No blocked task has an earlier deadline.
static NEXT_DEADLINE_NS: AtomicU64 = AtomicU64::new(u64::MAX);

struct Home(UnsafeCell<Context>);

// SAFETY: each is used by one CPU, with interrupts masked.
unsafe impl Sync for Home {}

/// Where each CPU's loop is suspended while it runs a task.
static HOMES: [Home; cpu::MAX] = [const { Home(UnsafeCell::new(Context::EMPTY)) }; cpu::MAX];

/// Changes the queues, then wakes an idle CPU if there is work for it.
fn update<R>(change: impl FnOnce(&mut Queues) -> R) -> R {
    let mut queues = QUEUES.lock();
    let result = change(&mut queues);
    ANY_READY.store(queues.ready.iter().next().is_some(), Relaxed);
    let idle = IDLE_CPUS.load(Relaxed);
    let idler = queues.ready.iter().find_map(|task| cpu::in_mask(task.allowed() & idle).next());
    if let Some(idler) = idler {
        IDLE_CPUS.fetch_and(!cpu::bit(idler), SeqCst);
        drop(queues);
        apic::send(idler, apic::WAKE);
    }
    result
}

impl Queues {
    fn make_ready(&mut self, task: &'static Thread) {
        task.set_state(State::Ready);
        self.ready.push(task);
    }

    fn wake_if(&mut self, should_wake: impl Fn(*const AtomicBool, Instant) -> bool) {
        let mut next_deadline = Instant::NEVER;
        let mut blocked = core::mem::replace(&mut self.blocked, Queue::new());
        while let Some(task) = blocked.take_first(|_| true) {
            match task.request.get() {
                Request::Wait { flag, deadline } if !should_wake(flag, deadline) => {
                    next_deadline = next_deadline.min(deadline);
                    self.blocked.push(task);
                }
                _ => self.make_ready(task),
            }
        }
        NEXT_DEADLINE_NS.store(next_deadline.ns, Relaxed);
    }

    /// Does what a task that has just left its CPU asked for.
    fn file(&mut self, task: &'static Thread) {
        match task.request.get() {
            // SAFETY: the task is suspended inside the call that borrows the flag.
            Request::Wait { flag, deadline } if !unsafe { &*flag }.load(SeqCst) => {
                NEXT_DEADLINE_NS.fetch_min(deadline.ns, Relaxed);
                task.set_state(State::Blocked);
                self.blocked.push(task);
            }
            Request::Wait { .. } | Request::Yield => self.make_ready(task),
            Request::Exit => {
                task.set_state(State::Exited);
                let exited = &raw const task.exited;
                // After this store, the joiner may free the task.
                task.exited.store(true, SeqCst);
                self.wake_if(|flag, _| flag == exited);
            }
        }
    }

    /// Takes the next task for this CPU, or else marks the CPU idle.
    fn pick(&mut self) -> Option<&'static Thread> {
        let now = Instant::now();
        if now.ns >= NEXT_DEADLINE_NS.load(Relaxed) {
            self.wake_if(|_, deadline| deadline <= now);
        }
        let me = cpu::bit(cpu::id());
        let task = self.ready.take_first(|task| task.allowed() & me != 0);
        match task {
            Some(_) => IDLE_CPUS.fetch_and(!me, SeqCst),
            None => IDLE_CPUS.fetch_or(me, SeqCst),
        };
        task
    }
}

fn deadline_has_passed() -> bool {
    Instant::now().ns >= NEXT_DEADLINE_NS.load(Relaxed)
}

/// This CPU's loop. Interrupts are masked in it, except while it halts.
pub fn run() -> ! {
    let me = cpu::id();
    let mut previous = None;
    loop {
        previous = update(|queues| {
            if let Some(task) = previous {
                queues.file(task);
            }
            queues.pick()
        });
        let Some(task) = previous else {
            while IDLE_CPUS.load(SeqCst) & cpu::bit(me) != 0 && !deadline_has_passed() {
                irq::wait();
            }
            continue;
        };
        task.set_state(State::Running);
        task.slice_end.set(Instant { ns: Instant::now().ns + MIN_SLICE_NS });
        if task.last_cpu.swap(me.index(), Relaxed) != me.index() {
            task.migrations.fetch_add(1, Relaxed);
        }
        cpu::set_task_address(core::ptr::from_ref(task).addr());
        // SAFETY: the task was ready, so it is suspended, and we took it off the queue.
        unsafe { context::switch(HOMES[me.index()].0.get(), task.context.get()) };
        cpu::set_task_address(0);
    }
}

/// Queues a new task.
pub fn start(task: &'static Thread) {
    update(|queues| queues.make_ready(task));
}

/// Wakes the tasks that wait for `flag`, which the caller has set.
pub fn wake(flag: *const AtomicBool) {
    update(|queues| queues.wake_if(|awaited, _| awaited == flag));
}

/// Whether the caller may sleep or wait for other CPUs: it is no handler and holds no lock.
#[inline]
pub fn can_wait() -> bool {
    irq::enabled() && !cpu::in_handler()
}

/// Leaves the CPU of the caller's own accord.
#[track_caller]
pub fn suspend(request: Request) {
    assert!(can_wait(), "a task cannot wait in a handler or with interrupts masked");
    leave(request);
}

/// Gives up the CPU. When it returns, the caller may be on another.
fn leave(request: Request) {
    let _masked = irq::Masked::new();
    with_current(|task| {
        task.request.set(request);
        // SAFETY: a task is running, so this CPU's loop is suspended in its home.
        unsafe { context::switch(task.context.get(), HOMES[cpu::id().index()].0.get()) };
    });
}

/// Called at the end of each tick.
pub fn preempt() {
    let slice_is_over = with_current(|task| task.slice_end.get() <= Instant::now());
    let others_wait = ANY_READY.load(Relaxed) || deadline_has_passed();
    if slice_is_over == Some(true) && others_wait && !cross_call::is_waiting() {
        leave(Request::Yield);
    }
}
