//! An O(1) allocator of address ranges, or of any other integers.
//!
//! Each allocated range has a *node*, which also describes the free *gap* above that range. The gap may
//! be empty. Each range that was added begins with a node that has only a gap.
//!
//! ```text
//!  |   gap   |#### range ####|      gap      |## range ##|### range ###| gap |
//!   \_ Node _/ \____________ Node __________/ \__ Node _/ \______ Node _____/
//! ```
//!
//! The nodes are listed by the size of their gaps, in a *two-level segregated fit*, so an allocation
//! finds a gap without a search. They are also linked in order of address, so a free joins the range and
//! its gap to the gap below at once.
//!
//! The ranges are not memory that could hold the nodes, so the caller supplies them. An allocation uses
//! one spare node, and a free makes that node spare again.
//!
//! ```
//! use core::mem::MaybeUninit;
//! use quarry_mm::vmem::RangeAllocator;
//!
//! let mut nodes = [const { MaybeUninit::uninit() }; 8];
//! let mut ports = RangeAllocator::new();
//! nodes.iter_mut().for_each(|node| ports.supply(node));
//! ports.add(0x1001..0x2000)?;
//!
//! let (span, range) = ports.alloc(0x20, 0x100, "serial")?;
//! assert_eq!(range, 0x1100..0x1120);
//! // SAFETY: the span is from this allocator, and is freed once.
//! unsafe { ports.free(span) };
//! assert_eq!(ports.iter().collect::<Vec<_>>(), [(0x1001..0x2000, None)]);
//! # Ok::<(), quarry_mm::vmem::RangeError>(())
//! ```

use core::cell::Cell;
use core::fmt;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;

use crate::AuditError;
use crate::base::error::ensure;
use crate::base::fit::{SizeIndex, lists_for};
use crate::base::list::{Linked, Links, List};

/// The record of one range and of the gap above it. A [`RangeAllocator`] is supplied with room for these.
pub struct Node<T> {
    /// The list for the size of its gap if that is not empty, or the list of spare nodes.
    links: Links<Self>,
    below: Cell<Option<Span<T>>>,
    above: Cell<Option<Span<T>>>,
    start: usize,
    /// Where the range ends and the gap starts.
    end: Cell<usize>,
    gap_end: Cell<usize>,
    /// `None` in a node that has only a gap.
    label: Cell<Option<T>>,
    /// For vmalloc, which also finds its ranges by address.
    #[cfg(feature = "vmalloc")]
    pub(super) entry: crate::base::tree::Entry<usize, Span<T>>,
}

impl<T> Node<T> {
    fn new(range: Range<usize>, gap_end: usize, label: Option<T>) -> Self {
        Self {
            links: Links::new(),
            below: Cell::new(None),
            above: Cell::new(None),
            start: range.start,
            end: Cell::new(range.end),
            gap_end: Cell::new(gap_end),
            label: Cell::new(label),
            #[cfg(feature = "vmalloc")]
            entry: crate::base::tree::Entry::new(),
        }
    }

    fn range(&self) -> Range<usize> {
        self.start..self.end.get()
    }

    fn gap(&self) -> Range<usize> {
        self.end.get()..self.gap_end.get()
    }
}

impl<T> Linked for Node<T> {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

/// Names an allocated range to the allocator that gave it.
pub struct Span<T>(pub(super) NonNull<Node<T>>);

impl<T> Clone for Span<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Span<T> {}

// SAFETY: a span does nothing without its allocator.
unsafe impl<T> Send for Span<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Span<T> {}

/// Why a [`RangeAllocator`] refused. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RangeError {
    /// Supply more nodes, and try again.
    NeedsNodes,
    /// No free range is certain to be large enough.
    Exhausted,
    /// The length is zero, the alignment is no power of two, or ranges were added out of order.
    Invalid,
}

impl fmt::Display for RangeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NeedsNodes => "the range allocator needs more spare nodes",
            Self::Exhausted => "no free range is large enough",
            Self::Invalid => "the range is empty, misaligned or out of order",
        })
    }
}

impl core::error::Error for RangeError {}

/// Hands out ranges of integers, each with a label of type `T`.
///
/// # Invariants
///
/// Every node is supplied storage that lives for `'n`. Those that are not spare are linked in ascending
/// order from `lowest` to `highest`, and each is in `gaps` under the size of its gap, unless that is empty.
pub struct RangeAllocator<'n, T> {
    gaps: SizeIndex<Node<T>, { lists_for(usize::MAX) }>,
    spare: List<Node<T>>,
    lowest: Option<Span<T>>,
    highest: Option<Span<T>>,
    nodes: PhantomData<&'n mut Node<T>>,
}

