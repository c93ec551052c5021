//! Free blocks or ranges of any size, found in O(1): a *two-level segregated fit* (TLSF, Masmano and others,
//! 2004).
//!
//! The free blocks are listed by size: first by power of two, then in eight equal steps within it.
//! A bitmap says which lists have anything, so a bit scan finds one that is certainly large enough.

use core::ops::RangeInclusive;
use core::ptr::NonNull;

use super::error::{AuditError, ensure, ensure_equal};
use super::list::{Linked, List};

const STEP_BITS: u32 = 3;
const STEPS: usize = 1 << STEP_BITS;

/// How many lists one word of the bitmap covers.
const WORD_LISTS: usize = u64::BITS as usize;

/// The lists that an index needs to tell sizes up to `size` apart.
pub(crate) const fn lists_for(size: usize) -> usize {
    (size.ilog2() - STEP_BITS + 2) as usize * STEPS
}

pub(crate) struct SizeIndex<T, const LISTS: usize> {
    lists: [List<T>; LISTS],
    nonempty: [u64; lists_for(usize::MAX).div_ceil(WORD_LISTS)],
}

impl<T: Linked, const LISTS: usize> SizeIndex<T, LISTS> {
    pub(crate) const fn new() -> Self {
        let nonempty = [0; lists_for(usize::MAX).div_ceil(WORD_LISTS)];
        Self { lists: [const { List::new() }; LISTS], nonempty }
    }

    /// The list for `size`. The last list takes all that are larger.
    #[inline]
    fn place(size: usize) -> usize {
        let shift = (size | STEPS).ilog2() - STEP_BITS;
        (shift as usize * STEPS + (size >> shift)).min(LISTS - 1)
    }

    /// # Safety
    ///
    /// As for [`List::push`].
    #[inline]
    pub(crate) unsafe fn insert(&mut self, node: NonNull<T>, size: usize) {
        let at = Self::place(size);
        // SAFETY: the same contract.
        unsafe { self.lists[at].push(node) };
        self.nonempty[at / WORD_LISTS] |= 1 << (at % WORD_LISTS);
    }

    /// # Safety
    ///
    /// `node` was inserted here with this `size`, and has not been removed.
    #[inline]
    pub(crate) unsafe fn remove(&mut self, node: NonNull<T>, size: usize) {
        let at = Self::place(size);
        // SAFETY: by the contract, that is the list it is on.
        unsafe { self.lists[at].remove(node) };
        // A branch here would often be mispredicted.
        self.nonempty[at / WORD_LISTS] ^= u64::from(self.lists[at].is_empty()) << (at % WORD_LISTS);
    }

    /// A node of at least `size`. The list for that size may also hold smaller ones, so `fits` is asked
    /// about up to `probes` of its nodes. Any node on a later list is large enough.
    #[inline]
    pub(crate) fn find(
        &self,
        size: usize,
        probes: usize,
        fits: impl Fn(NonNull<T>) -> bool,
    ) -> Option<NonNull<T>> {
        let at = Self::place(size);
        self.lists[at].nodes().take(probes).find(|&node| fits(node)).or_else(|| {
            let mut word = at / WORD_LISTS;
            let mut later = self.nonempty[word] & (!1 << (at % WORD_LISTS));
            while later == 0 {
                word += 1;
                later = *self.nonempty.get(word)?;
            }
            self.lists.get(word * WORD_LISTS + later.trailing_zeros() as usize)?.first()
        })
    }

    /// Up to `probes` nodes of each list that may hold one of `sizes`, from the smallest list up.
    pub(crate) fn candidates(
        &self,
        sizes: RangeInclusive<usize>,
        probes: usize,
    ) -> impl Iterator<Item = NonNull<T>> {
        let [first, last] = [*sizes.start(), *sizes.end()].map(Self::place);
        self.lists[first..=last].iter().flat_map(move |list| list.nodes().take(probes))
    }

    /// Checks that `node` is on the list for `size`.
    pub(crate) fn audit_node(&self, node: &T, size: usize) -> Result<(), AuditError> {
        self.lists[Self::place(size)].audit_node(node)
    }

    /// Checks the bitmaps, and that the lists have the `free` nodes that an audit found.
    pub(crate) fn audit(&self, free: usize) -> Result<(), AuditError> {
        for (at, list) in self.lists.iter().enumerate() {
            let is_set = self.nonempty[at / WORD_LISTS] >> (at % WORD_LISTS) & 1 == 1;
            ensure(is_set != list.is_empty(), "the bitmap matches the lists")?;
        }
        let listed = self.lists.iter().map(List::len).sum();
        ensure_equal((listed, free), &["listed", "free"], "every free range is listed")
    }
}
