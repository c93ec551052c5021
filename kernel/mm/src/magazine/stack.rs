//! A magazine, a list of magazines, and the pools that magazines are allocated from.

use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::slice;

use crate::base::list::{Linked, Links};
use crate::base::marked::MarkedList;
use crate::page::PageAllocator;
use crate::slab::Pool;
use crate::{AllocError, AllocFlags, CACHE_LINE_BYTES, Name, Platform};

/// Magazines are 1, 2, 4, 8 or 16 cache lines long.
const SIZES: usize = 5;

/// The start of a magazine, which its rounds follow. It has no padding, because the fast path reads
/// its last word.
#[repr(C)]
pub(crate) struct Header {
    links: Links<Self>,
    len: u32,
    capacity: u32,
}

impl Linked for Header {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

/// The rounds that fit in a magazine of 2<sup>`size`</sup> cache lines.
const fn capacity_of(size: usize) -> usize {
    ((CACHE_LINE_BYTES << size) - size_of::<Header>()) / size_of::<NonNull<u8>>()
}

/// An owned stack of free objects. It has no `Drop`: [`MagazinePools::free`] frees it.
///
/// # Invariants
///
/// The header is followed by room for `capacity` rounds, of which the first `len` are set.
pub(crate) struct Magazine(NonNull<Header>);

// SAFETY: it owns its memory, and any CPU may use a free object.
unsafe impl Send for Magazine {}

/// The objects in `magazine`. A CPU that has no magazine has no objects.
#[inline]
pub(crate) fn rounds_of(magazine: &Option<Magazine>) -> &[NonNull<u8>] {
    magazine.as_ref().map_or(&[], Magazine::rounds)
}

impl Magazine {
    /// The capacity of the smallest magazine.
    pub(super) const MIN_ROUNDS: usize = capacity_of(0);
    /// The capacity of the largest magazine.
    pub(crate) const MAX_ROUNDS: usize = capacity_of(SIZES - 1);

    /// The capacity of the next larger size of magazine, or of the largest.
    pub(super) fn capacity_above(rounds: usize) -> usize {
        (0..SIZES).map(capacity_of).find(|&capacity| capacity > rounds).unwrap_or(Self::MAX_ROUNDS)
    }

    /// The capacity of the next smaller size of magazine, or zero.
    pub(super) fn capacity_below(rounds: usize) -> usize {
        (0..SIZES).map(capacity_of).rfind(|&capacity| capacity < rounds).unwrap_or(0)
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the magazine owns its header.
        unsafe { self.0.as_ref() }
    }

    /// The address of the first round.
    #[inline]
    pub(super) fn base(&self) -> NonNull<NonNull<u8>> {
        // SAFETY: the rounds follow the header, in the same allocation.
        unsafe { self.0.add(1).cast() }
    }

    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.header().capacity as usize
    }

    #[inline]
    pub(crate) fn has_room(&self) -> bool {
        self.header().len < self.header().capacity
    }

    /// The objects in the magazine. The last is the top of the stack.
    #[inline]
    pub(crate) fn rounds(&self) -> &[NonNull<u8>] {
        // SAFETY: by the invariant.
        unsafe { slice::from_raw_parts(self.base().as_ptr(), self.header().len as usize) }
    }

