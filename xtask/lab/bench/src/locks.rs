//! How often the allocators take a lock, on more CPUs than the host has.
//!
//! One thread plays every CPU in turn, a step at a time, so the figures are exact and repeat. They
//! say how often a lock is taken, and nothing of how long it is held or waited for.
//!
//! quarry-mm masks interrupts for two reasons. Before it touches one CPU's data, it at once asks
//! which CPU it is on. Before it takes a spin lock, it does not. So a *hold* here is a masking that
//! no such question follows, which is a hold of any spin lock: a depot's, a slab pool's, a zone's.

use std::cell::Cell;
use std::collections::VecDeque;

use anyhow::Result;
use quarry_mm::heap::{Heap, HeapConfig};
use quarry_mm::hosted::{Hosted, Machine};
use quarry_mm::memmap::{MemoryMap, Region};
use quarry_mm::{AllocFlags, CpuId, Order, Platform};

use crate::client::with_client;
use crate::random::{Random, Sizes};

pub const CPU_COUNTS: [usize; 3] = [2, 16, 64];

/// The steps that each CPU takes to warm up, and then again to be counted.
const STEPS: usize = 32_768;

#[derive(Clone, Copy)]
pub enum Workload {
    /// Each CPU replaces a random one of its 4,096 objects, of 8 to 2,055 bytes.
    Churn,
    /// The same, after as many steps in all as the most CPUs take to warm up.
    Settled,
    /// As the first, with 256 objects, of 8 bytes to 64 KiB.
    Mixed,
    /// Each CPU takes 4,096 objects of 64 bytes, and then frees them.
    Batch,
    /// CPUs work in pairs: one allocates objects of 64 bytes, and the other frees them 2,048 later.
    Handoff,
    /// Each CPU takes 1,024 single frames, and then frees them.
    Pages,
}

impl Workload {
    pub const ALL: [Self; 6] =
        [Self::Churn, Self::Settled, Self::Mixed, Self::Batch, Self::Handoff, Self::Pages];

    pub fn name(self) -> &'static str {
        [
            "locks-churn",
            "locks-settled",
            "locks-mixed",
            "locks-batch",
            "locks-handoff",
            "locks-pages",
        ][self as usize]
    }

    fn holds_per_thousand(self, heap: &Heap<Counting>) -> f64 {
        let page = || heap.pages().alloc(Order::MIN, AllocFlags::KERNEL).expect("the pages fit");
        let mut random = Random::new(Random::SEED);
        with_client(heap, |heap| {
            let mut churn = |live, sizes: Sizes, warm_up| {
                count(2, warm_up, |_, objects| {
                    if objects.len() == live {
                        heap.free(
                            objects.swap_remove_back(random.below(live)).expect("it is live"),
                        );
                    }
                    objects.push_back(heap.alloc(sizes.bytes(random.bits())));
                })
            };
            match self {
                Self::Churn => churn(4096, Sizes::Kmalloc, STEPS),
                Self::Settled => {
                    churn(4096, Sizes::Kmalloc, STEPS * CPU_COUNTS[2] / Hosted::cpu_count())
                }
                Self::Mixed => churn(256, Sizes::Mixed, STEPS),
                Self::Batch => batches(4096, || heap.alloc(64), |object| heap.free(object)),
                Self::Handoff => handoff(2048, || heap.alloc(64), |object| heap.free(object)),
                Self::Pages => batches(1024, page, drop),
            }
        })
    }
}

pub struct Holds {
    pub workload: &'static str,
    /// Per thousand calls to allocate or free, at each of [`CPU_COUNTS`].
    pub per_thousand: [f64; 3],
}

pub fn measure(workload: Workload) -> Result<Holds> {
    let mut per_thousand = [0.0; 3];
    for (holds, cpus) in per_thousand.iter_mut().zip(CPU_COUNTS) {
        *holds = with_heap(cpus, |heap| workload.holds_per_thousand(heap))?;
    }
    Ok(Holds { workload: workload.name(), per_thousand })
}

