//! What the two parties did in one interleaving, and whether that includes a data race.
//!
//! Two accesses race if they are plain (neither atomic nor volatile), touch the same byte, are made
//! by different parties, are not both reads, and neither *happens before* the other. One party's
//! past happens before the other's future once the first has released something that the second then
//! acquires: a lock, an atomic variable, or, between a task and its handler, the interrupt mask.

use std::collections::BTreeMap;

use kit::machine::Operation;

use super::{Call, Party, Rival};

/// A memory ordering, as ThreadSanitizer numbers them.
#[derive(Clone, Copy, PartialEq)]
#[repr(transparent)]
pub struct Ordering(u32);

impl Ordering {
    pub const RELAXED: Self = Self(0);
    const ACQUIRE_RELEASE: Self = Self(4);

    fn acquires(self) -> bool {
        matches!(self.0, 1 | 2 | 4 | 5)
    }

    fn releases(self) -> bool {
        matches!(self.0, 3..=5)
    }

    pub fn name(self) -> &'static str {
        ["Relaxed", "Acquire", "Acquire", "Release", "AcqRel", "SeqCst"][self.0 as usize]
    }
}

/// An atomic or volatile access.
#[derive(Clone, Copy, PartialEq)]
pub struct Atomic {
    pub address: usize,
    pub bytes: usize,
    pub reads: bool,
    pub writes: bool,
    pub ordering: Ordering,
}

/// A plain access.
#[derive(Clone, Copy, PartialEq)]
pub struct Access {
    pub address: usize,
    pub bytes: usize,
    pub writes: bool,
}

impl Access {
    pub fn overlaps(self, other: Self) -> bool {
        self.address < other.end() && other.address < self.end()
    }

    fn end(self) -> usize {
        self.address.saturating_add(self.bytes)
    }

