//! Creating and destroying caches.
//!
//! Destroying a cache needs the reclaim lock, because reclaim and audits visit every cache under
//! it. But a cache can be dropped where that lock cannot be taken: in a destructor that reclaim is
//! running, or in a handler that has interrupted the lock's holder. So a dropped cache is first put
//! on a list, and whoever next has the lock destroys it. Usually that is the same caller, at once.

use core::cell::Cell;
use core::ptr::{self, NonNull};
use core::slice;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use scopeguard::{ScopeGuard, guard};

use super::index::{Index, IndexEntries, MergeKey, PoolKind};
use super::spec::{CacheSpec, CreateError};
use super::state::{CacheLayout, CacheRef, CacheShrinker, CacheState, Caches, Trimmer};
use crate::base::list::Links;
use crate::base::sync::SpinLock;
use crate::ext::debug::{Checks, DebugRules, DebugState};
use crate::ext::deferred::DeferredFrees;
use crate::ext::moving::MoverState;
use crate::magazine::{CpuCache, Depot, MagazineLimits, MagazinePools};
use crate::page::{InitError, PageAllocator};
use crate::reclaim::ReclaimGuard;
use crate::slab::{Geometry, Pool, Role, SlotLayout};
use crate::vmem::Vmem;
use crate::{AllocFlags, Name, NodeId, Platform};

/// At most this many caches share a pool. Finding an object, or adding up a pool's objects, visits
/// all of them, and would otherwise take time in proportion to the number of caches.
const MAX_POOL_USERS: usize = 32;

/// Holds a cache that is made on first use. It is set once.
pub(crate) struct CacheSlot<P: Platform>(pub(super) AtomicPtr<CacheState<P>>);

impl<P: Platform> CacheSlot<P> {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<NonNull<CacheState<P>>> {
        NonNull::new(self.0.load(Acquire))
    }

    pub(crate) fn set(&self, class: Option<CacheRef<'static, P>>) {
        self.0.store(class.map_or(ptr::null_mut(), |class| class.0.as_ptr()), Relaxed);
    }

    /// # Safety
    ///
    /// A size class has been stored here, and the caller has synchronised with that store.
    #[inline]
    pub(crate) unsafe fn size_class(&self) -> CacheRef<'static, P> {
        // SAFETY: by the contract, and a size class is never destroyed.
        unsafe { CacheRef::new(NonNull::new_unchecked(self.0.load(Relaxed))) }
    }
}

