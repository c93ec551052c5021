//! Counting a mover's answers.

use core::fmt;

use crate::cache::MoveAnswer;

/// How often each [answer](MoveAnswer) was given, and how many slabs were emptied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MoveStats {
    /// The objects that moved.
    pub yes: u64,
    /// The objects that could not move.
    pub no: u64,
    /// The objects that were busy.
    pub later: u64,
    /// The objects that the owner dropped instead.
    pub dont_need: u64,
    /// The objects that the owner did not recognise.
    pub dont_know: u64,
    /// The slabs that were emptied.
    pub slabs_emptied: u64,
}

impl MoveStats {
    /// How many times the mover was called.
    pub fn asked(&self) -> u64 {
        self.yes + self.no + self.later + self.dont_need + self.dont_know
    }

    pub(super) fn count(&mut self, answer: MoveAnswer) {
        *match answer {
            MoveAnswer::Yes => &mut self.yes,
            MoveAnswer::No => &mut self.no,
            MoveAnswer::Later => &mut self.later,
            MoveAnswer::DontNeed => &mut self.dont_need,
            MoveAnswer::DontKnow => &mut self.dont_know,
        } += 1;
    }

    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            yes: self.yes + other.yes,
            no: self.no + other.no,
            later: self.later + other.later,
            dont_need: self.dont_need + other.dont_need,
            dont_know: self.dont_know + other.dont_know,
            slabs_emptied: self.slabs_emptied + other.slabs_emptied,
        }
    }
}

impl fmt::Display for MoveStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { yes, no, later, dont_need, dont_know, slabs_emptied } = self;
        write!(f, "yes {yes}, no {no}, later {later}, don't need {dont_need}, ")?;
        write!(f, "don't know {dont_know}; slabs emptied: {slabs_emptied}")
    }
}
