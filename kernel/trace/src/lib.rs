//! The events that the kernel traces. `explain` and `dump` print them, and the view reads them back.
//!
//! They come from the allocators, from address spaces and from the shell's arena. One table, that of
//! [`Event`], gives each its name and its fields, and both the writer and the reader of a dump are
//! generated from that table.
//!
//! This crate does not use quarry-mm's types. The view is part of xtask, which should neither be
//! rebuilt for each change to an allocator nor stop working while one does not compile.
//!
//! # The dump format
//!
//! The shell's `dump COMMAND` prints the allocators' state, the command's events, and the state again.
//! A record is one line: `dump`, the record's kind and its fields, separated by tabs. Every other line
//! is the command's own output. Numbers are decimal, and those of a list are separated by spaces. An
//! address in the direct map is given as the physical one.
//!
//! | record | fields |
//! |---|---|
//! | `begin` | [`VERSION`], the number of CPUs |
//! | `zone` | name, first frame, frames spanned |
//! | `ram` | first frame, frames and node of a run that the page allocator manages |
//! | `cpu` | CPU, node |
//! | `snapshot` | none. The records of the next table follow, with the state before the command. |
//! | `events` | none. The command starts here. |
//! | `event` | CPU, task (0 in a handler), the [`Event`]'s kind, subject and list of numbers, a sentence |
//! | `snapshot` | none. The state after the command follows. |
//! | `end` | how many steps came after the first [`MAX_STEPS`], and were left out |
//!
//! | record of a snapshot | fields |
//! |---|---|
//! | `offline` | node, zone, frames whose descriptors have not been written yet |
//! | `extent` | first frame, frames, usage, mobility. Free movable blocks of order 10 are left out. |
//! | `slab` | first frame, objects, allocated objects, cache |
//! | `slots` | a slab's first frame, the indices on its free list, the address of object 0, the stride, objects never used |
//! | `cache` | name, object bytes, a new magazine's capacity, the cache that owns its slabs |
//! | `magazine` | cache, place, CPU or node, capacity, its objects' addresses |
//! | `task` | id, bytes used in its arena, their peak, bytes of chunks, name |
//! | `chunk` | task, address, bytes, the offsets at which its used part starts and ends (0 for a spare) |
//! | `page` | frame, the address space that maps it, the page's address |
//!
//! A magazine's place is `loaded`, `previous` or `remote` with a CPU, `depot` with a node, or
//! `deferred` with 0. A depot lists its magazines in the order in which they will be taken. An arena
//! lists its current chunk first, and its chunks also follow each `arena.` event of the shell's.
//!
//! A reader should ignore a kind of event that it does not know.

#![no_std]
#![warn(missing_docs)]

mod event;

use core::fmt;

pub use self::event::{Event, Fields, Label};

/// The version of the dump format.
pub const VERSION: u64 = 3;

/// A dump holds at most this many of a command's steps. The serial port takes some seconds to send them.
pub const MAX_STEPS: usize = 5000;

/// One event, who caused it, and a sentence that describes it. It displays as the fields of a
/// dump's `event` record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step<Sentence> {
    /// The CPU on which it happened.
    pub cpu: u64,
    /// The task that it was done by or for, or zero for an interrupt handler's own work.
    pub task: u64,
    /// What happened.
    pub event: Event,
    /// The same for a person to read. That of a cache's event leaves out the cache's name.
    pub sentence: Sentence,
}

/// Why a record is not a [`Step`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParseError {
    /// It has too few fields.
    MissingField,
    /// A field that should be a decimal number is not.
    NotANumber,
    /// Its subject is too long, or is not of the type that its kind of event has.
    BadSubject,
}

impl<Sentence> Step<Sentence> {
    /// The same step with another sentence, as is needed to keep a step that borrows its own.
    pub fn with_sentence<New>(&self, sentence: New) -> Step<New> {
        Step { cpu: self.cpu, task: self.task, event: self.event, sentence }
    }
}

impl<'a> Step<&'a str> {
    /// Reads what a step displays as. An event of an unknown kind becomes [`Event::Other`].
    pub fn parse(record: &'a str) -> Result<Self, ParseError> {
        let mut fields = record.split('\t');
        let mut next = || fields.next().ok_or(ParseError::MissingField);
        let number = |text: &str| text.parse().map_err(|_| ParseError::NotANumber);
        let (cpu, task) = (number(next()?)?, number(next()?)?);
        let (kind, subject) = (next()?, next()?);
        let mut numbers = next()?.split_whitespace();
        let next_number = || number(numbers.next().ok_or(ParseError::MissingField)?);
        let event = Event::from_fields(kind, subject, next_number)?;
        Ok(Self { cpu, task, event, sentence: next()? })
    }
}

impl<Sentence: fmt::Display> fmt::Display for Step<Sentence> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { cpu, task, event, sentence } = self;
        let Fields { kind, subject, numbers } = event.fields();
        write!(f, "{cpu}\t{task}\t{kind}\t{subject}\t")?;
        for (index, (_, number)) in numbers.iter().enumerate() {
            write!(f, "{}{number}", if index == 0 { "" } else { " " })?;
        }
        write!(f, "\t{sentence}")
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::MissingField => "a field is missing",
            Self::NotANumber => "a field is not a number",
            Self::BadSubject => "the subject does not suit the kind of event",
        })
    }
}

impl core::error::Error for ParseError {}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::format;
    use std::string::ToString;

    use super::*;

    #[test]
    fn every_kind_of_event_reads_back_as_it_was_written() {
        for &kind in Event::KINDS {
            let mut numbers = 11..;
            let event = Event::from_fields(kind, "7", || Ok(numbers.next().unwrap())).unwrap();
            assert_eq!(event.fields().kind, kind, "two events have this kind");
            let step = Step { cpu: 3, task: 1005, event, sentence: "it happened" };
            assert_eq!(Step::parse(&step.to_string()), Ok(step));
        }
    }

    #[test]
    fn a_record_has_the_documented_fields() {
        let event =
            Event::Unload { cache: Label::from("demo").unwrap(), rounds: 5, cpu: 0, node: 2 };
        let step = Step { cpu: 1, task: 9, event, sentence: "words" };
        assert_eq!(step.to_string(), "1\t9\tcache.unload\tdemo\t5 0 2\twords");
        let unknown = Step::parse("1\t9\tpage.new\t\t1 2 3\twords");
        assert_eq!(unknown, Ok(Step { event: Event::Other, ..step }));
    }

    #[test]
    fn a_damaged_record_is_refused() {
        let long_name = format!("0\t1\tcache.swap\t{}\t\tx", "n".repeat(48));
        for (record, error) in [
            ("0\t1\tpage.take\t\t1 2", ParseError::MissingField),
            ("0\t1\tpage.take\t\t1\tx", ParseError::MissingField),
            ("0\t1\tpage.take\t\t1 -2\tx", ParseError::NotANumber),
            ("0\t1\tspace.zeroed\tfirst\t1 2\tx", ParseError::BadSubject),
            (&long_name, ParseError::BadSubject),
        ] {
            assert_eq!(Step::parse(record), Err(error), "{record}");
        }
    }
}
