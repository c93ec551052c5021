//! The depot: the full and empty magazines that one cache has on one node.
//!
//! The depot also decides how large new magazines are. A *visit* is one CPU's attempt to exchange a
//! magazine. Large magazines make visits rare, but keep more memory idle, and most caches are
//! seldom used. So magazines start small, and grow only where the depot is visited often or its
//! lock is contended.
//!
//! A depot keeps full magazines only up to a *limit*, and beyond that frees go to the slabs. The limit
//! starts low, so that the memory of one burst of frees is at once available to other caches. It
//! rises when a CPU finds the depot empty after the depot has refused objects. So a workload that
//! frees and allocates many objects again and again soon stays in the magazines. The limit never
//! rises for objects larger than a page, and a cache's depots together never keep more than a
//! sixteenth of memory.
//!
//! To find its *working set*, the depot remembers the shortest that each list has been since the
//! last trim. That many magazines were not needed in all that time, so a routine trim frees them.
//!
//! Exchanges are traced with the lock held, so that a trace has all CPUs' visits in their true
//! order. The parameter `cache` of a method that traces is the cache's own pool, because that holds
//! the cache's name.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicUsize};

use super::stack::{Magazine, MagazineList, MagazinePools, rounds_of};
use crate::base::sync::{Locked, SpinLock};
use crate::reclaim::Pressure;
use crate::slab::Pool;
use crate::{CacheStep, NodeId, PAGE_BYTES, Platform};

/// The most that a CPU's loaded and previous magazines hold together, in bytes of objects. One
/// magazine holds at most 32 to 128 KiB, depending on the memory for each CPU. A cache of larger
/// objects has no magazines, unless it has a constructor or is being debugged. In those cases each
/// magazine holds one object.
pub const MAX_MAGAZINE_BYTES: usize = 256 * 1024;

/// The usual size of a grown magazine and of a depot's first limit, in bytes of objects.
/// [`MagazineLimits::new`] has the exceptions.
const USUAL_MAGAZINE_BYTES: usize = 32 * 1024;

/// With fewer rounds than this, a CPU visits the depot on every few calls. So a magazine of large
/// objects may grow beyond the usual size to hold this many.
const FEW_ROUNDS: usize = 8;

/// A magazine of large objects holds at most one part in this many of the memory for each CPU.
const LARGE_MAGAZINE_SHARE: usize = 512;

/// A new cache's magazines hold this many bytes of objects, but at least one object and at most five.
const FIRST_MAGAZINE_BYTES: usize = 1024;

/// A refill takes at most this many bytes of objects, so that a CPU which wants one large object
/// does not keep many idle.
const REFILL_BYTES: usize = PAGE_BYTES;

/// Magazines grow to the next size after this many visits between two trims.
const VISITS_TO_GROW: u32 = 32;

/// A visit that had to wait for the lock counts as this many visits.
const CONTENDED_WEIGHT: u32 = 8;

/// However high their limits, a cache's depots together hold at most one part in this many of memory.
const DEPOT_SHARE: usize = 16;

/// How large one cache's magazines and depots may be. The fields are narrow so that a depot fits in
/// two cache lines.
#[derive(Clone, Copy)]
pub(crate) struct MagazineLimits {
    /// The capacity that magazines start with.
    first_rounds: u8,
    /// The capacity that they can grow to. It is zero if the cache has no magazines.
    pub(crate) max_rounds: u8,
    refill_rounds: u8,
    /// A depot's first limit, in objects.
    first_limit: u32,
}

impl MagazineLimits {
    /// The limits for the objects of `pool`, with at least `min_rounds` in a magazine.
    pub(crate) fn new<P: Platform>(pool: &Pool<P>, min_rounds: usize) -> Self {
        let (stride, pages) = (pool.geometry.stride, pool.pages);
        let affordable =
            pages.managed_frames() / pages.cpu_count() * (PAGE_BYTES / LARGE_MAGAZINE_SHARE);
        let bytes = (FEW_ROUNDS * stride)
            .min(affordable)
            .clamp(USUAL_MAGAZINE_BYTES, MAX_MAGAZINE_BYTES / 2);
        let max_rounds = match pool.geometry.has_wide_links() {
            true => (bytes / stride).clamp(min_rounds, Magazine::MAX_ROUNDS),
            // These objects are too small for the mark of `slab/marks.rs`, so only their slab can
            // check each free.
            false if cfg!(debug_assertions) => 0,
            // A large magazine would take more memory than the objects that it points at.
            false => Magazine::MIN_ROUNDS,
        };
        let first_rounds = (FIRST_MAGAZINE_BYTES / stride).clamp(1, Magazine::MIN_ROUNDS);
        // Constructing an object again is costly, so such a depot starts with a quarter of its share.
        let limit_bytes = if min_rounds > 0 { share_bytes(pool) / 4 } else { bytes };
        Self {
            first_rounds: first_rounds.min(max_rounds) as u8,
            max_rounds: max_rounds as u8,
            refill_rounds: (REFILL_BYTES / stride).clamp(1, Magazine::MAX_ROUNDS) as u8,
            first_limit: u32::try_from(limit_bytes / stride).unwrap_or(u32::MAX),
        }
    }
}

