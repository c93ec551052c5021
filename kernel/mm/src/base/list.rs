//! The crate's intrusive lists.
//!
//! An allocator cannot allocate list nodes, so the links live in the things listed. They run both
//! ways, so any node can be removed in O(1), such as a slab that was found by its address.

use core::cell::Cell;
use core::ptr::NonNull;

use super::error::{AuditError, FOUND_AND_COUNTED, ensure, ensure_equal};

/// A type that embeds [`Links`].
pub(crate) trait Linked: Sized {
    fn links(&self) -> &Links<Self>;
}

#[repr(C)]
pub(crate) struct Links<T> {
    next: Cell<Option<NonNull<T>>>,
    previous: Cell<Option<NonNull<T>>>,
}

// SAFETY: the links are touched only through the one `List` that holds the node, and changed only
// through `&mut List`.
unsafe impl<T> Sync for Links<T> {}
// SAFETY: as above.
unsafe impl<T> Send for Links<T> {}

impl<T> Links<T> {
    pub(crate) const fn new() -> Self {
        Self { next: Cell::new(None), previous: Cell::new(None) }
    }
}

/// A list that is only ever pushed and popped. It uses one link, so neither touches a second node.
///
/// # Invariants
///
/// As for [`List`].
pub(crate) struct Stack<T>(Option<NonNull<T>>);

// SAFETY: as for `List`.
unsafe impl<T> Send for Stack<T> {}

impl<T> Default for Stack<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Linked> Stack<T> {
    /// # Safety
    ///
    /// As for [`List::push`].
    #[inline]
    pub(crate) unsafe fn push(&mut self, node: NonNull<T>) {
        // SAFETY: by the contract.
        unsafe { node.as_ref() }.links().next.set(self.0.replace(node));
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<NonNull<T>> {
        let node = self.0?;
        // SAFETY: by the invariant.
        self.0 = unsafe { node.as_ref() }.links().next.get();
        Some(node)
    }

    /// The nodes, newest first.
    pub(crate) fn nodes(&self) -> impl Iterator<Item = NonNull<T>> + '_ {
        // SAFETY: by the invariant.
        core::iter::successors(self.0, |node| unsafe { node.as_ref() }.links().next.get())
    }
}

/// A last-in, first-out list.
///
/// # Invariants
///
/// Every node reachable from `head` is live and on no other list, and there are `len` of them.
pub(crate) struct List<T> {
    head: Option<NonNull<T>>,
    len: usize,
}

// SAFETY: the list owns its nodes' links, and the crate lists nothing that is tied to a thread.
unsafe impl<T> Send for List<T> {}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> List<T> {
    pub(crate) const fn new() -> Self {
        Self { head: None, len: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.head.is_none()
    }

    pub(crate) fn first(&self) -> Option<NonNull<T>> {
        self.head
    }
}

impl<T: Linked> List<T> {
    /// # Safety
    ///
    /// `node` is on no list, and stays live and in place until it is removed.
    #[inline]
    pub(crate) unsafe fn push(&mut self, node: NonNull<T>) {
        // SAFETY: `node` is live by the contract, and the head by the invariant.
        unsafe {
            let links = node.as_ref().links();
            links.previous.set(None);
            links.next.set(self.head);
            if let Some(head) = self.head {
                head.as_ref().links().previous.set(Some(node));
            }
        }
        self.head = Some(node);
        self.len += 1;
    }

    /// # Safety
    ///
    /// `node` is on this list.
    #[inline]
    pub(crate) unsafe fn remove(&mut self, node: NonNull<T>) {
        // SAFETY: `node` and its neighbours are on this list, so they are live.
        unsafe {
            let links = node.as_ref().links();
            let (previous, next) = (links.previous.get(), links.next.get());
            match previous {
                Some(previous) => previous.as_ref().links().next.set(next),
                None => self.head = next,
            }
            if let Some(next) = next {
                next.as_ref().links().previous.set(previous);
            }
        }
        self.len -= 1;
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<NonNull<T>> {
        // SAFETY: the head is on this list.
        self.head.inspect(|&node| unsafe { self.remove(node) })
    }

    /// The node after `node`.
    ///
    /// # Safety
    ///
    /// `node` is on this list.
    pub(crate) unsafe fn after(&self, node: NonNull<T>) -> Option<NonNull<T>> {
        // SAFETY: nodes on the list are live.
        unsafe { node.as_ref() }.links().next.get()
    }

    /// The nodes, newest first. It stops after `len`, even if the links have been damaged.
    pub(crate) fn nodes(&self) -> impl Iterator<Item = NonNull<T>> + '_ {
        // SAFETY: each node was reached from the head.
        core::iter::successors(self.head, |&node| unsafe { self.after(node) }).take(self.len)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> + '_ {
        // SAFETY: nodes stay live while listed, and the borrow keeps them listed.
        self.nodes().map(|node| unsafe { node.as_ref() })
    }

    /// Checks that `node`, which ought to be on this list, and its neighbours point at each other.
    pub(crate) fn audit_node(&self, node: &T) -> Result<(), AuditError> {
        let (links, me) = (node.links(), Some(NonNull::from(node)));
        // SAFETY: a listed node's neighbours are live.
        let links_of = |other: NonNull<T>| unsafe { other.as_ref() }.links();
        let before = links.previous.get().map_or(self.head, |other| links_of(other).next.get());
        let after = links.next.get().map_or(me, |other| links_of(other).previous.get());
        let is_head = links.previous.get().is_none();
        ensure(
            before == me && after == me && is_head == (self.head == me),
            "a list's links agree both ways",
        )
    }

    /// Checks that the list has the `found` nodes that an audit came across.
    pub(crate) fn audit_len(&self, found: usize) -> Result<(), AuditError> {
        ensure_equal((found, self.len), FOUND_AND_COUNTED, "a list is as long as it says")
    }

    /// Checks all of a list that is known to be short.
    pub(crate) fn audit(&self) -> Result<(), AuditError> {
        self.iter().try_for_each(|node| self.audit_node(node))?;
        self.audit_len(self.nodes().count())
    }
}
