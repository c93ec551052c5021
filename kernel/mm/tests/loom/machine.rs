//! Two CPUs for loom. Masking interrupts locks a CPU, and a cross-CPU call takes each in turn, so
//! it can land between any two masked sections, as an interrupt can.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use loom::sync::{Mutex, MutexGuard};
use loom::thread::{self, JoinHandle};
use quarry_mm::cache::Caches;
use quarry_mm::cache::debug::DebugRules;
use quarry_mm::hosted::{Hosted, Machine, MachineBuilder};
use quarry_mm::page::{PageAllocator, Pressure};
use quarry_mm::{CpuId, NodeId, Platform, Topology, report};

const CPUS: usize = 2;
const STACK_WORDS: usize = 1 << 14;

// All of a model's threads run on one real thread, so this is shared by them.
std::thread_local!(static CACHES: Cell<Option<&'static Caches<Modelled>>> = const { Cell::new(None) });

loom::lazy_static! {
    static ref MASKS: [Mutex<()>; CPUS] = Default::default();
}

loom::thread_local! {
    static CPU: Cell<usize> = Cell::new(0);
    static MASK: RefCell<Option<MutexGuard<'static, ()>>> = RefCell::new(None);
}

pub enum Modelled {}

// SAFETY: a masked thread holds its CPU's lock, and the memory outlasts the model.
unsafe impl Platform for Modelled {
    /// Whether the thread was already masked.
    type IrqState = bool;

    const NUMA: bool = true;

    fn irq_save() -> bool {
        let was_masked = !Self::can_wait();
        if !was_masked {
            let guard = MASKS[Self::cpu().index()].lock().unwrap();
            MASK.with(|mask| mask.replace(Some(guard)));
        }
        was_masked
    }

    unsafe fn irq_restore(was_masked: bool) {
        if !was_masked {
            MASK.with(RefCell::take);
        }
    }

    fn cpu() -> CpuId {
        CpuId::new(CPU.with(Cell::get))
    }

    fn cpu_count() -> usize {
        CPUS
    }

    fn topology() -> Option<&'static Topology> {
        Hosted::topology()
    }

    fn node() -> NodeId {
        NodeId::new(Self::cpu().index())
    }

    fn direct_map() -> *mut u8 {
        Hosted::direct_map()
    }

    fn can_wait() -> bool {
        MASK.with(|mask| mask.borrow().is_none())
    }

    fn on_each_cpu(work: &(dyn Fn() + Sync)) {
        (0..CPUS).for_each(|cpu| on_cpu(cpu, || interrupt(work)));
    }

    fn task() -> u64 {
        CPU.with(|cpu| std::ptr::from_ref(cpu).addr() as u64)
    }

    fn relax() {
        thread::yield_now();
    }
}

pub fn caches() -> &'static Caches<Modelled> {
    CACHES.get().unwrap()
}

pub fn on_cpu<R>(cpu: usize, work: impl FnOnce() -> R) -> R {
    let home = CPU.with(|current| current.replace(cpu));
    let result = work();
    CPU.with(|current| current.set(home));
    result
}

pub fn interrupt<R>(handler: impl FnOnce() -> R) -> R {
    let state = Modelled::irq_save();
    let result = handler();
    // SAFETY: it is this section's own state.
    unsafe { Modelled::irq_restore(state) };
    result
}

pub fn spawn<R: Send + 'static>(
    cpu: usize,
    work: impl FnOnce() -> R + Send + 'static,
) -> JoinHandle<R> {
    thread::Builder::new().stack_size(STACK_WORDS).spawn(move || on_cpu(cpu, work)).unwrap()
}

/// Runs `model` on CPU 0 under every schedule. Each time it must leave a clean audit, and the free
/// lists as it found them.
pub fn check(model: fn()) {
    check_on(Machine::builder(), None, model);
}

/// The same with each CPU on a node of its own. Every cache is then three, so only the schedules
/// with at most `preemptions` are tried.
pub fn check_on_two_nodes(preemptions: usize, model: fn()) {
    let (nodes, mut topology) = ([0, 1].map(NodeId::new), Topology::new());
    topology.add_memory(nodes[0], 0..1 << 19).unwrap();
    topology.add_memory(nodes[1], 1 << 19..1 << 20).unwrap();
    check_on(Machine::builder().nodes(&topology, &nodes), Some(preemptions), model);
}

fn check_on(shape: MachineBuilder, preemptions: Option<usize>, model: fn()) {
    // SAFETY: only this thread uses the machine, and only for its memory.
    let machine = unsafe { shape.memory(1 << 20).build_bare() }.unwrap();
    let mut builder = loom::model::Builder::new();
    builder.max_branches = 20_000;
    builder.preemption_bound = preemptions.or(builder.preemption_bound);
    let schedules = Arc::new(AtomicUsize::new(0));
    let counter = schedules.clone();
    builder.check(move || {
        counter.fetch_add(1, Ordering::Relaxed);
        // loom's first thread has too small a stack.
        let run = spawn(0, move || {
            // SAFETY: whatever used this memory under the last schedule is gone.
            let pages = unsafe { PageAllocator::start(&machine.map().ram()) }.unwrap();
            CACHES.set(Some(Caches::new(pages, None, DebugRules::NONE).unwrap()));
            let settle = || {
                pages.reclaim(Pressure::Critical).unwrap();
                (report::buddyinfo(pages).to_string(), caches().audit().unwrap())
            };
            let before = settle();
            model();
            assert_eq!(settle(), before);
        });
        run.join().unwrap();
    });
    let schedules = schedules.load(Ordering::Relaxed);
    println!("{schedules} schedules");
    assert!(schedules > 1, "the model's threads never meet");
}
