//! The other wordings that take one line for an entry.
//!
//! Their lines have no label of their own, so `damage` decides whether one that cannot be read is
//! an error.

use super::{End, Entry, Kind, Row, hex, kinds};

pub(super) const IOMEM: &str = "/proc/iomem";
pub(super) const NODES: &str = "memory node ranges";
pub(super) const MEMBLOCK: &str = "memblock";
/// The label of what is in no known wording, but gives two numbers and a type.
pub(super) const UNLABELLED: &str = "unlabelled";
pub(super) const UEFI: &str = "UEFI";
const GRUB: &str = "lsmmap";

pub(super) const LENGTHS: &str = "the second number of an entry is its length";

/// A number that is hexadecimal by its prefix or its width.
const HEX: &str = r"\b(0x[0-9a-f_]+|[0-9a-f]{8,16})\b";

/// Reads `text` if it is an entry.
pub(super) fn parse(line: u64, text: &str) -> Option<Row> {
    let forms = [
        iomem,
        node,
        lone_frame_numbers,
        uefi,
        named_fields,
        size_first,
        range,
        columns,
        type_first,
    ];
    forms.iter().find_map(|form| form(line, text))
}

/// `00100000-bffdffff : System RAM`
fn iomem(line: u64, text: &str) -> Option<Row> {
    let form = regex!(r"\b([0-9a-f]{8,16}-[0-9a-f]{8,16}) +: +(.+)");
    let (_, [addresses, name]) = form.captures(text)?.extract();
    let mut entry = kinds::entry(End::Included.parse(addresses).ok()?, name);
    if holds_a_range(name) {
        return None;
    }
    // Drivers choose the other names. "usable" is not one of them, and marks another listing.
    match entry.kind {
        Kind::Usable if regex!("^(usable|available|free$)").is_match(name) => return None,
        Kind::Usable if regex!("^system +ram").is_match(name) => {}
        _ if kinds::is_cut_short(&entry.name) => {}
        _ => entry.kind = Kind::Reserved,
    }
    Some(Row::new(line, IOMEM, entry))
}

/// `node   0: [mem 0x40000000-0x7fffffff]` or `memory[0x0] [0x40000000-0x7fffffff]`
fn node(line: u64, text: &str) -> Option<Row> {
    let form = regex!(r"\b(node +\d+|memory\[\w+\]):? +\[(?:mem )?(0x\w+-0x\w+)\](.*)");
    let (whole, [name, addresses, rest]) = form.captures(text)?.extract();
    let label = if name.ends_with(']') { MEMBLOCK } else { NODES };
    // Without its colon, such a line gives a node's span, holes included.
    if holds_a_range(rest) || label == NODES && !whole[name.len()..].starts_with(':') {
        return None;
    }
    let name = name.split_whitespace().collect::<Vec<_>>().join(" ");
    let addresses = End::Included.parse(addresses).ok()?;
    Some(Row::new(line, label, Entry { addresses, name, kind: Kind::Usable }))
}

/// [`frame_numbers`] away from their heading. Drivers print ranges of bytes in the same form, so
/// only a log's own prefix may come first, and the end must not look like a last byte.
fn lone_frame_numbers(line: u64, text: &str) -> Option<Row> {
    let alone = regex!(r"^(.*kernel:)?(\[[^\]]*\d[^\]]*\]|[^a-z])*\d+: +\w+ -> +\w+$");
    frame_numbers(line, text).filter(|_| alone.is_match(text) && !regex!("fff$").is_match(text))
}

/// `0: 0x00000100 -> 0x0007fff0`, a node's range before Linux 3.5, and in decimal before 2.6.27.
pub(super) fn frame_numbers(line: u64, text: &str) -> Option<Row> {
    let form = regex!(r"(?:^|[ >])(\d+): +(0x[0-9a-f]{8,}|\d+) -> +(0x[0-9a-f]{8,}|\d+)$");
    let (whole, [node, first, end]) = form.captures(text)?.extract();
    let address = |frame: &str| {
        let frame = if frame.starts_with("0x") { hex(frame).ok() } else { frame.parse().ok() };
        frame?.checked_mul(4096)
    };
    // The decimal ones are padded, which tells them from other messages with an arrow.
    if !whole.contains("0x") && !whole.contains("  ") {
        return None;
    }
    let addresses = End::Excluded.range(address(first)?, address(end)?).ok()?;
    let entry = Entry { addresses, name: format!("node {node}"), kind: Kind::Usable };
    Some(Row {
        assumed: Some("frame numbers count pages of 4 KiB"),
        ..Row::new(line, NODES, entry)
    })
}

/// `BS_Data 0000000000007000-0000000000008FFF 0000000000000002`, from the UEFI shell's `memmap`
/// and GRUB's `lsefimmap`. The shell's `-sfo` has commas; U-Boot counts no pages.
fn uefi(line: u64, text: &str) -> Option<Row> {
    let counted = regex!(
        r"([\w-]+) +([0-9a-f]{8,16}) ?- ?([0-9a-f]{8,16}) +([0-9a-f]+)\b",
        r#"|MemoryMap,"([^"]+)","(\w+)","(\w+)","(\w+)""#,
    );
    if let Some(found) = counted.captures(text) {
        let (_, [name, first, last, pages]) = found.extract();
        let addresses = End::Included.range(hex(first).ok()?, hex(last).ok()?).ok()?;
        let agrees = (addresses.end - addresses.start) / 4096 == hex(pages).ok()?;
        return agrees.then(|| Row::new(line, UEFI, kinds::entry(addresses, name)));
    }
    let u_boot = regex!(r"(?-i)([A-Z][A-Z ]+) +([0-9a-f]{16}-[0-9a-f]{16})(?: +[A-Z|]+)?$");
    let (_, [name, addresses]) = u_boot.captures(text)?.extract();
    let entry = kinds::entry(End::Excluded.parse(addresses).ok()?, name);
    entry.addresses.end.is_multiple_of(2).then(|| Row::new(line, UNLABELLED, entry))
}

