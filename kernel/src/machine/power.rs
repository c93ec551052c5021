//! Turning the machine off.

use quarry_firmware::acpi::{Register, SoftOff, pm1_control};
use x86_64::instructions::port::{Port, PortRead, PortWrite};

use super::{acpi, console, qemu};
use crate::base::time::{self, Duration};
use crate::{base, println};

/// How a run ended. Under QEMU it becomes the exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// All went well.
    Success,
    /// Something failed.
    Failure,
}

/// Powers off. After a failure a real machine halts instead, so that the report can be read.
pub fn off(status: Status) -> ! {
    qemu::exit(if status == Status::Success { 0x10 } else { 0x11 });
    if status == Status::Success {
        for &step in &acpi::machine().soft_off {
            match step {
                SoftOff::Word(register, sleep_bits) => {
                    write(register, pm1_control(read(register).unwrap_or(0), sleep_bits))
                }
                SoftOff::Byte(register, value) => write(register, value),
            }
        }
        time::spin_for(Duration::from_secs(1));
        println!("The firmware did not turn the power off. It is safe to do so by hand.");
    }
    console::show_last_words();
    base::halt_forever()
}

fn read<T: PortRead>(register: Register) -> Option<T> {
    match register {
        // SAFETY: the firmware named this control register, and reading it changes nothing.
        Register::Port(port) => Some(unsafe { Port::new(port).read() }),
        // SAFETY: as above, and the register is mapped.
        Register::Memory(address) => Some(unsafe { acpi::register_at(address)?.read_volatile() }),
    }
}

fn write<T: PortWrite>(register: Register, value: T) {
    match register {
        // SAFETY: the firmware named this register and value for the purpose.
        Register::Port(port) => unsafe { Port::new(port).write(value) },
        Register::Memory(address) => {
            if let Some(pointer) = acpi::register_at(address) {
                // SAFETY: as above, and the register is mapped.
                unsafe { pointer.write_volatile(value) };
            }
        }
    }
}
