//! The ways into the kernel: interrupts, exceptions, panics and the start of each further CPU.
//!
//! They may call everything below, and nothing below calls them.

mod exception;
pub(crate) mod idt;
mod panic;
pub mod smp;
