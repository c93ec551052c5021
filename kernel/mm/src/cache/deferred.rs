//! Caches whose objects can be read without a lock: Linux's `kfree_rcu`.
//!
//! Freeing only queues an object, so it runs none of the owner's code and is safe under any lock.
//! Those whose grace period is over are *released*, a magazine at a time, by the next allocation:
//! so a busy cache keeps up with itself. Reclaim releases the rest, and waits for readers only when a
//! request is about to fail.

use core::marker::PhantomData;
use core::mem::{ManuallyDrop, MaybeUninit, needs_drop, offset_of};
use core::ptr::NonNull;
use core::slice;
use core::sync::atomic::Ordering::Relaxed;

use scopeguard::guard;

use super::care::{Helpers, Release};
use super::state::CacheState;
use super::{CacheRef, CacheSpec, Caches, CreateError, DeferredStats, RawCache};
use crate::magazine::{CpuSlot, Limbo, LimboCpu, Parcel, Tether, Unripe, wait_until};
use crate::page::Pressure;
use crate::reclaim::ReclaimGuard;
use crate::{AllocError, AllocFlags, CannotWait, Platform};

/// One object.
#[repr(C)]
struct Tethered<T> {
    value: T,
    tether: MaybeUninit<Tether>,
}

/// A cache of `T`s that are dropped and reused only once every reader that might see them has
/// finished. [`Published`](super::Published) is the safe way to use one.
///
/// A value is dropped by a later allocation from this cache, in whatever context that is made, or by
/// reclaim. So `T`'s `Drop` keeps a [shrinker](crate::page::Shrinker)'s rules, does not wait, and
/// neither allocates from this cache nor takes a lock that is held while doing so.
///
/// Each object has two words beside its value.
pub struct DeferredCache<T, P: Platform> {
    cache: ManuallyDrop<RawCache<P>>,
    releaser: NonNull<Releaser<P>>,
    values: PhantomData<fn(T) -> T>,
}

// SAFETY: the releaser is `Sync`, and `new` takes only values that any CPU may read and drop.
unsafe impl<T, P: Platform> Send for DeferredCache<T, P> {}
// SAFETY: as above.
unsafe impl<T, P: Platform> Sync for DeferredCache<T, P> {}

impl<T: Send + Sync + 'static, P: Platform> DeferredCache<T, P> {
    /// Makes a cache with slabs of its own. The size and alignment are raised to fit a `T`, and a
    /// lifecycle is ignored.
    pub fn new(caches: &'static Caches<P>, spec: CacheSpec<'_>) -> Result<Self, CreateError> {
        let cache = caches.create(spec.holding::<Tethered<T>>().never_merge())?;
        // SAFETY: it is called only on a value whose grace period is over.
        let drop_value: unsafe fn(NonNull<u8>) = |it| unsafe { it.cast::<T>().drop_in_place() };
        let Ok(helpers) = cache.get().hire() else {
            cache.discard();
            return Err(CreateError::OutOfMemory);
        };
        const {
            assert!(size_of::<(Helpers<P>, Releaser<P>)>() <= size_of::<CacheState<P>>());
            assert!(align_of::<Releaser<P>>() <= align_of::<CacheState<P>>());
            assert!(size_of::<LimboCpu<P>>() <= size_of::<CpuSlot>());
        }
        // SAFETY: the rest of the helpers' place is ours, and lasts as long as the cache. The
        // releaser goes just before where a cache's slots would begin, and its CPUs go there.
        let releaser = unsafe {
            let first = helpers.cast::<CacheState<P>>().add(1).cast::<LimboCpu<P>>();
            let (releaser, count) = (first.cast::<Releaser<P>>().sub(1), caches.pages.cpu_count());
            (0..count).for_each(|cpu| first.add(cpu).write(LimboCpu::new()));
            let cpus = slice::from_raw_parts(first.as_ptr(), count);
            let limbo = Limbo::new(cpus, offset_of!(Tethered<T>, tether));
            releaser.write(Releaser { limbo, drop_value: needs_drop::<T>().then_some(drop_value) });
            helpers.as_ref().releaser.call_once(|| releaser.as_ref());
            releaser
        };
        caches.index.lock().tidy_named = Some(Caches::tidy_deferred);
        Ok(Self { cache: ManuallyDrop::new(cache), releaser, values: PhantomData })
    }
}

impl<T, P: Platform> DeferredCache<T, P> {
    fn releaser(&self) -> &Releaser<P> {
        // SAFETY: it is freed with the cache.
        unsafe { self.releaser.as_ref() }
    }

    pub(super) fn limbo(&self) -> &Limbo<P> {
        &self.releaser().limbo
    }

    /// Moves `value` into a new object. On error the value is dropped.
    #[track_caller]
    pub fn alloc(&self, value: T, flags: AllocFlags) -> Result<NonNull<T>, AllocError> {
        let release = || self.releaser().release_parcel(self.cache.get(), u64::MAX).is_ok();
        if self.limbo().has_backlog() {
            release();
        }
        let mut object = self.cache.alloc(flags);
        if object == Err(AllocError::OutOfMemory) {
            // A request that cannot reclaim can still have what waits in an open magazine.
            self.limbo().sweep();
            if release() {
                object = self.cache.alloc(flags);
            }
        }
        let object = object?.cast();
        // SAFETY: the object is new, and starts with room for a `T`.
        unsafe { object.write(value) };
        Ok(object)
    }

    /// Runs `reader` in a *read section*: any object of this cache that it finds stays as it is until
    /// it returns. Interrupts are masked meanwhile, so it should be brief. Sections nest.
    pub fn read<R>(&self, reader: impl FnOnce() -> R) -> R {
        self.limbo().read(reader)
    }

