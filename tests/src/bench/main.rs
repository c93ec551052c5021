//! The kernel that `cargo xtask bench kernel` boots.
//!
//! QEMU is told to advance the time-stamp counter by one for each instruction, so every "cycle"
//! here is an instruction. The allocators are the kernel's own, in their default configuration,
//! called through their public API. Every result is stored where the compiler must assume that it
//! is read.

#![no_std]
#![no_main]

extern crate alloc;

mod latency;
mod loops;
mod probes;
mod slots;
mod workloads;

use quarry_kernel::machine::power::Status;

fn main() -> Status {
    quarry_kernel::memory::slab_debug::require_matches();
    probes::keep();
    workloads::run();
    if loops::is_wanted("latency") {
        latency::run();
    }
    loops::status()
}

quarry_kernel::entry!(main);
