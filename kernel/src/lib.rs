//! The Quarry kernel: just enough of an operating system to put the allocators of
//! [`quarry_mm`] under real pressure, from many CPUs, preempted tasks and interrupt handlers.
//!
//! The shell, the tests and the benchmarks are binaries over this library. Each names its first
//! task with [`entry!`].
//!
//! # Layers
//!
//! Each folder of the source is a layer, and imports only from those declared before it below.
//! Read them in that order, or start from [`boot`], which brings them up one by one.
//!
//! # Lock order
//!
//! Every lock masks interrupts. Collecting input comes first, then a mailbox, then an address
//! space, then the allocators' locks, among which the kernel's page tables have their place. Task
//! numbers, the run queue, the log and the devices come last: nothing allocates while it holds one.

#![no_std]
#![warn(missing_docs)]

extern crate alloc;

pub mod base;

pub mod machine;

pub mod sched;

pub mod memory;

pub mod task;

pub mod entry;

#[cfg(feature = "demo")]
pub mod demo;

pub mod boot;
