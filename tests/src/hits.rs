//! A hit leaves interrupts on. Here one arrives at each of its instructions in turn.
//!
//! An allocation or a free is single-stepped. After N instructions a real interrupt is raised, and
//! whatever that brings in uses the same stock. If it got in halfway through the hit, a block would
//! end up with two owners, which is checked at once, or with none, which fails the audit.

use core::ops::ControlFlow;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use quarry_kernel::base::time::{self, Duration, Instant};
use quarry_kernel::base::{cpu, hit, irq, step};
use quarry_kernel::machine::cmdline;
use quarry_kernel::memory::{HEAP, pages, reclaim};
use quarry_kernel::println;
use quarry_kernel::sched::{cross_call, timer};
use quarry_kernel::task::{self, Signal};
use quarry_mm::{AllocFlags, Frame, Order};

use crate::support::*;

cases![
    a_handler_that_allocates_waits_for_the_hit,
    preemption_and_migration_wait_for_the_hit,
    a_call_or_a_drain_from_another_cpu_waits_for_the_hit,
    a_hit_that_begins_masked_ends_masked,
];

/// An unoptimised build has some fifty times the instructions, so it tries a sample of them.
const STRIDE: usize = if cfg!(debug_assertions) { 61 } else { 1 };
const SWEEPS: usize = 4;
/// Not waiting is a condition of being stepped.
const FLAGS: AllocFlags = AllocFlags::ATOMIC;

/// One allocator, whose blocks are known by a number.
struct Stock<'a> {
    name: &'a str,
    take: &'a (dyn Fn() -> usize + Sync),
    give: &'a (dyn Fn(usize) + Sync),
    /// Empties every CPU's stock.
    drain: &'a (dyn Fn() + Sync),
    /// The block that the intruder holds, or zero.
    intruders: AtomicUsize,
}

impl Stock<'_> {
    /// Allocates and frees, and leaves the stock one block smaller or larger than it found it.
    fn meddle(&self) {
        let block = (self.take)();
        match self.intruders.swap(0, SeqCst) {
            0 => self.intruders.store((self.take)(), SeqCst),
            held => (self.give)(held),
        }
        (self.give)(block);
    }

    /// Checks that `own`, the intruder's block and those next in stock all differ, and frees them.
    fn settle(&self, own: usize, step: usize) {
        let mut blocks = [own, self.intruders.swap(0, SeqCst), 0, 0, 0, 0, 0, 0];
        task::on_cpu(last_cpu(), || blocks[2..].fill_with(self.take));
        for (index, &block) in blocks.iter().enumerate().filter(|(_, block)| **block != 0) {
            let is_shared = blocks[..index].contains(&block);
            assert!(!is_shared, "{}: two owners of {block:#x} after step {step}", self.name);
        }
        let held = blocks.into_iter().filter(|&block| block != 0);
        task::on_cpu(last_cpu(), || held.for_each(self.give));
    }

    /// Calls `interrupt` once at each instruction of an allocation and of a free, with the intruder
    /// holding a block and not. `finish` follows each time, and waits for the intruder.
    fn at_every_instruction(&self, interrupt: impl Fn() + Sync, finish: impl Fn()) {
        for (is_free, intruder_holds) in
            [(false, false), (false, true), (true, false), (true, true)]
        {
            // Some blocks take a longer way to the hit than others. A sweep that changes from such a
            // block to another can step over it.
            let reaches_hit = |_| self.sweep(is_free, intruder_holds, &interrupt, &finish) > 0;
            assert!((0..SWEEPS).any(reaches_hit), "the hit was never reached");
        }
    }

    /// Interrupts one kind of call a step later each time. Returns how often that was in the hit.
    fn sweep(
        &self,
        is_free: bool,
        intruder_holds: bool,
        interrupt: &(impl Fn() + Sync),
        finish: &impl Fn(),
    ) -> usize {
        let (mut tried, in_hit) = (0, AtomicUsize::new(0));
        for step in (1..).step_by(STRIDE) {
            // Settling leaves blocks in stock, and so does this, so the call will be a hit.
            self.settle(0, 0);
            let take_if = |wanted: bool| if wanted { (self.take)() } else { 0 };
            let own = take_if(is_free);
            self.intruders.store(take_if(intruder_holds), SeqCst);

            let steps = AtomicUsize::new(0);
            let hook = || match (steps.fetch_add(1, SeqCst) + 1).cmp(&step) {
                core::cmp::Ordering::Less => ControlFlow::Continue(()),
                core::cmp::Ordering::Equal => {
                    in_hit.fetch_add(hit::is_interrupted().into(), SeqCst);
                    interrupt();
                    ControlFlow::Break(())
                }
                core::cmp::Ordering::Greater => ControlFlow::Break(()),
            };
            let call = || {
                is_free.then(|| (self.give)(own));
                take_if(!is_free)
            };
            // SAFETY: neither call waits.
            let own = unsafe { step::through(&hook, call) };
            assert!(irq::enabled(), "{}: still masked after step {step}", self.name);
            let was_interrupted = steps.into_inner() >= step;
            was_interrupted.then(finish);
            self.settle(own, step);
            if !was_interrupted {
                break;
            }
            tried += 1;
        }
        let (verb, in_hit) = (if is_free { "free" } else { "alloc" }, in_hit.into_inner());
        println!("{} {verb}: interrupted at {tried} places, {in_hit} in the hit", self.name);
        in_hit
    }
}

