//! A request that cannot wait may be made under any of the kernel's spin locks. The reclaim that it does
//! must not run, or wait for, code that could take such a lock.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};
use std::sync::{Barrier, Mutex, MutexGuard, mpsc};
use std::time::Duration;
use std::{iter, thread};

use quarry_mm::cache::debug::DebugFlags;
use quarry_mm::cache::{CacheSpec, ConstructedCache, DeferredCache, Published};
use quarry_mm::heap::{Heap, HeapConfig, StaticHeap};
use quarry_mm::hosted::Hosted;
use quarry_mm::page::{Pages, Pressure};
use quarry_mm::vmem::Mapper;
use quarry_mm::{
    AllocError, AllocFlags, CpuId, Frame, Interrupts, Order, PAGE_BYTES, Platform, SingleCpu,
};

use crate::support::*;

fn every_frame<P: Platform>(heap: &Heap<P>, flags: AllocFlags) -> Vec<Pages<'static, P>> {
    iter::from_fn(|| heap.pages().alloc(Order::MIN, flags).ok()).collect()
}

#[test]
fn an_atomic_request_runs_no_destructor_where_every_caller_counts_as_a_task() {
    // SAFETY: it is a static, and only this thread uses it.
    static HEAP: StaticHeap<{ 1 << 20 }> = unsafe { StaticHeap::new() };
    static DROPS: AtomicUsize = AtomicUsize::new(0);
    struct Counted;
    impl Drop for Counted {
        fn drop(&mut self) {
            DROPS.fetch_add(1, Relaxed);
        }
    }
    let constructed = ConstructedCache::new(|| HEAP.heap().caches(), "counted", |_| Ok(Counted));
    let deferred = DeferredCache::new(HEAP.heap().caches(), CacheSpec::of::<Counted>("later"));
    let deferred = deferred.unwrap();
    drop(constructed.alloc(KERNEL).unwrap());
    Published::new(&deferred).set(Counted, KERNEL).unwrap();

    drop(every_frame(HEAP.heap(), AllocFlags::ATOMIC));
    assert_eq!(DROPS.load(Relaxed), 0);
    drop(every_frame(HEAP.heap(), KERNEL));
    assert_eq!(DROPS.load(Relaxed), 2);
}

#[test]
fn a_request_does_not_spin_while_a_handler_on_another_cpu_runs_a_destructor() {
    static IN_DESTRUCTOR: Barrier = Barrier::new(2);
    /// Its destructor waits for a lock that the other CPU holds until its request has returned.
    struct TakesLock(mpsc::Receiver<()>);
    impl Drop for TakesLock {
        fn drop(&mut self) {
            IN_DESTRUCTOR.wait();
            self.0.recv_timeout(Duration::from_secs(10)).expect("the two CPUs are deadlocked");
        }
    }
    run(with_mib(4).cpus(2), || {
        let (machine, (unlock, lock)) = (machine(), mpsc::channel());
        let cache = ConstructedCache::<_, Hosted>::new(caches, "locking", |_| Ok(None));
        *cache.alloc(KERNEL).unwrap() = Some(TakesLock(lock));
        thread::scope(|scope| {
            scope.spawn(move || {
                machine.enter(CpuId::new(1));
                IN_DESTRUCTOR.wait();
                machine.interrupt(|| drop(hoard(AllocFlags::ATOMIC)));
                _ = unlock.send(());
            });
            machine.interrupt(|| drop(cache));
        });
    });
}

enum AlwaysMasked {}

// SAFETY: only one thread uses the heap, and nothing interrupts it.
unsafe impl Interrupts for AlwaysMasked {
    fn are_enabled() -> bool {
        false
    }

    fn disable() {}

    unsafe fn enable() {}
}

/// Page tables whose every method takes one lock, and a window of ordinary memory.
struct LockedTables {
    window: Range<usize>,
    frames: Mutex<HashMap<usize, Frame>>,
}

impl LockedTables {
    fn lock(&self) -> MutexGuard<'_, HashMap<usize, Frame>> {
        self.frames.try_lock().expect("the mapper was called with its own lock held")
    }
}

// SAFETY: the window is always readable and writable, and nothing else uses it.
unsafe impl Mapper for LockedTables {
    fn window(&self) -> Range<usize> {
        self.window.clone()
    }

    unsafe fn map(&self, start: usize, frames: &[Frame], _: AllocFlags) -> Result<(), AllocError> {
        self.lock().extend((start..).step_by(PAGE_BYTES).zip(frames.iter().copied()));
        Ok(())
    }

    unsafe fn unmap(&self, start: usize, frames: &mut [Frame]) {
        for (page, frame) in (start..).step_by(PAGE_BYTES).zip(frames) {
            *frame = self.lock().remove(&page).unwrap();
        }
    }

