//! The typed cache whose frees are deferred.

use core::marker::PhantomData;
use core::mem::{MaybeUninit, needs_drop, offset_of};
use core::panic::Location;
use core::ptr::NonNull;

use super::queue::{DeferredQueue, DeferredStats, RcuHead};
use super::release::release_batch;
use crate::cache::{CacheSpec, Caches, CreateError, RawCache};
use crate::reclaim::Pressure;
use crate::{AllocError, AllocFlags, CannotWait, Platform};

/// The layout of one object: its value, and then the links that can queue it.
#[repr(C)]
struct WithHead<T> {
    value: T,
    head: MaybeUninit<RcuHead>,
}

/// A cache of `T`s that are dropped and reused only once every reader that might see them has
/// finished. [`Published`](super::Published) is the safe way to use one.
///
/// A value is dropped by a later allocation from this cache, in whatever context that is made, or by
/// reclaim. So `T`'s `Drop` keeps a [shrinker](crate::page::Shrinker)'s rules, does not wait, and
/// neither allocates from this cache nor takes a lock that is held while doing so.
///
/// Each object has two words beside its value.
pub struct DeferredCache<T, P: Platform> {
    cache: RawCache<P>,
    /// `new` accepts only values that any CPU may read and drop.
    values: PhantomData<fn(T) -> T>,
}

impl<T: Send + Sync + 'static, P: Platform> DeferredCache<T, P> {
    /// Makes a cache with slabs of its own. The size and alignment are raised to fit a `T`.
    ///
    /// # Panics
    ///
    /// If `spec` has a lifecycle.
    pub fn new(caches: &'static Caches<P>, spec: CacheSpec<'_>) -> Result<Self, CreateError> {
        let mut spec = spec.holding::<WithHead<T>>().never_merge();
        spec.keeps_contents = true;
        let cache = caches.create(spec)?;
        // SAFETY: it is called only on a value whose grace period is over.
        let drop_value: unsafe fn(NonNull<u8>) = |it| unsafe { it.cast::<T>().drop_in_place() };
        let (head_offset, drop_value) =
            (offset_of!(WithHead<T>, head), needs_drop::<T>().then_some(drop_value));
        let allocated = cache.get().deferred.allocate_queue(caches, head_offset, drop_value);
        allocated.or(Err(CreateError::OutOfMemory))?;
        Ok(Self { cache, values: PhantomData })
    }
}

impl<T, P: Platform> DeferredCache<T, P> {
    pub(super) fn queue(&self) -> &DeferredQueue<P> {
        self.cache.state().deferred.queue().expect("`new` gave the cache a queue")
    }

    /// Moves `value` into a new object. On error the value is dropped.
    #[track_caller]
    pub fn alloc(&self, value: T, flags: AllocFlags) -> Result<NonNull<T>, AllocError> {
        let release = || release_batch(self.queue(), self.cache.get(), u64::MAX).is_ok();
        if self.queue().has_backlog() {
            release();
        }
        let mut object = self.cache.alloc(flags);
        if object == Err(AllocError::OutOfMemory) {
            // Reclaim for a request that cannot wait drops no values, so this releases the objects
            // in the open magazines itself.
            self.queue().queue_open_magazines();
            if release() {
                object = self.cache.alloc(flags);
            }
        }
        let object = object?.cast();
        // SAFETY: the object is new, and starts with room for a `T`.
        unsafe { object.write(value) };
        Ok(object)
    }

    /// Runs `reader` in a *read section*: any object of this cache that it finds stays as it is until
    /// it returns. Interrupts are masked meanwhile, so it should be brief. Sections nest.
    pub fn read<R>(&self, reader: impl FnOnce() -> R) -> R {
        self.queue().read(reader)
    }

    /// Drops the value and frees the object, once the read sections that are open now have ended.
    /// It needs no memory and never waits, so it works in a handler or in a read section.
    ///
    /// # Safety
    ///
    /// The object came from [`alloc`](Self::alloc), and is freed once. From now on it is used only
    /// in read sections that have already begun.
    #[track_caller]
    pub unsafe fn free_deferred(&self, object: NonNull<T>) {
        let (cache, object, caller) = (self.cache.get(), object.cast(), Some(Location::caller()));
        // SAFETY: by the contract. The mark is outside the value, so no reader sees it.
        if unsafe {
            cache.check_and_mark_free(object, caller)
                && !(cache.checks().on_defer(cache, object) && self.queue().defer(cache, object))
        } {
            cache.caches.report_bad_free(object.addr().get(), Some(cache), caller);
        }
    }

    /// Releases the objects that no reader can see any more, and returns how many. It never waits.
    pub fn collect(&self) -> usize {
        self.cache.get().deferred.release(self.cache.get(), Pressure::Low)
    }

    /// As [`collect`](Self::collect), but waits for the readers. Objects that another task is in
    /// the middle of releasing are left to it. It fails in a read section.
    pub fn hurry(&self) -> Result<usize, CannotWait> {
        let release = || self.cache.get().deferred.release(self.cache.get(), Pressure::Critical);
        self.queue().can_wait_for_readers().then(release).ok_or(CannotWait)
    }

    /// What is waiting, and what has been released.
    pub fn stats(&self) -> DeferredStats {
        self.queue().stats()
    }

    /// The underlying cache, for its statistics and to give it a mover. The objects that a mover's
    /// answers free are not dropped, and have no grace period.
    pub fn raw(&self) -> &RawCache<P> {
        &self.cache
    }
}
