//! What the core calls when the feature `deferred` is off. No cache defers its frees.

use core::marker::PhantomData;
use core::ptr::NonNull;

use crate::Platform;
use crate::cache::{CacheRef, Caches};
use crate::reclaim::{Pressure, ReclaimGuard};

pub(crate) struct DeferredFrees<P>(PhantomData<fn() -> P>);

impl<P: Platform> DeferredFrees<P> {
    pub(crate) fn new() -> Self {
        Self(PhantomData)
    }

    pub(crate) fn is_used(&self) -> bool {
        false
    }

    pub(crate) fn waiting(&self) -> usize {
        0
    }

    pub(crate) fn release(&self, _: CacheRef<'_, P>, _: Pressure) -> usize {
        0
    }

    pub(crate) fn release_without_dropping(&self, _: CacheRef<'_, P>) {}

    pub(crate) fn release_all(&self, _: CacheRef<'_, P>) {}

    pub(crate) fn for_each_batch(
        &self,
        _: &ReclaimGuard<'_>,
        _: &mut dyn FnMut(&[NonNull<u8>]),
    ) -> usize {
        0
    }

    /// # Safety
    ///
    /// As for the real function.
    pub(crate) unsafe fn free_queue(&self, _: &Caches<P>) {}
}
