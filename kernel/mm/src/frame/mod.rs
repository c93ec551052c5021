//! The frame table: one descriptor for each frame of RAM, found in constant time and without a lock.
//!
//! # The problem
//!
//! A free is given only an address, and must learn what the memory there is. So each frame has a
//! [`Descriptor`], like Linux's `struct page`. One array indexed by frame number would be simplest, but
//! most of a real machine's physical address space is holes.
//!
//! # The data
//!
//! Each [`Run`] of consecutive usable frames has an array of descriptors of its own. A table with one
//! pointer for each 4 MiB *section* of addresses leads to the run that has the most frames in that section:
//!
//! ```text
//! sections  |  0  |  1  |  2  |  3  |  4  |  5  |
//!              |     |     :     |     |     :        : leads to no run: a hole, or still offline
//!              v     v           v     v
//! runs      [ A ]<>[    B    ]<>[      C        ]     a list in address order
//!                                |- descriptors       32 bytes for each frame
//!                                |- free maps         the buddy's bitmaps, one for each 2 MiB pageblock
//!                                `- mobilities        one byte for each pageblock
//! ```
//!
//! A `Run` is a range of RAM from the memory map. The "run of pages" that other layers allocate is
//! a different thing: it is one or more extents.
//!
//! A frame of a smaller run in the same section is found by following the list. Sections that lie too far
//! from the rest for the flat table have their entries in a radix tree.
//!
//! # States
//!
//! Writing the descriptors of a terabyte takes 8 GiB of stores. So a section that lies wholly in one run
//! starts *offline*: it counts as free, and its descriptors are reserved but not written. The buddy brings
//! it *online* when it needs it. The partial sections at the ends of a run are online from the start. A
//! section is as large as the largest buddy block, so a block and its buddy are always online together.
//!
//! An online frame is either in a free block of the buddy or in an *extent*, which is up to 1024 frames
//! that were allocated together. The [`extent`] module describes those.
//!
//! # Locks
//!
//! Runs are never moved or removed, and a section never goes offline again, so readers take no lock.
//! Memory that is added later becomes one more run. Two runs may be adjacent, and a block may then lie
//! across both. A run's sections come online, and its free maps change, only under its zone's lock.
//!
//! # Rejected: a virtually contiguous array
//!
//! Linux's `vmemmap` maps one array with holes in it, which makes a look-up a single shift and add. But it
//! needs control of the page tables before there is an allocator, which a portable crate does not have.

mod boot;
mod bump;
mod descriptor;
mod extent;
mod free_map;
mod grow;
mod radix;
mod run;
mod table;

pub(crate) use boot::BootAllocator;
pub(crate) use bump::Bump;
pub(crate) use descriptor::{Descriptor, Joins, Owner, OwnerKind, Tag};
pub(crate) use free_map::{Entry, FreeMap};
pub(crate) use run::{FrameRef, Run, SECTION};
pub(crate) use table::{AddressIndex, FrameTable};
