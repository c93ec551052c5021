//! Quarry as somebody else uses it: the crate and the runner, from outside the checkout.
//!
//! These build `core` and install the runner, so they run only under `cargo xtask test --adopt`.

#[path = "../common/mod.rs"]
mod common;
mod cost;
mod debugging;
mod diagnosis;
mod endings;
mod guides;
mod packages;
mod riscv;

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use common::{fails, succeeds, xtask};
use tempfile::TempDir;

/// What the example prints once it has used the heap.
const ANSWER: &str = "the root of 1522756 is 1234";

/// The URL of a git repository that holds the working tree, committed or not.
static REPOSITORY: LazyLock<String> = LazyLock::new(|| {
    let dir = kept("repository");
    if dir.exists() {
        fs::remove_dir_all(&dir).unwrap();
    }
    copy_source(checkout(), &dir);
    for words in ["init", "add --all", "commit --no-gpg-sign --no-verify --message=Snapshot"] {
        let mut git = Command::new("git");
        git.args(["-c", "user.name=test", "-c", "user.email=test@example.invalid"]);
        succeeds(
            git.args(words.split(' '))
                .current_dir(&dir)
                .env_remove("GIT_DIR")
                .env_remove("GIT_INDEX_FILE"),
        );
    }
    format!("file://{}", dir.display())
});

#[test]
fn the_example_boots_on_the_packaged_crate() {
    let package = packages::unpacked("quarry-mm");
    let kernel = Example::depending_on("path", package.to_str().unwrap(), "packaged");
    succeeds(kernel.enter(&mut xtask("cargo build")));
    let elf = kept("kernels").join("x86_64-unknown-none/debug/packaged");
    for firmware in ["bios", "uefi"] {
        let mut run = xtask(&format!("run --cpus 1 --firmware {firmware} --kernel"));
        succeeds(kernel.enter(run.arg(&elf))).has(&[ANSWER, "mapped Page[2MiB]"]);
    }
    succeeds(kernel.enter(xtask("test --kernel").arg(&elf))).has(&["1 passed, 0 failed"]);
}

