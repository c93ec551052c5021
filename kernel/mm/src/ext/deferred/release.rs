//! Releasing the objects whose grace period is over.

use core::ptr::{self, NonNull};
use core::slice;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Acquire, Release};

use scopeguard::guard;

use super::grace::wait_until;
use super::queue::{Batch, DeferredCpu, DeferredQueue, DeferredStats, NotReady};
use crate::cache::{CacheId, CacheRef, CacheState, Caches};
use crate::magazine::CpuCache;
use crate::reclaim::{Pressure, ReclaimGuard};
use crate::{AllocError, AllocFlags, Platform};

/// A cache's queue of deferred frees. Only a [`DeferredCache`](super::DeferredCache) has one, and for
/// any other cache these methods do nothing.
pub(crate) struct DeferredFrees<P: Platform>(AtomicPtr<DeferredQueue<P>>);

impl<P: Platform> DeferredFrees<P> {
    pub(crate) fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    /// Gives a new cache its queue. The queue and its array by CPU are smaller than a cache and its
    /// own, so they are allocated from the pool for caches.
    pub(super) fn allocate_queue(
        &self,
        caches: &Caches<P>,
        head_offset: usize,
        drop_value: Option<unsafe fn(NonNull<u8>)>,
    ) -> Result<(), AllocError> {
        const {
            assert!(size_of::<DeferredQueue<P>>() <= size_of::<CacheState<P>>());
            assert!(size_of::<DeferredCpu<P>>() <= size_of::<CpuCache>());
        }
        let queue = caches.states.alloc(AllocFlags::KERNEL)?.cast::<DeferredQueue<P>>();
        // SAFETY: the memory is new and large enough, and it lasts as long as the cache.
        unsafe {
            let (cpus, count) = (queue.add(1).cast::<DeferredCpu<P>>(), caches.pages.cpu_count());
            (0..count).for_each(|cpu| cpus.add(cpu).write(DeferredCpu::new()));
            let cpus = slice::from_raw_parts(cpus.as_ptr(), count);
            queue.write(DeferredQueue::new(cpus, head_offset, drop_value));
        }
        self.0.store(queue.as_ptr(), Release);
        Ok(())
    }

    /// # Safety
    ///
    /// The cache is one of `caches`, and is being destroyed.
    pub(crate) unsafe fn free_queue(&self, caches: &Caches<P>) {
        // SAFETY: that is where the queue came from, and by the contract it is not used again.
        NonNull::new(self.0.load(Acquire)).inspect(|it| unsafe { caches.states.free(it.cast()) });
    }

    pub(super) fn queue(&self) -> Option<&DeferredQueue<P>> {
        // SAFETY: the queue is freed only with the cache.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    pub(crate) fn is_used(&self) -> bool {
        self.queue().is_some()
    }

    /// How many objects are waiting.
    pub(crate) fn waiting(&self) -> usize {
        self.queue().map_or(0, |queue| queue.stats().waiting)
    }

    /// Releases the objects that have been deferred so far, and returns how many. It waits for their
    /// readers only at critical pressure, and only if the caller may.
    pub(crate) fn release(&self, cache: CacheRef<'_, P>, pressure: Pressure) -> usize {
        let Some(queue) = self.queue() else { return 0 };
        let waits = pressure == Pressure::Critical && queue.can_wait_for_readers();
        let (last_period, mut released) = (queue.queue_open_magazines(), 0);
        wait_until::<P>(|| {
            loop {
                match release_batch(queue, cache, last_period) {
                    Ok(objects) => released += objects,
                    Err(why) => break why == NotReady::NothingQueued || !waits,
                }
            }
        });
        released
    }

    /// Releases what is ready, provided that this runs none of the kernel's code: neither a value's `Drop`
    /// nor the [`Mapper`](crate::vmem::Mapper), which unmaps an object that is between guard pages.
    pub(crate) fn release_without_dropping(&self, cache: CacheRef<'_, P>) {
        let is_plain = self.queue().is_some_and(|queue| queue.drop_value.is_none());
        if is_plain && !cache.checks().uses_guard_pages() {
            self.release(cache, Pressure::Low);
        }
    }

    /// Releases everything. The cache has no handle any more, so it has no readers.
    pub(crate) fn release_all(&self, cache: CacheRef<'_, P>) {
        while self.release(cache, Pressure::Low) > 0 {}
    }

    /// Calls `visit` with the waiting objects, a batch at a time. Returns how many were magazines.
    pub(crate) fn for_each_batch(
        &self,
        reclaim: &ReclaimGuard<'_>,
        visit: &mut dyn FnMut(&[NonNull<u8>]),
    ) -> usize {
        self.queue().map_or(0, |queue| queue.for_each_batch(reclaim, visit))
    }
}

/// Drops the values of one batch that is ready, and frees its objects. Returns how many they were.
pub(super) fn release_batch<P: Platform>(
    queue: &DeferredQueue<P>,
    cache: CacheRef<'_, P>,
    last_period: u64,
) -> Result<usize, NotReady> {
    // SAFETY: this runs when the values have been dropped, and nobody can see the objects.
    let batch = guard(queue.take_ready(cache, last_period)?, |it| unsafe { free_batch(cache, it) });
    if let Some(drop_value) = queue.drop_value {
        // SAFETY: each object holds a value that nobody can see now.
        let drop_one = |&object: &NonNull<u8>| unsafe { drop_value(object) };
        // As in a `Vec`, a drop that unwinds does not stop the others from running.
        guard(batch.objects().iter(), |rest| rest.for_each(drop_one)).by_ref().for_each(drop_one);
    }
    Ok(batch.objects().len())
}

/// Frees the objects of `batch`. A full magazine of one node's objects goes to that node's depot as
/// it is, unless the cache must check each object.
///
/// # Safety
///
/// They are `cache`'s, hold no values, and are the caller's to give.
unsafe fn free_batch<P: Platform>(cache: CacheRef<'_, P>, batch: Batch) {
    let home = cache.common_node(batch.objects());
    let depot = cache.depot(home.unwrap_or(cache.pages().local_node()));
    let mut magazine = match batch {
        // SAFETY: by the contract, and `free_deferred` has checked and marked the object.
        Batch::Single(object) => return unsafe { cache.free_slow(object, None) },
        Batch::Magazine(magazine) => Some(magazine),
    };
    let is_full = magazine.as_ref().is_some_and(|magazine| !magazine.has_room());
    if is_full && home.is_some() && !cache.checks().is_enabled() {
        let empty = depot.exchange_for_empty(&mut magazine, &cache.own_pool);
        empty.into_iter().for_each(|empty| depot.put_truncated(empty, 0));
    }
    if let Some(magazine) = magazine {
        // SAFETY: as above.
        magazine.rounds().iter().for_each(|&object| unsafe { cache.free_slow(object, None) });
        depot.put_truncated(magazine, 0);
    }
}

impl<P: Platform> Caches<P> {
    /// The deferred frees of a [`DeferredCache`](super::DeferredCache). It is `None` for any other.
    pub fn deferred_stats(&self, cache: CacheId) -> Option<DeferredStats> {
        self.with_cache(cache, |cache| cache.deferred.queue().map(DeferredQueue::stats))?
    }
}
