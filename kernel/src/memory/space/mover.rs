//! How the pages of address spaces move.
//!
//! A move is copy-on-write with compaction as one of the sharers. The page is made read-only, and
//! compaction takes a handle to it, so from then on its frame cannot change: a task that writes
//! faults and makes a copy of its own, as after a clone. No write is lost, and the writer
//! waits only if it has to reclaim for that copy.
//!
//! A frame's key is the number of its page. Clones share a frame only at one and the same address, so
//! looking there in every space finds all that map it.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use quarry_mm::PAGE_BYTES;
use quarry_mm::page::{Move, Mover, MoverId};
use spin::Once;
use x86_64::instructions::tlb;

use super::tables::{Access, Page, Slot, Tables};
use crate::memory::{Kernel, pages};
use crate::sched::cross_call;

struct Spaces;

static ID: Once<MoverId> = Once::new();
static WRITES_DURING_MOVES: AtomicUsize = AtomicUsize::new(0);

/// How many writes since boot have found their page being moved, and so have taken a copy.
pub fn writes_during_moves() -> usize {
    WRITES_DURING_MOVES.load(Relaxed)
}

pub(super) fn count_write_during_move() {
    WRITES_DURING_MOVES.fetch_add(1, Relaxed);
}

pub(crate) fn init() {
    ID.call_once(|| pages().register_mover(&Spaces).expect("room for the first mover"));
}

pub(super) fn id() -> MoverId {
    *ID.get().expect("it is registered at boot")
}

/// Anybody can label a frame, so this need not be in a space's range.
pub(super) fn address_of(key: usize) -> usize {
    key.saturating_mul(PAGE_BYTES)
}

/// Calls `change` for each of `moves` in each space. If it says that it changed a space which a task
/// is in, every TLB is flushed at the end.
fn change_all(moves: usize, mut change: impl FnMut(&mut Tables, usize) -> bool) {
    let mut is_stale = false;
    for slot in Slot::all() {
        for index in 0..moves {
            let mut tables = slot.lock();
            is_stale |= change(&mut tables, index) && tables.is_entered;
        }
    }
    if is_stale {
        cross_call::on_each_cpu(&tlb::flush_all);
    }
}

// SAFETY: an accepted page is read-only in every space and every TLB when `freeze` returns. It is
// made writable only once it is unique, which compaction's handle prevents.
unsafe impl Mover<Kernel> for Spaces {
    fn freeze(&self, moves: &mut [Move<Kernel>]) {
        change_all(moves.len(), |tables, index| {
            let (address, it) = (address_of(moves[index].key()), &mut moves[index]);
            let accept = |page: &Page, access| it.accept(page) && access == Access::Write;
            let was_writable = tables.with_page(address, accept) == Some(true);
            if was_writable {
                tables.freeze(address);
            }
            was_writable
        });
    }

    fn repoint(&self, moves: &[Move<Kernel>]) {
        change_all(moves.len(), |tables, index| {
            let address = address_of(moves[index].key());
            let page = tables.with_page(address, |page, _| page.clone());
            let moved = page.and_then(|mut page| moves[index].replace(&mut page).then_some(page));
            moved.map(|page| tables.set(address, Some((page, Access::Read)))).is_some()
        });
    }
}
