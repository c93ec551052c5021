//! The argument and the result of a cache's move callback. They are in `base` because trace events
//! contain them.

use core::fmt;
use core::ptr::NonNull;

/// The argument of a cache's move callback.
#[derive(Debug)]
#[non_exhaustive]
pub struct MoveRequest {
    /// The object to move. It may be free, or become so at any moment, but its bytes can
    /// be read with `read_volatile`. Trust what is read only as a hint of where to look it up.
    pub old: NonNull<u8>,
    /// A new object for it to move to, constructed if the cache has a constructor.
    pub new: NonNull<u8>,
}

/// The owner's answer to a [`MoveRequest`]. The owner frees neither
/// object: the answer tells the cache which to free.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MoveAnswer {
    /// The object has moved, and nothing refers to the old one any more. The cache frees the old
    /// one.
    Yes,
    /// The object cannot move. The other objects of its slab are not asked about in this pass.
    No,
    /// The object is busy for the moment. The other objects of its slab still move, and the next
    /// pass asks again.
    Later,
    /// The owner has dropped the object instead. Both objects are freed.
    DontNeed,
    /// The owner does not recognise the object: it is free, or about to be, or only just allocated.
    DontKnow,
}

impl fmt::Display for MoveAnswer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Yes => "yes",
            Self::No => "no",
            Self::Later => "later",
            Self::DontNeed => "don't need it",
            Self::DontKnow => "don't know it",
        })
    }
}
