//! Emptying sparse slabs by having their objects moved, after illumos's `kmem_move`.
//!
//! One survivor keeps a whole slab, and only its owner knows what points at it. So the cache picks
//! the objects and supplies new ones, and the owner's *mover* does the moving, or declines.
//!
//! Objects go from the sparsest slabs to the fullest. A slab that cannot be emptied is put back in
//! front of its grade, where it is the next to be filled, which serves just as well. With several
//! nodes, each branch is packed by itself, so that objects stay on their node.
//!
//! A slab cannot tell an object in use from one in a magazine. So the magazines are emptied first,
//! as far as the pressure warrants; but frees go on during a pass, and the mover must expect to be
//! asked about objects that it has freed. What it can count on is that their slab is still there.
//!
//! Moving is dearer than giving up idle memory. So reclaim reaches it through a [`Shrinker`]: only
//! when that was not enough, and for no more than is needed.

use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;
use core::{fmt, iter};

use scopeguard::{ScopeGuard, guard};

use super::{CacheRef, Caches, MoveAnswer, MoveRequest, MoveStats, RawCache};
use crate::base::moves::{Mover, Moving};
use crate::page::{Demand, Pressure, Remainder, Shrinker, TooManyShrinkers};
use crate::reclaim::ReclaimGuard;
use crate::slab::Victim;
use crate::{AllocFlags, CacheStep, CannotWait, Frame, Platform};

/// With no shortage, a pass is made only if over one part in this many of the slabs is unused.
const ROUTINE_WASTE_SHARE: usize = 4;

/// And it ends with the slab that takes it to this many questions.
const ROUTINE_QUESTIONS: u64 = 4096;

/// If it empties no slab, this many are skipped, so that a stubborn owner is not pestered.
const ROUTINE_REST: usize = 16;

/// Why a cache could not be given a mover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MoverError {
    /// It was made without [`never_merge`](super::CacheSpec::never_merge).
    MayMerge,
    /// It has one already.
    HasOne,
    /// There is no memory to keep track of one.
    OutOfMemory,
    /// All movers share one shrinker, and there is no room for it.
    TooManyShrinkers,
}

impl fmt::Display for MoverError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::MayMerge => "a cache with a mover needs slabs of its own: use `never_merge`",
            Self::HasOne => "the cache has a mover already",
            Self::OutOfMemory => "out of memory",
            Self::TooManyShrinkers => return TooManyShrinkers.fmt(f),
        })
    }
}

impl core::error::Error for MoverError {}

impl<P: Platform> RawCache<P> {
    /// Lets reclaim and [`Caches::pack`] ask `mover` to move this cache's objects.
    ///
    /// It runs in a task, with interrupts on, and never beside another mover. Like a
    /// [shrinker](crate::page::Shrinker), it must not wait for a lock whose holder might be waiting
    /// for memory: it can answer [`Later`](MoveAnswer::Later) instead.
    ///
    /// # Safety
    ///
    /// `mover` lives until [`remove_mover`](Self::remove_mover) or [`destroy`](Self::destroy) returns
    /// `Ok`, even if the task that made it is ended. Its answers are true, and it leaves the objects
    /// that they free fit for [`free`](Self::free). If it unwinds, it has moved nothing.
    pub unsafe fn set_mover(&self, mover: Mover<'_>) -> Result<(), MoverError> {
        if self.get().may_merge {
            return Err(MoverError::MayMerge);
        }
        let cache = self.get();
        // SAFETY: the one is laid out as the other.
        let packer = unsafe { NonNull::from(cache.registry).cast::<Packer<P>>().as_ref() };
        cache
            .registry
            .pages
            .reclaimer()
            .register_once(packer)
            .or(Err(MoverError::TooManyShrinkers))?;
        let helpers = cache.hire().or(Err(MoverError::OutOfMemory))?;
        // SAFETY: they last as long as the cache.
        let mut moving = unsafe { helpers.as_ref() }.moving.lock();
        if moving.mover.is_some() {
            return Err(MoverError::HasOne);
        }
        // SAFETY: by the contract.
        moving.mover = Some(unsafe { core::mem::transmute::<Mover<'_>, Mover<'static>>(mover) });
        Ok(())
    }

