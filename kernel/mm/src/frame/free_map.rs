//! Which blocks of a pageblock are free: one bit for each block of each order.
//!
//! The textbook buddy marks a free block in its descriptor and links the descriptors together. A
//! free then touches its buddy's descriptor and that one's two neighbours on the list, and over a
//! few gigabytes each is a cache miss. These bits hold the same information in a fortieth of the space, so they
//! stay in the processor's cache.

use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::base::list::{Linked, Links};
use crate::{Frame, Order};

const WORD_BITS: usize = usize::BITS as usize;

/// The index of the first word of each order, followed by the total number of words.
const STARTS: [u8; Order::COUNT + 1] = {
    let (mut starts, mut order) = ([0; Order::COUNT + 1], 0);
    while order < Order::COUNT {
        let words = Order::PAGEBLOCK.frames().div_ceil(WORD_BITS << order);
        starts[order + 1] = starts[order] + words as u8;
        order += 1;
    }
    starts
};

/// The free blocks that start in one run's part of one pageblock. They change only under the zone's
/// lock, and are atomic so that a search can read them without it.
#[repr(C, align(64))]
pub(crate) struct FreeMap {
    words: [AtomicUsize; STARTS[Order::COUNT] as usize],
    pageblock: Frame,
    entries: [Entry; Order::COUNT],
}

/// A map's link in the list of maps that have a free block of some order.
pub(crate) struct Entry(Links<Self>);

impl Linked for Entry {
    #[inline]
    fn links(&self) -> &Links<Self> {
        &self.0
    }
}

impl FreeMap {
    pub(super) const fn new(pageblock: Frame) -> Self {
        Self {
            words: [const { AtomicUsize::new(0) }; STARTS[Order::COUNT] as usize],
            pageblock,
            entries: [const { Entry(Links::new()) }; Order::COUNT],
        }
    }

    #[inline]
    pub(crate) fn entry(&'static self, order: Order) -> NonNull<Entry> {
        // It is derived from a pointer to the whole map, so that `of` may step back to the map.
        let map = NonNull::from(self).cast::<Entry>();
        // SAFETY: there is an entry for each order.
        unsafe { map.byte_add(core::mem::offset_of!(Self, entries)).add(order.index()) }
    }

    /// The map that contains `entry`.
    ///
    /// # Safety
    ///
    /// `entry` is some map's [`entry`](Self::entry) for `order`.
    #[inline]
    pub(crate) unsafe fn of(entry: NonNull<Entry>, order: Order) -> &'static Self {
        let offset = core::mem::offset_of!(Self, entries);
        // SAFETY: by the contract, and maps are never freed.
        unsafe { entry.sub(order.index()).byte_sub(offset).cast().as_ref() }
    }

    #[inline]
    fn words(&self, order: Order) -> &[AtomicUsize] {
        let (start, end) = (STARTS[order.index()], STARTS[order.index() + 1]);
        // SAFETY: the starts rise, and the last is the array's length.
        unsafe { self.words.get_unchecked(usize::from(start)..usize::from(end)) }
    }

    /// The word and the bit for the block of `order` at `frame`.
    #[inline]
    fn word_and_bit(&self, frame: Frame, order: Order) -> (&AtomicUsize, usize) {
        let block = (frame.number() % Order::PAGEBLOCK.frames()) >> order.index();
        // SAFETY: each order has a bit for every one of its blocks.
        (unsafe { self.words(order).get_unchecked(block / WORD_BITS) }, 1 << (block % WORD_BITS))
    }

    #[inline]
    pub(super) fn contains(&self, frame: Frame, order: Order) -> bool {
        let (word, bit) = self.word_and_bit(frame, order);
        word.load(Relaxed) & bit != 0
    }

    /// Marks a block free, and says whether it is the only one of its order here.
    #[inline]
    pub(crate) fn insert(&self, frame: Frame, order: Order) -> bool {
        let (word, bit) = self.word_and_bit(frame, order);
        let before = word.load(Relaxed);
        let is_first = before == 0 && self.other_words_are_zero(order);
        word.store(before | bit, Relaxed);
        is_first
    }

    /// Unmarks a block, and says whether it was the last of its order here.
    #[inline]
    pub(crate) fn remove(&self, frame: Frame, order: Order) -> bool {
        let (word, bit) = self.word_and_bit(frame, order);
        let after = word.load(Relaxed) & !bit;
        word.store(after, Relaxed);
        after == 0 && self.other_words_are_zero(order)
    }

    /// Whether `order` has no free block, given that one of its words has none.
    #[inline]
    fn other_words_are_zero(&self, order: Order) -> bool {
        WORD_BITS << order.index() >= Order::PAGEBLOCK.frames()
            || self.words(order).iter().all(|word| word.load(Relaxed) == 0)
    }

    /// Prefetches the words that the buddy reads first when it frees a block of `frames`.
    #[inline]
    pub(crate) fn prefetch(&self, frames: usize) {
        let start = STARTS[(frames.trailing_zeros() as usize).min(Order::COUNT - 1)];
        crate::base::prefetch(self.words.as_ptr().wrapping_add(start.into()).cast_mut());
    }

    /// The number of free blocks of `order`.
    pub(crate) fn count(&self, order: Order) -> usize {
        self.words(order).iter().map(|word| word.load(Relaxed).count_ones() as usize).sum()
    }

    /// The lowest free block of `order`.
    #[inline]
    pub(crate) fn lowest(&self, order: Order) -> Option<Frame> {
        let mut words = self.words(order).iter().map(|word| word.load(Relaxed)).enumerate();
        let (index, word) = words.find(|&(_, word)| word != 0)?;
        let block = index * WORD_BITS + word.trailing_zeros() as usize;
        Some(self.pageblock + (block << order.index()))
    }
}
