//! Caches of Rust values, with owning handles.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::panic::Location;
use core::pin::Pin;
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
    #[inline]
    #[track_caller]
    pub fn alloc(&self, value: T, flags: AllocFlags) -> Result<Object<'_, T, P>, AllocError> {
        // SAFETY: the cache was made for `T`s.
        unsafe { Object::new(self.lazy.get(flags)?, value, flags) }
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

impl<'c, T, P: Platform> Object<'c, T, P> {
    /// # Safety
    ///
    /// The objects of `cache` fit a `T`.
    #[inline]
    #[track_caller]
    unsafe fn new(cache: CacheRef<'c, P>, value: T, flags: AllocFlags) -> Result<Self, AllocError> {
        let caller = Location::caller();
        let object = cache.alloc(flags, || cache.whole_object(Some(caller)))?.cast::<T>();
        // SAFETY: the object is new, and fits a `T`.
        unsafe { object.write(value) };
        Ok(Self { object, cache, owns: PhantomData })
    }

    /// Clones the value into a new object of the same cache.
    #[track_caller]
    pub fn try_clone(this: &Self, flags: AllocFlags) -> Result<Self, AllocError>
    where
        T: Clone,
    {
        // SAFETY: the cache holds this `T`.
        unsafe { Self::new(this.cache, T::clone(this), flags) }
    }

    /// Gives up ownership, and keeps the value for as long as the cache is borrowed.
    pub fn leak(this: Self) -> &'c mut T {
        // SAFETY: nothing else owns the object, and nothing frees it.
        unsafe { Self::into_raw(this).as_mut() }
    }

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

impl<T, P: Platform> Object<'static, T, P> {
    /// Pins the value, like `Box::into_pin`.
    pub fn into_pin(this: Self) -> Pin<Self> {
        // SAFETY: the value never moves, and its cache lasts for ever, so only a drop frees its memory.
        unsafe { Pin::new_unchecked(this) }
    }
}

/// Like a `Box`, this panics if there is no memory. [`Object::try_clone`] returns an error instead.
impl<T: Clone, P: Platform> Clone for Object<'_, T, P> {
    #[track_caller]
    fn clone(&self) -> Self {
        Self::try_clone(self, AllocFlags::ANY_CONTEXT).expect("there is memory for a clone")
    }

    fn clone_from(&mut self, source: &Self) {
        T::clone_from(self, source);
    }
}

impl<T, P: Platform> Drop for Object<'_, T, P> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the handle owns the object. As with a `Box`, it is freed even if the drop unwinds.
        let object = scopeguard::guard(self.object, |object| unsafe {
            self.cache.free(object.cast(), None)
        });
        // SAFETY: the handle owns the value.
        unsafe { object.drop_in_place() };
    }
}

/// Makes a handle whose `object` field points at its `T` behave as that `T`, with the traits of a `Box`.
macro_rules! deref_to_object {
    ($handle:ident) => {
        impl<T, P: Platform> core::ops::Deref for $handle<'_, T, P> {
            type Target = T;

            #[inline]
            fn deref(&self) -> &T {
                // SAFETY: the handle owns an initialised `T`.
                unsafe { self.object.as_ref() }
            }
        }

        impl<T, P: Platform> core::ops::DerefMut for $handle<'_, T, P> {
            #[inline]
            fn deref_mut(&mut self) -> &mut T {
                // SAFETY: the handle owns an initialised `T`.
                unsafe { self.object.as_mut() }
            }
        }

        const _: () = {
            use core::borrow::{Borrow, BorrowMut};
            use core::cmp::Ordering;
            use core::error::Error;
            use core::fmt::{self, Debug, Display, Formatter, Pointer};
            use core::hash::{Hash, Hasher};

            impl<T: Debug, P: Platform> Debug for $handle<'_, T, P> {
                fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
                    T::fmt(self, f)
                }
            }

            impl<T: Display, P: Platform> Display for $handle<'_, T, P> {
                fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
                    T::fmt(self, f)
                }
            }

            impl<T, P: Platform> Pointer for $handle<'_, T, P> {
                fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
                    Pointer::fmt(&self.object, f)
                }
            }

            impl<T: Error, P: Platform> Error for $handle<'_, T, P> {
                fn source(&self) -> Option<&(dyn Error + 'static)> {
                    T::source(self)
                }
            }

            impl<T: PartialEq, P: Platform> PartialEq for $handle<'_, T, P> {
                fn eq(&self, other: &Self) -> bool {
                    T::eq(self, other)
                }
            }

            impl<T: Eq, P: Platform> Eq for $handle<'_, T, P> {}

            impl<T: PartialOrd, P: Platform> PartialOrd for $handle<'_, T, P> {
                fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                    T::partial_cmp(self, other)
                }
            }

            impl<T: Ord, P: Platform> Ord for $handle<'_, T, P> {
                fn cmp(&self, other: &Self) -> Ordering {
                    T::cmp(self, other)
                }
            }

            impl<T: Hash, P: Platform> Hash for $handle<'_, T, P> {
                fn hash<H: Hasher>(&self, state: &mut H) {
                    T::hash(self, state)
                }
            }

            impl<T, P: Platform> AsRef<T> for $handle<'_, T, P> {
                fn as_ref(&self) -> &T {
                    self
                }
            }

            impl<T, P: Platform> AsMut<T> for $handle<'_, T, P> {
                fn as_mut(&mut self) -> &mut T {
                    self
                }
            }

            impl<T, P: Platform> Borrow<T> for $handle<'_, T, P> {
                fn borrow(&self) -> &T {
                    self
                }
            }

            impl<T, P: Platform> BorrowMut<T> for $handle<'_, T, P> {
                fn borrow_mut(&mut self) -> &mut T {
                    self
                }
            }

            // Moving the handle does not move the value.
            impl<T, P: Platform> Unpin for $handle<'_, T, P> {}
        };
    };
}
pub(crate) use deref_to_object;

deref_to_object!(Object);
