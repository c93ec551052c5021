//! A cache's state, and the two calls that are inlined into its users.

use core::cell::Cell;
use core::marker::PhantomData;
use core::ops::Deref;
use core::ptr::NonNull;
use core::slice;
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use super::care::{Debugger, Helpers};
use super::debug::{DebugFlags, Padding};
use super::index::Seat;
use super::{CacheId, Caches, Lifecycle};
use crate::base::fault::Caller;
use crate::base::list::{Linked, Links};
use crate::base::sync::Hit;
use crate::base::tree::Entry;
use crate::frame::{Descriptor, OwnerKind};
use crate::magazine::{CpuSlot, Depot, Gate, Magazines};
use crate::slab::{Pool, Role};
use crate::{AllocError, AllocFlags, Name, Platform};

/// A [`CpuSlot`] for each CPU follows it in memory, at an offset known when compiling.
#[repr(C, align(64))]
pub(crate) struct CacheState<P: Platform> {
    /// First, so that a descriptor's pointer to the pool also points at the cache. It stays empty
    /// if this cache was merged into another.
    pub(super) own_pool: Pool<P>,
    /// The cache whose pool this one uses, if not its own. That one outlives this one.
    pub(super) merged_into: Option<NonNull<Self>>,
    pub(super) registry: &'static Caches<P>,
    pub(super) seat: Seat,
    pub(super) id_entry: Entry<CacheId, NonNull<Self>>,
    pub(super) seat_entry: Entry<Seat, NonNull<Self>>,
    /// For the list of doomed caches.
    pub(super) links: Links<Self>,
    pub(crate) bytes: usize,
    pub(super) align: usize,
    pub(super) may_merge: bool,
    pub(super) lifecycle: Option<Lifecycle>,
    pub(super) debug: DebugFlags,
    /// What carries out the checks that `debug` names, or leads to the cache's [branches](super::nodes).
    pub(super) debugger: Option<&'static dyn Debugger<P>>,
    /// Where the debugging data is, if objects are debugged in their slabs.
    pub(super) padding: Option<Padding>,
    pub(super) depot: Depot<P>,
    /// The objects this cache has from the pool, or between guard pages, and the most it has had.
    pub(super) taken: AtomicUsize,
    pub(super) peak: AtomicUsize,
    /// The taken objects that were found damaged.
    pub(super) set_aside: AtomicUsize,
    /// The last listing that added up the family's live objects, and its sum. Under the index's lock.
    pub(super) family_live: Cell<(u64, usize)>,
    /// Null in most caches. It is set once.
    pub(super) helpers: AtomicPtr<Helpers<P>>,
}

impl<P: Platform> Linked for CacheState<P> {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

/// What the debugging layer wants to know about an allocation.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) bytes: usize,
    pub(crate) align: usize,
    pub(crate) caller: Caller,
}

/// A cache that lives for `'a`. It is a `&'a CacheState` that also reaches the slots which follow.
///
/// The lifetime is borrowed from whatever stops the cache being destroyed: its
/// [`RawCache`](super::RawCache), the index's lock, or a [`ReclaimGuard`](crate::reclaim::ReclaimGuard). For a
/// permanent cache it is `'static`.
pub(crate) struct CacheRef<'a, P: Platform>(pub(super) NonNull<CacheState<P>>, PhantomData<&'a P>);

impl<P: Platform> Clone for CacheRef<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P: Platform> Copy for CacheRef<'_, P> {}

impl<P: Platform> PartialEq for CacheRef<'_, P> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

// SAFETY: a cache's state is immutable, atomic, locked, or private to one CPU.
unsafe impl<P: Platform> Send for CacheRef<'_, P> {}
// SAFETY: as above.
unsafe impl<P: Platform> Sync for CacheRef<'_, P> {}

impl<P: Platform> Deref for CacheRef<'_, P> {
    type Target = CacheState<P>;

    #[inline(always)]
    fn deref(&self) -> &CacheState<P> {
        // SAFETY: the cache lives for as long as `self` does.
        unsafe { self.0.as_ref() }
    }
}

impl<'a, P: Platform> CacheRef<'a, P> {
    /// # Safety
    ///
    /// `state` is a cache that lives for `'a`.
    #[inline(always)]
    pub(crate) unsafe fn new(state: NonNull<CacheState<P>>) -> Self {
        Self(state, PhantomData)
    }

