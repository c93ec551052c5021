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
    /// A frame's number or an address. It is packed so that the error stays small enough to return.
    place: usize,
    place_kind: PlaceKind,
}

/// A few words for each of two numbers.
type Labels = &'static [&'static str; 2];

/// The labels for what an audit found and for the allocator's own count of it.
pub(crate) const FOUND_AND_COUNTED: Labels = &["found", "counted"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum PlaceKind {
    None,
    Frame,
    Address,
}

impl AuditError {
    pub(crate) const fn new(rule: &'static str) -> Self {
        Self {
            rule,
            cache: None,
            counts: None,
            labels: FOUND_AND_COUNTED,
            place: 0,
            place_kind: PlaceKind::None,
        }
    }

    /// The first frame of the block or slab that broke the rule, if one did.
    pub fn frame(&self) -> Option<Frame> {
        (self.place_kind == PlaceKind::Frame).then_some(Frame::new(self.place))
    }

    /// The address of the object or area that broke the rule, if one did.
    pub fn address(&self) -> Option<usize> {
        (self.place_kind == PlaceKind::Address).then_some(self.place)
    }

    pub(crate) fn in_cache(self, name: Name) -> Self {
        Self { cache: Some(name), ..self }
    }

    pub(crate) fn at_frame(self, frame: Frame) -> Self {
        self.at(PlaceKind::Frame, frame.number())
    }

    pub(crate) fn at_address(self, address: usize) -> Self {
        self.at(PlaceKind::Address, address)
    }

    /// Records where the rule was broken, unless an inner caller has already given a more exact place.
    fn at(self, place_kind: PlaceKind, place: usize) -> Self {
        if self.place_kind == PlaceKind::None { Self { place, place_kind, ..self } } else { self }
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
        if let Some(frame) = self.frame() {
            write!(f, ", at frame {frame}")?;
        }
        if let Some(address) = self.address() {
            write!(f, ", at address {address:#x}")?;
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
    ensure(counts.0 == counts.1, rule).map_err(|error| AuditError {
        counts: Some(counts),
        labels,
        ..error
    })
}
