//! Untyped caches, in the shape of Linux's `kmem_cache_*`.

use core::fmt;
use core::mem::MaybeUninit;
use core::panic::Location;
use core::ptr::NonNull;
use core::slice;

use scopeguard::{ScopeGuard, guard};

use super::state::CacheState;
use super::{CacheRef, CacheStats, Request};
use crate::base::sync::Hit;
use crate::magazine::{CpuSlot, Magazine};
use crate::{AllocError, AllocFlags, CannotWait, Name, Platform};

/// A cache of untyped objects, from [`Caches::create`](super::Caches::create). Dropping it leaves
/// the cache in place for ever; [`destroy`](Self::destroy) removes it.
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
    /// How many of its objects are in use. If none is, the caller could not wait.
    pub live: usize,
}

impl<P: Platform> RawCache<P> {
    #[inline]
    pub(super) fn get(&self) -> CacheRef<'_, P> {
        // SAFETY: only `destroy` ends the cache, and that takes `self`.
        unsafe { CacheRef::new(self.0) }
    }

    /// Allocates an object. It is constructed if the cache has a constructor, zeroed if `flags`
    /// say so, and otherwise uninitialised.
    #[inline(always)]
    #[track_caller]
    pub fn alloc(&self, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        let caller = Location::caller();
        self.get().alloc(flags, || self.get().whole(Some(caller)))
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
        self.get().alloc(flags, || Request { bytes, ..self.get().whole(Some(caller)) })
    }

    /// Frees an object, from any CPU and any context.
    ///
    /// # Safety
    ///
    /// It came from this cache and is not used again. If the cache has a constructor, it is in a
    /// state that the constructor could have left it in.
    #[inline(always)]
    #[track_caller]
    pub unsafe fn free(&self, object: NonNull<u8>) {
        // SAFETY: the same contract.
        unsafe { self.get().free(object, Some(Location::caller())) }
    }

    /// Fills all of `out` with new objects or, on error, allocates none. A magazine's worth is
    /// taken in one hit.
    #[track_caller]
    pub fn alloc_bulk<'a>(
        &self,
        out: &'a mut [MaybeUninit<NonNull<u8>>],
        flags: AllocFlags,
    ) -> Result<&'a mut [NonNull<u8>], AllocError> {
        let hits = if flags.intersects(AllocFlags::ZERO | AllocFlags::ZONES) {
            0
        } else {
            Magazine::MAX_ROUNDS
        };
        // If a request fails or its constructor unwinds, the objects so far go back.
        let mut progress = guard((out, 0), |(out, filled)| {
            // SAFETY: that many places hold objects that nobody else has seen.
            unsafe { self.free_bulk(slice::from_raw_parts(out.as_ptr().cast(), filled)) }
        });
        let (out, filled) = &mut *progress;
        while *filled < out.len() {
            let hit = Hit::<P>::new();
            // SAFETY: they are this cache's slots.
            let loaded =
                core::iter::from_fn(|| unsafe { CpuSlot::try_pop(self.get().slot_array(), &hit) });
            let places = out[*filled..].iter_mut().take(hits);
            *filled += places.zip(loaded).map(|(place, object)| place.write(object)).count();
            drop(hit);
            let Some(place) = out.get_mut(*filled) else { break };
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
        // SAFETY: by the contract. This has work to do only if a destructor unwinds.
        let mut rest =
            guard(objects.iter(), |rest| rest.for_each(|&object| unsafe { self.free(object) }));
        loop {
            let hit = Hit::<P>::new();
            // SAFETY: they are this cache's slots, and the objects are as the contract says.
            let missed = rest.find(|&&object| unsafe {
                !CpuSlot::try_push(self.get().slot_array(), &hit, object)
            });
            drop(hit);
            let Some(&missed) = missed else { return };
            // SAFETY: by the contract.
            unsafe { self.free(missed) };
        }
    }

    /// Returns every free object to the slabs, and every empty slab to the page allocator. Other
    /// CPUs' magazines are reached only if the caller can wait.
    pub fn shrink(&self) {
        self.get().parts().for_each(CacheRef::drain);
    }

    /// Removes the cache and frees its memory, unless some of its objects are in use or the caller
    /// cannot wait.
    pub fn destroy(self) -> Result<(), DestroyError<P>> {
        let registry = self.get().registry;
        // With the walk lock held, no reclaim is halfway through a magazine, so the count is exact.
        match (registry.pages.reclaimer().lock(), self.get().live()) {
            (Ok(mut walk), 0) => {
                registry.doom(self);
                registry.bury(&mut walk);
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
        self.get().registry.stats_of(self.get())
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
            live => write!(f, "{} still in use", crate::base::event::Count(live, "object")),
        }
    }
}

impl<P: Platform> core::error::Error for DestroyError<P> {}
