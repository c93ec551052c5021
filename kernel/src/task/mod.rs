//! Preemptive kernel tasks: the scheduler's threads, each given a stack and an arena.
//!
//! [`Builder`] starts a task and [`JoinHandle`] waits for it. The timer preempts tasks, and any
//! CPU may resume one, unless it is pinned.

mod arena;
mod info;
pub mod input;
mod mailbox;
mod space;
mod spawn;
mod structure;
pub(crate) mod table;

pub use self::arena::{ArenaError, arena_scope, with_arena};
pub use self::info::{TaskId, TaskInfo, current_id, list};
pub use self::mailbox::Mailbox;
pub use self::space::{CopyError, copy_from_space, copy_to_space, replace_space, with_space};
pub use self::spawn::{Builder, JoinHandle, SpawnError, exit, parallel, spawn};
use self::structure::Task;
pub use self::structure::{StructureCost, structure_cost};
pub use self::table::{MAX_TASKS, name_of};
use crate::sched;
pub use crate::sched::{Name, Signal, State, can_wait, on_cpu, sleep, yield_now};

/// Whether `address` is in the unmapped page below the running task's stack.
pub(crate) fn is_stack_guard(address: usize) -> bool {
    sched::with_current(|thread| Task::of(thread).stack.is_guard(address)) == Some(true)
}
