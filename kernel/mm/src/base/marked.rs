//! Walking a long list without holding its lock, which masks interrupts, for the whole walk.
//!
//! The walker leaves a bookmark at the next node and unlocks. Whoever removes that node moves the
//! bookmark on. New nodes go in front, so a walk always ends.

use core::ops::Deref;
use core::ptr::NonNull;

use super::list::{Linked, List};
use super::sync::SpinLock;
use crate::Platform;

/// A list with a bookmark. Two walks at once would share it, and each miss some nodes.
///
/// # Invariants
///
/// The bookmark, if there is one, is a node of the list.
pub(crate) struct MarkedList<T> {
    list: List<T>,
    bookmark: Option<NonNull<T>>,
}

// SAFETY: as for `List`.
unsafe impl<T> Send for MarkedList<T> {}

impl<T> Default for MarkedList<T> {
    fn default() -> Self {
        Self { list: List::new(), bookmark: None }
    }
}

impl<T> Deref for MarkedList<T> {
    type Target = List<T>;

    fn deref(&self) -> &List<T> {
        &self.list
    }
}

impl<T: Linked> MarkedList<T> {
    /// # Safety
    ///
    /// As for [`List::push`].
    #[inline]
    pub(crate) unsafe fn push(&mut self, node: NonNull<T>) {
        // SAFETY: the same contract.
        unsafe { self.list.push(node) }
    }

    /// # Safety
    ///
    /// As for [`List::remove`].
    #[inline]
    pub(crate) unsafe fn remove(&mut self, node: NonNull<T>) {
        if self.bookmark == Some(node) {
            // SAFETY: by the contract.
            self.bookmark = unsafe { self.list.after(node) };
        }
        // SAFETY: the same contract.
        unsafe { self.list.remove(node) }
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<NonNull<T>> {
        // SAFETY: the first node is on this list.
        self.first().inspect(|&node| unsafe { self.remove(node) })
    }
}

/// The results of `visit` for each node of the list that `pick` finds under `lock`. The lock is held
/// for one visit at a time.
pub(crate) fn walk<'a, S, T: Linked, P: Platform, R>(
    lock: &'a SpinLock<S, P>,
    pick: impl Fn(&mut S) -> &mut MarkedList<T> + 'a,
    mut visit: impl FnMut(&List<T>, NonNull<T>) -> R + 'a,
) -> impl Iterator<Item = R> + 'a {
    let mut locked = lock.lock();
    let marked = pick(&mut locked);
    marked.bookmark = marked.first();
    // Counting the steps ends the walk even if damage has closed the list into a ring.
    (0..marked.len()).map_while(move |_| {
        let mut locked = lock.lock();
        let marked = pick(&mut locked);
        let node = marked.bookmark?;
        // SAFETY: by the invariant.
        marked.bookmark = unsafe { marked.after(node) };
        Some(visit(marked, node))
    })
}