    /// The cache that owns `pool`, unless the pool is internal.
    ///
    /// # Safety
    ///
    /// The pool lives for `'a`.
    pub(crate) unsafe fn owning(pool: NonNull<Pool<P>>) -> Option<Self> {
        // The pointer is made anew because it must reach the whole cache, and not just its pool.
        let state = NonNull::new(core::ptr::with_exposed_provenance_mut(pool.addr().get()))?;
        // SAFETY: every other pool is the first field of a cache.
        unsafe { (pool.as_ref().role != Role::Internal).then(|| Self::new(state)) }
    }

    /// The permanent cache that has a slab in `frame`, if one does.
    #[inline]
    pub(crate) fn permanent_owner(frame: &Descriptor) -> Option<Self> {
        // SAFETY: such a pool is the first field of a cache that is never destroyed.
        frame.owner().get(OwnerKind::PermanentPool).map(|state| unsafe { Self::new(state) })
    }

    /// Allocates an object. `request` is only looked at on a miss.
    #[inline(always)]
    pub(crate) fn alloc(
        self,
        flags: AllocFlags,
        request: impl FnOnce() -> Request,
    ) -> Result<NonNull<u8>, AllocError> {
        if !flags.intersects(AllocFlags::ZERO | AllocFlags::ZONES) {
            let hit = Hit::<P>::new();
            // SAFETY: they are this cache's slots.
            if let Some(object) = unsafe { CpuSlot::try_pop(self.slot_array(), &hit) } {
                return Ok(object);
            }
        }
        crate::base::cold_path();
        let Request { bytes, align, caller } = request();
        // Rebuilding the result lets the compiler drop the caller's test of it after a hit.
        let object = self.alloc_missed(flags, bytes, align, caller)?;
        Ok(object)
    }

    /// # Safety
    ///
    /// `object` came from this cache, is the caller's and is not used again. A cache that is being
    /// debugged checks as much as it can, and refuses.
    #[inline(always)]
    pub(crate) unsafe fn free(self, object: NonNull<u8>, caller: Caller) {
        // SAFETY: they are this cache's slots, and the object is as the contract says.
        unsafe {
            if !CpuSlot::try_push(self.slot_array(), &Hit::<P>::new(), object) {
                crate::base::cold_path();
                self.free_missed(object, caller);
            }
        }
    }

    /// A request for a whole object.
    #[inline(always)]
    pub(super) fn whole(self, caller: Caller) -> Request {
        Request { bytes: self.bytes, align: self.align, caller }
    }

    #[inline(always)]
    pub(super) fn slot_array(self) -> NonNull<CpuSlot> {
        // SAFETY: the slots follow the state in the same allocation.
        unsafe { self.0.add(1).cast() }
    }

    #[inline]
    pub(super) fn magazines(&self) -> Magazines<'_, P> {
        // SAFETY: there is an initialised slot for each CPU.
        let slots = unsafe {
            slice::from_raw_parts(self.slot_array().as_ptr(), self.own_pool.pages.cpu_count())
        };
        Magazines { pages: self.own_pool.pages, name: self.name(), slots, depot: &self.depot }
    }

    /// The cache whose pool this one uses.
    pub(super) fn pool_owner(self) -> Self {
        Self(self.merged_into.unwrap_or(self.0), PhantomData)
    }
}

impl<P: Platform> CacheState<P> {
    pub(super) fn id(&self) -> CacheId {
        CacheId(self.seat.id)
    }

    pub(crate) fn name(&self) -> &Name {
        &self.own_pool.name
    }

    #[inline]
    pub(super) fn pool(&self) -> &Pool<P> {
        // SAFETY: the owner outlives this cache.
        self.merged_into.map_or(&self.own_pool, |owner| unsafe { &owner.as_ref().own_pool })
    }

    /// Whether objects come from slabs, and not from pages between guards.
    #[inline]
    pub(crate) fn is_in_slabs(&self) -> bool {
        !self.debug.contains(DebugFlags::GUARD_PAGES)
    }

    #[inline]
    pub(super) fn gate(&self) -> Gate {
        let watched = self.debugger.is_some() || self.own_pool.pages.is_watched();
        if watched { Gate::Closed } else { Gate::Open }
    }
}
