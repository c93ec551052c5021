//! How objects are laid out in a slab.
//!
//! ```text
//! | colour | lead | object 0 | object 1 | ... | object n-1 | waste |
//!                 '- stride -'
//! ```
//!
//! The *stride* is the object's size, rounded up to its alignment. The *lead* is room for a red zone
//! before the first object, and is usually zero. The *colour* is an offset that differs from one
//! slab to the next.

use crate::{CACHE_LINE_BYTES, Frame, Order, PAGE_BYTES};

/// One-byte objects come in groups of this many bytes, of which the free list takes the first.
pub(super) const BYTE_GROUP: usize = 256;

/// Larger slabs waste less, but are harder to find and pin more memory when nearly empty.
/// Order 3 is Linux's limit too.
const MAX_COMMON_FRAMES: usize = 8;

/// The smallest slab that wastes no more than one part in this many is good enough.
const GOOD_WASTE: usize = 32;

/// No slab of the preferred size wastes more than one part in this many.
const WORST_WASTE: usize = 8;

/// With this shift, `offset * reciprocal` neither overflows nor rounds wrongly in a 4 MiB slab.
const RECIPROCAL_SHIFT: u32 = 45;

/// One size of slab.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Shape {
    pub(crate) frames: usize,
    pub(crate) objects: usize,
    /// How many different colours the waste leaves room for. It is a power of two.
    pub(crate) colours: usize,
    /// The slab starts on a boundary of this order.
    pub(super) order: Order,
}

/// What a slot must hold besides the object.
#[derive(Clone, Copy)]
pub(crate) struct SlotLayout {
    /// The size of the object and of all that follows it.
    pub(crate) bytes: usize,
    pub(crate) align: usize,
    /// How many bytes must be left before the first object of a slab.
    pub(crate) lead: usize,
    /// Where in the slot a free object's link is kept.
    pub(crate) link_offset: usize,
}

/// The layout of one pool's slabs.
#[derive(Clone, Copy)]
pub(crate) struct Geometry {
    pub(crate) stride: usize,
    pub(crate) align: usize,
    lead: usize,
    /// Where in a free object its link is kept.
    pub(super) link_offset: usize,
    /// 2<sup>`RECIPROCAL_SHIFT`</sup> divided by the stride, and rounded up.
    reciprocal: u64,
    /// The size of slab that wastes little.
    pub(crate) preferred: Shape,
    /// The smallest slab that holds an object, for a new pool and for fragmented memory.
    pub(crate) smallest: Shape,
}

impl Geometry {
    /// The layout for objects of `bytes`, with a free object's link at its start.
    pub(crate) fn new(bytes: usize, align: usize) -> Option<Self> {
        Self::for_slots(SlotLayout { bytes, align, lead: 0, link_offset: 0 })
    }

    /// The layout for such slots. It is `None` if no slab can hold one.
    pub(crate) fn for_slots(
        SlotLayout { bytes, align, lead, link_offset }: SlotLayout,
    ) -> Option<Self> {
        let stride = bytes.checked_next_multiple_of(align)?;
        let shape = |frames: usize| {
            let room = (frames * PAGE_BYTES).checked_sub(lead)?;
            let objects =
                if stride == 1 { room - room / BYTE_GROUP } else { room.checked_div(stride)? };
            let colours = 1 << (room % stride / align.max(CACHE_LINE_BYTES) + 1).ilog2();
            Some(Shape { frames, objects, colours, order: Order::holding(frames)? })
                .filter(|_| objects > 0)
        };
        let smallest = shape(lead.checked_add(stride)?.div_ceil(PAGE_BYTES))?;
        let waste = |shape: Shape| shape.frames * PAGE_BYTES - shape.objects * stride;
        let wastes_at_most =
            |shape: Shape, parts| waste(shape) * parts <= shape.frames * PAGE_BYTES;
        // The least wasteful of the common orders, unless a smaller one is good enough.
        let mut best = None::<Shape>;
        for shape in (0..=MAX_COMMON_FRAMES.ilog2()).filter_map(|order| shape(1 << order)) {
            let is_better = |best: Shape| waste(shape) * best.frames < waste(best) * shape.frames;
            if best.is_none_or(|best| !wastes_at_most(best, GOOD_WASTE) && is_better(best)) {
                best = Some(shape);
            }
        }
        // Objects too large for those get the next order if it wastes little, and otherwise an exact
        // count of pages. That comes last because others take the end of its block, and when such a
        // slab is released, its frames are then too few for the next.
        let larger = shape(2 * MAX_COMMON_FRAMES).filter(|&it| wastes_at_most(it, GOOD_WASTE));
        let exact = (smallest.frames..4 * smallest.frames).filter_map(shape);
        let preferred = best
            .into_iter()
            .chain(larger.into_iter().chain(exact))
            .find(|&it| wastes_at_most(it, WORST_WASTE))
            .unwrap_or(smallest);
        let reciprocal = (1 << RECIPROCAL_SHIFT) / stride as u64 + 1;
        Some(Self { stride, align, lead, link_offset, reciprocal, preferred, smallest })
    }

    /// Whether a free object has room for a link of eight bytes.
    #[inline]
    pub(crate) fn has_wide_links(&self) -> bool {
        self.stride >= size_of::<u64>()
    }

    /// The shape of a slab that has `frames`.
    #[inline]
    pub(super) fn shape(&self, frames: usize) -> &Shape {
        if frames == self.preferred.frames { &self.preferred } else { &self.smallest }
    }

    /// Where the objects start in the slab at `first`.
    ///
    /// Slabs are aligned, so without *colouring* the same field of every slab's first object would
    /// compete for one set of the CPU's cache. Using the waste as a different offset for each
    /// slab spreads them out. The colour comes from the frame's number, so it need not be stored.
    #[inline]
    pub(super) fn first_offset(&self, first: Frame, shape: &Shape) -> usize {
        let colour = (first.number() >> shape.order.index()) & (shape.colours - 1);
        colour * self.align.max(CACHE_LINE_BYTES) + self.lead
    }

    /// `offset / stride` for an offset inside a slab, without a division.
    #[inline]
    pub(super) fn index_at(&self, offset: usize) -> usize {
        ((offset as u64).wrapping_mul(self.reciprocal) >> RECIPROCAL_SHIFT) as usize
    }
}
