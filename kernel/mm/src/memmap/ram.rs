//! Describing a machine's memory to the allocators.

use core::ops::Range;

use super::{AddressMap, MAX_REGIONS, MapError, Region, whole_frames};
use crate::{Frame, Order, Platform, ZoneLimits};

/// A firmware map that can be read several times: a closure that returns its [`Region`]s, the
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

/// A machine's memory: which parts are usable, where it is mapped, and where its zones end.
///
/// It copies nothing, so it fits the smallest boot stack. In return, starting takes a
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
    is_physical: bool,
}

impl Ram<()> {
    /// The `bytes` from the virtual address `start`, for a kernel that sets a region aside for its heap.
    ///
    /// The region's physical addresses are unknown, so its frame numbers are made up, and there are no zones.
    /// Such a heap gives no frames to page tables. For that, use [`Ram::new`] and [`Ram::mapped_at`].
    pub fn at(start: *mut u8, bytes: usize) -> Result<Ram<impl Regions>, MapError> {
        // The made-up addresses are aligned like the virtual ones, and avoid frame 0.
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

    /// How this memory is mapped and divided on the platform `P`.
    pub(crate) fn address_map<P: Platform>(&self) -> AddressMap {
        let topology = if P::NUMA { P::topology() } else { None };
        AddressMap {
            direct_map: self.direct_map.unwrap_or_else(|| P::direct_map().expose_provenance()),
            zones: self.zones,
            topology: topology.filter(|topology| topology.nodes().len() > 1),
            is_physical: self.is_physical,
        }
    }

    /// Visits each run of whole usable frames, lowest first, as for
    /// [adding them](crate::page::PageAllocator::add_memory) later.
    pub fn for_each_run(&self, mut visit: impl FnMut(Range<Frame>)) {
        self.for_each_span(|span| {
            let run = whole_frames(span);
            if !run.is_empty() {
                visit(run);
            }
        });
    }

    /// Visits each range of usable addresses, lowest first. No two touch.
    pub(super) fn for_each_span(&self, mut visit: impl FnMut(Range<u64>)) {
        // This steps from each start or end of a region to the next. All bytes in between are of one kind.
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
                visit(start..at);
            }
        }
    }
}

/// Calls its argument with each run of usable frames, lowest first. It may be called more than once.
pub(crate) type RunSource<'a> = &'a dyn Fn(&mut dyn FnMut(Range<Frame>));