    /// The numbers of the 8-byte words that it touches.
    fn words(self) -> std::ops::Range<usize> {
        self.address / 8..self.end().div_ceil(8)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    /// Starts on a line of the script, which may be a call that is repeated.
    Start(Call),
    /// Returns from one call, with the physical address of the block that it allocated.
    Return(Option<usize>),
    Access(Access),
    /// `is_stale` says that the value is not the one that this call last saw there.
    Atomic {
        operation: Atomic,
        is_stale: bool,
    },
    Fence(Ordering),
    Kit(Operation),
    /// Calls the named method of the layer below, which has a lock of its own.
    Below(&'static str),
    /// Finds the lock at this address held.
    Block(usize),
    /// Finds the same value in the atomic variable at this address again and again.
    Spin(usize),
}

#[derive(Clone, Copy)]
pub struct Event {
    pub party: Party,
    pub action: Action,
}

/// A vector clock: for each party, the events before this index are known to have happened.
type Clock = [usize; 2];

fn join(clock: &mut Clock, other: Clock) {
    *clock = [clock[0].max(other[0]), clock[1].max(other[1])];
}

/// A plain access, with its index in the history and its party's clock for the other party.
#[derive(Clone, Copy)]
struct Timed {
    index: usize,
    knows: usize,
    access: Access,
}

/// Each party's plain accesses, in order.
fn timed_accesses(events: &[Event], rival: Rival) -> [Vec<Timed>; 2] {
    /// No variable has these addresses.
    const MASK: usize = 0;
    const BELOW: usize = 1;
    let mut accesses = [Vec::new(), Vec::new()];
    let mut released = BTreeMap::<usize, Clock>::new();
    // What each party knows, what it knew at its last release fence, and what it will know after
    // its next acquire fence.
    let [mut now, mut fenced, mut pending] = [[Clock::default(); 2]; 3];
    for (index, &Event { party, action }) in events.iter().enumerate() {
        let own = party as usize;
        now[own][own] = index;
        let (address, reads, writes, ordering) = match action {
            Action::Access(access) => {
                accesses[own].push(Timed { index, knows: now[own][1 - own], access });
                continue;
            }
            Action::Fence(ordering) => {
                if ordering.acquires() {
                    join(&mut now[own], pending[own]);
                }
                if ordering.releases() {
                    fenced[own] = now[own];
                }
                continue;
            }
            Action::Atomic {
                operation: Atomic { address, reads, writes, ordering, .. }, ..
            } => {
                // A CPU sees its own accesses in order.
                let is_one_cpu = rival == Rival::Handler;
                (
                    address,
                    reads,
                    writes,
                    if is_one_cpu { Ordering::ACQUIRE_RELEASE } else { ordering },
                )
            }
            Action::Kit(operation) => {
                let (address, takes) = match (operation, rival) {
                    (Operation::Lock(lock), _) => (lock, true),
                    (Operation::Unlock(lock), _) => (lock, false),
                    (Operation::Mask, Rival::Handler) => (MASK, true),
                    (Operation::Unmask, Rival::Handler) => (MASK, false),
                    _ => continue,
                };
                (address, takes, !takes, Ordering::ACQUIRE_RELEASE)
            }
            // The whole of a handler runs with interrupts masked.
            Action::Start(_) | Action::Return(_)
                if (party, rival) == (Party::Rival, Rival::Handler) =>
            {
                (MASK, true, true, Ordering::ACQUIRE_RELEASE)
            }
            Action::Below(_) => (BELOW, true, true, Ordering::ACQUIRE_RELEASE),
            _ => continue,
        };
        let variable = released.entry(address).or_default();
        if reads {
            join(if ordering.acquires() { &mut now[own] } else { &mut pending[own] }, *variable);
        }
        if writes {
            join(variable, if ordering.releases() { now[own] } else { fenced[own] });
        }
    }
    accesses
}

/// Whether the access at `index` is a read whose call then finds that an atomic variable has changed,
/// before it has changed anything itself. Lock-free code reads like that, and discards the value.
fn is_speculative(events: &[Event], Timed { index, access, .. }: Timed) -> bool {
    let later = events[index..].iter().filter(|event| event.party == events[index].party);
    let mut outcomes = later.filter_map(|event| match event.action {
        Action::Atomic { operation, .. } if operation.writes => Some(false),
        Action::Atomic { is_stale, .. } => is_stale.then_some(true),
        Action::Return(_) | Action::Kit(_) | Action::Below(_) => Some(false),
        _ => None,
    });
    !access.writes && outcomes.next() == Some(true)
}

/// The indices of two accesses that race, the earlier first.
pub fn data_race(events: &[Event], rival: Rival) -> Option<[usize; 2]> {
    let [first, second] = timed_accesses(events, rival);
    let words = first.iter().flat_map(|timed| timed.access.words().map(move |word| (word, timed)));
    let mut by_word = Vec::from_iter(words);
    by_word.sort_unstable_by_key(|(word, timed)| (*word, timed.index));
    second.iter().find_map(|theirs| {
        theirs.access.words().find_map(|word| {
            // Clocks only advance, so the accesses that are in no order with theirs are adjacent.
            let start =
                by_word.partition_point(|(at, ours)| (*at, ours.index) < (word, theirs.knows));
            let unordered = by_word[start..]
                .iter()
                .take_while(|(at, ours)| *at == word && ours.knows <= theirs.index);
            let ours = unordered.map(|(_, ours)| **ours).find(|&ours| {
                (ours.access.writes || theirs.access.writes)
                    && ours.access.overlaps(theirs.access)
                    && !is_speculative(events, ours)
                    && !is_speculative(events, *theirs)
            })?;
            Some([ours.index.min(theirs.index), ours.index.max(theirs.index)])
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const ACQUIRE: Ordering = Ordering(2);
    const RELEASE: Ordering = Ordering(3);
    const RELAXED: Ordering = Ordering::RELAXED;

    fn access(address: usize, writes: bool) -> Action {
        Action::Access(Access { address, bytes: 4, writes })
    }

    fn flag(writes: bool, ordering: Ordering, is_stale: bool) -> Action {
        let operation = Atomic { address: 800, bytes: 1, reads: !writes, writes, ordering };
        Action::Atomic { operation, is_stale }
    }

    /// Whether there is a race when the task does `first`, and then the rival does `second`.
    fn races(rival: Rival, first: &[Action], second: &[Action]) -> bool {
        let first = first.iter().map(|&action| Event { party: Party::Task, action });
        let second = second.iter().map(|&action| Event { party: Party::Rival, action });
        data_race(&Vec::from_iter(first.chain(second)), rival).is_some()
    }

    #[test]
    fn a_race_needs_a_write_and_a_common_byte() {
        assert!(races(Rival::Cpu, &[access(64, true)], &[access(67, false)]));
        assert!(!races(Rival::Cpu, &[access(64, true)], &[access(68, true)]));
        assert!(!races(Rival::Cpu, &[access(64, false)], &[access(64, false)]));
    }

    #[test]
    fn masking_interrupts_keeps_out_a_handler_but_no_other_cpu() {
        let (mask, unmask) = (Action::Kit(Operation::Mask), Action::Kit(Operation::Unmask));
        let masked = [mask, access(64, true), unmask];
        assert!(!races(Rival::Handler, &masked, &masked));
        assert!(races(Rival::Cpu, &masked, &masked));
        assert!(races(Rival::Handler, &[mask, unmask, access(64, true)], &masked));
    }

    #[test]
    fn a_flag_orders_accesses_only_with_release_and_acquire() {
        let data = access(64, true);
        let passes = |store, load| {
            !races(Rival::Cpu, &[data, flag(true, store, false)], &[flag(false, load, false), data])
        };
        assert!(passes(RELEASE, ACQUIRE));
        assert!(!passes(RELAXED, ACQUIRE) && !passes(RELEASE, RELAXED));
        let fenced_store = [data, Action::Fence(RELEASE), flag(true, RELAXED, false)];
        let fenced_load = [flag(false, RELAXED, false), Action::Fence(ACQUIRE), data];
        assert!(!races(Rival::Cpu, &fenced_store, &fenced_load));
    }

    #[test]
    fn a_read_that_is_found_to_be_stale_is_no_race() {
        let read = |is_stale| [access(64, false), flag(false, RELAXED, is_stale)];
        assert!(!races(Rival::Cpu, &[access(64, true)], &read(true)));
        assert!(races(Rival::Cpu, &[access(64, true)], &read(false)));
    }
}
