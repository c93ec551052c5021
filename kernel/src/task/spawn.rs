//! Starting tasks and waiting for them.
//!
//! A task's closure, and later its result, live at the top of its own stack. Whoever joins the
//! task takes the result and frees the rest, so a task never has to free its own stack.

use alloc::vec::Vec;
use core::convert::Infallible;
use core::fmt;
use core::marker::PhantomData;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering};

use quarry_mm::AllocFlags;

use super::arena::with_arena;
use super::info::TaskId;
use super::space;
use super::structure::{TASKS, Task};
use super::table::{self, MAX_TASKS};
use crate::base::context::Context;
use crate::base::cpu::{self, CpuId};
use crate::base::{irq, text};
use crate::sched::{self, Event, Request, Thread, scheduler};

/// The most that a closure and its result may take from the stack.
const MAX_PACKET_BYTES: usize = 4096;

/// Why a task could not be started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SpawnError {
    /// There is no memory for its structure or its stack.
    OutOfMemory,
    /// There would be more than [`MAX_TASKS`].
    TooManyTasks,
}

impl fmt::Display for SpawnError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::OutOfMemory => f.write_str("out of memory"),
            Self::TooManyTasks => write!(f, "there can be no more than {MAX_TASKS} tasks"),
        }
    }
}

impl core::error::Error for SpawnError {}

/// The settings of a task that is yet to start.
pub struct Builder {
    thread: Thread,
    arena_quota_bytes: Option<usize>,
    /// Where its structure and stack come from.
    memory: AllocFlags,
}

/// Owns a task. Dropping it waits for the task, as [`join`](Self::join) does.
#[must_use = "dropping the handle waits for the task"]
pub struct JoinHandle<T> {
    /// The table keeps it until this handle is dropped.
    task: NonNull<Task>,
    result: *mut Option<T>,
    _owns: PhantomData<T>,
}

// SAFETY: the handle gives access to nothing but the task's result.
unsafe impl<T: Send> Send for JoinHandle<T> {}

struct Packet<F, T> {
    body: Option<F>,
    result: Option<T>,
}

impl<F: FnOnce() -> T, T> Packet<F, T> {
    fn of(thread: &Thread) -> *mut Self {
        const { assert!(size_of::<Self>() <= MAX_PACKET_BYTES, "the closure is too large") };
        let align = align_of::<Self>().max(16);
        let top = Task::of(thread).stack.top();
        top.map_addr(|top| (top - size_of::<Self>()) & !(align - 1)).cast()
    }

    extern "C" fn run() -> ! {
        irq::enable();
        let packet = sched::with_current(Self::of).expect("this is a task");
        // SAFETY: `spawn` wrote the packet, and nobody else looks at it until the task exits.
        let packet = unsafe { &mut *packet };
        packet.result = packet.body.take().map(|body| body());
        // SAFETY: the body has returned, so the stack is empty.
        unsafe { exit() }
    }
}

impl Builder {
    /// A task called `name` that may run on any CPU.
    pub fn new(name: impl fmt::Display) -> Self {
        Self {
            thread: Thread::new(text::truncated(name)),
            arena_quota_bytes: None,
            memory: AllocFlags::KERNEL,
        }
    }

    /// Keeps the task on `cpu`, and its stack on that CPU's node.
    ///
    /// # Panics
    /// If `cpu` is not running.
    pub fn pin(mut self, cpu: CpuId) -> Self {
        self.thread.allowed_cpus = sched::pinned_to(cpu).into();
        self.memory = self.memory.on_node(cpu::node_of(cpu));
        self
    }

    /// Limits the task's arena to `bytes`. Beyond that its allocations fail, and nobody else's do.
    pub fn arena_quota(self, bytes: usize) -> Self {
        Self { arena_quota_bytes: Some(bytes), ..self }
    }

