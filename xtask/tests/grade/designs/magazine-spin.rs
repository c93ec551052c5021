//! One array for each CPU, and a depot under a spin lock of its own. That lock does not mask
//! interrupts, so it is taken only inside `with`. Counters and a volatile hint need no lock.

use core::cell::UnsafeCell;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicUsize};

use kit::{Objects, PerCpu};

const BATCH: usize = 20;
const DEPOT_OBJECTS: usize = 7 * BATCH;

struct Stack<const N: usize> {
    items: [*mut u8; N],
    len: usize,
}

// SAFETY: a stack owns its objects.
unsafe impl<const N: usize> Send for Stack<N> {}

impl<const N: usize> Stack<N> {
    const EMPTY: Self = Self { items: [ptr::null_mut(); N], len: 0 };

    fn push(&mut self, object: NonNull<u8>) {
        self.items[self.len] = object.as_ptr();
        self.len += 1;
    }

    fn pop(&mut self) -> Option<NonNull<u8>> {
        self.len = self.len.checked_sub(1)?;
        NonNull::new(self.items[self.len])
    }

    fn unload(&mut self, count: usize, slabs: &impl Objects) {
        // SAFETY: the objects are free, and came from these slabs.
        (0..count).map_while(|_| self.pop()).for_each(|object| unsafe { slabs.free(object) });
    }
}

pub struct Magazines {
    cpus: PerCpu<Stack<{ 2 * BATCH }>>,
    held: AtomicBool,
    depot: UnsafeCell<Stack<DEPOT_OBJECTS>>,
    last_len: UnsafeCell<usize>,
    spins: AtomicUsize,
    deepest: AtomicUsize,
}

// SAFETY: `held` admits one user to the depot at a time, and `last_len` is only a hint.
unsafe impl Sync for Magazines {}

impl Default for Magazines {
    fn default() -> Self {
        Self {
            cpus: PerCpu::new(|| Stack::EMPTY),
            held: false.into(),
            depot: Stack::EMPTY.into(),
            last_len: 0.into(),
            spins: 0.into(),
            deepest: 0.into(),
        }
    }
}

impl Magazines {
    fn depot(&self, work: impl FnOnce(&mut Stack<DEPOT_OBJECTS>)) {
        while self.held.swap(true, Acquire) {
            self.spins.fetch_add(1, Relaxed);
        }
        // SAFETY: the lock is held.
        let depot = unsafe { &mut *self.depot.get() };
        work(depot);
        self.deepest.fetch_max(depot.len, Relaxed);
        // SAFETY: every access to it is volatile.
        unsafe { self.last_len.get().write_volatile(depot.len) };
        self.held.store(false, Release);
    }

    pub fn alloc(&self, slabs: &impl Objects) -> Option<NonNull<u8>> {
        let object = self.cpus.with(|mine| {
            // SAFETY: every access to it is volatile.
            if mine.len == 0 && unsafe { self.last_len.get().read_volatile() } > 0 {
                self.depot(|depot| {
                    (0..BATCH).map_while(|_| depot.pop()).for_each(|o| mine.push(o))
                });
            }
            mine.pop()
        });
        object.or_else(|| slabs.alloc())
    }

    /// # Safety
    /// As in the lab.
    pub unsafe fn free(&self, object: NonNull<u8>, slabs: &impl Objects) {
        self.cpus.with(|mine| {
            if mine.len == 2 * BATCH {
                self.depot(|depot| {
                    depot.unload((depot.len + BATCH).saturating_sub(DEPOT_OBJECTS), slabs);
                    (0..BATCH).map_while(|_| mine.pop()).for_each(|o| depot.push(o));
                });
            }
            mine.push(object);
        });
    }

    /// # Safety
    /// As in the lab.
    pub unsafe fn drain(&self, slabs: &impl Objects) {
        self.cpus.with(|mine| mine.unload(usize::MAX, slabs));
        self.cpus.with(|_| self.depot(|depot| depot.unload(usize::MAX, slabs)));
    }
}
