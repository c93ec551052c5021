//! The data of one cache, and of the set of all caches.

use core::alloc::Layout;
use core::cell::Cell;
use core::marker::PhantomData;
use core::ops::Deref;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use super::index::{CacheId, Index, IndexEntries, MergeKey};
use super::spec::Lifecycle;
use crate::base::list::{Linked, Links};
use crate::base::sync::SpinLock;
use crate::ext::debug::{Checks, DebugState};
use crate::ext::deferred::DeferredFrees;
use crate::ext::moving::MoverState;
use crate::frame::{Descriptor, OwnerKind};
use crate::magazine::{CpuCache, Depot, MagazinePools};
use crate::page::PageAllocator;
use crate::reclaim::{ReclaimGuard, on_reachable_cpus};
use crate::slab::{NodeSlabs, Pool, Role};
use crate::vmem::Vmem;
use crate::{CacheStep, Name, NodeId, Platform};

/// All the caches over one page allocator.
pub struct Caches<P: Platform> {
    pub(crate) pages: &'static PageAllocator<P>,
    pub(crate) vmem: Option<&'static Vmem<P>>,
    /// A cache is added under this lock. It is removed under this lock and the reclaim lock, so
    /// holding either keeps every cache alive.
    pub(crate) index: SpinLock<Index<CacheState<P>>, P>,
    /// The memory for the caches themselves.
    pub(crate) states: Pool<P>,
    pub(super) magazines: &'static MagazinePools<P>,
    pub(crate) debug: &'static DebugState<P>,
    /// The caches' shrinker, until it is registered when the first cache is made. A kernel that makes
    /// no cache therefore links none of the code that reclaims from one.
    pub(super) unregistered_shrinker: SpinLock<Option<&'static CacheShrinker<P>>, P>,
    pub(crate) trimmer: Trimmer<P>,
}

/// The builtin shrinker of all the caches. It is a private type, so only reclaim can call it.
pub(super) struct CacheShrinker<P: Platform>(pub(super) &'static Caches<P>);

/// The state of high-water trimming, which `trim.rs` describes.
pub(crate) struct Trimmer<P> {
    pub(super) is_running: AtomicBool,
    /// More frames in use than this are a new peak. It only rises.
    pub(super) threshold: AtomicUsize,
    /// How many more frames may be taken before those in use are compared with `threshold` again.
    pub(super) frames_until_count: AtomicUsize,
    /// The most frames that have been in use at any count since the last fall.
    pub(super) high_point: AtomicUsize,
    /// The last cache that the pass has finished, and whether it has begun the next. This lock is
    /// only ever tried, so it has no place in the lock order.
    pub(super) position: SpinLock<(MergeKey, bool), P>,
}

// SAFETY: its pointers are to caches, which any CPU may use.
unsafe impl<P: Platform> Sync for Caches<P> {}

impl<P: Platform> Caches<P> {
    /// The page allocator that the slabs come from.
    pub fn pages(&self) -> &'static PageAllocator<P> {
        self.pages
    }

    /// Every cache, with each primary followed by its aliases. It includes a primary that has been
    /// destroyed while its aliases still use its pool. No spin lock is held between items.
    pub(crate) fn iter<'a>(
        &'a self,
        guard: &'a ReclaimGuard<'_>,
    ) -> impl Iterator<Item = CacheRef<'a, P>> {
        self.iter_after(guard, MergeKey::default())
    }

    /// `primary` and its aliases.
    pub(super) fn iter_merged<'a>(
        &'a self,
        guard: &'a ReclaimGuard<'_>,
        primary: CacheRef<'a, P>,
    ) -> impl Iterator<Item = CacheRef<'a, P>> {
        let rest = self.iter_after(guard, primary.key.before_primary());
        rest.take_while(move |cache| cache.primary() == primary)
    }

    /// The caches that come after `key`.
    pub(super) fn iter_after<'a>(
        &'a self,
        _: &'a ReclaimGuard<'_>,
        mut key: MergeKey,
    ) -> impl Iterator<Item = CacheRef<'a, P>> {
        core::iter::from_fn(move || {
            let state;
            (key, state) = self.index.lock().after(key)?;
            // SAFETY: destroying a cache needs the guard mutably, and it is borrowed for `'a`.
            Some(unsafe { CacheRef::new(state) })
        })
    }

    /// The pools that hold the allocators' own data.
    pub(super) fn internal_pools(&self) -> impl Iterator<Item = &Pool<P>> + Clone {
        let others = [Some(&self.states), self.debug.pool(), self.vmem.map(Vmem::node_pool)];
        self.magazines.pools().iter().chain(others.into_iter().flatten())
    }
}

