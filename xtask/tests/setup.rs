//! Set-up on make-believe systems: a `PATH` that holds only stand-ins for the real programs.
#![cfg(target_os = "linux")]

mod common;

use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, io, thread};

use common::{fails, succeeds, xtask};
use serde_json::json;
use tempfile::TempDir;

struct System {
    dir: TempDir,
}

impl System {
    /// A system whose `rustc` is this version, with none of its components, and with no apt.
    fn with_rust(version: &str) -> Self {
        let system = Self { dir: tempfile::tempdir().unwrap() };
        fs::write(system.dir.path().join("version"), version).unwrap();
        system.add_folder("rust/bin").add_folder("rust/lib/rustlib");
        system.add_program("rustc").add_program("rust/bin/cargo");
        system
    }

    fn add_folder(&self, folder: &str) -> &Self {
        fs::create_dir_all(self.dir.path().join(folder)).unwrap();
        self
    }

    fn add_program(&self, program: &str) -> &Self {
        // A link, because a script that was just written can be busy in another test's fork.
        let stand_in = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stand-in.sh");
        symlink(stand_in, self.dir.path().join(program)).unwrap();
        self
    }

    fn add_components(&self) -> &Self {
        self.add_folder("rust/lib/rustlib/src/rust/library/core");
        self.add_folder("rust/lib/rustlib/x86_64-unknown-none/lib")
    }

    fn xtask(&self, words: &str) -> Command {
        let mut command = xtask(words);
        command.env_clear().env("PATH", self.dir.path()).env("SYSTEM", self.dir.path());
        command.env("QUARRY_CACHE", self.dir.path().join("cache"));
        command.env("CARGO_HOME", self.dir.path().join("cargo"));
        command
    }
}

#[test]
fn everything_that_is_missing_is_named_at_once() {
    fails(&mut System::with_rust("1.95.0").xtask("run")).has(&[
        "Rust 1.95.0 lacks the rust-src component",
        "rustup component add --toolchain 1.95.0 rust-src",
        "QEMU was not found",
        "Install it with:",
    ]);
}

#[test]
fn a_compiler_that_the_bootloader_cannot_use_is_refused_before_any_build() {
    let system = System::with_rust("1.85.0");
    system.add_components().add_program("qemu-system-x86_64");
    let printed = fails(&mut system.xtask("test"));
    printed.has(&["rustc is 1.85.0", "rustup toolchain install 1.95.0"]);
    assert!(!printed.stderr.contains("QEMU"), "{}", printed.stderr);
}

#[test]
fn the_pinned_toolchain_is_used_whatever_is_active_and_nothing_is_fetched() {
    let system = System::with_rust("1.99.0-nightly");
    system.add_components().add_program("rustup");
    let printed = succeeds(&mut system.xtask("cargo check -q"));
    assert_eq!(printed.has(&["cargo check -q for x86_64-unknown-none"]).stderr, "");
}

#[test]
fn a_chosen_qemu_that_is_absent_is_not_replaced() {
    let system = System::with_rust("1.95.0");
    system.add_components().add_program("qemu-system-x86_64");
    fails(system.xtask("run").env("QUARRY_QEMU", "my-qemu")).has(&["QUARRY_QEMU names my-qemu"]);
}

#[test]
fn a_qemu_that_is_too_old_is_named_before_it_is_started() {
    let system = System::with_rust("1.95.0");
    system.add_program("qemu-system-x86_64");
    let disk = system.dir.path().join("disk");
    fs::write(&disk, [0x55, 0xaa].repeat(256)).unwrap();
    for (version, complaint) in [("4.2.1", "needs QEMU 6.1"), ("6.2.0", "needs QEMU 7.1")] {
        let mut run = system.xtask("run --exec help --screenshot screen.png --image");
        fails(run.arg(&disk).env("QEMU_VERSION", version)).has(&[complaint, &version[..3]]);
    }
}

