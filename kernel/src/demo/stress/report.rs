//! What a run of the stress workload counts, and how it ends.

use core::fmt;

use quarry_mm::AllocError;

use super::MAX_EXHAUSTIBLE;
use crate::base::time::Duration;
use crate::task::SpawnError;

/// What one task or one tick did, or the sum of many.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Tally {
    /// Allocations of page runs.
    pub pages: usize,
    /// Allocations from named caches.
    pub objects: usize,
    /// Allocations from the heap.
    pub heap: usize,
    /// Allocations from vmalloc.
    pub areas: usize,
    /// Allocations from arenas.
    pub arena: usize,
    /// Reads and writes in address spaces.
    pub touches: usize,
    /// Clones of address spaces.
    pub clones: usize,
    /// Frames of address spaces that were moved.
    pub moves: usize,
    /// Allocations that were refused.
    pub refused: usize,
    /// Frees. Leaving an arena's scope is not counted.
    pub frees: usize,
    /// Those of them that were on another CPU than the allocation.
    pub remote_frees: usize,
    /// Those that were on another node than the memory.
    pub far_frees: usize,
    /// Allocations whose node was looked at: all but those that grew or came from arenas.
    pub placed: usize,
    /// Those of them that were not on the nearest node with memory.
    pub remote: usize,
    /// Moves of a task to another CPU.
    pub migrations: usize,
    /// Objects that were read without a lock, most of them while they were being freed.
    pub lockless_reads: usize,
    /// Allocations that were misaligned, not zeroed, or changed by somebody else.
    pub damaged: usize,
}

impl Tally {
    /// All allocations and frees.
    pub fn operations(&self) -> usize {
        self.pages + self.objects + self.heap + self.areas + self.arena + self.refused + self.frees
    }

    pub(super) fn add(&mut self, other: Self) {
        self.pages += other.pages;
        self.objects += other.objects;
        self.heap += other.heap;
        self.areas += other.areas;
        self.arena += other.arena;
        self.touches += other.touches;
        self.clones += other.clones;
        self.moves += other.moves;
        self.refused += other.refused;
        self.frees += other.frees;
        self.remote_frees += other.remote_frees;
        self.far_frees += other.far_frees;
        self.placed += other.placed;
        self.remote += other.remote;
        self.migrations += other.migrations;
        self.lockless_reads += other.lockless_reads;
        self.damaged += other.damaged;
    }
}

/// The outcome of a run in which nothing was damaged.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Report {
    /// What the tasks did.
    pub tasks: Tally,
    /// What the timer handlers did.
    pub handlers: Tally,
    /// How many CPUs ran such a handler.
    pub handler_cpus: usize,
    /// How many times memory ran out on purpose.
    pub exhaustions: usize,
    /// How many objects were moved to other slabs while in use.
    pub moved: usize,
    /// How many writes to an address space found their page being moved.
    pub writes_during_moves: usize,
    /// How long it took.
    pub elapsed: Duration,
}

/// Why a run failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StressError {
    /// There was no memory or no room for its tasks and caches.
    CannotStart(SpawnError),
    /// It was asked to exhaust a machine that is too large for that.
    TooMuchMemory,
    /// This many allocations were damaged.
    Damaged(usize),
    /// Its caches counted this many objects in use after all had been freed.
    Leaked(usize),
    /// Ctrl-C ended it early. Nothing was damaged, and everything has been freed.
    Cancelled,
}

impl From<AllocError> for StressError {
    fn from(_: AllocError) -> Self {
        Self::CannotStart(SpawnError::OutOfMemory)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            tasks,
            handlers,
            handler_cpus,
            exhaustions,
            moved,
            writes_during_moves,
            elapsed,
        } = self;
        writeln!(
            f,
            "              pages    caches      heap   vmalloc     arena   refused     frees"
        )?;
        for (name, tally) in [("tasks", tasks), ("handlers", handlers)] {
            let Tally { pages, objects, heap, areas, arena, refused, frees, .. } = tally;
            writeln!(
                f,
                "{name:<9}{pages:>10}{objects:>10}{heap:>10}{areas:>10}{arena:>10}{refused:>10}{frees:>10}"
            )?;
        }
        let Tally { touches, clones, moves, .. } = tasks;
        write!(f, "address spaces: {touches} touches, {clones} clones, {moves} frames moved")?;
        writeln!(f, ", {writes_during_moves} writes during a move")?;
        let remote_frees = tasks.remote_frees + handlers.remote_frees;
        writeln!(f, "frees on another CPU: {remote_frees}; task migrations: {}", tasks.migrations)?;
        writeln!(f, "CPUs that allocated in handlers: {handler_cpus}; exhaustions: {exhaustions}")?;
        if crate::memory::pages().topology().nodes().len() > 1 {
            let (placed, remote) = (tasks.placed + handlers.placed, tasks.remote + handlers.remote);
            let share = (placed - remote) * 10_000 / placed.max(1);
            write!(f, "local: {}.{:02}% of {placed} allocations; ", share / 100, share % 100)?;
            writeln!(f, "frees on another node: {}", tasks.far_frees + handlers.far_frees)?;
        }
        let reads = tasks.lockless_reads + handlers.lockless_reads;
        writeln!(f, "objects read without a lock: {reads}; objects moved: {moved}")?;
        let operations = tasks.operations() + handlers.operations();
        write!(f, "{operations} operations in {elapsed:.2?}, all contents intact")
    }
}

impl fmt::Display for StressError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::CannotStart(error) => write!(f, "cannot start: {error}"),
            Self::TooMuchMemory => {
                write!(f, "exhausting memory is limited to machines of {MAX_EXHAUSTIBLE}")
            }
            Self::Damaged(count) => write!(f, "{count} allocations were damaged"),
            Self::Leaked(count) => write!(f, "{count} objects are unaccounted for"),
            Self::Cancelled => f.write_str("cancelled"),
        }
    }
}

impl core::error::Error for StressError {}