/// Lends `work` a new heap in 4 GiB.
fn with_heap<R>(cpus: usize, work: impl FnOnce(&Heap<Counting>) -> R) -> Result<R> {
    let map = MemoryMap::new([Region::usable(4 << 30..8 << 30)])?;
    let heap = Box::leak(Box::new(Heap::new()));
    // SAFETY: the machine and the heap are new, and are used only here, by this thread.
    unsafe {
        let machine = Machine::builder().map(&map).cpus(cpus).vmalloc_window(0).build_bare()?;
        heap.start(&map.ram(), HeapConfig::new())?;
        let result = work(heap);
        machine.destroy();
        Ok(result)
    }
}

fn batches<T>(depth: usize, alloc: impl Fn() -> T, free: impl Fn(T)) -> f64 {
    count(1, STEPS, |step, held| match step / depth % 2 {
        0 => held.push_back(alloc()),
        _ => free(held.pop_front().expect("as many were allocated")),
    })
}

fn handoff<T>(in_flight: usize, alloc: impl Fn() -> T, free: impl Fn(T)) -> f64 {
    let mut queues: Vec<_> = (0..Hosted::cpu_count() / 2).map(|_| VecDeque::new()).collect();
    count::<()>(1, STEPS, |_, _| {
        let cpu = Hosted::cpu().index();
        let queue = &mut queues[cpu / 2];
        if cpu.is_multiple_of(2) {
            queue.push_back(alloc());
        } else if queue.len() > in_flight {
            free(queue.pop_front().expect("it is not empty"));
        }
    })
}

/// The holds per thousand calls, where a `step` makes `calls` once it is warm. It is given its
/// number, and what its CPU holds.
fn count<T>(calls: usize, warm_up: usize, mut step: impl FnMut(usize, &mut VecDeque<T>)) -> f64 {
    let mut held: Vec<_> = (0..Hosted::cpu_count()).map(|_| VecDeque::new()).collect();
    for number in 0..warm_up + STEPS {
        if number == warm_up {
            HOLDS.set(0);
        }
        for (cpu, held) in held.iter_mut().enumerate() {
            Machine::current().enter(CpuId::new(cpu));
            step(number, held);
        }
    }
    1000.0 * HOLDS.get() as f64 / (calls * STEPS * held.len()) as f64
}

thread_local! {
    static HOLDS: Cell<usize> = const { Cell::new(0) };
    /// Whether the platform's last call was `irq_save`.
    static JUST_MASKED: Cell<bool> = const { Cell::new(false) };
}

enum Counting {}

// SAFETY: every call is passed on to the hosted platform, whose hits are maskings.
unsafe impl Platform for Counting {
    type IrqState = bool;

    fn irq_save() -> bool {
        HOLDS.set(HOLDS.get() + 1);
        JUST_MASKED.set(true);
        Hosted::irq_save()
    }

    unsafe fn irq_restore(state: bool) {
        JUST_MASKED.set(false);
        // SAFETY: the contracts are the same.
        unsafe { Hosted::irq_restore(state) }
    }

    fn begin_hit() -> bool {
        JUST_MASKED.set(false);
        Hosted::irq_save()
    }

    fn cpu() -> CpuId {
        HOLDS.set(HOLDS.get() - usize::from(JUST_MASKED.replace(false)));
        Hosted::cpu()
    }

    fn cpu_count() -> usize {
        Hosted::cpu_count()
    }

    fn direct_map() -> *mut u8 {
        Hosted::direct_map()
    }

    fn can_wait() -> bool {
        Hosted::can_wait()
    }

    fn on_each_cpu(work: &(dyn Fn() + Sync)) {
        Hosted::on_each_cpu(work);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hit_counts_for_nothing_and_a_visit_to_the_zone_for_one() {
        let check = |heap: &Heap<Counting>| {
            let (pages, flags) = (heap.pages(), AllocFlags::KERNEL);
            let holds = |work: &dyn Fn()| {
                work();
                HOLDS.set(0);
                work();
                HOLDS.get()
            };
            let page = || drop(pages.alloc(Order::MIN, flags).unwrap());
            assert_eq!(holds(&page), 0);
            assert_eq!(holds(&|| with_client(heap, |heap| heap.free(heap.alloc(64)))), 0);
            assert_eq!(holds(&|| pages.alloc_direct(1, flags).unwrap().free_direct()), 2);

            // A new CPU masks interrupts for its own list, and then locks the zone to refill it.
            Machine::current().enter(CpuId::new(1));
            HOLDS.set(0);
            page();
            assert_eq!(HOLDS.get(), 1);
        };
        with_heap(2, check).unwrap();
    }
}
