//! The words after a command's name.

use super::Error;
use crate::base::cpu::{self, CpuId};

/// The arguments that a command has not read yet. As an iterator it yields words.
#[derive(Clone, Debug)]
pub struct Args<'a>(&'a str);

impl<'a> Iterator for Args<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let (word, rest) = self.0.split_once(char::is_whitespace).unwrap_or((self.0, ""));
        self.0 = rest.trim_start();
        Some(word).filter(|word| !word.is_empty())
    }
}

impl<'a> Args<'a> {
    /// The words of `text`.
    pub fn new(text: &'a str) -> Self {
        Self(text.trim())
    }

    /// The unread text.
    pub fn rest(&self) -> &'a str {
        self.0
    }

    /// Reads the next word if it is `word`, and says whether it was.
    pub fn accept(&mut self, word: &str) -> bool {
        let is_next = self.clone().next() == Some(word);
        if is_next {
            self.next();
        }
        is_next
    }

    /// Whether the next word starts with a digit.
    pub fn is_at_number(&self) -> bool {
        self.0.starts_with(|c: char| c.is_ascii_digit())
    }

    /// The next word, which `what` names if it is missing.
    pub fn word(&mut self, what: &str) -> Result<&'a str, Error> {
        self.next().ok_or_else(|| Error::usage(format_args!("{what} is missing")))
    }

    /// The next word as a number: decimal or `0x` hexadecimal, with `K`, `M`, `G` or `T` for
    /// powers of 1024.
    pub fn number(&mut self, what: &str) -> Result<usize, Error> {
        let word = self.word(what)?;
        parse_number(word).ok_or_else(|| {
            Error::usage(format_args!(
                "{what} should be a number such as 12, 0x40 or 4K, not `{word}`"
            ))
        })
    }

    /// As [`number`](Self::number), but `default` if there are no more words.
    pub fn number_or(&mut self, what: &str, default: usize) -> Result<usize, Error> {
        if self.0.is_empty() { Ok(default) } else { self.number(what) }
    }

    /// The next word as the number of a running CPU.
    pub fn cpu(&mut self) -> Result<CpuId, Error> {
        let (index, last) = (self.number("the CPU")?, cpu::count() - 1);
        cpu::get(index)
            .ok_or_else(|| Error::new(format_args!("there is no CPU {index}; the last is {last}")))
    }

    /// Fails if any word is left.
    pub fn finish(&mut self) -> Result<(), Error> {
        self.next().map_or(Ok(()), |word| Err(Self::unexpected(word)))
    }

    /// The error for a word that the command does not know.
    pub fn unexpected(word: &str) -> Error {
        Error::usage(format_args!("unexpected argument `{word}`"))
    }
}

fn parse_number(word: &str) -> Option<usize> {
    let suffix = word.chars().next_back()?.to_ascii_uppercase();
    let (digits, shift) = match "KMGT".find(suffix) {
        Some(index) => (&word[..word.len() - 1], 10 * (index + 1)),
        None => (word, 0),
    };
    let (digits, radix) = digits.strip_prefix("0x").map_or((digits, 10), |hex| (hex, 16));
    let mut digits = digits.chars().filter(|&c| c != '_' && c != ',').peekable();
    digits.peek()?;
    let value = digits.try_fold(0usize, |value, c| {
        value.checked_mul(radix as usize)?.checked_add(c.to_digit(radix)? as usize)
    });
    value?.checked_mul(1 << shift)
}
