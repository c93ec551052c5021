//! The stress workload's address spaces.
//!
//! Each task writes to a few pages and remembers what they should hold. Now and then it goes on in a
//! clone, and checks later that the space it left has not changed. It also moves the pages of tasks
//! that are running, which write often enough that many of their writes race with a move.

use fastrand::Rng;
use quarry_mm::{Order, PAGE_BYTES};

use super::Tally;
use crate::base::layout::SPACE_ADDRESSES;
use crate::memory::pages;
use crate::memory::space::{self, AddressSpace};
use crate::task;

const PAGES: usize = 8;
/// Far enough apart that the pages are under two tables.
const STRIDE: usize = 100 * PAGE_BYTES + size_of::<usize>();
/// A move interrupts every CPU twice, so not every batch makes one.
const BATCHES_PER_MOVE: usize = 4;

/// What each page should hold.
type Contents = [usize; PAGES];

#[derive(Default)]
pub struct SpaceWork {
    batches: usize,
    has_space: bool,
    contents: Contents,
    /// The space that the task's own was cloned from.
    parent: Option<(AddressSpace, Contents)>,
}

/// A space's first region is at its first address.
fn address(page: usize) -> usize {
    SPACE_ADDRESSES.start + page * STRIDE
}

fn check(page: usize, contents: &Contents, tally: &mut Tally) {
    tally.touches += 1;
    let mut found = [0; size_of::<usize>()];
    if task::copy_from_space(address(page), &mut found).is_err() {
        tally.refused += 1;
    } else if usize::from_ne_bytes(found) != contents[page] {
        log::error!("stress: the word at {:#x} has changed", address(page));
        tally.damaged += 1;
    }
}

/// Moves `page` of another task's current space, chosen at random.
fn move_page(page: usize, rng: &mut Rng, tally: &mut Tally) {
    let own = task::with_space(AddressSpace::number);
    let others = || space::list().filter(|it| it.is_entered && Some(it.number) != own);
    let Some(victim) = others().nth(rng.usize(..others().count().max(1))) else { return };
    let mapping = space::mappings_at(address(page)).find(|it| it.space == victim.number);
    let is_moved = mapping.map(|it| pages().evacuate(it.frame, Order::MIN));
    tally.moves += usize::from(is_moved == Some(Ok(true)));
}

impl SpaceWork {
    /// Checks one page, and writes a new value to it.
    pub fn step(&mut self, rng: &mut Rng, tally: &mut Tally) {
        if !self.has_space {
            return;
        }
        let (page, value) = (rng.usize(..PAGES), rng.usize(..));
        check(page, &self.contents, tally);
        match task::copy_to_space(address(page), &value.to_ne_bytes()) {
            Ok(()) => self.contents[page] = value,
            Err(_) => tally.refused += 1,
        }
    }

    /// Makes the task's space, which is freed when the task ends, or else changes it or another's.
    pub fn end_batch(&mut self, rng: &mut Rng, tally: &mut Tally) {
        if !self.has_space {
            let new = AddressSpace::new().and_then(|new| new.map(PAGES * STRIDE).map(|_| new));
            self.has_space = new.is_ok();
            return drop(task::replace_space(new.ok()));
        }
        let page = rng.usize(..PAGES);
        self.batches += 1;
        match self.batches % 16 {
            1 => self.go_on_in_a_clone(tally),
            2 => {
                task::with_space(|space| space.discard(address(page)..address(page) + 1));
                self.contents[page] = 0;
            }
            _ => {}
        }
        if self.batches.is_multiple_of(BATCHES_PER_MOVE) {
            move_page(page, rng, tally);
        }
    }

    fn go_on_in_a_clone(&mut self, tally: &mut Tally) {
        let Some(Ok(clone)) = task::with_space(AddressSpace::try_clone) else { return };
        tally.clones += 1;
        let parent = task::replace_space(None).map(|parent| (parent, self.contents));
        if let Some((grandparent, contents)) = core::mem::replace(&mut self.parent, parent) {
            task::replace_space(Some(grandparent));
            (0..PAGES).for_each(|page| check(page, &contents, tally));
        }
        task::replace_space(Some(clone));
    }
}
