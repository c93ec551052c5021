//! Running two parties in one chosen interleaving.
//!
//! The task runs until its chosen *point*. There the rival starts, as a coroutine, and runs until it
//! has finished or must wait for the task. From then on, a party that must wait lets the other run.
//! An interrupt handler cannot do that: the task continues only once the handler has returned.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::ptr;

use corosensei::stack::{DefaultStack, Stack as _};
use corosensei::{Coroutine, Yielder};
use kit::machine::{CPU, MASKS, Operation};

use super::history::{Access, Action, Atomic, Event, Ordering};
use super::{Party, Rival, journal};
use crate::place::Stack;
use crate::trial::{self, require};
use crate::{locks, meter};

/// A call that has seen the same value in an atomic variable this often in a row is spinning. If it
/// is not, letting the other party run is still a possible interleaving.
const SPINS: usize = 4;
/// A call also lets the other party run after this many atomic operations, in case it is waiting in
/// a loop that changes every variable that it reads. A prime stops at each part of that loop in turn.
const TIME_SLICE: usize = 251;
/// A call that has made this many will never stop, as the other party has had every chance to run.
const ENDLESS: usize = 200_000;
/// How many atomic variables a call's values are remembered for.
const MAX_SEEN: usize = 64;
/// The history ends here. Only a call that hangs makes so many events.
const MAX_EVENTS: usize = 1 << 18;
/// A story has the places of this many events.
const MAX_STACKS: usize = 1 << 14;

/// Which of the task's steps are points.
#[derive(Clone, Copy, PartialEq)]
pub enum Points {
    /// Those that synchronise: locks, masks and atomics. Without a data race, a switch anywhere else
    /// has the same outcome as a switch at the next of these.
    Synchronising,
    /// Plain accesses too.
    All,
}

#[derive(Clone, Copy)]
pub struct Plan {
    pub rival: Rival,
    pub points: Points,
    /// The number of the point at which the rival starts. With `None` it never does.
    pub start: Option<usize>,
}

/// What the running call has last seen in an atomic variable, and how many times in a row.
struct Seen {
    address: usize,
    value: u64,
    times: usize,
}

#[derive(Default)]
struct Waiting {
    seen: Vec<Seen>,
    atomics: usize,
    for_lock: Option<usize>,
}

#[derive(Default)]
pub struct History {
    pub events: Vec<Event>,
    /// The stack at each event, if the story is being told.
    pub stacks: Vec<Stack>,
}

thread_local! {
    /// The addresses of the rival's stack. It is empty unless a race is being explored.
    static RIVAL_STACK: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
    static PLAN: Cell<Option<Plan>> = const { Cell::new(None) };
    static RUNNING: Cell<Party> = const { Cell::new(Party::Task) };
    static YIELDER: Cell<*const Yielder<(), ()>> = const { Cell::new(ptr::null()) };
    /// The rival, except while it runs.
    static RIVAL: RefCell<Option<Coroutine<(), (), ()>>> = const { RefCell::new(None) };
    static SPARE_STACK: RefCell<Option<DefaultStack>> = const { RefCell::new(None) };
    /// For each point that the task has passed, the path that led to it from the one before.
    static PASSED: RefCell<Vec<u64>> = const { RefCell::new(Vec::new()) };
    static HAS_STARTED: Cell<bool> = const { Cell::new(false) };
    static WAITING: RefCell<[Waiting; 2]> = RefCell::default();
    static HISTORY: RefCell<History> = RefCell::default();
}

/// Makes this process ready for [`run`]. From now on the learner's writes go into the journal.
pub fn prepare() {
    let stack = DefaultStack::new(trial::STACK_BYTES).expect("a stack for the second CPU");
    RIVAL_STACK.set((stack.limit().get(), stack.base().get()));
    SPARE_STACK.set(Some(stack));
}

/// Runs `task` on CPU 0, and `rival` as `plan` says. Returns a number for each of the task's points
/// up to the rival's start, which is the same for points that were reached in the same way.
pub fn run(plan: Plan, task: impl FnOnce(), rival: impl FnOnce() + 'static) -> Vec<u64> {
    let stack = SPARE_STACK.take().expect("`prepare` was called");
    RIVAL.set(Some(Coroutine::with_stack(stack, |yielder: &Yielder<(), ()>, ()| {
        YIELDER.set(yielder);
        MASKS.set(0);
        rival();
    })));
    HISTORY.with_borrow_mut(|history| history.events.clear());
    HAS_STARTED.set(false);
    PLAN.set(Some(plan));
    meter::take_path();
    task();
    while HAS_STARTED.get() && resume_rival() {}
    PLAN.set(None);
    let mut rival = RIVAL.take().expect("the rival is not running");
    // One that never started only has its closure dropped.
    rival.force_unwind();
    SPARE_STACK.set(Some(rival.into_stack()));
    PASSED.take()
}

