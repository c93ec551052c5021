//! What a stretch of frames is, in one word.

use crate::{Order, Usage};

/// The state of an *extent*: up to 1024 frames that were allocated together, or one free block.
/// Only the first frame carries it; the rest are [`Tag::INTERIOR`]. Usage and length share a word,
/// so one comparison tells whether a buddy can merge, and one exchange whether a free is legitimate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Tag(pub(super) u16);

bitflags::bitflags! {
    /// A longer allocation is a chain of extents. Each says which neighbours belong with it.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub(crate) struct Joins: u16 {
        const PREVIOUS = 1 << 0;
        const NEXT = 1 << 1;
    }
}

impl Tag {
    pub(crate) const INTERIOR: Self = Self(0);
    /// Set if the extent has any [`Joins`], so that it fails the test for an ordinary one.
    pub(super) const JOINED: u16 = 1 << 4;
    const FRAMES_SHIFT: u32 = 5;

    #[inline]
    pub(crate) const fn new(usage: Usage, frames: usize) -> Self {
        Self((frames as u16) << Self::FRAMES_SHIFT | usage as u16)
    }

    #[inline]
    pub(crate) const fn free(order: Order) -> Self {
        Self::new(Usage::Free, order.frames())
    }

    /// The extent's length; zero inside one.
    #[inline]
    pub(crate) const fn frames(self) -> usize {
        (self.0 >> Self::FRAMES_SHIFT) as usize
    }

    #[inline]
    pub(crate) fn usage(self) -> Option<Usage> {
        let usage = Usage::ALL.get(usize::from(self.0 % Self::JOINED));
        usage.copied().filter(|_| self != Self::INTERIOR)
    }

    /// The order of the free block that starts here, if one does.
    pub(crate) fn free_order(self) -> Option<Order> {
        Order::holding(self.frames()).filter(|&order| self == Self::free(order))
    }
}
