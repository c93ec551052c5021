//! The e820 table, in each wording that Linux has given it. Its label leaves no doubt that a line
//! is an entry, so one that cannot be read is an error.
//!
//! ```text
//! BIOS-e820: 000000000009fc00 @ 0000000000000000 (usable)             size first
//! BIOS-e820: 0000000000000000 - 000000000009fc00 (usable)             end excluded
//! BIOS-e820: [mem 0x0000000000000000-0x000000000009fbff] usable       end included
//! BIOS-e820: [mem 0x0000000000000000-0x000000000009fbff]  System RAM
//! ```

use super::{End, Row, hex, kinds};

/// Labels that never open anything but a map entry.
const FIRMWARE_LABELS: [&str; 3] = ["BIOS-e820", "BIOS-e801", "BIOS-88"];

/// Labels of the maps that the kernel derives. Other messages use these words too.
const DERIVED_LABELS: [&str; 5] = ["user", "modified", "extended", "reserve setup_data", "Xen"];

/// Reads `text` if it is an entry.
pub(super) fn parse(line: u64, text: &str) -> Option<Result<Row, String>> {
    let (label, body) = split_label(text)?;
    (!body.starts_with("[gap")).then(|| row(line, label, body))
}

/// Splits a line that is meant as an entry, even a damaged one, into its label and the rest.
fn split_label(text: &str) -> Option<(&'static str, &str)> {
    let after = |label: &'static str| {
        let mut rests = text
            .match_indices(label)
            .filter_map(|(at, _)| text[at + label.len()..].strip_prefix(':'));
        rests.next().map(|rest| (label, rest.trim()))
    };
    let has_range = |body: &str| regex!(r"^(\[mem|\[?(0x)?[0-9a-f]{16})").is_match(body);
    // People mention the label in a sentence, or paste the command along with its output.
    let is_prose = |body: &str| text.contains("grep ") || regex!("^[a-z]+ [a-z]+").is_match(body);
    match FIRMWARE_LABELS.into_iter().find_map(after) {
        Some((label, body)) => (has_range(body) || !is_prose(body)).then_some((label, body)),
        None => DERIVED_LABELS.into_iter().filter_map(after).find(|(_, body)| has_range(body)),
    }
}

fn row(line: u64, label: &'static str, body: &str) -> Result<Row, String> {
    let mut assumed = None;
    let (addresses, name) = if let Some(bracketed) = body.strip_prefix('[') {
        let (addresses, name) = bracketed.split_once(']').ok_or("its `]` is missing")?;
        (End::Included.parse(addresses.trim_start_matches("mem"))?, name)
    } else {
        let (first, rest) = body.split_once(['-', '@']).ok_or("expected [mem FIRST-LAST] TYPE")?;
        let (second, name) = rest.trim_start().split_once(' ').ok_or("its type is missing")?;
        let second = hex(second)?;
        if body[first.len()..].starts_with('@') {
            (second..second.saturating_add(hex(first)?), name)
        } else {
            // Linux leaves the end out, but kernels that borrow its label may not.
            let (end, guess) = End::guess(second);
            assumed = matches!(end, End::Included).then_some(guess);
            (end.range(hex(first)?, second)?, name)
        }
    };
    if regex!(r"(\[mem|e820:) *(0x)?[0-9a-f]{16}").is_match(name) {
        return Err("several entries have run together in one line".into());
    }
    if name.contains("==>") {
        return Err("it is a change of type, not an entry".into());
    }
    let entry = kinds::entry(addresses, name);
    if kinds::is_cut_short(&entry.name) {
        return Err("its type is missing or cut short".into());
    }
    Ok(Row { assumed, ..Row::new(line, label, entry) })
}