/// The events of the latest interleaving.
pub fn with_history<R>(look: impl FnOnce(&History) -> R) -> R {
    HISTORY.with_borrow(look)
}

pub fn running() -> Party {
    RUNNING.get()
}

/// Whether two parties are running.
pub fn is_racing() -> bool {
    PLAN.get().is_some()
}

pub fn record(action: Action) {
    if is_racing() {
        HISTORY.with_borrow_mut(|History { events, stacks }| {
            if events.len() < MAX_STACKS {
                stacks.extend(Stack::if_telling());
            }
            if events.len() < MAX_EVENTS {
                events.push(Event { party: running(), action });
            }
        });
    }
}

/// Lets the rival run until it waits or ends, and says whether it has more to do.
fn resume_rival() -> bool {
    let mut rival = RIVAL.take().expect("the rival is not running");
    if !rival.done() {
        as_party(Party::Rival, || rival.resume(()));
    }
    let has_more = !rival.done();
    RIVAL.set(Some(rival));
    has_more
}

/// Hands over to `party` by calling `switch`, and restores this party's CPU when that returns.
fn as_party<R>(party: Party, switch: impl FnOnce() -> R) {
    let (cpu, masks) = (CPU.get(), MASKS.get());
    RUNNING.set(party);
    switch();
    RUNNING.set(party.other());
    CPU.set(cpu);
    MASKS.set(masks);
}

/// Lets the other party run, if it can.
fn give_way(plan: Plan) {
    match running() {
        Party::Task if HAS_STARTED.get() => _ = resume_rival(),
        Party::Rival if plan.rival == Rival::Cpu => {
            // SAFETY: the rival is running, so the yielder on its stack exists.
            as_party(Party::Task, || unsafe { (*YIELDER.get()).suspend(()) });
        }
        _ => {}
    }
}

/// A moment at which the rival may start, if it is a CPU or if interrupts are on.
fn point(plan: Plan) {
    if HAS_STARTED.get() || plan.rival == Rival::Handler && MASKS.get() > 0 {
        return;
    }
    let number = PASSED.with_borrow_mut(|passed| {
        passed.push(meter::take_path());
        passed.len() - 1
    });
    if plan.start == Some(number) {
        HAS_STARTED.set(true);
        resume_rival();
    }
}

/// Notes that the running party's call is returning, with the block that it allocated.
pub fn returning(block: Option<usize>) {
    let Some(plan) = PLAN.get() else { return };
    point(plan);
    record(Action::Return(block));
    WAITING.with_borrow_mut(|waiting| {
        let waiting = &mut waiting[running() as usize];
        waiting.seen.clear();
        waiting.atomics = 0;
    });
}

/// Notes a call of `method` of the layer below.
pub fn below(method: &'static str) {
    let Some(plan) = PLAN.get() else { return };
    point(plan);
    record(Action::Below(method));
}

pub fn before_operation(operation: Operation) {
    let Some(plan) = PLAN.get() else { return };
    match (operation, plan.rival) {
        (Operation::Mask, Rival::Handler) => point(plan),
        (Operation::Lock(_) | Operation::Unlock(_), Rival::Cpu) => point(plan),
        _ => {}
    }
}

pub fn after_operation(operation: Operation) {
    record(Action::Kit(operation));
}

/// Lets the other party run until it has released `lock`.
pub fn wait_for_lock(lock: usize) {
    let (plan, party) = (PLAN.get().expect("the other party exists"), running());
    record(Action::Block(lock));
    let theirs = WAITING.with_borrow_mut(|waiting| {
        waiting[party as usize].for_lock = Some(lock);
        waiting[party.other() as usize].for_lock
    });
    require!(
        plan.rival == Rival::Cpu && !theirs.is_some_and(|theirs| locks::is_held_by(party, theirs)),
        "deadlock",
        0..0,
        "Each side waits for a lock that the other holds. {ONE_ORDER}"
    );
    while locks::is_held_by(party.other(), lock) {
        give_way(plan);
    }
    WAITING.with_borrow_mut(|waiting| waiting[party as usize].for_lock = None);
}

const ONE_ORDER: &str = "Choose one order for the locks, and keep to it everywhere.";

