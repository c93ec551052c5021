//! Bonwick's object caching: objects that stay constructed between uses.

use core::marker::PhantomData;
use core::mem::{self, ManuallyDrop};
use core::panic::Location;
use core::ptr::NonNull;

use super::lazy::LazyCache;
use super::raw::RawCache;
use super::spec::{CacheSpec, Lifecycle};
use super::state::{CacheRef, Caches};
use super::typed::deref_to_object;
use crate::{AllocError, AllocFlags, Platform};

/// A cache of `T`s that are expensive to make. Dropping a handle does not drop the `T`: the next caller
/// gets it as it was left. It is dropped only when the cache gives its memory back, which can be in
/// any context, so `T`'s `Drop` must not wait.
///
/// ```
/// use quarry_mm::AllocFlags;
/// use quarry_mm::cache::ConstructedCache;
/// # use quarry_mm::hosted::{Hosted as MyKernel, Machine};
/// # unsafe { Machine::builder().build() }.unwrap();
/// # fn caches() -> &'static quarry_mm::cache::Caches<MyKernel> {
/// #     Machine::current().heap().caches()
/// # }
///
/// static BUFFERS: ConstructedCache<Vec<u8>, MyKernel> =
///     ConstructedCache::new(caches, "buffer", |_| Ok(Vec::with_capacity(9000)));
///
/// let first = BUFFERS.alloc(AllocFlags::KERNEL)?.as_ptr();
/// let second = BUFFERS.alloc(AllocFlags::KERNEL)?.as_ptr();
/// assert_eq!(first, second, "the same 9000 bytes, allocated once");
/// # Ok::<(), quarry_mm::AllocError>(())
/// ```
pub struct ConstructedCache<T, P: Platform> {
    lazy: LazyCache<P>,
    values: PhantomData<fn(T) -> T>,
}

type Constructor<T> = fn(AllocFlags) -> Result<T, AllocError>;

impl<T: Send + 'static, P: Platform> ConstructedCache<T, P> {
    /// A cache called `name`, among those that `caches` returns. `construct` is given the flags of
    /// the allocation that needs it, and its error is that allocation's.
    pub const fn new(
        caches: fn() -> &'static Caches<P>,
        name: &'static str,
        construct: fn(AllocFlags) -> Result<T, AllocError>,
    ) -> Self {
        Self::from_spec(caches, CacheSpec::of::<T>(name), construct)
    }

    /// A cache with options. The size and alignment are raised to `T`'s.
    ///
    /// # Panics
    ///
    /// If `spec` has a lifecycle of its own.
    pub const fn from_spec(
        caches: fn() -> &'static Caches<P>,
        spec: CacheSpec<'static>,
        construct: fn(AllocFlags) -> Result<T, AllocError>,
    ) -> Self {
        // SAFETY: the objects fit a `T`, the context is the constructor, and `T` is `Send`.
        let lifecycle =
            unsafe { Lifecycle::new(Self::construct, Self::destruct, construct as *const ()) };
        Self {
            lazy: LazyCache::new(caches, spec.holding::<T>().lifecycle(lifecycle)),
            values: PhantomData,
        }
    }

    /// Takes a `T`: one that was used before if there is one, or else a new one.
    #[inline]
    #[track_caller]
    pub fn alloc(&self, flags: AllocFlags) -> Result<Constructed<'_, T, P>, AllocError> {
        let (cache, caller) = (self.lazy.get(flags)?, Location::caller());
        let object = cache.alloc(flags, || cache.whole_object(Some(caller)))?.cast();
        Ok(Constructed { object, cache, owns: PhantomData })
    }

    /// Makes a handle again from the result of [`Constructed::into_raw`].
    ///
    /// # Safety
    ///
    /// `object` came from a handle of this cache, holds a valid `T`, and has no other owner.
    pub unsafe fn from_raw(&self, object: NonNull<T>) -> Constructed<'_, T, P> {
        // SAFETY: the cache gave out an object, so it has been made.
        let cache = unsafe { self.lazy.get(AllocFlags::KERNEL).unwrap_unchecked() };
        Constructed { object, cache, owns: PhantomData }
    }

    /// The underlying cache, for its statistics and to shrink it. This makes it if need be.
    pub fn raw(&self) -> Result<&RawCache<P>, AllocError> {
        self.lazy.raw()
    }

    /// # Safety
    ///
    /// `object` is room for a `T`, and `context` is a [`Constructor<T>`].
    unsafe fn construct(
        object: NonNull<u8>,
        context: *const (),
        flags: AllocFlags,
    ) -> Result<(), AllocError> {
        // SAFETY: by the contract.
        unsafe {
            object.cast().write(mem::transmute::<*const (), Constructor<T>>(context)(flags)?)
        };
        Ok(())
    }

    /// # Safety
    ///
    /// `object` holds a `T` that is not used again.
    unsafe fn destruct(object: NonNull<u8>, _: *const ()) {
        // SAFETY: by the contract.
        unsafe { object.cast::<T>().drop_in_place() }
    }
}

/// A `T` that is borrowed from a [`ConstructedCache`]. The next user gets it as this one leaves it.
pub struct Constructed<'c, T, P: Platform> {
    object: NonNull<T>,
    cache: CacheRef<'c, P>,
    /// Invariant in `T`, like `&mut T`: whatever is stored through it goes back to the cache.
    owns: PhantomData<&'c mut T>,
}

// SAFETY: the handle has its `T` to itself, and any CPU may free the object.
unsafe impl<T: Send, P: Platform> Send for Constructed<'_, T, P> {}
// SAFETY: a shared handle gives out only `&T`.
unsafe impl<T: Sync, P: Platform> Sync for Constructed<'_, T, P> {}

impl<T, P: Platform> Constructed<'_, T, P> {
    /// Gives up ownership. [`ConstructedCache::from_raw`] takes it back.
    pub fn into_raw(this: Self) -> NonNull<T> {
        ManuallyDrop::new(this).object
    }
}

impl<T, P: Platform> Drop for Constructed<'_, T, P> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the object is the handle's, and holds a valid `T`.
        unsafe { self.cache.free(self.object.cast(), None) }
    }
}

deref_to_object!(Constructed);
