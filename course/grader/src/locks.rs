//! Who holds each of the kit's locks, and the order in which locks have been taken.
//!
//! As Linux's lockdep does, this notes each lock that is taken while another is held, and reports a
//! cycle even though no deadlock has happened yet. A cycle is harmless if two of its steps are made
//! under one outer lock, or inside `with` on one CPU's value, as those cannot run at the same time.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::picture::Columns;
use crate::place::Stack;
use crate::race::Party;
use crate::trial::{self, fail, require};

/// A lock that is held, or a CPU's value whose `with` is running.
#[derive(Clone)]
struct Held {
    address: usize,
    is_lock: bool,
    /// Where it was taken, if the story is being told.
    taken_at: Option<Rc<Stack>>,
}

/// A lock that was taken while others were held.
struct Nesting {
    outer: Vec<Held>,
    inner: Held,
}

impl Nesting {
    fn outer(&self, address: usize) -> Option<&Held> {
        self.outer.iter().find(|held| held.address == address)
    }

    fn excludes(&self, other: &Self) -> bool {
        self.outer.iter().any(|held| other.outer(held.address).is_some())
    }
}

thread_local! {
    static HELD: RefCell<[Vec<Held>; 2]> = const { RefCell::new([Vec::new(), Vec::new()]) };
    static TAKEN: Cell<usize> = const { Cell::new(0) };
    /// `None` while the order is not being tracked.
    static NESTINGS: RefCell<Option<Vec<Nesting>>> = const { RefCell::new(None) };
}

/// Starts to track the order. Locks are known by address, so the allocator must not move after this.
pub fn track_order() {
    NESTINGS.set(Some(Vec::new()));
}

pub fn stop_tracking_order() {
    NESTINGS.set(None);
}

/// How many times a lock has been taken.
pub fn taken() -> usize {
    TAKEN.get()
}

pub fn is_held_by(party: Party, lock: usize) -> bool {
    HELD.with_borrow(|held| held[party as usize].iter().any(|held| held.address == lock))
}

pub fn require_none_held(party: Party) {
    require!(
        HELD.with_borrow(|held| held[party as usize].is_empty()),
        "lock kept",
        0..0,
        "The last call returned with a lock still held. Was a guard forgotten?"
    );
}

pub fn enter_with(party: Party, address: usize) {
    let value = Held { address, is_lock: false, taken_at: None };
    HELD.with_borrow_mut(|held| held[party as usize].push(value));
}

pub fn release(party: Party, address: usize) {
    HELD.with_borrow_mut(|held| held[party as usize].retain(|held| held.address != address));
}

/// Takes a lock that the other party does not hold.
pub fn take(party: Party, address: usize) {
    require!(
        !is_held_by(party, address),
        "deadlock",
        0..0,
        "This CPU holds that lock already, so it would wait for ever."
    );
    TAKEN.set(TAKEN.get() + 1);
    // A lock in a local variable is a new lock each time, and no other CPU can reach it.
    let is_lock = !trial::stack().contains(&address);
    let lock = Held { address, is_lock, taken_at: Stack::if_telling().map(Rc::new) };
    HELD.with_borrow_mut(|held| {
        let held = &mut held[party as usize];
        if is_lock && held.iter().any(|held| held.is_lock) {
            NESTINGS.with_borrow_mut(|known| known.as_mut().map(|known| note(known, held, &lock)));
        }
        held.push(lock);
    });
}

fn note(known: &mut Vec<Nesting>, held: &[Held], inner: &Held) {
    let outer = held.iter().filter(|held| !trial::stack().contains(&held.address));
    let is_same = |old: &Nesting| {
        old.inner.address == inner.address
            && old.outer.iter().map(|held| held.address).eq(outer.clone().map(|held| held.address))
    };
    if !known.iter().any(is_same) {
        let new = Nesting { outer: outer.cloned().collect(), inner: inner.clone() };
        extend(known, &mut vec![&new]);
        known.push(new);
    }
}

/// Fails if `chain`, in which each step wants a lock that the next holds, can be made a cycle.
fn extend<'a>(known: &'a [Nesting], chain: &mut Vec<&'a Nesting>) {
    let wanted = chain[chain.len() - 1].inner.address;
    if chain[0].outer(wanted).is_some() {
        report(chain);
    }
    for next in known.iter().filter(|next| next.outer(wanted).is_some()) {
        if !chain.iter().any(|step| step.excludes(next)) {
            chain.push(next);
            extend(known, chain);
            chain.pop();
        }
    }
}

/// Shows the deadlock that `cycle` allows, with a CPU for each of its steps.
fn report(cycle: &[&Nesting]) -> ! {
    let count = cycle.len();
    let name = |index: usize| (b'A' + (index % count % 26) as u8) as char;
    let place = |held: &Held| held.taken_at.as_deref().map(Stack::line).unwrap_or_default();
    let mut columns = Columns::new((0..count).map(|cpu| format!("CPU {cpu}")));
    for (cpu, step) in cycle.iter().enumerate() {
        let held = step.outer(cycle[(cpu + count - 1) % count].inner.address);
        columns
            .row(cpu, format!("{} takes lock {}", held.map(place).unwrap_or_default(), name(cpu)));
    }
    for (cpu, step) in cycle.iter().enumerate() {
        columns.row(cpu, format!("{} waits for lock {}", place(&step.inner), name(cpu + 1)));
    }
    trial::interleaving(format_args!(
        "Those calls were made one at a time. On {count} CPUs, this interleaving is a deadlock:\n\n{columns}"
    ));
    let orders = (0..count).map(|cpu| format!("{} before {}", name(cpu), name(cpu + 1)));
    let orders = Vec::from_iter(orders).join(", and ");
    let advice = "Choose one order for the locks, and keep to it everywhere.";
    fail("lock order", 0..0, format_args!("The calls take lock {orders}. {advice}"))
}
