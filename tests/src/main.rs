//! The kernel that `cargo xtask test` boots. Each module is a group of cases.

#![no_std]
#![no_main]

extern crate alloc;
#[macro_use]
extern crate quarry_harness;

mod harness;
mod support;

mod arenas;
mod boot;
mod boot_memory;
mod caches;
mod compaction;
mod cross_call;
mod debugging;
mod exhaustion;
mod explain;
mod failures;
mod fatal;
mod heap;
mod hits;
mod interrupts;
mod nodes;
mod objects;
mod pages;
mod relatives;
mod sabotage;
mod shell;
mod spaces;
mod stress;
mod tasks;
mod vmalloc;

use quarry_harness::Case;
use quarry_kernel::machine::power::Status;
use quarry_kernel::machine::{cmdline, runner};
use quarry_kernel::println;

/// The cases that end in a panic come last, since each costs a reboot.
const GROUPS: &[&[Case]] = &[
    boot::CASES,
    cross_call::CASES,
    tasks::CASES,
    pages::CASES,
    boot_memory::CASES,
    vmalloc::CASES,
    caches::CASES,
    objects::CASES,
    heap::CASES,
    arenas::CASES,
    relatives::CASES,
    interrupts::CASES,
    hits::CASES,
    exhaustion::CASES,
    failures::CASES,
    spaces::CASES,
    compaction::CASES,
    shell::CASES,
    debugging::CASES,
    explain::CASES,
    nodes::CASES,
    stress::CASES,
    fatal::CASES,
    debugging::fatal::CASES,
];

fn main() -> Status {
    if !runner::is_present() {
        println!("This kernel takes its orders from a test runner: use `cargo xtask test`.");
        return Status::Failure;
    }
    // This cannot wait for the end of the run, since the last cases end in a panic.
    quarry_kernel::memory::slab_debug::require_matches();
    if cmdline::get().is_on("quarry.plain_harness") {
        // This tests `Pc` itself, in a kernel whose interrupt handler reads the serial port.
        quarry_harness::serve(&quarry_harness::Pc, cross_call::CASES);
    }
    let sabotage = cmdline::get().is_on("quarry.sabotage").then_some(&sabotage::CASES);
    quarry_harness::serve(&harness::Quarry, GROUPS.iter().chain(sabotage).copied().flatten())
}

quarry_kernel::entry!(main);