/// Runs `work` for each of `caches` on every CPU. A CPU does that with interrupts masked, so each
/// cross-CPU call covers at most `PER_CALL` caches.
pub(super) fn on_each_cpu<'a, P: Platform, const PER_CALL: usize>(
    mut caches: impl Iterator<Item = CacheRef<'a, P>>,
    work: impl Fn(CacheRef<'a, P>) + Sync,
) {
    loop {
        let mut group = [None; PER_CALL];
        group.iter_mut().zip(&mut caches).for_each(|(place, cache)| *place = Some(cache));
        if group[0].is_none() {
            return;
        }
        on_reachable_cpus::<P>(&|| group.iter().flatten().copied().for_each(&work));
    }
}

/// One cache. Its three arrays follow it in the same allocation, as [`CacheLayout`] says.
#[repr(C, align(64))]
pub(crate) struct CacheState<P: Platform> {
    /// The pool is the first field, so a frame descriptor's pointer to the pool is also a pointer
    /// to the cache. In an alias it stays empty, and supplies only the name.
    pub(crate) own_pool: Pool<P>,
    /// In an alias, the cache whose pool it uses. That cache's state outlives this one.
    pub(super) alias_of: Option<NonNull<Self>>,
    /// In a primary, how many caches use its pool, itself included until it is destroyed. The
    /// index's lock protects it.
    pub(super) pool_users: Cell<usize>,
    pub(crate) caches: &'static Caches<P>,
    pub(super) key: MergeKey,
    pub(super) index_entries: IndexEntries<Self>,
    /// Its place in the list of caches that are waiting to be destroyed.
    pub(super) links: Links<Self>,
    /// The size of an object, as it was asked for.
    pub(crate) bytes: usize,
    pub(crate) align: usize,
    pub(crate) may_merge: bool,
    pub(crate) lifecycle: Option<Lifecycle>,
    pub(super) cpus: &'static [CpuCache],
    /// One for each node. If there are several nodes, one more follows. It receives the remote
    /// magazines that reclaim finds to hold objects of several nodes, and no CPU loads from it.
    pub(super) depots: &'static [Depot<P>],
    /// How many objects the cache has taken from its pool: those in use and those in magazines.
    pub(crate) taken: AtomicUsize,
    /// The most that `taken` has been.
    pub(super) peak: AtomicUsize,
    /// How many of the taken objects were found damaged, and are kept out of use.
    pub(crate) set_aside: AtomicUsize,
    pub(crate) deferred: DeferredFrees<P>,
    pub(crate) mover: MoverState<P>,
}

impl<P: Platform> Linked for CacheState<P> {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl<P: Platform> CacheState<P> {
    pub(super) fn id(&self) -> CacheId {
        self.key.id
    }

    pub(crate) fn name(&self) -> &Name {
        &self.own_pool.name
    }

    #[inline]
    pub(crate) fn pages(&self) -> &'static PageAllocator<P> {
        self.own_pool.pages
    }

    /// The pool that its objects come from.
    #[inline]
    pub(crate) fn pool(&self) -> &Pool<P> {
        // SAFETY: the primary's state outlives its aliases.
        self.alias_of.map_or(&self.own_pool, |primary| unsafe { &primary.as_ref().own_pool })
    }

    /// Its debugging checks. A cache that has any is never merged.
    #[inline]
    pub(crate) fn checks(&self) -> &Checks {
        &self.own_pool.checks
    }

    #[inline]
    pub(crate) fn depot(&self, node: NodeId) -> &Depot<P> {
        &self.depots[node.index()]
    }

    /// Whether the machine has several nodes.
    #[inline]
    pub(super) fn is_numa(&self) -> bool {
        P::NUMA && self.depots.len() > 1
    }

