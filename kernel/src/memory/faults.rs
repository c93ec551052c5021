//! What the kernel does when an allocator reports a caller's mistake, or runs out of memory.
//!
//! A mistake is logged and the kernel goes on, since the allocator has refused the call or set the
//! damaged memory aside. An instruction that hits a guard page cannot go on, so its task is ended.
//! Every task that a fault ends has such a report.
//! With `panic_on_memory_bug` on the command line, every report is followed by a panic.

use core::fmt;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use quarry_mm::Fault;
use spin::Once;

use super::HEAP;
use crate::base::backtrace::Backtrace;
use crate::base::sync::IrqLock;
use crate::base::time::{Duration, Instant};
use crate::machine::{cmdline, runner};
use crate::sched::Name;

/// The least time between two out-of-memory reports: failures come in floods.
pub const OUT_OF_MEMORY_GAP: Duration = Duration::from_millis(200);

/// Tasks are a layer above this one.
static NAME_OF: Once<fn(u64) -> Option<Name>> = Once::new();
static PANIC_ON_BUG: AtomicBool = AtomicBool::new(false);
static REPORTED: AtomicUsize = AtomicUsize::new(0);
/// How many reports the runner would still fail the run for.
static UNCLAIMED: AtomicUsize = AtomicUsize::new(0);
/// Held while a report is printed, so that two CPUs' reports do not mix.
static LATEST: IrqLock<Option<Fault>> = IrqLock::new(None);
static NEXT_OUT_OF_MEMORY_NS: AtomicU64 = AtomicU64::new(0);
static EXPECTING_OUT_OF_MEMORY: AtomicUsize = AtomicUsize::new(0);

pub(super) fn init() {
    PANIC_ON_BUG.store(cmdline::get().is_on("panic_on_memory_bug"), Relaxed);
}

pub(super) fn report(fault: &Fault) {
    let mut latest = LATEST.lock();
    log::error!("{}", fault.display_with(name_task));
    if fault.cache.is_some() && fault.allocated.is_none() {
        log::error!("to see who allocated and freed an object, boot with slab_debug=FZPU");
    }
    *latest = Some(fault.clone());
    drop(latest);
    count_report(&fault.kind);
}

fn count_report(kind: &dyn fmt::Display) {
    REPORTED.fetch_add(1, Relaxed);
    UNCLAIMED.fetch_add(1, Relaxed);
    assert!(!PANIC_ON_BUG.load(Relaxed), "memory bug: {kind}, with panic_on_memory_bug");
}

/// For the page-fault handler: reports that a plain pointer was used for `address` in an address
/// space, and that the fault could not be served because of `error`.
pub(crate) fn report_unchecked_access(address: usize, error: impl fmt::Display, trace: &Backtrace) {
    const KIND: &str = "unchecked access to an address space";
    let printing = LATEST.lock();
    log::error!(
        "memory bug: {KIND}\n  address {address:#x}: {error}\n{trace}  \
         hint: A plain pointer cannot return an error. Use task::copy_to_space or copy_from_space."
    );
    drop(printing);
    count_report(&KIND);
}

/// For the page-fault handler: reports the access to `address` if it was to a guarded object, and
/// says whether it was. `task` is zero if a handler made it.
pub(crate) fn report_page_fault(address: usize, task: u64, trace: &Backtrace) -> bool {
    let fault = HEAP.is_started().then(|| HEAP.caches().explain_page_fault(address));
    let Some(mut fault) = fault.flatten() else { return false };
    fault.blame(task, trace.frames());
    report(&fault);
    true
}

pub(crate) fn name_task(number: u64, f: &mut fmt::Formatter) -> fmt::Result {
    match (number, NAME_OF.get().and_then(|name_of| name_of(number))) {
        (0, _) => f.write_str("an interrupt handler or start-up code"),
        (_, Some(name)) => write!(f, "task `{name}` ({number})"),
        (_, None) => write!(f, "task {number} (long gone)"),
    }
}

pub(crate) fn name_tasks_with(name_of: fn(u64) -> Option<Name>) {
    NAME_OF.call_once(|| name_of);
}

/// The last mistake reported since the last call.
pub fn take_latest() -> Option<Fault> {
    LATEST.lock().take()
}

/// How many mistakes have been reported since the last call. This claims them as deliberate.
pub fn take_count() -> usize {
    let count = REPORTED.swap(0, Relaxed);
    claim(count);
    count
}

/// Tells the runner that up to `count` of the reports so far were provoked on purpose.
pub(crate) fn claim(count: usize) {
    let unclaimed = UNCLAIMED.update(Relaxed, Relaxed, |left| left.saturating_sub(count));
    if let claimed @ 1.. = count.min(unclaimed) {
        runner::send(format_args!("claim {claimed}"));
    }
}

pub(super) fn out_of_memory(report: &dyn fmt::Display) {
    let now = Instant::now();
    let claim = |next_ns| (now.ns >= next_ns).then_some((now + OUT_OF_MEMORY_GAP).ns);
    if EXPECTING_OUT_OF_MEMORY.load(Relaxed) == 0
        && NEXT_OUT_OF_MEMORY_NS.fetch_update(Relaxed, Relaxed, claim).is_ok()
    {
        log::warn!("{report}");
    }
}

/// Runs `body`, which exhausts memory on purpose, without out-of-memory reports.
pub fn expecting_out_of_memory<R>(body: impl FnOnce() -> R) -> R {
    EXPECTING_OUT_OF_MEMORY.fetch_add(1, Relaxed);
    let result = body();
    EXPECTING_OUT_OF_MEMORY.fetch_sub(1, Relaxed);
    result
}
