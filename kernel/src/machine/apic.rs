//! The interrupt controllers: each CPU's local APIC, and the I/O APIC for the serial port.
//!
//! The local APIC is driven through memory (xAPIC), which every emulator has. Each CPU sees
//! its own at the same address.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use x86_64::instructions::port::Port;

use super::acpi::machine;
use crate::base::cpu::{self, CpuId};
use crate::base::irq;
use crate::base::layout::direct_map;

/// Vectors 32 to 47 are left to the masked legacy controllers, which can still misfire.
pub const LEGACY_BASE: u8 = 32;
pub const TIMER: u8 = 48;
pub const SERIAL: u8 = 49;
pub const CROSS_CALL: u8 = 50;
/// Does nothing but end a `hlt`.
pub const WAKE: u8 = 51;
pub const SPURIOUS: u8 = 63;

#[derive(Clone, Copy)]
enum Register {
    TaskPriority = 0x80,
    EndOfInterrupt = 0xb0,
    Spurious = 0xf0,
    CommandLow = 0x300,
    CommandHigh = 0x310,
    TimerVector = 0x320,
    TimerInitial = 0x380,
    TimerCurrent = 0x390,
    TimerDivide = 0x3e0,
}

const SOFTWARE_ENABLE: u32 = 1 << 8;
const DIVIDE_BY_16: u32 = 0b11;
const DELIVERY_PENDING: u32 = 1 << 12;
const ASSERT: u32 = 1 << 14;
const NMI: u32 = 4 << 8;
const INIT: u32 = 5 << 8;
const STARTUP: u32 = 6 << 8;

static TIMER_HZ: AtomicU64 = AtomicU64::new(0);

impl Register {
    fn address(self) -> *mut u32 {
        // The direct map covers at least 4 GiB, however little RAM there is.
        direct_map(machine().local_apic_address + self as u64).cast().as_ptr()
    }

    fn read(self) -> u32 {
        // SAFETY: it is a register of this CPU's APIC.
        unsafe { self.address().read_volatile() }
    }

    fn write(self, value: u32) {
        // SAFETY: it is a register of this CPU's APIC.
        unsafe { self.address().write_volatile(value) }
    }
}

/// Silences the legacy controllers and enables the boot CPU's APIC.
pub fn init() {
    // Move both 8259s off the exception vectors, then mask all their inputs.
    for (port, base, cascade) in [(0x20, LEGACY_BASE, 4), (0xa0, LEGACY_BASE + 8, 2)] {
        // SAFETY: these are the controllers' ports and their initialisation sequence.
        unsafe {
            Port::new(port).write(0x11u8);
            for word in [base, cascade, 1, 0xff] {
                Port::new(port + 1).write(word);
            }
        }
    }
    enable();
}

/// Enables this CPU's APIC, with its timer in one-shot mode.
pub fn enable() {
    Register::Spurious.write(SOFTWARE_ENABLE | u32::from(SPURIOUS));
    Register::TaskPriority.write(0);
    Register::TimerDivide.write(DIVIDE_BY_16);
    Register::TimerVector.write(TIMER.into());
}

pub fn end_of_interrupt() {
    Register::EndOfInterrupt.write(0);
}

pub fn set_timer_rate(hz: u64) {
    TIMER_HZ.store(hz, Relaxed);
}

/// Makes this CPU's timer interrupt once, after `ns` nanoseconds.
pub fn start_timer(ns: u64) {
    start_timer_ticks((ns * TIMER_HZ.load(Relaxed) / 1_000_000_000).max(1) as u32);
}

pub fn start_timer_ticks(ticks: u32) {
    Register::TimerInitial.write(ticks);
}

pub fn timer_ticks_left() -> u32 {
    Register::TimerCurrent.read()
}

/// Interrupts `cpu` at `vector`.
pub fn send(cpu: CpuId, vector: u8) {
    command(cpu, vector.into());
}

pub fn send_nmi(cpu: CpuId) {
    command(cpu, NMI);
}

/// Resets `cpu`, which then waits for [`send_startup`].
pub fn send_init(cpu: CpuId) {
    command(cpu, INIT);
}

/// Starts a waiting `cpu` in real mode, at the start of the frame numbered `frame`.
pub fn send_startup(cpu: CpuId, frame: u8) {
    command(cpu, STARTUP | u32::from(frame));
}

fn command(cpu: CpuId, command: u32) {
    // A handler that sent its own command between the two writes would redirect this one.
    let _masked = irq::Masked::new();
    while Register::CommandLow.read() & DELIVERY_PENDING != 0 {
        core::hint::spin_loop();
    }
    Register::CommandHigh.write(u32::from(machine().apic_ids[cpu.index()]) << 24);
    Register::CommandLow.write(command | ASSERT);
}

/// Sends the serial port's interrupt, edge-triggered, to the boot CPU.
pub fn route_serial() {
    const REDIRECTION_TABLE: u32 = 0x10;
    let Some(address) = machine().io_apic_address else {
        return log::warn!("no I/O APIC: the serial port cannot interrupt");
    };
    let select = direct_map(address).cast::<u32>();
    let window = direct_map(address + 0x10).cast::<u32>();
    let entry = REDIRECTION_TABLE + 2 * machine().serial_pin;
    let destination = u32::from(machine().apic_ids[cpu::BOOT.index()]) << 24;
    for (register, value) in [(entry + 1, destination), (entry, SERIAL.into())] {
        // SAFETY: the firmware says that the I/O APIC is there, and only this code uses it.
        unsafe {
            select.write_volatile(register);
            window.write_volatile(value);
        }
    }
}
