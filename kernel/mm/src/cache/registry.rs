//! The set of all caches, and making a new one.

use core::cell::Cell;
use core::fmt;
use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use super::care::Planner;
use super::debug::{self, DebugFlags, DebugRules, Guards};
use super::index::{Index, Seat};
use super::state::CacheState;
use super::supplies::Supplies;
use super::{CacheRef, CacheSpec, MAX_ALIGN, MAX_OBJECT_BYTES, RawCache};
use crate::base::list::Links;
use crate::base::one_or_many;
use crate::base::sync::SpinLock;
use crate::base::tree::Entry;
use crate::magazine::{CpuSlot, Depot, MagazinePools, Sizing};
use crate::page::{InitError, PageAllocator};
use crate::slab::{Geometry, Pool, Role};
use crate::vmem::Vmem;
use crate::{AllocError, AllocFlags, Name, Platform};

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
    pub(super) index: SpinLock<Index<P>, P>,
    pub(super) states: Pool<P>,
    pub(super) magazines: &'static MagazinePools<P>,
    pub(super) guards: &'static Guards<P>,
    /// Only if there are several nodes.
    pub(super) supplies: Option<&'static Supplies<P>>,
    pub(super) rules: DebugRules,
    /// More memory than this in use is a new [peak](super::tides). It only rises.
    pub(super) peak_bytes: AtomicUsize,
    /// The most that was seen in use since the last ebb.
    pub(super) high_bytes: AtomicUsize,
    /// Applies the rules, if there are any.
    planner: Option<Planner<P>>,
}

// SAFETY: what it points at is caches, which any CPU may use.
unsafe impl<P: Platform> Sync for Caches<P> {}

/// A cache that has no place yet. It is large, so it is lent and not moved, to spare the boot stack.
pub(super) type Plan<P> = Result<ManuallyDrop<CacheState<P>>, CreateError>;

/// Where a cache that is made on first use is kept. It is set once.
pub(crate) struct Home<P: Platform>(pub(super) AtomicPtr<CacheState<P>>);

impl<P: Platform> Home<P> {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    #[inline]
    pub(super) fn get(&self) -> Option<NonNull<CacheState<P>>> {
        NonNull::new(self.0.load(Acquire))
    }

    pub(crate) fn set(&self, cache: Option<CacheRef<'static, P>>) {
        self.0.store(cache.map_or(ptr::null_mut(), |cache| cache.0.as_ptr()), Relaxed);
    }

    /// # Safety
    ///
    /// The caller has synchronised with the storing of a permanent cache here.
    #[inline]
    pub(crate) unsafe fn permanent(&self) -> CacheRef<'static, P> {
        // SAFETY: by the contract.
        unsafe { CacheRef::new(NonNull::new_unchecked(self.0.load(Relaxed))) }
    }
}

