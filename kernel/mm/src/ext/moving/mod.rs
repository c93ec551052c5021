//! Emptying sparse slabs by moving their objects, after illumos's `kmem_move`: the feature `moving`.
//!
//! One object in use keeps a whole slab, and only its owner knows what points at it. So the cache
//! chooses the objects and supplies new ones, and a callback of the owner's, the *mover*, moves them
//! or declines.
//!
//! Objects go from the emptiest slabs to the fullest, on the same node. A slab that cannot be
//! emptied goes back to the front of its list, where it is the next to be filled.
//!
//! A slab cannot tell an object in use from one in a magazine, so the magazines are emptied first.
//! But frees go on during a pass, and the mover must expect to be asked about objects that it has
//! freed. It can rely on their slab still being there.
//!
//! Moving costs more than freeing idle memory. So it is registered among the kernel's shrinkers,
//! which a request calls only when the idle memory was not enough, and for no more than is needed.
//!
//! The core calls [`MoverState`], of which each cache has one.

mod slab;
mod stats;

use core::cell::Cell;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;
use core::{fmt, iter};

use slab::{IsolatedSlab, partial_slabs};
pub use stats::MoveStats;

use crate::base::sync::SpinLock;
use crate::cache::{CacheId, CacheRef, Caches, MoveAnswer, MoveRequest, RawCache};
use crate::reclaim::{Demand, Pressure, ReclaimGuard, Remainder, Shrinker, TooManyShrinkers};
use crate::{CannotWait, Frame, NodeId, Platform};

/// A routine pass is made only if more than one part in this many of the slabs is unused.
const ROUTINE_WASTE_SHARE: usize = 4;

/// A routine pass stops after this many calls of the mover, once it has finished the current slab.
const ROUTINE_MAX_CALLS: u64 = 4096;

/// After a pass that emptied no slab, this many routine passes are skipped.
const ROUTINE_BACKOFF: usize = 16;

type Mover<'a> = &'a (dyn Fn(&MoveRequest) -> MoveAnswer + Sync);

#[derive(Default)]
struct Registered {
    mover: Option<Mover<'static>>,
    totals: MoveStats,
    /// How many more routine passes to skip.
    backoff: usize,
}

/// A cache's mover, if it has one, and the answers that it has given.
pub(crate) struct MoverState<P>(SpinLock<Registered, P>);

impl<P: Platform> MoverState<P> {
    pub(crate) fn new() -> Self {
        Self(SpinLock::new(Registered::default()))
    }

    /// Forgets the mover. A pass that has begun may still call it.
    pub(crate) fn clear(&self) {
        *self.0.lock() = Registered::default();
    }
}

/// Why a cache could not be given a mover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MoverError {
    /// The cache was made without [`never_merge`](crate::cache::CacheSpec::never_merge).
    MayMerge,
    /// The cache has a mover already.
    HasOne,
    /// All movers share one shrinker, and there is no room for it.
    TooManyShrinkers,
}

impl fmt::Display for MoverError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::MayMerge => "a cache with a mover needs slabs of its own: use `never_merge`",
            Self::HasOne => "the cache has a mover already",
            Self::TooManyShrinkers => return TooManyShrinkers.fmt(f),
        })
    }
}

impl core::error::Error for MoverError {}

impl<P: Platform> RawCache<P> {
    /// Lets reclaim and [`Caches::pack`] ask `mover` to move this cache's objects.
    ///
    /// It runs in a task, with interrupts on, and never at the same time as another mover. Like a
    /// [shrinker](crate::page::Shrinker), it must not wait for a lock whose holder might be waiting
    /// for memory: it can answer [`Later`](MoveAnswer::Later) instead.
    ///
    /// # Safety
    ///
    /// `mover` lives until [`remove_mover`](Self::remove_mover) or [`destroy`](Self::destroy) returns
    /// `Ok`, even if the task that made it is ended. Its answers are true, and each object that an
    /// answer frees meets the contract of [`free`](Self::free). If it unwinds, it has moved
    /// nothing.
    pub unsafe fn set_mover(&self, mover: Mover<'_>) -> Result<(), MoverError> {
        let cache = self.get();
        if cache.may_merge {
            return Err(MoverError::MayMerge);
        }
        // SAFETY: the shrinker is a transparent wrapper, and the caches live for ever.
        let shrinker = unsafe { NonNull::from(cache.caches).cast::<MoveShrinker<P>>().as_ref() };
        cache.pages().reclaimer().register_once(shrinker).or(Err(MoverError::TooManyShrinkers))?;
        let mut registered = cache.mover.0.lock();
        if registered.mover.is_some() {
            return Err(MoverError::HasOne);
        }
        // SAFETY: by the contract, the mover lives for as long as it is registered.
        registered.mover =
            Some(unsafe { core::mem::transmute::<Mover<'_>, Mover<'static>>(mover) });
        Ok(())
    }

    /// Forgets the mover, if there is one, after waiting for any pass that is using it.
    pub fn remove_mover(&self) -> Result<(), CannotWait> {
        self.get().pages().reclaimer().lock().map(|_reclaim| self.get().mover.clear())
    }
}

