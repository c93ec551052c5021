//! Finding how fast the clocks run.

use x86_64::instructions::port::Port;

use super::acpi::machine;
use super::apic;
use crate::base::{cycles, time};

const PM_TIMER_HZ: u64 = 3_579_545;
/// The counter has at least 24 bits.
const PM_TIMER_MASK: u32 = (1 << 24) - 1;

/// The three clocks, read at nearly the same moment.
struct Sample {
    cycles: u64,
    apic_ticks_left: u32,
    pm_ticks: u32,
}

impl Sample {
    /// Keeps the quickest of several tries: the host can pause an emulated CPU at any point.
    fn take() -> Self {
        let tries = (0..8).map(|_| {
            let before = cycles();
            // SAFETY: the firmware named this port as its timer, and reading it changes nothing.
            let pm_ticks = unsafe { Port::new(machine().pm_timer_port).read() };
            let sample =
                Self { pm_ticks, apic_ticks_left: apic::timer_ticks_left(), cycles: before };
            (cycles() - before, sample)
        });
        tries.min_by_key(|(spread, _)| *spread).expect("there are eight tries").1
    }
}

/// Times the APIC timer and the time-stamp counter against the ACPI timer, whose rate is fixed.
pub fn calibrate() {
    apic::start_timer_ticks(u32::MAX);
    let start = Sample::take();
    loop {
        let end = Sample::take();
        let pm_ticks = u64::from(end.pm_ticks.wrapping_sub(start.pm_ticks) & PM_TIMER_MASK);
        if pm_ticks >= PM_TIMER_HZ / 1000 {
            let apic_ticks = u64::from(start.apic_ticks_left - end.apic_ticks_left);
            apic::set_timer_rate(apic_ticks * PM_TIMER_HZ / pm_ticks);
            return time::set_rate((end.cycles - start.cycles) * PM_TIMER_HZ / pm_ticks);
        }
    }
}
