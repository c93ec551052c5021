//! Starting the page allocator.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};
use core::{fmt, slice};

use super::cpu_lists::CpuLists;
use super::zone::ZoneState;
use super::{MAX_SHRINKERS, PageAllocator, Seldom};
use crate::base::sync::{SpinLock, TaskLock};
use crate::base::watch::Watch;
use crate::frame::{Carver, FrameTable, Room, Run};
use crate::memmap::{MemoryMap, Placement, Ram, Regions, Source};
use crate::{AllocError, PAGE_BYTES, Platform, Zone, ZoneLimits};

/// Why an allocator could not start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum InitError {
    /// The map has too little memory, or too little in one piece, for the allocator's own data.
    TooLittleMemory,
    /// The direct map does not start at a page boundary.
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
            Self::MisalignedDirectMap => "the direct map does not start at a page boundary",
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
    /// Takes over the frames of `ram`, and builds itself in some of them. Frame 0 is left alone:
    /// firmware keeps data there.
    ///
    /// # Safety
    ///
    /// Those frames are mapped as `ram` says, and nothing else uses them, now or later. If the
    /// platform is [`SingleCpu`](crate::SingleCpu), what it assumes is true.
    pub unsafe fn start(ram: &Ram<impl Regions>) -> Result<&'static Self, InitError> {
        // SAFETY: the same contract.
        unsafe { Self::over(&|visit| ram.for_each_run(visit), ram.placement(P::direct_map)) }
    }

    /// As [`start`](Self::start), for the frames of `map` with a PC's zones.
    ///
    /// # Safety
    ///
    /// As for [`start`](Self::start).
    pub unsafe fn new(map: &MemoryMap) -> Result<&'static Self, InitError> {
        let direct_map = P::direct_map().expose_provenance();
        // SAFETY: the same contract.
        unsafe {
            Self::over(
                &|visit| map.runs().for_each(visit),
                Placement { direct_map, zones: ZoneLimits::PC },
            )
        }
    }

    /// # Safety
    ///
    /// As for [`start`](Self::start).
    pub(crate) unsafe fn over(
        source: Source<'_>,
        placement: Placement,
    ) -> Result<&'static Self, InitError> {
        if placement.direct_map % PAGE_BYTES != 0 {
            return Err(InitError::MisalignedDirectMap);
        }
        if P::cpu_count() == 0 {
            return Err(InitError::NoCpus);
        }
        // SAFETY: by the contract.
        let built = unsafe { Carver::new(source, placement) }.and_then(Self::build);
        built.filter(|pages| pages.managed_frames() > 0).ok_or(InitError::TooLittleMemory)
    }

    /// The allocator is larger than some boot stacks, so it is written in place, a part at a time.
    fn build(mut carver: Carver) -> Option<&'static Self> {
        let (cpu_count, usable_frames) = (P::cpu_count(), carver.usable_frames);
        let this = carver.array::<Self>(1)?.as_ptr();
        let cpus = carver.array::<CpuLists>(cpu_count)?.as_ptr();
        // SAFETY: each place was carved for the value written to it, and lives for ever.
        let (table, room) = unsafe { FrameTable::build(&raw mut (*this).table, carver) }?;
        // SAFETY: as above. After these, every field has been written.
        let this = unsafe {
            (0..cpu_count).for_each(|cpu| CpuLists::write(cpus.add(cpu)));
            (&raw mut (*this).cpus).write(slice::from_raw_parts(cpus, cpu_count));
            (&raw mut (*this).watch).write(Watch::new());
            (&raw mut (*this).top_zone).write(AtomicU8::new(Zone::Dma as u8));
            (&raw mut (*this).managed_frames).write(AtomicUsize::new(0));
            (&raw mut (*this).state).write(Seldom::new(room, usable_frames));
            for zone in 0..Zone::COUNT {
                (&raw mut (*this).zones[zone]).write(ZoneState::new(table, &(*this).watch));
            }
            &*this
        };
        for run in table.runs() {
            // SAFETY: the table is new, so each run is adopted once.
            this.zone(run.zone).with_buddy(|buddy| unsafe { buddy.adopt(run) });
            this.count_run(run);
        }
        this.tune_zones();
        Some(this)
    }

    /// Adds a run that its buddy has adopted to the totals.
    pub(super) fn count_run(&self, run: &Run) {
        let frames = run.span().end - run.span().start;
        self.zone(run.zone).managed_frames.fetch_add(frames, Relaxed);
        self.managed_frames.fetch_add(frames, Relaxed);
        self.top_zone.store(self.top_zone.load(Relaxed).max(run.zone as u8), Relaxed);
    }

    /// Sets each zone's marks to suit the memory that there is now.
    pub(super) fn tune_zones(&self) {
        let managed = self.zones.each_ref().map(|zone| zone.managed_frames.load(Relaxed));
        Zone::ALL
            .into_iter()
            .for_each(|zone| self.zone(zone).tune(zone, &managed, self.cpu_count()));
    }
}

impl<P: Platform> Seldom<P> {
    fn new(room: Room, usable_frames: usize) -> Self {
        Self {
            shrinkers: SpinLock::new([None; MAX_SHRINKERS]),
            walk_lock: TaskLock::new(),
            file_system_lock: TaskLock::new(),
            room: SpinLock::new(room),
            poisoner: spin::Once::new(),
            poison_epoch: AtomicUsize::new(0),
            low: AtomicBool::new(false),
            reclaims: AtomicUsize::new(0),
            failures: AtomicUsize::new(0),
            usable_frames: AtomicUsize::new(usable_frames),
        }
    }
}