/// Names the failure of a call that does not return, if that is because it waits for the other party.
pub fn require_not_spinning() {
    let Some(plan) = PLAN.get() else { return };
    let is_spinning = WAITING.with_borrow(|waiting| {
        let Waiting { seen, atomics, .. } = &waiting[running() as usize];
        *atomics >= ENDLESS || seen.iter().any(|seen| seen.times > SPINS)
    });
    require!(
        !is_spinning || plan.rival == Rival::Cpu || running() == Party::Task,
        "deadlock",
        0..0,
        "The interrupt handler waits for the task that it interrupted, and the task cannot continue \
         until the handler returns. A lock that a handler takes must be held with interrupts masked, \
         as `kit::Lock` is."
    );
    require!(
        !is_spinning,
        "deadlock",
        0..0,
        "A call spins on an atomic variable that nothing will change. Is each lock released on every \
         path? {ONE_ORDER}"
    );
}

/// Whether `address` may be shared by the parties of a race: whether it is on neither's stack.
#[inline]
fn is_watched(address: *mut u8) -> bool {
    let (start, end) = RIVAL_STACK.get();
    let is_on = |stack: Range<usize>| stack.contains(&address.addr());
    end != 0 && !is_on(trial::stack()) && !is_on(start..end)
}

/// Notes a plain access that is about to be made.
#[inline]
pub fn access(address: *mut u8, bytes: usize, writes: bool) {
    if is_watched(address) && bytes > 0 {
        watched_access(address, bytes, writes);
    }
}

fn watched_access(address: *mut u8, bytes: usize, writes: bool) {
    if let Some(plan) = PLAN.get().filter(|plan| plan.points == Points::All) {
        point(plan);
    }
    if writes {
        journal::save(address, bytes);
    }
    record(Action::Access(Access { address: address.addr(), bytes, writes }));
}

/// Notes a volatile access that is about to be made. As in Linux, it counts as a relaxed atomic one.
pub fn volatile(address: *mut u8, bytes: usize, writes: bool) {
    if !is_watched(address) {
        return;
    }
    let mut value = [0; 8];
    // SAFETY: the caller is about to access those bytes.
    unsafe { ptr::copy_nonoverlapping(address, value.as_mut_ptr(), bytes.min(8)) };
    // Nothing may run between the event and the access, so any waiting is done first.
    if let Some(plan) = PLAN.get().filter(|_| !writes) {
        let value = u64::from_ne_bytes(value);
        wait_if_spinning(plan, address.addr(), see(address.addr(), value, value).1);
    }
    before_atomic(address, bytes);
    let operation = Atomic {
        address: address.addr(),
        bytes,
        reads: !writes,
        writes,
        ordering: Ordering::RELAXED,
    };
    record(Action::Atomic { operation, is_stale: false });
}

pub fn before_atomic(address: *mut u8, bytes: usize) {
    if let Some(plan) = PLAN.get() {
        point(plan);
    }
    if is_watched(address) {
        journal::save(address, bytes);
    }
}

/// Notes an atomic operation that found `old` and left `new`.
pub fn after_atomic(operation: Atomic, old: u64, new: u64) {
    let Some(plan) = PLAN.get() else { return };
    let (is_stale, times) = see(operation.address, old, new);
    record(Action::Atomic { operation, is_stale });
    wait_if_spinning(plan, operation.address, times);
}

/// Says whether `old` differs from what the running call last saw at `address`, and how many times
/// in a row it has now seen the same there.
fn see(address: usize, old: u64, new: u64) -> (bool, usize) {
    WAITING.with_borrow_mut(|waiting| {
        let all = &mut waiting[running() as usize].seen;
        let Some(seen) = all.iter_mut().rfind(|seen| seen.address == address) else {
            all.drain(..all.len().saturating_sub(MAX_SEEN));
            all.push(Seen { address, value: new, times: 1 });
            return (false, 1);
        };
        let is_stale = seen.value != old;
        seen.times = if is_stale || old != new { 1 } else { seen.times + 1 };
        seen.value = new;
        (is_stale, seen.times)
    })
}

fn wait_if_spinning(plan: Plan, address: usize, times: usize) {
    let atomics = WAITING.with_borrow_mut(|waiting| {
        waiting[running() as usize].atomics += 1;
        waiting[running() as usize].atomics
    });
    if times == SPINS || atomics == TIME_SLICE && times < SPINS {
        record(Action::Spin(address));
    }
    if atomics == ENDLESS {
        require_not_spinning();
    }
    if times >= SPINS || atomics.is_multiple_of(TIME_SLICE) {
        give_way(plan);
    }
}

pub fn fence(ordering: Ordering) {
    record(Action::Fence(ordering));
}
