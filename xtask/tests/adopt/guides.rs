//! The code in the crate's README and the porting guide is code that builds and boots.

use std::fs;
use std::path::Path;
use std::process::Command;

use pulldown_cmark::{Event, Parser, Tag};

use crate::common::{fails, succeeds, xtask};
use crate::{cargo, checkout, kept};

const README: &str = "kernel/mm/README.md";
const GUIDES: [&str; 2] = [README, "docs/porting.md"];

#[test]
fn the_guides_open_with_the_port_that_is_measured() {
    for guide in GUIDES {
        let port = &examples_in(guide)[0];
        assert!(port.lines().count() <= 7, "{guide} opens with:\n{port}");
        assert!(read("examples/cost/src/bin/quarry.rs").ends_with(port), "{guide} differs");
    }
}

#[test]
fn the_guides_quote_the_minimal_kernel() {
    let source = read("examples/minimal/src/main.rs");
    for guide in GUIDES {
        for line in examples_in(guide)[2..].iter().flat_map(|example| example.lines()) {
            assert!(source.contains(line), "{guide} has `{line}`");
        }
    }
}

#[test]
fn the_guides_name_the_interrupts_in_as_few_lines() {
    let [port, named] = [0, 1].map(|index| examples_in(README).swap_remove(index));
    assert_eq!(named, examples_in(GUIDES[1])[1]);
    assert_eq!(named.lines().count(), port.lines().count());
}

#[test]
fn a_timer_handler_may_allocate_on_each_processor() {
    let named = |interrupts| examples_in(README)[1].replace("RiscvSupervisor", interrupts);
    for (board, port) in [
        (PC, examples_in(README).swap_remove(0)),
        (PC, named("X86_64")),
        (AARCH64, named("Aarch64")),
        (RISCV_SUPERVISOR, named("RiscvSupervisor")),
        (RISCV_MACHINE, named("RiscvMachine")),
    ] {
        // The smaller heap has only medium blocks, behind a lock. The larger has magazines.
        for size in ["1 << 20", "4 << 20"] {
            let mut run = timer_kernel("works", board, &port.replace("1 << 20", size));
            succeeds(&mut run).has(&["the heap survived the timer"]);
        }
    }
}

#[test]
fn a_timer_handler_that_cannot_be_masked_stops_with_the_remedy() {
    for (board, size) in [(AARCH64, "1 << 20"), (RISCV_MACHINE, "4 << 20")] {
        let port = examples_in(README)[0].replace("1 << 20", size);
        fails(&mut timer_kernel("stops", board, &port)).has(&["re-entered", "`RiscvMachine`"]);
    }
}

/// A target, and where a kernel for it is loaded if it has no bootloader.
pub type Board = (&'static str, Option<&'static str>);

const PC: Board = ("x86_64-unknown-none", None);
pub const AARCH64: Board = ("aarch64-unknown-none-softfloat", Some("0x40200000"));
pub const RISCV_SUPERVISOR: Board = ("riscv64gc-unknown-none-elf", Some("0x80200000"));
const RISCV_MACHINE: Board = ("riscv64gc-unknown-none-elf", Some("0x80000000"));

/// Builds `timer/kernel.rs` on `port`, without debug assertions, and returns a command that boots it.
fn timer_kernel(name: &str, board: Board, port: &str) -> Command {
    kernel_with(name, board, [include_str!("timer/kernel.rs"), port], None)
}

/// The same for any `main`. With `rustflags`, which turn frame pointers on, it is an ordinary debug build.
pub fn kernel_with(
    name: &str,
    board @ (target, start): Board,
    [main, port]: [&str; 2],
    rustflags: Option<&str>,
) -> Command {
    let built = kept(if rustflags.is_some() { "frame-pointers" } else { "kernels" });
    let project = tempfile::tempdir().unwrap();
    let dir = project.path();
    let manifest = format!(
        "[package]\nname = '{name}'\nedition = '2024'\n[[bin]]\nname = '{name}'\npath = 'main.rs'\n\
         [features]\nmachine-mode = []\n[profile.dev]\ndebug-assertions = false\n\
         [dependencies]\nquarry-mm.path = {:?}\n\
         [target.x86_64-unknown-none.dependencies]\nbootloader_api = '=0.11.15'",
        checkout().join("kernel/mm"),
    );
    fs::write(dir.join("Cargo.toml"), manifest).unwrap();
    fs::write(dir.join("main.rs"), main).unwrap();
    fs::write(dir.join("port.rs"), port).unwrap();
    let mut build = xtask(&format!("cargo rustc --target {target}"));
    if board == RISCV_MACHINE {
        build.arg("--features=machine-mode");
    }
    if let Some(start) = start {
        let text = ".text : { *(.start) *(.text* .*rodata* .eh_frame*) }";
        let data = ".data : { *(.data* .sdata*) } .bss : { *(.bss* .sbss*) . += 256K; }";
        let script = format!("SECTIONS {{ . = {start}; {text} {data} stack_top = ALIGN(16); }}");
        fs::write(dir.join("link.ld"), script).unwrap();
        build.arg("--").arg(format!("-Clink-arg=-T{}", dir.join("link.ld").display()));
    }
    if let Some(flags) = rustflags {
        build.env("CARGO_BUILD_RUSTFLAGS", flags).env("CARGO_PROFILE_DEV_DEBUG_ASSERTIONS", "true");
    }
    succeeds(build.current_dir(dir).env("CARGO_TARGET_DIR", &built));
    let mut run = xtask("run --cpus 1 --kernel");
    run.arg(built.join(target).join("debug").join(name));
    run
}

/// Under cargo's first resolver, a dependency for any `cfg` would turn on features such as `log/std`.
#[test]
fn an_adopters_lock_file_has_none_of_our_test_tools() {
    let dir = tempfile::tempdir().unwrap();
    let manifest = format!(
        "[package]\nname = 'old'\nedition = '2018'\n[lib]\npath = 'lib.rs'\n\
         [dependencies]\nquarry-mm.path = {:?}",
        checkout().join("kernel/mm"),
    );
    fs::write(dir.path().join("Cargo.toml"), manifest).unwrap();
    succeeds(cargo("generate-lockfile --offline").current_dir(&dir));
    let lock = fs::read_to_string(dir.path().join("Cargo.lock")).unwrap();
    assert!(!lock.contains("loom") && lock.matches("[[package]]").count() <= 8, "{lock}");
}

/// Whoever has only the packaged crate, unpacked in `package`, can follow every link.
pub fn check_links_of_readme(package: &Path) {
    for event in Parser::new(&fs::read_to_string(package.join("README.md")).unwrap()) {
        if let Event::Start(Tag::Link { dest_url: link, .. }) = event {
            let is_inside = !link.contains("..") && package.join(&*link).exists();
            assert!(is_inside || link.starts_with("https://"), "{link} is not in the package");
        }
    }
}

pub fn examples_in(guide: &str) -> Vec<String> {
    let code = |block: &str| block.split("```").next().unwrap().to_owned();
    read(guide).split("```rust\n").skip(1).map(code).collect()
}

pub fn read(file: &str) -> String {
    fs::read_to_string(checkout().join(file)).unwrap()
}
