//! No lock at all. The depot is a Treiber stack of chains of objects, with a tag against the ABA
//! problem, and it is used with interrupts on. A pop reads a link that may be stale.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};

use kit::{Objects, PerCpu};

const BATCH: usize = 12;
const DEPOT_CHAINS: usize = 12;
const TAG: u64 = 1 << 48;

/// What a free object holds. Addresses are integers, and 0 ends a list.
struct Free {
    next: usize,
    next_chain: u64,
}

fn free_at(address: usize) -> *mut Free {
    core::ptr::with_exposed_provenance_mut(address)
}

#[derive(Default)]
struct List {
    head: usize,
    len: usize,
}

impl List {
    fn push(&mut self, object: NonNull<u8>) {
        // SAFETY: a free object has room for a `Free`.
        unsafe { (*object.cast::<Free>().as_ptr()).next = self.head };
        self.head = object.as_ptr().expose_provenance();
        self.len += 1;
    }

    fn pop(&mut self) -> Option<NonNull<u8>> {
        self.len = self.len.checked_sub(1)?;
        let object = free_at(self.head);
        // SAFETY: `push` wrote it.
        self.head = unsafe { (*object).next };
        NonNull::new(object.cast())
    }

    fn unload(mut self, slabs: &impl Objects) {
        while let Some(object) = self.pop() {
            // SAFETY: the object is free, and came from these slabs.
            unsafe { slabs.free(object) };
        }
    }
}

pub struct Magazines {
    cpus: PerCpu<List>,
    top: AtomicU64,
    chains: AtomicUsize,
}

impl Default for Magazines {
    fn default() -> Self {
        Self { cpus: PerCpu::new(List::default), top: 0.into(), chains: 0.into() }
    }
}

fn retagged(old: u64, address: u64) -> u64 {
    (old & !(TAG - 1)).wrapping_add(TAG) | address % TAG
}

impl Magazines {
    fn deposit(&self, chain: List, slabs: &impl Objects) {
        if self.chains.fetch_add(1, Relaxed) >= DEPOT_CHAINS {
            self.chains.fetch_sub(1, Relaxed);
            return chain.unload(slabs);
        }
        _ = self.top.fetch_update(Release, Relaxed, |top| {
            // SAFETY: the chain is still ours.
            unsafe { (*free_at(chain.head)).next_chain = top };
            Some(retagged(top, chain.head as u64))
        });
    }

    fn withdraw(&self) -> Option<List> {
        let top = self.top.fetch_update(Acquire, Acquire, |top| {
            // SAFETY: objects stay mapped. If the chain has gone, the tag has changed.
            let next = || unsafe { (*free_at((top % TAG) as usize)).next_chain };
            (top % TAG != 0).then(|| retagged(top, next()))
        });
        let head = (top.ok()? % TAG) as usize;
        self.chains.fetch_sub(1, Relaxed);
        Some(List { head, len: BATCH })
    }

    pub fn alloc(&self, slabs: &impl Objects) -> Option<NonNull<u8>> {
        if let Some(object) = self.cpus.with(List::pop) {
            return Some(object);
        }
        let Some(mut chain) = self.withdraw() else { return slabs.alloc() };
        let object = chain.pop();
        // A handler may have freed objects meanwhile.
        self.cpus.with(|mine| {
            while mine.len < 2 * BATCH
                && let Some(object) = chain.pop()
            {
                mine.push(object);
            }
        });
        chain.unload(slabs);
        object
    }

    /// # Safety
    /// As in the lab.
    pub unsafe fn free(&self, object: NonNull<u8>, slabs: &impl Objects) {
        let mut chain = List::default();
        self.cpus.with(|mine| {
            if mine.len == 2 * BATCH {
                (0..BATCH).map_while(|_| mine.pop()).for_each(|object| chain.push(object));
            }
            mine.push(object);
        });
        if chain.len > 0 {
            self.deposit(chain, slabs);
        }
    }

    /// # Safety
    /// As in the lab.
    pub unsafe fn drain(&self, slabs: &impl Objects) {
        self.cpus.with(core::mem::take).unload(slabs);
        while let Some(chain) = self.withdraw() {
            chain.unload(slabs);
        }
    }
}
