//! The controllers that turn a device's interrupt line into a message for a CPU.

use core::ptr::NonNull;

use arrayvec::ArrayVec;
use quarry_firmware::acpi::Route;
use x86_64::instructions::port::Port;

use super::acpi::{self, machine};
use super::apic::LEGACY_BASE;
use crate::base::sync::IrqLock;

const VERSION: u32 = 1;
/// Each input has two registers from here on: what to send, and to whom.
const REDIRECTIONS: u32 = 0x10;
const DELIVERY_MODE: u32 = 7 << 8;
/// The delivery mode of a line that the firmware itself still answers, in system management mode.
const TO_FIRMWARE: u32 = 2 << 8;
const ACTIVE_LOW: u32 = 1 << 13;
const LEVEL_TRIGGERED: u32 = 1 << 15;
const MASKED: u32 = 1 << 16;

/// Held while a register is selected and used, once interrupts have been routed.
static LINES: IrqLock<LevelTriggered> =
    IrqLock::new(LevelTriggered { routes: ArrayVec::new_const(), are_masked: false });

/// The level-triggered lines among those routed: the serial port's and the keyboard's at most.
struct LevelTriggered {
    routes: ArrayVec<Route, 2>,
    are_masked: bool,
}

/// Its first word selects a register, and its fifth is then that register.
struct IoApic(NonNull<u32>);

impl IoApic {
    fn at(address: u64) -> Option<Self> {
        acpi::register_at::<[u32; 5]>(address).map(|words| Self(words.cast()))
    }

    fn select(&self, register: u32) -> NonNull<u32> {
        // SAFETY: the firmware says that an I/O APIC is there. The caller is the boot, or holds
        // `LINES`.
        unsafe {
            self.0.write_volatile(register);
            self.0.add(4)
        }
    }

    fn write(&self, register: u32, value: u32) {
        // SAFETY: as in `select`.
        unsafe { self.select(register).write_volatile(value) }
    }

    fn read(&self, register: u32) -> u32 {
        // SAFETY: as in `select`.
        unsafe { self.select(register).read_volatile() }
    }

    /// Zero if nothing answers. A register's number has eight bits, which reach 120 at most.
    fn pins(&self) -> u32 {
        match self.read(VERSION) {
            0 | u32::MAX => 0,
            version => ((version >> 16 & 0xff) + 1).min((0x100 - REDIRECTIONS) / 2),
        }
    }
}

/// Silences every line that would interrupt the kernel, whatever the firmware was using it for.
pub fn init() {
    // Move both of the legacy 8259s off the exception vectors, then mask all their inputs.
    for (port, base, cascade) in [(0x20, LEGACY_BASE, 4), (0xa0, LEGACY_BASE + 8, 2)] {
        for (offset, word) in [(0, 0x11), (1, base), (1, cascade), (1, 1), (1, 0xff)] {
            // SAFETY: these are the controllers' ports and their initialisation sequence.
            unsafe { Port::new(port + offset).write(word) };
        }
    }
    for io_apic in machine().interrupts.io_apics().filter_map(IoApic::at) {
        for register in (0..io_apic.pins()).map(|pin| REDIRECTIONS + 2 * pin) {
            if io_apic.read(register) & DELIVERY_MODE != TO_FIRMWARE {
                io_apic.write(register, MASKED);
            }
        }
    }
}

/// Sends the ISA interrupt `irq` to the boot CPU at `vector`, if there is a way to. A handler
/// that leaves data in the device must call [`mask_level_triggered`].
pub fn route(irq: u8, vector: u8) -> Option<()> {
    let route = machine().interrupts.route(irq)?;
    let mut lines = LINES.lock();
    let io_apic = IoApic::at(route.io_apic).filter(|io_apic| route.pin < io_apic.pins())?;
    let target = Some(machine().cpus[0]).filter(|id| !id.needs_x2apic())?;
    let polarity = if route.is_active_low { ACTIVE_LOW } else { 0 };
    let trigger = if route.is_level_triggered { LEVEL_TRIGGERED } else { 0 };
    lines.routes.extend(route.is_level_triggered.then_some(route));
    io_apic.write(REDIRECTIONS + 2 * route.pin + 1, target.0 << 24);
    io_apic.write(REDIRECTIONS + 2 * route.pin, polarity | trigger | u32::from(vector));
    Some(())
}

/// Masks or unmasks every level-triggered line that has been routed.
pub fn mask_level_triggered(masked: bool) {
    let mut lines = LINES.lock();
    if core::mem::replace(&mut lines.are_masked, masked) == masked {
        return;
    }
    for route in &lines.routes {
        let io_apic = IoApic::at(route.io_apic).expect("the line was routed through it");
        let register = REDIRECTIONS + 2 * route.pin;
        let mask = if masked { MASKED } else { 0 };
        io_apic.write(register, io_apic.read(register) & !MASKED | mask);
    }
}
