//! Finding a machine's memory map in a boot log, or in any other listing of it.
//!
//! There are three steps. Each line is tried against the known wordings (`efi`, `e820`, `sysfs`,
//! `listings`), and `kinds` says what its type means. `maps` groups the entries into maps and
//! picks the one that stands. Whatever holds an address and is not in that map goes into the notes.
//! Meanwhile `nodes` watches for which node each range is on, and `damage` for entries that have been
//! wrapped or cut short.

mod damage;
mod e820;
mod efi;
mod kinds;
mod listings;
mod maps;
mod nodes;
mod sysfs;
#[cfg(test)]
mod tests;

use std::ops::Range;

use anyhow::{Result, bail};

pub use self::nodes::{Layout, Nodes};
use crate::input::{Input, Line};
use crate::notes::Notes;

/// One entry of a map.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The physical addresses, the end excluded.
    pub addresses: Range<u64>,
    /// The type, in the log's words.
    pub name: String,
    /// What that type means.
    pub kind: Kind,
}

/// What an entry's type means to an allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Free for the taking.
    Usable,
    /// Known to be something else.
    Reserved,
    /// Never heard of, and so left alone.
    Unknown,
}

/// A map as a log prints it.
#[derive(Debug)]
pub struct Map {
    /// The name of its wording, such as `BIOS-e820`.
    pub label: &'static str,
    /// The entries in the log's order, each with its line number.
    pub entries: Vec<(u64, Entry)>,
    /// What the log says of nodes.
    pub nodes: Nodes,
    /// What was assumed, and what became of the other lines.
    pub notes: Notes,
}

/// An entry as it was found.
#[derive(Clone)]
struct Row {
    line: u64,
    label: &'static str,
    /// The entry's own number, where the wording has one.
    number: Option<u32>,
    entry: Entry,
    /// What had to be assumed to read its addresses.
    assumed: Option<&'static str>,
}

impl Row {
    fn new(line: u64, label: &'static str, entry: Entry) -> Self {
        Self { line, label, number: None, entry, assumed: None }
    }
}

/// Reads the map that stands at the end of a log.
pub fn read(input: Input) -> Result<Map> {
    let (mut maps, mut files) = (maps::Maps::default(), sysfs::Files::default());
    let (mut notes, mut nodes) = (Notes::default(), Nodes::default());
    let mut damage = damage::Damage::default();
    for line in input {
        let line = line?;
        let (at, text) = (line.number, line.text.trim());
        let damaged = |cause| line.error(format!("cannot read this map entry: {cause}"));
        let unreadable = |cause| line.error(format!("cannot read this node's range: {cause}"));
        let is_in_node_list = nodes.is_in_list();
        if nodes.take(text).map_err(unreadable)? {
            continue;
        }
        let listed = || listings::frame_numbers(at, text).filter(|_| is_in_node_list);
        let row = if let Some(row) = efi::parse(at, text).or_else(|| e820::parse(at, text)) {
            Some(row.map_err(damaged)?)
        } else if let Some(row) = files.take(&line) {
            row
        } else if let Some(reason) = reason_to_skip(text) {
            notes.skip(reason, at);
            None
        } else if let Some(row) = listed().or_else(|| listings::parse(at, text)) {
            nodes.see(&row).map_err(unreadable)?;
            Some(row)
        } else {
            if has_address(text) {
                notes.skip(maps::NO_ENTRY, at);
            }
            maps.pass(text);
            None
        };
        damage.see(&line, row.as_ref());
        files.abandoned().for_each(|line| abandon(&line, &mut damage, &mut notes));
        row.map_or(Ok(()), |row| maps.push(row, &mut notes)).map_err(|cause| line.error(cause))?;
    }
    files.left_over().for_each(|line| abandon(&line, &mut damage, &mut notes));

    let rows = maps.standing(&mut notes)?;
    damage.check(&rows)?;
    let Some(first) = rows.first() else {
        bail!(
            "no memory map found. It is the lines near the top of `dmesg` or `journalctl -k` that look like\n    \
             BIOS-e820: [mem 0x0000000000000000-0x000000000009fbff] usable\n    \
             node   0: [mem 0x0000000040000000-0x000000007fffffff]\n\
             or the output of `sudo cat /proc/iomem`.{notes}"
        );
    };
    let label = first.label;
    Ok(Map {
        label,
        entries: rows.into_iter().map(|row| (row.line, row.entry)).collect(),
        nodes,
        notes,
    })
}

/// Accounts for a line that looked like a part of a sysfs entry, and did not become one.
fn abandon(line: &Line, damage: &mut damage::Damage, notes: &mut Notes) {
    notes.skip(maps::NO_ENTRY, line.number);
    damage.lacks_its_files(line);
}

fn has_address(text: &str) -> bool {
    regex!(r"\b(0x[0-9a-f]|[0-9a-f]{8})|\d +->").is_match(text)
}

/// Why `text`, which could pass for an entry, is none.
fn reason_to_skip(text: &str) -> Option<&'static str> {
    let change = regex!(r"e820:? (update|remove|reserve)|efi: (remove|memattr)|[0-9a-f]{8}.*==>");
    if regex!(r"\b0{8,}-0{8,} : ").is_match(text) {
        Some("/proc/iomem shows every address as zero unless root reads it; use `sudo`")
    } else if regex!(r"reserved mem(ory)?: .*0x").is_match(text) {
        Some("the device tree's reservations, which still count as usable")
    } else if change.is_match(text) {
        Some("Linux's own changes to the map")
    } else if regex!(r"\[gap 0x|available for PCI").is_match(text) {
        Some("gaps between entries")
    } else {
        None
    }
}

fn hex(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
    u64::from_str_radix(&digits.replace('_', ""), 16)
        .map_err(|_| format!("`{text}` is not a 64-bit hexadecimal address"))
}

/// Whether the second address of a range is part of it.
#[derive(Clone, Copy)]
enum End {
    Excluded = 0,
    Included = 1,
}

impl End {
    /// Regions are aligned, so a last byte is odd and the byte after it is even.
    fn guess(second: u64) -> (Self, &'static str) {
        match second % 2 {
            0 => (Self::Excluded, "an even end is the first address after its region"),
            _ => (Self::Included, "an odd end is the last address of its region"),
        }
    }

    fn range(self, first: u64, second: u64) -> Result<Range<u64>, String> {
        let addresses = first..second.saturating_add(self as u64);
        if addresses.end < addresses.start {
            return Err("it ends before it starts".into());
        }
        Ok(addresses)
    }

    /// Reads two addresses with a dash or a comma between them.
    fn parse(self, text: &str) -> Result<Range<u64>, String> {
        let (first, second) = text.split_once(['-', ',']).ok_or("expected START-END")?;
        self.range(hex(first)?, hex(second)?)
    }
}
