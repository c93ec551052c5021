//! Zones, and where they end.

use core::fmt;
use core::ops::Range;

use crate::Frame;

/// A range of physical addresses. Some devices reach only the low ones, which makes those scarce.
/// [`ZoneLimits`] says where each ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
#[repr(u8)]
pub enum Zone {
    /// The lowest: on a PC, below 16 MiB.
    Dma,
    /// The next: on a PC, up to 4 GiB.
    Dma32,
    /// The rest.
    Normal,
}

impl Zone {
    pub(crate) const COUNT: usize = 3;
    pub(crate) const ALL: [Self; Self::COUNT] = [Self::Dma, Self::Dma32, Self::Normal];
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["DMA", "DMA32", "Normal"][*self as usize])
    }
}

/// Where the zones end. A request that names a zone with no memory fails: it is never given memory
/// that its device might not reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ZoneLimits {
    dma_end: Frame,
    dma32_end: Frame,
}

impl ZoneLimits {
    /// 16 MiB and 4 GiB.
    pub const PC: Self = Self::new(16 << 20, 4 << 30);

    /// All memory is [`Zone::Normal`].
    pub const NONE: Self = Self::new(0, 0);

    /// [`Zone::Dma`] ends at the physical address `dma_end`, and [`Zone::Dma32`] at `dma32_end`, each
    /// rounded down to a frame. A zone that ends no higher than it starts is left out.
    pub const fn new(dma_end: u64, dma32_end: u64) -> Self {
        const fn frame(address: u64) -> Frame {
            let number = address / crate::PAGE_BYTES as u64;
            Frame::new(if number > usize::MAX as u64 { usize::MAX } else { number as usize })
        }
        let dma32_end = if dma32_end < dma_end { dma_end } else { dma32_end };
        Self { dma_end: frame(dma_end), dma32_end: frame(dma32_end) }
    }

    /// The zone that `frame` lies in.
    #[inline]
    pub fn zone_of(self, frame: Frame) -> Zone {
        if frame >= self.dma32_end {
            Zone::Normal
        } else if frame >= self.dma_end {
            Zone::Dma32
        } else {
            Zone::Dma
        }
    }

    /// The frames that `zone` spans, whether or not RAM is there.
    pub const fn span(self, zone: Zone) -> Range<Frame> {
        match zone {
            Zone::Dma => Frame::new(0)..self.dma_end,
            Zone::Dma32 => self.dma_end..self.dma32_end,
            Zone::Normal => self.dma32_end..Frame::MAX,
        }
    }
}
