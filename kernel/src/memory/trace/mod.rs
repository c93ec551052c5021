//! Passing the steps of the allocators and of address spaces to whoever is watching.
//!
//! Nothing is buffered: a watcher is called on the spot, under the allocator's locks. So watching
//! needs no memory and adds no steps of its own, and it works when memory has run out.

mod convert;
mod sentence;

use core::fmt::{self, Display};
use core::ptr;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrayvec::ArrayVec;
use quarry_mm::CannotWait;
use quarry_trace::Event;

#[cfg(feature = "demo")]
pub(crate) use self::convert::physical;
pub(crate) use self::convert::{Number, event};
use super::caches;
use crate::base::cpu;
use crate::base::sync::IrqLock;
use crate::sched::{self, cross_call};

/// What a watcher is shown.
pub type Step<'a> = quarry_trace::Step<&'a dyn Display>;

type Watcher<'a> = &'a (dyn Fn(&Step) + Sync);

/// Held while they are called, so they run one at a time and none is removed in mid-call.
static WATCHERS: IrqLock<ArrayVec<Watcher, 4>> = IrqLock::new(ArrayVec::new_const());

/// The task on whose behalf each CPU is running a cross-CPU call, or zero.
static CALLERS: [AtomicU64; cpu::MAX] = [const { AtomicU64::new(0) }; cpu::MAX];

/// Runs `body`, showing `watcher` every step that any CPU takes meanwhile. The watcher runs with
/// interrupts masked: it may print, but must not allocate or wait. One task at a time may watch.
///
/// # Panics
/// If calls are nested more than four deep.
pub fn watch<R>(watcher: Watcher, body: impl FnOnce() -> R) -> Result<R, CannotWait> {
    caches().start_tracing()?;
    // SAFETY: it is taken off the list before this returns, and a panic never unwinds.
    let listed = unsafe { core::mem::transmute::<Watcher, Watcher<'static>>(watcher) };
    WATCHERS.lock().push(listed);
    let result = body();
    let mut watchers = WATCHERS.lock();
    if let Some(place) = watchers.iter().rposition(|&other| ptr::eq(other, listed)) {
        watchers.remove(place);
    }
    if watchers.is_empty() {
        drop(watchers);
        caches().stop_tracing()?;
    }
    Ok(result)
}

/// Whether anyone is watching. An event that takes work to describe is made only then.
pub(super) fn is_watched() -> bool {
    !WATCHERS.lock().is_empty()
}

/// Shows the watchers an event that the calling CPU has just caused.
pub(super) fn record(event: Event, sentence: &dyn Display) {
    let watchers = WATCHERS.lock();
    watchers.iter().for_each(|watcher| watcher(&step_here(event, sentence)));
}

/// As [`record`], for one of quarry-mm's events.
pub(super) fn record_from_allocator(event: &quarry_mm::Event) {
    record(convert::convert(event), &fmt::from_fn(|f| sentence::write(event, f)));
}

/// `event` as a step of the calling CPU, and of the task that the CPU is working for.
pub(crate) fn step_here(event: Event, sentence: &dyn Display) -> Step<'_> {
    let cpu = cpu::id().index();
    let task = match sched::current_number() {
        0 => CALLERS[cpu].load(Relaxed),
        task => task,
    };
    Step { cpu: cpu as u64, task, event, sentence }
}

/// Runs `work` on every CPU, crediting its steps to the caller.
pub(super) fn on_each_cpu(work: &(dyn Fn() + Sync)) {
    let task = sched::current_number();
    cross_call::on_each_cpu(&|| {
        let caller = &CALLERS[cpu::id().index()];
        caller.store(task, Relaxed);
        work();
        caller.store(0, Relaxed);
    });
}
