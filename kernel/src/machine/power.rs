//! Turning the machine off.

use super::{acpi, console, qemu};
use crate::base;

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
        acpi::power_off();
    }
    console::show_last_words();
    base::halt_forever()
}
