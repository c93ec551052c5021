//! Finding the entries that a mail program or a terminal has wrapped or cut short.
//!
//! Skipping such an entry would give a smaller machine, so it is an error. Most wordings have no
//! label that marks a line as an entry, so a line is taken for a damaged one if
//!
//! - together with the next line, it makes an entry that neither line is alone;
//! - it is next to an entry, and reads like the beginning of one; or
//! - its type is the beginning of a word for usable memory.
//!
//! Any message may look like that, so the error is raised only at the end, and only if the line
//! would have been part of the map that stands.

use std::collections::{BTreeMap, VecDeque};

use anyhow::Result;

use super::listings::{IOMEM, NODES, UEFI, UNLABELLED};
use super::{Entry, Kind, Row, e820, efi, kinds, listings, sysfs};
use crate::input::Line;

/// How many suspects of each wording are kept. They are the latest, since the last map stands.
const KEPT_SUSPECTS: usize = 1024;
/// With how many of the latest entries a line is compared.
const KEPT_SHAPES: usize = 16;
/// No entry is longer, whatever its prefix, so longer lines are not kept or compared.
const MAX_ENTRY_BYTES: usize = 500;
/// A suspect that has no wording of its own counts if it is within this many lines of the map.
const NEAR_LINES: u64 = 8;

const WRAPPED: &str = "it is wrapped; join it with the line after it";
const CUT: &str = "it is cut short or damaged";

#[derive(Default)]
pub(super) struct Damage {
    /// The last line that was not blank, and the entry that it is by itself.
    previous: Option<(Line, Option<Row>)>,
    /// The wording and the [`shape`] of the latest entries.
    shapes: VecDeque<(&'static str, String)>,
    suspects: BTreeMap<&'static str, VecDeque<Suspect>>,
}

struct Suspect {
    line: Line,
    cause: &'static str,
    /// What it was before it was damaged, if that is known.
    whole: Option<Entry>,
    /// Whether it counts only near the map.
    is_vague: bool,
}

impl Damage {
    /// Looks at any line, which by itself is `row`.
    pub(super) fn see(&mut self, line: &Line, row: Option<&Row>) {
        let text = line.text.trim();
        if !text.contains(|c| c != '>' && c != ' ') {
            return;
        } else if text.len() > MAX_ENTRY_BYTES {
            self.previous = None;
            return;
        }
        if let Some(row) = row {
            if kinds::is_cut_short(&row.entry.name) {
                self.suspect(row.label, line, CUT, None);
            } else if is_whole(row) && row.label != sysfs::LABEL {
                self.shapes.push_front((row.label, shape(text)));
                self.shapes.truncate(KEPT_SHAPES);
            }
        }
        if let Some((before, earlier)) = self.previous.replace((line.clone(), row.cloned())) {
            for whole in joined((&before, earlier.as_ref()), (line, row)) {
                self.suspect(whole.label, &before, WRAPPED, Some(whole.entry));
            }
            if regex!(r"(^|start|end)\W*0x[0-9a-f]*$").is_match(before.text.trim())
                && is_digits(text)
            {
                self.suspect(sysfs::LABEL, &before, WRAPPED, None);
            }
            self.compare(&before, earlier.as_ref(), row);
            self.compare(line, row, earlier.as_ref());
        }
        let has_ram = regex!(r"[0-9a-f]{2}\S* +: +system +ram").is_match(text);
        if has_ram && row.is_none() && !regex!(r"\b0{8,}-0{8,} ").is_match(text) {
            self.suspect(IOMEM, line, CUT, None);
        }
    }

    /// Suspects `line`, which is `row`, if it is a part of an entry like its `neighbour`.
    fn compare(&mut self, line: &Line, row: Option<&Row>, neighbour: Option<&Row>) {
        let Some(label) = neighbour.filter(|it| is_whole(it)).map(|it| it.label) else { return };
        // What is left of an entry may still pass for one in no known wording.
        let is_entry = |row: &Row| row.label != UNLABELLED || label == UNLABELLED;
        if row.is_some_and(is_entry) || !super::has_address(&line.text) {
            return;
        }
        let part = shape(&line.text);
        // If it does, it may have another type than its neighbours.
        let part = if row.is_some() { part.trim_end_matches(|c| c != '#') } else { &part };
        let begins_like = |(other, whole): &(_, String)| *other == label && whole.starts_with(part);
        // UEFI's entries begin with their type, so they do not begin alike.
        let is_uefi = label == UEFI && regex!(r"\b[0-9a-f]{8,16}\b").is_match(&line.text);
        if is_uefi || self.shapes.iter().any(begins_like) {
            self.suspect(label, line, CUT, None);
        }
    }

