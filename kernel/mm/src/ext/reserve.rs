//! Objects held back for when memory has run out: Linux's `mempool`.

use core::marker::PhantomData;
use core::ptr::NonNull;

use crate::base::list::{Linked, Links, List};
use crate::base::sync::SpinLock;
use crate::cache::{CacheSpec, Caches, CreateError, RawCache, deref_to_object};
use crate::{AllocFlags, Platform};

/// What an object holds while it is in the reserve.
struct ReserveLink(Links<Self>);

impl Linked for ReserveLink {
    fn links(&self) -> &Links<Self> {
        &self.0
    }
}

/// A cache of `T`s that can always have a set number in use, whatever the state of memory.
///
/// An allocation tries the cache first, so the reserve is used only when memory has run out. A free
/// refills the reserve first, so that it is soon complete again. Neither ever waits.
pub struct ReservePool<T, P: Platform> {
    cache: RawCache<P>,
    reserve: SpinLock<List<ReserveLink>, P>,
    guaranteed: usize,
    values: PhantomData<fn(T) -> T>,
}

impl<T, P: Platform> ReservePool<T, P> {
    /// Makes a cache called `name`, and sets `guaranteed` objects aside.
    pub fn new(
        caches: &'static Caches<P>,
        name: &str,
        guaranteed: usize,
    ) -> Result<Self, CreateError> {
        let cache = caches.create(CacheSpec::of::<T>(name).holding::<ReserveLink>())?;
        let pool =
            Self { cache, reserve: SpinLock::new(List::new()), guaranteed, values: PhantomData };
        for _ in 0..guaranteed {
            let object =
                pool.cache.alloc(AllocFlags::KERNEL).map_err(|_| CreateError::OutOfMemory)?;
            // SAFETY: the object is new.
            unsafe { pool.free_object(object) };
        }
        Ok(pool)
    }

    /// Moves `value` into an object. `value` is returned as the error only if memory has run out
    /// and at least the guaranteed number of objects are in use.
    #[track_caller]
    pub fn alloc(&self, value: T) -> Result<Reserved<'_, T, P>, T> {
        let object = self.cache.alloc(AllocFlags::NO_RETRY).ok().or_else(|| self.take_reserved());
        let Some(object) = object.map(NonNull::cast::<T>) else { return Err(value) };
        // SAFETY: the object is ours, and fits a `T`.
        unsafe { object.write(value) };
        Ok(Reserved { object, pool: self, owns: PhantomData })
    }

    /// How many objects are in reserve now.
    pub fn in_reserve(&self) -> usize {
        self.reserve.lock().len()
    }

    fn take_reserved(&self) -> Option<NonNull<u8>> {
        self.reserve.lock().pop().map(NonNull::cast)
    }

    /// # Safety
    ///
    /// `object` is from this pool's cache, holds nothing and is not used again.
    unsafe fn free_object(&self, object: NonNull<u8>) {
        let mut reserve = self.reserve.lock();
        // SAFETY: by the contract; and the objects have room for a `ReserveLink`.
        unsafe {
            if reserve.len() < self.guaranteed {
                object.cast().write(ReserveLink(Links::new()));
                return reserve.push(object.cast());
            }
            drop(reserve);
            self.cache.free(object);
        }
    }
}

impl<T, P: Platform> Drop for ReservePool<T, P> {
    fn drop(&mut self) {
        while let Some(object) = self.take_reserved() {
            // SAFETY: the reserve's objects are the cache's.
            unsafe { self.cache.free(object) };
        }
    }
}

/// A `T` in a [`ReservePool`].
pub struct Reserved<'p, T, P: Platform> {
    object: NonNull<T>,
    pool: &'p ReservePool<T, P>,
    owns: PhantomData<T>,
}

// SAFETY: the handle owns its `T`, and any CPU may free the object.
unsafe impl<T: Send, P: Platform> Send for Reserved<'_, T, P> {}
// SAFETY: a shared handle gives out only `&T`.
unsafe impl<T: Sync, P: Platform> Sync for Reserved<'_, T, P> {}

impl<T, P: Platform> Drop for Reserved<'_, T, P> {
    fn drop(&mut self) {
        // SAFETY: the handle owns the object. As with a `Box`, it is freed even if the drop unwinds.
        let object = scopeguard::guard(self.object, |object| unsafe {
            self.pool.free_object(object.cast())
        });
        // SAFETY: the handle owns the value.
        unsafe { object.drop_in_place() };
    }
}

deref_to_object!(Reserved);