    /// Starts the task. On an error nothing has changed, and `body` is dropped.
    pub fn spawn<F, T>(self, body: F) -> Result<JoinHandle<T>, SpawnError>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        // SAFETY: the body borrows nothing.
        unsafe { self.spawn_borrowing(body) }
    }

    /// Starts a task that never ends, and so needs no handle.
    pub fn spawn_daemon<F>(mut self, body: F) -> Result<(), SpawnError>
    where
        F: FnOnce() -> Infallible + Send + 'static,
    {
        self.thread.has_joiner = false;
        self.spawn(body).map(core::mem::forget)
    }

    /// # Safety
    /// The handle is joined or dropped before anything that `body` borrows goes away.
    unsafe fn spawn_borrowing<F, T>(self, body: F) -> Result<JoinHandle<T>, SpawnError>
    where
        F: FnOnce() -> T + Send,
        T: Send,
    {
        table::recycle();
        let mut task = TASKS.alloc(self.memory).map_err(|_| SpawnError::OutOfMemory)?;
        task.thread = self.thread;
        // The structure's last task may have been ended while its space was lent.
        task.space = None.into();
        task.arena.set_quota(self.arena_quota_bytes);
        let task = table::insert(task).ok_or(SpawnError::TooManyTasks)?;
        let task = task.map_err(|_| SpawnError::OutOfMemory)?;
        // SAFETY: the handle keeps the task until it has left the scheduler and the table.
        let shared = unsafe { &task.as_ref().thread };
        let packet = Packet::<F, T>::of(shared);
        // SAFETY: the stack is unused, and the packet is aligned within it.
        unsafe { packet.write(Packet { body: Some(body), result: None }) };
        // SAFETY: the rest of the stack lies below the packet, and the task has not started.
        unsafe { shared.context.get().write(Context::new(packet.cast(), Packet::<F, T>::run)) };
        // SAFETY: the packet has just been written.
        let result = unsafe { &raw mut (*packet).result };
        scheduler::start(shared);
        Ok(JoinHandle { task, result, _owns: PhantomData })
    }
}

impl<T> JoinHandle<T> {
    /// Waits for the task to end and returns its result: `None` if it called [`exit`], or was ended
    /// for a memory bug.
    #[must_use = "`None` means that the task did not finish its work"]
    pub fn join(mut self) -> Option<T> {
        self.wait()
    }

    /// The task's id.
    pub fn id(&self) -> TaskId {
        TaskId(self.task().thread.number.get())
    }

    /// Whether the task has ended.
    pub fn is_finished(&self) -> bool {
        self.task().thread.exited.is_set.load(Ordering::SeqCst)
    }

    fn task(&self) -> &Task {
        // SAFETY: it is in the table.
        unsafe { self.task.as_ref() }
    }

    fn wait(&mut self) -> Option<T> {
        sched::wait_for(&self.task().thread.exited);
        // SAFETY: the task has exited, and its stack is ours until the handle is dropped.
        unsafe { (*self.result).take() }
    }
}

impl<T> Drop for JoinHandle<T> {
    fn drop(&mut self) {
        self.wait();
        // SAFETY: the task has exited.
        unsafe { self.task().arena.abandon() };
        table::remove(self.id().0, self.task().thread.name);
    }
}

/// Starts a task called `name` with the default settings.
pub fn spawn<F, T>(name: &str, body: F) -> Result<JoinHandle<T>, SpawnError>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    Builder::new(name).spawn(body)
}

/// Ends the calling task at once, so that joining it gives `None`.
///
/// # Safety
/// Its stack is reused without running destructors: nothing there may be pinned or lent out.
pub unsafe fn exit() -> ! {
    // If the task was in the middle of using its arena, its joiner releases that instead.
    let _ = with_arena(|arena| arena.release());
    // SAFETY: nothing on this stack runs again.
    unsafe { space::release() };
    sched::suspend(Request::Exit);
    unreachable!("an exited task was resumed")
}

/// Runs `body(0)` to `body(count - 1)`, each in a task of its own, and waits for them all. The
/// body may borrow from the caller. Either every task runs it or, on an error, none does.
///
/// # Panics
/// If a task ends without returning from `body`, since the caller relies on its work.
pub fn parallel(name: &str, count: usize, body: impl Fn(usize) + Sync) -> Result<(), SpawnError> {
    if count > MAX_TASKS {
        return Err(SpawnError::TooManyTasks);
    }
    // The tasks are held back until it is known whether all of them could be started.
    let (decided, all_started) = (Event::new(), AtomicBool::new(false));
    let run = &|index| {
        sched::wait_for(&decided);
        all_started.load(Ordering::SeqCst).then(|| body(index))
    };
    let mut handles = Vec::new();
    handles.try_reserve_exact(count).map_err(|_| SpawnError::OutOfMemory)?;
    let outcome = (0..count).try_for_each(|index| {
        let builder = Builder::new(format_args!("{name}/{index}"));
        // SAFETY: `handles` is dropped first, which joins every task.
        handles.push(unsafe { builder.spawn_borrowing(move || run(index)) }?);
        Ok(())
    });
    all_started.store(outcome.is_ok(), Ordering::SeqCst);
    decided.is_set.store(true, Ordering::SeqCst);
    while scheduler::wake_one(&decided) {}
    let unfinished = handles.into_iter().map(JoinHandle::join).filter(Option::is_none).count();
    assert!(unfinished == 0, "{unfinished} of the tasks called `{name}` ended without returning");
    outcome
}
