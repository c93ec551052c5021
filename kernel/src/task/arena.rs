//! Each task's arena. It is part of the task, so it follows the task from CPU to CPU.

use core::fmt;

use quarry_mm::AllocError;
use quarry_mm::arena::{ArenaClaim, Scope};

use super::structure::Task;
use crate::base::cpu;
use crate::memory::Kernel;
use crate::sched::with_current;

/// Why the arena could not be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ArenaError {
    /// The caller is an interrupt handler, and the arena is the interrupted task's.
    NotATask,
    /// A caller further out has it. Nest a scope inside that one's instead.
    AlreadyInUse,
    /// An allocation in it failed.
    Alloc(AllocError),
}

impl fmt::Display for ArenaError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::NotATask => f.write_str("only a task has an arena, and a handler is not one"),
            Self::AlreadyInUse => f.write_str("the task's arena is already in use"),
            Self::Alloc(error) => error.fmt(f),
        }
    }
}

impl core::error::Error for ArenaError {}

/// Lends the calling task's arena to `work`. What that allocates outside any scope stays until a
/// reset, or until the task exits.
#[inline]
pub fn with_arena<R>(work: impl FnOnce(&mut ArenaClaim<Kernel>) -> R) -> Result<R, ArenaError> {
    if cpu::in_handler() {
        return Err(ArenaError::NotATask);
    }
    with_current(|it| Ok(work(&mut Task::of(it).arena.claim().ok_or(ArenaError::AlreadyInUse)?)))
        .unwrap_or(Err(ArenaError::NotATask))
}

/// Runs `work` in a scope of the calling task's arena, then frees what it allocated.
#[inline]
pub fn arena_scope<R>(
    work: impl FnOnce(&mut Scope<Kernel>) -> Result<R, AllocError>,
) -> Result<R, ArenaError> {
    with_arena(|arena| arena.scope(work))?.map_err(ArenaError::Alloc)
}
