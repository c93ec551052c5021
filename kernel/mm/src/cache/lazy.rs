//! A cache that is made on first use, so that it can be a `static`.

use core::ptr::NonNull;

use super::create::CacheSlot;
use super::raw::RawCache;
use super::spec::CacheSpec;
use super::state::{CacheRef, CacheState, Caches};
use crate::slab::Role;
use crate::{AllocError, AllocFlags, Platform};

pub(super) struct LazyCache<P: Platform> {
    slot: CacheSlot<P>,
    caches: fn() -> &'static Caches<P>,
    spec: CacheSpec<'static>,
}

impl<P: Platform> LazyCache<P> {
    pub(super) const fn new(caches: fn() -> &'static Caches<P>, spec: CacheSpec<'static>) -> Self {
        Self { slot: CacheSlot::new(), caches, spec }
    }

    /// The cache. If it must be made first, that is done with `flags`.
    #[inline]
    pub(super) fn get(&self, flags: AllocFlags) -> Result<CacheRef<'_, P>, AllocError> {
        let state = self.slot.get().map_or_else(|| self.create(flags), Ok)?;
        // SAFETY: `create_in` stored it, and it is destroyed only when `self` is dropped.
        Ok(unsafe { CacheRef::new(state) })
    }

    #[cold]
    fn create(&self, flags: AllocFlags) -> Result<NonNull<CacheState<P>>, AllocError> {
        let name = self.spec.validate()?;
        Ok((self.caches)().create_in(&self.slot, name, &self.spec, Role::Cache, flags)?)
    }

    pub(super) fn raw(&self) -> Result<&RawCache<P>, AllocError> {
        self.get(AllocFlags::KERNEL)?;
        // SAFETY: a `RawCache` is laid out as a pointer that is not null, and this one is set and
        // will not be written again.
        Ok(unsafe { &*self.slot.0.as_ptr().cast() })
    }
}

impl<P: Platform> Drop for LazyCache<P> {
    fn drop(&mut self) {
        drop(self.slot.get().map(RawCache));
    }
}