    /// Notes a line of `/sys/firmware/memmap` whose entry lacks its other lines.
    pub(super) fn lacks_its_files(&mut self, line: &Line) {
        self.suspect(sysfs::LABEL, line, "its start, end or type is missing or damaged", None);
    }

    fn suspect(
        &mut self,
        label: &'static str,
        line: &Line,
        cause: &'static str,
        whole: Option<Entry>,
    ) {
        let is_vague = label == UNLABELLED || label == sysfs::LABEL && !line.text.contains('/');
        let suspects = self.suspects.entry(label).or_default();
        suspects.push_back(Suspect { line: line.clone(), cause, whole, is_vague });
        if suspects.len() > KEPT_SUSPECTS {
            suspects.pop_front();
        }
    }

    /// Fails if a damaged entry belongs to the map that stands, whose entries are `rows`.
    pub(super) fn check(&self, rows: &[Row]) -> Result<()> {
        let standing = rows.first().map_or(UNLABELLED, |row| row.label);
        let counts = |label, suspect: &Suspect| {
            let is_near =
                rows.iter().any(|row| row.line.abs_diff(suspect.line.number) <= NEAR_LINES);
            let is_held = suspect.whole.as_ref().is_some_and(|whole| {
                label == IOMEM && whole.kind != Kind::Usable
                    || rows.iter().any(|row| is_same(&row.entry, whole))
            });
            // Node ranges count towards the nodes, whichever map stands. `nodes` allows for a list
            // that stops early.
            let is_used = label == standing
                || standing == UNLABELLED
                || label == NODES && suspect.cause == WRAPPED;
            is_used && !is_held && (is_near || !suspect.is_vague)
        };
        let all = self.suspects.iter().flat_map(|(label, all)| all.iter().map(|it| (*label, it)));
        let first = all
            .filter(|(label, it)| counts(*label, it))
            .min_by_key(|(_, it)| (it.line.number, it.cause != WRAPPED));
        first.map_or(Ok(()), |(_, Suspect { line, cause, .. })| {
            Err(line.error(format!("cannot read this map entry: {cause}")))
        })
    }
}

/// The entries that two lines can make together, and that neither is alone.
fn joined((first, one): (&Line, Option<&Row>), (second, other): (&Line, Option<&Row>)) -> Vec<Row> {
    let (one, other) = (one.filter(|row| is_whole(row)), other.filter(|row| is_whole(row)));
    let (head, tail) = (first.text.trim(), second.text.trim().trim_start_matches(['>', ' ']));
    if one.is_some() && other.is_some() || !super::has_address(&[head, tail].concat()) {
        return Vec::new();
    }
    // A mail program breaks a line at a space and may quote both parts. A terminal breaks it anywhere.
    let quoted = Some(second.text.trim()).filter(|&text| text != tail);
    let ways = [(" ", tail), ("", tail)].into_iter().chain(quoted.map(|text| ("", text)));
    Vec::from_iter(ways.filter_map(|(gap, tail)| {
        let (at, text) = (first.number, [head, gap, tail].concat());
        let labelled = efi::parse(at, &text).or_else(|| e820::parse(at, &text));
        let whole = labelled.map_or_else(|| listings::parse(at, &text), Result::ok)?;
        let is_new = |row: &Row| row.label != whole.label || !is_same(&row.entry, &whole.entry);
        // A line that is an entry already can only have lost the end of its wording, of its type or
        // of its last number.
        let is_extended = |row: &Row| {
            row.label != whole.label && whole.label != UNLABELLED
                || row.entry.kind != whole.entry.kind
                    && whole.entry.name.starts_with(&row.entry.name)
                    && kinds::number(&row.entry.name).is_none()
                || gap.is_empty() && is_digits(tail)
        };
        let is_found = is_whole(&whole)
            && one.is_none_or(|row| is_new(row) && is_extended(row))
            && other.is_none_or(is_new)
            && super::reason_to_skip(&text).is_none();
        is_found.then_some(whole)
    }))
}

/// Whether `text` could be the rest of a hexadecimal number.
fn is_digits(text: &str) -> bool {
    regex!("^x?[0-9a-f]+[])]?$").is_match(text)
}

fn is_whole(row: &Row) -> bool {
    row.entry.kind != Kind::Unknown
}

fn is_same(one: &Entry, other: &Entry) -> bool {
    one.addresses == other.addresses && one.kind == other.kind
}

/// `text` without its spaces, and with `#` for each number.
fn shape(text: &str) -> String {
    regex!(r"\b(0x[0-9a-f_]*|[0-9a-f]+)\b").replace_all(text, "#").replace(' ', "")
}
