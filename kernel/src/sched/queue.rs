//! A queue linked through its members, so that scheduling needs no memory. Nothing in it searches.

use core::cell::Cell;

type Link<T> = Cell<Option<&'static T>>;

/// A member's neighbours in one queue, or a queue's own two ends.
pub struct Links<T: 'static> {
    next: Link<T>,
    previous: Link<T>,
}

impl<T> Links<T> {
    pub const fn new() -> Self {
        Self { next: Cell::new(None), previous: Cell::new(None) }
    }
}

/// A member has two sets of links, and so can be in two queues. This one uses those numbered `SET`.
pub struct Queue<T: 'static, const SET: usize>(Links<T>);

impl<T: AsRef<[Links<T>; 2]>, const SET: usize> Queue<T, SET> {
    pub const fn new() -> Self {
        Self(Links::new())
    }

    /// Beyond either end lies the queue itself.
    fn links(&self, member: Option<&'static T>) -> &Links<T> {
        member.map_or(&self.0, |member| &member.as_ref()[SET])
    }

    fn join(&self, earlier: Option<&'static T>, later: Option<&'static T>) {
        self.links(earlier).next.set(later);
        self.links(later).previous.set(earlier);
    }

    pub fn first(&self) -> Option<&'static T> {
        self.0.next.get()
    }

    pub fn push(&self, member: &'static T) {
        self.join(self.0.previous.get(), Some(member));
        self.join(Some(member), None);
    }

    /// `member` must be in this queue.
    pub fn remove(&self, member: &'static T) {
        let links = self.links(Some(member));
        self.join(links.previous.get(), links.next.get());
    }
}
