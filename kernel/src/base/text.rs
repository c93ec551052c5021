//! Formatting that needs no heap, for code that must work when memory has run out.

use core::fmt::{self, Write};

use arrayvec::ArrayString;

/// Formats `value` into at most `BYTES` bytes, dropping what does not fit.
pub fn truncated<const BYTES: usize>(value: impl fmt::Display) -> ArrayString<BYTES> {
    struct Prefix<const BYTES: usize>(ArrayString<BYTES>);

    impl<const BYTES: usize> Write for Prefix<BYTES> {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            text.chars().try_for_each(|c| self.0.write_char(c))
        }
    }

    let mut prefix = Prefix(ArrayString::new());
    // The only error is a full buffer.
    let _ = write!(prefix, "{value}");
    prefix.0
}

/// A byte count that displays in the largest binary unit it reaches, as in `1.5 MiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub u64);

impl Bytes {
    /// A size in memory.
    pub const fn of(bytes: usize) -> Self {
        Self(bytes as u64)
    }

    /// The size of `frames` frames.
    pub const fn of_frames(frames: usize) -> Self {
        Self::of(frames * quarry_mm::PAGE_BYTES)
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
        let power = self.0.max(1).ilog2() / 10;
        let unit = UNITS[power as usize];
        let tenths = (u128::from(self.0) * 10) >> (10 * power);
        f.pad(&match tenths % 10 {
            0 => truncated::<16>(format_args!("{} {unit}", tenths / 10)),
            tenth => truncated(format_args!("{}.{tenth} {unit}", tenths / 10)),
        })
    }
}
