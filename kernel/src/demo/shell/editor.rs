//! Line editing for an ANSI terminal, with the usual keys.
//!
//! Left, Right, Home, End, Backspace and Delete; Up and Down for history; Tab completes a
//! command; and Ctrl with A, E, B, F, P, N, K, U, W, C and D as in readline.

use arrayvec::{ArrayString, ArrayVec};

use super::Error;
use crate::task::input;
use crate::{print, println};

/// The longest line.
pub const LINE_BYTES: usize = 256;
const HISTORY_LINES: usize = 16;

/// A line of input.
pub type Line = ArrayString<LINE_BYTES>;

const fn ctrl(letter: u8) -> u8 {
    letter & 0x1f
}

// Escape sequences are translated to the control keys that mean the same.
const HOME: u8 = ctrl(b'A');
const LEFT: u8 = ctrl(b'B');
const CANCEL: u8 = ctrl(b'C');
const END_OF_INPUT: u8 = ctrl(b'D');
const END: u8 = ctrl(b'E');
const RIGHT: u8 = ctrl(b'F');
const BACKSPACE: u8 = ctrl(b'H');
const KILL_TO_END: u8 = ctrl(b'K');
const DOWN: u8 = ctrl(b'N');
const UP: u8 = ctrl(b'P');
const KILL_TO_START: u8 = ctrl(b'U');
const KILL_WORD: u8 = ctrl(b'W');
const ESCAPE: u8 = 0x1b;
/// The Delete key has no control key of its own, so it takes one that is unused.
const DELETE: u8 = ctrl(b'\\');

fn too_long() -> Error {
    Error::new(format_args!("the line is longer than {LINE_BYTES} bytes"))
}

/// Reads a line from a program: no echo and no editing.
pub fn read_unechoed() -> Result<Line, Error> {
    let mut bytes = core::iter::repeat_with(input::read_byte)
        .take_while(|&byte| byte != b'\n')
        .filter(|&byte| byte != b'\r')
        .fuse();
    let line: ArrayVec<u8, LINE_BYTES> = bytes.by_ref().take(LINE_BYTES).collect();
    if bytes.count() > 0 {
        return Err(too_long());
    }
    let text = str::from_utf8(&line).map_err(|_| Error::new("the line is not UTF-8"))?;
    Line::from(text.trim_start_matches('\u{feff}')).map_err(|_| too_long())
}

/// Where in an escape sequence the input is.
#[derive(Clone, Copy)]
enum Sequence {
    None,
    AfterReturn,
    AfterEscape,
    Parameter(u8),
}

/// A line being typed, and those typed before it. It holds ASCII only.
pub struct Editor {
    prompt: &'static str,
    complete: fn(&str) -> Option<&'static str>,
    line: Line,
    cursor: usize,
    overflowed: bool,
    history: ArrayVec<Line, HISTORY_LINES>,
    /// The history entry on show; one past the last stands for `draft`.
    recalled: usize,
    draft: Line,
    sequence: Sequence,
}

impl Editor {
    /// An editor with no history. `complete` extends the start of a line when Tab is pressed.
    pub fn new(prompt: &'static str, complete: fn(&str) -> Option<&'static str>) -> Self {
        Self {
            prompt,
            complete,
            line: Line::new(),
            cursor: 0,
            overflowed: false,
            history: ArrayVec::new(),
            recalled: 0,
            draft: Line::new(),
            sequence: Sequence::None,
        }
    }

    /// Shows the prompt and edits a line until Enter.
    pub fn read_line(&mut self) -> Result<Line, Error> {
        print!("{}", self.prompt);
        loop {
            if let Some(line) = self.feed(input::read_byte()) {
                return line;
            }
        }
    }

