//! The UEFI memory map, which Linux prints under `efi=debug` and older kernels printed always.
//!
//! ```text
//! efi: mem01: type=7, attr=0xf, range=[0x0000000000001000-0x000000000009f000) (0MB)
//! efi: mem01: [Conventional Memory|  |WB|WT|WC|UC] range=[0x0000000000001000-0x000000000009f000)
//! efi: mem01: [Conventional|  |WB|WT|WC|UC] range=[0x0000000000001000-0x000000000009efff] (0MB)
//! efi:   0x000040000000-0x00004007ffff [Loader Data |  |WB|WT|WC|UC]        on Arm and RISC-V
//! ```

use std::ops::Range;

use super::{End, Entry, Row, kinds};

pub(super) const LABEL: &str = "efi";

/// Reads `text` if it is an entry.
pub(super) fn parse(line: u64, text: &str) -> Option<Result<Row, String>> {
    // The oldest lines of each form have no label.
    let numbered = regex!(r"efi: *mem(\d+):(.*)|\bmem(\d+): (type=.*|\[.*\|.*)");
    let (number, entry) = if let Some(found) = numbered.captures(text) {
        let (_, [number, body]) = found.extract();
        (Some(number.parse().ok()?), type_first(body.trim_start()))
    } else {
        let unnumbered = regex!(r"efi: *(0x.*\|.*)|\b(0x\w+-0x\w+ \[[\w /]+\|.*)");
        let (_, [message]) =
            unnumbered.captures(text).filter(|_| !text.contains("memattr"))?.extract();
        (None, address_first(message))
    };
    if text.matches("range=").count() > 1 {
        return Some(Err("several entries have run together in one line".into()));
    }
    Some(entry.map(|entry| Row { number, ..Row::new(line, LABEL, entry) }))
}

fn type_first(body: &str) -> Result<Entry, String> {
    let (description, rest) = body.split_once("range=[").ok_or("its `range=[` is missing")?;
    let close = rest.find([']', ')']).ok_or("its range is cut short")?;
    let end = if rest[close..].starts_with(']') { End::Included } else { End::Excluded };
    entry(end.parse(&rest[..close])?, description)
}

fn address_first(message: &str) -> Result<Entry, String> {
    let (addresses, description) = message.split_once('[').ok_or("its type is missing")?;
    entry(End::Included.parse(addresses)?, description)
}

fn entry(addresses: Range<u64>, description: &str) -> Result<Entry, String> {
    let mut entry = kinds::entry(addresses, description);
    kinds::name_efi_number(&mut entry);
    if entry.name.is_empty() { Err("its type is missing".into()) } else { Ok(entry) }
}
