//! Names, stored without allocating.

use core::fmt;

/// A cache's name: 1 to [`Name::MAX_BYTES`] bytes with no white space or control character, so
/// that it is one column of `slabinfo`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Name {
    bytes: [u8; Self::MAX_BYTES],
    len: u8,
}

impl Name {
    /// The longest name.
    pub const MAX_BYTES: usize = 47;

    /// `text` as a name, if it is a valid one.
    pub fn new(text: &str) -> Option<Self> {
        let printable = !text.contains(|c: char| c.is_whitespace() || c.is_control());
        (printable && (1..=Self::MAX_BYTES).contains(&text.len())).then(|| Self::own(text))
    }

    /// One of the crate's own names.
    pub(crate) fn own(text: &str) -> Self {
        let mut name = Self { bytes: [0; Self::MAX_BYTES], len: text.len() as u8 };
        name.bytes.iter_mut().zip(text.bytes()).for_each(|(place, byte)| *place = byte);
        name
    }

    /// One of the crate's own names, such as `kmalloc-64`. Using `core::fmt` for this would link it
    /// into kernels that print nothing.
    pub(crate) fn numbered(prefix: &str, mut number: usize) -> Self {
        let mut name = Self::own(prefix);
        name.len += number.max(1).ilog10() as u8 + 1;
        for place in name.bytes.iter_mut().take(name.len.into()).skip(prefix.len()).rev() {
            (*place, number) = (b'0' + (number % 10) as u8, number / 10);
        }
        name
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        core::str::from_utf8(&self.bytes[..usize::from(self.len)]).unwrap_or_default()
    }
}

impl PartialEq<&str> for Name {
    fn eq(&self, text: &&str) -> bool {
        self.as_str() == *text
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
