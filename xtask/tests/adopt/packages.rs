//! The four crates that can be packaged, as somebody uses them who has only their packages.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;
use std::{env, fs};

use crate::common::{fails, succeeds};
use crate::{cargo, guides, kept};

const CRATES: [&str; 4] = ["quarry-boot", "quarry-harness", "quarry-mm", "quarry-runner"];

/// The folder that the package of `name` is unpacked in. Cargo has checked that each package builds.
pub fn unpacked(name: &str) -> PathBuf {
    static PACKAGED: LazyLock<()> = LazyLock::new(|| {
        let mut package = cargo("package --allow-dirty");
        package.args(CRATES.iter().flat_map(|name| ["--package", name]));
        succeeds(package.arg("--target-dir").arg(kept("package")));
        if kept("unpacked").exists() {
            fs::remove_dir_all(kept("unpacked")).unwrap();
        }
        for name in CRATES {
            let (dir, version) = (kept("unpacked").join(name), env!("CARGO_PKG_VERSION"));
            fs::create_dir_all(&dir).unwrap();
            // Cargo gives every file the same old time, and would take an earlier build for fresh.
            let mut tar = Command::new("tar");
            tar.args(["--strip-components=1", "-xmzf"]).current_dir(&dir);
            succeeds(tar.arg(kept("package").join(format!("package/{name}-{version}.crate"))));
            // The folder is below the checkout, and must not be taken for part of its workspace.
            let manifest = fs::read_to_string(dir.join("Cargo.toml")).unwrap();
            fs::write(dir.join("Cargo.toml"), manifest + "\n[workspace]\n").unwrap();
        }
    });
    LazyLock::force(&PACKAGED);
    kept("unpacked").join(name)
}

/// The first block of code in the README of the package `name`.
fn first_example(name: &str) -> String {
    let readme = fs::read_to_string(unpacked(name).join("README.md")).unwrap();
    readme.split("```").nth(1).unwrap().split_once('\n').unwrap().1.to_owned()
}

#[test]
fn the_readmes_link_only_to_what_is_packaged() {
    CRATES.into_iter().for_each(|name| guides::check_links_of_readme(&unpacked(name)));
}

#[test]
fn the_packaged_runner_tests_the_kernel_in_the_readmes() {
    let project = tempfile::tempdir().unwrap();
    let dir = project.path();
    let mut install = cargo("install --debug --path");
    install.arg(unpacked("quarry-runner")).arg("--root").arg(dir.join("tools"));
    install.arg(format!("--config=patch.crates-io.quarry-boot.path={:?}", unpacked("quarry-boot")));
    succeeds(install.arg("--target-dir").arg(kept("package")));

    let manifest = format!(
        "[package]\nname = 'readme'\nedition = '2024'\n\
         [[bin]]\nname = 'readme'\npath = 'main.rs'\nharness = false\n\
         [dependencies]\nbootloader_api = '=0.11.15'\nquarry-harness.path = {:?}",
        unpacked("quarry-harness"),
    );
    fs::create_dir(dir.join(".cargo")).unwrap();
    fs::write(dir.join(".cargo/config.toml"), first_example("quarry-runner")).unwrap();
    fs::write(dir.join("main.rs"), first_example("quarry-harness")).unwrap();
    fs::write(dir.join("Cargo.toml"), manifest).unwrap();

    let path = format!("{}:{}", dir.join("tools/bin").display(), env::var("PATH").unwrap());
    let installed = |words: &str| {
        let mut command = Command::new("quarry-xtask");
        command.args(words.split(' ')).current_dir(dir).env("PATH", &path);
        command.env("CARGO_TARGET_DIR", kept("kernels"));
        command
    };
    succeeds(&mut installed("cargo test")).has(&["test adds_up ... ok", "2 passed, 0 failed"]);
    fails(&mut installed("run")).has(&["pass --kernel ELF"]);

    // These are the command lines that cargo-nextest gives a test program.
    let as_nextest = |words: &str| succeeds(&mut installed(&format!("cargo test -- {words}")));
    assert_eq!(as_nextest("--list --format terse").stdout, "adds_up: test\nrefuses: test\n");
    assert_eq!(as_nextest("--list --format terse --ignored").stdout, "");
    as_nextest("--exact refuses --nocapture").has(&["1 passed, 0 failed"]);
}
