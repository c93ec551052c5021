//! Starting the page allocator.

use core::fmt;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

use super::lists::CpuLists;
use super::nodes::Nodes;
use super::zone::{ZoneState, Zones};
use super::{PageAllocator, Seldom};
use crate::base::sync::SpinLock;
use crate::base::units::pieces;
use crate::base::watch::Watch;
use crate::frame::{Carver, FrameTable, Room, Run};
use crate::memmap::{MemoryMap, Placement, Ram, Regions, Source};
use crate::reclaim::Reclaimer;
use crate::{AllocError, NodeId, PAGE_BYTES, Platform, Topology, Zone, ZoneLimits};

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
            .inspect(|pages| pages.state.is_physical.store(ram.is_physical, Relaxed))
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
        let topology = if P::NUMA { P::topology().filter(|it| it.nodes().len() > 1) } else { None };
        let carver = match topology {
            // SAFETY: by the contract.
            Some(topology) if P::NUMA => unsafe { Self::carver_for(topology, source, placement) },
            // SAFETY: by the contract.
            _ => unsafe { Carver::new(source, placement) },
        };
        let built = carver.and_then(|carver| Self::build(carver, topology));
        built.filter(|pages| pages.managed_frames() > 0).ok_or(InitError::TooLittleMemory)
    }

    /// A carver whose runs each lie on one node, and that starts on the first.
    ///
    /// # Safety
    ///
    /// As for [`start`](Self::start).
    unsafe fn carver_for(
        topology: &Topology,
        source: Source<'_>,
        placement: Placement,
    ) -> Option<Carver> {
        let by_node: Source<'_> = &|visit| {
            source(&mut |span| pieces(span, |at| topology.border_above(at)).for_each(&mut *visit))
        };
        // SAFETY: by the contract.
        let mut carver = unsafe { Carver::new(by_node, placement) }?;
        carver.ensure_on(topology, NodeId::FIRST, size_of::<Self>() + Nodes::<P>::bytes_for_one());
        Some(carver)
    }

    /// The allocator is larger than some boot stacks, so it is written in place, a part at a time.
    fn build(mut carver: Carver, topology: Option<&'static Topology>) -> Option<&'static Self> {
        let usable_frames = carver.usable_frames;
        let this = carver.array::<Self>(1)?.as_ptr();
        let lists = carver.array::<CpuLists>(Zone::COUNT * P::cpu_count())?;
        // SAFETY: it is a field of the room for the allocator.
        let zones = unsafe { NonNull::new_unchecked(&raw mut (*this).zones) };
        let nodes = match topology {
            Some(topology) if P::NUMA => Some(Nodes::carve(&mut carver, topology, (zones, lists))?),
            _ => None,
        };
        // SAFETY: each place was carved for the value written to it, and lives for ever.
        let (table, room) = unsafe { FrameTable::build(&raw mut (*this).table, carver, topology) }?;
        // SAFETY: as above. After these, every field has been written.
        let this = unsafe {
            (&raw mut (*this).watch).write(Watch::new());
            (&raw mut (*this).top_zone).write(AtomicU8::new(Zone::Dma as u8));
            (&raw mut (*this).managed_frames).write(AtomicUsize::new(0));
            (&raw mut (*this).state).write(Seldom::new(room, usable_frames, nodes));
            ZoneState::write(zones, lists, NodeId::FIRST, table, &(*this).watch);
            &*this
        };
        if let Some(nodes) = this.nodes() {
            // SAFETY: they were carved for it.
            unsafe { this.start_nodes(nodes) };
        }
        // A run looks at its neighbours' zones as it is adopted, but finds no free block in one that
        // has none yet.
        for run in table.runs() {
            run.home.set(ptr::from_ref(this.zone_holding(run.span().start)).cast());
            run.node.set(this.zone_of(run).node);
            // SAFETY: the table is new, so each run is adopted once.
            this.zone_of(run).with_buddy(|buddy| unsafe { buddy.adopt(run) });
            this.count_run(run);
        }
        this.tune_zones();
        Some(this)
    }

    /// Adds a run that its buddy has adopted to the totals.
    pub(super) fn count_run(&self, run: &Run) {
        let frames = run.span().end - run.span().start;
        self.zone_of(run).managed_frames.fetch_add(frames, Relaxed);
        self.managed_frames.fetch_add(frames, Relaxed);
        self.top_zone.store(self.top_zone.load(Relaxed).max(run.zone as u8), Relaxed);
    }

    /// Sets each zone's marks to suit the memory that there is now.
    pub(super) fn tune_zones(&self) {
        let tune = |zones: &Zones<P>| {
            let mut zones = zones.iter();
            while let Some(zone) = zones.next() {
                zone.tune(zones.as_slice(), self.managed_frames());
            }
        };
        match self.nodes() {
            Some(nodes) => {
                nodes.topology.nodes().for_each(|node| tune(nodes.zones(node)));
                nodes.survey();
            }
            None => tune(&self.zones),
        }
    }
}

impl<P: Platform> Seldom<P> {
    fn new(room: Room, usable_frames: usize, nodes: Option<&'static Nodes<P>>) -> Self {
        Self {
            reclaimer: Reclaimer::new(),
            room: SpinLock::new(room),
            poisoner: spin::Once::new(),
            poison_epoch: AtomicUsize::new(0),
            compactor: spin::Once::new(),
            low: AtomicBool::new(false),
            is_physical: AtomicBool::new(true),
            reclaims: AtomicUsize::new(0),
            failures: AtomicUsize::new(0),
            usable_frames: AtomicUsize::new(usable_frames),
            nodes,
        }
    }
}