    /// Drops the value and frees the object, once the read sections that are open now have ended.
    /// It needs no memory and never waits, so it works in a handler or in a read section.
    ///
    /// # Safety
    ///
    /// The object came from [`alloc`](Self::alloc), and is freed once. From now on it is used only
    /// in read sections that have already begun.
    pub unsafe fn free_deferred(&self, object: NonNull<T>) {
        // SAFETY: by the contract.
        unsafe { self.limbo().defer(&self.cache.get().magazines(), object.cast()) }
    }

    /// Releases the objects that no reader holds up, and returns how many. It never waits.
    pub fn collect(&self) -> usize {
        self.releaser().release(self.cache.get(), Unripe::BeingRead)
    }

    /// As [`collect`](Self::collect), but waits for the readers. Objects that another task is in
    /// the middle of releasing are left to it.
    pub fn hurry(&self) -> Result<usize, CannotWait> {
        let release = || self.releaser().release(self.cache.get(), Unripe::NothingDue);
        P::can_wait().then(release).ok_or(CannotWait)
    }

    /// What is waiting, and what has been released.
    pub fn stats(&self) -> DeferredStats {
        self.limbo().stats()
    }

    /// The cache beneath, for its statistics and to give it a mover. The objects that a mover's
    /// answers free are not dropped, and have no grace period.
    pub fn raw(&self) -> &RawCache<P> {
        &self.cache
    }
}

impl<T, P: Platform> Drop for DeferredCache<T, P> {
    fn drop(&mut self) {
        // SAFETY: the cache is not used again, once the guard is dropped.
        let cache = guard(unsafe { ManuallyDrop::take(&mut self.cache) }, RawCache::discard);
        cache.forget_mover();
        // A reader would have borrowed the cache, so there is none.
        self.releaser().release(cache.get(), Unripe::BeingRead);
    }
}

/// The part of a [`DeferredCache`] that reclaim sees.
struct Releaser<P: Platform> {
    limbo: Limbo<P>,
    drop_value: Option<unsafe fn(NonNull<u8>)>,
}

impl<P: Platform> Releaser<P> {
    /// Releases what has been deferred so far, until nothing is due or else it meets `obstacle`.
    /// Returns how many objects that was.
    fn release(&self, cache: CacheRef<'_, P>, obstacle: Unripe) -> usize {
        let (last, mut released) = (self.limbo.sweep(), 0);
        wait_until::<P>(|| {
            loop {
                match self.release_parcel(cache, last) {
                    Ok(objects) => released += objects,
                    Err(why) => break why == Unripe::NothingDue || why == obstacle,
                }
            }
        });
        released
    }

    fn release_parcel(&self, cache: CacheRef<'_, P>, last: u64) -> Result<usize, Unripe> {
        let parcel = self.limbo.take_ripe(&cache.magazines(), last)?;
        let parcel = guard(parcel, |parcel| {
            let rest = match parcel {
                Parcel::Magazine(magazine) if cache.debugger.is_none() => {
                    cache.magazines().restock(magazine).map(Parcel::Magazine)
                }
                parcel => Some(parcel),
            };
            for &object in rest.iter().flat_map(Parcel::objects) {
                // SAFETY: nobody can see it now, and its value has been dropped.
                unsafe { cache.free(object, None) };
            }
            if let Some(Parcel::Magazine(magazine)) = rest {
                cache.depot.keep_empty(magazine);
            }
        });
        if let Some(drop_value) = self.drop_value {
            // SAFETY: each holds a value that nobody can see now.
            let drop_one = |&object: &NonNull<u8>| unsafe { drop_value(object) };
            // As in a `Vec`, one drop that unwinds does not stop the others.
            guard(parcel.objects().iter(), |rest| rest.for_each(drop_one))
                .by_ref()
                .for_each(drop_one);
        }
        Ok(parcel.objects().len())
    }
}

impl<P: Platform> Release<P> for Releaser<P> {
    fn give_back(&self, cache: CacheRef<'_, P>, pressure: Pressure) -> usize {
        let may_wait = pressure == Pressure::Critical;
        self.release(cache, if may_wait { Unripe::NothingDue } else { Unripe::BeingRead })
    }

    fn inspect(&self, walk: &ReclaimGuard<'_>, visit: &mut dyn FnMut(&[NonNull<u8>])) -> usize {
        self.limbo.inspect(walk, visit)
    }

    fn stats(&self) -> DeferredStats {
        self.limbo.stats()
    }
}

impl<P: Platform> Caches<P> {
    /// Takes the place of [`tidy_named`](Self::tidy_named) once some cache defers frees.
    fn tidy_deferred(&self, pressure: Pressure, walk: &mut ReclaimGuard<'_>) {
        // A value that is dropped may defer another, or free one whose destructor does, and so on.
        // But there can be no more in such a chain than there are objects now.
        let mut most = self.walk(walk).map(|cache| cache.taken.load(Relaxed)).sum::<usize>();
        let mut release_some = |walk: &ReclaimGuard<'_>| {
            let release =
                |cache: CacheRef<'_, P>| Some(cache.releaser()?.give_back(cache, pressure));
            let released: usize = self.walk(walk).filter_map(release).sum();
            most = most.saturating_sub(released);
            pressure == Pressure::Critical && released > 0 && most > 0
        };
        loop {
            while release_some(walk) {}
            self.tidy_named(pressure, walk);
            if pressure != Pressure::Critical || !release_some(walk) {
                return;
            }
        }
    }
}
