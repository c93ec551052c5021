//! What the ACPI tables say about the machine.
//!
//! Firmware ships with wrong checksums, short tables and CPUs listed twice, and other kernels boot
//! on it. So reading never fails: it keeps what makes sense, and lists the rest as [`Warning`]s.
//! (The `acpi` crate refuses a table for its checksum, and loops on an entry of length zero.)
//!
//! Offsets are those of chapter 5 of the ACPI specification.

mod fadt;
mod madt;
mod numa;
mod tables;
mod warning;

use arrayvec::ArrayVec;

pub use self::fadt::{Register, SoftOff, pm1_control};
pub use self::madt::{ApicId, BootCpu, Interrupts, MAX_CPUS, Route};
pub use self::numa::Nodes;
pub use self::tables::Memory;
use self::tables::{Table, Tables};
pub use self::warning::{Warning, Warnings};

/// The parts of the tables that the kernel uses.
#[derive(Debug)]
#[non_exhaustive]
pub struct Machine {
    /// The CPUs that can be told to start, each once. The boot CPU is first.
    pub cpus: ArrayVec<ApicId, MAX_CPUS>,
    /// Which memory is near which of them.
    pub nodes: Nodes,
    /// The I/O APICs, and how devices are wired to them.
    pub interrupts: Interrupts,
    /// The power-management timer.
    pub pm_timer: Option<Register>,
    /// The physical address of the high-precision event timer.
    pub hpet: Option<u64>,
    /// The writes that turn the power off.
    pub soft_off: ArrayVec<SoftOff, 2>,
    /// False if the tables say that there is no PS/2 keyboard controller.
    pub may_have_8042: bool,
    /// Whether the tables declare QEMU's firmware configuration device.
    pub has_fw_cfg: bool,
    /// What was wrong with the tables.
    pub warnings: Warnings,
}

/// Reads the tables under the root pointer at the physical address `rsdp`.
pub fn read(memory: Memory, rsdp: Option<u64>, boot_cpu: BootCpu) -> Machine {
    let mut warnings = Warnings::default();
    let tables = Tables::new(memory, rsdp, &mut warnings);
    let madt = tables.require(*b"APIC", &mut warnings);
    let fadt = tables.require(*b"FACP", &mut warnings);
    let hpet = tables.find(*b"HPET", &mut warnings);
    let dsdt = fadt::dsdt(fadt, &tables, &mut warnings);
    let (cpus, interrupts) = madt::read(madt, boot_cpu, &mut warnings);
    let [srat, slit] = [*b"SRAT", *b"SLIT"].map(|name| tables.if_listed(name, &mut warnings));
    Machine {
        nodes: numa::read(srat, slit, &cpus, &mut warnings),
        cpus,
        interrupts,
        pm_timer: fadt::pm_timer(fadt),
        hpet: hpet_address(hpet),
        soft_off: fadt::soft_off(fadt, dsdt),
        may_have_8042: fadt::may_have_8042(fadt, dsdt),
        has_fw_cfg: dsdt.after(b"QEMU0002").next().is_some(),
        warnings,
    }
}

fn hpet_address(hpet: Table) -> Option<u64> {
    match Register::at(hpet, 40)? {
        Register::Memory(address) => Some(address),
        Register::Port(_) => None,
    }
}
