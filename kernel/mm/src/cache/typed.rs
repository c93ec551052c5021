//! Caches of Rust values, with owning handles.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::panic::Location;
use core::ptr::NonNull;

use super::lazy::LazyCache;
use super::raw::RawCache;
use super::spec::CacheSpec;
use super::state::{CacheRef, Caches};
use crate::{AllocError, AllocFlags, Platform};

/// A cache of `T`s. It is made on first use, and is destroyed when it is dropped.
pub struct Cache<T, P: Platform> {
    lazy: LazyCache<P>,
    values: PhantomData<fn(T) -> T>,
}

impl<T, P: Platform> Cache<T, P> {
    /// A cache called `name`, among those that `caches` returns.
    pub const fn new(caches: fn() -> &'static Caches<P>, name: &'static str) -> Self {
        Self::from_spec(caches, CacheSpec::of::<T>(name))
    }

    /// A cache with options. The size and alignment are raised to `T`'s.
    ///
    /// # Panics
    ///
    /// If `spec` has a lifecycle. In a `static`, that is an error when compiling.
    pub const fn from_spec(caches: fn() -> &'static Caches<P>, spec: CacheSpec<'static>) -> Self {
        Self { lazy: LazyCache::new(caches, spec.holding::<T>()), values: PhantomData }
    }

    /// Moves `value` into a new object. On error the value is dropped.
    #[inline(always)]
    #[track_caller]
    pub fn alloc(&self, value: T, flags: AllocFlags) -> Result<Object<'_, T, P>, AllocError> {
        let (cache, caller) = (self.lazy.get(flags)?, Location::caller());
        let object = cache.alloc(flags, || cache.whole_object(Some(caller)))?.cast::<T>();
        // SAFETY: the object is new, and fits a `T`.
        unsafe { object.write(value) };
        Ok(Object { object, cache, owns: PhantomData })
    }

    /// Makes a handle again from the result of [`Object::into_raw`].
    ///
    /// # Safety
    ///
    /// `object` came from a handle of this cache, holds a valid `T`, and has no other owner.
    pub unsafe fn from_raw(&self, object: NonNull<T>) -> Object<'_, T, P> {
        // SAFETY: the cache gave out an object, so it has been made.
        let cache = unsafe { self.lazy.get(AllocFlags::KERNEL).unwrap_unchecked() };
        Object { object, cache, owns: PhantomData }
    }

    /// The underlying cache, for its statistics and to shrink it. This makes it if need be.
    pub fn raw(&self) -> Result<&RawCache<P>, AllocError> {
        self.lazy.raw()
    }
}

/// A `T` in a [`Cache`]. Like a `Box`, it drops the value and frees the object.
pub struct Object<'c, T, P: Platform> {
    object: NonNull<T>,
    cache: CacheRef<'c, P>,
    owns: PhantomData<(T, &'c ())>,
}

// SAFETY: the handle owns its `T`, and any CPU may free the object.
unsafe impl<T: Send, P: Platform> Send for Object<'_, T, P> {}
// SAFETY: a shared handle gives out only `&T`.
unsafe impl<T: Sync, P: Platform> Sync for Object<'_, T, P> {}

impl<T, P: Platform> Object<'_, T, P> {
    /// Gives up ownership. [`Cache::from_raw`] takes it back.
    pub fn into_raw(this: Self) -> NonNull<T> {
        ManuallyDrop::new(this).object
    }

    /// Moves the value out, and frees the object.
    pub fn into_inner(this: Self) -> T {
        let this = ManuallyDrop::new(this);
        // SAFETY: the handle owns both, and is forgotten.
        unsafe {
            let value = this.object.read();
            this.cache.free(this.object.cast(), None);
            value
        }
    }
}

impl<T, P: Platform> Drop for Object<'_, T, P> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the handle owns the object. As with a `Box`, it is freed even if the drop unwinds.
        let object = scopeguard::guard(self.object, |object| unsafe {
            self.cache.free(object.cast(), None)
        });
        // SAFETY: the handle owns the value.
        unsafe { object.drop_in_place() };
    }
}

/// Makes a handle whose `object` field points at its `T` behave as that `T`.
macro_rules! deref_to_object {
    ($handle:ident) => {
        impl<T, P: Platform> core::ops::Deref for $handle<'_, T, P> {
            type Target = T;

            #[inline(always)]
            fn deref(&self) -> &T {
                // SAFETY: the handle owns an initialised `T`.
                unsafe { self.object.as_ref() }
            }
        }

        impl<T, P: Platform> core::ops::DerefMut for $handle<'_, T, P> {
            #[inline(always)]
            fn deref_mut(&mut self) -> &mut T {
                // SAFETY: the handle owns an initialised `T`.
                unsafe { self.object.as_mut() }
            }
        }

        impl<T: core::fmt::Debug, P: Platform> core::fmt::Debug for $handle<'_, T, P> {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                T::fmt(self, f)
            }
        }
    };
}
pub(crate) use deref_to_object;

deref_to_object!(Object);
