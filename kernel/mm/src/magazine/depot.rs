//! The depot: a cache's full and empty magazines, shared by all CPUs.
//!
//! It also decides how large magazines are. Large ones make visits rare but strand memory, and most
//! caches are quiet. So they start small, and grow only in a cache whose depot is busy or
//! contended.
//!
//! Its *working set* is measured by the least that each rack held since the last trim: that many
//! magazines were never needed in all that time, and can go.
//!
//! A full magazine's coming or going is reported under the lock, through `step` or `report`, so a
//! watcher sees all CPUs' visits in their true order.

use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::rounds::{Header, Rack};
use super::{Magazine, MagazinePools};
use crate::base::error::{FOUND_AND_COUNTED, ensure, ensure_equal};
use crate::base::list::List;
use crate::base::marked::{self, MarkedList};
use crate::base::sync::{Locked, SpinLock};
use crate::page::Pressure;
use crate::reclaim::ReclaimGuard;
use crate::{AuditError, CacheStep, NodeId, PAGE_BYTES, Platform};

/// The most that one CPU's two magazines for one cache hold, in bytes of objects. A cache of
/// objects too large for that has no magazines, unless it has a constructor or is being debugged:
/// then each holds one.
pub const MAX_MAGAZINE_BYTES: usize = 64 * 1024;

/// What a new cache's magazine holds, if that is at least one object and at most five.
const FIRST_MAGAZINE_BYTES: usize = 1024;

/// A refill takes no more than this, so a CPU that wants one object does not hoard a slab's worth.
const REFILL_BYTES: usize = PAGE_BYTES;

/// Magazines grow a size after this many visits between two trims.
const VISITS_TO_GROW: usize = 32;

/// A depot may hold one part in this many of all memory. When it is full, frees go to the slabs, so
/// that a burst in one cache does not starve callers that cannot reclaim.
const DEPOT_SHARE: usize = 64;

/// A miss costs the same whatever an object's size, but what is stranded to avoid it does not. So a
/// depot of objects up to this size may hold [`SMALL_DEPOT_FACTOR`] times the usual bytes.
const SMALL_OBJECT_BYTES: usize = 128;

const SMALL_DEPOT_FACTOR: usize = 4;

/// A visit that had to wait for the lock counts as this many: waiting is what large magazines cure.
const CONTENDED_WEIGHT: usize = 8;

/// The limits of one cache's magazines, in objects, and of its depot.
#[derive(Clone, Copy)]
pub(crate) struct Sizing {
    first: usize,
    most: usize,
    refill: usize,
    /// What an object in the depot counts as against the depot's share of memory.
    weight_bytes: usize,
}

impl Sizing {
    /// For objects `stride` apart, in magazines of at least `least`.
    pub(crate) fn new(stride: usize, least: usize) -> Self {
        // A pointer is larger than a tiny object: big magazines would outweigh what they hold.
        let tiny = stride < size_of::<usize>();
        let cap = if tiny { Magazine::MIN_ROUNDS } else { Magazine::MAX_ROUNDS };
        let most = (MAX_MAGAZINE_BYTES / 2 / stride).clamp(least, cap);
        let factor = if stride <= SMALL_OBJECT_BYTES { SMALL_DEPOT_FACTOR } else { 1 };
        Self {
            first: (FIRST_MAGAZINE_BYTES / stride).clamp(1, Magazine::MIN_ROUNDS).min(most),
            most,
            refill: (REFILL_BYTES / stride).max(1),
            weight_bytes: stride.max(CACHE_SHARE_BYTES).div_ceil(factor),
        }
    }
}

/// What an object in the depot is taken to cost at the least, its share of a magazine included.
const CACHE_SHARE_BYTES: usize = 16;

/// One cache's depot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DepotStats {
    /// The rounds that a new magazine has room for.
    pub magazine_rounds: usize,
    /// The magazines that hold objects.
    pub full: usize,
    /// The magazines that do not.
    pub empty: usize,
    /// The objects held.
    pub objects: usize,
    /// How often a CPU took or left a full magazine.
    pub exchanges: u64,
    /// How often a CPU had to wait for the lock.
    pub contended: u64,
}

#[derive(Default)]
struct Racks {
    full: Rack,
    empty: Rack,
    objects: usize,
    least_full: usize,
    least_empty: usize,
    visits: usize,
    exchanges: u64,
    contended: u64,
}

impl Racks {
    #[inline]
    fn put(&mut self, magazine: Magazine) {
        self.objects += magazine.rounds().len();
        if magazine.rounds().is_empty() { &mut self.empty } else { &mut self.full }.push(magazine);
    }

