//! The set of all caches: creating, merging, destroying and shrinking them.

use core::fmt;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};

use super::care::Debugger;
use super::debug::{BetweenGuards, DebugFlags, DebugRules, Guards, Padded, Padding};
use super::state::CacheState;
use super::{CacheId, CacheRef, CacheSpec, MAX_ALIGN, MAX_OBJECT_BYTES, RawCache};
use crate::base::list::{Links, List};
use crate::base::sync::SpinLock;
use crate::magazine::{CpuSlot, Depot, MagazinePools, Sizing};
use crate::page::Walk;
use crate::page::{InitError, PageAllocator, Pressure, Shrinker};
use crate::slab::{Geometry, Pool, Role};
use crate::vmem::Vmem;
use crate::{AllocError, AllocFlags, Name, Platform};

/// A depot is sized by one part in this many of all memory. When it is full, frees go to the slabs,
/// so that a burst in one cache does not starve callers that cannot reclaim.
const DEPOT_SHARE: usize = 64;

/// A destructor may free into a cache that was already drained. Reclaim goes round again for those,
/// up to this depth of objects that own objects.
const DRAIN_ROUNDS: usize = 4;

/// Why a cache could not be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CreateError {
    /// The name is not a valid [`Name`].
    BadName,
    /// The size is zero or over [`MAX_OBJECT_BYTES`].
    BadSize,
    /// The alignment is no power of two, or is over [`MAX_ALIGN`].
    BadAlign,
    /// There is no memory for the cache itself.
    OutOfMemory,
}

impl fmt::Display for CreateError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadName => {
                write!(f, "a cache's name has 1 to {} bytes and no white space", Name::MAX_BYTES)
            }
            Self::BadSize => write!(f, "a cache's objects have 1 to {MAX_OBJECT_BYTES} bytes"),
            Self::BadAlign => write!(f, "a cache's alignment is a power of two up to {MAX_ALIGN}"),
            Self::OutOfMemory => AllocError::OutOfMemory.fmt(f),
        }
    }
}

impl core::error::Error for CreateError {}

impl From<CreateError> for AllocError {
    fn from(error: CreateError) -> Self {
        match error {
            CreateError::BadName => Self::BadName,
            CreateError::BadSize | CreateError::BadAlign => Self::BadSize,
            CreateError::OutOfMemory => Self::OutOfMemory,
        }
    }
}

/// All the caches over one page allocator.
pub struct Caches<P: Platform> {
    pub(super) pages: &'static PageAllocator<P>,
    pub(super) vmem: Option<&'static Vmem<P>>,
    /// Newest first. A cache joins under this lock, and leaves under the walk lock as well, so
    /// holding either keeps it alive.
    pub(super) list: SpinLock<List<CacheState<P>>, P>,
    pub(super) states: Pool<P>,
    pub(super) magazines: MagazinePools<P>,
    pub(super) guards: Guards<P>,
    /// Numbers the tracked allocations, for telling which came after a mark.
    pub(super) serial: AtomicU64,
    rules: DebugRules,
    next_id: AtomicUsize,
}

// SAFETY: the list's nodes are caches, which any CPU may use.
unsafe impl<P: Platform> Sync for Caches<P> {}

