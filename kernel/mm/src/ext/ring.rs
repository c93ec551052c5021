//! A ring of records of any size, released oldest first.
//!
//! When records are freed in the order they were allocated, as in a log or a queue of packets, an allocator
//! needs only two positions and never fragments. Each record is its length and then its bytes, in
//! one piece: a record that would cross the end starts again at the beginning.
//!
//! ```text
//! | 4 | 5 |     free     | 1 |  2  | 3 | unused |
//!         ^ head         ^ tail        ^ wrap
//! ```
//!
//! ```
//! use quarry_mm::ring::Ring;
//!
//! let mut log = Ring::<32>::new();
//! for line in ["booting", "4 CPUs up", "shell ready"] {
//!     log.alloc_evicting(line.len())?.copy_from_slice(line.as_bytes());
//! }
//! assert_eq!(log.iter().collect::<Vec<_>>(), [b"shell ready"]);
//! # Ok::<(), quarry_mm::AllocError>(())
//! ```

use crate::AllocError;

const HEADER_BYTES: usize = size_of::<u32>();

/// A ring of `N` bytes. Each record takes four more than its length.
///
/// # Invariants
///
/// The records lie in `tail..head` or, if `wrap` is set, in `tail..wrap` and then `0..head`. An
/// empty ring is at position zero.
pub struct Ring<const N: usize> {
    bytes: [u8; N],
    tail: usize,
    head: usize,
    wrap: Option<usize>,
    len: usize,
    released: u64,
}

/// A reader's place in one [`Ring`]. The default is before the oldest record.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor {
    /// The sequence number of the record last read, and where it starts.
    last: Option<(u64, usize)>,
}

impl<const N: usize> Default for Ring<N> {
    fn default() -> Self {
        Self::new()
    }
}

impl<const N: usize> Ring<N> {
    /// An empty ring.
    pub const fn new() -> Self {
        const { assert!(N >= HEADER_BYTES && N <= u32::MAX as usize) };
        Self { bytes: [0; N], tail: 0, head: 0, wrap: None, len: 0, released: 0 }
    }

    /// How many records there are.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// How many records have been released, which is also the oldest one's sequence number.
    pub fn released(&self) -> u64 {
        self.released
    }

    /// Adds a record of `bytes`, for the caller to fill.
    pub fn alloc(&mut self, bytes: usize) -> Result<&mut [u8], AllocError> {
        let start = self.place_for(bytes)?;
        if start < self.head {
            self.wrap = Some(self.head);
        }
        (self.head, self.len) = (start + HEADER_BYTES + bytes, self.len + 1);
        let (header, record) = self.bytes[start..self.head].split_at_mut(HEADER_BYTES);
        header.copy_from_slice(&(bytes as u32).to_ne_bytes());
        Ok(record)
    }

    /// Like [`alloc`](Self::alloc), but releases the oldest records until there is room. It fails,
    /// releasing none, only if the record is larger than the ring.
    pub fn alloc_evicting(&mut self, bytes: usize) -> Result<&mut [u8], AllocError> {
        while self.place_for(bytes) == Err(AllocError::OutOfMemory) {
            self.release();
        }
        self.alloc(bytes)
    }

    /// Releases the oldest record, and returns its bytes.
    pub fn release(&mut self) -> Option<&[u8]> {
        let (start, left) = (self.tail, self.len.checked_sub(1)?);
        (self.tail, self.len, self.released) = (self.after(start), left, self.released + 1);
        if self.tail == 0 {
            self.wrap = None;
        }
        if left == 0 {
            (self.tail, self.head) = (0, 0);
        }
        Some(self.record_at(start))
    }

    /// The records, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let mut cursor = Cursor::default();
        core::iter::from_fn(move || self.read(&mut cursor))
    }

    /// Returns the record after `cursor` and advances the cursor. If the cursor's record has been
    /// released, it returns the oldest record. The ring may change between calls, so a reader can
    /// unlock it.
    pub fn read(&self, cursor: &mut Cursor) -> Option<&[u8]> {
        let (number, start) = match cursor.last {
            Some((number, start)) if number >= self.released => (number + 1, self.after(start)),
            _ => (self.released, self.tail),
        };
        (number - self.released < self.len as u64).then(|| {
            cursor.last = Some((number, start));
            self.record_at(start)
        })
    }

    fn place_for(&self, bytes: usize) -> Result<usize, AllocError> {
        if bytes > N - HEADER_BYTES {
            return Err(AllocError::BadSize);
        }
        let needed = HEADER_BYTES + bytes;
        match self.wrap {
            Some(_) if needed <= self.tail - self.head => Ok(self.head),
            None if needed <= N - self.head => Ok(self.head),
            None if needed <= self.tail => Ok(0),
            _ => Err(AllocError::OutOfMemory),
        }
    }

    fn record_at(&self, start: usize) -> &[u8] {
        let (header, rest) =
            self.bytes[start..].split_first_chunk().expect("a record starts with its length");
        &rest[..u32::from_ne_bytes(*header) as usize]
    }

    /// Where the record after the one at `start` is.
    fn after(&self, start: usize) -> usize {
        let end = start + HEADER_BYTES + self.record_at(start).len();
        if Some(end) == self.wrap { 0 } else { end }
    }
}