fn with_each_stock(body: impl Fn(&Stock)) {
    let run = |name: &str,
               take: &(dyn Fn() -> usize + Sync),
               give: &(dyn Fn(usize) + Sync),
               drain: &(dyn Fn() + Sync)| {
        reclaim::paused(|| body(&Stock { name, take, give, drain, intruders: 0.into() }));
    };
    let number = |block: NonNull<u8>| block.expose_provenance().get();
    let pointer = |block| NonNull::new(ptr::with_exposed_provenance_mut(block)).unwrap();
    with_cache(96, |cache| {
        // SAFETY: a stock is given only what was taken from it, once.
        let give = |block| unsafe { cache.free(pointer(block)) };
        run("cache", &|| number(cache.alloc(FLAGS).unwrap()), &give, &|| cache.shrink());
    });
    // SAFETY: as above.
    let give = |block| unsafe { HEAP.free(pointer(block)) };
    run("kmalloc", &|| number(HEAP.alloc(96, FLAGS).unwrap()), &give, &reclaim_everything);
    let take = || pages().alloc(Order::MIN, FLAGS).unwrap().into_raw().address() as usize;
    // SAFETY: as above.
    let give =
        |block| unsafe { pages().free(Frame::containing(block as u64), Order::MIN) }.unwrap();
    run("page", &take, &give, &reclaim_everything);
}

fn has_hits() -> bool {
    ["slab_debug", "page_poison"].iter().all(|option| cmdline::get().value(option).is_none())
}

fn a_handler_that_allocates_waits_for_the_hit() {
    require!(has_hits(), "debugging turns hits off");
    with_each_stock(|stock| {
        let is_due = AtomicBool::new(false);
        let handler = || {
            if cpu::id() == last_cpu() && is_due.swap(false, SeqCst) {
                stock.meddle();
            }
        };
        let interrupt = || {
            is_due.store(true, SeqCst);
            timer::tick_now();
        };
        let finish = || {
            while is_due.load(SeqCst) {
                core::hint::spin_loop();
            }
        };
        task::on_cpu(last_cpu(), || {
            timer::with_hook(timer::PERIOD, handler, || {
                stock.at_every_instruction(interrupt, finish)
            })
        });
    });
}

/// A second task, which does one thing each time it is woken.
#[derive(Default)]
struct Rival {
    wake: Signal,
    has_begun: AtomicBool,
    done: Signal,
    is_dismissed: AtomicBool,
}

impl Rival {
    fn beside(cpu: cpu::CpuId, work: impl Fn() + Sync, body: impl Fn(&Self) + Sync) {
        let rival = Self::default();
        let serve = || loop {
            rival.wake.wait();
            if rival.is_dismissed.load(SeqCst) {
                return;
            }
            rival.has_begun.store(true, SeqCst);
            work();
            rival.done.raise();
        };
        let play = |role| {
            if role == 0 {
                return task::on_cpu(cpu, serve);
            }
            body(&rival);
            rival.is_dismissed.store(true, SeqCst);
            rival.wake.raise();
        };
        task::parallel("hits", 2, play).unwrap();
    }

    fn finish(&self) {
        self.done.wait();
        self.has_begun.store(false, SeqCst);
    }
}

/// The stepped task is not pinned, so an idle CPU takes it while the rival has its own.
fn preemption_and_migration_wait_for_the_hit() {
    require!(has_hits(), "debugging turns hits off");
    with_each_stock(|stock| {
        let [preemptions, migrations] = [const { AtomicUsize::new(0) }; 2];
        let body = |rival: &Rival| {
            let interrupt = || {
                rival.wake.raise();
                // A tick leaves alone a task that has only just started.
                time::spin_for(Duration::from_millis(2));
                timer::tick_now();
            };
            stock.at_every_instruction(interrupt, || {
                let has_moved = cpu::id() != last_cpu();
                preemptions.fetch_add((has_moved || rival.has_begun.load(SeqCst)).into(), SeqCst);
                migrations.fetch_add(has_moved.into(), SeqCst);
                rival.finish();
            });
        };
        let work = || {
            stock.meddle();
            time::spin_for(Duration::from_micros(200));
        };
        Rival::beside(last_cpu(), work, body);
        let (preemptions, migrations) = (preemptions.into_inner(), migrations.into_inner());
        println!("{}: {preemptions} preemptions, {migrations} migrations", stock.name);
        assert!(preemptions > 0 && (migrations > 0 || cpu::count() == 1));
    });
}

fn a_call_or_a_drain_from_another_cpu_waits_for_the_hit() {
    require!(has_hits(), "debugging turns hits off");
    require!((2..=8).contains(&cpu::count()), "it needs a second CPU, and is slow with many");
    with_each_stock(|stock| {
        let body = |rival: &Rival| {
            // The hook holds the hit still until the other CPU's interrupt is on its way.
            let interrupt = || {
                rival.wake.raise();
                let deadline = Instant::now() + Duration::from_millis(5);
                while !rival.has_begun.load(SeqCst) && Instant::now() < deadline {
                    core::hint::spin_loop();
                }
                time::spin_for(Duration::from_micros(200));
            };
            task::on_cpu(last_cpu(), || stock.at_every_instruction(interrupt, || rival.finish()));
        };
        Rival::beside(cpu::BOOT, || cross_call::on_cpu(last_cpu(), &|| stock.meddle()), body);
        Rival::beside(cpu::BOOT, stock.drain, body);
    });
}

fn a_hit_that_begins_masked_ends_masked() {
    with_each_stock(|stock| {
        stock.settle(0, 0);
        let _masked = irq::Masked::new();
        let ticks = timer::ticks(cpu::id());
        timer::tick_now();
        (stock.give)((stock.take)());
        assert!(!irq::enabled() && timer::ticks(cpu::id()) == ticks);
    });
}