    /// Forgets the mover, if there is one, having waited for any pass that is using it.
    pub fn remove_mover(&self) -> Result<(), CannotWait> {
        self.get().registry.pages.reclaimer().lock().map(|_walk| self.forget_mover())
    }

    pub(super) fn forget_mover(&self) {
        self.get().helpers().inspect(|helpers| *helpers.moving.lock() = Moving::default());
    }
}

impl<P: Platform> Caches<P> {
    /// Packs the objects of every cache that has a mover into as few slabs as its answers allow, and
    /// frees the others.
    pub fn pack(&self) -> Result<MoveStats, CannotWait> {
        let mut everything =
            Demand { pressure: Pressure::Critical, frames: usize::MAX, node: None };
        Ok(self.pack_for(&mut everything, &self.pages.reclaimer().lock()?))
    }

    /// Packs until `demand` is met, and takes the frames that it frees off that.
    fn pack_for(&self, demand: &mut Demand, walk: &ReclaimGuard<'_>) -> MoveStats {
        let (mut all, is_routine) = (MoveStats::default(), demand.pressure == Pressure::Routine);
        for (cache, helpers) in self.walk(walk).filter_map(|it| Some((it, it.helpers()?))) {
            let mut moving = helpers.moving.lock();
            let Some(mover) = moving.mover else { continue };
            if is_routine && moving.rest > 0 {
                moving.rest -= 1;
                continue;
            }
            drop(moving);
            // Deferred objects are free as well, and would be in the way.
            cache.releaser().map(|releaser| releaser.give_back(cache, demand.pressure));
            let (mut pass, mut has_tried) = (MoveStats::default(), false);
            for part in cache.parts().filter(|part| part.is_sparse(is_routine)) {
                let node = demand.node.zip(part.own_pool.memory.node());
                if is_routine || demand.frames > 0 && node.is_none_or(|(short, its)| short == its) {
                    has_tried = true;
                    part.pack(mover, demand, walk, &mut pass);
                }
            }
            let mut moving = helpers.moving.lock();
            moving.rest = if has_tried && pass.slabs_emptied == 0 { ROUTINE_REST } else { 0 };
            (moving.totals, all) = (moving.totals.plus(pass), all.plus(pass));
        }
        all
    }
}

/// The shrinker for all the movers of a set of caches.
#[repr(transparent)]
struct Packer<P: Platform>(Caches<P>);

impl<P: Platform> Shrinker for Packer<P> {
    fn shrink(&self, mut demand: Demand) -> Remainder {
        // SAFETY: only reclaim calls this, which takes the walk lock for it and does no walking.
        let walk = unsafe { self.0.pages.reclaimer().assume_locked() };
        let is_met = self.0.pack_for(&mut demand, &walk).slabs_emptied > 0 && demand.frames == 0;
        if is_met { Remainder::More } else { Remainder::Nothing }
    }
}

