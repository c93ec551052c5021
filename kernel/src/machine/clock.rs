//! Finding how fast the time-stamp counter and the APIC timer run, from whichever source works.

use core::arch::x86_64::__cpuid;

use quarry_firmware::acpi::Register;
use quarry_firmware::clock::{self, Counter, Sample};
use x86_64::instructions::port::Port;

use super::acpi::{self, machine};
use super::apic;
use crate::base::{cycles, time};

/// Gives the rate of the time-stamp counter, in hertz.
type Source = fn() -> Option<u64>;

/// A measurement comes before the CPU's word for it.
const SOURCES: [(&str, Source); 4] =
    [("the ACPI timer", pm_timer), ("the HPET", hpet), ("the PIT", pit), ("CPUID", cpuid)];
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

fn pm_timer() -> Option<u64> {
    // Some have 32 bits, but every one has 24.
    let measure =
        |read: &dyn Fn() -> u32| Counter { hz: 3_579_545, max: 0xff_ffff, read }.measure(&cycles);
    match machine().pm_timer? {
        // SAFETY: the firmware named this register as its timer, and reading it changes nothing.
        Register::Port(port) => measure(&|| unsafe { Port::new(port).read() }),
        Register::Memory(address) => {
            let register = acpi::register_at(address)?;
            // SAFETY: as above, and it is mapped.
            measure(&|| unsafe { register.read_volatile() })
        }
    }
}

fn hpet() -> Option<u64> {
    const PERIOD: usize = 0x04;
    const CONFIGURATION: usize = 0x10;
    const COUNT: usize = 0xf0;
    const ENABLE: u32 = 1;
    let base = acpi::register_at::<[u32; 64]>(machine().hpet?)?.cast::<u32>();
    // SAFETY: the firmware says that an HPET is there, and its registers are mapped.
    let read = |offset| unsafe { base.byte_add(offset).read_volatile() };
    let hz = clock::hpet_hz(read(PERIOD))?;
    // SAFETY: as above. This only starts its counter.
    unsafe { base.byte_add(CONFIGURATION).write_volatile(read(CONFIGURATION) | ENABLE) };
    Counter { hz, max: u32::MAX, read: &|| read(COUNT) }.measure(&cycles)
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
    Counter { hz: 1_193_182, max: 0xffff, read: &read }.measure(&cycles)
}

fn cpuid() -> Option<u64> {
    clock::stated_hz(|number| {
        let leaf = __cpuid(number);
        [leaf.eax, leaf.ebx, leaf.ecx, leaf.edx]
    })
}
