//! Free blocks or ranges of any size, found in O(1): a *two-level segregated fit* (TLSF, Masmano and others,
//! 2004).
//!
//! The free blocks are listed by size: first by power of two, then in eight equal steps within it.
//! A bitmap at each level says which lists have anything, so two bit scans find one that is
//! certainly large enough.

use core::ops::RangeInclusive;
use core::ptr::NonNull;

use super::error::{AuditError, ensure, ensure_equal};
use super::list::{Linked, List};

const STEP_BITS: u32 = 3;
const STEPS: usize = 1 << STEP_BITS;

/// The levels that an index needs to tell sizes up to `size` apart.
pub(crate) const fn levels_for(size: usize) -> usize {
    (size.ilog2() - STEP_BITS + 2) as usize
}

pub(crate) struct SizeIndex<T, const LEVELS: usize> {
    lists: [[List<T>; STEPS]; LEVELS],
    level_bitmap: usize,
    step_bitmaps: [u8; LEVELS],
}

impl<T: Linked, const LEVELS: usize> SizeIndex<T, LEVELS> {
    pub(crate) const fn new() -> Self {
        Self {
            lists: [const { [const { List::new() }; STEPS] }; LEVELS],
            level_bitmap: 0,
            step_bitmaps: [0; LEVELS],
        }
    }

    /// The level and step of the list for `size`. The last list takes all that are larger.
    #[inline]
    fn place(size: usize) -> (usize, usize) {
        let shift = (size | STEPS).ilog2() - STEP_BITS;
        let number = (shift as usize * STEPS + (size >> shift)).min(LEVELS * STEPS - 1);
        (number / STEPS, number % STEPS)
    }

    /// # Safety
    ///
    /// As for [`List::push`].
    #[inline]
    pub(crate) unsafe fn insert(&mut self, node: NonNull<T>, size: usize) {
        let (level, step) = Self::place(size);
        // SAFETY: the same contract.
        unsafe { self.lists[level][step].push(node) };
        self.step_bitmaps[level] |= 1 << step;
        self.level_bitmap |= 1 << level;
    }

    /// # Safety
    ///
    /// `node` was inserted here with this `size`, and has not been removed.
    #[inline]
    pub(crate) unsafe fn remove(&mut self, node: NonNull<T>, size: usize) {
        let (level, step) = Self::place(size);
        // SAFETY: by the contract, that is the list it is on.
        unsafe { self.lists[level][step].remove(node) };
        if self.lists[level][step].is_empty() {
            self.step_bitmaps[level] &= !(1 << step);
            if self.step_bitmaps[level] == 0 {
                self.level_bitmap &= !(1 << level);
            }
        }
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
        let (mut level, step) = Self::place(size);
        self.lists[level][step].nodes().take(probes).find(|&node| fits(node)).or_else(|| {
            let mut steps = u32::from(self.step_bitmaps[level]) >> (step + 1) << (step + 1);
            if steps == 0 {
                level = (self.level_bitmap >> (level + 1) << (level + 1)).trailing_zeros() as usize;
                steps = u32::from(*self.step_bitmaps.get(level)?);
            }
            self.lists[level].get(steps.trailing_zeros() as usize)?.first()
        })
    }

    /// Up to `probes` nodes of each list that may hold one of `sizes`, from the smallest list up.
    pub(crate) fn candidates(
        &self,
        sizes: RangeInclusive<usize>,
        probes: usize,
    ) -> impl Iterator<Item = NonNull<T>> {
        let [first, last] = [*sizes.start(), *sizes.end()].map(Self::place);
        let lists = &self.lists.as_flattened()[first.0 * STEPS + first.1..=last.0 * STEPS + last.1];
        lists.iter().flat_map(move |list| list.nodes().take(probes))
    }

    /// Checks that `node` is on the list for `size`.
    pub(crate) fn audit_node(&self, node: &T, size: usize) -> Result<(), AuditError> {
        let (level, step) = Self::place(size);
        self.lists[level][step].audit_node(node)
    }

    /// Checks the bitmaps, and that the lists have the `free` nodes that an audit found.
    pub(crate) fn audit(&self, free: usize) -> Result<(), AuditError> {
        let mut listed = 0;
        for (level, lists) in self.lists.iter().enumerate() {
            let bitmap = (0..STEPS).map(|step| u8::from(!lists[step].is_empty()) << step).sum();
            ensure(self.step_bitmaps[level] == bitmap, "the step bits match the lists")?;
            ensure((self.level_bitmap >> level & 1 == 0) == (bitmap == 0), "the level bits match")?;
            listed += lists.iter().map(List::len).sum::<usize>();
        }
        ensure_equal((listed, free), &["listed", "free"], "every free range is listed")
    }
}
