//! The description of one area.

use core::ops::Range;

/// Whether an area is in use, or how far its freeing has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AreaState {
    /// In use.
    Mapped,
    /// Freed, with its addresses held back so that a late use faults.
    Unmapped,
    /// Freed, and waiting for the next shootdown.
    Stale,
}

/// One area.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AreaInfo {
    /// Its usable addresses.
    pub addresses: Range<usize>,
    /// The unmapped bytes below them.
    pub guard_bytes: usize,
    /// What it was allocated for.
    pub purpose: &'static str,
    /// Whether it is in use or has been freed.
    pub state: AreaState,
    /// The end of the addresses that it holds, which is beyond `addresses` if it has shrunk.
    pub(super) reserved_end: usize,
}
