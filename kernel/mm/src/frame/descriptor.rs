//! What is known about one frame.

use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU16, AtomicUsize};

use crate::base::list::{Linked, Links};
use crate::{Order, Usage};

/// The state of an *extent*: frames that were allocated together, or one free block. Only the
/// first frame carries it; the rest are [`Tag::INTERIOR`]. Usage and length share a word, so one
/// comparison tells whether a buddy can merge, and one exchange whether a free is legitimate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Tag(u16);

impl Tag {
    pub(crate) const INTERIOR: Self = Self(0);
    const USAGE_BITS: u32 = 4;

    #[inline]
    pub(crate) const fn new(usage: Usage, frames: usize) -> Self {
        Self((frames as u16) << Self::USAGE_BITS | usage as u16)
    }

    #[inline]
    pub(crate) const fn free(order: Order) -> Self {
        Self::new(Usage::Free, order.frames())
    }

    /// The extent's length; zero inside one.
    #[inline]
    pub(crate) const fn frames(self) -> usize {
        (self.0 >> Self::USAGE_BITS) as usize
    }

    #[inline]
    pub(crate) fn usage(self) -> Option<Usage> {
        let usage = Usage::ALL.get(usize::from(self.0) % (1 << Self::USAGE_BITS));
        usage.copied().filter(|_| self != Self::INTERIOR)
    }

    /// The order of the free block that starts here, if one does.
    pub(crate) fn free_order(self) -> Option<Order> {
        Order::holding(self.frames()).filter(|&order| self == Self::free(order))
    }
}

/// What kind of thing an [`Owner`] points at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OwnerKind {
    /// The record of a vmalloc area.
    Area = 0,
    /// A pool of slabs that is never destroyed. It has a bit to itself, so one test finds it.
    PermanentPool = 1,
    /// Any other pool of slabs.
    Pool = 2,
}

/// A pointer from a frame to whatever manages it. The kind is kept in the pointer's low bits, so
/// that one load gives both, even while the frame is changing hands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Owner(usize);

impl Owner {
    pub(crate) const NOBODY: Self = Self(0);
    const KIND_BITS: usize = 3;

    /// `target` is in the direct map, like all the allocators' data.
    #[inline]
    pub(crate) fn new<T>(kind: OwnerKind, target: *const T) -> Self {
        const { assert!(align_of::<T>() > Self::KIND_BITS) };
        Self(target.addr() | kind as usize)
    }

    /// The pointer, if it is of `kind`.
    #[inline]
    pub(crate) fn get<T>(self, kind: OwnerKind) -> Option<NonNull<T>> {
        let matches = match kind {
            OwnerKind::Area => self != Self::NOBODY && self.0 & Self::KIND_BITS == 0,
            _ => self.0 & kind as usize != 0,
        };
        let target = ptr::with_exposed_provenance_mut(self.0.wrapping_sub(kind as usize));
        // SAFETY: `new` was given the address of a value.
        matches.then(|| unsafe { NonNull::new_unchecked(target) })
    }
}

/// Linux's `struct page`, in half the space. The fields belong to whoever holds the frame; they
/// are atomic only so that others may look.
#[repr(C, align(32))]
pub(crate) struct Descriptor {
    /// A free list, a CPU's list or a list of slabs.
    links: Links<Self>,
    /// An [`Owner`].
    owner: AtomicUsize,
    tag: AtomicU16,
    /// The run that this descriptor is in, which leads back to the frame's number.
    pub(super) run: u16,
    /// In a slab, where its free list starts.
    pub(crate) free_list: AtomicU16,
    /// In a slab, how many objects are out. In a free frame, the mark that it is poisoned.
    pub(crate) in_use: AtomicU16,
}

const _: () = assert!(size_of::<Descriptor>() == 32);

impl Descriptor {
    pub(super) const fn new(run: u16) -> Self {
        Self {
            links: Links::new(),
            owner: AtomicUsize::new(Owner::NOBODY.0),
            tag: AtomicU16::new(Tag::INTERIOR.0),
            run,
            free_list: AtomicU16::new(0),
            in_use: AtomicU16::new(0),
        }
    }

    #[inline]
    pub(crate) fn tag(&self) -> Tag {
        Tag(self.tag.load(Relaxed))
    }

    #[inline]
    pub(crate) fn set_tag(&self, tag: Tag) {
        self.tag.store(tag.0, Relaxed);
    }

    /// Changes the tag only if it is `old`, so that of two racing frees exactly one wins.
    #[inline]
    pub(crate) fn replace_tag(&self, old: Tag, new: Tag) -> bool {
        self.tag.compare_exchange(old.0, new.0, Relaxed, Relaxed).is_ok()
    }

    #[inline(always)]
    pub(crate) fn owner(&self) -> Owner {
        Owner(self.owner.load(Relaxed))
    }

    #[inline]
    pub(crate) fn set_owner(&self, owner: Owner) {
        self.owner.store(owner.0, Relaxed);
    }
}

impl Linked for Descriptor {
    #[inline]
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}