impl<P: Platform> Caches<P> {
    /// Starts the cache layer. Guard pages need `vmem`.
    pub fn new(
        pages: &'static PageAllocator<P>,
        vmem: Option<&'static Vmem<P>>,
        rules: DebugRules,
    ) -> Result<&'static Self, InitError> {
        let layout = CacheLayout::new(pages).ok_or(InitError::TooLittleMemory)?.whole;
        let (debug, magazines) = (DebugState::new(pages, vmem, rules)?, MagazinePools::new(pages)?);
        let caches = pages.permanent()?.write(Self {
            pages,
            vmem,
            index: SpinLock::new(Index::new()),
            states: Pool::internal(pages, Name::own("cache"), layout.size(), layout.align())?,
            magazines,
            debug,
            unregistered_shrinker: SpinLock::new(None),
            trimmer: Trimmer {
                is_running: false.into(),
                threshold: 0.into(),
                frames_until_count: 0.into(),
                high_point: 0.into(),
                position: SpinLock::new(Default::default()),
            },
        });
        let shrinker = pages.permanent()?.write(CacheShrinker(caches));
        *caches.unregistered_shrinker.lock() = Some(shrinker);
        Ok(caches)
    }

    /// The size class in `slot`, which is made first if need be. A size class is never destroyed
    /// and is never an alias, so each of its objects [leads back to it](CacheRef::size_class_of).
    pub(crate) fn size_class(
        &'static self,
        slot: &CacheSlot<P>,
        name: Name,
        (bytes, align): (usize, usize),
        flags: AllocFlags,
    ) -> Result<CacheRef<'static, P>, CreateError> {
        let spec = CacheSpec::new("", bytes, align);
        let create = || self.create_in(slot, name, &spec, Role::SizeClass, flags);
        // SAFETY: nobody has a handle with which to destroy it.
        slot.get().map_or_else(create, Ok).map(|state| unsafe { CacheRef::new(state) })
    }

    /// Makes a cache and stores it in `slot`, unless another caller stores one there first. Returns
    /// whichever is there.
    pub(super) fn create_in(
        &'static self,
        slot: &CacheSlot<P>,
        name: Name,
        spec: &CacheSpec<'_>,
        role: Role,
        flags: AllocFlags,
    ) -> Result<NonNull<CacheState<P>>, CreateError> {
        self.register_shrinker()?;
        let mut state = self.allocate_state(name, spec, role, flags)?;
        let mut index = self.index.lock();
        // SAFETY: nobody else knows the cache yet.
        let cache = unsafe { state.as_mut() };
        let (id, geometry) = (index.new_id(), &cache.own_pool.geometry);
        let (stride, align, memory) = (geometry.stride, geometry.align, spec.memory.bits());
        let kind =
            if cache.may_merge { PoolKind { stride, align, memory } } else { <_>::default() };
        let may_be_alias = cache.may_merge && role == Role::Cache;
        let primary = may_be_alias.then(|| Self::find_mergeable(&index, kind)).flatten();
        let own_key = MergeKey { kind, primary: id, id };
        cache.key = MergeKey { id, ..primary.map_or(own_key, |primary| primary.key) };
        cache.alias_of = primary.map(|primary| primary.0);

        // The index's lock does not decide this race, since the other caller may have a different
        // `Caches`.
        let raced = slot.0.compare_exchange(ptr::null_mut(), state.as_ptr(), AcqRel, Acquire);
        if let Some(winner) = raced.err().and_then(NonNull::new) {
            drop(index);
            // SAFETY: nobody else has seen this state.
            unsafe { self.states.free(state.cast()) };
            return Ok(winner);
        }
        // SAFETY: the state stays until `destroy` has removed it from both trees.
        unsafe {
            let cache = CacheRef::new(state);
            cache.primary().pool_users.set(cache.primary().pool_users.get() + 1);
            index.insert(&cache.index_entries, cache.key, state);
        }
        Ok(state)
    }

    /// Registers the caches' shrinker, unless that has been done.
    pub(crate) fn register_shrinker(&self) -> Result<(), CreateError> {
        let mut unregistered = self.unregistered_shrinker.lock();
        if let Some(shrinker) = *unregistered {
            let registered = self.pages.reclaimer().register_builtin(shrinker);
            registered.or(Err(CreateError::TooManyShrinkers))?;
            *unregistered = None;
        }
        Ok(())
    }

    /// A primary whose pool a new cache of `kind` can share. Its objects may be more strictly aligned.
    fn find_mergeable(index: &Index<CacheState<P>>, kind: PoolKind) -> Option<CacheRef<'_, P>> {
        (kind.align.ilog2()..=kind.stride.trailing_zeros())
            .filter_map(|bits| index.newest_primary(PoolKind { align: 1 << bits, ..kind }))
            // SAFETY: a cache lives while it is in the index, and the borrow keeps it there.
            .map(|primary| unsafe { CacheRef::new(primary) })
            .find(|primary| primary.pool_users.get() < MAX_POOL_USERS)
    }

    /// Allocates and initialises a cache that is in no index yet.
    fn allocate_state(
        &'static self,
        name: Name,
        spec: &CacheSpec<'_>,
        role: Role,
        flags: AllocFlags,
    ) -> Result<NonNull<CacheState<P>>, CreateError> {
        let (pages, align) = (self.pages, spec.align.max(spec.min_align));
        let checks = self.debug.checks_for(name, spec, align)?;
        let geometry = self.geometry(spec, align, &checks).ok_or(CreateError::BadSize)?;
        let layout = CacheLayout::new(pages).ok_or(CreateError::OutOfMemory)?;
        let start =
            self.states.alloc(flags - AllocFlags::THIS_NODE).or(Err(CreateError::OutOfMemory))?;
        let state = start.cast::<CacheState<P>>();

        // SAFETY: the memory is new, and is laid out as `layout` says. The references into it are
        // used only for as long as the cache exists.
        unsafe {
            let slabs = start.add(layout.slabs_offset).cast();
            let mut own_pool = Pool::new(pages, name, geometry, role, slabs);
            (own_pool.memory, own_pool.checks) = (spec.memory, checks);

            let cpus = state.add(1).cast::<CpuCache>();
            (0..pages.cpu_count()).for_each(|cpu| cpus.add(cpu).write(CpuCache::default()));

            // Constructed objects and checked ones must be able to wait in a magazine.
            let min_rounds = usize::from(spec.lifecycle.is_some() || checks.is_enabled());
            let limits = MagazineLimits::new(&own_pool, min_rounds);
            let depots = start.add(layout.depots_offset).cast::<Depot<P>>();
            for index in 0..layout.depot_count {
                let node = (index < pages.node_count()).then_some(NodeId::new(index));
                depots.add(index).write(Depot::new(self.magazines, limits, node));
            }

            state.write(CacheState {
                own_pool,
                alias_of: None,
                pool_users: Cell::new(0),
                caches: self,
                key: MergeKey::default(),
                index_entries: IndexEntries::new(),
                links: Links::new(),
                bytes: spec.bytes,
                align,
                may_merge: spec.may_merge && !spec.keeps_contents && !checks.is_enabled(),
                lifecycle: spec.lifecycle,
                cpus: slice::from_raw_parts(cpus.as_ptr(), pages.cpu_count()),
                depots: slice::from_raw_parts(depots.as_ptr(), layout.depot_count),
                taken: AtomicUsize::new(0),
                peak: AtomicUsize::new(0),
                set_aside: AtomicUsize::new(0),
                deferred: DeferredFrees::new(),
                mover: MoverState::new(),
            });
        }
        Ok(state)
    }

    /// The layout of the slabs for `spec`'s objects.
    fn geometry(&self, spec: &CacheSpec<'_>, align: usize, checks: &Checks) -> Option<Geometry> {
        // The mark that a free object gets with debug assertions must not overwrite its contents.
        let (bytes, link_offset) = match cfg!(debug_assertions) && spec.keeps_contents {
            true => (spec.bytes + size_of::<u64>(), spec.bytes),
            false => (spec.bytes, 0),
        };
        let slot =
            checks.slot_layout().unwrap_or(SlotLayout { bytes, align, lead: 0, link_offset });
        let align = align.max(slot.align);
        Geometry::for_slots(SlotLayout {
            align,
            lead: self.pages.aligned_offset(slot.lead, align),
            ..slot
        })
    }

    /// Takes the reclaim lock. A caller that cannot wait gets it only if it is free.
    pub(super) fn lock_to_destroy(&self) -> Option<ReclaimGuard<'_>> {
        self.pages.reclaimer().lock().ok().or_else(|| self.pages.reclaimer().try_lock())
    }

    /// Puts a cache on the list of those to destroy.
    ///
    /// # Safety
    ///
    /// The cache is one of these and is not on the list, and its handle is not used again.
    pub(super) unsafe fn queue_destroy(&self, state: NonNull<CacheState<P>>) {
        // SAFETY: by the contract. The state stays until it has been taken off the list.
        unsafe { self.index.lock().pending.push(state) };
    }

    /// Destroys the caches on the list, and any that their objects' destructors drop. A cache that
    /// still has objects in use stays for ever, since they may be in use for ever.
    pub(crate) fn destroy_pending(&self, reclaim: &mut ReclaimGuard<'_>) {
        let next = || self.index.lock().pending.pop();
        while let Some(state) = next() {
            // SAFETY: the cache has no handle, and `reclaim` keeps everyone else from destroying it
            // or visiting its magazines. If a destructor unwinds, the next call continues the work.
            unsafe {
                let (cache, requeue) =
                    (CacheRef::new(state), guard(state, |it| self.queue_destroy(it)));
                cache.deferred.release_all(cache);
                let is_unused = cache.live() == 0;
                if is_unused {
                    cache.drain_unshared();
                }
                ScopeGuard::into_inner(requeue);
                if is_unused {
                    self.destroy(cache, reclaim);
                }
            }
        }
    }

    /// Removes a cache from the index and frees it. A primary's state, with its pool, is freed only
    /// when the last of its aliases has gone too.
    ///
    /// # Safety
    ///
    /// The cache has no handle, no object in use and no magazine.
    unsafe fn destroy(&self, cache: CacheRef<'_, P>, _: &mut ReclaimGuard<'_>) {
        let (primary, mut index) = (cache.primary(), self.index.lock());
        index.by_id.remove(cache.id());
        primary.pool_users.set(primary.pool_users.get() - 1);
        let alias = Some(cache).filter(|&cache| cache != primary);
        let unused = [alias, Some(primary).filter(|primary| primary.pool_users.get() == 0)];
        unused.iter().flatten().for_each(|cache| index.by_key.remove(cache.key));
        drop(index);
        for cache in unused.into_iter().flatten() {
            // SAFETY: the state is in neither tree, and no cache uses its pool.
            unsafe {
                cache.own_pool.release_all();
                // A holder of the index's lock may have found this pool through one of its slabs.
                drop(self.index.lock());
                cache.deferred.free_queue(self);
                self.states.free(cache.0.cast());
            }
        }
    }
}
