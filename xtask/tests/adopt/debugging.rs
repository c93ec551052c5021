//! The debugging guide's code finds planted bugs by file and line, in somebody else's kernel.

use std::process::Command;

use crate::common::{Printed, fails, succeeds, xtask};
use crate::guides::{AARCH64, RISCV_SUPERVISOR, examples_in, kernel_with, read};
use crate::{checkout, kept};

const GUIDE: &str = "docs/debugging.md";
const FRAME_POINTERS: &str = "-Cforce-frame-pointers=yes";

fn source_of(kernel: &str) -> String {
    read(&format!("examples/debugging/src/bin/{kernel}.rs"))
}

fn run_example(kernel: &str) -> Command {
    let mut build = xtask("cargo build --locked");
    build.current_dir(checkout().join("examples/debugging"));
    succeeds(build.env("CARGO_TARGET_DIR", kept("frame-pointers")));
    let mut run = xtask("run --cpus 1 --kernel");
    run.arg(kept("frame-pointers/kernel/x86_64-unknown-none/debug").join(kernel));
    run
}

/// Checks that the first stack under `verb`, in the report that starts with `heading`, starts at the
/// line of `source` that ends with `comment`.
#[track_caller]
fn blames(printed: &Printed, (file, source): (&str, &str), [heading, verb, comment]: [&str; 3]) {
    let line = 1 + source.lines().position(|line| line.ends_with(comment)).unwrap();
    let all = format!("{}\n{}", printed.stdout, printed.stderr);
    let report = all.lines().skip_while(|line| !line.contains(heading));
    let first_frame = report.skip_while(|line| !line.contains(&format!("{verb} by"))).nth(1);
    let place = format!("{file}:{line}");
    assert!(first_frame.is_some_and(|it| it.ends_with(&place)), "{verb} at {place}:\n{all}");
}

#[test]
fn the_guide_quotes_the_example() {
    let source = source_of("checks") + &source_of("guard");
    let examples = examples_in(GUIDE);
    for line in examples.iter().flat_map(|example| example.lines()) {
        assert!(source.contains(line.trim()), "{GUIDE} has `{line}`");
    }
    let code = |text: &str| text.lines().filter(|it| !it.is_empty() && !it.contains("//")).count();
    let shortest = &examples_in("docs/porting.md")[0];
    assert!(code(&examples[0]) + code(&examples[1]) <= code(shortest) + 10);
}

#[test]
fn a_use_after_free_an_overflow_and_a_leak_are_found_by_line() {
    let printed = fails(&mut run_example("checks"));
    printed.has(&["not freed: 32768 bytes in 1 allocation"]);
    for expected in [
        ["bug: use after free", "allocated", "allocates what is used after free"],
        ["bug: use after free", "freed", "frees it"],
        ["bug: overflow", "allocated", "allocates what overflows"],
        ["32768 bytes in 1 medium block", "allocated", "allocates what leaks"],
    ] {
        blames(&printed, ("checks.rs", &source_of("checks")), expected);
    }
}

#[test]
fn a_guard_page_stops_a_read_at_its_line() {
    let (printed, source) = (fails(&mut run_example("guard")), source_of("guard"));
    for [verb, comment] in
        [["allocated", "allocates it"], ["freed", "frees it"], ["touched", "touches it"]]
    {
        blames(&printed, ("guard.rs", &source), ["bug: use after free", verb, comment]);
    }
    let (_, touched) = printed.stdout.split_once("touched by").unwrap();
    assert!(touched.contains("guard::main at"), "the walk did not leave the handler:{touched}");
}

#[test]
fn other_processors_give_lines_with_frame_pointers_and_a_report_without() {
    let port = "extern crate alloc;
        use quarry_mm::{cache::debug::DebugRules, heap::{HeapConfig, StaticHeap}};
        #[global_allocator]
        static HEAP: StaticHeap<{ 1 << 20 }> = unsafe { StaticHeap::new() };
        fn plant() {
            HEAP.start(HeapConfig::new().debug(DebugRules::STANDARD)).unwrap();
            let byte = Box::into_raw(Box::new(0_u8)); // allocates it
            unsafe { byte.add(1).write(1); drop(Box::from_raw(byte)) }
        }";
    let main = include_str!("timer/kernel.rs").replace("board::start_timer();", "plant();");
    for board in [AARCH64, RISCV_SUPERVISOR] {
        let printed =
            fails(&mut kernel_with("planted", board, [&main, port], Some(FRAME_POINTERS)));
        blames(&printed, ("port.rs", port), ["bug: overflow", "allocated", "allocates it"]);
        fails(&mut kernel_with("planted", board, [&main, port], None)).has(&[
            "memory bug: overflow",
            "allocated by",
            "hint:",
        ]);
    }
}
