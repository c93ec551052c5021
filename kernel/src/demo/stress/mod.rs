//! A workload that leans on every allocator at once, and checks every byte it gets back.
//!
//! Migrating tasks allocate at random on every CPU, and so does each CPU's timer handler. Each
//! allocation is filled with a pattern of its own. Many are swapped through a shared table, so
//! that another CPU checks and frees them. On request the tasks also take turns to exhaust memory
//! while the others carry on. Each task also works in an address space, whose pages the others move.
//!
//! The seed fixes each task's choices. How they interleave is up to the machine.

mod item;
mod lockless;
mod pattern;
mod report;
mod space;
mod worker;

use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

use quarry_mm::AllocError;

use self::item::{Item, Sources};
use self::lockless::Table;
pub use self::report::{Report, StressError, Tally};
use self::worker::Worker;
use crate::base::cpu;
use crate::base::sync::IrqLock;
use crate::base::text::Bytes;
use crate::base::time::{Duration, Instant};
use crate::memory::{self, faults, slab_debug};
use crate::sched::timer;
use crate::task::{self, SpawnError, input};

/// Exhausting memory initialises every frame's descriptor, which an emulator's host has to back.
const MAX_EXHAUSTIBLE: Bytes = Bytes(8 << 30);
/// When emulated CPUs far outnumber the host's, busy ones mostly spin on locks whose holders the
/// host has paused.
const MAX_DEFAULT_TASKS: usize = 10;
const SHARED_SLOTS: usize = 256;
/// The timer's period for each CPU there is, so that the whole machine's rate stays the same.
const TICK_PER_CPU: Duration = Duration::from_micros(100);

/// What to run.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The least number of allocations and frees.
    pub operations: usize,
    /// Where the random choices start.
    pub seed: u64,
    /// How many times to run out of memory on purpose.
    pub exhaustions: usize,
    /// How many tasks share the work. Fewer than two are taken as two.
    pub tasks: usize,
}

impl Default for Options {
    fn default() -> Self {
        // More tasks than CPUs keeps them moving.
        let tasks = (cpu::count() + 2).min(MAX_DEFAULT_TASKS);
        Self { operations: 200_000, seed: 1, exhaustions: 0, tasks }
    }
}

/// What the tasks and handlers of one run share.
struct Run {
    options: Options,
    sources: Sources,
    shared: Vec<IrqLock<Option<Item>>>,
    operations_done: AtomicUsize,
    handler_operations: AtomicUsize,
    exhaustions_done: AtomicUsize,
    exhausting: AtomicBool,
    task_refusals: AtomicUsize,
    handler_refusals: AtomicUsize,
    /// One bit for each CPU whose handler has run.
    handler_cpus: AtomicU64,
}

/// Runs the workload to its end or to a Ctrl-C, and frees everything that it allocated.
pub fn run(options: Options) -> Result<Report, StressError> {
    if options.exhaustions > 0
        && Bytes::of_frames(memory::pages().managed_frames()) > MAX_EXHAUSTIBLE
    {
        return Err(StressError::TooMuchMemory);
    }
    let mut shared = Vec::new();
    shared.try_reserve_exact(SHARED_SLOTS).map_err(|_| AllocError::OutOfMemory)?;
    shared.resize_with(SHARED_SLOTS, || IrqLock::new(None));
    let mut run = Run {
        options: Options { tasks: options.tasks.max(2), ..options },
        sources: Sources::new()?,
        shared,
        operations_done: 0.into(),
        handler_operations: 0.into(),
        exhaustions_done: 0.into(),
        exhausting: false.into(),
        task_refusals: 0.into(),
        handler_refusals: 0.into(),
        handler_cpus: 0.into(),
    };
    let report = faults::expecting_out_of_memory(|| {
        let (report, moved) =
            Table::with(|table| run.work(table)).or(Err(SpawnError::OutOfMemory))?;
        report.map(|report| Report { moved, ..report })
    });
    let leaked = run.sources.destroy();
    let report = report.map_err(StressError::CannotStart)?;
    match (report.tasks.damaged + report.handlers.damaged, leaked) {
        (0, 0) if run.share_left(&run.operations_done) > 0 => Err(StressError::Cancelled),
        (0, 0) => Ok(report),
        (0, _) => Err(StressError::Leaked(leaked)),
        (damaged, _) => Err(StressError::Damaged(damaged)),
    }
}

impl Run {
    /// Each task's share of the operations that remain after `done`. An exhaustion takes as many
    /// as it needs.
    fn share_left(&self, done: &AtomicUsize) -> usize {
        if self.exhaustions_done.load(SeqCst) < self.options.exhaustions {
            return usize::MAX;
        }
        self.options.operations.saturating_sub(done.load(Relaxed)).div_ceil(self.options.tasks)
    }

    fn is_over(&self) -> bool {
        self.share_left(&self.operations_done) == 0 || input::is_cancelled()
    }

    fn work(&self, table: &Table) -> Result<Report, SpawnError> {
        slab_debug::note_caches();
        let (start, earlier_writes) = (Instant::now(), memory::space::writes_during_moves());
        let (tasks, handlers) = (IrqLock::new(Tally::default()), IrqLock::new(Tally::default()));
        let in_handler = || {
            let tally = Worker::run_tick(self, table);
            handlers.lock().add(tally);
        };
        let in_task = |index| {
            let tally = Worker::run_task(self, table, index);
            tasks.lock().add(tally);
        };
        let in_tasks = || task::parallel("stress", self.options.tasks, in_task);
        let period = TICK_PER_CPU * cpu::count() as u32;
        let outcome =
            if self.is_over() { Ok(()) } else { timer::with_hook(period, in_handler, in_tasks) };
        let (mut tasks, handlers) = (*tasks.lock(), *handlers.lock());
        for item in self.shared.iter().filter_map(|slot| slot.lock().take()) {
            item.check_and_free(&self.sources, &mut tasks);
        }
        outcome.map(|()| Report {
            tasks,
            handlers,
            handler_cpus: self.handler_cpus.load(Relaxed).count_ones() as usize,
            exhaustions: self.exhaustions_done.load(Relaxed),
            moved: 0,
            writes_during_moves: memory::space::writes_during_moves() - earlier_writes,
            elapsed: start.elapsed(),
        })
    }
}