impl<P: Platform> Caches<P> {
    /// Packs the objects of every cache that has a mover into as few slabs as its answers allow, and
    /// frees the other slabs.
    pub fn pack(&self) -> Result<MoveStats, CannotWait> {
        let mut demand = Demand::everything(Pressure::Critical);
        Ok(self.pack_for(&mut demand, &self.pages.reclaimer().lock()?))
    }

    /// The totals of the answers of a cache's [mover](RawCache::set_mover), if it has one.
    pub fn move_stats(&self, cache: CacheId) -> Option<MoveStats> {
        self.with_cache(cache, |cache| {
            let registered = cache.mover.0.lock();
            registered.mover.map(|_| registered.totals)
        })?
    }

    /// Packs until `demand` is met, and subtracts the frames that it frees from that.
    fn pack_for(&self, demand: &mut Demand, reclaim: &ReclaimGuard<'_>) -> MoveStats {
        let (mut all, is_routine) = (MoveStats::default(), demand.pressure == Pressure::Routine);
        for cache in self.iter(reclaim) {
            let mut registered = cache.mover.0.lock();
            let Some(mover) = registered.mover else { continue };
            if is_routine && registered.backoff > 0 {
                registered.backoff -= 1;
                continue;
            }
            drop(registered);
            // Objects whose free is deferred would keep their slabs too.
            cache.deferred.release(cache, demand.pressure);
            let (mut pass, mut has_tried) = (MoveStats::default(), false);
            for node in cache.pool().node_ids().filter(|&node| is_sparse(cache, node, is_routine)) {
                if is_routine || demand.frames > 0 && demand.node.is_none_or(|low| low == node) {
                    has_tried = true;
                    pack_node(cache, node, mover, demand, reclaim, &mut pass);
                }
            }
            let mut registered = cache.mover.0.lock();
            registered.backoff =
                if has_tried && pass.slabs_emptied == 0 { ROUTINE_BACKOFF } else { 0 };
            (registered.totals, all) = (registered.totals.plus(pass), all.plus(pass));
        }
        all
    }
}

/// The one shrinker for all the movers of a set of caches.
#[repr(transparent)]
struct MoveShrinker<P: Platform>(Caches<P>);

impl<P: Platform> Shrinker for MoveShrinker<P> {
    fn shrink(&self, mut demand: Demand) -> Remainder {
        // SAFETY: only reclaim can call this private type, and it holds the lock meanwhile.
        let reclaim = unsafe { self.0.pages.reclaimer().assume_locked() };
        let is_met = self.0.pack_for(&mut demand, &reclaim).slabs_emptied > 0 && demand.frames == 0;
        if is_met { Remainder::More } else { Remainder::Nothing }
    }
}

/// Whether packing could free a slab on `node`. For a routine pass, it must be worth the effort.
fn is_sparse<P: Platform>(cache: CacheRef<'_, P>, node: NodeId, is_routine: bool) -> bool {
    let slabs = cache.pool().stats_on(node);
    // Objects in magazines count as unused, except in a routine pass: a cache with full magazines
    // is busy. It is not known which node they are on, so they may all be on this one.
    let cached =
        if is_routine { 0 } else { cache.taken.load(Relaxed).saturating_sub(cache.live()) };
    let unused = slabs.capacity - slabs.taken.saturating_sub(cached);
    slabs.slabs - slabs.empty_slabs >= 2
        && unused >= slabs.capacity / slabs.slabs
        && (!is_routine || unused > slabs.capacity / ROUTINE_WASTE_SHARE)
}

/// Empties the sparsest slabs on `node`, until `demand` is met or the others have no room.
fn pack_node<P: Platform>(
    cache: CacheRef<'_, P>,
    node: NodeId,
    mover: Mover<'_>,
    demand: &mut Demand,
    reclaim: &ReclaimGuard<'_>,
    pass: &mut MoveStats,
) {
    if demand.pressure == Pressure::Critical {
        cache.drain();
    } else {
        cache.unload_this_cpu();
        cache.trim(Pressure::Low);
    }
    let calls_before = pass.asked();
    // The slab that the last new object was in, and the mover's answer. A slab that is being filled
    // is not emptied again. Taking objects from it can move it past the walk, so it is visited last.
    let target = Cell::new(None);
    let is_filling = |frame: &Frame| target.get() == Some((*frame, MoveAnswer::Yes));
    let last = iter::once_with(|| target.get().map(|(frame, _)| frame)).flatten();
    for frame in partial_slabs(cache.pool(), node, reclaim).filter(|it| !is_filling(it)).chain(last)
    {
        let Some(slab) = IsolatedSlab::new(&cache, frame) else { continue };
        for old in slab.remaining() {
            let Some((new_slab, answer)) = slab.move_object(mover, old) else { return };
            target.set(Some((new_slab, answer)));
            pass.count(answer);
            if answer == MoveAnswer::No {
                break;
            }
        }
        if slab.remaining().next().is_none() {
            pass.slabs_emptied += 1;
            demand.frames = demand.frames.saturating_sub(slab.frames());
        }
        let is_enough = match demand.pressure {
            Pressure::Routine => pass.asked() - calls_before >= ROUTINE_MAX_CALLS,
            Pressure::Low | Pressure::Critical => demand.frames == 0,
        };
        if is_enough {
            return;
        }
    }
}
