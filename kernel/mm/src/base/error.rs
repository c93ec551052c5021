//! The errors that every layer can return.

use core::fmt;

use crate::{Frame, Name};

/// Why an allocation failed. Nothing was allocated, and nothing was lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
// As wide as a pointer, so that `Result<NonNull<u8>, AllocError>` travels in two registers.
#[repr(usize)]
pub enum AllocError {
    /// Too little memory is free, or too little in one piece.
    OutOfMemory,
    /// The size or alignment is outside what this allocator can ever give.
    BadSize,
    /// The flags ask for something this allocator cannot give.
    BadFlags,
    /// The cache could not be made, because its name is not valid.
    BadName,
    /// The arena would exceed its quota.
    OverQuota,
    /// An object's constructor returned an error.
    Constructor,
    /// A value that was being formatted returned an error.
    Format,
}

impl fmt::Display for AllocError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OutOfMemory => "out of memory",
            Self::BadSize => "the size or alignment is outside this allocator's limits",
            Self::BadFlags => "this allocator cannot honour those flags",
            Self::BadName => "the cache's name is not valid",
            Self::OverQuota => "the arena's quota is used up",
            Self::Constructor => "the object's constructor failed",
            Self::Format => "a value could not be formatted",
        })
    }
}

impl core::error::Error for AllocError {}

/// The caller has interrupts off or is inside reclaim, and the operation needs other CPUs' help.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CannotWait;

impl fmt::Display for CannotWait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("this needs a task that can wait, with interrupts on and outside reclaim")
    }
}

impl core::error::Error for CannotWait {}

/// An accounting identity or a structural rule that does not hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AuditError {
    /// The rule that was broken.
    pub rule: &'static str,
    /// The cache it was broken in, if any.
    pub cache: Option<Name>,
    /// The two numbers that should have been equal, if the rule is an identity.
    pub counts: Option<(usize, usize)>,
    /// What each of the `counts` counts.
    labels: Labels,
    place: Option<Place>,
}

/// A few words for each of two numbers.
type Labels = &'static [&'static str; 2];

/// The labels for what an audit found and for the allocator's own count of it.
pub(crate) const FOUND_AND_COUNTED: Labels = &["found", "counted"];

/// Where a rule was broken: in the block or slab at a frame, or in the object or area at an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    Frame(Frame),
    Address(usize),
}

impl AuditError {
    pub(crate) const fn new(rule: &'static str) -> Self {
        Self { rule, cache: None, counts: None, labels: FOUND_AND_COUNTED, place: None }
    }

    /// The first frame of the block or slab that broke the rule, if one did.
    pub fn frame(&self) -> Option<Frame> {
        if let Some(Place::Frame(frame)) = self.place { Some(frame) } else { None }
    }

    pub(crate) fn in_cache(self, name: Name) -> Self {
        Self { cache: Some(name), ..self }
    }

    /// Records where the rule was broken, unless an inner caller has already given a more exact place.
    pub(crate) fn at_frame(self, frame: Frame) -> Self {
        Self { place: self.place.or(Some(Place::Frame(frame))), ..self }
    }

    /// As [`at_frame`](Self::at_frame), for an address.
    pub(crate) fn at_address(self, address: usize) -> Self {
        Self { place: self.place.or(Some(Place::Address(address))), ..self }
    }
}

impl From<CannotWait> for AuditError {
    fn from(_: CannotWait) -> Self {
        Self::new("the audit runs in a task that can wait")
    }
}

impl fmt::Display for AuditError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "broken rule: {}", self.rule)?;
        if let Some(cache) = self.cache {
            write!(f, ", in {cache}")?;
        }
        match self.place {
            Some(Place::Frame(frame)) => write!(f, ", at frame {frame}")?,
            Some(Place::Address(address)) => write!(f, ", at address {address:#x}")?,
            None => {}
        }
        if let Some((left, right)) = self.counts {
            write!(f, " ({left} {}, against {right} {})", self.labels[0], self.labels[1])?;
        }
        Ok(())
    }
}

impl core::error::Error for AuditError {}

pub(crate) fn ensure(holds: bool, rule: &'static str) -> Result<(), AuditError> {
    if holds { Ok(()) } else { Err(AuditError::new(rule)) }
}

pub(crate) fn ensure_equal(
    counts: (usize, usize),
    labels: Labels,
    rule: &'static str,
) -> Result<(), AuditError> {
    let error = || AuditError { counts: Some(counts), labels, ..AuditError::new(rule) };
    if counts.0 == counts.1 { Ok(()) } else { Err(error()) }
}
