//! Reporting a failure that the kernel cannot survive.
//!
//! The first CPU to fail stops the others with a non-maskable interrupt, which reaches them
//! even inside a lock. It then breaks the console's locks, and prints without allocating.

use core::fmt;
use core::panic::PanicInfo;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use crate::base::backtrace::Backtrace;
use crate::base::time::{Duration, Instant};
use crate::base::{self, cpu, irq};
use crate::machine::power::{self, Status};
use crate::machine::{apic, console, runner};
use crate::{print, println, sched};

const NOBODY: usize = usize::MAX;
/// Long enough for a busy host to run each of 64 emulated CPUs once.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

static REPORTING_CPU: AtomicUsize = AtomicUsize::new(NOBODY);
static STOPPED_CPUS: AtomicU64 = AtomicU64::new(0);

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    let message = info.message();
    let trace = Backtrace::capture();
    match info.location() {
        Some(location) => die(format_args!("{message}\n  at {location}"), &trace),
        None => die(format_args!("{message}"), &trace),
    }
}

/// Stops this CPU if another is reporting a failure.
pub(crate) fn stop_if_panicking() {
    let reporter = REPORTING_CPU.load(Ordering::Acquire);
    if reporter != NOBODY && reporter != cpu::id().index() {
        STOPPED_CPUS.fetch_or(cpu::bit(cpu::id()), Ordering::Release);
        base::halt_forever();
    }
}

/// Stops every CPU, reports `cause` and ends the run as a failure.
pub(crate) fn die(cause: fmt::Arguments, trace: &Backtrace) -> ! {
    irq::mask();
    let me = cpu::id().index();
    let claim = REPORTING_CPU.compare_exchange(NOBODY, me, Ordering::AcqRel, Ordering::Acquire);
    stop_if_panicking();
    let still_running = claim.is_ok().then(stop_other_cpus);
    // SAFETY: the other CPUs have had their chance to stop, and a panic never returns.
    unsafe { console::break_locks() };
    if let Some(still_running) = still_running {
        console::finish_line();
        println!("kernel panic on CPU {me} in {}: {cause}", sched::describe_current());
        print!("backtrace:\n{trace}");
        match still_running {
            0 => println!("all other CPUs have stopped"),
            count => println!("{count} other CPUs did not stop"),
        }
    } else {
        println!("\nkernel panic while reporting a panic");
    }
    runner::send("panic");
    power::off(Status::Failure)
}

/// Returns how many did not answer in time.
fn stop_other_cpus() -> u32 {
    let others = cpu::online_mask() & !cpu::bit(cpu::id());
    cpu::in_mask(others).for_each(apic::send_nmi);
    let stopped = || STOPPED_CPUS.load(Ordering::Acquire) & others;
    let start = Instant::now();
    while stopped() != others && start.elapsed() < STOP_TIMEOUT {
        core::hint::spin_loop();
    }
    (others & !stopped()).count_ones()
}
