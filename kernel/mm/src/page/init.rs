//! Starting the page allocator.

use core::sync::atomic::{AtomicBool, AtomicUsize};
use core::{fmt, slice};

use super::cpu_lists::CpuLists;
use super::zone::ZoneState;
use super::{MAX_SHRINKERS, PageAllocator};
use crate::base::sync::{SpinLock, TaskLock};
use crate::base::watch::Watch;
use crate::frame::{Carver, FrameTable};
use crate::memmap::MemoryMap;
use crate::{AllocError, AllocFlags, Order, PAGE_BYTES, Platform, Usage, Zone};

/// Why an allocator could not start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum InitError {
    /// The map has too little memory, or too little in one piece, for the allocator's own data.
    TooLittleMemory,
    /// [`Platform::direct_map`] is not a multiple of 4 MiB.
    MisalignedDirectMap,
    /// [`Platform::cpu_count`] is zero.
    NoCpus,
    /// The heap was started before.
    AlreadyStarted,
    /// The page allocator has no room for this layer's shrinker.
    TooManyShrinkers,
    /// vmalloc's window is empty, holds address zero or is not made of whole pages.
    BadWindow,
}

impl fmt::Display for InitError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooLittleMemory => "too little usable memory for the allocator's own tables",
            Self::MisalignedDirectMap => "the direct map does not start at a multiple of 4 MiB",
            Self::NoCpus => "the platform reports no CPUs",
            Self::AlreadyStarted => "the heap has already been started",
            Self::TooManyShrinkers => "too many shrinkers are registered",
            Self::BadWindow => {
                "vmalloc's window is empty, holds address zero or is not whole pages"
            }
        })
    }
}

impl core::error::Error for InitError {}

impl From<AllocError> for InitError {
    fn from(_: AllocError) -> Self {
        Self::TooLittleMemory
    }
}

impl From<super::TooManyShrinkers> for InitError {
    fn from(_: super::TooManyShrinkers) -> Self {
        Self::TooManyShrinkers
    }
}

impl<P: Platform> PageAllocator<P> {
    /// Takes over the frames of `map`, and builds itself in some of them. Frame 0 is left alone:
    /// firmware keeps data there, and its address may be null.
    ///
    /// # Safety
    ///
    /// Nothing else uses those frames, now or later.
    pub unsafe fn new(map: &MemoryMap) -> Result<&'static Self, InitError> {
        let (direct_map, cpu_count) = (P::direct_map(), P::cpu_count());
        if !direct_map.addr().is_multiple_of(Order::MAX.bytes()) {
            return Err(InitError::MisalignedDirectMap);
        }
        if cpu_count == 0 {
            return Err(InitError::NoCpus);
        }
        // SAFETY: the frames are ours by the contract, and mapped by the platform's.
        unsafe { Self::build(map, direct_map, cpu_count) }.ok_or(InitError::TooLittleMemory)
    }

    /// # Safety
    ///
    /// The map's frames are unused, and mapped for ever at `direct_map`.
    unsafe fn build(
        map: &MemoryMap,
        direct_map: *mut u8,
        cpu_count: usize,
    ) -> Option<&'static Self> {
        // SAFETY: by the contract.
        let mut carver = unsafe { Carver::new(map, direct_map) }?;
        let (this, table) = (carver.array::<Self>(1)?, carver.array::<FrameTable>(1)?);
        let watch = carver.array::<Watch<P>>(1)?;
        let cpus = carver.array::<CpuLists>(cpu_count)?;
        // SAFETY: each place was carved for the value written to it and lives for ever. The table
        // is new, and each of its zones is started once.
        unsafe {
            table.write(FrameTable::new(carver)?);
            watch.write(Watch::new());
            let (table, watch) = (table.as_ref(), watch.as_ref());
            (0..cpu_count).for_each(|cpu| cpus.add(cpu).write(CpuLists::new()));
            let managed = Zone::ALL
                .map(|zone| table.runs_in(zone.span()).map(|run| run.end - run.start).sum());
            this.write(Self {
                table,
                watch,
                zones: Zone::ALL
                    .map(|zone| ZoneState::new(table, watch, zone, &managed, cpu_count)),
                top_zone: Zone::ALL.into_iter().rfind(|&zone| managed[zone as usize] > 0)?,
                cpus: slice::from_raw_parts(cpus.as_ptr(), cpu_count),
                shrinkers: SpinLock::new([None; MAX_SHRINKERS]),
                walk_lock: TaskLock::new(),
                low: AtomicBool::new(false),
                poison_epoch: AtomicUsize::new(0),
                reclaims: AtomicUsize::new(0),
                failures: AtomicUsize::new(0),
                usable_frames: map.usable_frames(),
            });
            Some(this.as_ref())
        }
    }

    /// Gives an upper layer's state a permanent home.
    pub(crate) fn enshrine<T>(&self, value: T) -> Result<&'static T, AllocError> {
        const { assert!(align_of::<T>() <= PAGE_BYTES) };
        let first =
            self.take(size_of::<T>().div_ceil(PAGE_BYTES), AllocFlags::KERNEL, Usage::Metadata)?;
        let place = self.pointer_to(first.frame).cast::<T>();
        // SAFETY: the frames are new, large enough and never freed.
        unsafe {
            place.write(value);
            Ok(place.as_ref())
        }
    }
}
