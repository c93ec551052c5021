//! Checking a range allocator, all at once or a range at a time.

use super::{RangeAllocator, Span};
use crate::AuditError;
use crate::base::error::ensure;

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
    pub(in crate::ext::vmem) unsafe fn audit_from(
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
        self.free.audit_node(node, node.len.get())
    }

    /// Checks the bitmaps, and that the lists have the `free` ranges that were found.
    pub(in crate::ext::vmem) fn audit_lists(&self, free: usize) -> Result<(), AuditError> {
        self.free.audit(free)
    }
}