impl<T: Copy> Default for RangeAllocator<'_, T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<'n, T: Copy> RangeAllocator<'n, T> {
    /// An allocator with no ranges and no nodes.
    pub const fn new() -> Self {
        Self {
            gaps: SizeIndex::new(),
            spare: List::new(),
            lowest: None,
            highest: None,
            nodes: PhantomData,
        }
    }

    /// Lends the allocator the storage for one node.
    pub fn supply(&mut self, room: &'n mut MaybeUninit<Node<T>>) {
        // SAFETY: the node is new, and borrowed for as long as the allocator lives.
        unsafe { self.spare.push(NonNull::from(room.write(Node::new(0..0, 0, None)))) };
    }

    /// Takes back the storage of a spare node.
    pub fn withdraw(&mut self) -> Option<&'n mut MaybeUninit<Node<T>>> {
        // SAFETY: it was lent for `'n`, and nothing refers to a spare node.
        self.spare.pop().map(|node| unsafe { node.cast().as_mut() })
    }

    /// How many nodes are spare.
    pub fn spare_nodes(&self) -> usize {
        self.spare.len()
    }

    /// Makes `range` available. It must lie above every range added before.
    pub fn add(&mut self, range: Range<usize>) -> Result<(), RangeError> {
        let top = self.highest.map(|highest| self.node(highest).gap());
        if range.is_empty() || top.as_ref().is_some_and(|top| top.end > range.start) {
            return Err(RangeError::Invalid);
        }
        match self.highest.zip(top) {
            Some((span, top)) if top.end == range.start => self.set_gap(span, top.start..range.end),
            _ => {
                _ =
                    self.insert(self.highest, Node::new(range.start..range.start, range.end, None))?
            }
        }
        Ok(())
    }

    /// Allocates `len` integers that start at a multiple of `align`.
    #[inline]
    pub fn alloc(
        &mut self,
        len: usize,
        align: usize,
        label: T,
    ) -> Result<(Span<T>, Range<usize>), RangeError> {
        if len == 0 || !align.is_power_of_two() {
            return Err(RangeError::Invalid);
        }
        let worst = len.checked_add(align - 1).ok_or(RangeError::Exhausted)?;
        let node = self.gaps.find(worst, 1, |node| self.node(Span(node)).gap().len() >= worst);
        // SAFETY: a listed node is in use.
        unsafe { self.alloc_above(Span(node.ok_or(RangeError::Exhausted)?), len, align, label) }
    }

    /// As [`alloc`](Self::alloc), but only from the gap of `below`.
    ///
    /// # Safety
    ///
    /// `below` is a node of this allocator that is in use. `len` and `align` are valid.
    #[inline]
    pub(super) unsafe fn alloc_above(
        &mut self,
        below: Span<T>,
        len: usize,
        align: usize,
        label: T,
    ) -> Result<(Span<T>, Range<usize>), RangeError> {
        let gap = self.node(below).gap();
        let start = gap.start.next_multiple_of(align);
        if gap.end.saturating_sub(start) < len {
            return Err(RangeError::Exhausted);
        }
        let span = self.insert(Some(below), Node::new(start..start + len, gap.end, Some(label)))?;
        self.set_gap(below, gap.start..start);
        Ok((span, start..start + len))
    }

    /// Frees a range, merging it with the gaps on both sides.
    ///
    /// # Safety
    ///
    /// `span` is from this allocator and has not been freed.
    #[inline]
    pub unsafe fn free(&mut self, span: Span<T>) {
        let below = self.node(span).below.get().expect("a range is cut from another node's gap");
        self.unlist(span);
        self.set_gap(below, self.node(below).end.get()..self.node(span).gap_end.get());
        self.link(Some(below), self.node(span).above.get());
        // SAFETY: the node is on no list now, and lives for `'n`.
        unsafe { self.spare.push(span.0) };
    }

    /// An allocated range and its label, which may be changed.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[inline]
    pub unsafe fn get(&mut self, span: Span<T>) -> (Range<usize>, &mut T) {
        let node = self.node(span);
        // SAFETY: the range is allocated, so it has a label; `&mut self` keeps it to the caller.
        (node.range(), unsafe { (*node.label.as_ptr()).as_mut().unwrap_unchecked() })
    }

    /// Every range in ascending order, with its label unless it is free.
    pub fn iter(&self) -> impl Iterator<Item = (Range<usize>, Option<T>)> + '_ {
        let nodes = self.spans().map(|span| self.node(span));
        let ranges = nodes.flat_map(|node| [(node.range(), node.label.get()), (node.gap(), None)]);
        ranges.filter(|(range, _)| !range.is_empty())
    }

    /// Checks the invariants, and returns how many nodes it has, spare ones included.
    pub fn audit(&self) -> Result<usize, AuditError> {
        let gaps = self.spans().map(|span| self.audit_node(span)).sum::<Result<_, _>>()?;
        self.audit_lists(gaps)?;
        self.spare.audit().map(|()| self.spans().count() + self.spare.len())
    }

    /// Checks one node that is in use, and returns how many gaps it adds to the lists: zero or one.
    pub(super) fn audit_node(&self, span: Span<T>) -> Result<usize, AuditError> {
        let (node, below) = (self.node(span), self.node(span).below.get());
        let is_linked = self.next_above(below).is_some_and(|next| next.0 == span.0);
        ensure(is_linked, "ranges are linked both ways")?;
        let gap_end = below.map(|below| self.node(below).gap_end.get());
        let is_in_place = match node.label.get() {
            Some(_) => gap_end == Some(node.start) && !node.range().is_empty(),
            None => gap_end < Some(node.start) && node.range().is_empty(),
        };
        ensure(is_in_place, "each range starts where the gap below it ends")?;
        match node.gap().len() {
            0 => Ok(0),
            len => self.gaps.audit_node(node, len).map(|()| 1),
        }
    }

    /// Checks the bitmaps, and that the lists have the `gaps` that an audit found.
    pub(super) fn audit_lists(&self, gaps: usize) -> Result<(), AuditError> {
        self.gaps.audit(gaps)
    }

    /// Stores `node` in a spare one, lists it, and links it above `below`.
    #[inline]
    fn insert(&mut self, below: Option<Span<T>>, node: Node<T>) -> Result<Span<T>, RangeError> {
        let span = Span(self.spare.pop().ok_or(RangeError::NeedsNodes)?);
        // SAFETY: nothing refers to a spare node.
        unsafe { span.0.write(node) };
        self.list(span);
        self.link(Some(span), self.next_above(below));
        self.link(below, Some(span));
        Ok(span)
    }

    /// Changes the gap of a node that is in use. The node's range then ends where `gap` starts.
    #[inline]
    fn set_gap(&mut self, span: Span<T>, gap: Range<usize>) {
        self.unlist(span);
        self.node(span).end.set(gap.start);
        self.node(span).gap_end.set(gap.end);
        self.list(span);
    }

    #[inline]
    fn list(&mut self, span: Span<T>) {
        if let len @ 1.. = self.node(span).gap().len() {
            // SAFETY: callers list only nodes that are on no list, and a node lives for `'n`.
            unsafe { self.gaps.insert(span.0, len) };
        }
    }

    #[inline]
    fn unlist(&mut self, span: Span<T>) {
        if let len @ 1.. = self.node(span).gap().len() {
            // SAFETY: by the invariant, the node is listed under that size.
            unsafe { self.gaps.remove(span.0, len) };
        }
    }

    #[inline]
    fn link(&mut self, lower: Option<Span<T>>, upper: Option<Span<T>>) {
        match lower {
            Some(lower) => self.node(lower).above.set(upper),
            None => self.lowest = upper,
        }
        match upper {
            Some(upper) => self.node(upper).below.set(lower),
            None => self.highest = lower,
        }
    }

    /// The node after `below`, or else the lowest.
    #[inline]
    pub(super) fn next_above(&self, below: Option<Span<T>>) -> Option<Span<T>> {
        below.map_or(self.lowest, |below| self.node(below).above.get())
    }

    fn spans(&self) -> impl Iterator<Item = Span<T>> + '_ {
        core::iter::successors(self.lowest, |&span| self.next_above(Some(span)))
    }

    #[inline]
    fn node(&self, span: Span<T>) -> &Node<T> {
        // SAFETY: every span that reaches a method that is not public is one of this allocator's nodes.
        unsafe { span.0.as_ref() }
    }

    /// Lengthens the range `lower` over `upper`, which is freed.
    ///
    /// # Safety
    ///
    /// Both are as for [`free`](Self::free), and `upper` starts where `lower` ends.
    #[cfg(feature = "vmalloc")]
    pub(super) unsafe fn join(&mut self, lower: Span<T>, upper: Span<T>) {
        let gap = self.node(upper).gap();
        // SAFETY: by the contract.
        unsafe { self.free(upper) };
        self.set_gap(lower, gap);
    }
}
