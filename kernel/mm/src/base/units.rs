//! Frames and orders, and what frames are used for.

use core::fmt;
use core::ops::{Add, Range, Sub};

const PAGE_SHIFT: u32 = 12;

/// The bytes in a page, and in the physical frame that backs it.
pub const PAGE_BYTES: usize = 1 << PAGE_SHIFT;

/// A page of physical memory, by number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Frame(usize);

impl Frame {
    /// A number above that of every real frame.
    pub(crate) const MAX: Self = Self(usize::MAX);

    /// The frame at physical address `number * PAGE_BYTES`.
    pub const fn new(number: usize) -> Self {
        Self(number)
    }

    /// The frame that holds a physical address.
    pub const fn containing(address: u64) -> Self {
        Self((address >> PAGE_SHIFT) as usize)
    }

    /// This frame's number: Linux's *pfn*.
    pub const fn number(self) -> usize {
        self.0
    }

    /// The physical address of this frame's first byte.
    pub const fn address(self) -> u64 {
        (self.0 as u64) << PAGE_SHIFT
    }

    /// The first frame of the block of `order` that holds this one.
    pub const fn align_down(self, order: Order) -> Self {
        Self(self.0 & !(order.frames() - 1))
    }

    /// The frame that is `frames` higher, or [`Frame::MAX`] if that would overflow.
    pub(crate) const fn saturating_add(self, frames: usize) -> Self {
        Self(self.0.saturating_add(frames))
    }

    /// The other half of the block of the next order: the two numbers differ in one bit.
    pub const fn buddy(self, order: Order) -> Self {
        Self(self.0 ^ order.frames())
    }
}

/// Cuts `span` into pieces. `end_of` gives the end of the piece that starts at a frame.
pub(crate) fn pieces(
    mut span: Range<Frame>,
    end_of: impl Fn(Frame) -> Frame + Clone,
) -> impl Iterator<Item = Range<Frame>> + Clone {
    core::iter::from_fn(move || {
        let start = Some(span.start).filter(|&start| start < span.end)?;
        span.start = span.end.min(end_of(start));
        Some(start..span.start)
    })
}

impl Add<usize> for Frame {
    type Output = Self;

    #[inline]
    fn add(self, frames: usize) -> Self {
        Self(self.0 + frames)
    }
}

impl Sub for Frame {
    type Output = usize;

