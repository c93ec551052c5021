//! How a request may be served.

use crate::{Mobility, Zone};

bitflags::bitflags! {
    /// Options for one allocation: Linux's `GFP_*`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Default)]
    pub struct AllocFlags: u32 {
        /// Fill the memory with zeros.
        const ZERO = 1 << 0;
        /// Never wait, and use the reserve under the min watermark if need be. For interrupt
        /// handlers and holders of spin locks.
        const ATOMIC = 1 << 1;
        /// Fail at once and quietly rather than reclaim. For callers with a second plan.
        const NO_RETRY = 1 << 2;
        /// Only memory in [`Zone::Dma`].
        const DMA = 1 << 3;
        /// Only memory in [`Zone::Dma32`] or below.
        const DMA32 = 1 << 4;
        /// Group the pages with others of [`Mobility::Movable`].
        const MOVABLE = 1 << 5;
        /// Group the pages with others of [`Mobility::Reclaimable`].
        const RECLAIMABLE = 1 << 6;
        /// Account the pages as [`Usage::PageTable`](crate::Usage::PageTable).
        const PAGE_TABLE = 1 << 7;
        /// Act as [`ATOMIC`](Self::ATOMIC) if the caller turns out to be unable to wait. For code
        /// that cannot know its context, such as the global allocator.
        const ANY_CONTEXT = 1 << 8;
        /// Reclaim if need be, but not from a [file system](crate::page::Shrinker::is_file_system).
        /// For a file system's own requests, made under locks that its shrinker takes.
        const NO_FS = 1 << 9;
    }
}

impl AllocFlags {
    /// The ordinary request: any zone, unmovable, reclaiming if the caller can wait. It is safe
    /// with interrupts off too, where it simply fails sooner.
    pub const KERNEL: Self = Self::empty();

    pub(crate) const ZONES: Self = Self::DMA.union(Self::DMA32);

    /// The flags that describe the caller, which pass on to whatever is allocated on its behalf.
    #[inline]
    pub(crate) fn context(self) -> Self {
        self & (Self::ATOMIC | Self::NO_RETRY | Self::ANY_CONTEXT | Self::NO_FS)
    }

    #[inline]
    pub(crate) fn highest_zone(self) -> Zone {
        if self.contains(Self::DMA) {
            Zone::Dma
        } else if self.contains(Self::DMA32) {
            Zone::Dma32
        } else {
            Zone::Normal
        }
    }

    #[inline]
    pub(crate) fn mobility(self) -> Mobility {
        if self.contains(Self::MOVABLE) {
            Mobility::Movable
        } else if self.contains(Self::RECLAIMABLE) {
            Mobility::Reclaimable
        } else {
            Mobility::Unmovable
        }
    }
}
