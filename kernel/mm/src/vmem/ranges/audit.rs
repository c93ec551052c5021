//! Checking a range allocator, all at once or a range at a time.

use super::{LEVELS, RangeAllocator, STEPS, Span, class_of};
use crate::AuditError;
use crate::base::error::{ensure, ensure_equal};

impl<T: Copy> RangeAllocator<'_, T> {
    /// Checks the invariants, and returns how many nodes it has, spare ones included.
    pub fn audit(&self) -> Result<usize, AuditError> {
        self.spans().try_for_each(|span| self.audit_span(span))?;
        self.audit_lists(self.spans().filter(|&span| self.is_free(span)).count())?;
        self.spare.audit().map(|()| self.spans().count() + self.spare.len())
    }

    /// Checks `below`, if there is one, and the range above it if that is free. Returns whether it is.
    ///
    /// # Safety
    ///
    /// `below` is allocated from this allocator.
    pub(in crate::vmem) unsafe fn audit_from(
        &self,
        below: Option<Span<T>>,
    ) -> Result<bool, AuditError> {
        let gap = self.next_above(below).filter(|&span| self.is_free(span));
        below.into_iter().chain(gap).try_for_each(|span| self.audit_span(span))?;
        Ok(gap.is_some())
    }

    fn audit_span(&self, span: Span<T>) -> Result<(), AuditError> {
        let (node, below) = (self.node(span), self.node(span).below.get());
        let linked = self.next_above(below).is_some_and(|next| next.0 == span.0);
        ensure(linked && node.len.get() > 0, "ranges are linked both ways, and not empty")?;
        ensure(
            below.is_none_or(|below| self.bounds(below).end <= node.start.get()),
            "ranges ascend",
        )?;
        ensure(
            below.is_none_or(|below| !self.mergeable(below, span)),
            "free neighbours have merged",
        )?;
        if !self.is_free(span) {
            return Ok(());
        }
        let (level, step) = class_of(node.len.get());
        self.free[level][step].audit_node(node)
    }

    /// Checks the bitmaps, and that the lists have the `free` ranges that were found.
    pub(in crate::vmem) fn audit_lists(&self, free: usize) -> Result<(), AuditError> {
        let mut listed = 0;
        for level in 0..LEVELS {
            let lists = &self.free[level];
            let stocked = (0..STEPS).map(|step| u8::from(!lists[step].is_empty()) << step).sum();
            ensure(self.stocked_steps[level] == stocked, "the step bits match the lists")?;
            ensure(
                (self.stocked_levels >> level & 1 == 0) == (stocked == 0),
                "the level bits match",
            )?;
            listed += lists.iter().map(|list| list.len()).sum::<usize>();
        }
        ensure_equal((listed, free), &["listed", "free"], "every free range is listed")
    }
}
