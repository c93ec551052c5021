//! The detour for requests that need more than an object: zeroing, a zone, failure injection or
//! debugging. The ordinary path comes here only for those.

use core::ptr::NonNull;

use super::state::CacheState;
use super::{CacheRef, CacheSpec, CreateError, DeferredStats, Home, Request};
use crate::base::fault::Caller;
use crate::base::moves::Moving;
use crate::base::sync::SpinLock;
use crate::page::Pressure;
use crate::reclaim::ReclaimGuard;
use crate::{AllocError, AllocFlags, FailPoint, Platform};

/// Changes a planned cache so that it is debugged as its spec and the rules ask.
pub(super) type Planner<P> = fn(&mut CacheState<P>, &CacheSpec<'_>) -> Result<(), CreateError>;

/// One way of [debugging](super::debug) a cache. A kernel links only those that it names. With
/// several [nodes](super::nodes), a cache's front takes the same detour to reach its branches.
pub(super) trait Debugger<P: Platform>: Sync {
    /// An object for an ordinary request, if a front's branch has one at hand.
    fn hit(&self, _cache: CacheRef<'_, P>, _flags: AllocFlags) -> Option<NonNull<u8>> {
        None
    }

    fn alloc(
        &self,
        cache: CacheRef<'_, P>,
        flags: AllocFlags,
        request: Request,
    ) -> Result<NonNull<u8>, AllocError>;

    /// Frees `object`, or reports why not.
    ///
    /// # Safety
    ///
    /// If it is a live object of `cache`, it is the caller's to free.
    unsafe fn free(&self, cache: CacheRef<'_, P>, object: NonNull<u8>, caller: Caller);

    /// Destructs a free object and returns it to its slab.
    ///
    /// # Safety
    ///
    /// It came out of one of `cache`'s magazines.
    unsafe fn retire(&self, _cache: CacheRef<'_, P>, _object: NonNull<u8>) {}

    /// The bytes of an object that its user may touch.
    ///
    /// # Safety
    ///
    /// It is live, in `cache`'s slabs, and the caller's.
    unsafe fn usable_bytes(&self, cache: CacheRef<'_, P>, _object: NonNull<u8>) -> usize {
        cache.bytes
    }

    /// Notes that the user of an object now has `bytes` of it. Returns false, having changed
    /// nothing, if the object must move instead: freeing it will then report any damage.
    ///
    /// # Safety
    ///
    /// As for [`usable_bytes`](Self::usable_bytes).
    unsafe fn resize(&self, _cache: CacheRef<'_, P>, _object: NonNull<u8>, _bytes: usize) -> bool {
        false
    }

    /// The caches that it passes requests on to, if it is a front's.
    fn branches(&self) -> Option<&[Home<P>]> {
        None
    }
}

/// What a cache has if it [defers frees](super::deferred) or [moves objects](super::moving). A
/// kernel links the code for neither unless it uses that.
pub(super) struct Helpers<P: Platform> {
    pub(super) releaser: spin::Once<&'static dyn Release<P>>,
    pub(super) moving: SpinLock<Moving, P>,
}

/// A cache's deferred frees, as the rest of the layer sees them.
pub(super) trait Release<P: Platform>: Sync {
    /// Releases them, waiting for readers if the pressure is critical. Returns how many.
    fn give_back(&self, cache: CacheRef<'_, P>, pressure: Pressure) -> usize;

    /// Shows `visit` the objects that wait, a few at a time, and returns how many magazines do.
    fn inspect(&self, walk: &ReclaimGuard<'_>, visit: &mut dyn FnMut(&[NonNull<u8>])) -> usize;

    fn stats(&self) -> DeferredStats;
}

impl<P: Platform> CacheRef<'_, P> {
    #[inline(never)]
    pub(super) fn alloc_with_care(
        self,
        flags: AllocFlags,
        request: Request,
    ) -> Result<NonNull<u8>, AllocError> {
        let zeroes_constructed = flags.contains(AllocFlags::ZERO) && self.lifecycle.is_some();
        if zeroes_constructed || flags.highest_zone() < self.own_pool.memory.highest_zone() {
            return Err(AllocError::BadFlags);
        }
        self.own_pool.pages.inject(FailPoint::Slab)?;
        let (object, bytes) = match self.debugger {
            Some(debugger) => (debugger.alloc(self, flags, request)?, request.bytes),
            None => (self.alloc_plain(flags)?, self.bytes),
        };
        if flags.contains(AllocFlags::ZERO) {
            // SAFETY: the object is new, and that much of it is the caller's.
            unsafe { object.write_bytes(0, bytes) };
        }
        Ok(object)
    }

    /// # Safety
    ///
    /// As for [`Debugger::usable_bytes`].
    pub(crate) unsafe fn usable_bytes(self, object: NonNull<u8>) -> usize {
        // SAFETY: the same contract.
        self.debugger.map_or(self.bytes, |debugger| unsafe { debugger.usable_bytes(self, object) })
    }

    /// Whether `object` can stay where it is, and be `bytes` long.
    ///
    /// # Safety
    ///
    /// As for [`Debugger::resize`].
    #[inline]
    pub(crate) unsafe fn resize(self, object: NonNull<u8>, bytes: usize) -> bool {
        // SAFETY: the same contract.
        bytes <= self.bytes
            && self.debugger.is_none_or(|debugger| unsafe { debugger.resize(self, object, bytes) })
    }
}
