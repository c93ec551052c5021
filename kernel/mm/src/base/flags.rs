//! The options of one request for memory.

use core::fmt;
use core::ops::{BitAnd, BitAndAssign, BitOr, BitOrAssign, Not, Sub, SubAssign};

use crate::{Mobility, NodeId, Platform, Usage, Zone};

/// The top byte holds the number of the named node plus one, or zero if no node is named.
const NODE_SHIFT: u32 = 24;
const OPTION_BITS: u32 = (1 << NODE_SHIFT) - 1;

/// The options for one allocation, and optionally a NUMA node: Linux's `GFP_*` flags and `nid`.
///
/// The operators work on the options as on a set. `a | b` names the node of `b` if that has one, and
/// otherwise the node of `a`. `a & b` and `a - b` name the node of `a`.
// `bitflags!` cannot define this type, because its `|` would mix the bits of two node numbers.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Default)]
pub struct AllocFlags(u32);

/// Defines each option, and a table of their names.
macro_rules! options {
    ($($(#[$doc:meta])* $name:ident = $bit:literal;)*) => {
        impl AllocFlags {
            $($(#[$doc])* pub const $name: Self = Self(1 << $bit);)*
            const NAMES: &[(&str, Self)] = &[$((stringify!($name), Self::$name)),*];
        }
    };
}

options! {
    /// Fill the memory with zeros.
    ZERO = 0;
    /// Never wait, and use the reserve under the min watermark if need be. For interrupt handlers and
    /// holders of spin locks.
    ATOMIC = 1;
    /// Fail instead of reclaiming, and print no out-of-memory report. For callers that have an
    /// alternative.
    NO_RETRY = 2;
    /// Use only memory in [`Zone::Dma`].
    DMA = 3;
    /// Use only memory in [`Zone::Dma32`] or below.
    DMA32 = 4;
    /// Group the pages with others of [`Mobility::Movable`].
    MOVABLE = 5;
    /// Group the pages with others of [`Mobility::Reclaimable`].
    RECLAIMABLE = 6;
    /// Count the pages as [`Usage::PageTable`].
    PAGE_TABLE = 7;
    /// Act as [`ATOMIC`](Self::ATOMIC) if the caller turns out to be unable to wait. For code that cannot
    /// know its context, such as the global allocator.
    ANY_CONTEXT = 8;
    /// Reclaim if need be, but not from a [file system](crate::page::Shrinker::is_file_system). For a file
    /// system's own requests, which are made under locks that its shrinker takes.
    NO_FS = 9;
    /// Use only memory of the [named](Self::on_node) node, or else of the
    /// [local one](crate::page::PageAllocator::local_node). Reclaim or fail rather than use another.
    THIS_NODE = 16;
}

impl AllocFlags {
    /// The ordinary request: any zone, unmovable, and with reclaim. It is also safe with interrupts off,
    /// where it reclaims only what needs no waiting.
    pub const KERNEL: Self = Self::empty();

    /// Take a free object if the cache has one, but make no new slab while the heap is
    /// [packing](crate::page::PageAllocator::should_pack).
    pub(crate) const NO_SLAB_IF_PACKING: Self = Self(1 << 17);
    pub(crate) const ZONES: Self = Self::DMA.union(Self::DMA32);

    /// No options and no node.
    pub const fn empty() -> Self {
        Self(0)
    }

    /// The options of both, as `self | other`.
    #[inline]
    #[must_use]
    pub const fn union(self, other: Self) -> Self {
        let kept = if other.node().is_some() { self.on_any_node() } else { self };
        Self(kept.0 | other.0)
    }

    /// These flags without the options of `other`, as `self - other`.
    #[inline]
    #[must_use]
    pub const fn difference(self, other: Self) -> Self {
        Self(self.0 & !other.on_any_node().0)
    }

    /// These flags with only the options that `other` has too, as `self & other`.
    #[inline]
    #[must_use]
    pub const fn intersection(self, other: Self) -> Self {
        Self(self.0 & (other.0 | !OPTION_BITS))
    }

    /// The flags as a number, for use as a key.
    pub const fn bits(self) -> u32 {
        self.0
    }

    /// Whether there are no options and no node.
    #[inline]
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether these flags have every option of `other`, and its node if it names one.
    #[inline]
    pub const fn contains(self, other: Self) -> bool {
        self.union(other).0 == self.0
    }

    /// Whether these flags have any option of `other`.
    #[inline]
    pub const fn intersects(self, other: Self) -> bool {
        self.0 & other.0 & OPTION_BITS != 0
    }

    /// Adds `other` if `value` is true, and otherwise removes its options.
    #[inline]
    pub fn set(&mut self, other: Self, value: bool) {
        *self = if value { *self | other } else { *self - other };
    }

    /// These flags, preferring memory of `node` and then of the nodes nearest to it, as with Linux's
    /// `kmalloc_node`. If the machine lacks `node`, the request starts at the running CPU's node, or
    /// fails if it has [`THIS_NODE`](Self::THIS_NODE). A machine with one node ignores both.
    #[inline]
    #[must_use]
    pub const fn on_node(self, node: NodeId) -> Self {
        Self(self.on_any_node().0 | (node.index() as u32 + 1) << NODE_SHIFT)
    }

    /// The named node, if there is one.
    #[inline]
    pub const fn node(self) -> Option<NodeId> {
        match self.0 >> NODE_SHIFT {
            0 => None,
            // SAFETY: only `on_node` sets these bits, and the operators never mix two nodes.
            index_plus_one => Some(unsafe { NodeId::from_byte(index_plus_one as u8 - 1) }),
        }
    }

    #[inline]
    pub(crate) const fn on_any_node(self) -> Self {
        Self(self.0 & OPTION_BITS)
    }

    /// Whether the request must be quick, and may use the reserve.
    pub(crate) fn is_atomic<P: Platform>(self) -> bool {
        self.contains(Self::ATOMIC) || self.contains(Self::ANY_CONTEXT) && !P::can_wait()
    }

    /// Whether the request asks for a particular node, or insists on the local one.
    #[inline]
    pub(crate) const fn names_node(self) -> bool {
        self.node().is_some() || self.contains(Self::THIS_NODE)
    }

    /// The flags that describe the caller and not the memory. They pass on to whatever is allocated on the
    /// caller's behalf.
    #[inline]
    pub(crate) fn context(self) -> Self {
        self - (Self::ZERO | Self::ZONES | Self::MOVABLE | Self::RECLAIMABLE | Self::PAGE_TABLE)
    }

    #[inline]
    pub(crate) fn highest_zone(self) -> Zone {
        if self.contains(Self::DMA) {
            Zone::Dma
        } else if self.contains(Self::DMA32) {
            Zone::Dma32
        } else {
            Zone::Normal
        }
    }

    #[inline]
    pub(crate) fn mobility(self) -> Mobility {
        if self.contains(Self::MOVABLE) {
            Mobility::Movable
        } else if self.contains(Self::RECLAIMABLE) {
            Mobility::Reclaimable
        } else {
            Mobility::Unmovable
        }
    }

    /// How the page allocator's public calls count the frames of this request.
    #[inline]
    pub(crate) fn usage(self) -> Usage {
        if self.contains(Self::PAGE_TABLE) { Usage::PageTable } else { Usage::Pages }
    }
}

/// Implements an operator and its assigning form.
macro_rules! operator {
    ($trait:ident::$method:ident, $assign_trait:ident::$assign:ident, $function:path) => {
        impl $trait for AllocFlags {
            type Output = Self;

            #[inline]
            fn $method(self, other: Self) -> Self {
                $function(self, other)
            }
        }

        impl $assign_trait for AllocFlags {
            #[inline]
            fn $assign(&mut self, other: Self) {
                *self = self.$method(other);
            }
        }
    };
}

operator!(BitOr::bitor, BitOrAssign::bitor_assign, Self::union);
operator!(Sub::sub, SubAssign::sub_assign, Self::difference);
operator!(BitAnd::bitand, BitAndAssign::bitand_assign, Self::intersection);

impl Not for AllocFlags {
    type Output = Self;

    /// Every other option, and no node.
    #[inline]
    fn not(self) -> Self {
        Self(!self.0 & OPTION_BITS)
    }
}

/// Prints the options as they are written in code, such as `ZERO | DMA`, and then the node.
impl fmt::Debug for AllocFlags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut names = Self::NAMES.iter().filter(|(_, option)| self.contains(*option));
        f.write_str(names.next().map_or("KERNEL", |(name, _)| name))?;
        names.try_for_each(|(name, _)| write!(f, " | {name}"))?;
        self.node().map_or(Ok(()), |node| write!(f, ", on node {node}"))
    }
}
