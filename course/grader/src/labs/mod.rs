//! The labs: for each, the interface that its plug fills in, its scripts and its rules.

pub mod arena;
pub mod buddy;
pub mod frames;
pub mod kmalloc;
mod kmalloc_races;
pub(crate) mod machine;
pub mod magazine;
pub(crate) mod magazine_races;
pub mod slab;

use std::fmt::{self, Display};

use crate::ledger::layout;

/// Follows a call that is repeated.
pub(crate) struct Times(pub usize);

impl Display for Times {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.0 == 1 { Ok(()) } else { write!(f, ", {} times", self.0) }
    }
}

/// Some frames, in words.
struct Numbered(std::ops::Range<usize>);

impl Display for Numbered {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0.len() {
            ..=1 => write!(f, "frame {}", self.0.start),
            _ => write!(f, "frames {} to {}", self.0.start, self.0.end - 1),
        }
    }
}

/// The address that a call returned, if it did.
struct Returned(Option<usize>);

impl Display for Returned {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            Some(at) if at < crate::memory::BYTES => write!(f, "{at:#x}"),
            Some(_) => write!(f, "a wild pointer"),
            None => write!(f, "None"),
        }
    }
}