/// This one uses the real tools. The loader is built in the same way as a checkout.
#[test]
fn settings_from_outside_reach_the_users_own_kernel_and_never_a_checkout() {
    let outside = tempfile::tempdir().unwrap();
    let project = outside.path().join("project");
    let home = Path::new(env!("CARGO_TARGET_TMPDIR")).join("cargo-home");
    let write = |file: std::path::PathBuf, text: &str| {
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, text).unwrap();
    };
    write(project.join("Cargo.toml"), "[package]\nname = 'os'\nedition = '2024'");
    write(project.join(".cargo/config.toml"), "profile.dev.opt-level = 1");
    write(home.join("config.toml"), "");
    write(project.join("kernel/mm/README"), "With `xtask`, this folder marks a checkout.");
    write(project.join("xtask/README"), "");
    let command_line = |variables: &[(&str, &str)]| {
        write(project.join("src/lib.rs"), "#![no_std]");
        let mut build = xtask("cargo build --verbose");
        build.current_dir(&project).env("CARGO_HOME", &home).envs(variables.iter().copied());
        let printed = succeeds(build.env_remove("CARGO_TARGET_DIR")).stderr;
        printed.lines().find(|line| line.contains("Running")).expect(&printed).to_owned()
    };
    let clean = command_line(&[]);
    assert!(clean.contains("opt-level=1"), "{clean}");

    let meddling = "[build]\nrustflags = ['-Ctarget-cpu=native']\nrustc-wrapper = 'absent'\n\
                    target = 'absent'\nbuild-dir = '/absent'\n\
                    [target.'cfg(all())']\nrustflags = ['-Copt-level=z']\nlinker = 'absent'\n\
                    [profile.dev.package.os]\ncodegen-units = 3\n[unstable]\nbuild-std = ['std']";
    write(home.join("config.toml"), meddling);
    write(outside.path().join(".cargo/config.toml"), meddling);
    let variables = [
        ("RUSTFLAGS", "-Ctarget-cpu=native"),
        ("RUSTC_WRAPPER", "absent"),
        ("CARGO_INCREMENTAL", "0"),
        ("CARGO_PROFILE_DEV_LTO", "fat"),
        ("CARGO_TARGET_X86_64_UNKNOWN_NONE_RUSTFLAGS", "-Ctarget-cpu=native"),
    ];
    assert_eq!(command_line(&variables), clean);

    fs::remove_dir_all(outside.path().join(".cargo")).unwrap();
    write(home.join("config.toml"), "profile.dev.codegen-units = 3");
    let is_users = |line: &str| line.contains("--cfg mine") && line.contains("codegen-units=3");
    write(project.join("mine/Cargo.toml"), "[package]\nname = 'mine'\n[workspace]");
    write(project.join("mine/src/lib.rs"), "#![no_std]");
    let mut inside = xtask("cargo build --verbose --manifest-path mine/Cargo.toml");
    inside.current_dir(&project).env("CARGO_HOME", &home).env("RUSTFLAGS", "--cfg mine");
    assert!(succeeds(inside.env_remove("CARGO_TARGET_DIR")).stderr.lines().any(is_users));
    fs::remove_dir_all(project.join("xtask")).unwrap();
    assert!(is_users(&command_line(&[("RUSTFLAGS", "--cfg mine")])));
}

#[test]
fn missing_llvm_tools_are_named_before_a_kernel_on_bootloader_0_9_is_built() {
    let system = System::with_rust("1.95.0");
    system.add_components();
    let manifest = system.dir.path().join("Cargo.toml");
    fs::write(&manifest, "").unwrap();
    let cargo = |words: &str, version: &str| {
        let dependency = json!({
            "name": "bootloader", "req": version, "kind": null,
            "optional": false, "uses_default_features": true, "features": [],
        });
        let package = json!({
            "name": "kernel", "version": "0.1.0", "id": "kernel", "manifest_path": manifest,
            "dependencies": [dependency], "targets": [], "features": {},
        });
        let metadata = json!({
            "version": 1, "packages": [package], "workspace_members": [],
            "workspace_root": system.dir.path(), "target_directory": system.dir.path(),
        });
        let mut cargo = system.xtask(words);
        cargo.current_dir(&system.dir).env("METADATA", metadata.to_string());
        cargo
    };
    let printed = fails(&mut cargo("cargo test", "^0.9"));
    assert_eq!(printed.has(&["rustup component add --toolchain 1.95.0 llvm-tools"]).stdout, "");
    succeeds(&mut cargo("cargo build", "^0.9"));
    succeeds(&mut cargo("cargo test", "^0.11"));
    system.add_folder("rust/host/bin").add_program("rust/host/bin/llvm-objcopy");
    succeeds(&mut cargo("cargo test", "^0.9"));
}

#[test]
fn a_kill_during_a_build_leaves_no_process_and_no_temporary_file() {
    let system = System::with_rust("1.95.0");
    system.add_components().add_program("qemu-system-x86_64").add_folder("tmp");
    let (tmp, fifo) = (system.dir.path().join("tmp"), system.dir.path().join("fifo"));
    succeeds(Command::new("mkfifo").arg(&fifo));
    let mut setup = system.xtask("setup");
    setup.env("TMPDIR", &tmp).env("BUILD_FOR_EVER", &fifo).stderr(Stdio::null());
    let mut setup = setup.spawn().unwrap();
    // A child of each cargo holds the pipe open for as long as it lives.
    let mut children = fs::File::open(&fifo).unwrap();
    setup.kill().and_then(|()| setup.wait()).unwrap();
    let (ended, wait) = mpsc::channel();
    thread::spawn(move || ended.send(io::copy(&mut children, &mut io::sink())));
    wait.recv_timeout(Duration::from_secs(30)).expect("a child outlived the kill").unwrap();
    assert_eq!(fs::read_dir(tmp).unwrap().count(), 0);
}

#[test]
fn a_closed_pipe_is_no_crash() {
    for words in ["setup", "run --exec help --cpus 1", "symbolize Cargo.toml", "run --image absent"]
    {
        let (reader, writer) = io::pipe().unwrap();
        drop(reader);
        fails(xtask(words).stdout(writer.try_clone().unwrap()).stderr(writer));
    }
}