    #[inline]
    fn take_full(&mut self) -> Option<Magazine> {
        let magazine = self.full.pop()?;
        self.objects -= magazine.rounds().len();
        self.least_full = self.least_full.min(self.full.len());
        Some(magazine)
    }

    #[inline]
    fn take_empty(&mut self) -> Option<Magazine> {
        let magazine = self.empty.pop()?;
        self.least_empty = self.least_empty.min(self.empty.len());
        Some(magazine)
    }
}

pub(crate) struct Depot<P: Platform> {
    racks: SpinLock<Racks, P>,
    /// The capacity of new magazines. Old ones of another capacity are replaced as they turn up
    /// empty, so resizing needs no cross-CPU call.
    capacity: AtomicUsize,
    sizing: Sizing,
    pools: &'static MagazinePools<P>,
}

impl<P: Platform> Depot<P> {
    pub(crate) fn new(pools: &'static MagazinePools<P>, sizing: Sizing) -> Self {
        Self {
            racks: SpinLock::new(Racks::default()),
            capacity: AtomicUsize::new(sizing.first),
            sizing,
            pools,
        }
    }

    /// Makes a new depot one of several, one on each node: it uses that node's `pools`, and shares
    /// its limit with the others.
    pub(crate) fn serve_one_node(&mut self, pools: &'static MagazinePools<P>) {
        self.pools = pools;
        self.sizing.weight_bytes *= pools.pages().node_count();
    }

    /// The node that it serves, on a machine with several.
    pub(crate) fn node(&self) -> Option<NodeId> {
        if P::NUMA { self.pools.pools()[0].memory.node() } else { None }
    }

