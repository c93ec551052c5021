//! What the firmware's ACPI tables say about the machine.

use acpi::fadt::Fadt;
use acpi::madt::{Madt, MadtEntry};
use acpi::{AcpiError, AcpiHandler, AcpiTables, PhysicalMapping};
use arrayvec::ArrayVec;
use spin::Once;
use x86_64::instructions::port::Port;

use crate::base::cpu;
use crate::base::layout::direct_map;

const SERIAL_IRQ: u8 = 4;

/// The parts of the tables that the kernel uses.
pub struct Machine {
    /// The APIC id of each CPU, by CPU number. The boot CPU is first.
    pub apic_ids: ArrayVec<u8, { cpu::MAX }>,
    pub local_apic_address: u64,
    /// The I/O APIC that serves the ISA interrupts.
    pub io_apic_address: Option<u64>,
    /// The input of that I/O APIC to which the serial port is wired.
    pub serial_pin: u32,
    pub pm_timer_port: u16,
    /// The port and value that turn the power off.
    soft_off: Option<(u16, u16)>,
}

static MACHINE: Once<Machine> = Once::new();

#[derive(Clone)]
struct DirectMap;

impl AcpiHandler for DirectMap {
    /// # Safety
    /// A `T` lies at `address`.
    unsafe fn map_physical_region<T>(
        &self,
        address: usize,
        len: usize,
    ) -> PhysicalMapping<Self, T> {
        // SAFETY: the direct map covers every region in the firmware's map, for ever.
        unsafe { PhysicalMapping::new(address, direct_map(address as u64).cast(), len, len, Self) }
    }

    fn unmap_physical_region<T>(_: &PhysicalMapping<Self, T>) {}
}

pub fn machine() -> &'static Machine {
    MACHINE.get().expect("the ACPI tables have been read")
}

pub fn init(rsdp_address: Option<u64>) {
    let address = rsdp_address.expect("the firmware has no ACPI tables, and Quarry needs them");
    // SAFETY: the bootloader found the root pointer there.
    let tables = unsafe { AcpiTables::from_rsdp(DirectMap, address as usize) };
    match tables.and_then(|tables| read(&tables)) {
        Ok(machine) => cpu::set_present(MACHINE.call_once(|| machine).apic_ids.len()),
        Err(error) => panic!("cannot read the ACPI tables: {error:?}"),
    }
}

/// The APIC id of the calling CPU.
fn own_apic_id() -> u8 {
    (core::arch::x86_64::__cpuid(1).ebx >> 24) as u8
}

fn read(tables: &AcpiTables<DirectMap>) -> Result<Machine, AcpiError> {
    let (madt, fadt) = (tables.find_table::<Madt>()?, tables.find_table::<Fadt>()?);
    let pm_timer = fadt.pm_timer_block()?.expect("the machine has no ACPI timer to calibrate by");
    let control_port = fadt.pm1a_control_block()?.address as u16;
    let mut machine = Machine {
        apic_ids: ArrayVec::from_iter([own_apic_id()]),
        local_apic_address: madt.get().local_apic_address.into(),
        io_apic_address: None,
        serial_pin: SERIAL_IRQ.into(),
        pm_timer_port: pm_timer.address as u16,
        soft_off: soft_off_value(tables).map(|value| (control_port, value)),
    };
    let mut unused_cpus = 0;
    for entry in madt.get().entries() {
        match entry {
            MadtEntry::LocalApic(cpu) if cpu.flags & 1 != 0 && cpu.apic_id != own_apic_id() => {
                unused_cpus += usize::from(machine.apic_ids.try_push(cpu.apic_id).is_err());
            }
            MadtEntry::LocalApicAddressOverride(apic) => {
                machine.local_apic_address = apic.local_apic_address;
            }
            MadtEntry::IoApic(apic) if apic.global_system_interrupt_base == 0 => {
                machine.io_apic_address = Some(apic.io_apic_address.into());
            }
            MadtEntry::InterruptSourceOverride(wire) if wire.irq == SERIAL_IRQ => {
                machine.serial_pin = wire.global_system_interrupt;
            }
            _ => {}
        }
    }
    if unused_cpus > 0 {
        log::warn!("using the first {} CPUs and leaving {unused_cpus} off", cpu::MAX);
    }
    Ok(machine)
}

/// Finds the sleep type of state S5. It is in bytecode, but firmware writes it as a constant
/// package, which can be matched without an interpreter.
fn soft_off_value(tables: &AcpiTables<DirectMap>) -> Option<u16> {
    const SLEEP_ENABLE: u16 = 1 << 13;
    const BYTE_PREFIX: u8 = 0x0a;
    let dsdt = tables.dsdt().ok()?;
    let start = direct_map(dsdt.address as u64).as_ptr();
    // SAFETY: the table lies there, in memory that the firmware reserved.
    let code = unsafe { core::slice::from_raw_parts(start, dsdt.length as usize) };
    let package = code.array_windows().find_map(|window| match *window {
        [b'_', b'S', b'5', b'_', 0x12, _len, _count, first, second] => Some([first, second]),
        _ => None,
    })?;
    let ([BYTE_PREFIX, sleep_type] | [sleep_type, _]) = package;
    Some(u16::from(sleep_type & 7) << 10 | SLEEP_ENABLE)
}

/// Turns the power off. Returns if the tables do not say how.
pub fn power_off() {
    if let Some((port, value)) = MACHINE.get().and_then(|machine| machine.soft_off) {
        // SAFETY: the firmware named this port and value for the purpose.
        unsafe { Port::new(port).write(value) };
    }
}
