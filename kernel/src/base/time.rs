//! A monotonic clock, from the CPU's time-stamp counter unless the boot has chosen another source.

use core::ops::Add;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
pub use core::time::Duration;

use spin::Once;

use super::cycles;

static START_CYCLES: AtomicU64 = AtomicU64::new(0);
/// Nanoseconds per cycle, with 32 bits after the binary point.
static NS_PER_CYCLE: AtomicU64 = AtomicU64::new(0);
/// Replaces a time-stamp counter whose rate can change.
static OTHER_SOURCE: Once<Source> = Once::new();

struct Source {
    read_ns: fn() -> u64,
    /// Added to each reading, so that the clock does not jump when the source takes over.
    offset_ns: u64,
}

/// A moment, counted from when the kernel started its clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant {
    pub(crate) ns: u64,
}

impl Instant {
    pub(crate) const NEVER: Self = Self { ns: u64::MAX };

    /// The present.
    pub fn now() -> Self {
        if let Some(source) = OTHER_SOURCE.get() {
            return Self { ns: (source.read_ns)().wrapping_add(source.offset_ns) };
        }
        let ns = (u128::from(cycles_since_entry()) * u128::from(NS_PER_CYCLE.load(Relaxed))) >> 32;
        Self { ns: ns as u64 }
    }

    /// The time since this moment.
    pub fn elapsed(self) -> Duration {
        Duration::from_nanos(Self::now().ns.saturating_sub(self.ns))
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        let ns = u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX);
        Self { ns: self.ns.saturating_add(ns) }
    }
}

/// The time since the clock started.
pub fn uptime() -> Duration {
    Instant { ns: 0 }.elapsed()
}

/// Waits without giving up the CPU.
pub fn spin_for(duration: Duration) {
    let start = Instant::now();
    while start.elapsed() < duration {
        core::hint::spin_loop();
    }
}

/// The time-stamp counter's advance since the bootloader entered the kernel.
pub fn cycles_since_entry() -> u64 {
    cycles().saturating_sub(START_CYCLES.load(Relaxed))
}

/// Starts the clock. It reads zero until it has been calibrated.
pub(crate) fn start() {
    START_CYCLES.store(cycles(), Relaxed);
}

pub(crate) fn set_rate(cycles_per_second: u64) {
    NS_PER_CYCLE.store((1_000_000_000 << 32) / cycles_per_second, Relaxed);
}

/// Makes the clock follow `read_ns` from now on, in place of the time-stamp counter.
pub(crate) fn set_source(read_ns: fn() -> u64) {
    let offset_ns = Instant::now().ns.wrapping_sub(read_ns());
    OTHER_SOURCE.call_once(|| Source { read_ns, offset_ns });
}
