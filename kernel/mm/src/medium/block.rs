//! One block, and how it finds its neighbours.
//!
//! ```text
//! a span   | header : in use | header : free       | header : in use     | end |
//!          '----- size ------'---- below ----------'
//! ```
//!
//! Each header has the size and state of its own block and of the block below. The first of a span
//! has nothing below, and the last is a bare header of size zero, which counts as in use.

use core::ptr::{self, NonNull};

use crate::base::list::{Linked, Links};

/// Sizes are multiples of this, and so are addresses.
pub(super) const HEADER_BYTES: usize = size_of::<Header>();

/// The smallest block, which has room for its links when it is free.
pub(super) const LEAST_BYTES: usize = size_of::<FreeBlock>();

// A block's state is kept in the low bits of its size. With neither bit, it is in use.
pub(super) const FREE: usize = 1;
pub(super) const HEADROOM: usize = 2;
const STATE_BITS: usize = FREE | HEADROOM;

#[repr(C, align(16))]
struct Header {
    size: usize,
    below: usize,
}

#[repr(C)]
pub(super) struct FreeBlock {
    header: Header,
    links: Links<Self>,
}

impl Linked for FreeBlock {
    #[inline]
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

/// # Invariants
///
/// It points at a header in a span, and is used only under the lock of that span's owner.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Block(*mut Header);

impl Block {
    /// # Safety
    ///
    /// The caller upholds the invariants, or writes the header before it is read.
    #[inline]
    pub(super) unsafe fn at(address: usize) -> Self {
        Self(ptr::with_exposed_provenance_mut(address))
    }

    /// The block of a node that is in a shard's index or on its list of headroom.
    #[inline]
    pub(super) fn of(node: NonNull<FreeBlock>) -> Self {
        // INVARIANT: only blocks are listed, and the lists are used only under the lock.
        Self(ptr::with_exposed_provenance_mut(node.addr().get()))
    }

    #[inline]
    pub(super) fn address(self) -> usize {
        self.0.addr()
    }

    #[inline]
    pub(super) fn node(self) -> NonNull<FreeBlock> {
        // SAFETY: no frame is at address zero.
        unsafe { NonNull::new_unchecked(self.0.cast()) }
    }

    /// The first byte for the block's user.
    #[inline]
    pub(super) fn contents(self) -> NonNull<u8> {
        // SAFETY: a block is longer than its header.
        unsafe { self.node().cast::<u8>().add(HEADER_BYTES) }
    }

    /// The block's size in bytes, including its header.
    #[inline]
    pub(super) fn size(self) -> usize {
        // SAFETY: by the invariant.
        unsafe { (*self.0).size & !STATE_BITS }
    }

    #[inline]
    pub(super) fn is_free(self) -> bool {
        // SAFETY: by the invariant.
        unsafe { (*self.0).size & FREE != 0 }
    }

    #[inline]
    pub(super) fn is_headroom(self) -> bool {
        // SAFETY: by the invariant.
        unsafe { (*self.0).size & HEADROOM != 0 }
    }

    #[inline]
    pub(super) fn is_in_use(self) -> bool {
        !self.is_free() && !self.is_headroom()
    }

    #[inline]
    pub(super) fn size_below(self) -> usize {
        // SAFETY: by the invariant.
        unsafe { (*self.0).below & !STATE_BITS }
    }

    #[inline]
    pub(super) fn above(self) -> Self {
        Self(self.0.wrapping_byte_add(self.size()))
    }

    /// The first block above that is not this one's headroom.
    #[inline]
    pub(super) fn beyond_headroom(self) -> Self {
        if self.above().is_headroom() { self.above().above() } else { self.above() }
    }

    /// The first block above that is in use, or the end of the span.
    #[inline]
    pub(super) fn next_in_use(self) -> Self {
        let above = self.beyond_headroom();
        if above.is_free() { above.above() } else { above }
    }

    #[inline]
    pub(super) fn below(self) -> Option<Self> {
        (self.size_below() > 0).then(|| Self(self.0.wrapping_byte_sub(self.size_below())))
    }

    /// The block below, if it is free. This does not read that block's header, which is seldom in
    /// the processor's cache.
    #[inline]
    pub(super) fn free_below(self) -> Option<Self> {
        // SAFETY: by the invariant.
        self.below().filter(|_| unsafe { (*self.0).below } & FREE != 0)
    }

    #[inline]
    pub(super) fn mark_free(self) {
        // SAFETY: by the invariant.
        unsafe { (*self.0).size |= FREE };
    }

    /// Makes this a block in use that reaches up to `above`.
    #[inline]
    pub(super) fn extend_to(self, above: Self) {
        self.extend_as(above, 0);
    }

    /// The same, for a block that is [`FREE`] or [`HEADROOM`].
    #[inline]
    pub(super) fn extend_as(self, above: Self, state: usize) {
        let size = (above.address() - self.address()) | state;
        // SAFETY: by the invariant of each.
        unsafe { ((*self.0).size, (*above.0).below) = (size, size) };
    }

    /// Makes this the first header of its span.
    pub(super) fn begin_span(self) {
        // SAFETY: by the invariant.
        unsafe { (*self.0).below = 0 };
    }

    /// Makes this the last header of its span.
    pub(super) fn end_span(self) {
        // SAFETY: by the invariant.
        unsafe { (*self.0).size = 0 };
    }
}
