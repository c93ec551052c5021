//! CPU numbers.

use core::fmt;

/// The bytes in a cache line. Per-CPU data is padded to it, so that CPUs share no line.
pub const CACHE_LINE_BYTES: usize = 64;

/// A CPU, numbered from zero without gaps.
// It is kept as a byte offset into an array of cache lines, which saves a shift on every
// magazine hit.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
#[repr(transparent)]
pub struct CpuId(usize);

impl CpuId {
    /// The CPU numbered `index`.
    pub const fn new(index: usize) -> Self {
        // Saturating keeps a number that is far too large from wrapping round to a real CPU's.
        Self(index.saturating_mul(CACHE_LINE_BYTES))
    }

    /// This CPU's number.
    pub const fn index(self) -> usize {
        self.0 / CACHE_LINE_BYTES
    }

    pub(crate) const fn line_offset(self) -> usize {
        self.0
    }
}

impl fmt::Debug for CpuId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "CpuId({})", self.index())
    }
}

impl fmt::Display for CpuId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.index().fmt(f)
    }
}
