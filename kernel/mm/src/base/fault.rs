//! Reports of callers' mistakes.

use core::fmt;
use core::panic::Location;

use crate::{CpuId, Name};

/// Fills a freed object, or what an arena's scope has freed.
/// This value, [`POISON_NEW`] and [`RED_ZONE`] are the same as Linux's, so its guides to reading
/// dumps apply.
pub const POISON_FREE: u8 = 0x6b;

/// Fills a newly allocated object, so that reading it before writing it shows.
pub const POISON_NEW: u8 = 0x5a;

/// Fills the red zones.
pub const RED_ZONE: u8 = 0xcc;

/// The line that called the allocator, where that is worth knowing: not for `Box` or a handle's
/// `Drop`, which always call from the same place.
pub(crate) type Caller = Option<&'static Location<'static>>;

/// A kind of mistake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FaultKind {
    /// Memory was freed twice.
    DoubleFree,
    /// An object was freed to a cache it did not come from.
    WrongCache,
    /// A pointer into the middle of an allocation was freed.
    InteriorPointer,
    /// A pointer that this allocator never gave out was freed.
    ForeignPointer,
    /// Memory was freed or resized with another size or order than it was allocated with.
    WrongSize,
    /// Bytes past the end were touched.
    Overflow,
    /// Bytes before the start were touched.
    Underflow,
    /// Memory was touched after it was freed.
    UseAfterFree,
    /// A slab's free list leads somewhere impossible.
    CorruptFreePointer,
}

impl fmt::Display for FaultKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::DoubleFree => "double free",
            Self::WrongCache => "free to the wrong cache",
            Self::InteriorPointer => "free of an interior pointer",
            Self::ForeignPointer => "free of a foreign pointer",
            Self::WrongSize => "free with the wrong order or size",
            Self::Overflow => "overflow",
            Self::Underflow => "underflow",
            Self::UseAfterFree => "use after free",
            Self::CorruptFreePointer => "corrupted free pointer",
        })
    }
}

impl core::error::Error for FaultKind {}

/// The task, CPU and call stack of an allocation, a free or a detected mistake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Site {
    /// The calling line, if the allocator was called directly.
    pub location: Option<&'static Location<'static>>,
    /// The task's number, from [`Platform::task`](crate::Platform::task).
    pub task: u64,
    /// The CPU it ran on.
    pub cpu: CpuId,
    pub(crate) frames: [usize; Self::DEPTH],
}

impl Site {
    /// Enough frames to reach past the allocator and `format!` or `collect`, even in an unoptimised build.
    pub(crate) const DEPTH: usize = if cfg!(debug_assertions) { 48 } else { 16 };

    /// The return addresses, from [`Platform::backtrace`](crate::Platform::backtrace).
    pub fn frames(&self) -> &[usize] {
        let depth = self.frames.iter().take_while(|&&address| address != 0).count();
        &self.frames[..depth]
    }
}

/// A caught mistake. It displays as a report of several lines.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fault {
    /// What was done wrong.
    pub kind: FaultKind,
    /// The cache the object belongs to, if it is an object.
    pub cache: Option<Name>,
    /// The cache it was wrongly freed to.
    pub freed_to: Option<Name>,
    /// Where the object or block starts; for a foreign pointer, the pointer.
    pub address: usize,
    /// How long the object or block is, or zero if that is unknown.
    pub bytes: usize,
    /// From `address` to the first damaged byte, or to the pointer that was freed.
    pub offset: isize,
    /// Where it was last allocated, if that was tracked.
    pub allocated: Option<Site>,
    /// Where it was last freed, if that was tracked.
    pub freed: Option<Site>,
    /// Where the mistake was detected.
    pub noticed: Site,
    /// Whether `noticed` is the very instruction that made the mistake.
    pub(crate) is_precise: bool,
    pub(crate) dump: Option<Dump>,
}

#[derive(Clone, Debug)]
pub(crate) struct Dump {
    /// From the object's start to the first byte kept.
    pub(super) offset: isize,
    len: usize,
    bytes: [u8; 4 * Dump::ROW_BYTES],
}

impl Dump {
    pub(super) const ROW_BYTES: usize = 16;

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl Fault {
    /// Records that `task` made the mistake, at the instruction that `frames` start with. It is for
    /// a page-fault handler, which knows the faulting instruction.
    pub fn blame(&mut self, task: u64, frames: &[usize]) {
        let frames = core::array::from_fn(|depth| frames.get(depth).copied().unwrap_or(0));
        (self.noticed.task, self.noticed.frames, self.is_precise) = (task, frames, true);
    }

    /// Copies the rows of `bytes` around the damage into the report. `bytes` start `offset` bytes
    /// into the object.
    pub(crate) fn dump(&mut self, offset: isize, bytes: &[u8]) {
        let row = (self.offset - offset).max(0) as usize / Dump::ROW_BYTES;
        let skipped = (row.saturating_sub(2) * Dump::ROW_BYTES).min(bytes.len());
        let mut dump =
            Dump { offset: offset + skipped as isize, len: 0, bytes: [0; 4 * Dump::ROW_BYTES] };
        dump.len = dump.bytes.len().min(bytes.len() - skipped);
        dump.bytes[..dump.len].copy_from_slice(&bytes[skipped..][..dump.len]);
        self.dump = Some(dump);
    }
}
