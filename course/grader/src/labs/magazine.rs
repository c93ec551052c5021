//! Lab 5. The grader cannot see inside a magazine. It sees which objects have left the slabs, and
//! which calls were *misses*: those that took a lock or called the slabs.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::ptr::NonNull;
use std::rc::Rc;

use fastrand::Rng;
use kit::{CPUS, Objects};

use super::slab::{self, SlabCache};
use super::{Times, buddy, layout, magazine_races};
use crate::costs::{Measures, workloads};
use crate::ledger::{Block, Ledger};
use crate::meter::learner;
use crate::picture::{Picture, WIDTH};
use crate::script::{self, below, size};
use crate::trial::{self, require};
use crate::{Lab, cpus, locks, memory, race};

const DRAINING: usize = 2;
const DEPOT: usize = 3;
const SECOND_MAGAZINE: usize = 4;
const LIMITS: usize = 5;
const INTERRUPTS: usize = 6;

pub(crate) const OBJECT_BYTES: usize = 16;
/// The fewest objects in a magazine.
const LEAST_ROUNDS: usize = 8;
/// The most that a CPU keeps, and the fewest that the depot has room for.
const CPU_SHARE: usize = 64;
/// The most that may lie idle altogether.
pub(super) const MOST_IDLE: usize = 512;
/// Until the limits are met, no more objects than this are in use.
const FEW: usize = 96;

/// The learner's magazines.
pub trait Magazines: Sync {
    fn alloc(&self, slabs: &Source) -> Option<NonNull<u8>>;
    /// # Safety
    /// As in the lab.
    unsafe fn free(&self, object: NonNull<u8>, slabs: &Source);
    /// # Safety
    /// As in the lab.
    unsafe fn drain(&self, slabs: &Source);
}

pub type New = fn() -> Box<dyn Magazines>;

pub fn grade(buddy: buddy::New, slabs: slab::New, new: New) {
    crate::grade(Layers(buddy, slabs, new));
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    InSlab,
    InUse,
    /// The magazines have it. It came to them on this CPU.
    Idle(usize),
}

/// What the plug gives the learner's code as its `slabs`.
pub struct Source<'a>(pub(super) &'a dyn Objects);

// SAFETY: it passes on the objects of another `Objects`.
unsafe impl Objects for Source<'_> {
    fn alloc(&self) -> Option<NonNull<u8>> {
        self.0.alloc()
    }

    unsafe fn free(&self, object: NonNull<u8>) {
        // SAFETY: the contracts are the same.
        unsafe { self.0.free(object) }
    }
}

/// Checks that the magazines had the object at `at`, which they `did` something with.
pub(super) fn require_idle(state: Option<State>, at: usize, did: &str) {
    let span = at..at.saturating_add(1);
    require!(
        state.is_some(),
        "out of bounds",
        span,
        "The magazines {did} something that the slabs never gave them."
    );
    let place = if state == Some(State::InUse) { "in use" } else { "back in its slab" };
    require!(
        matches!(state, Some(State::Idle(_))),
        "two owners",
        span,
        "The magazines {did} the object at {at:#x}, which is {place}."
    );
}

/// Checks that no object is `idle`, now that every CPU has drained.
pub(super) fn require_none_lost(idle: usize) {
    require!(
        idle == 0,
        "leak",
        0..0,
        "Every CPU has drained, but {idle} of the objects that are not in use never came back to \
         the slabs."
    );
}

/// Lab 4's cache, watched.
struct Slabs {
    cache: RefCell<Box<dyn SlabCache>>,
    pages: slab::Source,
    /// Every object that has ever left the slabs, by address.
    states: RefCell<BTreeMap<usize, State>>,
    idle: Cell<usize>,
    is_starved: Cell<bool>,
    allocs: Cell<usize>,
    frees: Cell<usize>,
}

impl Slabs {
    fn set(&self, at: usize, state: State) {
        let old = self.states.borrow_mut().insert(at, state);
        let is_idle = |state| usize::from(matches!(state, Some(State::Idle(_))));
        self.idle.update(|idle| idle + is_idle(Some(state)) - is_idle(old));
    }

    fn require_idle(&self, at: usize, did: &str) {
        let state = self.states.borrow().get(&at).copied();
        require_idle(state, at, did);
    }

    fn draw(&self, suspect: &Range<usize>) -> String {
        let (states, mut picture) = (self.states.borrow(), Picture::default());
        let mut drawn_to = 0;
        for &at in states.keys() {
            if at >= drawn_to {
                let last = states.range(..at + WIDTH * OBJECT_BYTES).next_back();
                drawn_to = last.map_or(at, |(&last, _)| last) + OBJECT_BYTES;
                picture.row(&format!("{at:#x}"), at..drawn_to, OBJECT_BYTES, suspect, |cell| {
                    match states.range(cell).next() {
                        Some((_, State::InUse)) => '#',
                        Some((_, State::Idle(cpu))) => (b'0' + *cpu as u8) as char,
                        _ => '.',
                    }
                });
            }
        }
        picture.finish(
            "A character is an object.  #: in use  .: in its slab\n\
             0 to 3: somewhere in your magazines or depot, which got it on that CPU",
        )
    }
}

