//! Describing a machine's memory to the allocators.

use core::ops::Range;

use super::{MAX_REGIONS, MapError, Region, whole_frames};
use crate::{Frame, Order, PAGE_BYTES, ZoneLimits};

/// A firmware map that can be read again and again: a closure that returns its [`Region`]s, the
/// same each time.
pub trait Regions {
    /// The regions, in any order.
    fn regions(&self) -> impl Iterator<Item = Region>;
}

impl<F: Fn() -> I, I: IntoIterator<Item = Region>> Regions for F {
    fn regions(&self) -> impl Iterator<Item = Region> {
        self().into_iter()
    }
}

/// A machine's memory: which is usable, where it is mapped, and where its zones end.
///
/// It copies nothing, so it fits the smallest boot stack. The price is time: starting takes a
/// number of steps that grows with the square of the number of regions.
///
/// ```
/// use quarry_mm::ZoneLimits;
/// use quarry_mm::memmap::{Ram, Region};
///
/// let image = 0x8000_0000..0x8024_5678;
/// let regions = || [Region::usable(0x8000_0000..0x8800_0000), Region::reserved(image.clone())];
/// let ram = Ram::new(regions)?.mapped_at(0).zones(ZoneLimits::NONE);
/// # Ok::<(), quarry_mm::memmap::MapError>(())
/// ```
#[must_use]
pub struct Ram<R> {
    regions: R,
    direct_map: Option<usize>,
    zones: ZoneLimits,
    pub(crate) is_physical: bool,
}

impl Ram<()> {
    /// The `bytes` from the virtual address `start`, for a kernel that sets a region aside for its heap.
    /// There are no zones, and the frames' numbers are made up: they are not physical.
    pub fn at(start: *mut u8, bytes: usize) -> Result<Ram<impl Regions>, MapError> {
        // Made-up addresses that are aligned like the real ones, and clear of frame 0.
        let first = Order::MAX.bytes() + start.addr() % Order::MAX.bytes();
        let regions =
            move || [Region::usable(first as u64..(first as u64).saturating_add(bytes as u64))];
        let offset = start.expose_provenance().wrapping_sub(first);
        let ram = Ram::new(regions)?.mapped_at(offset).zones(ZoneLimits::NONE);
        Ok(Ram { is_physical: false, ..ram })
    }
}

impl<R: Regions> Ram<R> {
    /// The usable part of up to [`MAX_REGIONS`] regions, with a PC's zones, mapped where
    /// [the platform says](crate::Platform::direct_map).
    pub fn new(regions: R) -> Result<Self, MapError> {
        if regions.regions().nth(MAX_REGIONS).is_some() {
            return Err(MapError::TooManyRegions);
        }
        regions.regions().try_for_each(|region| region.checked().map(drop))?;
        Ok(Self::unchecked(regions))
    }

    /// As [`new`](Self::new), for regions that are known to be valid.
    pub(super) fn unchecked(regions: R) -> Self {
        Self { regions, direct_map: None, zones: ZoneLimits::PC, is_physical: true }
    }

    /// Says that each byte is mapped at its physical address plus `offset`, a multiple of the page
    /// size. The sum may wrap.
    pub fn mapped_at(self, offset: usize) -> Self {
        Self { direct_map: Some(offset), ..self }
    }

    /// Says where the zones end.
    pub fn zones(self, zones: ZoneLimits) -> Self {
        Self { zones, ..self }
    }

    pub(crate) fn placement(&self, default_map: fn() -> *mut u8) -> Placement {
        let direct_map = self.direct_map.unwrap_or_else(|| default_map().expose_provenance());
        Placement { direct_map, zones: self.zones }
    }

    /// Visits each run of whole usable frames, lowest first, as for
    /// [adding them](crate::page::PageAllocator::add_memory) later.
    pub fn for_each_run(&self, mut visit: impl FnMut(Range<Frame>)) {
        // Between one region's edge and the next, every byte is alike.
        let (mut next, mut run_start) = (Some(0), None);
        while let Some(at) = next.take() {
            let (mut usable, mut reserved) = (false, false);
            for region in self.regions.regions() {
                let Range { start, end } = region.addresses;
                *(if region.usable { &mut usable } else { &mut reserved }) |=
                    (start..end).contains(&at);
                for edge in [start, end].into_iter().filter(|&edge| edge > at) {
                    next = Some(next.map_or(edge, |nearest: u64| nearest.min(edge)));
                }
            }
            if usable && !reserved {
                run_start.get_or_insert(at);
            } else if let Some(start) = run_start.take() {
                Some(whole_frames(start..at))
                    .filter(|run| !run.is_empty())
                    .into_iter()
                    .for_each(&mut visit);
            }
        }
    }
}

/// Calls its argument with each run of usable frames, lowest first. It may be used more than once.
pub(crate) type Source<'a> = &'a dyn Fn(&mut dyn FnMut(Range<Frame>));

/// Where frames are mapped, and which zones they fall in.
#[derive(Clone, Copy)]
pub(crate) struct Placement {
    /// An integer, not a pointer. For an identity map the pointer would be null, and the compiler
    /// may delete any use of a pointer that is derived from null.
    pub(crate) direct_map: usize,
    pub(crate) zones: ZoneLimits,
}

impl Placement {
    #[inline]
    pub(crate) fn address_of(self, frame: Frame) -> usize {
        self.direct_map.wrapping_add(frame.number().wrapping_mul(PAGE_BYTES))
    }

    /// The frame that `address` would be in, were it in the direct map.
    #[inline]
    pub(crate) fn frame_at(self, address: usize) -> Frame {
        Frame::new(address.wrapping_sub(self.direct_map) / PAGE_BYTES)
    }

    /// `span` without frame 0, where firmware keeps data, and without what no pointer can reach:
    /// the first and last pages of the address space, and frames past the end of a 32-bit one.
    pub(crate) fn reachable(self, span: Range<Frame>) -> Range<Frame> {
        let is_unusable = |frame: Frame| frame.number() == 0 || self.address_of(frame) == 0;
        let start = span.start + usize::from(is_unusable(span.start));
        let pages_left = (usize::MAX - self.address_of(start)) / PAGE_BYTES;
        let limit = start.number().saturating_add(pages_left).min(usize::MAX / PAGE_BYTES + 1);
        start..span.end.min(Frame::new(limit))
    }
}
