//! What each task and each timer tick of the stress workload does.

use core::alloc::Layout;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use fastrand::Rng;
use quarry_mm::AllocFlags;
use quarry_mm::arena::Scope;

use super::item::{self, Item};
use super::lockless::Table;
use super::pattern::Patterned;
use super::space::SpaceWork;
use super::{Run, Tally};
use crate::base::cpu;
use crate::base::time::Duration;
use crate::memory::{Hoard, Kernel};
use crate::sched::timer;
use crate::task;

/// The allocations that one task keeps to itself.
const OWN_SLOTS: usize = 64;
/// The steps between two yields.
const BATCH_STEPS: usize = 256;
/// How often a task writes to its address space. A batch then writes each page several times.
const STEPS_PER_WRITE: usize = 8;
const TICK_STEPS: usize = 4;
const SCOPE_DEPTH: usize = 3;
/// An exhaustion lasts until the tasks have been refused this often.
const REFUSALS: usize = 8;
const NAP: Duration = Duration::from_micros(100);

pub struct Worker<'a> {
    run: &'a Run,
    rng: Rng,
    flags: AllocFlags,
    tally: Tally,
    space: SpaceWork,
}

type OwnSlots = [Option<Item>; OWN_SLOTS];

impl<'a> Worker<'a> {
    fn new(run: &'a Run, stream: usize, flags: AllocFlags) -> Self {
        let seed = Rng::with_seed(run.options.seed).u64(..) ^ Rng::with_seed(stream as u64).u64(..);
        Self {
            run,
            rng: Rng::with_seed(seed),
            flags,
            tally: Tally::default(),
            space: SpaceWork::default(),
        }
    }

    pub fn run_tick(run: &'a Run, table: &Table) -> Tally {
        let me = cpu::id();
        let mut worker =
            Self::new(run, !(timer::ticks(me) * cpu::MAX + me.index()), AllocFlags::ATOMIC);
        // In a short run, the handlers must not outdo the tasks.
        let is_first = run.handler_cpus.load(Relaxed) & cpu::bit(me) == 0;
        let steps = run.share_left(&run.handler_operations).clamp(is_first.into(), TICK_STEPS);
        (0..steps).for_each(|_| worker.replace_shared());
        run.handler_operations.fetch_add(worker.tally.operations(), Relaxed);
        table.step(&mut worker.rng, worker.flags, &mut worker.tally);
        run.handler_refusals.fetch_add(worker.tally.refused, Relaxed);
        run.handler_cpus.fetch_or(cpu::bit(me), Relaxed);
        worker.tally
    }

    pub fn run_task(run: &'a Run, table: &Table, index: usize) -> Tally {
        let mut worker = Self::new(run, index, AllocFlags::KERNEL);
        let mut own = [const { None }; OWN_SLOTS];
        // However short the run, every CPU gets a task and a handler.
        for cpu in cpu::online().skip(index).step_by(run.options.tasks) {
            task::on_cpu(cpu, || worker.batch(&mut own));
            while run.handler_cpus.load(Relaxed) & cpu::bit(cpu) == 0 {
                task::sleep(NAP);
            }
        }
        while !run.is_over() {
            exhaust_if_due(run);
            worker.batch(&mut own);
            table.batch(&mut worker.rng, &mut worker.tally);
            task::yield_now();
        }
        own.into_iter().for_each(|item| worker.free(item));
        let me = task::current_id().and_then(task::TaskId::info);
        Tally { migrations: me.map_or(0, |task| task.migrations), ..worker.tally }
    }

    fn batch(&mut self, own: &mut OwnSlots) {
        let before = self.tally.operations();
        for step in 0..self.run.share_left(&self.run.operations_done).div_ceil(2).min(BATCH_STEPS) {
            let refused = self.tally.refused;
            self.step(own);
            if step.is_multiple_of(STEPS_PER_WRITE) {
                self.space.step(&mut self.rng, &mut self.tally);
            }
            if self.tally.refused > refused {
                self.run.task_refusals.fetch_add(1, Relaxed);
            }
        }
        self.space.end_batch(&mut self.rng, &mut self.tally);
        self.run.operations_done.fetch_add(self.tally.operations() - before, Relaxed);
    }

    fn step(&mut self, own: &mut OwnSlots) {
        let slot = &mut own[self.rng.usize(..OWN_SLOTS)];
        match (self.rng.u8(..100), &mut *slot) {
            (0..2, _) => {
                task::with_arena(|arena| arena.scope(|scope| self.nest(scope, SCOPE_DEPTH)))
                    .expect("a task can use its own arena")
            }
            (2..8, Some(item)) => item.grow(&mut self.rng, self.flags, &mut self.tally),
            (8..50, _) => self.replace_shared(),
            _ => {
                let old = core::mem::replace(slot, self.allocate());
                self.free(old);
            }
        }
    }

    fn replace_shared(&mut self) {
        let (new, index) = (self.allocate(), self.rng.usize(..self.run.shared.len()));
        let old = core::mem::replace(&mut *self.run.shared[index].lock(), new);
        self.free(old);
    }

    fn allocate(&mut self) -> Option<Item> {
        Item::new(&self.run.sources, &mut self.rng, self.flags, &mut self.tally)
    }

    fn free(&mut self, item: Option<Item>) {
        if let Some(item) = item {
            item.check_and_free(&self.run.sources, &mut self.tally);
        }
    }

    /// An allocation must outlast the scopes inside its own, and a move to another CPU.
    fn nest(&mut self, scope: &mut Scope<Kernel>, depth: usize) {
        let layout = Layout::array::<u8>(item::random_size(&mut self.rng)).expect("it is small");
        let Ok(start) = scope.alloc_layout(layout) else {
            self.tally.refused += 1;
            return;
        };
        self.tally.arena += 1;
        // SAFETY: the memory is new, and lasts as long as the scope.
        let memory = unsafe { Patterned::new(start, layout.size(), self.rng.u64(..)) };
        memory.fill();
        for _ in 0..self.rng.usize(..=depth) {
            scope.scope(|inner| self.nest(inner, depth - 1));
        }
        if self.rng.u8(..32) == 0 {
            task::yield_now();
        }
        item::check(&memory, &mut self.tally);
    }
}

/// The exhaustions are spread evenly over the run, and one task at a time causes one.
fn exhaust_if_due(run: &Run) {
    let Run { options, operations_done, exhaustions_done, exhausting, .. } = run;
    let is_due = || {
        let done = exhaustions_done.load(SeqCst);
        done < options.exhaustions
            && operations_done.load(Relaxed) >= options.operations / options.exhaustions * done
    };
    if !is_due() || exhausting.swap(true, SeqCst) {
        return;
    }
    if is_due() {
        // Every other time the reserve goes too, and the handlers are refused as well.
        let (flags, handler_refusals) = match exhaustions_done.load(SeqCst) % 2 {
            0 => (AllocFlags::ATOMIC, 1),
            _ => (AllocFlags::KERNEL, 0),
        };
        let targets = [(&run.task_refusals, REFUSALS), (&run.handler_refusals, handler_refusals)]
            .map(|(count, more)| (count, count.load(Relaxed) + more));
        let mut hoard = Hoard::default();
        while !run.is_over() && targets.iter().any(|&(count, target)| count.load(Relaxed) < target)
        {
            // The other tasks do the reclaiming, and this one takes what that frees.
            hoard.take_more(flags | AllocFlags::NO_RETRY);
            task::sleep(NAP);
        }
        drop(hoard);
        exhaustions_done.fetch_add(1, SeqCst);
    }
    exhausting.store(false, SeqCst);
}
