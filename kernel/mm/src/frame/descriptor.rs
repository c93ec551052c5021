//! The descriptor of one frame.

use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Relaxed, Release};
use core::sync::atomic::{AtomicU16, AtomicUsize};

use crate::Usage;
use crate::base::list::{Linked, Links};

/// The usage and length of an [extent](super::extent), which its first frame carries. Its other frames are
/// [`Tag::INTERIOR`], and so are the buddy's free frames. Usage and length share one word, so that a single
/// compare-and-exchange both checks a free and claims the extent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Tag(u16);

bitflags::bitflags! {
    /// Which neighbours of an extent belong to the same allocation.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub(crate) struct Joins: u16 {
        const PREVIOUS = 1 << 0;
        const NEXT = 1 << 1;
    }
}

impl Tag {
    pub(crate) const INTERIOR: Self = Self(0);
    /// Set if the extent has any [`Joins`], so that its tag differs from that of an allocation on its own.
    const JOINED: u16 = 1 << 4;
    const FRAMES_SHIFT: u32 = 5;

    #[inline]
    pub(crate) const fn new(usage: Usage, frames: usize) -> Self {
        Self((frames as u16) << Self::FRAMES_SHIFT | usage as u16)
    }

    /// The extent's length, or zero for an interior frame.
    #[inline]
    pub(crate) const fn frames(self) -> usize {
        (self.0 >> Self::FRAMES_SHIFT) as usize
    }

    /// The extent's usage, or `None` for an interior frame.
    #[inline]
    pub(crate) fn usage(self) -> Option<Usage> {
        let usage = Usage::ALL.get(usize::from(self.0 % Self::JOINED));
        usage.copied().filter(|_| self != Self::INTERIOR)
    }
}

/// What kind of thing an [`Owner`] points at. Each kind has its own bit, so one test recognises it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OwnerKind {
    /// A pool of slabs that is never destroyed.
    PermanentPool = 1,
    /// Any other pool of slabs.
    Pool = 2,
    /// The heap's medium blocks.
    Medium = 4,
}

/// A pointer from a frame to whatever manages it. The kind is kept in the pointer's low bits, so
/// that one load gives both, even while the frame is being freed or reused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Owner(usize);

impl Owner {
    pub(crate) const NOBODY: Self = Self(0);
    const KIND_BITS: usize = 7;

    /// `target` is in the direct map, like all the allocators' data.
    #[inline]
    pub(crate) fn new<T>(kind: OwnerKind, target: *const T) -> Self {
        const { assert!(align_of::<T>() > Self::KIND_BITS) };
        Self(target.addr() | kind as usize)
    }

    /// An owner may be a number up to this instead of a pointer. It then has none of the kinds.
    #[cfg(feature = "compaction")]
    pub(crate) const MAX_NUMBER: usize = usize::MAX / (Self::KIND_BITS + 1);

    #[cfg(feature = "compaction")]
    pub(crate) fn from_number(number: usize) -> Self {
        Self(number * (Self::KIND_BITS + 1))
    }

    pub(crate) fn number(self) -> Option<usize> {
        (self.0 & Self::KIND_BITS == 0).then_some(self.0 / (Self::KIND_BITS + 1))
    }

    /// The pointer, if it is of `kind`.
    #[inline]
    pub(crate) fn get<T>(self, kind: OwnerKind) -> Option<NonNull<T>> {
        let matches = self.0 & kind as usize != 0;
        let target = ptr::with_exposed_provenance_mut(self.0.wrapping_sub(kind as usize));
        // SAFETY: `new` was given the address of a value.
        matches.then(|| unsafe { NonNull::new_unchecked(target) })
    }
}

/// Linux's `struct page`, in half the space. The fields belong to whoever holds the frame; they
/// are atomic only so that others may read them. What they mean depends on the frame's use:
///
/// | | free | in a slab | other memory |
/// |---|---|---|---|
/// | `links` | a CPU's list | a list of slabs | if shared, the owner's word and the count |
/// | `owner` | | the pool | the medium-block allocator, or a movable frame's label |
/// | `free_list` | | the first free object | its [`Joins`] |
/// | `in_use` | the mark that it is poisoned | the number of allocated objects | |
///
/// The zone, node and mobility are the same for many frames, so they are kept in the run.
#[repr(C, align(32))]
pub(crate) struct Descriptor {
    links: Links<Self>,
    owner: AtomicUsize,
    tag: AtomicU16,
    /// The number of the run that this descriptor is in, which leads back to the frame's number.
    pub(super) run_number: u16,
    pub(crate) free_list: AtomicU16,
    pub(crate) in_use: AtomicU16,
}

const _: () = assert!(size_of::<Descriptor>() == 32);

impl Descriptor {
    pub(super) const fn new(run_number: u16) -> Self {
        Self {
            links: Links::new(),
            owner: AtomicUsize::new(Owner::NOBODY.0),
            tag: AtomicU16::new(Tag::INTERIOR.0),
            run_number,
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

    /// Changes the tag only if it is `old`, so that of two concurrent frees exactly one succeeds.
    #[inline]
    pub(crate) fn replace_tag(&self, old: Tag, new: Tag) -> bool {
        self.tag.compare_exchange(old.0, new.0, Relaxed, Relaxed).is_ok()
    }

    /// Which neighbours the extent that starts here is joined to.
    pub(crate) fn joins(&self) -> Joins {
        let is_joined = self.tag().0 & Tag::JOINED != 0;
        Joins::from_bits_truncate(if is_joined { self.free_list.load(Relaxed) } else { 0 })
    }

    /// [`set_tag`](Self::set_tag) for an extent that may be part of a chain.
    pub(crate) fn set_joined_tag(&self, tag: Tag, joins: Joins) {
        self.free_list.store(joins.bits(), Relaxed);
        self.set_tag(Tag(tag.0 & !Tag::JOINED | if joins.is_empty() { 0 } else { Tag::JOINED }));
    }

    /// The links of a frame that is on no list, as two words for its holder.
    ///
    /// # Safety
    ///
    /// The frame is allocated, and is no slab, for as long as they are used.
    pub(crate) unsafe fn spare_words(&self) -> &[AtomicUsize; 2] {
        // SAFETY: the links are two cells of a pointer each, and by the contract no list uses them.
        unsafe { &*ptr::from_ref(&self.links).cast() }
    }

    #[inline]
    pub(crate) fn owner(&self) -> Owner {
        Owner(self.owner.load(Relaxed))
    }

    #[inline]
    pub(crate) fn set_owner(&self, owner: Owner) {
        // Whoever follows the pointer with `Acquire` ordering must see what it points at.
        self.owner.store(owner.0, Release);
    }
}

impl Linked for Descriptor {
    #[inline]
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}