/// The most bytes of objects that one depot of `pool` may hold.
fn share_bytes<P: Platform>(pool: &Pool<P>) -> usize {
    pool.pages.managed_frames() / DEPOT_SHARE / pool.pages.node_count() * PAGE_BYTES
}

/// What the depot's lock protects.
#[derive(Default)]
pub(super) struct DepotLists {
    /// The magazines that hold objects. One that a CPU gave up in reclaim may not be full.
    pub(super) full: MagazineList,
    pub(super) empty: MagazineList,
    /// The shortest that each list has been since the last trim.
    min_full: usize,
    min_empty: usize,
    /// The visits since the last trim, or since the magazines last grew.
    visits: u32,
    /// The objects that the depot has refused, less those that its limit has risen for.
    refused: u32,
    /// How many objects the limit has risen by.
    extra_limit: u32,
    pub(super) exchanges: u64,
    pub(super) contended: u64,
}

/// One cache's spare magazines on one node. The alignment keeps nodes from sharing a cache line.
#[repr(align(64))]
pub(crate) struct Depot<P: Platform> {
    pub(super) lists: SpinLock<DepotLists, P>,
    /// The objects in the magazines. It is written under the lock, and may be read without it.
    objects: AtomicUsize,
    /// The capacity of new magazines. Old ones of another capacity are replaced when they are next
    /// empty, so a change needs no cross-CPU call.
    capacity: AtomicU8,
    pub(crate) limits: MagazineLimits,
    /// The node that its objects are on. It is `None` in the depot for mixed remote magazines.
    pub(crate) node: Option<NodeId>,
    pools: &'static MagazinePools<P>,
}

impl<P: Platform> Depot<P> {
    pub(crate) fn new(
        pools: &'static MagazinePools<P>,
        limits: MagazineLimits,
        node: Option<NodeId>,
    ) -> Self {
        let (objects, capacity) = (AtomicUsize::new(0), AtomicU8::new(limits.first_rounds));
        Self { lists: SpinLock::new(DepotLists::default()), objects, capacity, limits, node, pools }
    }

    /// How many objects it holds. This takes no lock.
    #[inline]
    pub(crate) fn objects(&self) -> usize {
        self.objects.load(Relaxed)
    }

    /// The capacity of new magazines.
    #[inline]
    pub(super) fn capacity(&self) -> usize {
        self.capacity.load(Relaxed).into()
    }

    /// Returns a full magazine, and keeps `empty` in exchange. If it has no full magazine, it
    /// leaves `empty` with the caller.
    #[inline]
    pub(crate) fn exchange_for_full(
        &self,
        empty: &mut Option<Magazine>,
        cache: &Pool<P>,
    ) -> Option<Magazine> {
        let mut lists = self.lock_for_visit();
        let Some(full) = self.pop_full(&mut lists) else {
            let rise = lists.refused.min(self.capacity() as u32);
            lists.refused -= rise;
            lists.extra_limit = lists.extra_limit.saturating_add(rise);
            return None;
        };
        cache.trace(CacheStep::DepotTake { node: self.node, rounds: full.rounds().len() });
        lists.exchanges += 1;
        empty.take().into_iter().for_each(|empty| lists.empty.push(empty));
        Some(full)
    }

    /// Keeps `full`, and returns an empty magazine if it has one. If the depot has reached its
    /// limit, it leaves `full` with the caller.
    #[inline]
    pub(crate) fn exchange_for_empty(
        &self,
        full: &mut Option<Magazine>,
        cache: &Pool<P>,
    ) -> Option<Magazine> {
        let mut lists = self.lock_for_visit();
        let objects = self.objects() + rounds_of(full).len();
        let has_room = objects
            <= lists.extra_limit.saturating_add(self.limits.first_limit) as usize
            && objects * cache.geometry.stride.max(size_of::<usize>()) <= share_bytes(cache);
        if let Some(full) = full.take_if(|_| has_room) {
            cache.trace(CacheStep::DepotGive { node: self.node, rounds: full.rounds().len() });
            lists.exchanges += 1;
            self.push(&mut lists, full);
        }
        // Objects larger than a page are not counted, because they would keep too much memory idle.
        if cache.geometry.stride <= PAGE_BYTES {
            lists.refused = lists.refused.saturating_add(rounds_of(full).len() as u32);
        }
        Self::pop_empty(&mut lists)
    }

    /// Keeps a magazine, however full it is, even beyond the depot's limit. `trace` runs
    /// with the lock held.
    pub(crate) fn put(&self, magazine: Magazine, trace: impl FnOnce()) {
        let mut lists = self.lists.lock();
        trace();
        self.push(&mut lists, magazine);
    }

    /// Keeps a magazine whose objects, after the first `kept`, the caller has put somewhere else.
    pub(crate) fn put_truncated(&self, mut magazine: Magazine, kept: usize) {
        // SAFETY: that many rounds are set.
        unsafe { magazine.set_len(kept.min(magazine.rounds().len())) };
        self.put(magazine, || ());
    }