impl<P: Platform> Caches<P> {
    /// Starts the cache layer. Without `vmem`, caches that ask for guard pages get red zones and
    /// poison instead.
    pub fn new(
        pages: &'static PageAllocator<P>,
        vmem: Option<&'static Vmem<P>>,
        rules: DebugRules,
    ) -> Result<&'static Self, InitError> {
        let state_bytes = size_of::<CacheState<P>>() + pages.cpu_count() * size_of::<CpuSlot>();
        let shrinker = pages.enshrine(CacheShrinker(Self {
            pages,
            vmem,
            list: SpinLock::new(List::new()),
            states: Pool::internal(
                pages,
                Name::format(format_args!("cache")),
                state_bytes,
                align_of::<CacheState<P>>(),
            )?,
            magazines: MagazinePools::new(pages)?,
            guards: Guards::new(pages)?,
            serial: AtomicU64::new(0),
            rules,
            next_id: AtomicUsize::new(CacheId::FIRST_NAMED),
        }))?;
        pages.register_shrinker(shrinker)?;
        Ok(&shrinker.0)
    }

    /// The page allocator beneath.
    pub fn pages(&self) -> &'static PageAllocator<P> {
        self.pages
    }

    /// Makes a cache: `kmem_cache_create`.
    pub fn create(&'static self, spec: CacheSpec<'_>) -> Result<RawCache<P>, CreateError> {
        let cache = self.create_in(&AtomicPtr::default(), spec, Role::Cache, AllocFlags::KERNEL)?;
        Ok(RawCache(cache))
    }

    /// Makes a cache that is never destroyed and has slabs of its own, so that any of its objects
    /// [leads back to it](CacheRef::permanent_owner).
    pub(crate) fn create_permanent(
        &'static self,
        spec: CacheSpec<'_>,
    ) -> Result<CacheRef<'static, P>, CreateError> {
        let state =
            self.create_in(&AtomicPtr::default(), spec, Role::Permanent, AllocFlags::KERNEL)?;
        // SAFETY: nobody has the means to destroy it.
        Ok(unsafe { CacheRef::new(state) })
    }

    /// Makes a cache and stores it in `home`, unless a racing caller stores one there first.
    /// Returns whichever is there.
    pub(super) fn create_in(
        &'static self,
        home: &AtomicPtr<CacheState<P>>,
        spec: CacheSpec<'_>,
        role: Role,
        flags: AllocFlags,
    ) -> Result<NonNull<CacheState<P>>, CreateError> {
        let mut state = self.plan(spec, role)?;
        let place =
            self.states.alloc(flags).map_err(|_| CreateError::OutOfMemory)?.cast::<CacheState<P>>();
        let mut list = self.list.lock();
        state.id = CacheId(self.next_id.fetch_add(1, Relaxed));
        let hosts = listed(&list).filter(|host| role == Role::Cache && host.can_host(&state));
        state.merged_into = hosts.last().map(|host| host.0);
        // SAFETY: `place` is new, and has room for the state and then its slots.
        unsafe {
            place.write(state);
            let slots = place.add(1).cast::<CpuSlot>();
            (0..self.pages.cpu_count()).for_each(|cpu| slots.add(cpu).write(CpuSlot::new()));
        }
        // The lock does not settle this race: a rival may be making its cache in another set.
        let raced = home.compare_exchange(ptr::null_mut(), place.as_ptr(), AcqRel, Acquire);
        if let Some(winner) = raced.err().and_then(NonNull::new) {
            drop(list);
            // SAFETY: nobody has seen it.
            unsafe { self.states.free(place.cast()) };
            return Ok(winner);
        }
        // SAFETY: it is new, and stays until `remove` has unlisted it.
        unsafe { list.push(place) };
        Ok(place)
    }

    /// Checks `spec`, and works out the cache that it describes.
    fn plan(&'static self, spec: CacheSpec<'_>, role: Role) -> Result<CacheState<P>, CreateError> {
        let name = Name::new(spec.name).ok_or(CreateError::BadName)?;
        if !(1..=MAX_OBJECT_BYTES).contains(&spec.bytes) {
            return Err(CreateError::BadSize);
        }
        if !spec.align.is_power_of_two() || spec.align > MAX_ALIGN {
            return Err(CreateError::BadAlign);
        }
        let align = spec.align.max(spec.least_align);
        let rules = if spec.obeys_rules { self.rules } else { DebugRules::NONE };
        let mut debug = spec.debug | rules.flags_for(spec.name);
        // Guarded objects are not in the direct map, where a device's memory must be.
        if debug.contains(DebugFlags::GUARD_PAGES)
            && (self.vmem.is_none() || spec.memory.intersects(AllocFlags::ZONES))
        {
            debug = DebugFlags::STANDARD;
        }
        let padded = !debug.is_empty() && !debug.contains(DebugFlags::GUARD_PAGES);
        let padding = padded.then(|| Padding::new(spec.bytes, align, debug));
        let geometry =
            padding.map_or(Geometry::new(spec.bytes, align), |padding| padding.geometry(align));
        let mut own_pool = Pool::new(self.pages, name, geometry.ok_or(CreateError::BadSize)?, role);
        (own_pool.memory, own_pool.hooks) = (spec.memory, padded.then(Padding::hooks));

        let depot_bytes =
            (self.pages.managed_frames() / DEPOT_SHARE).saturating_mul(crate::PAGE_BYTES);
        let sizing = Sizing::new(
            own_pool.geometry.stride,
            usize::from(spec.lifecycle.is_some() || padded),
            depot_bytes,
        );
        Ok(CacheState {
            own_pool,
            merged_into: None,
            registry: self,
            links: Links::new(),
            id: CacheId(0),
            bytes: spec.bytes,
            align,
            may_merge: spec.may_merge && spec.lifecycle.is_none() && debug.is_empty(),
            lifecycle: spec.lifecycle,
            debug,
            debugger: match padding {
                Some(_) => Some(&Padded as &dyn Debugger<P>),
                None => (!debug.is_empty()).then_some(&BetweenGuards as _),
            },
            padding,
            destroyed: AtomicBool::new(false),
            depot: Depot::new(&self.magazines, sizing),
            taken: AtomicUsize::new(0),
            peak: AtomicUsize::new(0),
            set_aside: AtomicUsize::new(0),
        })
    }

    /// Removes a drained cache, and with the last user of a pool, the pool.
    ///
    /// # Safety
    ///
    /// The cache has no live object, and is not used again.
    pub(super) unsafe fn remove(&self, _: &Walk<'_>, cache: CacheRef<'_, P>) {
        let owner = cache.pool_owner();
        let mut list = self.list.lock();
        cache.destroyed.store(true, Relaxed);
        let pool_in_use = list
            .iter()
            .any(|other| !other.destroyed.load(Relaxed) && ptr::eq(other.pool(), owner.pool()));
        let doomed = [(cache != owner).then_some(cache), (!pool_in_use).then_some(owner)];
        // SAFETY: both are listed. Once they are not, nobody can reach them or their objects.
        unsafe {
            doomed.into_iter().flatten().for_each(|cache| list.remove(cache.0));
            drop(list);
            for cache in doomed.into_iter().flatten() {
                cache.own_pool.discard();
                self.states.free(cache.0.cast());
            }
        }
    }

    /// Every cache. The walk lock keeps each alive while the list is unlocked.
    pub(super) fn walk<'a>(&'a self, _: &'a Walk<'_>) -> impl Iterator<Item = CacheRef<'a, P>> {
        // SAFETY: the walk lock is held.
        unsafe { self.walk_unchecked() }
    }

    /// # Safety
    ///
    /// Some task holds the walk lock until the iterator is dropped.
    unsafe fn walk_unchecked(&self) -> impl Iterator<Item = CacheRef<'_, P>> + '_ {
        let newest = self.list.lock().first();
        // SAFETY: no cache can leave the list.
        let nodes = core::iter::successors(newest, |&node| unsafe { self.list.lock().after(node) });
        // SAFETY: as above.
        nodes.map(|node| unsafe { CacheRef::new(node) })
    }

    pub(super) fn internal_pools(&self) -> impl Iterator<Item = &Pool<P>> + Clone {
        let others = [
            Some(&self.states),
            Some(&self.guards.records),
            self.vmem.map(|vmem| vmem.node_pool()),
        ];
        self.magazines.pools().iter().chain(others.into_iter().flatten())
    }
}

