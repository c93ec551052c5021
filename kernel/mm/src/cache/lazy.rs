//! A cache that is made on first use, so that it can be a `static`.

use core::ptr::NonNull;

use super::care::Planner;
use super::state::CacheState;
use super::{CacheRef, CacheSpec, Caches, Home, RawCache, debug};
use crate::{AllocError, AllocFlags, Platform};

pub(super) struct LazyCache<P: Platform> {
    home: Home<P>,
    planner: Option<Planner<P>>,
    caches: fn() -> &'static Caches<P>,
    spec: CacheSpec<'static>,
}

impl<P: Platform> LazyCache<P> {
    pub(super) const fn new(caches: fn() -> &'static Caches<P>, spec: CacheSpec<'static>) -> Self {
        Self { home: Home::new(), planner: debug::planner_for(&spec), caches, spec }
    }

    #[inline(always)]
    pub(super) fn get(&self, flags: AllocFlags) -> Result<CacheRef<'_, P>, AllocError> {
        let state = self.home.get().map_or_else(|| self.create(flags), Ok)?;
        // SAFETY: `create_in` stored it, and it is destroyed only on drop.
        Ok(unsafe { CacheRef::new(state) })
    }

    #[cold]
    fn create(&self, flags: AllocFlags) -> Result<NonNull<CacheState<P>>, AllocError> {
        Ok((self.caches)().create_in(&self.home, &self.spec, self.planner, flags)?)
    }

    pub(super) fn raw(&self) -> Result<&RawCache<P>, AllocError> {
        self.get(AllocFlags::KERNEL)?;
        // SAFETY: a `RawCache` is laid out as a pointer that is not null, and this one is set and
        // will not be written again.
        Ok(unsafe { &*self.home.0.as_ptr().cast() })
    }
}

impl<P: Platform> Drop for LazyCache<P> {
    fn drop(&mut self) {
        self.home.get().map(RawCache).into_iter().for_each(RawCache::discard);
    }
}
