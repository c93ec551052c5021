//! Finding caches, and visiting all of them, with the lock held for only one at a time.

use core::ptr::NonNull;

use super::state::CacheState;
use super::{CacheId, CacheRef, Caches};
use crate::Platform;
use crate::base::list::List;
use crate::base::tree::Tree;
use crate::page::Pressure;
use crate::reclaim::ReclaimGuard;
use crate::slab::Role;

/// How many caches one cross-CPU call deals with, if each is a moment's work.
pub(super) const QUICK_GROUP: usize = 64;

/// Sorts caches so that those which share a pool, its *family*, are neighbours with the pool's
/// owner first; and so that the pools which a new cache might join are neighbours too.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Seat {
    /// The pool's stride and kind of memory, or zeros if it takes no aliases.
    pub(super) kind: (usize, u32),
    pub(super) owner: usize,
    pub(super) id: usize,
}

impl Seat {
    /// Sorts just before the family.
    pub(super) fn before_family(self) -> Self {
        Self { id: 0, ..self }
    }
}

/// A cache joins under the index's lock. It leaves under the walk lock as well, so holding either
/// keeps it alive.
pub(super) struct Index<P: Platform> {
    /// The caches that have not been destroyed.
    pub(super) by_id: Tree<CacheId, NonNull<CacheState<P>>>,
    /// Those, and destroyed ones whose pools are still in use.
    pub(super) by_seat: Tree<Seat, NonNull<CacheState<P>>>,
    /// The caches that are waiting to be destroyed.
    pub(super) doomed: List<CacheState<P>>,
    /// Set by the first named cache, so that a kernel with only a heap does not link that function.
    pub(super) tidy_named: Option<fn(&Caches<P>, Pressure, &mut ReclaimGuard<'_>)>,
    pub(super) next_id: usize,
    /// How many listings have begun.
    pub(super) listings: u64,
}

impl<P: Platform> Index<P> {
    pub(super) fn new() -> Self {
        let (by_id, by_seat, doomed) = (Tree::new(), Tree::new(), List::new());
        Self {
            by_id,
            by_seat,
            doomed,
            tidy_named: None,
            next_id: CacheId::FIRST_NAMED,
            listings: 0,
        }
    }

    /// The newest cache that is older than `id`.
    pub(super) fn older_than(&self, id: CacheId) -> Option<CacheRef<'_, P>> {
        // SAFETY: a cache lives while it is in the index, and the borrow keeps it there.
        self.by_id.below(id).map(|(_, state)| unsafe { CacheRef::new(state) })
    }

    pub(super) fn get(&self, id: CacheId) -> Option<CacheRef<'_, P>> {
        self.older_than(CacheId(id.0 + 1)).filter(|cache| cache.id() == id)
    }

    pub(super) fn after(&self, seat: Seat) -> Option<CacheRef<'_, P>> {
        // SAFETY: as in `older_than`.
        self.by_seat.above(seat).map(|(_, state)| unsafe { CacheRef::new(state) })
    }

    pub(super) fn next_in_family(&self, seat: Seat) -> Option<CacheRef<'_, P>> {
        self.after(seat).filter(|next| next.seat.owner == seat.owner)
    }

    /// The oldest cache of `seat`'s family that has not been destroyed.
    pub(super) fn eldest(&self, seat: Seat) -> Option<CacheRef<'_, P>> {
        let owner = self.next_in_family(seat.before_family())?;
        self.get(owner.id()).or_else(|| self.next_in_family(owner.seat))
    }

    /// Gives a new cache its number and its seat, merging it if it can be.
    #[inline]
    pub(super) fn seat(&mut self, state: &mut CacheState<P>) {
        let (id, pool) = (self.next_id, &state.own_pool);
        self.next_id += 1;
        let kind =
            if state.may_merge { (pool.geometry.stride, pool.memory.bits()) } else { (0, 0) };
        let may_join = state.may_merge && pool.role == Role::Cache;
        let host = may_join.then(|| self.host(kind, pool.geometry.align)).flatten();
        state.seat = Seat { kind, owner: host.map_or(id, |host| host.seat.id), id };
        state.merged_into = host.map(|host| host.0);
    }

    /// The oldest pool of `kind` whose objects are aligned to `align`. There is at most one pool for
    /// each alignment to try.
    fn host(&self, kind: (usize, u32), align: usize) -> Option<CacheRef<'_, P>> {
        let first = self.after(Seat { kind, ..Seat::default() });
        core::iter::successors(first, |owner| self.after(Seat { id: usize::MAX, ..owner.seat }))
            .take_while(|owner| owner.seat.kind == kind)
            .find(|owner| owner.own_pool.geometry.align >= align)
    }
}

impl<P: Platform> Caches<P> {
    /// Every cache, family by family.
    pub(super) fn walk<'w>(
        &'w self,
        walk: &'w ReclaimGuard<'_>,
    ) -> impl Iterator<Item = CacheRef<'w, P>> {
        self.walk_after(walk, Seat::default())
    }

    /// The caches that share `owner`'s pool, itself first.
    pub(super) fn family<'w>(
        walk: &'w ReclaimGuard<'_>,
        owner: CacheRef<'w, P>,
    ) -> impl Iterator<Item = CacheRef<'w, P>> {
        let aliases = owner.registry.walk_after(walk, owner.seat);
        [owner].into_iter().chain(aliases.take_while(move |next| next.pool_owner() == owner))
    }

    fn walk_after<'w>(
        &'w self,
        _: &'w ReclaimGuard<'_>,
        mut seat: Seat,
    ) -> impl Iterator<Item = CacheRef<'w, P>> {
        core::iter::from_fn(move || {
            let state;
            (seat, state) = self.index.lock().by_seat.above(seat)?;
            // SAFETY: destroying a cache takes the walk exclusively, and it is borrowed for `'w`.
            Some(unsafe { CacheRef::new(state) })
        })
    }
}

/// Runs `work` for each of `caches` on every CPU. A CPU does that with interrupts masked, so it is
/// given `GROUP` caches at a time.
pub(super) fn on_each_cpu<'w, P: Platform, const GROUP: usize>(
    mut caches: impl Iterator<Item = CacheRef<'w, P>>,
    work: impl Fn(CacheRef<'w, P>) + Sync,
) {
    loop {
        let mut group = [None; GROUP];
        group.iter_mut().zip(&mut caches).for_each(|(place, cache)| *place = Some(cache));
        if group[0].is_none() {
            return;
        }
        P::on_each_cpu(&|| group.iter().flatten().copied().for_each(&work));
    }
}
