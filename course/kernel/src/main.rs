//! The kernel that `cargo xtask grade kernel` boots: all of Quarry, with lab 6's heap behind every
//! `Box` and `Vec` from the first. Quarry's own allocators keep the rest of the memory, for what
//! the labs cannot give: stacks, page tables and named caches.

#![no_std]
#![no_main]

extern crate alloc;

mod counts;
mod global;
#[path = "../../../tests/src/bench/loops.rs"]
mod loops;
#[path = "../../../tests/src/bench/slots.rs"]
mod slots;
mod trial;

use quarry_kernel::boot;
use quarry_kernel::boot::bootloader_api::{BootInfo, entry_point};
use quarry_kernel::demo::shell;
use quarry_kernel::machine::cmdline;
use quarry_kernel::machine::power::Status;
#[cfg(not(feature = "chosen"))]
use quarry_solutions::{arena, buddy, kmalloc, magazine, slab};
#[cfg(feature = "chosen")]
include!(concat!(env!("QUARRY_COURSE_DIR"), "/labs.rs"));

fn main() -> Status {
    match cmdline::get().value("quarry.course") {
        Some("trial") => trial::run(),
        // SAFETY: the first task runs once.
        Some("counts") => unsafe { counts::run() },
        _ => return shell::run(),
    }
    loops::status()
}

fn start(info: &'static mut BootInfo) -> ! {
    global::share_out(&mut info.memory_regions);
    // SAFETY: only the bootloader calls this, once, having followed `CONFIG`. The map has only
    // been made smaller.
    unsafe { boot::start(info, main) }
}

entry_point!(start, config = &boot::CONFIG);
