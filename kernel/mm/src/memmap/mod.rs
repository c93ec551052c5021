//! From the firmware's memory map to sorted runs of whole, usable frames.
//!
//! Firmware promises little: entries come in any order, overlap, and end in the middle of pages.
//! Three rules make the result the same whatever the order:
//!
//! 1. Usable entries are merged *before* rounding, so a page shared by two of them survives.
//! 2. Any other entry overrides usable ones, down to the byte.
//! 3. Only then is each run rounded inwards to whole frames.
//!
//! ```text
//! usable     [======)[==========)      [====)
//! reserved              [=)
//! frames   |    |    |    |    |    |    |    |
//! runs          [====)    [====)                     only the frames that are wholly usable
//! ```
//!
//! [`Ram`] applies the rules as it reads the entries, and needs no memory. A [`MemoryMap`] stores the
//! result, so that a kernel can inspect it.
//!
//! ```
//! use quarry_mm::Frame;
//! use quarry_mm::memmap::{MemoryMap, Region};
//!
//! let map = MemoryMap::new([
//!     Region::reserved(0x5800..0x5900),
//!     Region::usable(0x2800..0x8000),
//!     Region::usable(0x1800..0x2800),
//! ])?;
//! let runs: Vec<_> = map.runs().collect();
//! assert_eq!(runs, [Frame::new(2)..Frame::new(5), Frame::new(6)..Frame::new(8)]);
//! # Ok::<(), quarry_mm::memmap::MapError>(())
//! ```

mod address_map;
mod ram;

use core::fmt;
use core::ops::Range;

pub(crate) use address_map::AddressMap;
pub(crate) use ram::RunSource;
pub use ram::{Ram, Regions};

use crate::{Frame, PAGE_BYTES};

/// The most entries a map may have. The table has a fixed size because no allocator exists yet.
pub const MAX_REGIONS: usize = 1024;

/// Usable memory ends at or below this address, the limit of x86_64 and of 64-bit Arm.
pub const MAX_ADDRESS: u64 = 1 << 52;

/// One entry of a firmware map.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Region {
    addresses: Range<u64>,
    usable: bool,
}

impl Region {
    /// RAM that the allocators may use.
    pub const fn usable(addresses: Range<u64>) -> Self {
        Self { addresses, usable: true }
    }

    /// Anything else, including any type that the caller does not know.
    pub const fn reserved(addresses: Range<u64>) -> Self {
        Self { addresses, usable: false }
    }

    /// The addresses, unless they are backwards, or usable and too high.
    pub(crate) fn checked(self) -> Result<Range<u64>, MapError> {
        let Range { start, end } = self.addresses;
        let too_high = end > MAX_ADDRESS || usize::try_from(end / PAGE_BYTES as u64).is_err();
        if end < start {
            Err(MapError::Backwards(start))
        } else if self.usable && start < end && too_high {
            Err(MapError::TooHigh(end))
        } else {
            Ok(start..end)
        }
    }
}

/// Why a map cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MapError {
    /// It has more than [`MAX_REGIONS`] entries.
    TooManyRegions,
    /// An entry that starts at this address ends before it.
    Backwards(u64),
    /// A usable entry ends at this address, which is past [`MAX_ADDRESS`].
    TooHigh(u64),
    /// The loader did not map physical memory.
    NotMapped,
}

impl fmt::Display for MapError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooManyRegions => write!(f, "the memory map has more than {MAX_REGIONS} entries"),
            Self::NotMapped => {
                f.write_str("set `mappings.physical_memory` in the bootloader's config")
            }
            Self::Backwards(start) => write!(f, "the region at {start:#x} ends before it starts"),
            Self::TooHigh(end) => {
                write!(f, "usable memory ends at {end:#x}, past the limit of {MAX_ADDRESS:#x}")
            }
        }
    }
}

impl core::error::Error for MapError {}

/// The usable part of physical memory. It takes 16 KiB, which may be too much for a boot stack.
///
/// # Invariants
///
/// `spans[..len]` are sorted and not empty, and neither overlap nor touch.
#[derive(Clone)]
pub struct MemoryMap {
    spans: [(u64, u64); MAX_REGIONS],
    len: usize,
}

impl MemoryMap {
    /// Reads a firmware map. `regions` is walked many times, as by a [`Ram`].
    pub fn new(
        regions: impl IntoIterator<Item = Region, IntoIter: Clone>,
    ) -> Result<Self, MapError> {
        let regions = regions.into_iter();
        let mut map = Self { spans: [(0, 0); MAX_REGIONS], len: 0 };
        // Each span begins where a usable region starts or another ends, so there is room for all.
        Ram::new(|| regions.clone())?.for_each_span(|span| {
            map.spans[map.len] = (span.start, span.end);
            map.len += 1;
        });
        Ok(map)
    }

    /// The runs of whole usable frames, lowest first. No two touch.
    pub fn runs(&self) -> impl DoubleEndedIterator<Item = Range<Frame>> + Clone + '_ {
        self.spans().iter().map(|span| whole_frames(span.0..span.1)).filter(|run| !run.is_empty())
    }

    /// The map as a description of RAM to start an allocator with. It has a PC's zones, and is mapped where
    /// [the platform says](crate::Platform::direct_map).
    pub fn ram(&self) -> Ram<impl Regions + '_> {
        Ram::unchecked(|| self.spans().iter().map(|&(start, end)| Region::usable(start..end)))
    }

    /// How many whole frames are usable.
    pub fn usable_frames(&self) -> usize {
        self.runs().map(|run| run.end - run.start).sum()
    }

    /// The usable bytes that are lost because they do not fill a frame.
    pub fn unaligned_bytes(&self) -> u64 {
        let usable: u64 = self.spans().iter().map(|span| span.1 - span.0).sum();
        usable - self.usable_frames() as u64 * PAGE_BYTES as u64
    }

    fn spans(&self) -> &[(u64, u64)] {
        &self.spans[..self.len]
    }
}

impl fmt::Debug for MemoryMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.runs()).finish()
    }
}

/// The frames that lie wholly within `addresses`.
pub(crate) fn whole_frames(Range { start, end }: Range<u64>) -> Range<Frame> {
    // Rounding up past `end` could overflow a frame's number on a 32-bit machine.
    Frame::containing(start.saturating_add(PAGE_BYTES as u64 - 1).min(end))..Frame::containing(end)
}
