//! The fastest timer there can be: a handler that allocates each time interrupts come back on.

use std::cell::RefCell;
use std::ptr::NonNull;

use fastrand::Rng;
use quarry_mm::heap::{Heap, HeapConfig};
use quarry_mm::hosted::Hosted;
use quarry_mm::page::Pressure;
use quarry_mm::{AllocFlags, CpuId, Platform, report};

use crate::support::*;

enum Ticking {}

// SAFETY: it is `Hosted`, and the handler runs only where interrupts are on.
unsafe impl Platform for Ticking {
    type IrqState = bool;

    fn irq_save() -> bool {
        Hosted::irq_save()
    }

    unsafe fn irq_restore(was_masked: bool) {
        // SAFETY: the same contract.
        unsafe { Hosted::irq_restore(was_masked) };
        if !was_masked {
            machine().interrupt(|| {
                HANDLER.with_borrow_mut(|handler| {
                    handler.as_mut().map(|user| user.step(AllocFlags::ATOMIC))
                })
            });
        }
    }

    fn cpu() -> CpuId {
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

static HEAP: Heap<Ticking> = Heap::new();

thread_local!(static HANDLER: RefCell<Option<User>> = const { RefCell::new(None) });

/// Allocates and frees in bursts long enough to force refills and flushes.
struct User {
    rng: Rng,
    held: Vec<(NonNull<u8>, usize, u8)>,
    steps: usize,
    failures: usize,
}

impl User {
    fn new(rng: Rng) -> Self {
        Self { rng, held: Vec::new(), steps: 0, failures: 0 }
    }

    fn step(&mut self, flags: AllocFlags) {
        self.steps += 1;
        if !filling(&mut self.rng, self.steps, 1500) {
            return self.free_one();
        }
        let (bytes, tag) = ([64, 64, 1024, 4096, 32_768][self.rng.usize(..5)], next_tag());
        let Ok(start) = HEAP.alloc(bytes, flags) else { return self.failures += 1 };
        // SAFETY: the allocation is new.
        unsafe { start.write_bytes(tag, bytes) };
        self.held.push((start, bytes, tag));
    }

    fn free_one(&mut self) {
        if let Some((start, bytes, tag)) = take_any(&mut self.rng, &mut self.held) {
            // SAFETY: the allocation is ours.
            unsafe {
                assert!(is_filled(start, bytes, tag));
                HEAP.free(start);
            }
        }
    }
}

#[test]
fn a_handler_may_allocate_between_any_two_masked_sections() {
    // SAFETY: only this test uses the machine and the heap.
    unsafe {
        HEAP.start(&with_mib(6).build_bare().unwrap().map().ram(), HeapConfig::new()).unwrap()
    };
    let settle = || {
        HEAP.pages().reclaim(Pressure::Critical).unwrap();
        (report::buddyinfo(HEAP.pages()).to_string(), HEAP.audit().unwrap())
    };
    let (before, mut rng) = (settle(), seeded());
    let mut task = User::new(rng.fork());
    HANDLER.set(Some(User::new(rng)));
    (0..12_000).for_each(|_| task.step(KERNEL));
    let handler = HANDLER.take().unwrap();
    assert!(handler.steps > task.steps && task.failures > 0, "memory never ran out");
    for mut user in [task, handler] {
        (0..user.held.len()).for_each(|_| user.free_one());
    }
    assert_eq!(settle(), before);
    // SAFETY: the heap is not used again.
    unsafe { machine().destroy() };
}
