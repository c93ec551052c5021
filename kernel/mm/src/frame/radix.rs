//! A radix tree of pointers, for a few keys from a huge range. Nodes are only ever added, so it needs no lock.

use core::ops::Range;
use core::ptr;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

use super::{Bump, Run};

const BITS: u32 = 6;
const FANOUT: usize = 1 << BITS;

/// At the lowest level a slot points at a run, and above that at a [`Node`].
type Slot = AtomicPtr<Run>;
type Node = [Slot; FANOUT];

/// A tree for keys of up to `LEVELS * BITS` bits.
pub(super) struct RadixTree<const LEVELS: u32>(Slot);

impl<const LEVELS: u32> RadixTree<LEVELS> {
    pub(super) const fn new() -> Self {
        Self(Slot::new(ptr::null_mut()))
    }

    /// The slot for `key`, if the nodes on the way to it exist.
    pub(super) fn get(&self, key: usize) -> Option<&Slot> {
        Self::descend(&self.0, LEVELS, key).filter(|_| key >> (LEVELS * BITS) == 0)
    }

    /// Goes down `levels` from `slot`, by the low digits of `key`.
    fn descend(mut slot: &Slot, levels: u32, key: usize) -> Option<&Slot> {
        for level in (0..levels).rev() {
            // SAFETY: nodes are never freed.
            let node = unsafe { slot.load(Acquire).cast::<Node>().as_ref() }?;
            slot = &node[(key >> (level * BITS)) % FANOUT];
        }
        Some(slot)
    }

    /// The nodes that `keys` need, top first, each as its depth and the digits that lead to it.
    fn nodes(keys: Range<usize>) -> impl Iterator<Item = (u32, usize)> {
        (0..LEVELS).filter(move |_| keys.start < keys.end).flat_map(move |depth| {
            let shift = (LEVELS - depth) * BITS;
            (keys.start >> shift..=(keys.end - 1) >> shift).map(move |path| (depth, path))
        })
    }

    fn is_missing(&self, (depth, path): (u32, usize)) -> bool {
        Self::descend(&self.0, depth, path).is_none_or(|slot| slot.load(Acquire).is_null())
    }

    /// The most memory that [`prepare`](Self::prepare) needs for `keys`.
    pub(super) fn bytes_for(&self, keys: Range<usize>) -> usize {
        let missing = Self::nodes(keys).filter(|&node| self.is_missing(node)).count();
        missing * size_of::<Node>() + align_of::<Node>()
    }

    /// Makes sure that each of `keys` has a slot.
    pub(super) fn prepare(&self, keys: Range<usize>, memory: &mut Bump) -> Option<()> {
        for (depth, path) in Self::nodes(keys).filter(|&node| self.is_missing(node)) {
            let node = memory.array::<Node>(1)?;
            // SAFETY: the memory is new, and zeros are null pointers.
            unsafe { node.write_bytes(0, 1) };
            // If another CPU has just put a node there, this one is wasted.
            let slot = Self::descend(&self.0, depth, path)?;
            _ = slot.compare_exchange(ptr::null_mut(), node.as_ptr().cast(), AcqRel, Acquire);
        }
        Some(())
    }
}
