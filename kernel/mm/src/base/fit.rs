//! Free things of any size, found in O(1): a *two-level segregated fit* (TLSF, Masmano and others,
//! 2004).
//!
//! They are listed by size: first by power of two, then in eight equal steps within it. A bitmap at
//! each level says which lists have anything, so two bit scans find one that is certainly large enough.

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
    stocked_levels: usize,
    stocked_steps: [u8; LEVELS],
}

impl<T: Linked, const LEVELS: usize> SizeIndex<T, LEVELS> {
    pub(crate) const fn new() -> Self {
        Self {
            lists: [const { [const { List::new() }; STEPS] }; LEVELS],
            stocked_levels: 0,
            stocked_steps: [0; LEVELS],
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
        self.stocked_steps[level] |= 1 << step;
        self.stocked_levels |= 1 << level;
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
            self.stocked_steps[level] &= !(1 << step);
            if self.stocked_steps[level] == 0 {
                self.stocked_levels &= !(1 << level);
            }
        }
    }

    /// A node of at least `size`. The list for that size may also hold smaller ones, so only `looks`
    /// of its nodes are tried. Any node on a later list is large enough.
    #[inline]
    pub(crate) fn find(
        &self,
        size: usize,
        looks: usize,
        size_of: impl Fn(&T) -> usize,
    ) -> Option<NonNull<T>> {
        let (mut level, step) = Self::place(size);
        // SAFETY: listed nodes are live.
        let fits = |node: &NonNull<T>| size_of(unsafe { node.as_ref() }) >= size;
        self.lists[level][step].nodes().take(looks).find(fits).or_else(|| {
            let mut steps = u32::from(self.stocked_steps[level]) >> (step + 1) << (step + 1);
            if steps == 0 {
                level =
                    (self.stocked_levels >> (level + 1) << (level + 1)).trailing_zeros() as usize;
                steps = u32::from(*self.stocked_steps.get(level)?);
            }
            self.lists[level].get(steps.trailing_zeros() as usize)?.first()
        })
    }

    /// Checks that `node` is on the list for `size`.
    pub(crate) fn audit_node(&self, node: &T, size: usize) -> Result<(), AuditError> {
        let (level, step) = Self::place(size);
        self.lists[level][step].audit_node(node)
    }

    /// Checks the bitmaps, and that the lists have the `free` nodes that an audit came across.
    pub(crate) fn audit(&self, free: usize) -> Result<(), AuditError> {
        let mut listed = 0;
        for (level, lists) in self.lists.iter().enumerate() {
            let stocked = (0..STEPS).map(|step| u8::from(!lists[step].is_empty()) << step).sum();
            ensure(self.stocked_steps[level] == stocked, "the step bits match the lists")?;
            ensure(
                (self.stocked_levels >> level & 1 == 0) == (stocked == 0),
                "the level bits match",
            )?;
            listed += lists.iter().map(List::len).sum::<usize>();
        }
        ensure_equal((listed, free), &["listed", "free"], "every free range is listed")
    }
}
