//! An O(1) allocator of address ranges, or of any other integers.
//!
//! Free ranges are listed by size, in a *two-level segregated fit*. Every range, free or not, is also
//! linked to its neighbours, so a free merges with both at once.
//!
//! The ranges are not memory that could hold these links, so the caller supplies the nodes. An
//! allocation uses up to two spare ones; a free needs none.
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

mod inspect;

use core::cell::Cell;
use core::fmt;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;

use crate::base::fit::{SizeIndex, lists_for};
use crate::base::list::{Linked, Links, List};
use crate::base::tree::Entry;

/// The record of one range. A [`RangeAllocator`] is supplied with room for these.
pub struct Node<T> {
    /// A list of free ranges, or the spare nodes.
    links: Links<Self>,
    below: Cell<Option<Span<T>>>,
    above: Cell<Option<Span<T>>>,
    start: Cell<usize>,
    len: Cell<usize>,
    /// `None` in a free range.
    label: Cell<Option<T>>,
    /// For vmalloc, which also finds its ranges by address.
    pub(super) entry: Entry<usize, Span<T>>,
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
/// Every node is supplied storage that lives for `'n`. The ranges are linked in ascending order
/// from `lowest` to `highest`; the free ones are on the list for their size, and no two touch.
pub struct RangeAllocator<'n, T> {
    free: SizeIndex<Node<T>, { lists_for(usize::MAX) }>,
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
            free: SizeIndex::new(),
            spare: List::new(),
            lowest: None,
            highest: None,
            nodes: PhantomData,
        }
    }

    /// Lends the allocator the storage for one node.
    pub fn supply(&mut self, room: &'n mut MaybeUninit<Node<T>>) {
        let (start, len, label) = (Cell::new(0), Cell::new(0), Cell::new(None));
        let node = room.write(Node {
            links: Links::new(),
            below: Cell::new(None),
            above: Cell::new(None),
            start,
            len,
            label,
            entry: Entry::new(),
        });
        // SAFETY: the node is new, and borrowed for as long as the allocator lives.
        unsafe { self.spare.push(NonNull::from(node)) };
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
        if range.is_empty()
            || self.highest.is_some_and(|highest| self.bounds(highest).end > range.start)
        {
            return Err(RangeError::Invalid);
        }
        let span = self.insert_above(self.highest, range).ok_or(RangeError::NeedsNodes)?;
        self.merge_and_list(span);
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
        let node = self.free.find(worst, 1, |node| self.bounds(Span(node)).len() >= worst);
        self.cut_from(Span(node.ok_or(RangeError::Exhausted)?), len, align, label)
    }

    /// As [`alloc`](Self::alloc), but from the range just above `below`, or else from the lowest.
    /// Trying each in turn finds room that `alloc`, which does not search, passes over.
    ///
    /// # Safety
    ///
    /// `below` is allocated from this allocator.
    pub(super) unsafe fn alloc_above(
        &mut self,
        below: Option<Span<T>>,
        len: usize,
        align: usize,
        label: T,
    ) -> Result<(Span<T>, Range<usize>), RangeError> {
        let fits = |&span: &Span<T>| {
            let Range { start, end } = self.bounds(span);
            self.is_free(span) && end.saturating_sub(start.next_multiple_of(align)) >= len
        };
        let span = self.next_above(below).filter(fits).ok_or(RangeError::Exhausted)?;
        self.cut_from(span, len, align, label)
    }

    /// Allocates from the free range `span`, which has room.
    #[inline]
    fn cut_from(
        &mut self,
        mut span: Span<T>,
        len: usize,
        align: usize,
        label: T,
    ) -> Result<(Span<T>, Range<usize>), RangeError> {
        let found = self.bounds(span);
        let start = found.start.next_multiple_of(align);
        if self.spare.len()
            < usize::from(start > found.start) + usize::from(start + len < found.end)
        {
            return Err(RangeError::NeedsNodes);
        }
        self.unlist(span);
        if start > found.start {
            let rest = self.split(span, start);
            self.list(core::mem::replace(&mut span, rest));
        }
        if start + len < found.end {
            let rest = self.split(span, start + len);
            self.list(rest);
        }
        self.node(span).label.set(Some(label));
        Ok((span, start..start + len))
    }

    /// Frees a range, merging it with its free neighbours.
    ///
    /// # Safety
    ///
    /// `span` is from this allocator and has not been freed.
    #[inline]
    pub unsafe fn free(&mut self, span: Span<T>) {
        self.node(span).label.set(None);
        self.merge_and_list(span);
    }

    /// An allocated range and its label, which may be changed.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[inline]
    pub unsafe fn get(&mut self, span: Span<T>) -> (Range<usize>, &mut T) {
        // SAFETY: the range is allocated, so it has a label; `&mut self` keeps it to the caller.
        (self.bounds(span), unsafe {
            (*self.node(span).label.as_ptr()).as_mut().unwrap_unchecked()
        })
    }

    /// Every range in ascending order, with its label unless it is free.
    pub fn iter(&self) -> impl Iterator<Item = (Range<usize>, Option<T>)> + '_ {
        self.spans().map(|span| (self.bounds(span), self.node(span).label.get()))
    }

    #[inline]
    fn merge_and_list(&mut self, mut span: Span<T>) {
        if let Some(above) =
            self.node(span).above.get().filter(|&above| self.mergeable(span, above))
        {
            self.unlist(above);
            self.absorb(span, above);
        }
        if let Some(below) =
            self.node(span).below.get().filter(|&below| self.mergeable(below, span))
        {
            self.unlist(below);
            self.absorb(below, span);
            span = below;
        }
        self.list(span);
    }

    #[inline]
    fn mergeable(&self, lower: Span<T>, upper: Span<T>) -> bool {
        self.is_free(lower)
            && self.is_free(upper)
            && self.bounds(lower).end == self.bounds(upper).start
    }

    /// Extends `lower` over `upper`, whose node becomes spare. The two touch, and neither is listed.
    #[inline]
    pub(super) fn absorb(&mut self, lower: Span<T>, upper: Span<T>) {
        self.node(lower).len.set(self.bounds(upper).end - self.bounds(lower).start);
        self.node(upper).label.set(None);
        self.join(Some(lower), self.node(upper).above.get());
        // SAFETY: the node is on no list, and lives for `'n`.
        unsafe { self.spare.push(upper.0) };
    }

    /// Ends the unlisted `span` at `at`, and returns the rest. A node must be spare.
    #[inline]
    fn split(&mut self, span: Span<T>, at: usize) -> Span<T> {
        let Range { start, end } = self.bounds(span);
        self.node(span).len.set(at - start);
        self.insert_above(Some(span), at..end).expect("the caller counted the spare nodes")
    }

    /// Makes a spare node into an unlisted free range.
    #[inline]
    fn insert_above(&mut self, below: Option<Span<T>>, range: Range<usize>) -> Option<Span<T>> {
        let span = Span(self.spare.pop()?);
        self.node(span).start.set(range.start);
        self.node(span).len.set(range.len());
        self.join(Some(span), below.and_then(|below| self.node(below).above.get()));
        self.join(below, Some(span));
        Some(span)
    }

    #[inline]
    fn join(&mut self, lower: Option<Span<T>>, upper: Option<Span<T>>) {
        match lower {
            Some(lower) => self.node(lower).above.set(upper),
            None => self.lowest = upper,
        }
        match upper {
            Some(upper) => self.node(upper).below.set(lower),
            None => self.highest = lower,
        }
    }

    #[inline]
    fn list(&mut self, span: Span<T>) {
        // SAFETY: callers list only unlisted nodes, which live for `'n`.
        unsafe { self.free.insert(span.0, self.node(span).len.get()) };
    }

    #[inline]
    fn unlist(&mut self, span: Span<T>) {
        // SAFETY: by the invariant, a free range is listed by its size.
        unsafe { self.free.remove(span.0, self.node(span).len.get()) };
    }

    fn next_above(&self, below: Option<Span<T>>) -> Option<Span<T>> {
        below.map_or(self.lowest, |below| self.node(below).above.get())
    }

    fn spans(&self) -> impl Iterator<Item = Span<T>> + '_ {
        core::iter::successors(self.lowest, |&span| self.node(span).above.get())
    }

    #[inline]
    fn node(&self, span: Span<T>) -> &Node<T> {
        // SAFETY: every span that reaches a private method is one of this allocator's nodes.
        unsafe { span.0.as_ref() }
    }

    #[inline]
    fn bounds(&self, span: Span<T>) -> Range<usize> {
        let node = self.node(span);
        node.start.get()..node.start.get() + node.len.get()
    }

    #[inline]
    fn is_free(&self, span: Span<T>) -> bool {
        self.node(span).label.get().is_none()
    }
}