/// `base_addr = 0x100000, length = 0x7ee0000, available RAM`, from GRUB's `lsmmap`, and the like.
fn named_fields(line: u64, text: &str) -> Option<Row> {
    let form = regex!(
        r"(base|start|addr)\w*(?: addr\w*)?[ =:]+(0x[0-9a-f_]+|[0-9a-f]{16})\b[ ,;|]+",
        r"\w*(len|size|end|pages)\w*(?: addr\w*)?[ =:]+(0x[0-9a-f_]+|[0-9a-f]{16})\b(.*)",
    );
    let (whole, [_, first, field, second, rest]) = form.captures(text)?.extract();
    let (first, second) = (hex(first).ok()?, hex(second).ok()?);
    let before = regex!(r"type[ =:]+\w+").find(&text[..text.len() - whole.len()]);
    let rest = before.map_or(rest, |found| found.as_str());
    let row = match field.to_lowercase().as_str() {
        "end" => return until(line, first, second, rest),
        "pages" => sized(line, first, second.checked_mul(4096)?, rest),
        _ => sized(line, first, second, rest),
    };
    let is_grub = whole.starts_with("base_addr = ") && rest.contains("RAM");
    row.map(|row| Row { label: if is_grub { GRUB } else { UNLABELLED }, ..row })
}

/// `memory: 04000000 @ 00000000 (usable)`, on MIPS.
fn size_first(line: u64, text: &str) -> Option<Row> {
    let (_, [size, start, rest]) = regex!(HEX, " @ ", HEX, "(.*)").captures(text)?.extract();
    sized(line, hex(start).ok()?, hex(size).ok()?, rest)
}

/// `0x100000 - 0x7fe0000 (available)`, with or without brackets.
fn range(line: u64, text: &str) -> Option<Row> {
    let form = regex!(HEX, r" *(?:-+>?|\.\.+=?|~|to) *", HEX, r"(.*)|\[", HEX, ", *", HEX, "(.*)");
    let (_, [first, second, rest]) = form.captures(text)?.extract();
    until(line, hex(first).ok()?, hex(second).ok()?, rest)
}

/// `0x100000 0x7fdffff System RAM` or `0x100000 | 0x7ee0000 | 1`.
fn columns(line: u64, text: &str) -> Option<Row> {
    let (_, [first, second, rest]) = regex!(HEX, "[ ,;|]+", HEX, "(.*)").captures(text)?.extract();
    let (first, second) = (hex(first).ok()?, hex(second).ok()?);
    match (first % 2, second % 2) {
        (0, 0) => Some(Row { assumed: Some(LENGTHS), ..sized(line, first, second, rest)? }),
        (0, _) => until(line, first, second, rest),
        // By name, sysfs lists `end` before `start`.
        _ => until(line, second, first, rest),
    }
}

/// `Usable: 0x100000 - 0x7fe0000`. Many a message has this shape, so only the plainest types count.
fn type_first(line: u64, text: &str) -> Option<Row> {
    let form = regex!(
        r"\b(usable|available|conventional|reserved|acpi[ _]?[a-z]*)(?: ?memory| ram| region)?",
        r"[\]):|, ]+(?:at )?((?:\[|0x|[0-9a-f]{8}|base|start).*)",
    );
    let (_, [name, numbers]) = form.captures(text)?.extract();
    let reordered = format!("{numbers} {name}");
    [named_fields, range, columns].iter().find_map(|form| form(line, &reordered))
}

fn until(line: u64, first: u64, second: u64, rest: &str) -> Option<Row> {
    let (end, guess) = End::guess(second);
    let addresses = end.range(first, second).ok()?;
    Some(Row { assumed: Some(guess), ..sized(line, first, addresses.end - first, rest)? })
}

/// An unlabelled entry, whose type is in `rest`, perhaps after a size.
fn sized(line: u64, start: u64, bytes: u64, rest: &str) -> Option<Row> {
    let size = regex!(
        r"[(\[]? *((size|len\w*)[ =:]+)?\b(0x\w+|[\d.]+) *([KMGT]i?B?|B|bytes|pages|frames)\b *[)\]]?",
        r"|\(?\b(size|len\w*|pages)[ =:]+\w+\)?|\(?\b(0x[0-9a-f]{3,}|[0-9a-f]{8,})\)? ",
    );
    let entry = kinds::entry(start..start.saturating_add(bytes), &size.replace_all(rest, " "));
    (!entry.name.is_empty() && !holds_a_range(rest)).then(|| Row::new(line, UNLABELLED, entry))
}

/// Whether another entry has run into this one.
fn holds_a_range(rest: &str) -> bool {
    regex!(HEX, " *- *", HEX, "|base_addr").is_match(rest)
}