impl<P: Platform> Caches<P> {
    /// Starts the cache layer. Without `vmem`, caches that ask for guard pages get red zones and
    /// poison instead.
    // Inlined so that, where there are no rules, no debugging code is linked.
    #[inline(always)]
    pub fn new(
        pages: &'static PageAllocator<P>,
        vmem: Option<&'static Vmem<P>>,
        rules: DebugRules,
    ) -> Result<&'static Self, InitError> {
        Self::start(pages, vmem, rules, if rules.is_none() { None } else { Some(debug::plan) })
    }

    fn start(
        pages: &'static PageAllocator<P>,
        vmem: Option<&'static Vmem<P>>,
        rules: DebugRules,
        planner: Option<Planner<P>>,
    ) -> Result<&'static Self, InitError> {
        let bytes = size_of::<CacheState<P>>() + pages.cpu_count() * size_of::<CpuSlot>();
        let states =
            || Pool::internal(pages, Name::own("cache"), bytes, align_of::<CacheState<P>>());
        let (magazines, guards) =
            (MagazinePools::new(pages, AllocFlags::KERNEL)?, Guards::new(pages)?);
        let supplies = if P::NUMA && pages.nodes().is_some() {
            Some(Supplies::new(pages, &states)?)
        } else {
            None
        };
        let caches = pages.permanent()?.write(Self {
            pages,
            vmem,
            index: SpinLock::new(Index::new()),
            states: states()?,
            supplies,
            magazines,
            guards,
            rules,
            peak_bytes: AtomicUsize::new(0),
            high_bytes: AtomicUsize::new(0),
            planner,
        });
        pages
            .reclaimer()
            .register_builtin(pages.permanent()?.write(super::shrink::CacheShrinker(caches)))?;
        Ok(caches)
    }

    /// The page allocator beneath.
    pub fn pages(&self) -> &'static PageAllocator<P> {
        self.pages
    }

    pub(crate) fn vmem(&self) -> Option<&'static Vmem<P>> {
        self.vmem
    }

    /// Makes a cache: `kmem_cache_create`.
    #[inline]
    pub fn create(&'static self, spec: CacheSpec<'_>) -> Result<RawCache<P>, CreateError> {
        self.create_in(&Home::new(), &spec, debug::planner_for(&spec), AllocFlags::KERNEL)
            .map(RawCache)
    }

    /// Makes a cache and stores it in `home`, unless a racing caller stores one there first.
    /// Returns whichever is there.
    pub(super) fn create_in(
        &'static self,
        home: &Home<P>,
        spec: &CacheSpec<'_>,
        planner: Option<Planner<P>>,
        flags: AllocFlags,
    ) -> Result<NonNull<CacheState<P>>, CreateError> {
        let name = Name::new(spec.name).ok_or(CreateError::BadName)?;
        if !(1..=MAX_OBJECT_BYTES).contains(&spec.bytes) {
            return Err(CreateError::BadSize);
        }
        if !spec.align.is_power_of_two() || spec.align > MAX_ALIGN {
            return Err(CreateError::BadAlign);
        }
        let plan = || self.plan(name, spec, Role::Cache, planner);
        let prepare = |index: &mut Index<P>| _ = index.tidy_named.get_or_insert(Self::tidy_named);
        match self.supplies() {
            Some(supplies) => self.install_on_nodes(supplies, home, &plan, flags, prepare),
            None => self.install(home, &mut plan(), flags, prepare),
        }
    }

    /// The cache in `home`, which is first made if need be. It is never destroyed and owns its
    /// slabs, so any of its objects [leads back to it](CacheRef::permanent_owner).
    pub(crate) fn permanent(
        &'static self,
        home: &Home<P>,
        name: Name,
        (bytes, align): (usize, usize),
        flags: AllocFlags,
    ) -> Result<CacheRef<'static, P>, CreateError> {
        let create = || {
            let spec = CacheSpec::new("", bytes, align);
            let plan = || self.plan(name, &spec, Role::Permanent, None);
            match self.supplies() {
                Some(supplies) if P::NUMA => {
                    self.install_on_nodes(supplies, home, &plan, flags, |_| ())
                }
                _ => self.install(home, &mut plan(), flags, |_| ()),
            }
        };
        // SAFETY: nobody has the means to destroy it.
        home.get().map_or_else(create, Ok).map(|state| unsafe { CacheRef::new(state) })
    }

    /// Works out the cache that `spec` describes.
    fn plan(
        &'static self,
        name: Name,
        spec: &CacheSpec<'_>,
        role: Role,
        planner: Option<Planner<P>>,
    ) -> Plan<P> {
        let align = spec.align.max(spec.least_align);
        let geometry = Geometry::padded(spec.bytes, align, self.pages.aligned_offset(0, align), 0);
        let mut own_pool = Pool::new(self.pages, name, geometry.ok_or(CreateError::BadSize)?, role);
        own_pool.memory = spec.memory;
        let sizing = Sizing::new(own_pool.geometry.stride, usize::from(spec.lifecycle.is_some()));
        let mut state = CacheState {
            own_pool,
            merged_into: None,
            registry: self,
            seat: Seat::default(),
            id_entry: Entry::new(),
            seat_entry: Entry::new(),
            links: Links::new(),
            bytes: spec.bytes,
            align,
            may_merge: spec.may_merge && spec.lifecycle.is_none(),
            lifecycle: spec.lifecycle,
            debug: DebugFlags::empty(),
            debugger: None,
            padding: None,
            depot: Depot::new(self.magazines, sizing),
            taken: AtomicUsize::new(0),
            peak: AtomicUsize::new(0),
            set_aside: AtomicUsize::new(0),
            family_live: Cell::new((0, 0)),
            helpers: AtomicPtr::new(ptr::null_mut()),
        };
        if let Some(planner) = planner.or(self.planner) {
            planner(&mut state, spec)?;
        }
        Ok(ManuallyDrop::new(state))
    }

    /// Gives a planned cache its memory and, with any branches, its place in the index.
    pub(super) fn install(
        &self,
        home: &Home<P>,
        plan: &mut Plan<P>,
        flags: AllocFlags,
        prepare: fn(&mut Index<P>),
    ) -> Result<NonNull<CacheState<P>>, CreateError> {
        let place = self.house(plan, flags)?;
        // SAFETY: nobody else knows it yet.
        let branches = unsafe { place.as_ref() }.branches();
        let all = one_or_many::<P, _, _, _>(
            core::iter::once(place),
            branches.map(|homes| homes.iter().map_while(Home::get).chain([place])),
        );
        let mut index = self.index.lock();
        prepare(&mut index);
        // SAFETY: as above, and the same goes for its branches.
        all.clone().for_each(|mut state| index.seat(unsafe { state.as_mut() }));
        // The lock does not settle this race: a rival may be making its cache in another set.
        let raced = home.0.compare_exchange(ptr::null_mut(), place.as_ptr(), AcqRel, Acquire);
        if let Some(winner) = raced.err().and_then(NonNull::new) {
            drop(index);
            // SAFETY: nobody has seen it.
            unsafe { self.states.free(place.cast()) };
            return Ok(winner);
        }
        // SAFETY: the entries are new, and stay until the cache has been removed from both.
        all.for_each(|place| unsafe {
            let state = place.as_ref();
            index.by_id.insert(&state.id_entry, state.id(), place);
            index.by_seat.insert(&state.seat_entry, state.seat, place);
        });
        Ok(place)
    }

    /// Moves a planned cache to memory of its own.
    #[inline]
    pub(super) fn house(
        &self,
        plan: &mut Plan<P>,
        flags: AllocFlags,
    ) -> Result<NonNull<CacheState<P>>, CreateError> {
        let state: &CacheState<P> = plan.as_ref().map_err(|error| *error)?;
        let place = self.states_for(state).alloc(flags).map_err(|_| CreateError::OutOfMemory)?;
        let place = place.cast::<CacheState<P>>();
        // SAFETY: `place` is new, and has room for the state and then its slots. The plan is neither
        // used again nor dropped.
        unsafe {
            place.as_ptr().copy_from_nonoverlapping(state, 1);
            for cpu in 0..self.pages.cpu_count() {
                place.add(1).cast::<CpuSlot>().add(cpu).write(CpuSlot::new());
            }
        }
        Ok(place)
    }

    /// Gives up the empty slabs of the allocators' own pools.
    pub(super) fn shrink_internal_pools(&self) {
        self.internal_pools().for_each(Pool::shrink);
        self.supplies().inspect(|supplies| supplies.pools().for_each(Pool::shrink));
    }

    /// The allocators' own pools, but for each node's.
    pub(super) fn internal_pools(&self) -> impl Iterator<Item = &Pool<P>> + Clone {
        let others =
            [Some(&self.states), Some(&self.guards.records), self.vmem.map(Vmem::node_pool)];
        self.magazines.pools().iter().chain(others.into_iter().flatten())
    }
}