    /// Returns an empty magazine of the current capacity: `empty` if it has that capacity, or else
    /// a newly allocated one. This is where a CPU gets its first magazine, when `empty` is `None`.
    /// If the allocation fails, the result is `empty`.
    #[inline]
    pub(crate) fn get_empty(&self, empty: Option<Magazine>, cache: &Pool<P>) -> Option<Magazine> {
        let rounds = self.capacity();
        if empty.as_ref().map_or(0, Magazine::capacity) == rounds {
            return empty;
        }
        let Some(new) = self.pools.alloc(rounds) else { return empty };
        cache.trace(CacheStep::NewMagazine { rounds });
        empty.into_iter().for_each(|old| self.pools.free(old));
        Some(new)
    }

    /// How many objects to take from the slabs for `magazine`. At least half of it is left for frees,
    /// unless it has one round.
    #[inline]
    pub(crate) fn refill_rounds(&self, magazine: &Magazine) -> usize {
        magazine.capacity().div_ceil(2).min(self.limits.refill_rounds.into())
    }

    /// Frees magazines: those outside the working set at routine pressure, and otherwise all.
    /// `free_objects` is called with the objects of each, and with no lock held. Under pressure,
    /// new magazines also become smaller, and the limit goes back to its first value. With a `step`,
    /// it keeps the limit, and frees at most that many objects from one magazine. It returns whether it
    /// has finished.
    pub(crate) fn trim(
        &self,
        pressure: Pressure,
        step: Option<usize>,
        cache: &Pool<P>,
        mut free_objects: impl FnMut(&[NonNull<u8>]),
    ) -> bool {
        let (mut lists, capacity) = (self.lists.lock(), self.capacity());
        let all = (lists.full.0.len(), lists.empty.0.len());
        let is_last = step.is_none_or(|step| self.objects() <= step && all.0 + all.1 <= 1);
        let ((full, empty), capacity) = match pressure {
            _ if !is_last => ((1, 1), capacity),
            Pressure::Routine => ((lists.min_full, lists.min_empty), capacity),
            Pressure::Low => (all, Magazine::capacity_below(capacity)),
            Pressure::Critical => (all, 0),
        };
        self.capacity.store((capacity as u8).max(self.limits.first_rounds), Relaxed);
        (lists.visits, lists.min_full, lists.min_empty) = (0, all.0, all.1);
        if pressure != Pressure::Routine && step.is_none() {
            (lists.refused, lists.extra_limit) = (0, 0);
        }
        drop(lists);

        let free_empty = || {
            let magazine = Self::pop_empty(&mut self.lists.lock());
            magazine.map(|magazine| self.pools.free(magazine))
        };
        for _ in 0..full {
            let mut lists = self.lists.lock();
            let Some(magazine) = self.pop_full(&mut lists) else { break };
            let rounds = magazine.rounds().len().min(step.unwrap_or(usize::MAX));
            cache.trace(CacheStep::DepotTrim { node: self.node, rounds });
            drop(lists);
            // The emptied magazine stays in the depot while destructors run, so that an object
            // which one of them frees can wait in it. Otherwise that object would be destructed at
            // once, and a long chain of objects would overflow the stack.
            let mut objects = [NonNull::dangling(); Magazine::MAX_ROUNDS];
            let kept = magazine.rounds().len() - rounds;
            objects[..rounds].copy_from_slice(&magazine.rounds()[kept..]);
            self.put_truncated(magazine, kept);
            free_objects(&objects[..rounds]);
            free_empty();
        }
        core::iter::from_fn(free_empty).take(empty).for_each(drop);
        is_last
    }

    /// Locks the lists for a CPU that has run out of objects or of room, and makes new magazines
    /// larger if that happens often.
    #[inline]
    fn lock_for_visit(&self) -> Locked<'_, DepotLists, P> {
        let mut lists = self.lists.try_lock().unwrap_or_else(|| {
            let mut lists = self.lists.lock();
            lists.contended += 1;
            lists.visits += CONTENDED_WEIGHT - 1;
            lists
        });
        lists.visits += 1;
        if lists.visits >= VISITS_TO_GROW {
            lists.visits = 0;
            let larger = Magazine::capacity_above(self.capacity());
            self.capacity.store((larger as u8).min(self.limits.max_rounds), Relaxed);
        }
        lists
    }

    #[inline]
    fn push(&self, lists: &mut DepotLists, magazine: Magazine) {
        let rounds = magazine.rounds().len();
        self.objects.store(self.objects() + rounds, Relaxed);
        if rounds == 0 { &mut lists.empty } else { &mut lists.full }.push(magazine);
    }

    #[inline]
    fn pop_full(&self, lists: &mut DepotLists) -> Option<Magazine> {
        let magazine = lists.full.pop()?;
        self.objects.store(self.objects() - magazine.rounds().len(), Relaxed);
        lists.min_full = lists.min_full.min(lists.full.0.len());
        Some(magazine)
    }

    #[inline]
    fn pop_empty(lists: &mut DepotLists) -> Option<Magazine> {
        let magazine = lists.empty.pop()?;
        lists.min_empty = lists.min_empty.min(lists.empty.0.len());
        Some(magazine)
    }
}