    #[inline]
    fn sub(self, earlier: Self) -> usize {
        self.0 - earlier.0
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Frame({self})")
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

/// The size of a buddy block: 2<sup>order</sup> frames, aligned to that size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Order(u8);

impl Order {
    /// One frame.
    pub const MIN: Self = Self(0);
    /// 2 MiB: a huge page, and the unit of grouping by mobility.
    pub const PAGEBLOCK: Self = Self(9);
    /// 4 MiB.
    pub const MAX: Self = Self(10);
    /// How many orders there are.
    pub const COUNT: usize = Self::MAX.index() + 1;

    /// The order numbered `order`, if there is one.
    pub const fn new(order: usize) -> Option<Self> {
        if order < Self::COUNT { Some(Self(order as u8)) } else { None }
    }

    /// The smallest order that holds `frames`, if any does.
    #[inline]
    pub const fn holding(frames: usize) -> Option<Self> {
        match frames {
            0 | 1 => Some(Self::MIN),
            _ => Self::new((frames - 1).ilog2() as usize + 1),
        }
    }

    /// The largest block that starts at `first` and has at most `frames`, which is not zero.
    #[inline]
    pub(crate) fn largest_at(first: Frame, frames: usize) -> Self {
        let alignment = (first.0 | Self::MAX.frames()).trailing_zeros();
        Self(alignment.min(frames.ilog2()) as u8)
    }

    /// This order as a number.
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// The frames in a block of this order.
    pub const fn frames(self) -> usize {
        1 << self.0
    }

    /// The bytes in a block of this order.
    pub const fn bytes(self) -> usize {
        PAGE_BYTES << self.0
    }

    /// Every order, smallest first.
    pub fn all() -> impl DoubleEndedIterator<Item = Self> + Clone {
        (0..Self::MAX.0 + 1).map(Self)
    }

    /// The next larger order, if there is one.
    pub(crate) const fn up(self) -> Option<Self> {
        Self::new(self.index() + 1)
    }

    /// The order of this one's halves. Order 0 has none.
    pub(crate) const fn half(self) -> Self {
        Self(self.0 - 1)
    }
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A length and an alignment: `frames` consecutive frames, of which the first is `offset` past a multiple
/// of `align`, a power of two. The offset is zero unless the direct map is less well aligned than that.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) frames: usize,
    pub(crate) align: usize,
    pub(crate) offset: usize,
}

impl Shape {
    /// The order of the smallest buddy block that begins with this shape, if any block does.
    #[inline]
    pub(crate) fn order(self) -> Option<Order> {
        Order::holding(self.frames.max(self.align)).filter(|_| self.offset == 0)
    }

    /// The lowest frames of this shape that start at `least` or above.
    pub(crate) fn lowest_from(self, least: Frame) -> Option<Range<Frame>> {
        let skipped = self.offset.wrapping_sub(least.number()) & (self.align - 1);
        let start = least.number().checked_add(skipped)?;
        Some(Frame::new(start)..Frame::new(start.checked_add(self.frames)?))
    }
}

/// Whether a page in use can be moved or reclaimed: Linux's *migrate type*. Pages of one mobility
/// are kept together, so that a few long-lived pages do not prevent many 2 MiB blocks from merging.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[repr(u8)]
pub enum Mobility {
    /// In use until its owner frees it, like most of a kernel's memory.
    Unmovable,
    /// Short-lived, or able to be copied elsewhere.
    Movable,
    /// Freed on demand by a shrinker.
    Reclaimable,
}

impl Mobility {
    pub(crate) const COUNT: usize = 3;
    pub(crate) const ALL: [Self; Self::COUNT] = [Self::Unmovable, Self::Movable, Self::Reclaimable];

    /// Every mobility.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        Self::ALL.into_iter()
    }
}

impl fmt::Display for Mobility {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["Unmovable", "Movable", "Reclaimable"][*self as usize])
    }
}

/// What a range of frames is being used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Usage {
    /// On one of the buddy allocator's free lists.
    Free,
    /// Free, on a CPU's own list.
    CpuList,
    /// Handed out by the page allocator's public calls.
    Pages,
    /// Handed out for page tables.
    PageTable,
    /// A slab.
    Slab,
    /// Heap memory that is in no size class: medium blocks, or one large allocation.
    Heap,
    /// Mapped by vmalloc.
    Vmalloc,
    /// An arena's chunk.
    Arena,
    /// The allocators' own permanent data.
    Metadata,
    /// Found damaged, and never to be used again.
    SetAside,
}

impl Usage {
    pub(crate) const COUNT: usize = 10;
    pub(crate) const ALL: [Self; Self::COUNT] = {
        use Usage::*;
        [Free, CpuList, Pages, PageTable, Slab, Heap, Vmalloc, Arena, Metadata, SetAside]
    };

    /// The usages of the frames that the page allocator's public calls give out.
    pub(crate) const PUBLIC: [Self; 2] = [Self::Pages, Self::PageTable];

    /// Every usage.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        Self::ALL.into_iter()
    }
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Free => "free",
            Self::CpuList => "per-CPU list",
            Self::Pages => "pages",
            Self::PageTable => "page table",
            Self::Slab => "slab",
            Self::Heap => "heap",
            Self::Vmalloc => "vmalloc",
            Self::Arena => "arena",
            Self::Metadata => "metadata",
            Self::SetAside => "set aside",
        })
    }
}
