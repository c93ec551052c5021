//! Finding how fast the time-stamp counter and the APIC timer run, from whichever source works.
//!
//! On a CPU whose time-stamp counter can change its rate, that source becomes the clock instead.

use core::arch::x86_64::__cpuid;
use core::ptr::NonNull;
use core::sync::atomic::AtomicU64;

use quarry_firmware::acpi::Register;
use quarry_firmware::clock::{self, Counter, Sample};
use spin::Once;
use x86_64::instructions::port::Port;

use super::acpi::{self, machine};
use super::apic;
use crate::base::{cycles, time};

/// Gives the rate of the time-stamp counter, in hertz.
type Source = fn() -> Option<u64>;

/// A counter that any CPU can read at any time, and that wraps far less often than the timer ticks.
type SharedCounter = Counter<fn() -> u32>;

/// A measurement comes before the CPU's word for it.
const SOURCES: [(&str, Source); 4] = [
    ("the ACPI timer", || pm_timer()?.measure(&cycles)),
    ("the HPET", || hpet()?.measure(&cycles)),
    ("the PIT", pit),
    ("CPUID", || clock::stated_hz(cpuid)),
];
/// Within a factor of two on most PCs. A wrong rate only stretches or shortens sleeps and ticks.
const GUESSED_HZ: u64 = 2_500_000_000;

pub fn calibrate() {
    apic::start_timer_ticks(u32::MAX);
    let start = Sample::take(&apic::timer_ticks_left, &cycles);
    let hz = cycles_per_second();
    time::set_rate(hz);
    // The APIC timer is timed meanwhile, for half a millisecond at least.
    while cycles() - start.cycles < hz / 2000 {}
    let end = Sample::take(&apic::timer_ticks_left, &cycles);
    assert!(end.ticks < start.ticks, "the local APIC's timer does not count, and Quarry needs it");
    let scaled_ticks = u128::from(start.ticks - end.ticks) * u128::from(hz);
    apic::set_timer_rate((scaled_ticks / u128::from(end.cycles - start.cycles)) as u64);
    if !clock::has_steady_tsc(cpuid) {
        replace_tsc();
    }
}

fn replace_tsc() {
    static COUNTER: Once<SharedCounter> = Once::new();
    static TOTAL_TICKS: AtomicU64 = AtomicU64::new(0);
    let working = |name, counter: Option<SharedCounter>| {
        counter.filter(|counter| counter.measure(&cycles).is_some()).map(|counter| (name, counter))
    };
    let found = working("the ACPI timer", pm_timer()).or_else(|| working("the HPET", hpet()));
    let Some((name, counter)) = found else {
        return log::warn!("clock: the time-stamp counter may drift, and no timer can replace it");
    };
    COUNTER.call_once(|| counter);
    time::set_source(|| COUNTER.wait().nanoseconds(&TOTAL_TICKS));
    log::info!("clock: the time-stamp counter is not invariant, so {name} keeps the time");
}

fn cycles_per_second() -> u64 {
    for (index, (name, source)) in SOURCES.into_iter().enumerate() {
        if let Some(hz) = source() {
            let (level, why) = match index {
                0 => (log::Level::Info, ""),
                _ => (log::Level::Warn, ", since the ACPI timer is absent or keeps no time"),
            };
            log::log!(level, "clock: {} MHz by {name}{why}", (hz + 500_000) / 1_000_000);
            return hz;
        }
    }
    log::warn!("clock: no timer keeps time; guessing {} MHz", GUESSED_HZ / 1_000_000);
    GUESSED_HZ
}

fn pm_timer() -> Option<SharedCounter> {
    fn read() -> Option<u32> {
        Some(match machine().pm_timer? {
            // SAFETY: the firmware named this register as its timer, and reading it changes nothing.
            Register::Port(port) => unsafe { Port::new(port).read() },
            // SAFETY: as above, and it is mapped.
            Register::Memory(address) => unsafe { acpi::register_at(address)?.read_volatile() },
        })
    }
    read()?;
    // Some have 32 bits, but every one has 24.
    Some(Counter { hz: 3_579_545, max: 0xff_ffff, read: || read().unwrap_or(0) })
}

/// Starts the HPET's counter.
fn hpet() -> Option<SharedCounter> {
    const PERIOD: u64 = 0x04;
    const CONFIGURATION: u64 = 0x10;
    const COUNT: u64 = 0xf0;
    const ENABLE: u32 = 1;
    fn register(offset: u64) -> Option<NonNull<u32>> {
        acpi::register_at(machine().hpet?.checked_add(offset)?)
    }
    fn read(offset: u64) -> Option<u32> {
        // SAFETY: the firmware says that an HPET is there, and the register is mapped.
        Some(unsafe { register(offset)?.read_volatile() })
    }
    let hz = clock::hpet_hz(read(PERIOD)?)?;
    // SAFETY: as in `read`. This only starts the counter.
    unsafe { register(CONFIGURATION)?.write_volatile(read(CONFIGURATION)? | ENABLE) };
    Some(Counter { hz, max: u32::MAX, read: || read(COUNT).unwrap_or(0) })
}

/// Uses the speaker's channel, the only one that raises no interrupt.
fn pit() -> Option<u64> {
    const CHANNEL: u16 = 0x42;
    const COMMAND: u16 = 0x43;
    const SPEAKER: u16 = 0x61;
    const COUNT_ROUND_AND_ROUND: u8 = 0xb4;
    const HOLD_COUNT: u8 = 0x80;
    // SAFETY: on a PC these three ports belong to the PIT, or to nothing.
    let read_port = |port| unsafe { Port::<u8>::new(port).read() };
    // SAFETY: as above.
    let write_port = |port, value: u8| unsafe { Port::new(port).write(value) };
    // Bit 0 lets the channel count, and bit 1 would sound the speaker.
    write_port(SPEAKER, read_port(SPEAKER) & 0b1100 | 1);
    write_port(COMMAND, COUNT_ROUND_AND_ROUND);
    write_port(CHANNEL, 0);
    write_port(CHANNEL, 0);
    let read = || {
        write_port(COMMAND, HOLD_COUNT);
        // It counts down.
        u32::from(!u16::from_le_bytes([read_port(CHANNEL), read_port(CHANNEL)]))
    };
    Counter { hz: 1_193_182, max: 0xffff, read }.measure(&cycles)
}

fn cpuid(number: u32) -> [u32; 4] {
    let leaf = __cpuid(number);
    [leaf.eax, leaf.ebx, leaf.ecx, leaf.edx]
}