    /// The node whose memory `object` is.
    #[inline]
    pub(crate) fn node_of(&self, object: NonNull<u8>) -> NodeId {
        let at = self.is_numa().then(|| self.pages().frame_holding(object.addr().get()));
        at.flatten().map_or(NodeId::FIRST, |at| at.node_id())
    }

    /// The node that all of `objects` are on, if there is one.
    pub(crate) fn common_node(&self, objects: &[NonNull<u8>]) -> Option<NodeId> {
        let node = self.node_of(*objects.first()?);
        (!self.is_numa() || objects.iter().all(|&it| self.node_of(it) == node)).then_some(node)
    }

    #[inline]
    pub(crate) fn trace(&self, step: CacheStep) {
        self.own_pool.trace(step);
    }
}

/// Where the arrays are in a cache's allocation. The one by CPU directly follows the state, so that
/// the fast path finds it at a constant offset.
pub(super) struct CacheLayout {
    pub(super) whole: Layout,
    pub(super) depots_offset: usize,
    pub(super) depot_count: usize,
    pub(super) slabs_offset: usize,
}

impl CacheLayout {
    pub(super) fn new<P: Platform>(pages: &PageAllocator<P>) -> Option<Self> {
        let nodes = pages.node_count();
        let depot_count = nodes + usize::from(nodes > 1);
        let cpus = Layout::array::<CpuCache>(pages.cpu_count()).ok()?;
        let (whole, _) = Layout::new::<CacheState<P>>().extend(cpus).ok()?;
        let (whole, depots_offset) =
            whole.extend(Layout::array::<Depot<P>>(depot_count).ok()?).ok()?;
        let (whole, slabs_offset) =
            whole.extend(Layout::array::<NodeSlabs<P>>(nodes).ok()?).ok()?;
        Some(Self { whole, depots_offset, depot_count, slabs_offset })
    }
}

/// A reference to a cache. Unlike `&'a CacheState`, it may also be used to reach the array that
/// follows the state.
///
/// The lifetime comes from whatever prevents the cache from being destroyed: its
/// [`RawCache`](super::RawCache), the index's lock or the reclaim lock. For a size class it is
/// `'static`.
pub(crate) struct CacheRef<'a, P: Platform>(pub(crate) NonNull<CacheState<P>>, PhantomData<&'a P>);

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

    #[inline]
    fn deref(&self) -> &CacheState<P> {
        // SAFETY: the cache lives for as long as `self` does.
        unsafe { self.0.as_ref() }
    }
}

impl<P: Platform> CacheRef<'_, P> {
    /// # Safety
    ///
    /// `state` is a cache that outlives the result.
    #[inline]
    pub(crate) unsafe fn new(state: NonNull<CacheState<P>>) -> Self {
        Self(state, PhantomData)
    }

    /// The cache that owns `pool`, unless the pool is an internal one.
    ///
    /// # Safety
    ///
    /// The pool outlives the result.
    pub(crate) unsafe fn owner_of(pool: NonNull<Pool<P>>) -> Option<Self> {
        // The pointer is made anew because it must reach the whole cache, and not just its pool.
        let state = NonNull::new(core::ptr::with_exposed_provenance_mut(pool.addr().get()))?;
        // SAFETY: every pool but an internal one is the first field of a cache.
        unsafe { (pool.as_ref().role != Role::Internal).then(|| Self::new(state)) }
    }

    /// The size class that has a slab in `frame`, if one does.
    #[inline]
    pub(crate) fn size_class_of(frame: &Descriptor) -> Option<Self> {
        // SAFETY: such a pool is the first field of a cache that is never destroyed.
        frame.owner().get(OwnerKind::PermanentPool).map(|state| unsafe { Self::new(state) })
    }

    /// The start of the array by CPU, found without reading memory.
    #[inline]
    pub(super) fn cpu_array(self) -> NonNull<CpuCache> {
        // SAFETY: the array follows the state in the same allocation.
        unsafe { self.0.add(1).cast() }
    }

    /// The cache whose pool this one uses, which may be itself.
    pub(super) fn primary(self) -> Self {
        Self(self.alias_of.unwrap_or(self.0), PhantomData)
    }
}