// SAFETY: the cache's objects have at least 16 bytes, are aligned to that, and have one owner.
unsafe impl Objects for Slabs {
    fn alloc(&self) -> Option<NonNull<u8>> {
        self.allocs.update(|calls| calls + 1);
        if self.is_starved.get() {
            return None;
        }
        let object = self.cache.borrow_mut().alloc(&self.pages)?;
        self.set(memory::physical(object.as_ptr()), State::Idle(kit::machine::CPU.get()));
        Some(object)
    }

    unsafe fn free(&self, object: NonNull<u8>) {
        self.frees.update(|calls| calls + 1);
        let at = memory::physical(object.as_ptr());
        self.require_idle(at, "gave the slabs");
        self.set(at, State::InSlab);
        // SAFETY: it came from this cache, and nobody has it.
        unsafe { self.cache.borrow_mut().free(object) };
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Verb {
    Alloc,
    Free,
    Drain,
    /// Allocates while the slabs refuse everything.
    Starve,
}

#[derive(Clone, Copy, PartialEq)]
struct Call {
    cpu: usize,
    verb: Verb,
    count: usize,
}

impl script::Call for Call {
    fn lowered(self) -> Self {
        Self { cpu: self.cpu.saturating_sub(1), ..self }
    }

    fn simpler(self) -> Vec<Self> {
        let mut all = Vec::new();
        all.extend((self.verb == Verb::Starve).then_some(Self { verb: Verb::Alloc, ..self }));
        all.extend((0..self.cpu).map(|cpu| Self { cpu, ..self }));
        all.extend(below(self.count, 1).map(|count| Self { count, ..self }));
        all
    }

    fn joined(self, next: Self) -> Option<Self> {
        let count = self.count + next.count;
        (self.verb == next.verb && self.verb != Verb::Drain).then_some(Self { count, ..next })
    }
}

struct Layers(buddy::New, slab::New, New);

impl Lab for Layers {
    type Call = Call;
    const STEPS: usize = INTERRUPTS;

    fn script(step: usize, rng: &mut Rng, len: usize) -> Vec<Call> {
        let cpus = 1 + len % CPUS;
        let call = |cpu, verb, count| Call { cpu, verb, count };
        let mut script = vec![call(0, Verb::Alloc, FEW.min(8 * len))];
        if step == LIMITS && len.is_multiple_of(4) {
            let count = MOST_IDLE + CPU_SHARE;
            script.extend([call(0, Verb::Alloc, count), call(cpus - 1, Verb::Free, count)]);
            script.push(call(0, Verb::Alloc, rng.usize(1..count)));
        }
        for _ in 0..len.min(60) {
            let verb = match rng.u8(..20) {
                0 if step >= DRAINING => Verb::Drain,
                1 => Verb::Starve,
                2..11 => Verb::Free,
                _ => Verb::Alloc,
            };
            let count = if verb == Verb::Drain { 1 } else { size(rng, 80) };
            script.push(call(rng.usize(..cpus), verb, count));
        }
        if step >= DRAINING {
            script.extend((0..cpus).map(|cpu| call(cpu, Verb::Drain, 1)));
        }
        script
    }

    fn tours(&self, step: usize) -> Option<Vec<race::Tour>> {
        (step == INTERRUPTS).then(|| magazine_races::tours(self.2))
    }

    fn measures(&self) -> Measures {
        workloads::magazine(self.2)
    }

    fn run(&self, step: usize, script: &[Call]) {
        let base = if step < LIMITS { 0 } else { memory::HIGH_FRAME };
        let slabs = Rc::new(Slabs {
            pages: slab::Source::under_another_lab(self.0, base),
            cache: learner(|| self.1(layout(OBJECT_BYTES, OBJECT_BYTES))).into(),
            states: RefCell::default(),
            idle: 0.into(),
            is_starved: false.into(),
            allocs: 0.into(),
            frees: 0.into(),
        });
        let drawn = slabs.clone();
        trial::draw_with(move |suspect| drawn.draw(&suspect));
        trial::call(format_args!("Magazines::default()"));
        let run = Run {
            magazines: learner(self.2),
            slabs,
            step,
            ledger: Ledger::default(),
            live: RefCell::default(),
            cpus: Default::default(),
        };
        locks::track_order();
        for &call in script {
            run.slabs.is_starved.set(call.verb == Verb::Starve);
            run.make(call);
            run.ledger.require_intact();
        }
    }
}

/// What the calls so far promise about one CPU.
#[derive(Clone, Copy, Default)]
struct Promise {
    /// How many allocations in a row must be hits, and how many frees.
    allocs: usize,
    frees: usize,
    may_hold_objects: bool,
}

struct Run {
    magazines: Box<dyn Magazines>,
    slabs: Rc<Slabs>,
    step: usize,
    ledger: Ledger,
    live: RefCell<Vec<Block>>,
    cpus: [Cell<Promise>; CPUS],
}

impl Run {
    fn make(&self, Call { cpu, verb, count }: Call) {
        let live = self.live.borrow().len();
        let count = match verb {
            Verb::Drain => return self.drain(cpu),
            Verb::Free => count.min(live),
            _ if self.step < LIMITS => count.min(FEW - live),
            _ => count,
        };
        let name = if verb == Verb::Free { "free" } else { "alloc" };
        let note = if verb == Verb::Starve { ", with the slabs empty" } else { "" };
        if count > 0 {
            cpus::tell(cpu, format_args!("{name}{}{note}", Times(count)));
        }
        let mut visits = 0;
        for _ in 0..count {
            visits +=
                usize::from(if verb == Verb::Free { self.free(cpu) } else { self.alloc(cpu) });
            require!(
                visits <= count.div_ceil(LEAST_ROUNDS) || self.step < DEPOT,
                "too many misses",
                0..0,
                "{visits} of the last {count} calls were misses. Objects should go to and from the \
                 depot at least {LEAST_ROUNDS} at a time."
            );
            let idle = self.slabs.idle.get();
            require!(
                idle <= MOST_IDLE,
                "hoarding",
                0..0,
                "The magazines and depot hold {idle} objects. The limit is {MOST_IDLE}."
            );
        }
    }

    /// How many of a CPU's latest calls can be undone by hits.
    fn depth(&self) -> usize {
        if self.step < SECOND_MAGAZINE { 1 } else { LEAST_ROUNDS }
    }

    fn require_hit(&self, promised: usize, cpu: usize, [this, that]: [&str; 2]) {
        require!(
            promised == 0,
            "miss",
            0..0,
            "The last {this} took a lock or called the slabs, though it only undoes a recent {that} \
             on CPU {cpu}. It should have been a hit."
        );
    }

    /// Says whether the object came from the depot.
    fn alloc(&self, cpu: usize) -> bool {
        let (slabs, promise) = (&*self.slabs, self.cpus[cpu].get());
        let (idle, calls) = (slabs.idle.get(), slabs.allocs.get());
        let (got, locked) = cpus::on(cpu, || self.magazines.alloc(&Source(slabs)));
        let asked = slabs.allocs.get() > calls;
        if locked || asked {
            self.require_hit(promise.allocs, cpu, ["alloc", "free"]);
        }
        let others = (0..CPUS).filter(|&n| n != cpu && self.cpus[n].get().may_hold_objects).count();
        require!(
            !asked || idle <= others * CPU_SHARE || self.step < DEPOT,
            "stranded",
            0..0,
            "The last alloc went to the slabs, though the magazines and depot hold {idle} objects \
             and other CPUs may keep only {} of them.",
            others * CPU_SHARE
        );
        let allocs = promise.allocs.saturating_sub(1);
        let frees = (promise.frees + usize::from(got.is_some())).min(self.depth());
        self.cpus[cpu].set(Promise { allocs, frees, may_hold_objects: true });
        let Some(object) = got else {
            require!(
                asked && slabs.is_starved.get(),
                "refused",
                0..0,
                "The last alloc returned None, though the slabs had not."
            );
            return false;
        };
        let at = memory::physical(object.as_ptr());
        slabs.require_idle(at, "handed out");
        slabs.set(at, State::InUse);
        let object =
            Block { id: None, name: self.ledger.next_name(), at, bytes: OBJECT_BYTES, align: 1 };
        self.ledger.admit(object, &[object.addresses()]);
        object.stamp();
        self.live.borrow_mut().push(object);
        locked && !asked
    }

    /// Says whether it was a miss.
    fn free(&self, cpu: usize) -> bool {
        let Some(object) = self.live.borrow_mut().pop() else { return false };
        let (slabs, promise) = (&*self.slabs, self.cpus[cpu].get());
        let (idle, calls) = (slabs.idle.get(), slabs.frees.get());
        self.ledger.retire(&object);
        slabs.set(object.at, State::Idle(cpu));
        // SAFETY: it came from `alloc`, and has just been forgotten.
        let ((), locked) = cpus::on(cpu, || unsafe {
            self.magazines.free(memory::pointer(object.at), &Source(slabs))
        });
        let returned = slabs.frees.get() > calls;
        require!(
            !returned || idle > CPU_SHARE || self.step < DEPOT,
            "depot unused",
            0..0,
            "The last free gave objects to the slabs when only {idle} were idle. The depot should \
             have room for at least {CPU_SHARE}."
        );
        if (locked || returned) && self.step >= SECOND_MAGAZINE {
            self.require_hit(promise.frees, cpu, ["free", "alloc"]);
        }
        let (allocs, frees) =
            ((promise.allocs + 1).min(self.depth()), promise.frees.saturating_sub(1));
        self.cpus[cpu].set(Promise { allocs, frees, may_hold_objects: true });
        locked || returned
    }

    fn drain(&self, cpu: usize) {
        cpus::tell(cpu, format_args!("drain"));
        self.cpus[cpu].take();
        // SAFETY: there is only one source.
        cpus::on(cpu, || unsafe { self.magazines.drain(&Source(&*self.slabs)) });
        if !self.cpus.iter().any(|cpu| cpu.get().may_hold_objects) {
            require_none_lost(self.slabs.idle.get());
        }
    }
}
