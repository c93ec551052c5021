//! The blocks that are in use, and the rules that every allocator shares: a block is aligned, lies
//! in the allocator's memory, overlaps no other, and is left alone until it is freed.

use std::alloc::Layout;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::ops::Range;

use crate::memory;
use crate::script::Id;
use crate::trial::require;

/// A larger block is stamped only at its ends.
const WHOLLY_STAMPED_BYTES: usize = 8192;
const END_BYTES: usize = 256;
/// With more blocks than this, each is checked only when it is freed.
const FEW: usize = 64;

pub fn layout(bytes: usize, align: usize) -> Layout {
    Layout::from_size_align(bytes, align).expect("scripts have valid layouts")
}

/// What a block is called in a story: `a` to `z`, then `a2` and so on.
#[derive(Clone, Copy)]
pub struct Name(usize);

impl Name {
    /// The name that is given `count` names later.
    pub fn after(self, count: usize) -> Self {
        Self(self.0 + count)
    }

    pub fn letter(self) -> char {
        (b'a' + (self.0 % 26) as u8) as char
    }

    /// The byte that its block is filled with. Eight of them are no valid pointer.
    fn stamp(self) -> u8 {
        0x81 + (self.0 % 89) as u8
    }
}

impl Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0 / 26 {
            0 => write!(f, "{}", self.letter()),
            lap => write!(f, "{}{}", self.letter(), lap + 1),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Block {
    pub id: Option<Id>,
    pub name: Name,
    /// Its physical address.
    pub at: usize,
    pub bytes: usize,
    pub align: usize,
}

impl Block {
    pub fn addresses(&self) -> Range<usize> {
        self.at..self.at.saturating_add(self.bytes)
    }

    pub fn layout(&self) -> Layout {
        layout(self.bytes, self.align)
    }

    /// The stamped parts of its first `bytes`, if it were at `at`.
    fn stamped(&self, at: usize, bytes: usize) -> [Range<usize>; 2] {
        let parts = match self.bytes {
            ..=WHOLLY_STAMPED_BYTES => [0..self.bytes, 0..0],
            _ => [0..END_BYTES, self.bytes - END_BYTES..self.bytes],
        };
        parts.map(|part| at + part.start.min(bytes)..at + part.end.min(bytes))
    }

    /// Checks that `new`, which took its place, starts with the same contents.
    pub fn require_copied_to(&self, new: &Self) {
        for part in self.stamped(new.at, new.bytes) {
            if let Some(at) = memory::first_other(part, self.name.stamp()) {
                let (offset, name) = (at - new.at, self.name);
                require!(
                    false,
                    "contents lost",
                    at..at + 1,
                    "Byte {offset} is not what {name} held."
                );
            }
        }
    }

    pub fn stamp(&self) {
        self.stamped(self.at, self.bytes)
            .into_iter()
            .for_each(|part| memory::fill(part, self.name.stamp()));
    }

    pub fn require_intact(&self) {
        for part in self.stamped(self.at, self.bytes) {
            if let Some(at) = memory::first_other(part, self.name.stamp()) {
                let (offset, name) = (at - self.at, self.name);
                require!(
                    false,
                    "overwritten",
                    at..at + 1,
                    "Byte {offset} of {name}, at {at:#x}, changed while {name} was in use. The \
                     allocator wrote to memory that it had handed out."
                );
            }
        }
    }
}

#[derive(Default)]
pub struct Ledger {
    by_address: RefCell<BTreeMap<usize, Block>>,
    named: Cell<usize>,
}

impl Ledger {
    pub fn next_name(&self) -> Name {
        Name(self.named.replace(self.named.get() + 1))
    }

    /// Checks and records a new block. It has to lie within one of the `allowed` ranges.
    pub fn admit(&self, block: Block, allowed: &[Range<usize>]) {
        let (Block { name, at, align, .. }, span) = (block, block.addresses());
        require!(
            at < memory::BYTES,
            "out of bounds",
            0..0,
            "{name} is nowhere near the allocator's memory. Is it an offset or a number, where an \
             address was meant?"
        );
        require!(
            allowed.iter().any(|range| range.start <= at && span.end <= range.end),
            "out of bounds",
            span,
            "{name}, at {span:#x?}, is not wholly inside the allocator's memory: {}.",
            Vec::from_iter(allowed.iter().map(|range| format!("{range:#x?}"))).join(", ")
        );
        require!(
            memory::pointer(at).addr().get().is_multiple_of(align),
            "misaligned",
            span,
            "{name} is at {at:#x}, which is not a multiple of {align:#x}."
        );
        if let Some(other) = self.touching(span.clone()) {
            let (other, theirs) = (other.name, other.addresses());
            require!(
                false,
                "overlap",
                span,
                "{name}, at {span:#x?}, overlaps {other}, at {theirs:#x?}, which is still in use."
            );
        }
        self.by_address.borrow_mut().insert(at, block);
    }

    /// Checks a block's contents, and forgets it.
    pub fn retire(&self, block: &Block) {
        block.require_intact();
        self.forget(block);
    }

    pub fn forget(&self, block: &Block) {
        self.by_address.borrow_mut().remove(&block.at);
    }

    /// Checks every block's contents, unless that would be slow.
    pub fn require_intact(&self) {
        let blocks = self.by_address.borrow();
        if blocks.len() <= FEW {
            blocks.values().for_each(Block::require_intact);
        }
    }

    pub fn find(&self, id: Id) -> Option<Block> {
        self.by_address.borrow().values().find(|block| block.id == Some(id)).copied()
    }

    /// The last block that has any of `addresses`.
    pub fn touching(&self, addresses: Range<usize>) -> Option<Block> {
        let last = self.by_address.borrow().range(..addresses.end).next_back().map(|(_, b)| *b);
        last.filter(|block| block.addresses().end > addresses.start)
    }

    pub fn letter(&self, addresses: Range<usize>) -> Option<char> {
        self.touching(addresses).map(|block| block.name.letter())
    }

    pub fn blocks(&self) -> Vec<Block> {
        self.by_address.borrow().values().copied().collect()
    }
}
