//! The code in the crate's README and the porting guide is code that builds and boots.

use std::fs;
use std::path::Path;

use pulldown_cmark::{Event, Parser, Tag};

use crate::common::{succeeds, xtask};
use crate::{checkout, kept};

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
        for line in examples_in(guide)[1..].iter().flat_map(|example| example.lines()) {
            assert!(source.contains(line), "{guide} has `{line}`");
        }
    }
}

/// Checking the crate alone would compile none of its generic code.
#[test]
fn the_first_example_of_the_readme_builds_for_aarch64() {
    let dir = tempfile::tempdir().unwrap();
    let manifest = format!(
        "[package]\nname = 'readme'\nedition = '2024'\n[[bin]]\nname = 'readme'\npath = 'main.rs'\n\
         [dependencies]\nquarry-mm.path = {:?}",
        checkout().join("kernel/mm"),
    );
    let kernel = format!(
        "#![no_std]\n#![no_main]\n{}\n\
         #[unsafe(no_mangle)] fn _start() {{ drop(alloc::vec![1; 100]); HEAP.heap().audit().unwrap(); }}\n\
         #[panic_handler] fn panic(_: &core::panic::PanicInfo) -> ! {{ loop {{}} }}",
        examples_in(README)[0],
    );
    fs::write(dir.path().join("Cargo.toml"), manifest).unwrap();
    fs::write(dir.path().join("main.rs"), kernel).unwrap();
    let mut build = xtask("cargo build --target aarch64-unknown-none");
    succeeds(build.current_dir(&dir).env("CARGO_TARGET_DIR", kept("kernels")));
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

fn examples_in(guide: &str) -> Vec<String> {
    let code = |block: &str| block.split("```").next().unwrap().to_owned();
    read(guide).split("```rust\n").skip(1).map(code).collect()
}

fn read(file: &str) -> String {
    fs::read_to_string(checkout().join(file)).unwrap()
}
