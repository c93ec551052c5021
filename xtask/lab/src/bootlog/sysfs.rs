//! `/sys/firmware/memmap`, where each entry is three files, and so takes three lines or more.
//!
//! ```text
//! grep -r .              tail */*              cat */*
//! 0/end:0x9fbff          ==> 0/end <==         0x9fbff
//! 0/start:0x0            0x9fbff               0x0
//! 0/type:System RAM      ==> 0/start <==       System RAM
//! ```

use std::collections::HashMap;

use quarry_mm::memmap::MAX_REGIONS;

use super::{End, Kind, Row, hex, kinds};
use crate::input::Line;

pub(super) const LABEL: &str = "/sys/firmware/memmap";

/// The entries of which only a part has been seen.
#[derive(Default)]
pub(super) struct Files {
    /// By directory, if the listing names it.
    parts: HashMap<Option<u32>, Parts>,
    /// The directory named by the line before, whose value comes next.
    announced: Option<u32>,
    abandoned: Vec<Line>,
}

#[derive(Default)]
struct Parts {
    lines: Vec<Line>,
    addresses: Vec<u64>,
    name: Option<String>,
}

impl Files {
    /// Takes `text` if it is part of such a listing, and gives the entry that it completes.
    pub(super) fn take(&mut self, line: &Line) -> Option<Option<Row>> {
        let text = line.text.trim();
        if self.parts.len() > MAX_REGIONS {
            self.abandoned.extend(self.parts.drain().flat_map(|(_, parts)| parts.lines));
        }
        let path = regex!(r"\b(\d+)/(?:start|end|type)\b(?: <==)?[ :=]*(.*)").captures(text);
        let (directory, value) = match path.map(|found| found.extract()) {
            Some((_, [directory, ""])) => {
                self.announced = directory.parse().ok();
                return Some(None);
            }
            Some((_, [directory, value])) => (directory.parse().ok(), value),
            None if !text.contains(char::is_alphanumeric) => return None,
            None => {
                let label = regex!(r"^[> ]*((start|end|type) *[:=] *)?").find(text)?;
                (self.announced.take(), &text[label.end()..])
            }
        };
        let parts = self.parts.entry(directory).or_default();
        let is_type = || directory.is_some() || parts.addresses.len() == 2;
        if regex!("^0x[0-9a-f]{1,16}$").is_match(value) {
            parts.addresses.extend(hex(value));
        } else if is_type() && regex!(r"^[a-z][a-z ()-]*(E820 type)?$").is_match(value) {
            parts.name = Some(value.into());
        } else {
            self.abandoned.extend(self.parts.remove(&directory)?.lines);
            return None;
        }
        parts.lines.push(line.clone());
        if parts.lines.len() > 3 {
            self.abandoned.extend(self.parts.remove(&directory)?.lines);
            return Some(None);
        }
        let (&[one, other], Some(name)) = (&parts.addresses[..], &parts.name) else {
            return Some(None);
        };
        let entry = kinds::entry(End::Included.range(one.min(other), one.max(other)).ok()?, name);
        let lines = self.parts.remove(&directory)?.lines;
        // Any two numbers may be followed by a few words. A last byte is odd, unless it is damaged.
        if directory.is_none() && entry.kind == Kind::Unknown || entry.addresses.end % 2 == 1 {
            self.abandoned.extend(lines);
            return Some(None);
        }
        Some(Some(Row { number: directory, ..Row::new(line.number, LABEL, entry) }))
    }

    /// The lines that have turned out, since the last call, to be part of no entry.
    pub(super) fn abandoned(&mut self) -> impl Iterator<Item = Line> {
        self.abandoned.drain(..)
    }

    /// The lines of the entries that were never completed.
    pub(super) fn left_over(self) -> impl Iterator<Item = Line> {
        self.parts.into_values().flat_map(|parts| parts.lines)
    }
}
