//! The crate's one search tree, for finding caches and areas without walking all of them.
//!
//! It also lets a listing drop its lock between items: it remembers the last key, and asks for
//! the next. That works whatever was inserted or removed meanwhile.
//!
//! It is a *treap*: ordered by key from left to right, and by a scrambled priority from top to
//! bottom. That gives the shape of a tree filled in random order, about 1.4 log2(n) deep, with no
//! rebalancing. Like the [list](super::list), it keeps its links in the things that it holds.

use core::cell::{Cell, UnsafeCell};
use core::mem::MaybeUninit;
use core::ptr::NonNull;

type Link<K, V> = Cell<Option<NonNull<Node<K, V>>>>;

struct Node<K, V> {
    key: K,
    value: V,
    priority: u32,
    /// The smaller keys, then the greater.
    children: [Link<K, V>; 2],
}

/// The storage for one node of a [`Tree`], which the indexed value embeds.
pub(crate) struct Entry<K, V>(UnsafeCell<MaybeUninit<Node<K, V>>>);

// SAFETY: its contents are touched only through the tree that holds it.
unsafe impl<K, V> Send for Entry<K, V> {}

impl<K, V> Entry<K, V> {
    pub(crate) const fn new() -> Self {
        Self(UnsafeCell::new(MaybeUninit::uninit()))
    }
}

/// # Invariants
///
/// Every node reachable from `root` is live, and touched only through this tree.
pub(crate) struct Tree<K, V> {
    root: Link<K, V>,
}

// SAFETY: the tree owns its entries, and the crate puts nothing there that is tied to a thread.
unsafe impl<K, V> Send for Tree<K, V> {}

impl<K: Ord + Copy, V: Copy> Tree<K, V> {
    pub(crate) const fn new() -> Self {
        Self { root: Cell::new(None) }
    }

    /// # Safety
    ///
    /// `entry` is in no tree, and stays live and in place until `key` is removed.
    pub(crate) unsafe fn insert(&mut self, entry: &Entry<K, V>, key: K, value: V) {
        let priority = scramble(entry.0.get().addr());
        let node = Node { key, value, priority, children: Default::default() };
        // SAFETY: by the contract, nothing else refers to the entry's contents.
        let new: &Node<K, V> = unsafe { (*entry.0.get()).write(node) };
        let mut link = &self.root;
        while let Some(node) = self.follow(link).filter(|node| node.priority > priority) {
            link = &node.children[usize::from(key > node.key)];
        }
        // The new node goes here. The subtree that was here is split between its two sides.
        let mut rest = self.follow(link);
        link.set(Some(NonNull::from(new)));
        let [mut smaller, mut greater] = new.children.each_ref();
        while let Some(node) = rest {
            let (side, inner) = if node.key < key { (&mut smaller, 1) } else { (&mut greater, 0) };
            side.set(Some(NonNull::from(node)));
            *side = &node.children[inner];
            rest = self.follow(side);
        }
        smaller.set(None);
        greater.set(None);
    }

    pub(crate) fn remove(&mut self, key: K) {
        let mut link = &self.root;
        while let Some(node) = self.follow(link).filter(|node| node.key != key) {
            link = &node.children[usize::from(key > node.key)];
        }
        // Its two subtrees are merged, and take its place.
        let Some(node) = self.follow(link) else { return };
        let [mut smaller, mut greater] = node.children.each_ref().map(|side| self.follow(side));
        while let (Some(low), Some(high)) = (smaller, greater) {
            let (top, side, inner) = match low.priority > high.priority {
                true => (low, &mut smaller, 1),
                false => (high, &mut greater, 0),
            };
            link.set(Some(NonNull::from(top)));
            link = &top.children[inner];
            *side = self.follow(link);
        }
        link.set(smaller.or(greater).map(NonNull::from));
    }

    /// The entry with the least key above `key`.
    pub(crate) fn above(&self, key: K) -> Option<(K, V)> {
        self.nearest(0, |other| other > key)
    }

    /// The entry with the greatest key below `key`.
    pub(crate) fn below(&self, key: K) -> Option<(K, V)> {
        self.nearest(1, |other| other < key)
    }

    /// Of the entries that `fit`, the one furthest towards `side`.
    fn nearest(&self, side: usize, fit: impl Fn(K) -> bool) -> Option<(K, V)> {
        let (mut link, mut best) = (&self.root, None);
        while let Some(node) = self.follow(link) {
            if fit(node.key) {
                (link, best) = (&node.children[side], Some(node));
            } else {
                link = &node.children[1 - side];
            }
        }
        best.map(|node| (node.key, node.value))
    }

    fn follow(&self, link: &Link<K, V>) -> Option<&Node<K, V>> {
        // SAFETY: by the invariant.
        link.get().map(|node| unsafe { node.as_ref() })
    }
}

/// Makes evenly spaced addresses look random.
fn scramble(address: usize) -> u32 {
    let once = (address as u32).wrapping_mul(0x9e37_79b9);
    (once ^ once >> 15).wrapping_mul(0x85eb_ca6b)
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::collections::BTreeSet;
    use std::vec::Vec;

    use super::*;

    fn depth(tree: &Tree<usize, ()>, link: &Link<usize, ()>) -> usize {
        let below = |node: &Node<_, _>| node.children.iter().map(|side| depth(tree, side)).max();
        tree.follow(link).and_then(below).map_or(0, |depth| depth + 1)
    }

    #[test]
    fn it_agrees_with_a_set_and_stays_shallow_when_filled_in_order() {
        const KEYS: usize = 10_000;
        std::println!("seed 1");
        let (mut rng, mut tree) = (fastrand::Rng::with_seed(1), Tree::new());
        let entries: Vec<_> = (0..KEYS).map(|_| Entry::new()).collect();
        let mut model = BTreeSet::new();
        for (step, key) in (0..KEYS).chain((0..3 * KEYS).map(|_| rng.usize(..KEYS))).enumerate() {
            if model.remove(&key) {
                tree.remove(key);
            } else {
                model.insert(key);
                // SAFETY: each key has an entry of its own, which outlives the tree's use.
                unsafe { tree.insert(&entries[key], key, ()) };
            }
            assert_eq!(
                tree.above(key).map(|found| found.0),
                model.range(key + 1..).next().copied()
            );
            assert_eq!(
                tree.below(key).map(|found| found.0),
                model.range(..key).next_back().copied()
            );
            assert!(step != KEYS || depth(&tree, &tree.root) < 60);
        }
    }
}
