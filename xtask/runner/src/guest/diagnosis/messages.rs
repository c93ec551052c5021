//! Naming the code addresses in a kernel's own fault messages.

use crate::kernel::symbols::Symbols;
use crate::kernel::symbols::code::{Code, PAGE_BYTES};

/// A line with one of these words starts a fault message, which has up to [`MESSAGE_LINES`] lines.
const FAULT_WORDS: [&str; 8] =
    ["abort", "exception", "fault", "oops", "panic", "panicked", "trap", "bug"];
/// After one of these words, addresses are return addresses.
const BACKTRACE_WORDS: [&str; 3] = ["backtrace", "stacktrace", "trace"];
const MESSAGE_LINES: u32 = 40;
/// The names of registers that hold the address of an instruction, or a return address. An address
/// after one of them is named in any line.
const PC_NAMES: [&str; 9] = ["eip", "elr", "epc", "ip", "mepc", "pc", "rip", "sepc", "instruction"];
const LINK_NAMES: [&str; 2] = ["lr", "ra"];

#[derive(Default)]
pub struct Messages {
    /// How many more lines may belong to the last fault message.
    lines_left: u32,
    is_backtrace: bool,
}

impl Messages {
    /// Puts the function, file and line after each code address in `line`, if that is part of a fault
    /// message. `offset` is how far above its linked address the kernel is.
    pub fn annotate(&mut self, line: &str, code: &Code, symbols: &Symbols, offset: u64) -> String {
        self.annotate_with(line, |address| {
            let linked = address.wrapping_sub(offset);
            code.at(linked)?;
            let locations = symbols.locations(linked);
            let own = locations.iter().find(|location| !location.is_dependency);
            own.or(locations.first()).map(ToString::to_string)
        })
    }

    fn annotate_with(&mut self, line: &str, name: impl Fn(u64) -> Option<String>) -> String {
        self.lines_left = self.lines_left.saturating_sub(1);
        let (mut shown, mut label) = (String::new(), "");
        for piece in line.split_inclusive(|c: char| !c.is_ascii_alphanumeric()) {
            let word = piece.trim_end_matches(|c: char| !c.is_ascii_alphanumeric());
            let is_in =
                |words: &[&str], word: &str| words.iter().any(|it| it.eq_ignore_ascii_case(word));
            shown += word;
            if let Some(address) = parse_address(word) {
                let (is_pc, is_link) = (is_in(&PC_NAMES, label), is_in(&LINK_NAMES, label));
                // A round number is more likely to be a size.
                let is_wanted =
                    is_pc || is_link || self.lines_left > 0 && address % PAGE_BYTES != 0;
                let is_return = is_link || self.is_backtrace && !is_pc;
                if let Some(name) =
                    is_wanted.then(|| name(address.wrapping_sub(is_return.into()))).flatten()
                {
                    shown += &format!(" ({name})");
                }
                label = "";
            } else if is_in(&FAULT_WORDS, word) || is_in(&BACKTRACE_WORDS, word) {
                (self.lines_left, self.is_backtrace) =
                    (MESSAGE_LINES, is_in(&BACKTRACE_WORDS, word));
            } else if word.len() > 1 && !is_in(&["pointer", "VirtAddr", "el1", "el2"], word) {
                label = word;
            }
            shown += &piece[word.len()..];
        }
        shown
    }
}

/// Reads `0x1234`, or a register's eight or sixteen digits.
fn parse_address(word: &str) -> Option<u64> {
    let digits = word.strip_prefix("0x").or([8, 16].contains(&word.len()).then_some(word))?;
    u64::from_str_radix(digits, 16).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_named_only_in_fault_messages_and_after_register_names() {
        let mut messages = Messages::default();
        for (line, shown) in [
            ("by default at 0x1010", "by default at 0x1010"),
            (
                "RIP=0000000000001010 RAX=0000000000001010",
                "RIP=0000000000001010 (1010) RAX=0000000000001010",
            ),
            (
                "instruction_pointer: VirtAddr(0x1010),",
                "instruction_pointer: VirtAddr(0x1010 (1010)),",
            ),
            ("EXCEPTION: é at 0x9010, size 0x1000", "EXCEPTION: é at 0x9010, size 0x1000"),
            ("    0x1010,", "    0x1010 (1010),"),
            ("Backtrace: 0x1011, pc 0x1011", "Backtrace: 0x1011 (1010), pc 0x1011 (1011)"),
        ] {
            let name = |address| (address < 0x2000).then(|| format!("{address:x}"));
            assert_eq!(messages.annotate_with(line, name), shown);
        }
    }
}