    /// Takes one byte from the terminal, and returns the line if that ends it.
    pub fn feed(&mut self, byte: u8) -> Option<Result<Line, Error>> {
        let (at, len) = (self.cursor, self.line.len());
        match self.decode(byte)? {
            b'\r' | b'\n' => return Some(self.accept()),
            CANCEL => {
                print!("^C");
                (self.line, self.overflowed) = (Line::new(), false);
                return Some(self.accept());
            }
            END_OF_INPUT if len == 0 => {
                self.splice(0..0, "poweroff");
                return Some(self.accept());
            }
            HOME => self.splice(0..0, ""),
            END => self.splice(len..len, ""),
            LEFT if at > 0 => self.splice(at - 1..at - 1, ""),
            RIGHT if at < len => self.splice(at + 1..at + 1, ""),
            BACKSPACE | 0x7f if at > 0 => self.splice(at - 1..at, ""),
            DELETE | END_OF_INPUT if at < len => self.splice(at..at + 1, ""),
            KILL_TO_END => self.splice(at..len, ""),
            KILL_TO_START => self.splice(0..at, ""),
            KILL_WORD => {
                let start = self.line[..at].trim_end().rfind(' ').map_or(0, |space| space + 1);
                self.splice(start..at, "");
            }
            UP if self.recalled > 0 => self.recall(self.recalled - 1),
            DOWN if self.recalled < self.history.len() => self.recall(self.recalled + 1),
            b'\t' => self.splice(0..at, (self.complete)(&self.line[..at])?),
            key @ b' '..=b'~' => self.splice(at..at, char::from(key).encode_utf8(&mut [0])),
            _ => {}
        }
        None
    }

    fn decode(&mut self, byte: u8) -> Option<u8> {
        let (sequence, key) = match (self.sequence, byte) {
            (_, ESCAPE) => (Sequence::AfterEscape, None),
            (_, b'\r') => (Sequence::AfterReturn, Some(byte)),
            (Sequence::AfterReturn, b'\n') => (Sequence::None, None),
            (Sequence::AfterEscape, b'[' | b'O') => (Sequence::Parameter(0), None),
            (Sequence::Parameter(number), b'0'..=b'?') => {
                (Sequence::Parameter(number.saturating_mul(10).saturating_add(byte - b'0')), None)
            }
            (Sequence::Parameter(number), _) => {
                let key = match (byte, number) {
                    (b'A', _) => Some(UP),
                    (b'B', _) => Some(DOWN),
                    (b'C', _) => Some(RIGHT),
                    (b'D', _) => Some(LEFT),
                    (b'H', _) | (b'~', 1 | 7) => Some(HOME),
                    (b'F', _) | (b'~', 4 | 8) => Some(END),
                    (b'~', 3) => Some(DELETE),
                    _ => None,
                };
                (Sequence::None, key)
            }
            _ => (Sequence::None, Some(byte)),
        };
        self.sequence = sequence;
        key
    }

    /// Replaces `range` by `text`, leaves the cursor after it, and shows the result.
    fn splice(&mut self, range: core::ops::Range<usize>, text: &str) {
        let old = self.line;
        if old.len() - range.len() + text.len() > LINE_BYTES {
            self.overflowed = true;
            return;
        }
        let was_at_end = self.cursor == old.len();
        self.line.truncate(range.start);
        self.line.push_str(text);
        self.cursor = self.line.len();
        self.line.push_str(&old[range.end..]);
        self.overflowed &= range.is_empty();
        if was_at_end && range.start == old.len() {
            return print!("{text}");
        }
        print!("\r{}{}\x1b[K", self.prompt, self.line);
        if self.cursor < self.line.len() {
            print!("\x1b[{}D", self.line.len() - self.cursor);
        }
    }

    fn recall(&mut self, index: usize) {
        if self.recalled == self.history.len() {
            self.draft = self.line;
        }
        self.recalled = index;
        let line = *self.history.get(index).unwrap_or(&self.draft);
        self.splice(0..self.line.len(), &line);
    }

    fn accept(&mut self) -> Result<Line, Error> {
        println!();
        let line = core::mem::take(&mut self.line);
        if !line.trim().is_empty() && self.history.last() != Some(&line) {
            if self.history.is_full() {
                self.history.remove(0);
            }
            self.history.push(line);
        }
        (self.cursor, self.recalled) = (0, self.history.len());
        // Running what is left of a line that lost its end could do the wrong thing.
        if core::mem::take(&mut self.overflowed) { Err(too_long()) } else { Ok(line) }
    }
}
