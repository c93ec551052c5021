//! Finding the rate of the time-stamp counter, which differs from CPU to CPU.
//!
//! It is timed against a [`Counter`] whose rate is fixed. A machine may list a counter that is
//! absent, stopped or broken, so a rate is believed only if it is possible and comes out twice.

use core::ops::RangeInclusive;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// The rates that an x86_64 CPU, real or emulated, can have.
const POSSIBLE_HZ: RangeInclusive<u64> = 10_000_000..=20_000_000_000;
/// Two intervals make a measurement, so a healthy machine spends a millisecond.
const INTERVALS_PER_SECOND: u64 = 2000;
/// Twice the length of an interval on the fastest possible CPU.
const PATIENCE_CYCLES: u64 = 2 * *POSSIBLE_HZ.end() / INTERVALS_PER_SECOND;
const MAX_INTERVALS: usize = 12;

/// A counter that goes up at a known rate.
pub struct Counter<R> {
    /// Its ticks per second.
    pub hz: u64,
    /// Its largest value, after which it wraps: one less than a power of two.
    pub max: u32,
    /// Reads it.
    pub read: R,
}

/// A counter and the time-stamp counter, read at nearly the same moment.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    /// The former.
    pub ticks: u32,
    /// The latter.
    pub cycles: u64,
}

impl Sample {
    /// Keeps the quickest of several tries: a host, or firmware, can pause a CPU at any point.
    pub fn take(read: &dyn Fn() -> u32, cycles: &dyn Fn() -> u64) -> Self {
        let tries = (0..8).map(|_| {
            let sample = Self { cycles: cycles(), ticks: read() };
            (cycles().wrapping_sub(sample.cycles), sample)
        });
        tries.min_by_key(|(spread, _)| *spread).expect("there are eight tries").1
    }
}

impl<R: Fn() -> u32> Counter<R> {
    /// The counter's time in nanoseconds, for use as a clock. `total_ticks` starts at zero and
    /// accumulates the wraps, so somebody must call this at least once between two of them.
    pub fn nanoseconds(&self, total_ticks: &AtomicU64) -> u64 {
        let before = total_ticks.load(SeqCst);
        let now = before + u64::from((self.read)().wrapping_sub(before as u32) & self.max);
        // Another CPU may have stored a later reading meanwhile.
        let latest = total_ticks.fetch_max(now, SeqCst).max(now);
        (u128::from(latest) * 1_000_000_000 / u128::from(self.hz)) as u64
    }

    /// The rate of `cycles` in hertz, or `None` if this counter does not keep time.
    pub fn measure(&self, cycles: &dyn Fn() -> u64) -> Option<u64> {
        let (mut start, mut previous) = (Sample::take(&self.read, cycles), 0);
        for _ in 0..MAX_INTERVALS {
            let (end, ticks, elapsed) = self.finish_interval(start, cycles);
            let hz = (u128::from(elapsed) * u128::from(self.hz)).checked_div(ticks.into())?;
            let hz = u64::try_from(hz).ok().filter(|hz| POSSIBLE_HZ.contains(hz));
            // A pause in which the counter wraps spoils one interval, but hardly two alike.
            if let Some(hz) = hz.filter(|hz| hz.abs_diff(previous) < hz / 16) {
                return Some(hz.midpoint(previous));
            }
            (start, previous) = (end, hz.unwrap_or(0));
        }
        None
    }

    /// Waits for an interval's worth of ticks, or until they should have come. Returns the last
    /// sample, with the ticks and the cycles since `start`.
    fn finish_interval(&self, start: Sample, cycles: &dyn Fn() -> u64) -> (Sample, u64, u64) {
        loop {
            let end = Sample::take(&self.read, cycles);
            let ticks = u64::from(end.ticks.wrapping_sub(start.ticks) & self.max);
            let elapsed = end.cycles.wrapping_sub(start.cycles);
            if ticks >= self.hz / INTERVALS_PER_SECOND || elapsed > PATIENCE_CYCLES {
                return (end, ticks, elapsed);
            }
        }
    }
}

/// The rate of an HPET whose capabilities give this period, in femtoseconds.
pub fn hpet_hz(period: u32) -> Option<u64> {
    (1..=100_000_000).contains(&period).then(|| 1_000_000_000_000_000 / u64::from(period))
}

/// Whether the time-stamp counter keeps one rate in every power state, given `eax` to `edx` for each
/// CPUID leaf. A hypervisor keeps it steady, and yet hides the flag so that guests can migrate.
pub fn has_steady_tsc(cpuid: impl Fn(u32) -> [u32; 4]) -> bool {
    const POWER_MANAGEMENT: u32 = 0x8000_0007;
    const INVARIANT_TSC: u32 = 1 << 8;
    let has_leaf = cpuid(0x8000_0000)[0] >= POWER_MANAGEMENT;
    has_leaf && cpuid(POWER_MANAGEMENT)[3] & INVARIANT_TSC != 0 || has_hypervisor(&cpuid)
}

fn has_hypervisor(cpuid: impl Fn(u32) -> [u32; 4]) -> bool {
    cpuid(1)[2] & 1 << 31 != 0
}

/// The rate that the CPU or its hypervisor states, given `eax` to `edx` for each CPUID leaf.
pub fn stated_hz(cpuid: impl Fn(u32) -> [u32; 4]) -> Option<u64> {
    // A leaf beyond the last of its range gives another leaf's values.
    let leaf = |number: u32| {
        (cpuid(number & 0x4000_0000)[0] >= number).then(|| cpuid(number).map(u64::from))
    };
    let rates = [
        leaf(0x4000_0010).filter(|_| has_hypervisor(&cpuid)).map(|[khz, ..]| khz * 1000),
        leaf(0x15).and_then(|[over, times, crystal_hz, _]| (crystal_hz * times).checked_div(over)),
        leaf(0x16).map(|[mhz, ..]| (mhz & 0xffff) * 1_000_000),
    ];
    rates.into_iter().flatten().find(|hz| POSSIBLE_HZ.contains(hz))
}
