//! Memory debugging as a learner meets it: chosen on the command line, and read after symbolising.

mod common;

use std::process::Command;

use common::{Printed, fails, succeeds, xtask};

fn run(cmdline: &str, commands: &str) -> Command {
    let mut command = xtask("run --cpus 2");
    command.args(["--cmdline", cmdline, "--exec", commands]);
    command
}

/// Checks that there are stacks under `verb`, and that each starts in `folder`.
#[track_caller]
fn stacks_start_in(printed: &Printed, verb: &str, folder: &str) {
    let all = format!("{}\n{}", printed.stdout, printed.stderr);
    let lines: Vec<&str> = all.lines().map(str::trim).collect();
    let heading = format!("{verb} by task `");
    let mut stacks = lines.windows(2).filter(|pair| pair[0].starts_with(&heading)).peekable();
    assert!(stacks.peek().is_some(), "nothing was {verb} in:\n{all}");
    for pair in stacks {
        assert!(pair[1].contains(&format!(" at {folder}")), "{pair:#?}");
    }
}

#[test]
fn a_plain_boot_shows_every_bug_and_how_to_track_leaks() {
    let printed = succeeds(&mut run("", "bug; leaks; bug all; leaks; audit"));
    printed.has(&[
        "No cache is tracking its objects",
        "memory bug: double free in cache victim",
        "the object is free, in a magazine of CPU 1",
        "+64:>21 cc",
        "touched by task `careless`",
        "ending task `careless`",
        "live since boot: objects 3, 192 B, call sites 1",
        "audit: ok",
    ]);
    for verb in ["allocated", "freed", "noticed", "touched"] {
        stacks_start_in(&printed, verb, "kernel/src/demo/bugs/");
    }
}

#[test]
fn the_size_classes_are_used_when_the_command_line_covers_them() {
    let commands = "leaks mark; bug all; leaks; dmesg; stress 5000; validate; audit";
    succeeds(&mut run("slab_debug page_poison arena_poison", commands)).has(&[
        "memory bug: double free in cache kmalloc-64",
        "memory bug: use after free in cache kmalloc-64",
        "of 50 bytes, offset 50",
        "192 bytes in 3 objects of kmalloc-64",
        "live since the mark: objects 3,",
    ]);
}

#[test]
fn leaks_accounts_for_every_kind_of_memory() {
    let commands = "leaks mark; alloc 30000; alloc 70000; alloc 3000000; pages 8; leaks";
    let printed = succeeds(&mut run("slab_debug=U page_owner", commands));
    let places = [
        "3000000 bytes in 1 run",
        "1048576 bytes in 1 block",
        "70000 bytes in 1 medium",
        "30000 bytes in 1 object",
    ]
    .map(|leak| printed.stdout.find(leak).unwrap_or_else(|| panic!("{}", printed.stdout)));
    assert!(places.is_sorted(), "{}", printed.stdout);
    stacks_start_in(&printed, "allocated", "kernel/src/");
}

#[test]
fn box_and_vec_are_blamed_on_their_callers() {
    let mut test = xtask("test --qemu caught_in_kmalloc --nocapture --cpus 1");
    let printed = succeeds(test.args(["--cmdline", "slab_debug=FZPU,kmalloc-*"]));
    printed.has(&["2 passed"]);
    for verb in ["allocated", "freed", "noticed"] {
        stacks_start_in(&printed, verb, "tests/src/debugging.rs");
    }
}

#[test]
fn stress_passes_between_guard_pages() {
    let commands = "stress 3000; bug all; audit";
    succeeds(&mut run("slab_debug=G,kmalloc-*,task", commands))
        .has(&["memory bug: use after free in cache kmalloc-64", "audit: ok"]);
}

#[test]
fn a_mistake_in_the_command_line_fails_the_run() {
    fails(&mut run("slab_debg=FZ", "cpus")).has(&["unknown option `slab_debg`"]);
    fails(&mut run("slab_debug=ZX,task", "cpus")).has(&["unknown flag 'X'"]);
    // The first two names are of caches that the commands make and destroy.
    let commands = "alloc 64 --cache demo; free all; stress 10";
    fails(&mut run("slab_debug=Z,demo,stress-24,kmaloc-64", commands))
        .has(&["all contents intact", "`kmaloc-64` matched no cache"]);
}

#[test]
fn the_flag_makes_a_report_fatal() {
    let cmdline = "slab_debug=Z,kmalloc-64 panic_on_memory_bug";
    fails(&mut run(cmdline, "bug overflow")).has(&[
        "memory bug: overflow in cache kmalloc-64",
        "memory bug: overflow, with panic_on_memory_bug",
        "write_outside at kernel/src/demo/bugs/objects.rs:",
    ]);
}

#[test]
fn fatal_mistakes_show_functions_and_lines() {
    fails(&mut run("", "bug panic"))
        .has(&["index out of bounds", "element at kernel/src/demo/bugs/fatal.rs:"]);
    fails(&mut run("", "bug stack-overflow"))
        .has(&["stack overflow in task `careless`", "descend at kernel/src/demo/bugs/fatal.rs:"]);
}