#[test]
fn the_example_and_the_runner_work_from_a_git_url() {
    // Cargo takes whatever it has built from a git URL to be fresh, whichever commit that was.
    succeeds(
        cargo("clean --package xtask --package quarry-runner --package quarry-boot --target-dir")
            .arg(kept("install")),
    );
    let home = tempfile::tempdir().unwrap();
    let mut install = cargo("install --locked --debug xtask --git");
    install
        .arg(&*REPOSITORY)
        .arg("--root")
        .arg(home.path())
        .arg("--target-dir")
        .arg(kept("install"));
    succeeds(&mut install);

    let kernel = Example::depending_on("git", &REPOSITORY, "cloned");
    let path = format!("{}:{}", home.path().join("bin").display(), env::var("PATH").unwrap());
    let installed = |words: &str| {
        let mut command = Command::new("quarry-xtask");
        kernel.enter(command.args(words.split(' ')).env("PATH", &path));
        command
    };
    succeeds(&mut installed("cargo run -- --memory 64M")).has(&["bios, 1 CPU, 64M", ANSWER]);
    succeeds(&mut installed("cargo test")).has(&["test boot ... ok"]);
    fails(&mut installed("run")).has(&["not inside a Quarry checkout"]);

    // rustdoc is given the words after `--` too, if there is a library.
    let library = kernel.dir.path().join("src/lib.rs");
    fs::write(library, "//! ```ignore\n//! nothing\n//! ```\n#![no_std]").unwrap();
    kernel.replace("Cargo.toml", "[dependencies]", "[lib]\ntest = false\n[dependencies]");
    succeeds(&mut installed("cargo test -- --junit results.xml")).has(&["Doc-tests"]);
    let results = fs::read_to_string(kernel.dir.path().join("results.xml")).unwrap();
    assert!(results.contains(r#""quarry-xtask" tests="1" skipped="0" failures="0""#), "{results}");

    kernel.replace("src/main.rs", "audit.objects.live, 0", "audit.objects.live, 1");
    fails(&mut installed("cargo test"))
        .has(&["test boot ... FAILED", "assertion `left == right` failed"]);
}

#[test]
fn a_kernel_on_the_harness_is_tested_on_every_kind_of_cpu() {
    let dir = tempfile::tempdir().unwrap();
    let manifest = format!(
        "[package]\nname = 'portable'\nedition = '2024'\n[[bin]]\nname = 'portable'\npath = {:?}\n\
         [dependencies]\nquarry-harness.path = {:?}\n\
         [target.x86_64-unknown-none.dependencies]\nbootloader_api = '=0.11.15'",
        checkout().join("xtask/tests/guests/portable.rs"),
        checkout().join("kernel/harness"),
    );
    fs::write(dir.path().join("Cargo.toml"), manifest).unwrap();
    // One RISC-V kernel runs above the firmware, and the other in its place.
    for (target, start) in [
        ("x86_64-unknown-none", None),
        ("riscv64gc-unknown-none-elf", Some("0x80200000")),
        ("riscv32imac-unknown-none-elf", Some("0x80000000")),
        ("aarch64-unknown-none", Some("0x40200000")),
    ] {
        let mut build = xtask(&format!("cargo rustc --target {target}"));
        if let Some(start) = start {
            let sections = ".text : { *(.start) *(.text* .*rodata* .eh_frame*) } .bss : { *(.bss* .sbss*) . += 64K; }";
            let script = format!("SECTIONS {{ . = {start}; {sections} stack_top = ALIGN(16); }}");
            fs::write(dir.path().join("link.ld"), script).unwrap();
            build.arg("--").arg(format!("-Clink-arg=-T{}", dir.path().join("link.ld").display()));
        }
        succeeds(build.current_dir(&dir).env("CARGO_TARGET_DIR", kept("kernels")));
        let elf = kept("kernels").join(target).join("debug/portable");
        fails(xtask("test --cpus 1 --cmdline seed=7,8 --kernel").arg(&elf)).has(&[
            "---- hangs: timed out",
            "---- panics: panicked",
            "test skips ... ignored, another case has run",
            "---- heap::works#2: panicked",
            "---- names_only_a_file: panicked, but without `portable.rs`",
            "test heap::works ... ok",
            "test reads_the_cmdline ... ok",
            "6 passed, 4 failed, 1 skipped",
        ]);
        if start.is_some() {
            // The image holds the bytes as they are in memory, starting with the first instruction.
            let written = succeeds(xtask("image --out . --kernel").arg(&elf).current_dir(&dir));
            let [image, file] = [dir.path().join(written.stdout.trim()), elf.clone()].map(fs::read);
            let (image, file) = (image.unwrap(), file.unwrap());
            assert!(
                !image.starts_with(b"\x7fELF") && file.windows(64).any(|it| it == &image[..64])
            );
        }
        succeeds(xtask("test passes --cpus 1 --kernel").arg(&elf)).has(&["1 passed, 0 failed"]);
    }
}

/// A copy of `examples/minimal`, outside the checkout.
struct Example {
    dir: TempDir,
}

impl Example {
    /// Each copy has its own `name`, because they share a target folder.
    fn depending_on(kind: &str, place: &str, name: &str) -> Self {
        let example = Self { dir: tempfile::tempdir().unwrap() };
        copy_source(&checkout().join("examples/minimal"), example.dir.path());
        example.replace(
            "Cargo.toml",
            r#"path = "../../kernel/mm""#,
            &format!("{kind} = {place:?}"),
        );
        example.replace("Cargo.toml", r#""minimal""#, &format!("{name:?}"));
        example
    }

    fn replace(&self, file: &str, old: &str, new: &str) {
        let file = self.dir.path().join(file);
        let text = fs::read_to_string(&file).unwrap();
        assert!(text.contains(old), "{} has no `{old}`", file.display());
        fs::write(file, text.replace(old, new)).unwrap();
    }

    fn enter<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.current_dir(&self.dir).env("CARGO_TARGET_DIR", kept("kernels"))
    }
}

fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// A folder that outlasts the test, so that the next run need not build everything again.
fn kept(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(name)
}

fn cargo(words: &str) -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(words.split(' '));
    cargo
}

fn copy_source(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (name, path) = (entry.file_name(), entry.path());
        if name == ".git" || name == "target" || path.join("CACHEDIR.TAG").exists() {
            continue;
        }
        if path.is_dir() {
            copy_source(&path, &to.join(name));
        } else {
            fs::copy(path, to.join(name)).unwrap();
        }
    }
}