impl<P: Platform> CacheRef<'_, P> {
    /// Whether packing could free a slab; or, for a routine pass, enough to be worth it.
    fn is_sparse(self, is_routine: bool) -> bool {
        let slabs = self.pool().stats();
        // A cache that only has full magazines is busy, not sparse.
        let used = if is_routine { slabs.taken } else { self.live() };
        let unused = slabs.capacity.saturating_sub(used);
        slabs.slabs - slabs.empty_slabs >= 2
            && unused >= slabs.capacity / slabs.slabs
            && (!is_routine || unused > slabs.capacity / ROUTINE_WASTE_SHARE)
    }

    fn pack(
        self,
        mover: Mover<'_>,
        demand: &mut Demand,
        walk: &ReclaimGuard<'_>,
        pass: &mut MoveStats,
    ) {
        if demand.pressure == Pressure::Critical {
            self.drain();
        } else {
            self.magazines().unload_this_cpu();
            self.trim(Pressure::Low);
        }
        let asked_before = pass.asked();
        // The slab that was last offered as a destination, and the answer. One that is being filled
        // is not emptied again, and one that is drawn on can slip past the walk. So it comes last.
        let target = Cell::new(None);
        let is_filling = |frame: &Frame| target.get() == Some((*frame, MoveAnswer::Yes));
        let last = iter::once_with(|| target.get().map(|(frame, _)| frame)).flatten();
        for frame in self.pool().partial_slabs(walk).filter(|it| !is_filling(it)).chain(last) {
            let Some(victim) = self.pool().victim_at(frame) else { continue };
            for old in victim.occupants() {
                let Some((slab, answer)) = self.ask(mover, &victim, old) else { return };
                target.set(Some((slab, answer)));
                pass.count(answer);
                if answer == MoveAnswer::No {
                    break;
                }
            }
            if victim.occupants().next().is_none() {
                pass.slabs_emptied += 1;
                demand.frames = demand.frames.saturating_sub(victim.frames());
            }
            let is_enough = match demand.pressure {
                Pressure::Routine => pass.asked() - asked_before >= ROUTINE_QUESTIONS,
                Pressure::Low | Pressure::Critical => demand.frames == 0,
            };
            if is_enough {
                return;
            }
        }
    }

    /// Asks `mover` about one object, and frees what its answer says. Returns that and the new
    /// object's slab, or `None` if there is nowhere to move it to.
    fn ask(
        self,
        mover: Mover<'_>,
        victim: &Victim<'_, P>,
        old: NonNull<u8>,
    ) -> Option<(Frame, MoveAnswer)> {
        // SAFETY: it is called only on objects that are ours, or that an answer has made so.
        let discard = |object| unsafe { self.discard(victim, object) };
        let new = guard(self.destination(victim, old)?, discard);
        let slab = self.pool().place_of(new.addr().get())?.slab;
        let answer = mover(&MoveRequest { old, new: *new });
        let (from, to) = (old.addr().get(), new.addr().get());
        self.magazines().trace(CacheStep::Move { old: from, new: to, answer });
        match answer {
            MoveAnswer::Yes => {
                ScopeGuard::into_inner(new);
                discard(old);
            }
            MoveAnswer::DontNeed => discard(old),
            MoveAnswer::No | MoveAnswer::Later | MoveAnswer::DontKnow => {}
        }
        Some((slab, answer))
    }

    /// A new object for `old`, from the fullest slab, going round the magazines. It makes no slab.
    fn destination(self, victim: &Victim<'_, P>, old: NonNull<u8>) -> Option<NonNull<u8>> {
        loop {
            let mut one = [MaybeUninit::uninit()];
            // SAFETY: `take` filled the place.
            let object =
                (self.pool().take(&mut one) == 1).then(|| unsafe { one[0].assume_init() })?;
            // One that was freed during the pass has opened the victim again.
            // SAFETY: it is ours, and not constructed.
            if unsafe { victim.keep(object) } {
                continue;
            }
            self.count_taken(1);
            // SAFETY: as above; if it is refused, nobody else has seen it. The victim keeps `old`'s slab.
            return unsafe {
                match self.padding {
                    Some(_) => self.make_padded(object, old),
                    None => self
                        .construct(object, AllocFlags::NO_RETRY, || self.return_raw(&[object]))
                        .ok(),
                }
            }
            .map(|()| object);
        }
    }

    /// Frees an object, going round the magazines.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    unsafe fn discard(self, victim: &Victim<'_, P>, object: NonNull<u8>) {
        // SAFETY: by the contract; and this runs once it has been destructed.
        let put_back = || unsafe {
            match victim.keep(object) {
                true => _ = self.taken.fetch_sub(1, Relaxed),
                false => self.return_raw(&[object]),
            }
        };
        // SAFETY: by the contract.
        unsafe {
            match self.padding {
                Some(_) => self.unmake_padded(object, put_back),
                None => self.destruct(object, put_back),
            }
        }
    }
}
