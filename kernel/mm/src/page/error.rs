//! Why the page allocator could not start, or could not take more memory.

use core::fmt;

use crate::memmap::MapError;
use crate::reclaim::TooManyShrinkers;
use crate::{AllocError, Frame};

/// Why an allocator could not start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum InitError {
    /// The map has too little memory, or too little in one piece, for the allocator's own data.
    TooLittleMemory,
    /// The direct map does not start at a page boundary.
    MisalignedDirectMap,
    /// [`Platform::cpu_count`](crate::Platform::cpu_count) is zero.
    NoCpus,
    /// The heap was started before.
    AlreadyStarted,
    /// The page allocator has no room for this layer's shrinker.
    TooManyShrinkers,
    /// vmalloc's window is empty, holds address zero or is not made of whole pages.
    BadWindow,
    /// vmalloc was asked for, but the frames' numbers are not physical.
    NotPhysical,
    /// The debugging rules ask for guard pages, but there is no [`Mapper`](crate::vmem::Mapper).
    NoMapper,
}

impl fmt::Display for InitError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooLittleMemory => "too little usable memory for the allocator's own tables",
            Self::MisalignedDirectMap => "the direct map does not start at a page boundary",
            Self::NoCpus => "the platform reports no CPUs",
            Self::AlreadyStarted => "the heap has already been started",
            Self::TooManyShrinkers => "too many shrinkers are registered",
            Self::NotPhysical => "vmalloc needs physical frames, which `Ram::at` does not give",
            Self::NoMapper => "the debugging rules ask for guard pages, which need a `Mapper`",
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

impl From<TooManyShrinkers> for InitError {
    fn from(_: TooManyShrinkers) -> Self {
        Self::TooManyShrinkers
    }
}

/// Why memory could not be added. None of it was touched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AddError {
    /// The addresses are backwards or too high.
    BadRange(MapError),
    /// This frame is managed already.
    Overlaps(Frame),
    /// There is no whole frame, or too few to hold their own descriptors when memory has run out.
    TooSmall,
    /// Memory has been added about 65,000 times.
    TooManyRuns,
}

impl fmt::Display for AddError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadRange(error) => error.fmt(f),
            Self::Overlaps(frame) => write!(f, "frame {frame} is managed already"),
            Self::TooSmall => f.write_str("too few whole frames to be of use"),
            Self::TooManyRuns => f.write_str("memory has been added too many times"),
        }
    }
}

impl core::error::Error for AddError {}
