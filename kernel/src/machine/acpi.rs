//! The firmware's ACPI tables. The crate `quarry-firmware` parses them; this lends it memory.

use core::ptr::NonNull;

use quarry_firmware::acpi::{self, BootCpu, Machine, Register, SoftOff};
use spin::Once;

use crate::base::cpu;
use crate::base::layout::try_direct_map;

const _: () = assert!(acpi::MAX_CPUS == cpu::MAX);

static MACHINE: Once<Machine> = Once::new();

pub fn machine() -> &'static Machine {
    MACHINE.get().expect("the ACPI tables have been read")
}

/// It can be asked at any time, as by an early panic.
pub fn has_fw_cfg() -> bool {
    MACHINE.get().is_some_and(|machine| machine.has_fw_cfg)
}

pub fn init(rsdp_address: Option<u64>, boot_cpu: BootCpu) {
    let memory = |address, len| {
        let bytes = NonNull::slice_from_raw_parts(try_direct_map(address, len)?, len);
        // SAFETY: the bytes are mapped, and nothing else is running that could write them.
        Some(unsafe { bytes.as_ref() })
    };
    let machine = MACHINE.call_once(|| acpi::read(&memory, rsdp_address, boot_cpu));
    cpu::set_present(machine.cpus.len());
    // The power switch is not used until the end. Asking for it now keeps it mapped.
    for &(SoftOff::Word(register, _) | SoftOff::Byte(register, _)) in &machine.soft_off {
        if let Register::Memory(address) = register {
            try_direct_map(address, size_of::<u16>());
        }
    }
}

/// Says what was wrong with the tables, once there is a log.
pub fn log() {
    machine().warnings.as_slice().iter().for_each(|warning| log::warn!("ACPI: {warning}"));
}

/// The register at a physical address from the tables, unless no `T` can be there.
pub fn register_at<T>(address: u64) -> Option<NonNull<T>> {
    Some(try_direct_map(address, size_of::<T>())?.cast()).filter(|pointer| pointer.is_aligned())
}
