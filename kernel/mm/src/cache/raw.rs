//! Untyped caches, with the calls of Linux's `kmem_cache_*`.

use core::fmt;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::panic::Location;
use core::ptr::NonNull;
use core::slice;

use scopeguard::{ScopeGuard, guard};

use super::alloc::Request;
use super::create::CacheSlot;
use super::inspect::CacheStats;
use super::spec::{CacheSpec, CreateError};
use super::state::{CacheRef, CacheState, Caches};
use crate::slab::Role;
use crate::{AllocError, AllocFlags, CannotWait, Name, Platform};

/// A cache of untyped objects, from [`Caches::create`].
///
/// Dropping it destroys the cache, in any context. If some of its objects are still in use, they
/// stay valid for ever, and so the cache stays too. [`destroy`](Self::destroy) reports that case.
#[repr(transparent)]
pub struct RawCache<P: Platform>(pub(super) NonNull<CacheState<P>>);

// SAFETY: it stands for a `CacheRef`, which is both.
unsafe impl<P: Platform> Send for RawCache<P> {}
// SAFETY: as above.
unsafe impl<P: Platform> Sync for RawCache<P> {}

/// A cache that could not be destroyed, and is still usable.
#[non_exhaustive]
pub struct DestroyError<P: Platform> {
    /// The cache.
    pub cache: RawCache<P>,
    /// How many of its objects are in use. If none is, reclaim or trimming was running, and the
    /// caller could not wait for it.
    pub live: usize,
}

impl<P: Platform> Caches<P> {
    /// Makes a cache: `kmem_cache_create`.
    pub fn create(&'static self, spec: CacheSpec<'_>) -> Result<RawCache<P>, CreateError> {
        let name = spec.validate()?;
        self.create_in(&CacheSlot::new(), name, &spec, Role::Cache, AllocFlags::KERNEL)
            .map(RawCache)
    }
}

impl<P: Platform> Drop for RawCache<P> {
    fn drop(&mut self) {
        let caches = self.get().caches;
        self.get().mover.clear();
        // SAFETY: a cache has one handle, which is dropped once.
        unsafe { caches.queue_destroy(self.0) };
        if let Some(mut reclaim) = caches.lock_to_destroy() {
            caches.destroy_pending(&mut reclaim);
        }
    }
}

impl<P: Platform> RawCache<P> {
    #[inline]
    pub(crate) fn get(&self) -> CacheRef<'_, P> {
        // SAFETY: the cache is destroyed only when its handle has gone.
        unsafe { CacheRef::new(self.0) }
    }

    #[cfg(feature = "deferred")]
    pub(crate) fn state(&self) -> &CacheState<P> {
        // SAFETY: as in `get`.
        unsafe { self.0.as_ref() }
    }

    /// Allocates an object. It is constructed if the cache has a constructor, zeroed if `flags`
    /// say so, and otherwise uninitialised.
    #[inline]
    #[track_caller]
    pub fn alloc(&self, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        let caller = Location::caller();
        self.get().alloc(flags, || self.get().whole_object(Some(caller)))
    }

    /// Allocates an object of which only the first `bytes` will be used, as kmalloc does from a
    /// size class. If the cache is being debugged, the rest is red zone. A constructed object
    /// cannot be used in part.
    #[inline]
    #[track_caller]
    pub fn alloc_part(&self, bytes: usize, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        if !(1..=self.get().bytes).contains(&bytes) || self.get().lifecycle.is_some() {
            return Err(AllocError::BadSize);
        }
        let caller = Location::caller();
        self.get().alloc(flags, || Request { bytes, ..self.get().whole_object(Some(caller)) })
    }

    /// Frees an object, from any CPU and any context.
    ///
    /// # Safety
    ///
    /// It came from this cache and is not used again. If the cache has a constructor, it is in a
    /// state that the constructor could have left it in.
    #[inline]
    #[track_caller]
    pub unsafe fn free(&self, object: NonNull<u8>) {
        // SAFETY: the same contract.
        unsafe { self.get().free(object, Some(Location::caller())) }
    }

    /// Fills all of `out` with new objects or, on error, allocates none.
    #[track_caller]
    pub fn alloc_bulk<'a>(
        &self,
        out: &'a mut [MaybeUninit<NonNull<u8>>],
        flags: AllocFlags,
    ) -> Result<&'a mut [NonNull<u8>], AllocError> {
        // If a request fails or its constructor unwinds, the objects so far go back.
        let mut progress = guard((out, 0), |(out, filled)| {
            // SAFETY: that many places hold objects that nobody else has seen.
            unsafe { self.free_bulk(slice::from_raw_parts(out.as_ptr().cast(), filled)) }
        });
        let (out, filled) = &mut *progress;
        for place in out.iter_mut() {
            place.write(self.alloc(flags)?);
            *filled += 1;
        }
        let (out, filled) = ScopeGuard::into_inner(progress);
        // SAFETY: every place has been filled.
        Ok(unsafe { slice::from_raw_parts_mut(out.as_mut_ptr().cast(), filled) })
    }

    /// Frees many objects.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free), for each.
    #[track_caller]
    pub unsafe fn free_bulk(&self, objects: &[NonNull<u8>]) {
        // SAFETY: by the contract.
        let free = |&object: &NonNull<u8>| unsafe { self.free(object) };
        // As in a `Vec`, a destructor that unwinds does not stop the other frees.
        for object in guard(objects.iter(), |rest| rest.for_each(free)).by_ref() {
            // SAFETY: by the contract.
            unsafe { self.free(*object) };
        }
    }

    /// Returns every free object to the slabs, and every empty slab to the page allocator. Other
    /// CPUs' magazines are reached only if the caller can wait.
    pub fn shrink(&self) {
        self.get().drain();
    }

    /// Removes the cache and frees its memory, unless some of its objects are in use.
    pub fn destroy(self) -> Result<(), DestroyError<P>> {
        let caches = self.get().caches;
        // With the reclaim lock held, no reclaim is halfway through a magazine, so the count is exact.
        match (caches.lock_to_destroy(), self.get().live()) {
            (Some(mut reclaim), 0) => {
                // SAFETY: the handle is consumed, and is not dropped.
                unsafe { caches.queue_destroy(ManuallyDrop::new(self).0) };
                caches.destroy_pending(&mut reclaim);
                Ok(())
            }
            (_, live) => Err(DestroyError { cache: self, live }),
        }
    }

    /// The cache's name.
    pub fn name(&self) -> Name {
        *self.get().name()
    }

    /// The cache's statistics.
    pub fn stats(&self) -> CacheStats {
        self.get().caches.stats_of(self.get().id()).expect("a cache with a handle is in the index")
    }
}

impl<P: Platform> fmt::Debug for RawCache<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RawCache").field(self.get().name()).finish()
    }
}

impl<P: Platform> fmt::Debug for DestroyError<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DestroyError")
            .field("cache", &self.cache)
            .field("live", &self.live)
            .finish()
    }
}

impl<P: Platform> fmt::Display for DestroyError<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot destroy cache {}: ", self.cache.name())?;
        match self.live {
            0 => CannotWait.fmt(f),
            live => write!(f, "{} still in use", crate::base::counted(live, "object")),
        }
    }
}

impl<P: Platform> core::error::Error for DestroyError<P> {}
