//! The PC around the CPU: firmware tables, interrupt controllers, the console and the power switch.

pub(crate) mod acpi;
pub(crate) mod apic;
pub(crate) mod clock;
pub mod cmdline;
pub mod console;
pub(crate) mod io_apic;
pub(crate) mod keyboard;
pub mod log;
pub(crate) mod nodes;
pub mod power;
pub(crate) mod qemu;
pub mod runner;