    fn translate(&self, address: usize) -> Option<Frame> {
        self.lock().get(&address).copied()
    }

    fn flush_this_cpu(&self) {
        drop(self.lock());
    }
}

#[test]
fn page_tables_may_be_allocated_under_the_mappers_own_masking_lock() {
    let memory = keep(vec![0u8; 9 << 20]).as_mut_ptr().expose_provenance();
    let start = memory.next_multiple_of(PAGE_BYTES);
    let window = start + (4 << 20)..start + (8 << 20);
    let tables = &*keep(LockedTables { window, frames: Mutex::default() });
    let heap = &*keep(Heap::<SingleCpu<AlwaysMasked>>::new());
    let ram = ram(start as u64..start as u64 + 4 * MIB);
    // SAFETY: the memory is the heap's for ever, and only this thread uses it.
    unsafe { heap.start(&ram, HeapConfig::new().mapper(tables)) }.unwrap();
    let run_out_under_lock = || drop((tables.lock(), every_frame(heap, AllocFlags::PAGE_TABLE)));

    // Purging a stale area would flush the TLB.
    drop(heap.vmem().unwrap().alloc(1, "stale", KERNEL).unwrap());
    run_out_under_lock();

    // Releasing an object that is between guard pages would unmap it.
    let spec = CacheSpec::of::<u64>("guarded").debug(DebugFlags::GUARD_PAGES);
    let cache = DeferredCache::new(heap.caches(), spec).unwrap();
    Published::new(&cache).set(7u64, KERNEL).unwrap();
    run_out_under_lock();
    assert_eq!(cache.collect(), 1);
}

#[test]
fn with_one_cpu_a_request_that_cannot_wait_reuses_stale_addresses() {
    run(with_mib(8).vmalloc_window(1 << 20), || {
        let map_and_free = || drop(vmem().alloc(100_000, "brief", AllocFlags::ATOMIC).unwrap());
        (0..30).for_each(|_| map_and_free());
        (0..30).for_each(|_| machine().interrupt(map_and_free));
    });
}

#[test]
fn with_one_cpu_and_interrupts_off_an_area_grows_over_stale_addresses() {
    run(with_mib(16), || {
        let area = heap().alloc(9 << 20, KERNEL).unwrap();
        reclaim(Pressure::Critical);
        // SAFETY: the area is the heap's, and only the latest result is used.
        machine().interrupt(|| unsafe {
            // The growth that fails leaves stale addresses just above the area.
            assert!(heap().realloc(area, 15 << 20 | 700 << 10, KERNEL).is_err());
            assert_eq!(heap().realloc(area, 10 << 20, KERNEL), Ok(area));
            heap().free(area);
        });
    });
}

#[test]
fn a_task_that_preempts_reclaim_on_a_single_cpu_gets_the_idle_memory() {
    /// Preempts the running task when interrupts have been enabled `COUNTDOWN` times.
    enum Preempting {}
    static ENABLED: AtomicBool = AtomicBool::new(true);
    static COUNTDOWN: AtomicIsize = AtomicIsize::new(-1);
    // SAFETY: it is a static, and only this thread uses it.
    static HEAP: StaticHeap<{ 256 << 10 }, SingleCpu<Preempting>> = unsafe { StaticHeap::new() };
    fn take_a_page() {
        assert!(HEAP.heap().pages().alloc(order(0), KERNEL).is_ok());
    }
    // SAFETY: the other task runs only while interrupts are enabled.
    unsafe impl Interrupts for Preempting {
        fn are_enabled() -> bool {
            ENABLED.load(Relaxed)
        }

        fn disable() {
            ENABLED.store(false, Relaxed);
        }

        unsafe fn enable() {
            ENABLED.store(true, Relaxed);
            if COUNTDOWN.fetch_sub(1, Relaxed) == 0 {
                take_a_page();
            }
        }
    }

    let (heap, no_retry) = (HEAP.heap(), KERNEL | AllocFlags::NO_RETRY);
    let cache = heap.caches().create(CacheSpec::new("idle", 512, 8)).unwrap();
    for countdown in 0.. {
        let objects = Vec::from_iter((0..100).map(|_| cache.alloc(KERNEL).unwrap()));
        // SAFETY: each is freed once.
        objects.into_iter().for_each(|object| unsafe { cache.free(object) });
        let _rest = Vec::from_iter(iter::from_fn(|| heap.pages().alloc(order(0), no_retry).ok()));
        COUNTDOWN.store(countdown, Relaxed);
        take_a_page();
        if COUNTDOWN.swap(-1, Relaxed) >= 0 {
            return assert!(countdown > 0);
        }
    }
}
