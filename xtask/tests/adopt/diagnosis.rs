//! Diagnosis and coverage under each loader, in each kind of build, and on each kind of CPU.

#[path = "../diagnosis/deaths.rs"]
mod deaths;

use std::fs;

use crate::common::{fails, succeeds};
use deaths::{CLASSIC, Kernel, marked};

#[test]
fn a_release_build_with_no_debug_information_is_explained() {
    let kernel = Kernel::build("pvh", "release");
    for (action, parts) in CLASSIC {
        kernel.check("test", action, parts);
    }
    fails(&mut kernel.command("test --coverage out.info", "branch")).has(&["line-tables-only"]);
}

#[test]
fn a_kernel_at_a_random_address_is_explained_under_bios_and_uefi() {
    let kernel = Kernel::build("api", "lines");
    let (overflow, deadlock) = (CLASSIC[0], CLASSIC[6]);
    kernel.check("test --firmware uefi --cpus 1", overflow.0, overflow.1);
    kernel.check("test --cpus 2", deadlock.0, deadlock.1);
    let (file, line) = marked("page_fault");
    fails(&mut kernel.command("run --cpus 1", "reported_fault"))
        .has(&[&format!(" (os::write_to_nowhere at {file}:{line}),")]);
    check_coverage(&kernel);
}

#[test]
fn other_hangs_are_told_apart() {
    let kernel = Kernel::build("multiboot", "lines");
    for (action, parts) in [
        ("panic_with_timer", &["can never go on: a panic in os::check_size", "interrupts on"][..]),
        ("self_deadlock", &["can never go on: a deadlock", "a lock that is never released"]),
        ("idle_for_ever", &["timed out after", "idle, and waits for an interrupt", "@halt"]),
        // The log of exceptions has been turned off by then.
        ("system_calls_and_fault", &["a page fault at address 0xdeadbee8", "@page_fault"]),
    ] {
        kernel.check("test", action, parts);
    }
    fails(&mut Kernel::build("multiboot", "dev").command("run", "overflow_with_no_guard"))
        .has(&["a stack overflow: os::recurse"]);
    fails(&mut kernel.command("run", "screen")).has(&["The screen shows:\n    Hello, screen\n"]);
}

#[test]
fn riscv_and_aarch64_give_the_place_and_the_backtrace() {
    for (target, profile) in [
        ("riscv64gc-unknown-none-elf", "dev"),
        ("riscv32imac-unknown-none-elf", "release"),
        ("aarch64-unknown-none", "lines"),
    ] {
        let kernel = Kernel::build(target, profile);
        let fault = ["at address 0xdeadbee8 in os::write_to_nowhere", "@page_fault", "os::act"];
        kernel.check("test", "page_fault", &fault);
        for (action, parts) in &CLASSIC[3..5] {
            kernel.check("test", action, parts);
        }
        // The optimised RISC-V code does not save the address in `os::act` before it panics.
        kernel.check("test", "panic", &["a panic in os::check_size at src/main.rs:", "@panic"]);
        if profile != "release" {
            succeeds(&mut kernel.command("test", "slow"));
            check_coverage(&kernel);
        }
    }
}

fn check_coverage(kernel: &Kernel) {
    succeeds(&mut kernel.command("test --cpus 1 --coverage out.info", "branch"));
    let lcov = fs::read_to_string(kernel.dir().join("out.info")).unwrap();
    let record = lcov.split("end_of_record").find(|it| it.contains("/src/main.rs\n")).unwrap();
    for (name, count) in [("positive", 1), ("negative", 0)] {
        assert!(record.contains(&format!("\nDA:{},{count}\n", marked(name).1)), "{name}: {record}");
    }
}
