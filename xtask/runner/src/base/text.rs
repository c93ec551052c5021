//! Reading text as people really save it: with a byte-order mark, CRLF, or in UTF-16.

use std::io::{self, BufRead, Cursor};

/// The lines of `input`, without their endings. UTF-8 is passed on as it arrives, so that a
/// program at the other end of a pipe can wait for each answer.
pub fn lines<'a>(
    mut input: impl BufRead + 'a,
) -> io::Result<impl Iterator<Item = io::Result<String>> + 'a> {
    let utf16_unit: Option<fn([u8; 2]) -> u16> = match input.fill_buf()? {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Some(u16::from_be_bytes),
        _ => None,
    };
    let utf8: Box<dyn BufRead + 'a> = match utf16_unit {
        Some(unit) => {
            let mut bytes = Vec::new();
            input.read_to_end(&mut bytes)?;
            let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
            Box::new(Cursor::new(String::from_utf16_lossy(&units)))
        }
        None => Box::new(input),
    };
    Ok(utf8.split(b'\n').flat_map(|line| match line {
        Ok(bytes) => {
            let text = String::from_utf8_lossy(&bytes);
            let text = text.trim_start_matches('\u{feff}').trim_end_matches('\r');
            text.split('\r').map(|line| Ok(line.to_owned())).collect()
        }
        Err(error) => vec![Err(error)],
    }))
}

/// Removes terminal escape sequences and control characters other than tabs.
pub fn printable(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    let mut chars = text.chars().peekable();
    while let Some(c) = chars.next() {
        if c == '\x1b' && chars.next_if_eq(&'[').is_some() {
            chars.find(|c| ('@'..='~').contains(c));
        } else if c == '\t' || !c.is_control() {
            plain.push(c);
        }
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_reads_alike() {
        let marked = || "\u{feff}help\r\naudit\r\n".encode_utf16();
        for bytes in [
            b"help\naudit".to_vec(),
            b"help\raudit\r".to_vec(),
            b"\xef\xbb\xbfhelp\r\naudit\r\n".to_vec(),
            marked().flat_map(u16::to_le_bytes).collect(),
            marked().flat_map(u16::to_be_bytes).collect(),
            marked().skip(1).flat_map(u16::to_le_bytes).collect(),
        ] {
            let read: Vec<String> = lines(&bytes[..]).unwrap().map(Result::unwrap).collect();
            assert_eq!(read, ["help", "audit"], "{bytes:?}");
        }
    }

    #[test]
    fn escapes_go_and_text_stays() {
        assert_eq!(printable("\x1b[2J\x1b[=3h\x1b[01;01Ha\t[b]\0\r"), "a\t[b]");
    }
}