    /// Locks the racks for a CPU that has run out of objects or room.
    #[inline]
    fn visit(&self) -> Locked<'_, Racks, P> {
        let mut racks = self.racks.try_lock().unwrap_or_else(|| {
            let mut racks = self.racks.lock();
            racks.contended += 1;
            racks.visits += CONTENDED_WEIGHT - 1;
            racks
        });
        racks.visits += 1;
        if racks.visits >= VISITS_TO_GROW {
            racks.visits = 0;
            self.capacity.store(
                Magazine::capacity_above(self.capacity.load(Relaxed)).min(self.sizing.most),
                Relaxed,
            );
        }
        racks
    }

    /// Gives a full magazine, if there is one, and then takes `empty`.
    #[inline]
    pub(super) fn trade_for_full(
        &self,
        empty: &mut Option<Magazine>,
        step: impl Fn(CacheStep),
    ) -> Option<Magazine> {
        let mut racks = self.visit();
        let full = racks.take_full()?;
        step(CacheStep::DepotTake { rounds: full.rounds().len() });
        racks.exchanges += 1;
        empty.take().into_iter().for_each(|empty| racks.put(empty));
        Some(full)
    }

    /// Takes `full`, if there is room for it, and gives an empty magazine, if there is one.
    #[inline]
    pub(super) fn trade_for_empty(
        &self,
        full: &mut Option<Magazine>,
        step: impl Fn(CacheStep),
    ) -> Option<Magazine> {
        let mut racks = self.visit();
        let share_bytes = self.pools.pages().managed_frames() / DEPOT_SHARE * PAGE_BYTES;
        let fits = |full: &mut Magazine| {
            (racks.objects + full.rounds().len()) * self.sizing.weight_bytes <= share_bytes
        };
        if let Some(full) = full.take_if(fits) {
            step(CacheStep::DepotGive { rounds: full.rounds().len() });
            racks.exchanges += 1;
            racks.put(full);
        }
        racks.take_empty()
    }

    /// Keeps a magazine, however full, whether or not there is room.
    pub(super) fn accept(&self, magazine: Magazine, report: impl FnOnce()) {
        let mut racks = self.racks.lock();
        report();
        racks.put(magazine);
    }

    /// Keeps a magazine, and forgets any objects in it.
    pub(crate) fn keep_empty(&self, mut magazine: Magazine) {
        magazine.clear();
        self.racks.lock().put(magazine);
    }

    /// An empty magazine of today's capacity: `empty` if it is one, or else a new one. If none can
    /// be allocated, `empty` will do.
    #[inline]
    pub(super) fn fit(
        &self,
        empty: Option<Magazine>,
        step: impl Fn(CacheStep),
    ) -> Option<Magazine> {
        let rounds = self.capacity.load(Relaxed);
        if empty.as_ref().map_or(0, Magazine::capacity) == rounds {
            return empty;
        }
        let Some(new) = self.pools.alloc(rounds) else { return empty };
        step(CacheStep::NewMagazine { rounds });
        empty.into_iter().for_each(|old| self.pools.free(old));
        Some(new)
    }

    /// How many objects a refill takes: about half a magazine, which leaves room for frees.
    #[inline]
    pub(super) fn refill_rounds(&self, capacity: usize) -> usize {
        capacity.div_ceil(2).min(self.sizing.refill)
    }

    /// Frees the magazines that `pressure` calls for, having `flush` deal with their objects. It
    /// runs with no lock held.
    pub(crate) fn trim(
        &self,
        pressure: Pressure,
        has_destructor: bool,
        step: impl Fn(CacheStep),
        mut flush: impl FnMut(&[NonNull<u8>]),
    ) {
        let mut racks = self.racks.lock();
        let (full, mut empty) = match pressure {
            Pressure::Routine => (racks.least_full, racks.least_empty),
            Pressure::Low | Pressure::Critical => (racks.full.len(), racks.empty.len()),
        };
        let capacity = match pressure {
            Pressure::Routine => self.capacity.load(Relaxed),
            Pressure::Low => Magazine::capacity_below(self.capacity.load(Relaxed)),
            Pressure::Critical => 0,
        };
        self.capacity.store(capacity.max(self.sizing.first), Relaxed);
        racks.visits = 0;
        drop(racks);

        let mut objects = [NonNull::dangling(); Magazine::MAX_ROUNDS];
        let report = |it: &Magazine| step(CacheStep::DepotTrim { rounds: it.rounds().len() });
        let take_full = || self.racks.lock().take_full().inspect(report);
        for mut magazine in core::iter::from_fn(take_full).take(full) {
            let objects = &mut objects[..magazine.rounds().len()];
            objects.copy_from_slice(magazine.rounds());
            magazine.clear();
            if has_destructor {
                // The magazine goes back first, so that what a destructor frees has somewhere to wait. With
                // nowhere it would be destructed at once, and a long chain would overflow the stack.
                self.keep_empty(magazine);
                empty += 1;
            } else {
                self.pools.free(magazine);
            }
            flush(objects);
        }
        core::iter::from_fn(|| self.racks.lock().take_empty())
            .take(empty)
            .for_each(|magazine| self.pools.free(magazine));

        let mut racks = self.racks.lock();
        (racks.least_full, racks.least_empty) = (racks.full.len(), racks.empty.len());
    }

    pub(crate) fn stats(&self) -> DepotStats {
        let racks = self.racks.lock();
        DepotStats {
            magazine_rounds: self.capacity.load(Relaxed),
            full: racks.full.len(),
            empty: racks.empty.len(),
            objects: racks.objects,
            exchanges: racks.exchanges,
            contended: racks.contended,
        }
    }

    /// Shows `visit` each magazine that holds objects. The depot is unlocked between them.
    pub(crate) fn for_each_full(&self, _: &ReclaimGuard<'_>, mut visit: impl FnMut(&Magazine)) {
        // SAFETY: the walk holds the lock during each visit.
        let show = |_: &_, node| unsafe { Rack::show(node, &mut visit) };
        marked::walk(&self.racks, |racks| &mut racks.full.0, show).for_each(drop);
    }

    /// Checks the racks, and has `check` look at each magazine.
    pub(crate) fn audit(
        &self,
        _: &ReclaimGuard<'_>,
        mut check: impl FnMut(&Magazine) -> Result<(), AuditError>,
    ) -> Result<(), AuditError> {
        type Pick = fn(&mut Racks) -> &mut MarkedList<Header>;
        let (full, empty): (Pick, Pick) = (|racks| &mut racks.full.0, |racks| &mut racks.empty.0);
        let mut objects = 0;
        for (pick, holds_objects) in [(full, true), (empty, false)] {
            let mut audit = |magazine: &Magazine| {
                objects += magazine.rounds().len();
                let placed = magazine.rounds().is_empty() != holds_objects;
                ensure(placed, "the depot keeps full and empty magazines apart")?;
                check(magazine)
            };
            // SAFETY: the walk holds the lock during each visit.
            let visit = |list: &List<Header>, node: NonNull<Header>| unsafe {
                list.audit_node(node.as_ref())?;
                Rack::show(node, &mut audit)
            };
            let magazines = marked::walk(&self.racks, pick, visit)
                .try_fold(0, |magazines, checked| checked.map(|()| magazines + 1))?;
            pick(&mut self.racks.lock()).audit_len(magazines)?;
        }
        let counted = self.stats().objects;
        ensure_equal((objects, counted), FOUND_AND_COUNTED, "the depot counts its objects")
    }
}
