//! Reading text as people save it: with a byte-order mark, in UTF-16, with any line ending, or with
//! a terminal's escape sequences.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, Result, ensure};
use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};

/// A file with a longer line is not text.
const LONGEST_LINE_BYTES: usize = 1 << 20;

/// The lines of a file, without their endings, NULs or byte-order marks. Each is passed on as it
/// arrives, so that a program at the other end of a pipe can wait for each answer.
pub struct Lines<R> {
    utf8: BufReader<DecodeReaderBytes<R, Vec<u8>>>,
    after_carriage_return: bool,
}

impl<R: Read> Lines<R> {
    /// `source` is UTF-8, unless a byte-order mark says otherwise. Invalid bytes become U+FFFD.
    pub fn new(source: R) -> Self {
        let mut decoder = DecodeReaderBytesBuilder::new();
        let utf8 = decoder.encoding(Some(encoding_rs::UTF_8)).bom_override(true).build(source);
        Self { utf8: BufReader::new(utf8), after_carriage_return: false }
    }

    /// The text up to the next carriage return or line feed, and which of those it was.
    fn read_to_break(&mut self) -> Result<(String, Option<u8>)> {
        let mut bytes = Vec::new();
        loop {
            let buffer = self.utf8.fill_buf().context("the file is damaged or cut short")?;
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let (taken, ending) = (end.unwrap_or(buffer.len()), end.map(|at| buffer[at]));
            bytes.extend_from_slice(&buffer[..taken]);
            self.utf8.consume(taken + usize::from(end.is_some()));
            ensure!(
                bytes.len() <= LONGEST_LINE_BYTES,
                "longer than the limit of {LONGEST_LINE_BYTES} bytes; is this a text file?"
            );
            if ending.is_some() || taken == 0 {
                let mut text = String::from_utf8(bytes)?;
                text.retain(|c| !matches!(c, '\0' | '\u{feff}'));
                return Ok((text, ending));
            }
        }
    }
}

impl<R: Read> Iterator for Lines<R> {
    type Item = Result<String>;

    fn next(&mut self) -> Option<Result<String>> {
        loop {
            let (text, ending) = match self.read_to_break() {
                Ok(read) => read,
                Err(error) => return Some(Err(error)),
            };
            let is_second_half = self.after_carriage_return && ending == Some(b'\n');
            self.after_carriage_return = ending == Some(b'\r');
            if !(text.is_empty() && is_second_half) {
                return (ending.is_some() || !text.is_empty()).then_some(Ok(text));
            }
        }
    }
}

/// Removes terminal escape sequences, and control characters other than tabs.
pub fn printable(text: &str) -> String {
    let mut plain = match text.contains('\x1b') {
        // The library would remove tabs too.
        true => Vec::from_iter(text.split('\t').map(strip_ansi_escapes::strip_str)).join("\t"),
        false => text.to_owned(),
    };
    plain.retain(|c| c == '\t' || !c.is_control());
    plain
}

#[cfg(test)]
mod tests {
    use std::io::{self, Write};

    use super::*;

    #[test]
    fn every_way_of_saving_reads_alike() {
        let marked = || "\u{feff}help\r\n\r\naudit\r\n".encode_utf16();
        for bytes in [
            b"help\n\naudit".to_vec(),
            b"help\r\raudit\r".to_vec(),
            b"\xef\xbb\xbfhelp\r\n\r\naudit\r\n".to_vec(),
            marked().flat_map(u16::to_le_bytes).collect(),
            marked().flat_map(u16::to_be_bytes).collect(),
            marked().skip(1).flat_map(u16::to_le_bytes).collect(),
        ] {
            let read: Vec<String> = Lines::new(&bytes[..]).map(Result::unwrap).collect();
            assert_eq!(read, ["help", "", "audit"], "{bytes:?}");
        }
    }

    #[test]
    fn a_line_is_passed_on_before_the_input_ends() {
        let (reader, mut writer) = io::pipe().unwrap();
        writer.write_all(b"help\n").unwrap();
        assert_eq!(Lines::new(reader).next().unwrap().unwrap(), "help");
    }

    #[test]
    fn escapes_go_and_text_stays() {
        assert_eq!(printable("\x1b[2J\x1b[=3h\x1b[01;01Ha\t[b]\0\r"), "a\t[b]");
        assert_eq!(printable("\x1bc\x1b]0;title\x07\x1b(B\x1b[mé"), "é");
    }
}
