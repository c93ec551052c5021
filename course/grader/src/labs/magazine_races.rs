//! The last step of lab 5: the magazines under interrupts and on two CPUs.

use std::cell::Cell;
use std::ops::Range;
use std::ptr::{self, NonNull};

use kit::Objects;

use super::magazine::{MOST_IDLE, Magazines, New, OBJECT_BYTES, Source, State, require_idle};
use crate::memory;
use crate::meter::learner;
use crate::race::world::{self, Subject};
use crate::race::{Call, Tour, Verb, journal, schedule};
use crate::trial::{self, require};

/// The frames that the objects are in.
const FRAMES: Range<usize> = 8..16;
/// Enough objects to fill any magazines and depot that keep to the rules.
const PLENTY: usize = MOST_IDLE + 8;

/// Stands in for the slabs. Unlike a real cache, it can be rolled back.
pub struct Pool {
    states: Vec<Cell<State>>,
    /// The first `free_count` are the numbers of the objects that the pool has.
    free: Vec<Cell<usize>>,
    free_count: Cell<usize>,
    idle: Cell<usize>,
    refusals: Cell<usize>,
}

impl Pool {
    pub const OBJECTS: usize = (FRAMES.end - FRAMES.start) * kit::PAGE_BYTES / OBJECT_BYTES;

    pub fn new() -> Self {
        memory::open(FRAMES);
        memory::spoil(FRAMES);
        Self {
            states: vec![Cell::new(State::InSlab); Self::OBJECTS],
            free: (0..Self::OBJECTS).rev().map(Cell::new).collect(),
            free_count: Self::OBJECTS.into(),
            idle: 0.into(),
            refusals: 0.into(),
        }
    }

    fn state(&self, at: usize) -> Option<&Cell<State>> {
        let offset = at.checked_sub(memory::addresses(FRAMES).start)?;
        self.states.get(offset / OBJECT_BYTES).filter(|_| offset.is_multiple_of(OBJECT_BYTES))
    }

    /// Notes that the magazines have been given the object at `at`.
    fn enter(&self, at: usize) {
        journal::set(self.state(at).expect("an object of the pool"), State::Idle(0));
        journal::set(&self.idle, self.idle.get() + 1);
    }

    /// Checks that the magazines had the object that they `did` something with, and changes its state.
    fn leave(&self, at: usize, did: &str, new: State) {
        require_idle(self.state(at).map(Cell::get), at, did);
        journal::set(self.state(at).expect("an idle object"), new);
        journal::set(&self.idle, self.idle.get() - 1);
    }
}

// SAFETY: the objects have 16 bytes, are aligned to that, and have one owner at a time.
unsafe impl Objects for Pool {
    fn alloc(&self) -> Option<NonNull<u8>> {
        schedule::below("slabs.alloc");
        let Some(left) = self.free_count.get().checked_sub(1) else {
            self.refusals.update(|refusals| refusals + 1);
            return None;
        };
        journal::set(&self.free_count, left);
        let at = memory::addresses(FRAMES).start + self.free[left].get() * OBJECT_BYTES;
        self.enter(at);
        Some(memory::pointer(at))
    }

    unsafe fn free(&self, object: NonNull<u8>) {
        schedule::below("slabs.free");
        let at = memory::physical(object.as_ptr());
        self.leave(at, "gave the slabs", State::InSlab);
        world::fill(at..at + OBJECT_BYTES, memory::RUBBISH);
        let number = (at - memory::addresses(FRAMES).start) / OBJECT_BYTES;
        journal::set(&self.free[self.free_count.get()], number);
        journal::set(&self.free_count, self.free_count.get() + 1);
    }
}

/// The learner's magazines, in front of a pool.
pub struct Layer {
    magazines: Box<dyn Magazines>,
    pool: Pool,
}

impl Layer {
    pub fn new(new: New) -> Self {
        trial::call(format_args!("Magazines::default()"));
        Self { pool: Pool::new(), magazines: learner(new) }
    }

    /// How many objects the magazines and the depot hold.
    pub fn idle(&self) -> usize {
        self.pool.idle.get()
    }
}

impl Subject for Layer {
    fn state(&self) -> (*const [u8], &'static str) {
        let start = ptr::from_ref(&*self.magazines).cast();
        (ptr::slice_from_raw_parts(start, size_of_val(&*self.magazines)), "Magazines")
    }

    fn memory(&self) -> Vec<Range<usize>> {
        Vec::from_iter([memory::addresses(FRAMES)])
    }

    fn describe(&self, verb: Verb, _: usize) -> String {
        match verb {
            Verb::Alloc => "alloc".into(),
            Verb::Drain => "drain".into(),
            _ => "free".into(),
        }
    }

    fn alloc(&self, _: usize) -> Option<usize> {
        let refusals = self.pool.refusals.get();
        let got = self.magazines.alloc(&Source(&self.pool));
        require!(
            got.is_some() || self.pool.refusals.get() > refusals,
            "refused",
            0..0,
            "The last alloc returned None, though the slabs had not."
        );
        let at = memory::physical(got?.as_ptr());
        self.pool.leave(at, "handed out", State::InUse);
        Some(at)
    }

    unsafe fn free(&self, at: usize, _: usize) {
        self.pool.enter(at);
        // SAFETY: the contracts are the same, and there is only one source.
        unsafe { self.magazines.free(memory::pointer(at), &Source(&self.pool)) };
    }

    fn drain(&self) {
        // SAFETY: there is only one source.
        unsafe { self.magazines.drain(&Source(&self.pool)) };
    }

    fn afterwards(&self, _: usize) -> Vec<Call> {
        vec![call(0, Verb::Drain, 1), call(1, Verb::Drain, 1)]
    }

    fn require_sound(&self) {
        super::magazine::require_none_lost(self.idle());
    }
}

fn call(cpu: usize, verb: Verb, count: usize) -> Call {
    Call::on(cpu, verb, OBJECT_BYTES, count)
}

pub fn tours(new: New) -> Vec<Tour> {
    use Verb::{Alloc, Drain, Free};
    let rivals = |_| {
        let (alloc, free) = (|count| call(0, Alloc, count), |count| call(0, Free, count));
        vec![
            vec![alloc(PLENTY)],
            vec![free(PLENTY)],
            vec![call(0, Drain, 1)],
            vec![alloc(64), free(64)],
            vec![free(64), alloc(64)],
        ]
    };
    // CPU 0 fills and empties its magazines and the depot, with objects left for a rival to free.
    let alone = [(Alloc, 2 * PLENTY), (Free, PLENTY), (Alloc, PLENTY), (Free, PLENTY), (Drain, 1)];
    // CPU 1 has objects too, and in the end the slabs run out.
    let together =
        [(0, Alloc, 200), (1, Free, 100), (0, Alloc, 20), (0, Drain, 1), (0, Alloc, Pool::OBJECTS)];
    let all = [
        Vec::from(alone.map(|(verb, count)| call(0, verb, count))),
        Vec::from(together.map(|(cpu, verb, count)| call(cpu, verb, count))),
    ];
    let tour = |calls| Tour { start: Box::new(move || Box::new(Layer::new(new))), calls, rivals };
    all.map(tour).into()
}
