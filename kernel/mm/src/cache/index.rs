//! Finding a cache by its number, and finding the caches that it shares a pool with.

use core::ptr::NonNull;

use crate::base::list::List;
use crate::base::tree::{Entry, Tree};

/// Tells a cache from every other that has existed. Later caches have greater numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CacheId(pub(super) usize);

impl CacheId {
    /// The numbers below this are for the allocators' internal pools.
    const FIRST_CACHE: Self = Self(32);
    pub(super) const MAX: Self = Self(usize::MAX);
}

/// What caches must agree on to share a pool. It is all zeros for a cache that is never merged.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PoolKind {
    pub(super) stride: usize,
    pub(super) align: usize,
    /// The bits of the flags for the slabs' zone and mobility.
    pub(super) memory: u32,
}

/// Sorts caches by the kind of their pool, then by their primary, and then by age. So the pools of
/// one kind are neighbours, and each primary is directly followed by its aliases.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct MergeKey {
    pub(super) kind: PoolKind,
    pub(super) primary: CacheId,
    pub(super) id: CacheId,
}

impl MergeKey {
    /// A key that sorts just before the primary of this key's cache.
    pub(super) fn before_primary(self) -> Self {
        Self { id: CacheId::default(), ..self }
    }
}

/// A cache's places in the two trees of the [`Index`].
pub(super) struct IndexEntries<C>(Entry<CacheId, NonNull<C>>, Entry<MergeKey, NonNull<C>>);

impl<C> IndexEntries<C> {
    pub(super) fn new() -> Self {
        Self(Entry::new(), Entry::new())
    }
}

/// All the caches, each of which is a `C`. A walk remembers the last key and asks for the next, so
/// it need not keep the index locked.
pub(crate) struct Index<C> {
    /// The caches that have not been destroyed.
    pub(super) by_id: Tree<CacheId, NonNull<C>>,
    /// Those, and the destroyed primaries whose aliases still use their pools.
    pub(super) by_key: Tree<MergeKey, NonNull<C>>,
    /// The caches that have been dropped, and are waiting for the reclaim lock to be destroyed.
    pub(super) pending: List<C>,
    next_id: CacheId,
}

impl<C> Index<C> {
    pub(super) fn new() -> Self {
        let (by_id, by_key) = (Tree::new(), Tree::new());
        Self { by_id, by_key, pending: List::new(), next_id: CacheId::FIRST_CACHE }
    }

    pub(super) fn new_id(&mut self) -> CacheId {
        let id = self.next_id;
        self.next_id.0 += 1;
        id
    }

    /// # Safety
    ///
    /// `entries` are unused, and stay in place until `key` has been removed from both trees.
    pub(super) unsafe fn insert(
        &mut self,
        entries: &IndexEntries<C>,
        key: MergeKey,
        cache: NonNull<C>,
    ) {
        // SAFETY: by the contract.
        unsafe {
            self.by_id.insert(&entries.0, key.id, cache);
            self.by_key.insert(&entries.1, key, cache);
        }
    }

    /// The cache numbered `id`, unless it has been destroyed.
    pub(super) fn get(&self, id: CacheId) -> Option<NonNull<C>> {
        self.by_id.below(CacheId(id.0 + 1)).filter(|found| found.0 == id).map(|found| found.1)
    }

    /// The cache that follows `key` in the order of [`MergeKey`].
    pub(super) fn after(&self, key: MergeKey) -> Option<(MergeKey, NonNull<C>)> {
        self.by_key.above(key)
    }

    /// The cache that follows `key` among those that share its pool.
    pub(super) fn next_merged(&self, key: MergeKey) -> Option<(MergeKey, NonNull<C>)> {
        self.after(key).filter(|(next, _)| next.primary == key.primary)
    }

    /// The primary of the newest pool of `kind`.
    pub(super) fn newest_primary(&self, kind: PoolKind) -> Option<NonNull<C>> {
        let after_all = MergeKey { kind, primary: CacheId::MAX, id: CacheId::MAX };
        let (last, _) = self.by_key.below(after_all).filter(|(last, _)| last.kind == kind)?;
        self.after(last.before_primary()).map(|(_, primary)| primary)
    }
}
