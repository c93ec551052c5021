//! The table of events.

use core::fmt::Write;

use arrayvec::{ArrayString, ArrayVec};

use crate::ParseError;

/// A short text in an event: a cache's name, a usage or a mobility.
pub type Label = ArrayString<47>;

/// An event as a dump shows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fields {
    /// Its layer and its name, as in `page.split`.
    pub kind: &'static str,
    /// Its cache, usage, mobility or address space, if it has one.
    pub subject: Label,
    /// Its other fields, each with its name.
    pub numbers: ArrayVec<(&'static str, u64), 6>,
}

/// Makes [`Event`] and its conversions to and from [`Fields`]. A row has the variant, its kind, its
/// subject in square brackets, and its numbers.
macro_rules! events {
    ($(
        $(#[$doc:meta])+
        $variant:ident = $kind:literal $({ $([$subject:ident: $type:ty])? $($number:ident),* })?,
    )*) => {
        /// Something that an allocator, an address space or the shell's arena did.
        ///
        /// A frame is given by its number. An address in the direct map is given as the physical one.
        /// A field that is true or false is 1 or 0.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[expect(missing_docs, reason = "each variant's sentence explains its fields")]
        pub enum Event {
            $(
                $(#[$doc])+
                #[doc = concat!("\n\nIts kind is `", $kind, "`.")]
                $variant $({ $($subject: $type,)? $($number: u64),* })?,
            )*
        }

        impl Event {
            /// Every kind of event.
            pub const KINDS: &[&str] = &[$($kind),*];

            /// The event as a dump shows it.
            pub fn fields(&self) -> Fields {
                let (mut subject, mut numbers) = (Label::new(), ArrayVec::new());
                let kind = match *self {
                    $(Self::$variant $({ $($subject,)? $($number),* })? => {
                        $(
                            $(write!(subject, "{}", $subject).expect("a subject fits a label");)?
                            $(numbers.push((stringify!($number), $number));)*
                        )?
                        $kind
                    })*
                };
                Fields { kind, subject, numbers }
            }

            /// Makes an event of `kind`, and calls `number` for each of its numbers in turn.
            pub(crate) fn from_fields(
                kind: &str,
                subject: &str,
                mut number: impl FnMut() -> Result<u64, ParseError>,
            ) -> Result<Self, ParseError> {
                Ok(match kind {
                    $($kind => Self::$variant $({
                        $($subject: subject.parse().map_err(|_| ParseError::BadSubject)?,)?
                        $($number: number()?),*
                    })?,)*
                    _ => Self::Other,
                })
            }
        }
    };
}

events! {
    /// The block at `frame` got its descriptors and joined the free lists.
    SectionOnline = "page.online" { frame, order },
    /// The pageblocks of the free block at `frame` were given `mobility`.
    Steal = "page.steal" { [mobility: Label] frame, order },
    /// A free block of order `from` was halved down to order `to`.
    Split = "page.split" { frame, from, to },
    /// A block left the buddy.
    BuddyTake = "page.take" { frame, order },
    /// A block returned to the buddy. Any merges follow.
    BuddyGive = "page.give" { frame, order },
    /// A block merged with its free buddy, both of `order`.
    Merge = "page.merge" { frame, order },
    /// This CPU's empty list was refilled from the buddy.
    CpuListRefill = "page.refill" { order, blocks },
    /// This CPU's list gave blocks back to the buddy.
    CpuListDrain = "page.drain" { order, blocks },
    /// A block came off this CPU's list.
    CpuListTake = "page.list-take" { frame, order },
    /// A block went onto this CPU's list.
    CpuListGive = "page.list-give" { frame, order },
    /// Frames were handed to their user.
    PagesAllocated = "page.allocated" { [usage: Label] frame, frames },
    /// Frames were handed back.
    PagesFreed = "page.freed" { [usage: Label] frame, frames },
    /// The shrinkers are being asked for memory.
    Reclaim = "page.reclaim",
    /// A request was served by another node than the one it wanted.
    OtherNode = "node.other" { wanted, got },

    /// An object left the loaded magazine, leaving `rounds`.
    Pop = "cache.pop" { [cache: Label] rounds, object },
    /// An object entered the loaded magazine, making `rounds`.
    Push = "cache.push" { [cache: Label] rounds, object },
    /// The loaded magazine had no object.
    MagazineEmpty = "cache.magazine-empty" { [cache: Label] },
    /// The loaded magazine had no room.
    MagazineFull = "cache.magazine-full" { [cache: Label] },
    /// The loaded and previous magazines changed places.
    Swap = "cache.swap" { [cache: Label] },
    /// Objects moved from the previous magazine to the loaded one.
    Share = "cache.share" { [cache: Label] rounds },
    /// An object of another node left the remote magazine, leaving `rounds`.
    RemotePop = "cache.remote-pop" { [cache: Label] rounds, object },
    /// An object of another node entered the remote magazine, making `rounds`.
    RemotePush = "cache.remote-push" { [cache: Label] rounds, object },
    /// The remote magazine had no object.
    RemoteEmpty = "cache.remote-empty" { [cache: Label] },
    /// The remote magazine had no room.
    RemoteFull = "cache.remote-full" { [cache: Label] },
    /// An empty magazine with room for `rounds` was allocated.
    NewMagazine = "cache.new-magazine" { [cache: Label] rounds },
    /// An empty magazine with room for `capacity` became the loaded one, or the remote one.
    LoadEmpty = "cache.load-empty" { [cache: Label] is_remote, capacity },
    /// Says that the last `rounds` objects that this CPU took from slabs went into a magazine.
    Refill = "cache.refill" { [cache: Label] is_remote, capacity, rounds },
    /// The depot of `node` supplied a full magazine.
    DepotTake = "cache.depot-take" { [cache: Label] rounds, node },
    /// The depot of `node` received a full magazine.
    DepotGive = "cache.depot-give" { [cache: Label] rounds, node },
    /// The depot had no full magazine.
    DepotEmpty = "cache.depot-empty" { [cache: Label] },
    /// A magazine of `cpu` went to the depot of `node`. Node 64 stands for a mixture of nodes.
    Unload = "cache.unload" { [cache: Label] rounds, cpu, node },
    /// An empty magazine of `cpu` went to a depot.
    UnloadEmpty = "cache.unload-empty" { [cache: Label] cpu },
    /// A magazine left `node`'s depot, to be emptied into the slabs.
    DepotTrim = "cache.depot-trim" { [cache: Label] rounds, node },
    /// Objects were taken from the slab at `frame`.
    SlabTake = "cache.slab-take" { [cache: Label] frame, objects },
    /// Objects were returned to the slab at `frame`.
    SlabGive = "cache.slab-give" { [cache: Label] frame, objects },
    /// No slab had a free object.
    SlabsFull = "cache.slabs-full" { [cache: Label] },
    /// A slab was made.
    NewSlab = "cache.new-slab" { [cache: Label] frame, objects },
    /// An empty slab is going back to the page allocator.
    SlabReleased = "cache.slab-released" { [cache: Label] frame },
    /// Says where the objects of the next new slab lie.
    Layout = "cache.layout" { [cache: Label] first_object, stride },
    /// Names one object of the next `GraceOver` or run of `SlabGive`s.
    Member = "cache.member" { [cache: Label] object },
    /// A freed object waits for its readers in a magazine, making `rounds`.
    Defer = "cache.defer" { [cache: Label] rounds, object },
    /// A freed object waits for its readers without a magazine.
    DeferLoose = "cache.defer-loose" { [cache: Label] object },
    /// A grace period began.
    GraceBegins = "cache.grace-begins" { [cache: Label] objects },
    /// A grace period ended, so its objects are freed next.
    GraceOver = "cache.grace-over" { [cache: Label] objects },
    /// The objects of the slab at `frame` are to be moved out.
    Evacuate = "cache.evacuate" { [cache: Label] frame, objects },
    /// An object's owner moved it.
    ObjectMoved = "cache.moved" { [cache: Label] old, new },
    /// An object's owner freed it, when asked to move it.
    ObjectDropped = "cache.dropped" { [cache: Label] old, new },
    /// An object's owner did not move it.
    ObjectNotMoved = "cache.not-moved" { [cache: Label] old, new },

    /// A medium block was cut from a free block. The other three numbers are the rest of that block.
    MediumTake = "medium.take" { address, bytes, free_below, headroom, free_above },
    /// A medium block was freed, and merged with the neighbours that the other three numbers give.
    MediumGive = "medium.give" { address, bytes, free_below, headroom, free_above },
    /// Pages were added to the spans of medium blocks, and are now in the block at `free_address`.
    SpanGrew = "medium.grew" { address, bytes, joins_below, joins_above, free_address, free_bytes },
    /// Pages were cut out of the free medium block at `free_address`.
    SpanShrank = "medium.shrank" { address, bytes, free_address, free_bytes },
    /// vmalloc mapped an area.
    AreaMapped = "vmalloc.mapped" { pages },
    /// vmalloc unmapped an area.
    AreaUnmapped = "vmalloc.unmapped" { pages },
    /// One TLB shootdown made the addresses of freed areas reusable.
    Shootdown = "vmalloc.shootdown" { areas },
    /// An arena moved on to another chunk.
    ArenaGrew = "arena.grew" { bytes },
    /// The shell opened a scope in its arena.
    ScopeOpened = "arena.open",
    /// The shell allocated in its arena.
    ArenaAllocated = "arena.alloc" { address, bytes },
    /// The shell closed a scope.
    ScopeClosed = "arena.close",

    /// Compaction began to empty the block at `frame`, which has `frames` to move.
    EvacuationBegins = "compact.begins" { frame, order, frames },
    /// A frame was copied, and its owner now uses the copy.
    FrameMoved = "compact.moved" { from, to },
    /// A frame's owner would not have it moved, or no longer had it.
    MoveRefused = "compact.refused" { frame },
    /// Compaction finished with the block at `frame`.
    EvacuationEnds = "compact.ends" { frame, order, is_free },

    /// The first touch of a page gave it a zeroed frame.
    PageZeroed = "space.zeroed" { [space: u64] frame, address },
    /// A write to a shared page gave the writer a copy of frame `from`.
    PageCopied = "space.copied" { [space: u64] to, address, from },
    /// A write to a read-only page found that nobody shared it any more.
    PageReused = "space.reused" { [space: u64] frame, address },
    /// A page was unmapped, and its frame is still shared with another space.
    PageUnshared = "space.unshared" { [space: u64] frame, address },
    /// `space` was made as a clone, which shares the original's pages.
    SpaceCloned = "space.cloned" { [space: u64] original, pages },

    /// An event that has no row in this table.
    Other = "other",
}

impl Event {
    /// The cache in which it happened, if it is a cache's event.
    pub fn cache(&self) -> Option<Label> {
        let Fields { kind, subject, .. } = self.fields();
        kind.starts_with("cache.").then_some(subject)
    }

    /// Whether it is a step of its own. The others only add facts to a step before or after them.
    pub fn is_step(&self) -> bool {
        !matches!(self, Self::Member { .. } | Self::Layout { .. } | Self::Refill { .. })
    }

    /// Whether it matters only to a picture of every object. `explain` leaves these out.
    pub fn is_detail(&self) -> bool {
        !self.is_step() || matches!(self, Self::UnloadEmpty { .. } | Self::LoadEmpty { .. })
    }

    /// The frame that holds the pages, the block or the objects that were allocated or freed.
    pub fn frame(&self) -> Option<u64> {
        const FRAME_BYTES: u64 = 4096;
        match *self {
            Self::PagesAllocated { frame, .. }
            | Self::PagesFreed { frame, .. }
            | Self::SlabTake { frame, .. }
            | Self::SlabGive { frame, .. } => Some(frame),
            Self::Pop { object: address, .. }
            | Self::Push { object: address, .. }
            | Self::RemotePop { object: address, .. }
            | Self::RemotePush { object: address, .. }
            | Self::MediumTake { address, .. }
            | Self::MediumGive { address, .. }
            | Self::SpanGrew { address, .. }
            | Self::SpanShrank { address, .. } => Some(address / FRAME_BYTES),
            _ => None,
        }
    }
}