/// The caches on the locked `list`, newest first.
pub(super) fn listed<P: Platform>(
    list: &List<CacheState<P>>,
) -> impl Iterator<Item = CacheRef<'_, P>> {
    // SAFETY: a cache lives for as long as it is listed, and the borrow keeps it so.
    list.nodes().map(|node| unsafe { CacheRef::new(node) })
}

impl<P: Platform> CacheState<P> {
    fn can_host(&self, guest: &Self) -> bool {
        let (mine, theirs) = (&self.own_pool, &guest.own_pool);
        (self.may_merge && guest.may_merge && self.merged_into.is_none())
            && (mine.geometry.stride == theirs.geometry.stride
                && mine.geometry.align >= theirs.geometry.align)
            && mine.memory == theirs.memory
    }
}

/// The cache layer's shrinker. It is a type of its own, and private, because it relies on being
/// called by reclaim, with the walk lock held.
struct CacheShrinker<P: Platform>(Caches<P>);

impl<P: Platform> Shrinker for CacheShrinker<P> {
    fn shrink(&self, pressure: Pressure) {
        let Self(caches) = self;
        // SAFETY: reclaim holds the walk lock while it calls shrinkers.
        let all = || unsafe { caches.walk_unchecked() };
        for _ in 0..DRAIN_ROUNDS {
            if pressure == Pressure::Critical {
                P::on_each_cpu(&|| all().for_each(|cache| cache.magazines().unload_this_cpu()));
            }
            let destructed = all().filter(|cache| cache.trim(pressure)).count();
            if destructed == 0 || pressure != Pressure::Critical {
                break;
            }
        }
        if let (Pressure::Critical, Some(vmem)) = (pressure, caches.vmem) {
            caches.guards.end_quarantine(vmem);
        }
        caches.internal_pools().for_each(Pool::shrink);
    }
}
