//! A pointer that readers follow without a lock, while writers replace what it points at.

use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::cache::DeferredCache;
use crate::base::sync::AtomicPtr;
use crate::cache::{MoveAnswer, MoveRequest};
use crate::{AllocError, AllocFlags, Platform};

/// A place that holds one `T` of a [`DeferredCache`], or nothing. Every call works from any CPU and
/// any context, concurrently with any other call. A `T` may have such places of its own, to make a
/// list or a tree.
///
/// ```
/// use quarry_mm::AllocFlags;
/// use quarry_mm::cache::{CacheSpec, DeferredCache, Published};
/// # let machine = unsafe { quarry_mm::hosted::Machine::builder().build() }?;
/// # let caches = machine.heap().caches();
///
/// let routes = DeferredCache::new(caches, CacheSpec::of::<[u8; 4]>("route"))?;
/// let gateway = Published::new(&routes);
/// gateway.set([10, 0, 0, 1], AllocFlags::KERNEL)?;
///
/// gateway.read(|old| {
///     gateway.set([10, 0, 0, 2], AllocFlags::ATOMIC).unwrap();
///     assert_eq!(routes.collect(), 0, "this reader can still see it");
///     assert_eq!(old, Some(&[10, 0, 0, 1]));
/// });
/// assert_eq!(routes.collect(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Published<'c, T, P: Platform> {
    cache: &'c DeferredCache<T, P>,
    /// Null, or an object of the cache that this place owns.
    object: AtomicPtr<T>,
}

impl<'c, T, P: Platform> Published<'c, T, P> {
    /// An empty place.
    pub fn new(cache: &'c DeferredCache<T, P>) -> Self {
        Self { cache, object: AtomicPtr::new(ptr::null_mut()) }
    }

    /// Calls `reader` with the value, in a [read section](DeferredCache::read).
    pub fn read<R>(&self, reader: impl FnOnce(Option<&T>) -> R) -> R {
        // SAFETY: the value was here after the section began, so it outlasts the section.
        self.cache.read(|| reader(unsafe { self.object.load(Acquire).as_ref() }))
    }

    /// Publishes `value`, and defers freeing the one before. On error that one stays.
    #[track_caller]
    pub fn set(&self, value: T, flags: AllocFlags) -> Result<(), AllocError> {
        self.replace(self.cache.alloc(value, flags)?.as_ptr());
        Ok(())
    }

    /// Empties the place, and defers freeing its value. It needs no memory.
    pub fn clear(&self) {
        self.replace(ptr::null_mut());
    }

    fn replace(&self, new: *mut T) {
        if let Some(old) = NonNull::new(self.object.swap(new, AcqRel)) {
            // SAFETY: the swap made it ours, and no new reader can find it.
            unsafe { self.cache.free_deferred(old) };
        }
    }

    /// Does the work of the cache's mover, if the object asked about is the one here. Readers carry on
    /// meanwhile, and it waits for those that saw the old copy. If it cannot wait, it answers
    /// [`Later`](MoveAnswer::Later).
    ///
    /// # Safety
    ///
    /// The caller is this cache's mover, which returns the answer. Readers do not
    /// change the bytes of a `T`, as they could through a lock, an atomic or a `Published`.
    pub unsafe fn relocate(&self, request: &MoveRequest) -> MoveAnswer {
        if !self.cache.queue().can_wait_for_readers() {
            return MoveAnswer::Later;
        }
        let (old, new) = (request.old.cast::<T>().as_ptr(), request.new.cast::<T>().as_ptr());
        // Within the section, the old object cannot be freed and come back with another value.
        let has_moved = self.cache.read(|| {
            self.object.load(Acquire) == old && {
                // SAFETY: the old object holds a value that nobody changes, and the new one is ours.
                unsafe { new.copy_from_nonoverlapping(old, 1) };
                self.object.compare_exchange(old, new, AcqRel, Relaxed).is_ok()
            }
        });
        if !has_moved {
            return MoveAnswer::DontKnow;
        }
        self.cache.queue().wait_for_readers();
        MoveAnswer::Yes
    }
}

impl<T, P: Platform> Drop for Published<'_, T, P> {
    fn drop(&mut self) {
        self.clear();
    }
}
