//! A cache that is made on first use, so that it can be a `static`.

use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Acquire, Relaxed};

use super::state::CacheState;
use super::{CacheRef, CacheSpec, Caches, RawCache};
use crate::slab::Role;
use crate::{AllocError, AllocFlags, Platform};

pub(super) struct LazyCache<P: Platform> {
    /// Null until first use, and unchanged from then until drop.
    state: AtomicPtr<CacheState<P>>,
    caches: fn() -> &'static Caches<P>,
    spec: CacheSpec<'static>,
}

impl<P: Platform> LazyCache<P> {
    pub(super) const fn new(caches: fn() -> &'static Caches<P>, spec: CacheSpec<'static>) -> Self {
        Self { state: AtomicPtr::new(ptr::null_mut()), caches, spec }
    }

    #[inline(always)]
    pub(super) fn get(&self, flags: AllocFlags) -> Result<CacheRef<'_, P>, AllocError> {
        let state =
            NonNull::new(self.state.load(Acquire)).map_or_else(|| self.create(flags), Ok)?;
        // SAFETY: `create_in` stored it, and it is destroyed only on drop.
        Ok(unsafe { CacheRef::new(state) })
    }

    #[cold]
    fn create(&self, flags: AllocFlags) -> Result<NonNull<CacheState<P>>, AllocError> {
        Ok((self.caches)().create_in(&self.state, self.spec, Role::Cache, flags)?)
    }

    pub(super) fn raw(&self) -> Result<&RawCache<P>, AllocError> {
        self.get(AllocFlags::KERNEL)?;
        // SAFETY: a `RawCache` is laid out as a pointer that is not null, and this one is set and
        // will not be written again.
        Ok(unsafe { &*self.state.as_ptr().cast() })
    }
}

impl<P: Platform> Drop for LazyCache<P> {
    /// A cache that cannot be destroyed, because a handle was leaked or the caller cannot wait,
    /// stays in place.
    fn drop(&mut self) {
        if let Some(state) = NonNull::new(self.state.load(Relaxed)) {
            let _ = RawCache(state).destroy();
        }
    }
}