    /// # Safety
    ///
    /// The first `len` rounds are set.
    #[inline]
    pub(super) unsafe fn set_len(&mut self, len: usize) {
        debug_assert!(len <= self.capacity());
        // SAFETY: the magazine owns its header.
        unsafe { self.0.as_mut().len = len as u32 };
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<NonNull<u8>> {
        let (&object, rest) = self.rounds().split_last()?;
        let len = rest.len();
        // SAFETY: those rounds were set before.
        unsafe { self.set_len(len) };
        Some(object)
    }

    #[inline]
    pub(crate) fn push(&mut self, object: NonNull<u8>) {
        assert!(self.has_room());
        let len = self.rounds().len();
        // SAFETY: there is room, and the write sets the new round.
        unsafe {
            self.base().add(len).write(object);
            self.set_len(len + 1);
        }
    }

    /// Puts up to `rounds` objects into this empty magazine, and returns how many.
    ///
    /// The first that is written ends up on top. A new slab's objects are then handed out in ascending
    /// order, which makes Python and Perl about 4% quicker.
    ///
    /// # Safety
    ///
    /// `write` returns how many elements at the start of its argument it has written.
    #[inline]
    pub(crate) unsafe fn fill(
        &mut self,
        rounds: usize,
        write: impl FnOnce(&mut [MaybeUninit<NonNull<u8>>]) -> usize,
    ) -> usize {
        let (base, rounds) = (self.base().cast().as_ptr(), rounds.min(self.capacity()));
        // SAFETY: there is room for `capacity` rounds, and by the contract `filled` of them are set.
        unsafe {
            let filled = write(slice::from_raw_parts_mut(base, rounds));
            slice::from_raw_parts_mut(base, filled).reverse();
            self.set_len(filled);
            filled
        }
    }
}

/// A list that owns its magazines.
#[derive(Default)]
pub(crate) struct MagazineList(pub(crate) MarkedList<Header>);

impl MagazineList {
    #[inline]
    pub(crate) fn push(&mut self, magazine: Magazine) {
        // SAFETY: an owned magazine is on no list, and this list now owns it.
        unsafe { self.0.push(magazine.0) }
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Magazine> {
        self.0.pop().map(Magazine)
    }

    /// Calls `visit` with the magazine that starts at `header`.
    ///
    /// # Safety
    ///
    /// That magazine is on a list whose lock the caller holds.
    pub(crate) unsafe fn visit<R>(
        header: NonNull<Header>,
        visit: impl FnOnce(&Magazine) -> R,
    ) -> R {
        visit(&Magazine(header))
    }
}

/// The memory for magazines. It is plain slabs with no magazine layer above them, so allocating a
/// magazine never needs another one.
pub(crate) struct MagazinePools<P: Platform>([Pool<P>; SIZES]);

impl<P: Platform> MagazinePools<P> {
    pub(crate) fn new(pages: &'static PageAllocator<P>) -> Result<&'static Self, AllocError> {
        // The pools are written in place, one by one, because the boot stack may be small.
        let place = pages.permanent::<Self>()?.as_mut_ptr();
        for size in 0..SIZES {
            let name = Name::numbered("magazine-", capacity_of(size));
            let pool = Pool::internal(pages, name, CACHE_LINE_BYTES << size, CACHE_LINE_BYTES)?;
            // SAFETY: the memory is new.
            unsafe { (&raw mut (*place).0[size]).write(pool) };
        }
        // SAFETY: every pool has been written, and the memory is never freed.
        Ok(unsafe { &*place })
    }

    pub(crate) fn pools(&self) -> &[Pool<P>] {
        &self.0
    }

    fn pool_for(&self, capacity: usize) -> &Pool<P> {
        &self.0[(0..SIZES - 1).take_while(|&size| capacity_of(size) < capacity).count()]
    }

    /// Allocates an empty magazine near this CPU. It does not reclaim, because a cache still works
    /// without magazines.
    pub(super) fn alloc(&self, capacity: usize) -> Option<Magazine> {
        let header = self.pool_for(capacity).alloc(AllocFlags::NO_RETRY).ok()?.cast();
        // SAFETY: the object is new, and has room for a header and `capacity` rounds.
        unsafe { header.write(Header { links: Links::new(), len: 0, capacity: capacity as u32 }) };
        Some(Magazine(header))
    }

    pub(super) fn free(&self, magazine: Magazine) {
        debug_assert!(magazine.rounds().is_empty());
        // SAFETY: it came from that pool, and is consumed.
        unsafe { self.pool_for(magazine.capacity()).free(magazine.0.cast()) }
    }
}
