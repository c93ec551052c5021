//! The one place where users' files are opened.
//!
//! A log reaches us by way of terminals, editors, mail and web pages. Whatever they did to it is
//! undone here, a line at a time, so that the readers see plain text and memory stays bounded:
//! gzip, a byte-order mark, UTF-16, any line ending, colour codes and no-break spaces.

use std::fs::{self, File};
use std::io::{self, Cursor, IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use flate2::read::MultiGzDecoder;

use crate::text::{Lines, printable};

/// How much of a line an error shows.
const QUOTED_CHARS: usize = 200;

/// The first bytes of files that people may well try, and what to tell them.
const FOREIGN_FORMATS: [(&[u8], &str); 8] = [
    (b"\xfd7zXZ", "xz data; pipe it through `xzcat`"),
    (b"\x28\xb5\x2f\xfd", "zstd data; pipe it through `zstdcat`"),
    (b"BZh9", "bzip2 data; pipe it through `bzcat`"),
    (b"PK\x03\x04", "a zip archive; unpack it first"),
    (b"\x17\x08Dtracing", "a binary trace; convert it with `trace-cmd report`"),
    (b"PERFILE2", "a binary trace; convert it with `perf script`"),
    (b"\xff\xfe\0\0", "UTF-32 text; save it as UTF-8"),
    (b"\0\0\xfe\xff", "UTF-32 text; save it as UTF-8"),
];

/// A line of text, without its ending or any control character.
#[derive(Clone, Debug)]
pub struct Line {
    /// Counted from 1.
    pub number: u64,
    /// What it says.
    pub text: String,
}

impl Line {
    /// An error that gives `cause` and shows this line.
    pub fn error(&self, cause: impl std::fmt::Display) -> anyhow::Error {
        let quoted: String = self.text.trim().chars().take(QUOTED_CHARS).collect();
        anyhow!("line {}: {cause}\n    {quoted}", self.number)
    }
}

/// The lines of a file.
pub struct Input {
    lines: Lines<Box<dyn Read + Send>>,
    lines_read: u64,
}

impl Input {
    /// Opens `path`, or standard input if it is `-`. A directory like `/sys/firmware/memmap` is
    /// read as `grep -r .` would list it.
    pub fn open(path: &Path) -> Result<Self> {
        if path.join("0/start").is_file() {
            return Self::new(Cursor::new(list_entries(path).context("cannot read it")?));
        }
        if path != Path::new("-") {
            return Self::new(File::open(path).context("cannot open it")?);
        }
        if io::stdin().is_terminal() {
            crate::output::progress("Paste the text, then press Ctrl-D.");
        }
        Self::new(io::stdin())
    }

    /// Reads from `source`, whose format is told from its first bytes.
    pub fn new(source: impl Read + Send + 'static) -> Result<Self> {
        let (mut head, mut bytes) = peek(source)?;
        if head.starts_with(b"\x1f\x8b") {
            (head, bytes) = peek(MultiGzDecoder::new(bytes)).context("damaged gzip data")?;
        }
        if let Some((_, advice)) = FOREIGN_FORMATS.iter().find(|(magic, _)| head.starts_with(magic))
        {
            bail!("this is {advice}");
        }
        Ok(Self { lines: Lines::new(bytes), lines_read: 0 })
    }
}

impl Iterator for Input {
    type Item = Result<Line>;

    fn next(&mut self) -> Option<Result<Line>> {
        let number = self.lines_read + 1;
        let text = self.lines.next()?.with_context(|| format!("line {number}"));
        self.lines_read = number;
        Some(text.map(|text| Line { number, text: plain_text(text) }))
    }
}

fn list_entries(directory: &Path) -> io::Result<String> {
    let mut listing = String::new();
    for entry in fs::read_dir(directory)? {
        let number = entry?.file_name();
        for file in ["start", "end", "type"].map(|name| Path::new(&number).join(name)) {
            let value = fs::read_to_string(directory.join(&file))?;
            listing += &format!("{}:{}\n", file.display(), value.trim());
        }
    }
    Ok(listing)
}

/// The first bytes of `source`, and a reader that still yields them.
fn peek(mut source: impl Read + Send + 'static) -> Result<(Vec<u8>, Box<dyn Read + Send>)> {
    let mut head = Vec::new();
    source.by_ref().take(16).read_to_end(&mut head).context("cannot read it")?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(source))))
}

fn plain_text(text: String) -> String {
    if text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) {
        return text;
    }
    let plain = |character: char| match character {
        '\u{2010}'..='\u{2015}' | '\u{2212}' => Some('-'),
        '\u{200b}'..='\u{200f}' => None,
        // A byte that could not be decoded separates words, as a legacy no-break space does.
        _ if character.is_whitespace() || character == char::REPLACEMENT_CHARACTER => Some(' '),
        _ => Some(character),
    };
    printable(&String::from_iter(text.chars().filter_map(plain)))
}

#[cfg(test)]
pub(crate) mod tests {
    use std::io::Write;

    use flate2::{Compression, write::GzEncoder};

    use super::*;

    pub(crate) fn input(text: &str) -> Input {
        Input::new(Cursor::new(text.to_owned())).unwrap()
    }

    /// A pipe at its least helpful.
    struct Trickle(Cursor<Vec<u8>>);

    impl Read for Trickle {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            (&mut self.0).take(1).read(buffer)
        }
    }

    fn read(bytes: Vec<u8>) -> Result<Vec<(u64, String)>> {
        Input::new(Trickle(Cursor::new(bytes)))?
            .map(|line| line.map(|line| (line.number, line.text)))
            .collect()
    }

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn saved_forms_read_like_the_clean_file() {
        let wide = || "\u{feff}a b\r\n\r\nc-d\r\n".encode_utf16();
        let forms: [Vec<u8>; 12] = [
            "a b\n\nc-d".into(),
            "a b\r\rc-d\r".into(),
            "\u{feff}a\u{a0}b\r\n\r\nc\u{2013}d\r\n".into(),
            b"a\xa0b\n\nc-d\n".into(),
            "\x1b[32ma\x1b[0m\x1b[K\tb\n\0\0\0\nc-d\x1a".into(),
            wide().flat_map(u16::to_le_bytes).collect(),
            wide().flat_map(u16::to_be_bytes).collect(),
            wide().skip(1).flat_map(u16::to_le_bytes).collect(),
            wide().skip(1).flat_map(u16::to_be_bytes).collect(),
            gzip(b"a b\n\nc-d\n"),
            [gzip(b"a b\n"), gzip(b"\nc-d\n")].concat(),
            gzip(&wide().flat_map(u16::to_le_bytes).collect::<Vec<_>>()),
        ];
        for form in forms {
            let expected = [(1, "a b".into()), (2, String::new()), (3, "c-d".into())];
            assert_eq!(read(form.clone()).unwrap(), expected, "{form:x?}");
        }
    }

    #[test]
    fn unreadable_files_name_the_cause() {
        let cause = |bytes| format!("{:#}", read(bytes).unwrap_err());
        let whole = gzip("a line of text\n".repeat(100).as_bytes());
        assert!(cause(whole[..whole.len() - 4].into()).contains("cut short"));
        assert!(cause(b"\x17\x08Dtracing6".into()).contains("trace-cmd report"));
        assert!(cause(gzip(b"PERFILE2")).contains("perf script"));
    }

    #[test]
    fn an_endless_line_is_refused() {
        let error = Input::new(io::repeat(0)).unwrap().next().unwrap().unwrap_err();
        assert!(format!("{error:#}").starts_with("line 1: longer than the limit"));
    }
}
