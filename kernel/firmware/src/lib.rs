//! What the kernel learns from a PC that may be wrong about itself.
//!
//! Nothing here touches hardware: memory and counters come in as functions, so that tests on the
//! host can play any machine. No input makes it panic or hang.

#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod acpi;
pub mod clock;
