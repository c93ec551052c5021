//! Extents, and allocations that are chains of them.
//!
//! An *extent* is up to 1024 frames that were allocated together. The [`Tag`] of its first frame gives its
//! usage and length. The limit bounds the work that is done under a zone's lock. A longer allocation is a
//! *chain* of adjacent extents, whose [`Joins`] say which neighbours belong to it:
//!
//! ```text
//! frame   0             1024                     2048          2100
//!         | Pages, 1024 | Pages, 1024            | Pages, 52   |       one allocation of 2100 frames
//!         | NEXT        | PREVIOUS and NEXT      | PREVIOUS    |
//! ```
//!
//! An extent changes its length only under its zone's lock.

use super::{FrameRef, FrameTable, Joins, Tag};
use crate::{Frame, Order, Usage};

impl FrameTable {
    /// The first frame of the extent or free block that holds `frame`, and its usage and length.
    pub(crate) fn extent_holding(&self, frame: Frame) -> Option<(FrameRef, Tag)> {
        let mut first = self.lookup(frame)?;
        let free_block = (first.tag() == Tag::INTERIOR).then(|| first.free_block()).flatten();
        if let Some((block, order)) = free_block {
            return Some((block, Tag::new(Usage::Free, order.frames())));
        }
        while first.tag() == Tag::INTERIOR && frame - first.frame < Order::MAX.frames() {
            first = self.lookup(Frame::new(first.frame.number().wrapping_sub(1)))?;
        }
        Some((first, first.tag())).filter(|(_, tag)| frame - first.frame < tag.frames())
    }

    /// The extents from `first` to the end of its chain. Each may be freed as soon as it has been yielded.
    pub(crate) fn chain(&self, first: FrameRef) -> impl Iterator<Item = FrameRef> {
        core::iter::successors(Some(first), |extent| {
            extent.joins().contains(Joins::NEXT).then(|| self.lookup(extent.end()))?
        })
    }

    /// Ends an allocation just before `at`, which is inside `extent` or is its end. Returns the first
    /// extent of the rest, which becomes an allocation of its own, or `None` if nothing follows.
    ///
    /// # Safety
    ///
    /// `extent` is allocated, the caller may cut it, and its zone is locked.
    pub(crate) unsafe fn cut(&self, extent: FrameRef, at: Frame) -> Option<FrameRef> {
        let (tag, joins, kept) = (extent.tag(), extent.joins(), at - extent.frame);
        let (usage, rest) = (tag.usage()?, self.lookup(at)?);
        if kept < tag.frames() {
            rest.set_joined_tag(Tag::new(usage, tag.frames() - kept), joins - Joins::PREVIOUS);
        } else if joins.contains(Joins::NEXT) {
            rest.set_joined_tag(rest.tag(), rest.joins() - Joins::PREVIOUS);
        } else {
            return None;
        }
        extent.set_joined_tag(Tag::new(usage, kept), joins - Joins::NEXT);
        Some(rest)
    }

    /// Makes the frames from `start` to the end of their extent, or to `end` if that comes first, an
    /// allocation of their own.
    ///
    /// # Safety
    ///
    /// Those frames are allocated and belong to the caller, and their zone is locked.
    pub(crate) unsafe fn cut_out(&self, start: Frame, end: Frame) -> Option<FrameRef> {
        let first = self.lookup(start)?;
        if first.tag() == Tag::INTERIOR || first.joins().contains(Joins::PREVIOUS) {
            let (previous, _) = self.extent_holding(Frame::new(start.number() - 1))?;
            // SAFETY: by the contract.
            unsafe { self.cut(previous, start) };
        }
        // SAFETY: by the contract.
        unsafe { self.cut(first, end.min(first.end())) };
        Some(first)
    }
}

impl FrameRef {
    /// The frame after the extent that starts here.
    #[inline]
    pub(crate) fn end(self) -> Frame {
        self.frame + self.tag().frames()
    }

    /// Appends the allocation that starts at `next` to the one whose last extent is this.
    ///
    /// # Safety
    ///
    /// Both belong to the caller, are adjacent, and have the same usage and zone. The zone is locked.
    pub(crate) unsafe fn join(self, next: Self) {
        let frames = self.tag().frames() + next.tag().frames();
        match self.tag().usage() {
            Some(usage) if frames <= Order::MAX.frames() => {
                self.set_joined_tag(Tag::new(usage, frames), self.joins() | next.joins());
                next.set_tag(Tag::INTERIOR);
            }
            _ => {
                self.set_joined_tag(self.tag(), self.joins() | Joins::NEXT);
                next.set_joined_tag(next.tag(), next.joins() | Joins::PREVIOUS);
            }
        }
    }
}
