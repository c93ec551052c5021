//! The table of events.

use core::fmt::Write;

use arrayvec::ArrayString;

/// A short text in an event: a cache's name, a usage or a mobility.
pub type Label = ArrayString<47>;

/// An event as a dump shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fields {
    /// Its layer and its name, as in `page.split`.
    pub kind: &'static str,
    /// Its cache, usage, mobility or address space, if it has one.
    pub subject: Label,
    /// Its other fields. The places that it does not use hold zero.
    pub numbers: [u64; 3],
}

/// Makes [`Event`] and its conversions to and from [`Fields`]. A row has the variant, its kind, its
/// subject in square brackets, and each of its numbers with that number's place.
macro_rules! events {
    ($(
        #[$doc:meta]
        $variant:ident = $kind:literal
        $({ $([$subject:ident: $type:ty])? $($number:ident @ $place:literal),* })?,
    )*) => {
        /// Something that an allocator, an address space or the shell's arena did.
        ///
        /// A frame is given by its number. An address in the direct map is given as the physical one.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[expect(missing_docs, reason = "each variant's sentence explains its fields")]
        pub enum Event {
            $(#[$doc] $variant $({ $($subject: $type,)? $($number: u64),* })?,)*
        }

        impl Event {
            #[cfg(test)]
            pub(crate) const KINDS: &[&str] = &[$($kind),*];

            /// The event as a dump shows it.
            pub fn fields(&self) -> Fields {
                let (mut subject, mut numbers) = (Label::new(), [0; 3]);
                let kind = match *self {
                    $(Self::$variant $({ $($subject,)? $($number),* })? => {
                        $(
                            $(write!(subject, "{}", $subject).expect("a subject fits a label");)?
                            $(numbers[$place] = $number;)*
                        )?
                        $kind
                    })*
                };
                Fields { kind, subject, numbers }
            }

            /// `None` if `subject` does not suit `kind`.
            pub(crate) fn from_fields(kind: &str, subject: &str, numbers: [u64; 3]) -> Option<Self> {
                Some(match kind {
                    $($kind => Self::$variant $({
                        $($subject: subject.parse().ok()?,)?
                        $($number: numbers[$place]),*
                    })?,)*
                    _ => Self::Other,
                })
            }
        }
    };
}

events! {
    /// The block at `frame` got its descriptors and joined the free lists.
    SectionOnline = "page.online" { frame @ 0, order @ 1 },
    /// The pageblocks of the free block at `frame` were given `mobility`.
    Steal = "page.steal" { [mobility: Label] frame @ 0, order @ 1 },
    /// A free block of order `from` was halved down to order `to`.
    Split = "page.split" { frame @ 0, from @ 1, to @ 2 },
    /// A block left the buddy.
    BuddyTake = "page.take" { frame @ 0, order @ 1 },
    /// A block returned to the buddy. Any merges follow.
    BuddyGive = "page.give" { frame @ 0, order @ 1 },
    /// A block merged with its free buddy, both of `order`.
    Merge = "page.merge" { frame @ 0, order @ 1 },
    /// This CPU's empty list was refilled from the buddy.
    CpuListRefill = "page.refill" { order @ 0, blocks @ 1 },
    /// This CPU's list gave blocks back to the buddy.
    CpuListDrain = "page.drain" { order @ 0, blocks @ 1 },
    /// A block came off this CPU's list.
    CpuListTake = "page.list-take" { frame @ 0, order @ 1 },
    /// A block went onto this CPU's list.
    CpuListGive = "page.list-give" { frame @ 0, order @ 1 },
    /// Frames were handed to their user.
    PagesAllocated = "page.allocated" { [usage: Label] frame @ 0, frames @ 1 },
    /// Frames were handed back.
    PagesFreed = "page.freed" { [usage: Label] frame @ 0, frames @ 1 },
    /// The shrinkers are being asked for memory.
    Reclaim = "page.reclaim",
    /// A request was served by another node than the one it wanted.
    OtherNode = "node.other" { wanted @ 0, got @ 1 },

    /// An object left the loaded magazine, leaving `rounds`.
    Pop = "cache.pop" { [cache: Label] rounds @ 0, object @ 1 },
    /// An object entered the loaded magazine, making `rounds`.
    Push = "cache.push" { [cache: Label] rounds @ 0, object @ 1 },
    /// The loaded magazine had no object.
    MagazineEmpty = "cache.magazine-empty" { [cache: Label] },
    /// The loaded magazine had no room.
    MagazineFull = "cache.magazine-full" { [cache: Label] },
    /// The loaded and previous magazines changed places.
    Swap = "cache.swap" { [cache: Label] },
    /// Objects moved from the previous magazine to the loaded one.
    Share = "cache.share" { [cache: Label] rounds @ 0 },
    /// An object of another node left the remote magazine, leaving `rounds`.
    RemotePop = "cache.remote-pop" { [cache: Label] rounds @ 0, object @ 1 },
    /// An object of another node entered the remote magazine, making `rounds`.
    RemotePush = "cache.remote-push" { [cache: Label] rounds @ 0, object @ 1 },
    /// The remote magazine had no object.
    RemoteEmpty = "cache.remote-empty" { [cache: Label] },
    /// The remote magazine had no room.
    RemoteFull = "cache.remote-full" { [cache: Label] },
    /// An empty magazine with room for `rounds` was allocated.
    NewMagazine = "cache.new-magazine" { [cache: Label] rounds @ 0 },
    /// The depot of `node` supplied a full magazine.
    DepotTake = "cache.depot-take" { [cache: Label] rounds @ 0, node @ 2 },
    /// The depot of `node` received a full magazine.
    DepotGive = "cache.depot-give" { [cache: Label] rounds @ 0, node @ 2 },
    /// The depot had no full magazine.
    DepotEmpty = "cache.depot-empty" { [cache: Label] },
    /// A magazine of `cpu` went to the depot of `node`. Node 64 stands for a mixture of nodes.
    Unload = "cache.unload" { [cache: Label] rounds @ 0, cpu @ 1, node @ 2 },
    /// An empty magazine of `cpu` went to a depot.
    UnloadEmpty = "cache.unload-empty" { [cache: Label] cpu @ 1 },
    /// A magazine left `node`'s depot, to be emptied into the slabs.
    DepotTrim = "cache.depot-trim" { [cache: Label] rounds @ 0, node @ 2 },
    /// Objects were taken from the slab at `frame`.
    SlabTake = "cache.slab-take" { [cache: Label] frame @ 0, objects @ 1 },
    /// Objects were returned to the slab at `frame`.
    SlabGive = "cache.slab-give" { [cache: Label] frame @ 0, objects @ 1 },
    /// No slab had a free object.
    SlabsFull = "cache.slabs-full" { [cache: Label] },
    /// A slab was made.
    NewSlab = "cache.new-slab" { [cache: Label] frame @ 0, objects @ 1 },
    /// An empty slab is going back to the page allocator.
    SlabReleased = "cache.slab-released" { [cache: Label] frame @ 0 },
    /// Says where the objects of the next new slab lie.
    Layout = "cache.layout" { [cache: Label] first_object @ 0, stride @ 1 },
    /// Names one object of the next `GraceOver` or run of `SlabGive`s.
    Member = "cache.member" { [cache: Label] object @ 0 },
    /// A freed object waits for its readers in a magazine, making `rounds`.
    Defer = "cache.defer" { [cache: Label] rounds @ 0, object @ 1 },
    /// A freed object waits for its readers without a magazine.
    DeferLoose = "cache.defer-loose" { [cache: Label] object @ 1 },
    /// A grace period began.
    GraceBegins = "cache.grace-begins" { [cache: Label] objects @ 0 },
    /// A grace period ended, so its objects are freed next.
    GraceOver = "cache.grace-over" { [cache: Label] objects @ 0 },
    /// The objects of the slab at `frame` are to be moved out.
    Evacuate = "cache.evacuate" { [cache: Label] frame @ 0, objects @ 1 },
    /// An object's owner moved it.
    ObjectMoved = "cache.moved" { [cache: Label] old @ 0, new @ 1 },
    /// An object's owner freed it, when asked to move it.
    ObjectDropped = "cache.dropped" { [cache: Label] old @ 0, new @ 1 },
    /// An object's owner did not move it.
    ObjectNotMoved = "cache.not-moved" { [cache: Label] old @ 0, new @ 1 },

    /// A medium block was cut from a free one of `from_bytes`.
    MediumTake = "medium.take" { address @ 0, bytes @ 1, from_bytes @ 2 },
    /// A medium block was freed, and merged into one of `into_bytes`.
    MediumGive = "medium.give" { address @ 0, bytes @ 1, into_bytes @ 2 },
    /// vmalloc mapped an area.
    AreaMapped = "vmalloc.mapped" { pages @ 0 },
    /// vmalloc unmapped an area.
    AreaUnmapped = "vmalloc.unmapped" { pages @ 0 },
    /// One TLB shootdown made the addresses of freed areas reusable.
    Shootdown = "vmalloc.shootdown" { areas @ 0 },
    /// An arena moved on to another chunk.
    ArenaGrew = "arena.grew" { bytes @ 0 },
    /// The shell opened a scope in its arena.
    ScopeOpened = "arena.open",
    /// The shell allocated in its arena.
    ArenaAllocated = "arena.alloc" { address @ 0, bytes @ 1 },
    /// The shell closed a scope.
    ScopeClosed = "arena.close",

    /// Compaction began to empty the block at `frame`.
    EvacuationBegins = "compact.vacating" { frame @ 0, order @ 1 },
    /// A frame was copied, and its owner now uses the copy.
    FrameMoved = "compact.moved" { from @ 0, to @ 1 },
    /// A frame's owner would not have it moved, or no longer had it.
    MoveRefused = "compact.refused" { frame @ 0 },
    /// Compaction finished with the block at `frame`.
    EvacuationEnds = "compact.vacated" { frame @ 0, order @ 1 },

    /// The first touch of a page gave it a zeroed frame.
    PageZeroed = "space.zeroed" { [space: u64] frame @ 0, address @ 1 },
    /// A write to a shared page gave the writer a copy of frame `from`.
    PageCopied = "space.copied" { [space: u64] to @ 0, address @ 1, from @ 2 },
    /// A write to a read-only page found that nobody shared it any more.
    PageReused = "space.reused" { [space: u64] frame @ 0, address @ 1 },
    /// `space` was made as a clone, which shares the original's pages.
    SpaceCloned = "space.cloned" { [space: u64] original @ 0, pages @ 1 },

    /// An event that has no row in this table.
    Other = "other",
}

impl Event {
    /// The cache in which it happened, if it is a cache's event.
    pub fn cache(&self) -> Option<Label> {
        let Fields { kind, subject, .. } = self.fields();
        kind.starts_with("cache.").then_some(subject)
    }

    /// Whether it matters only to a picture of every object. `explain` leaves these out.
    pub fn is_detail(&self) -> bool {
        matches!(self, Self::Member { .. } | Self::Layout { .. } | Self::UnloadEmpty { .. })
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
            | Self::MediumGive { address, .. } => Some(address / FRAME_BYTES),
            _ => None,
        }
    }
}
